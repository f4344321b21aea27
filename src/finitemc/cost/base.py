"""What all binned costs share."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal, Self

import hist
import numpy as np
from numpy.typing import ArrayLike, NDArray

from finitemc._typing import Bools, Floats
from finitemc.binning.contents import read
from finitemc.binning.grid import Grid
from finitemc.binning.moments import bohm_zech_scale, observed
from finitemc.cost import checks
from finitemc.cost.diagnosis import Diagnosis
from finitemc.cost.evaluator import Evaluator, KernelEvaluator, Selection
from finitemc.cost.hooks import NamedCost
from finitemc.kernels.blocks import Likelihood
from finitemc.kernels.stirling import poisson_floors
from finitemc.model.model import Model, as_components

Empty = Literal["warn", "skip", "raise", "pseudo_event"]
Flow = Literal["drop", "fold", "keep"]


class BinnedCost(NamedCost):
    """The arguments and methods that all costs share.

    Parameters
    ----------
    data
        A hist, boost-histogram, uproot or other UHI histogram, a ``numpy.histogram``
        result, or an array, in any number of dimensions.
    model
        A mapping from names to histograms or components, a ``hist.Stack``, or one
        histogram or component. A bare histogram is a `Template` with a free scale.
    empty
        What happens to a bin with data and no MC: ``"warn"`` and ``"skip"`` leave it
        out, ``"raise"`` refuses it, and ``"pseudo_event"`` gives it one event with the
        mean weight of the largest simulated sample.
    flow
        ``"drop"`` ignores flow bins, ``"fold"`` adds them to the outer bins, and
        ``"keep"`` fits them as bins of their own.
    weighted_data
        For data whose variances differ from their values: ``True`` applies Bohm–Zech
        scaling, ``False`` takes them as counts, and ``None`` does so with a warning.
    verbose
        At 1, print every call.
    """

    _likelihood: ClassVar[Likelihood]
    _options: Sequence[float] = ()
    _up = 0.5
    #: Whether the cost, less its value for a perfect model, follows a χ² distribution.
    _saturates = False
    _sees_mc_variance = True
    #: Whether the fit to a model's own prediction returns that model's parameters.
    _fits_asimov = True

    def __init__(
        self,
        data: Any,
        model: Any,
        *,
        empty: Empty = "warn",
        flow: Flow = "drop",
        weighted_data: bool | None = None,
        verbose: int = 0,
    ) -> None:
        self._empty = checks.one_of(
            "empty", empty, "warn", "skip", "raise", "pseudo_event"
        )
        checks.one_of("weighted_data", weighted_data, None, True, False)
        contents, components = read(data, "the data"), as_components(model)
        templates = (each._contents for each in components.values() if each._contents)
        grid = self._grid = Grid.of(contents, templates, flow)
        self._counts, self._variances = observed(contents, grid, weighted_data)
        #: The model as given; ``_model`` adds pseudo-events to it.
        self._samples = Model(
            [each._bind(name, grid) for name, each in components.items()]
        )
        self._declare(self._samples.parameters, verbose)
        self._mask: NDArray[Any] | None = None
        self._unmasked = np.ones(grid.size, bool)
        self._data_scale: Floats | None = None
        self._check_model()
        self._set_mask(None)
        self._warn_left_out()
        checks.warn_inert(self._inert())
        self._warn_at(self._samples.start, "the start values")

    def _check_model(self) -> None:
        """Refuse input that this likelihood cannot take."""

    def _set_mask(self, mask: ArrayLike | None) -> None:
        unmasked = np.ones(self._grid.size, bool)
        if mask is not None:
            unmasked, mask = self._grid.selection(mask), np.array(mask)
            mask.flags.writeable = False
        self._mask, self._unmasked = mask, unmasked
        if self._variances is not None:
            kept = np.where(unmasked, self._variances, 0.0)
            self._data_scale = bohm_zech_scale(self._counts, kept)
        self._arrange()

    def _arrange(self) -> None:
        """Choose the bins, and pack them for the kernels."""
        self._model, occupied = checks.apply_empty_rule(
            self._empty, self._samples, self._counts, self._grid
        )
        self._active: Bools = occupied & self._unmasked
        bins = (
            slice(None)
            if np.count_nonzero(self._active) == self._grid.size
            else self._active.nonzero()[0]
        )
        counts, scale = self._counts[bins], None
        if self._data_scale is not None:
            scale = self._data_scale[bins]
            counts = counts * scale
        self._selection = Selection(bins, counts, scale)
        evaluator = self._evaluator()
        # Bound here, these save a call, which is a tenth of a small cost's time.
        self._evaluate, self._differentiate = evaluator.value, evaluator.gradient

    def _evaluator(self) -> Evaluator:
        return KernelEvaluator(
            self._likelihood,
            self._kernel_options(),
            self._kernel_model(),
            self._selection,
            2 * self._up,
            self._constant(),
        )

    def _kernel_options(self) -> Floats:
        return np.array(self._options, np.float64)

    def _kernel_model(self) -> Model:
        return self._model

    def _constant(self) -> float:
        """What the kernel leaves out, because no parameter changes it."""
        if self._up == 1:
            return 0.0
        return float(np.add.reduce(poisson_floors(self._selection.counts)))

    def _count_data(self) -> int:
        return len(self._selection.counts)

    def _inert(self) -> list[str]:
        """The parameters that belong only to samples without MC in the fitted bins."""
        useful = (s for s in self._model.sources if (s.occupied & self._active).any())
        used = {name for source in useful for name in source.parameters}
        return [name for name in self._declared if name not in used]

    def _warn_left_out(self) -> None:
        if self._empty == "warn" and not isinstance(self._selection.bins, slice):
            checks.warn_left_out(
                self._grid, self._counts, self._active | ~self._unmasked
            )

    def _warn_at(self, x: Floats, where: str) -> None:
        """Warn if the cost at ``x`` is a wall, and no longer the likelihood."""
        sumw, sumw2 = self._model.total(x)
        checks.warn_not_positive(
            self._grid, self._counts, sumw, sumw2, self._active, where
        )

    def _fitted(self, x: Floats) -> Floats:
        """sumw and sumw2 as the likelihood sees them: in its bins, and scaled as the data."""
        return self._selection.take(self._model.total(x))

    def _overshoots(self, x: Floats) -> bool:
        """Whether the prediction is far above the data."""
        sumw = self._fitted(x)[0]
        return bool(sumw.sum() > 2 * self._selection.counts.sum() + 10)

    def _pinched(self, x: Floats) -> str:
        """The bins whose samples cancel or are negative at ``x``, where fits can stall."""
        sumw, sumw2 = self._model.total(x)
        return self._grid.list_bins(self._active & (sumw < 0.01 * np.sqrt(sumw2)), sumw)

    def _refuse_negative(self, name: str, bad: Bools, values: Floats) -> None:
        """For likelihoods that treat each sample as a count of its own."""
        self._grid.refuse(
            bad,
            values,
            f"{type(self).__name__} cannot take negative or cancelling weights, which "
            f"sample {name!r} has",
            "Use EffectiveBinnedNLL or a lite form, which need only a positive total.",
        )

    def _replace(self, counts: Floats, samples: Model) -> Self:
        """The same cost on other data or MC, without warnings."""
        other: Self = self._copy()
        other._counts, other._samples = counts, samples
        if self._data_scale is not None:
            other._variances = counts / self._data_scale
        other._arrange()
        return other

    def _conditioned(self, x: Floats, reach: float = 1.0) -> Model:
        """The samples, with each bin's MC rates moved to their best fit to the data."""
        scale = (
            np.ones(self._grid.size) if self._data_scale is None else self._data_scale
        )
        return self._samples.conditioned(x, self._counts, scale, self._active, reach)

    def _as(self, kind: type["BinnedCost"]) -> "BinnedCost":
        """Another likelihood, for the same data and model."""
        other: BinnedCost = self._copy()
        other.__class__, other._options = kind, kind._options
        other._arrange()
        return other

    def _smeared(self, expected: Floats, rng: np.random.Generator) -> Floats:
        """A toy's expectation, after any noise that only this likelihood knows of."""
        return expected

    def __getstate__(self) -> tuple[dict[str, Any], int]:
        state = self.__dict__.copy()
        del state["_evaluate"], state["_differentiate"]  # they hold machine addresses
        return state, self.verbose

    def __setstate__(self, state: tuple[dict[str, Any], int]) -> None:
        self.__dict__.update(state[0])
        self._declare(self._declared, state[1])
        self._arrange()

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {self.ndata} bins, parameters {list(self.start)}>"
        )

    @property
    def mask(self) -> NDArray[Any] | None:
        """The bins to fit, or ``None`` for all.

        Booleans of the data's shape, or booleans or indices along the first axis.
        """
        return self._mask

    @mask.setter
    def mask(self, mask: ArrayLike | None) -> None:
        self._set_mask(mask)

    def prediction(self, args: Any) -> tuple[Floats, Floats]:
        """The expected counts and their MC uncertainty, √sumw2, in the data's shape.

        ``args`` are the parameters' values, in order or by name, here and below.
        """
        sumw, sumw2 = self._model.total(self._vector(args)).reshape(
            2, *self._grid.shape
        )
        return sumw, np.sqrt(sumw2)

    def pulls(self, args: Any) -> Floats:
        """(data − prediction)/√(data variance + sumw2), as in iminuit.

        Bins without data, and bins that the fit leaves out, are NaN.
        """
        sumw, sumw2 = self._model.total(self._vector(args))
        variance = self._counts if self._variances is None else self._variances
        variance = np.where(self._active & (variance > 0), variance, np.nan)
        pulls: Floats = (self._counts - sumw) / np.sqrt(variance + sumw2)
        return pulls.reshape(self._grid.shape)

    def _by_sample(self, x: Floats) -> dict[str, Floats]:
        moments: dict[str, Floats] = {}
        for source, result in zip(
            self._model.sources, self._model.each(x), strict=True
        ):
            moments[source.name] = result[0] + moments.get(source.name, 0.0)
        return moments

    def components(self, args: Any) -> dict[str, hist.Hist[Any]]:
        """Each sample's prediction, as a Weight-storage histogram."""
        return {
            name: self._grid.to_hist(sumw, sumw2, name)
            for name, (sumw, sumw2) in self._by_sample(self._vector(args)).items()
        }

    def diagnose(self, args: Any) -> Diagnosis:
        """A table of the MC's quality in each bin, with advice."""
        return Diagnosis(
            self._grid,
            self._counts,
            self._by_sample(self._vector(args)),
            self._samples.occupied,
            self._unmasked,
        )

    def visualize(self, args: Any) -> None:
        """Draw the data over the stacked samples, with the MC band and a pull panel.

        It draws on matplotlib's current axes. Several dimensions are laid out flat.
        """
        self._draw(self._vector(args), None)

    def _draw(self, x: Floats, band_variance: Floats | None, ax: Any = None) -> Any:
        from finitemc.plot.spectrum import draw_spectrum

        samples = self._by_sample(x)
        return draw_spectrum(
            ax,
            self._grid,
            self._counts,
            self._data_scale,
            samples,
            self._active,
            band_variance,
        )
