"""What all binned costs share: a face for iminuit, and for the user, on a ``Channel``."""

from typing import Any, Literal

import hist
import numpy as np
from numpy.typing import ArrayLike, NDArray

from finitemc._arguments import count, one_of
from finitemc._typing import Floats
from finitemc.binning.contents import read
from finitemc.binning.moments import bohm_zech_scale, observed
from finitemc.cost import checks
from finitemc.cost.channel import Channel
from finitemc.cost.diagnosis import Diagnosis
from finitemc.cost.form import Form
from finitemc.cost.hooks import ChannelCost
from finitemc.model.model import Components

Empty = Literal["warn", "skip", "raise", "pseudo_event"]
Flow = Literal["drop", "fold", "keep"]


class BinnedCost(ChannelCost):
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
        At 1, print every call, and where `fit` ends.
    """

    _form: Form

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
        one_of("empty", empty, "warn", "skip", "raise", "pseudo_event")
        one_of("weighted_data", weighted_data, None, True, False)
        contents = read(data, "the data")
        components = Components(model, contents)
        grid = components.grid(flow)
        counts, variances = observed(contents, grid, weighted_data)
        channel = Channel(
            self._form,
            type(self).__name__,
            grid,
            counts,
            variances,
            None if variances is None else bohm_zech_scale(counts, variances),
            components.bind(grid),
            empty,
            np.ones(grid.size, bool),
        )
        channel = channel.but(form=self._form.checked(channel))
        self._mask: NDArray[Any] | None = None
        self._declare(
            channel.parameters,
            count("verbose", +verbose if verbose is True else verbose),
        )
        self._hold(channel)
        if empty == "warn":
            checks.warn_left_out(grid, counts, channel.active)
        checks.warn_inert(channel.inert)
        channel.warn_of_walls(channel.samples.start, "the start values")
        channel.form.warn_at(channel, channel.samples.start, "the start values")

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
        channel = self._channel
        unmasked, scale = np.ones(channel.grid.size, bool), None
        if mask is not None:
            unmasked, mask = channel.grid.selection(mask), np.array(mask)
            mask.flags.writeable = False
        if channel.variances is not None:
            scale = bohm_zech_scale(channel.counts, channel.variances * unmasked)
        self._hold(channel.but(unmasked=unmasked, data_scale=scale))
        self._mask = mask

    def prediction(self, args: Any) -> tuple[Floats, Floats]:
        """The expected counts and their MC uncertainty, √sumw2, in the data's shape.

        ``args`` are the parameters' values, in order or by name, here and below.
        """
        model, grid = self._channel.model, self._channel.grid
        sumw, sumw2 = model.total(self._vector(args)).reshape(2, *grid.shape)
        return sumw, np.sqrt(sumw2)

    def pulls(self, args: Any) -> Floats:
        """(data − prediction)/√(data variance + sumw2), as in iminuit.

        Bins without data, and bins that the fit leaves out, are NaN.
        """
        channel = self._channel
        sumw, sumw2 = channel.model.total(self._vector(args))
        variance = channel.counts if channel.variances is None else channel.variances
        variance = np.where(channel.active & (variance > 0), variance, np.nan)
        pulls: Floats = (channel.counts - sumw) / np.sqrt(variance + sumw2)
        return pulls.reshape(channel.grid.shape)

    def components(self, args: Any) -> dict[str, hist.Hist[Any]]:
        """Each sample's prediction, as a Weight-storage histogram."""
        samples = self._channel.by_sample(self._vector(args))
        return {
            name: self._channel.grid.to_hist(sumw, sumw2, name)
            for name, (sumw, sumw2) in samples.items()
        }

    def diagnose(self, args: Any) -> Diagnosis:
        """A table of the MC's quality in each bin, with advice."""
        return self._channel.diagnose(self._vector(args))

    def visualize(self, args: Any) -> None:
        """Draw the data over the stacked samples, with the MC band and a pull panel.

        It draws on matplotlib's current axes. Several dimensions are laid out flat.
        """
        self._channel.draw(self._vector(args), None)
