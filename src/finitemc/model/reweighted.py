"""MC events whose weights follow the parameters."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from finitemc._messages import nearest, warn
from finitemc._typing import Floats
from finitemc.binning.columns import column_names, flatten, has_nan
from finitemc.binning.grid import Grid
from finitemc.model.compiler.tracing import Trace, UntraceableError, trace
from finitemc.model.component import Component, Source
from finitemc.model.reweighted_source import ReweightedSource
from finitemc.model.user_function import UserFunction
from finitemc.model.weighers import CompiledWeigher, NumpyWeigher, Weigher


class Reweighted(Component):
    """MC events whose weights, and so ``sumw`` and ``sumw2``, follow the parameters.

    The weight function is compiled into one vectorised pass with exact derivatives, and
    checked against the plain function. One that does not compile runs through NumPy, with a
    warning. Values that it captures are read now; build a new component after changing them.

    Parameters
    ----------
    events
        Columns by name: a dict, an awkward record array or a DataFrame. With jagged
        columns, flat ones are broadcast, and each object counts as an independent event.
    weight
        A NumPy function. Positional arguments are columns, and keyword-only ones are
        parameters. Defaults are start values, and ``Annotated`` gives limits.
    observables
        The column to bin in, or one per axis of the data.
    generated
        How many events were simulated before any cut, if that was fixed in advance. Only
        debiasing uses it. Without it, the number counts as Poisson's, and errors come out a
        little too large if most of the simulated events reach the fit.

    Examples
    --------
    >>> import finitemc as fm
    >>> events = {"x": [0.2, 0.4, 1.5], "w": [1.0, 2.0, 3.0]}
    >>> sample = Reweighted(events, lambda x, w, *, slope=0.0: w * (1 + slope * x), "x")
    >>> cost = fm.EffectiveBinnedNLL(([4, 7], [0, 1, 2]), {"mc": sample})
    >>> sample.compiled, cost.prediction([1.0])[0]
    (True, array([4. , 7.5]))
    """

    def __init__(
        self,
        events: Any,
        weight: Callable[..., Any],
        observables: str | Sequence[str],
        *,
        generated: int | None = None,
    ) -> None:
        self._function = UserFunction(weight, "The weight of Reweighted", inputs=None)
        self._observables = (
            [observables] if isinstance(observables, str) else list(observables)
        )
        if not self._observables:
            raise ValueError(
                "Reweighted needs one observable per axis of the data, not none."
            )
        known = column_names(events)
        for name in [*self._observables, *self._function.inputs]:
            if not isinstance(name, str):
                raise TypeError(
                    "observables are names of columns. Put the array into events."
                )
            if name not in known:
                hint = " Parameters go after a * in the signature." * (
                    name not in self._observables
                )
                raise KeyError(
                    f"The events have no column {name!r}. {nearest(name, known)}{hint}"
                )
        names = dict.fromkeys([*self._observables, *self._function.inputs])
        self._events = dict(
            zip(names, flatten({n: events[n] for n in names}), strict=True)
        )
        self._size = len(self._events[self._observables[0]])
        if generated is not None and not (
            isinstance(generated, int | float | np.number)
            and generated >= max(self._size, 1)
        ):
            raise ValueError(
                f"generated is the number of events before any cut, so at least {self._size:,}, "
                f"not {generated!r}. Leave it out if it was not fixed in advance."
            )
        self._generated, self._keep_integers = generated or math.inf, False
        self._bound: tuple[Grid, ReweightedSource] | None = None
        self._trace = self._compile()
        self._compiled = self._trace is not None

    @property
    def compiled(self) -> bool:
        """Whether the weights come from the compiled kernel, and not through NumPy."""
        return self._compiled

    def _columns(self, copy: bool = False) -> list[NDArray[Any]]:
        """The function's arguments, read-only and in float64."""
        columns = []
        for name in self._function.inputs:
            column = self._events[name]
            if column.dtype.kind in "uif":
                whole = self._keep_integers and column.dtype.kind != "f"
                column = column.astype(np.int64 if whole else np.float64, copy=False)
            columns.append(column.copy() if copy else column.view())
            columns[-1].flags.writeable = False
        return columns

    def _compile(self) -> Trace | None:
        """Trace the function and check the result, or say why NumPy has to do."""
        parameters = self._function.parameters.values()
        start = np.array([parameter.initial for parameter in parameters])
        try:
            expected = self._plain(start)
        except (IndexError, TypeError):
            self._keep_integers = True  # it may index with a column, or test its bits
            expected = self._plain(start)
        try:
            traced = trace(self._function, self._columns(), self._size)
        except Exception as error:  # any code may run in there, and fail in any way
            cause = (
                error.__cause__
                if isinstance(error.__cause__, UntraceableError)
                else error
            )
            self._warn_slow(str(cause))
            return None
        weigher = CompiledWeigher(traced, slice(None), np.array([0, self._size]))
        # A second point shows a dependence on parameters that the trace has missed.
        shifts = 0.01 * (np.abs(start) + 0.1) * np.sqrt(np.arange(2, len(start) + 2))
        limits = (
            np.array([(each.low, each.high) for each in parameters]).reshape(-1, 2).T
        )
        moved = np.clip(
            np.where(start + shifts < limits[1], start + shifts, start - shifts),
            *limits,
        )
        agrees = _agree(weigher.weights(start, False)[0], expected) and (
            not len(start)
            or _agree(weigher.weights(moved, False)[0], self._plain(moved))
        )
        if not agrees:
            self._warn_slow("its compiled form gives other weights")
        return traced if agrees else None

    def _plain(self, values: Floats) -> Floats:
        weigher = NumpyWeigher(self._function, self._columns(), self._size, slice(None))
        return weigher.weights(values, False)[0]  # type: ignore[no-any-return]

    def _warn_slow(self, reason: str) -> None:
        name = getattr(self._function.function, "__name__", "function")
        warn(
            f"The weight {name!r} runs through NumPy, about ten times slower and with "
            f"numerical derivatives, because {reason}."
        )

    def _bind(self, name: str, grid: Grid) -> Source:
        if self._bound is None or not self._bound[0].same_as(grid):
            self._bound = grid, self._sort(name, grid)
        return self._bound[1].renamed(name)

    def _sort(self, name: str, grid: Grid) -> ReweightedSource:
        grid.require_edges(f"Sample {name!r}")
        if len(self._observables) != len(grid.axes):
            raise ValueError(
                f"Sample {name!r} has the observables {self._observables}, but the data have "
                f"{len(grid.axes)} axes. Name one column per axis."
            )
        order = grid.axis_order(self._observables)
        observables = [self._events[self._observables[place]] for place in order]
        bins = grid.locate(observables)
        if (unknown := has_nan(observables)).any():
            bins[unknown] = -1
            warn(
                f"{np.count_nonzero(unknown)} of {self._size} events of sample {name!r} have a "
                f"NaN observable, first event {unknown.argmax()}. They are in no bin; cut them."
            )
        offsets = np.cumsum(np.bincount(bins + 1, minlength=grid.size + 1))
        # NumPy sorts 16-bit keys in linear time.
        keys = (bins + 1).astype(np.min_scalar_type(grid.size))
        chosen = np.argsort(keys, kind="stable")[offsets[0] :]
        offsets -= offsets[0]

        # Once sorted, the trace's own columns would only double the memory.
        traced, self._trace = (
            self._trace or (self._compiled and self._compile()) or None,
            None,
        )
        self._compiled = traced is not None
        compact = chosen.astype(np.min_scalar_type(self._size))
        weigher: Weigher
        if traced is None:
            weigher = NumpyWeigher(
                self._function, self._columns(copy=True), self._size, compact
            )
        else:
            weigher = CompiledWeigher(traced, chosen, offsets)
        source = ReweightedSource(name, self._function, weigher, compact, offsets)
        source.generated = self._generated
        return source


def _agree(found: Floats, expected: Floats) -> bool:
    finite = np.isfinite(expected)
    if not finite.all():
        if np.isfinite(found[~finite]).any():
            return False
        found, expected = found[finite], expected[finite]
    size = np.abs(expected)
    with np.errstate(over="ignore"):
        return bool(
            np.all(
                np.abs(found - expected)
                <= 1e-9 * (size + size.sum() / max(len(size), 1))
            )
        )
