"""Noticing whether the plain array in ``w *= a`` has another name, when ``a`` is a tracer.

A plain array cannot hold a tracer. So the statement binds ``w`` to a new tracer and leaves the
array as it was, which is NumPy's result only if nothing can reach that array afterwards. That is
so exactly if the statement frees it. Counting references would not tell: since Python 3.14, a
function's argument may borrow its caller's.
"""

import opcode
import sys
import weakref
from types import FrameType
from typing import Any

import numpy as np

# This instruction runs ``w *= a``, as opposed to ``np.multiply(w, a, out=w)``.
_OPERATOR = opcode.opmap["BINARY_OP"]
# Only these can stand between the operator and the instruction that stores its result.
_FILLERS = {opcode.opmap[name] for name in ("CACHE", "SWAP", "EXTENDED_ARG")}
_INSTRUCTION_BYTES = 2


def can_be_replaced(array: Any, frame: FrameType) -> bool:
    """True if ``frame`` is running a statement like ``w *= a``, on an array that is no view."""
    if type(array) is not np.ndarray or not array.flags.owndata:
        return False
    return frame.f_code.co_code[frame.f_lasti] == _OPERATOR


class ReplacedArray:
    """This watches whether the statement that ``frame`` is running frees an array.

    ``location`` describes that statement for a message.
    """

    def __init__(self, array: Any, frame: FrameType, location: str) -> None:
        self.location = location
        self.was_freed = False
        self._frame: FrameType | None = frame
        self._statement = range(frame.f_lasti, _position_of_store(frame) + 1)
        self._reference = weakref.ref(array, self._note_release)

    def _note_release(self, _: Any) -> None:
        running = sys._getframe(1)
        self.was_freed = running is self._frame and running.f_lasti in self._statement
        self._frame = None  # a frame that is held keeps its variables alive


def _position_of_store(frame: FrameType) -> int:
    """Find the instruction that stores the result of the running operator."""
    code = frame.f_code.co_code
    position = frame.f_lasti + _INSTRUCTION_BYTES
    while code[position] in _FILLERS:
        position += _INSTRUCTION_BYTES
    return position
