"""A weight function with its own copy of the events: traced if possible, and checked."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from finitemc._messages import warn
from finitemc._typing import Floats, Ints
from finitemc.binning.columns import widened
from finitemc.model.arguments import PlainWeight, typed
from finitemc.model.compiler.symbols import UntraceableError
from finitemc.model.compiler.tracing import Trace, trace
from finitemc.model.compiler.witness import Witness, check, few_rows
from finitemc.model.parameters import Parameter, nearby
from finitemc.model.user_function import UserFunction
from finitemc.model.weighers import CompiledWeigher, NumpyWeigher, Weigher


class WeightChecks(NamedTuple):
    """What a fit needs to ask whether its weights were the user's."""

    parameters: dict[str, Parameter]
    function: UserFunction | None
    witness: Witness | None

    def __reduce__(self) -> tuple[Any, ...]:
        # The kernel needs nothing that the function holds, such as an open file.
        return WeightChecks, (
            self.parameters,
            None if self.witness else self.function,
            None,
        )

    def passes(self, sample: str, values: Floats) -> bool:
        """Whether they were. If not, it warns."""
        if self.function is None:
            return True
        if self.witness is None:
            return self.function.is_steady(sample)
        try:
            self.witness.check(values)
        except UntraceableError as error:
            if self.function.has_drifted():  # the kernel has kept its meaning
                return True
            warn(
                f"The fit is not valid: for the weight of sample {sample!r}, {error}. Write "
                "p = float(p) for one parameter at its top, so that it runs through NumPy."
            )
            return False
        return True


class EventWeight:
    """It makes a ``Weigher`` for any order of the events."""

    def __init__(
        self, function: UserFunction, stored: Sequence[NDArray[Any]], size: int
    ) -> None:
        function.remember(None)
        plain = typed(PlainWeight(function, list(map(widened, stored)), size), stored)
        plain(function.start)  # its own errors come first
        few = _few_of(plain)
        function.remember(few.arguments())
        self._size = size
        self._trace: Trace | None = None
        #: The last weigher, and the events that it has. ``_trace`` then has the others.
        self._lent: tuple[CompiledWeigher, NDArray[Any]] | None = None
        try:
            self._trace, witness = _checked_trace(plain, few)
        except UntraceableError as error:
            warn(
                f"The weight {function.name!r} runs through NumPy, about ten times slower and "
                f"with numerical derivatives, because {error}."
            )
            self._plain, witness = (
                plain.with_columns(plain.arguments(copies=True)),
                None,
            )
        self.checks, self.compiled = (
            WeightChecks(function.parameters, function, witness),
            witness is not None,
        )

    def weigher(self, order: NDArray[Any], offsets: Ints) -> Weigher:
        """For the events ``order``, of which bin i holds ``offsets[i]:offsets[i + 1]``."""
        if self._trace is None:
            return NumpyWeigher(self._plain, order)
        whole = self._trace._replace(columns=self._columns(self._trace.columns))
        weigher = CompiledWeigher(whole, order, offsets)
        # Keeping what the weigher has would double the memory.
        others = self._others(order)
        self._trace = whole._replace(columns=[each[others] for each in whole.columns])
        self._lent = weigher, order
        return weigher

    def _others(self, order: NDArray[Any]) -> NDArray[np.bool_]:
        others = np.ones(self._size, bool)
        others[order] = False
        return others

    def _columns(self, kept: list[Floats]) -> list[Floats]:
        if self._lent is None:
            return kept
        weigher, order = self._lent
        others, columns = self._others(order), [np.empty(self._size) for _ in kept]
        for place, column in enumerate(columns):
            column[order], column[others] = weigher.column(place), kept[place]
        return columns


def _few_of(plain: PlainWeight) -> PlainWeight:
    """The same on a copy of a few events; or of all, if the function insists on them."""
    columns = plain.arguments()
    rows = few_rows(columns, plain.size)
    few = plain.with_columns([each[rows] for each in columns], len(rows))
    try:
        few(plain.function.start)
    except Exception:
        return plain.with_columns(plain.arguments(copies=True))
    return few


def _checked_trace(plain: PlainWeight, few: PlainWeight) -> tuple[Trace, Witness]:
    function = plain.function
    traced = trace(function, plain.arguments(), plain.size)
    witness = Witness(few)
    witness.check_far_and_wide()
    weigher = CompiledWeigher(traced, slice(None), np.array([0, plain.size]))
    for values in (function.start, nearby(function.parameters)):
        check(plain, values, lambda values=values: weigher.weights(values, False)[0])  # type: ignore[misc]
    return traced, witness
