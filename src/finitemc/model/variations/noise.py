"""How much noise each variation of a sample has, from what is stated and what its histograms show."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from finitemc._typing import Floats, Ints
from finitemc.binning.grid import Grid
from finitemc.description.histogram import Histogram
from finitemc.description.modifiers.base import Shape
from finitemc.description.modifiers.variation import Variation
from finitemc.description.variation_noise import DifferenceVariances
from finitemc.model.variations.roughness import roughness
from finitemc.model.variations.runs import runs_of

#: As a fraction of the nominal's variance. Less noise than this changes no result.
_NEGLIGIBLE_NOISE = 1e-3
#: One side mirrors the other if a multiple of that explains all but this fraction of its size.
_MIRROR_MISMATCH = 0.2
#: In so few bins any two sides are nearly proportional, so a mirror image must be exact to this.
_FEW_BINS, _EXACT_MIRROR = 4, 1e-3
#: Errors show reweighting if they follow the square of the ratio so many times better than the ratio.
_CLEAR_PREFERENCE = 5.0
#: Mean weights that differ by more than this factor come from another simulation.
_OTHER_WEIGHTS = 1.3

#: What is assumed of a variation whose noise cannot be measured.
NO_ERRORS = (
    "are taken as reweighted, since they have no errors and too few bins to show noise"
)
FEW_BINS = "are given only the noise that their errors prove, since they have too few bins to show more"
NOMINAL_WEIGHTS = "are given the nominal's weights, since they have no errors and too few bins to show noise"


class NoisyHistogram(NamedTuple):
    """One side of a variation, or both if one mirrors the other."""

    #: The number of its shape among those of the template.
    shape: int
    #: A change of this histogram changes the shape's odd and even rows by these multiples.
    loadings: tuple[float, float]
    #: The ratio to the nominal that a factor carries, in place of the rows.
    overall: float
    #: The share φ of the nominal's events that it lacks, and in each bin the variance of ε.
    lacking: float
    own_variance: Floats


@dataclass(frozen=True, eq=False)
class VariationNoise:
    """The noisy histograms of one template, in the units of its rows. Arrays run over those."""

    shapes: Ints
    loadings: Floats
    overall: Floats
    lacking: Floats
    own_variances: Floats
    #: By bin: the nominal's variance, and one that stands in for it where that is zero.
    nominal_variance: Floats
    unit: Floats
    runs: Sequence[Ints]

    @property
    def variances(self) -> Floats:
        """By histogram and bin, the variance of all of η."""
        shared = np.outer(self.lacking**2, self.nominal_variance)
        return np.asarray(self.own_variances + shared)

    def differences(self, rows: Floats) -> Floats:
        """Return each histogram less the nominal one, from a template's rows."""
        odd, even = rows[2 + 2 * self.shapes], rows[3 + 2 * self.shapes]
        # Only a down side has a negative odd loading.
        sign = np.where(self.loadings[:, :1] < 0, -1.0, 1.0)
        return np.asarray(even + sign * odd + np.outer(self.overall, rows[0]))

    def add_to(self, rows: Floats, changes: Floats) -> None:
        """Change the histograms in a template's rows. Both may have a first axis for toys."""
        for j, shape in enumerate(self.shapes.tolist()):
            for row, loading in enumerate(self.loadings[j], 2 + 2 * shape):
                rows[..., row, :] += loading * changes[..., j, :]


class Findings(NamedTuple):
    """All that is known of a template's variations."""

    #: It is ``None`` if no variation has noise.
    noise: VariationNoise | None
    #: By parameter, what had to be assumed.
    assumed: dict[str, str]


class _Side(NamedTuple):
    """One histogram of a variation, in the units of the nominal one."""

    shape: int
    variation: Variation
    loadings: tuple[float, float]
    overall: float
    difference: Floats
    sumw2: Floats | None
    stated_variance: Floats | None


class Variations:
    """The variations of one template. Their noise is worked out only when it is first needed.

    ``moments`` has the nominal sumw and sumw2. The template's rows are those times ``scale``.
    """

    def __init__(
        self,
        shapes: Sequence[Shape],
        moments: Floats,
        grid: Grid,
        scale: Floats | float,
    ) -> None:
        self._shapes = shapes
        self._sumw, self._sumw2 = moments
        self._grid = grid
        self._scale = scale

    @cached_property
    def findings(self) -> Findings:
        """The noise, and what had to be assumed."""
        sides = [side for i in range(len(self._shapes)) for side in self._sides(i)]
        if not sides:
            return Findings(None, {})
        differences = np.array([side.difference for side in sides])
        unit = self._unit(occupied=differences.any(axis=0) | (self._sumw != 0))
        runs = runs_of(self._grid, unit > 0)
        rough = roughness(differences, self._sumw, unit, runs)
        noisy = []
        assumed = {}
        for i, side in enumerate(sides):
            measured = None if rough is None else float(rough[i])
            lacking, own, assumption = self._judge(side, unit, measured)
            if assumption:
                assumed[side.variation.parameter] = assumption
            size = own.sum() + lacking**2 * self._sumw2.sum()
            if size > _NEGLIGIBLE_NOISE * (self._sumw2.sum() or size):
                noisy.append(
                    NoisyHistogram(
                        side.shape, side.loadings, side.overall, lacking, own
                    )
                )
        if not noisy:
            return Findings(None, assumed)
        shapes, loadings, overall, shares, variances = map(
            np.array, zip(*noisy, strict=True)
        )
        square = np.square(self._scale)
        noise = VariationNoise(
            shapes,
            loadings,
            overall,
            shares,
            variances * square,
            self._sumw2 * square,
            unit * square,
            runs,
        )
        return Findings(noise, assumed)

    def _unit(self, occupied: Floats) -> Floats:
        """Return the shape of the noise's variance: the nominal's, but at least that of one event."""
        size = np.abs(self._sumw)
        if not (self._sumw2.any() and size.any()):
            return np.asarray(
                np.maximum(size, size[size > 0].min(initial=1.0)) * occupied
            )
        weight = self._sumw2.sum() / size.sum()
        return np.asarray(np.where(self._sumw2 > 0, self._sumw2, weight**2) * occupied)

    def _sides(self, number: int) -> list[_Side]:
        """List the independent histograms of one shape that may be noisy."""
        shape = self._shapes[number]
        variation = shape.origin
        if not isinstance(variation, Variation):
            return []
        stated = variation.noise
        is_declared = not isinstance(stated, str) or stated == "independent"
        has_errors = self._sumw2.any() or variation.up.has_errors
        if not (is_declared or (stated == "estimate" and has_errors)):
            return []
        variances = stated if isinstance(stated, DifferenceVariances) else (None, None)
        up = self._side(number, (0.5, 0.5), variation.up, shape.up, variances[0])
        down = self._side(number, (-0.5, 0.5), variation.down, shape.down, variances[1])
        if self._is_mirrored(variation):
            changes = shape.up - self._sumw, shape.down - self._sumw
            ratio = _multiple(*changes) if changes[0].any() else -1.0
            return [up._replace(loadings=((1 - ratio) / 2, (1 + ratio) / 2))]
        return [side for side in (up, down) if side.difference.any()]

    def _side(
        self,
        number: int,
        loadings: tuple[float, float],
        histogram: Histogram,
        yields: Floats,
        variance: Floats | None,
    ) -> _Side:
        """``yields`` are the histogram's, after any change of its total has gone into a factor."""
        variation = self._shapes[number].origin
        assert isinstance(variation, Variation)
        total, given = float(self._sumw.sum()), float(histogram.sumw.sum())
        overall = (given - yields.sum()) / total if total else 0.0
        square = (yields.sum() / given) ** 2 if given else 1.0
        sumw2 = histogram.moments[1] * square if histogram.has_errors else None
        if variance is not None:
            # What reweighting alone would give is no noise of the ratio.
            ratios = np.divide(
                histogram.sumw,
                self._sumw,
                out=np.ones(len(yields)),
                where=self._sumw != 0,
            )
            variance = (variance - (ratios - 1) ** 2 * self._sumw2).clip(
                min=0.0
            ) * square
        difference = yields - (1 - overall) * self._sumw
        return _Side(number, variation, loadings, overall, difference, sumw2, variance)

    def _is_mirrored(self, variation: Variation) -> bool:
        """Whether the down side is made from the up side, and so has the same noise."""
        up, down = variation.up.sumw - self._sumw, variation.down.sumw - self._sumw
        if not up.any():
            return False
        if np.count_nonzero(up) < _FEW_BINS:
            return bool(np.linalg.norm(up + down) < _EXACT_MIRROR * np.linalg.norm(up))
        ratio = _multiple(up, down)
        rest = np.linalg.norm(down - ratio * up)
        return bool(ratio < 1 and rest < _MIRROR_MISMATCH * np.linalg.norm(down))

    def _judge(
        self, side: _Side, unit: Floats, measured: float | None
    ) -> tuple[float, Floats, str]:
        """Return φ, the variance of ε, and what had to be assumed. ``measured`` is the roughness."""
        nominal = float(self._sumw2.sum())
        if side.stated_variance is not None:
            lacking = self._lacking(side.stated_variance.sum())
            return (
                lacking,
                (side.stated_variance - lacking**2 * self._sumw2).clip(min=0.0),
                "",
            )
        total = None if measured is None else measured * float(unit.sum())
        shape = unit / unit.sum()
        if side.variation.noise == "independent":
            if side.sumw2 is not None:
                return 1.0, side.sumw2.sum() * shape, ""
            if total is None:
                return 1.0, nominal * shape, NOMINAL_WEIGHTS
            return 1.0, max(total - nominal, 0.0) * shape, ""
        assumption = ""
        if side.sumw2 is not None:
            total, assumption = self._within_errors(side, side.sumw2, total)
        elif total is None:
            return 0.0, 0 * shape, NO_ERRORS
        lacking = self._lacking(total)
        return lacking, (total - lacking**2 * nominal) * shape, assumption

    def _lacking(self, variance: float) -> float:
        """Return φ for a total variance of η, if as many events have come as have gone."""
        nominal = float(self._sumw2.sum())
        return min(variance / (2 * nominal), 1.0) if nominal else 0.0

    def _within_errors(
        self, side: _Side, sumw2: Floats, measured: float | None
    ) -> tuple[float, str]:
        """Return the total variance of η that agrees with a variation's own errors."""
        filled = (self._sumw != 0) & (self._sumw2 > 0)
        own = self._sumw[filled] * (1 - side.overall) + side.difference[filled]
        ratios = own / self._sumw[filled]
        growth = sumw2[filled] / self._sumw2[filled]
        # Reweighting changes sumw2 with the square of the ratio, and other events with the ratio.
        if (
            _CLEAR_PREFERENCE * np.abs(growth - ratios**2).sum()
            < np.abs(growth - ratios).sum()
        ):
            return 0.0, ""
        independent = float(sumw2.sum() + self._sumw2.sum())
        expected = float(ratios**2 @ self._sumw2[filled])
        if not expected / _OTHER_WEIGHTS < sumw2.sum() < expected * _OTHER_WEIGHTS:
            least = float(((np.sqrt(sumw2) - np.sqrt(self._sumw2)) ** 2).sum())
            is_smoothed = measured is not None and measured < least
            return (measured or 0.0) if is_smoothed else independent, ""
        if measured is None:
            # Each event that comes or goes adds its squared weight to both.
            return float(np.abs(sumw2 - self._sumw2).sum()), FEW_BINS
        return min(measured, independent), ""


def _multiple(first: Floats, second: Floats) -> float:
    """Return the multiple of the first that is closest to the second."""
    return float(first @ second / (first @ first))
