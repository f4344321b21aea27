"""A systematic that moves events between bins.

The events are summed in cells, which subdivide the bins and go on beyond them. A shift moves the
bins' edges the other way, and each edge takes a share of the cell that it stands in. That share
makes the cumulative sumw a monotone cubic (Fritsch and Butland 1984) through the cells' edges,
and likewise sumw2.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from finitemc._arguments import real, wrong
from finitemc._typing import Bools, Floats, Ints
from finitemc.binning.grid import Grid
from finitemc.description.modifiers.base import Modifier
from finitemc.description.modifiers.systematic import NUISANCE, Systematic
from finitemc.model.dual import product, ratio
from finitemc.model.resampling import ResamplingUnits
from finitemc.model.source import Events, Source
from finitemc.model.wrapper import INNER, OWN, Wrapper


class Shift(Systematic):
    """An uncertainty of an observable itself, such as an energy scale, for `Reweighted`.

    Events move between bins, and into and out of the range, so keep those beyond it. They take
    their ``sumw2`` with them. The prediction has a continuous slope, and at zero is the plain
    histogram. The weight function still gets the column unshifted.

    Parameters
    ----------
    observable
        One of the sample's observables.
    relative, absolute
        At the parameter θ, the observable x becomes x (1 + θ relative) + θ absolute.

    Examples
    --------
    >>> import finitemc as fm
    >>> events = {"energy": np.linspace(0.005, 3.995, 400)}
    >>> scale = {"scale": Shift("energy", relative=0.02)}
    >>> sample = fm.Reweighted(events, lambda: 1.0, "energy", systematics=scale)
    >>> fm.EffectiveBinnedNLL(([99, 97], [1, 2, 3]), sample).prediction([1.0])[0].round(1)
    array([98., 98.])
    """

    def __init__(
        self, observable: str, *, relative: float = 0.0, absolute: float = 0.0
    ) -> None:
        if not isinstance(observable, str):
            raise wrong("The observable of Shift", "a column's name", observable)
        self.observable = observable
        self._sizes = real("relative", relative), real("absolute", absolute)
        if not (
            any(self._sizes)
            and abs(self._sizes[0]) < 0.5
            and math.isfinite(self._sizes[1])
        ):
            raise ValueError(
                "Shift needs the change at 1σ, as in relative=0.02 for 2%, or a finite absolute "
                f"one. It got relative={relative} and absolute={absolute}."
            )

    def __repr__(self) -> str:
        return f"Shift({self.observable!r}, relative={self._sizes[0]:g}, absolute={self._sizes[1]:g})"

    def _modifier(
        self, parameter: str, nominal: Floats, grid: Grid, subject: str
    ) -> Modifier:
        raise TypeError(
            f"The Shift {parameter!r} moves events, but {subject} is a histogram. Pass its events as "
            "fm.Reweighted, or histograms of the shifted events as fm.Morph."
        )

    def _reach(self, edges: Floats) -> Floats:
        """How far events at these places move at 1σ."""
        return np.abs(self._sizes[0] * edges + self._sizes[1])

    def _origins(self, edges: Floats, theta: float) -> tuple[Floats, Floats]:
        """Where the events come from that land on the edges, and the derivative of that."""
        relative, absolute = self._sizes
        if not (scale := 1 + theta * relative) > 0:
            raise ValueError(
                f"{self!r} has a scale of {scale:g} at {theta:g}σ. Constrain or limit its parameter."
            )
        origins = (edges - theta * absolute) / scale
        return origins, -(
            absolute + relative * np.where(np.isfinite(edges), origins, 0.0)
        ) / scale


class MovedSource(Wrapper):
    """The inner source's bins have the ``shape``, with ``cells`` along ``axis``. Its own have ``edges`` there."""

    def __init__(
        self,
        inner: Source,
        name: str,
        shift: Shift,
        shape: Sequence[int],
        axis: int,
        cells: Floats,
        edges: Floats,
    ) -> None:
        super().__init__(inner, {name: NUISANCE})
        self._shift, self._cells, self._edges = shift, cells, edges
        self._shape = math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :])
        #: The bin that each of the inner ones lies in without a shift, or −1.
        self._homes = self._homes_at(0.0)
        self._size = self._shape[0] * (len(edges) - 1) * self._shape[2]
        self._inside = self._homes >= 0

    def _homes_at(self, theta: float) -> Ints:
        middles, count = (self._cells[1:] + self._cells[:-1]) / 2, len(self._edges) - 1
        along = (
            np.searchsorted(
                self._shift._origins(self._edges, theta)[0], middles, "right"
            )
            - 1
        )
        before, _, after = np.indices(self._shape, sparse=True)
        flat = (before * count + along[:, np.newaxis]) * self._shape[2] + after
        return np.where(
            ((along >= 0) & (along < count))[:, np.newaxis], flat, -1
        ).ravel()

    def _any(self, cells: Bools) -> Bools:
        found = np.zeros((*cells.shape[:-1], self._size), bool)
        *rows, filled = (cells & self._inside).nonzero()
        found[(*rows, self._homes[filled])] = True
        return found

    @property
    def occupied(self) -> Bools:  # type: ignore[override]
        return self._any(self.inner.occupied)

    def left_occupied(self, factors: Floats) -> Bools:
        return self._any(self.inner.left_occupied(factors))

    def _shares(self, sums: Floats, values: Floats) -> tuple[Ints, Ints, Floats]:
        """For the pairs of a bin and a cell in it: each bin's first pair, the cells, and their shares."""
        widths, place = np.diff(self._cells), self.shared.indices[OWN][0]
        origins, speeds = self._shift._origins(self._edges, values[place])
        cell = (np.searchsorted(self._cells, origins, "right") - 1).clip(
            0, len(widths) - 1
        )
        t = ((origins - self._cells[cell]) / widths[cell]).clip(0, 1)[:, np.newaxis]
        density = sums / widths[:, np.newaxis]
        left, right = (
            _edge_density(density, widths, cell, (cell + side).clip(0, len(widths) - 1))
            for side in (-1, 1)
        )
        below = left * (t * (1 - t) ** 2) - right * (t * t * (1 - t))
        below[0] += t * t * (3 - 2 * t)
        if len(sums) > 1:
            slope = (
                6 * t * (1 - t)
                + left[0] * (1 - t) * (1 - 3 * t)
                - right[0] * t * (2 - 3 * t)
            )
            within = (origins >= self._cells[0]) & (origins <= self._cells[-1])
            below[1 + place] += slope * (within * speeds / widths[cell])[:, np.newaxis]
        lengths = np.diff(cell) + 1
        firsts = np.cumsum(lengths) - lengths
        shares = np.zeros((*sums.shape[:2], lengths.sum(), sums.shape[3]))
        shares[0] = 1.0
        shares[:, :, firsts + lengths - 1] = below[:, :, 1:]
        shares[:, :, firsts] -= below[:, :, :-1]
        shares[0] = shares[0].clip(0, 1)
        return (
            firsts,
            np.arange(lengths.sum()) + np.repeat(cell[:-1] - firsts, lengths),
            shares,
        )

    def _cell_moments(self, values: Floats, derivatives: bool) -> Floats:
        return self.inner_moments(values, derivatives).reshape(-1, 2, *self._shape)

    def evaluate(self, values: Floats, derivatives: bool = False) -> Floats:
        moments = self._cell_moments(values, derivatives)
        both = moments.reshape(len(moments), -1, *self._shape[1:])
        firsts, cells, shares = self._shares(both, values)
        return np.add.reduceat(
            product(both[:, :, cells], shares), firsts, axis=2
        ).reshape(len(both), 2, -1)

    def events(self, values: Floats, derivatives: bool = False) -> Events | None:
        """An event whose cell an edge cuts is in both bins, with the cell's shares of sumw."""
        found = self.inner.events(self.inner_values(values), derivatives)
        assert found is not None
        firsts, cells, shares = self._shares(
            self._cell_moments(values, derivatives)[:, 0], values
        )
        along = np.repeat(np.arange(len(firsts)), np.diff(firsts, append=len(cells)))
        before, pair, after = np.indices(shares.shape[1:]).reshape(3, -1)
        bins = (before * len(firsts) + along[pair]) * self._shape[2] + after
        order = np.argsort(bins, kind="stable")
        inner = np.ravel_multi_index((before, cells[pair], after), self._shape)[order]
        sizes = np.diff(found.offsets)[inner]
        chosen = np.arange(sizes.sum()) + np.repeat(
            found.offsets[inner] - (np.cumsum(sizes) - sizes), sizes
        )
        weights, earlier = (
            self.shared.spread(each[:, chosen], INNER, derivatives)
            for each in (found.weights, found.share_rows)
        )
        own = shares.reshape(len(shares), -1)[:, np.repeat(order, sizes)]
        offsets = np.cumsum(
            [0, *np.bincount(bins[order], sizes, self._size).astype(np.int64)]
        )
        return Events(offsets, weights, found.times[chosen], product(earlier, own))

    def resampling_units(self, values: Floats) -> ResamplingUnits:
        """Each event where most of its cell goes, and scaled so that a bin has its true sum."""
        cells, sumw, sumw2 = self.inner.resampling_units(self.inner_values(values))
        homes = self._homes_at(values[self.shared.indices[OWN][0]])[cells]
        bins, inside = homes.clip(min=0), homes >= 0
        assigned: Any = np.bincount(bins, sumw * inside, self._size)[np.newaxis]
        factors = ratio(self.evaluate(values)[:, 0], assigned)[0, bins] * inside
        return ResamplingUnits(bins, sumw * factors, sumw2 * np.abs(factors))


def _edge_density(
    density: Floats, widths: Floats, cell: Ints, neighbour: Ints
) -> Floats:
    """The harmonic mean of two cells' densities, over the first's; with derivatives."""
    own, other = density[:, :, cell], density[:, :, neighbour]
    if len(own) > 1 and (vanished := (own[0] == 0) & (other[0] == 0)).any():
        # Where a normalisation is zero, the derivatives know the shape.
        own, other = (
            np.where(
                vanished,
                np.abs(x).sum(axis=0) * np.eye(len(x), 1).reshape(-1, 1, 1, 1),
                x,
            )
            for x in (own, other)
        )
    near, far = (
        (2 * widths[cell] + widths[neighbour])[:, np.newaxis],
        (widths[cell] + 2 * widths[neighbour])[:, np.newaxis],
    )
    agree = (np.sign(own[0]) * np.sign(other[0]) >= 0) & (other[0] != 0)
    return np.asarray(ratio((near + far) * other, near * own + far * other) * agree)
