"""MC events whose weights follow the parameters."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from finitemc._arguments import names
from finitemc._messages import listing, nearest, warn
from finitemc.binning.columns import flatten, has_nan, table_of
from finitemc.binning.grid import Grid
from finitemc.model.component import Component, Source
from finitemc.model.event_weight import EventWeight
from finitemc.model.reweighted_source import ReweightedSource
from finitemc.model.user_function import UserFunction


class Reweighted(Component):
    """MC events whose weights, and so ``sumw`` and ``sumw2``, follow the parameters.

    The weight function is compiled into one vectorised pass with exact derivatives, and
    checked against the plain function. One that does not compile runs through NumPy, with a
    warning. The columns, and the values that the function captures, are copied now.

    Parameters
    ----------
    events
        Columns by name: a dict, or a table of awkward, NumPy, pandas, polars, Arrow or h5py. With jagged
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
        function = UserFunction(weight, "The weight of Reweighted", inputs=None)
        self._observables = names(
            "observables, which name columns of events,", observables
        )
        if not self._observables:
            raise ValueError(
                "Reweighted needs one observable per axis of the data, not none."
            )
        known = table_of(events)
        for name in [*self._observables, *function.inputs]:
            if name not in known:
                hint = " Parameters go after a * in the signature." * (
                    name not in self._observables
                )
                raise KeyError(
                    f"The events have no column {name!r}. {nearest(name, known)}{hint}"
                )
        used = dict.fromkeys([*self._observables, *function.inputs])
        flat = dict(zip(used, flatten({n: known[n] for n in used}), strict=True))
        self._places = [flat[name].copy() for name in self._observables]
        self._size = len(self._places[0])
        if generated is not None and not (
            isinstance(generated, int | float | np.number)
            and generated >= max(self._size, 1)
        ):
            raise ValueError(
                f"generated is the number of events before any cut, so at least {self._size:,}, "
                f"not {generated!r}. Leave it out if it was not fixed in advance."
            )
        self._generated = generated or math.inf
        self._bound: tuple[Grid, ReweightedSource] | None = None
        self._weight = EventWeight(
            function, [flat[n] for n in function.inputs], self._size
        )

    @property
    def compiled(self) -> bool:
        """Whether the weights come from the compiled kernel, and not through NumPy."""
        return self._weight.compiled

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
        observables = [self._places[place] for place in order]
        bins = grid.locate(observables)
        for axis, column in zip(grid.axes, observables, strict=True):
            if (
                axis.grows
                and (lost := np.unique(column[axis.index(column) == axis.size])).size
            ):
                warn(
                    f"Sample {name!r} has events in {listing(map(repr, lost.tolist()))}, which the "
                    "data's growing axis never got. They are left out. To fit them against no "
                    "data, give the axis these categories."
                )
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
        chosen = chosen.astype(np.min_scalar_type(self._size))
        weigher = self._weight.weigher(chosen, offsets)
        source = ReweightedSource(name, self._weight.checks, weigher, chosen, offsets)
        source.generated = self._generated
        return source
