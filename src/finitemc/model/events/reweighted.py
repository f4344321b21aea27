"""MC events whose weights follow the parameters."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from finitemc._arguments import names, wrong
from finitemc._messages import listing, nearest
from finitemc._trace.event_weight import EventWeight
from finitemc._trace.recording.external import forget_results
from finitemc._trace.user.arguments import PlainWeight
from finitemc._trace.user.attempts import attempt
from finitemc._trace.user.user_function import UserFunction
from finitemc._typing import Floats
from finitemc.binning.columns import flatten, rectangular, table_of, widened
from finitemc.binning.grid import Grid
from finitemc.description.modifiers.systematic import (
    NUISANCE,
    Systematic,
    checked_systematics,
    histograms_of,
    modifiers_of,
)
from finitemc.description.parameters import merge, start_values
from finitemc.description.sample import Calculation, Sample
from finitemc.model.component import Component
from finitemc.model.events.shift import Shift
from finitemc.model.events.sorting import Sorting
from finitemc.model.events.source import ReweightedSource
from finitemc.model.source import Source

_ROLE = "The weight of Reweighted"


class _SortedEvents(NamedTuple):
    """The events as they were sorted for one grid, kept for the next cost on that grid."""

    grid: Grid
    source: ReweightedSource
    sorting: Sorting


class Reweighted(Component):
    """MC events whose weights, and so ``sumw`` and ``sumw2``, follow the parameters.

    The weight function is compiled into one vectorised pass with exact derivatives, and
    checked against the plain function. One that does not compile runs through NumPy, with a
    warning. The columns, and the values that the function captures, are copied now.

    Parameters
    ----------
    events
        Columns by name: a dict, or a table of awkward, NumPy, pandas, polars, Arrow or h5py. With jagged
        columns, flat ones are broadcast, and each object counts as an independent event. A
        column of shape (events, n) is not flattened if the function makes one weight of each row.
    weight
        A NumPy function. Positional arguments are columns, and keyword-only ones are
        parameters. Defaults are start values, and ``Annotated`` gives bounds. An array as
        default gives one parameter for each element. It may call `spline` and `external`.
    observables
        The column to bin in, or one per axis of the data.
    generated
        How many events were simulated before any cut, if that was fixed in advance. Only
        debiasing uses it. Without it, the number is taken as Poisson-distributed, and errors come out a
        little too large if most of the simulated events reach the fit.
    systematics
        A `Shift`, or any systematic of a `Template`, per parameter name. A `Morph`
        multiplies each bin by its ratio to this sample at the weight's start values.
    counts
        The column that says how many MC events a row stands for. The weight is their total.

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
        systematics: Mapping[str, Systematic] | None = None,
        counts: str | None = None,
    ) -> None:
        forget_results()
        function = UserFunction(weight, _ROLE, inputs=None)
        self._observables = names(
            "observables, which name columns of events,", observables
        )
        if not self._observables:
            raise ValueError(
                "Reweighted needs one observable per axis of the data, not none."
            )
        if not isinstance(counts, str | None):
            raise wrong("counts", "the name of a column", counts)
        self._systematics = checked_systematics(systematics)
        self._histograms = histograms_of(self._systematics)
        self._shifts = _shifts_among(self._systematics, self._observables)

        one_per_event = list(self._observables)
        if counts is not None:
            one_per_event.append(counts)
        columns = _columns(table_of(events), one_per_event, weight, function.inputs)
        self._coordinates = [columns[name].copy() for name in self._observables]
        self._size = len(self._coordinates[0])
        self._counts: Floats | None = None
        if counts is not None:
            self._counts = _checked_counts(counts, columns[counts])
        present = self._size if self._counts is None else self._counts.sum()
        self._generated = _checked_generated(generated, present)
        self._name = function.name
        self._sorted: _SortedEvents | None = None
        self._weight = EventWeight(
            function, [columns[n] for n in function.inputs], self._size, self._counts
        )

    def __repr__(self) -> str:
        parameters = self._weight.checks.parameters | self._systematics
        way = "compiled" if self.compiled else "through NumPy"
        return (
            f"<Reweighted: {self._size:,} events in {self._observables}, "
            f"weight {self._name!r} {way}, parameters [{listing(map(repr, parameters))}]>"
        )

    @property
    def compiled(self) -> bool:
        """Whether the weights come from the compiled kernel, and not through NumPy."""
        return self._weight.compiled

    def _describe(self, name: str, grid: Grid) -> Sample:
        events = self._sorted  # another thread may be sorting for another grid
        if events is None or not events.grid.same_as(grid):
            events = self._sorted = self._sort(name, grid)
        source = events.sorting.moved(events.source.renamed(name))
        others = {
            key: each
            for key, each in self._systematics.items()
            if key not in self._shifts
        }
        return with_systematics("Reweighted", source, others, grid)

    def _sort(self, name: str, grid: Grid) -> _SortedEvents:
        """Sort the events into the grid's bins, or into finer cells if a `Shift` moves them."""
        grid.require_edges(f"Sample {name!r}")
        if len(self._observables) != len(grid.axes):
            raise ValueError(
                f"Sample {name!r} has the observables {self._observables}, but the data have "
                f"{len(grid.axes)} axes. Name one column per axis."
            )
        columns = [
            (self._observables[i], self._coordinates[i])
            for i in grid.axis_order(self._observables)
        ]
        present = (
            np.ones(self._size, bool) if self._counts is None else self._counts > 0
        )
        sorting = Sorting(name, grid, columns, present, self._shifts)
        chosen, offsets = sorting.ordered(self._weight.patterns())
        source = ReweightedSource(
            name,
            self._weight.checks,
            self._weight.evaluator(chosen, offsets),
            chosen,
            offsets,
        )
        source.generated = self._generated
        return _SortedEvents(grid, source, sorting)


def with_systematics(
    kind: str, source: Source, systematics: Mapping[str, Systematic], grid: Grid
) -> Sample:
    """Return the sample that a source computes, with systematics around its start values."""
    if not systematics:
        return Sample.calculated(kind, source)
    name = source.name
    nominal = source.evaluate(start_values(source.parameters))[0, 0]
    modifiers = modifiers_of(systematics, nominal, grid, f"sample {name!r}")
    parameters = merge([source.parameters, dict.fromkeys(systematics, NUISANCE)])
    return Sample(name, Calculation(kind, source), tuple(modifiers), parameters)


def _shifts_among(
    systematics: Mapping[str, Systematic], observables: Sequence[str]
) -> dict[str, Shift]:
    """Return the systematics that move events, each of which must move an observable."""
    shifts = {key: each for key, each in systematics.items() if isinstance(each, Shift)}
    for key, shift in shifts.items():
        if shift.observable not in observables:
            raise ValueError(
                f"The Shift {key!r} moves {shift.observable!r}, which is none of the "
                f"observables {observables}."
            )
    return shifts


def _checked_generated(generated: int | None, present: float) -> float:
    """Return the number of simulated events, or infinity if that was not fixed in advance."""
    if generated is None:
        return math.inf
    is_number = isinstance(generated, int | float | np.number)
    if not (is_number and generated >= max(present, 1)):
        raise ValueError(
            f"generated is the number of events before any cut, so at least {present:,.0f}, "
            f"not {generated!r}. Leave it out if it was not fixed in advance."
        )
    return generated


def _columns(
    known: Mapping[str, Any],
    one_per_event: Sequence[str],
    weight: Callable[..., Any],
    inputs: Sequence[str],
) -> dict[str, NDArray[Any]]:
    """Return the columns that are needed: ``one_per_event``, and the weight's ``inputs``.

    A column of shape (events, n) keeps its rows if the weight makes one number of each row.
    Otherwise all columns are flattened.
    """
    needed = [*one_per_event, *inputs]
    for name in needed:
        if name not in known:
            message = f"The events have no column {name!r}. {nearest(name, known)}"
            if name not in one_per_event:
                message += " Parameters go after a * in the signature."
            raise KeyError(message)
    used = {name: known[name] for name in needed}

    def flattened() -> dict[str, NDArray[Any]]:
        return dict(zip(used, flatten(used), strict=True))

    def try_weight(columns: Mapping[str, NDArray[Any]]) -> None:
        function = UserFunction(weight, _ROLE, inputs=None)
        function.remember(None)
        arguments = [widened(columns[name]) for name in inputs]
        size = len(columns[one_per_event[0]])
        PlainWeight(function, arguments, (size,))(function.start)

    rows = rectangular(used, one_per_event)
    if rows is None:
        return flattened()
    error_with_rows = attempt(try_weight, rows)
    if error_with_rows is None:
        return rows
    flat = attempt(flattened)
    if isinstance(flat, Exception) or attempt(try_weight, flat) is not None:
        raise error_with_rows
    return flat


def _checked_counts(name: str, column: NDArray[Any]) -> Floats:
    is_numeric = column.dtype.kind in "buif"
    if not (is_numeric and (np.isfinite(column) & (column >= 0)).all()):
        raise ValueError(
            f"Column {name!r} says how many MC events a row stands for, so it must be "
            "finite and not negative."
        )
    return column.astype(np.float64)
