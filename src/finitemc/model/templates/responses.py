"""Compiling a modifier's response, and calling it for many factors or shapes at once."""

import functools
import threading
from typing import Any

from finitemc._jit.compilation import address, inline
from finitemc._jit.records import Reals, Struct, call, cast_to
from finitemc.description.modifiers.base import Derivatives, Response


class ResponseRecord(Struct):
    """One factor or shape: the routine of its response, its parameter's index and its constants."""

    routine: int
    parameter: int
    constants: Reals


as_derivatives = cast_to(Derivatives)


_lock = threading.Lock()


def routine_of(response: Response) -> int:
    """The address of a loop over successive records that have this response.

    A call for each record would cost a model with thousands of them a third of its time.
    """
    with _lock:  # Numba must learn of each response once
        return _routine_of(response)


@functools.cache
def _routine_of(response: Response) -> int:
    compiled: Any = inline(response)

    def respond_to_run(
        records: ResponseRecord, count: int, values: Reals, out: Reals, stride: int
    ) -> float:
        routine = records.routine
        done = 0
        while done < count and records[done].routine == routine:
            record = records[done]
            compiled(
                values[record.parameter],
                record.constants,
                as_derivatives(out + done * stride),
            )
            done += 1
        return done

    return address(respond_to_run)


@inline
def respond(
    records: ResponseRecord, count: int, values: Reals, out: Reals, stride: int
) -> None:
    """Write the responses of so many records to these values of the parameters, ``stride`` doubles apart."""
    done = 0
    while done < count:
        first = records[done]
        done += int(
            call(
                first.routine, first, count - done, values, out + done * stride, stride
            )
        )
