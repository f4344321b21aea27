"""The figure of a sum of costs."""

from collections.abc import Mapping, Sequence
from typing import Any

from finitemc._typing import Floats
from finitemc.cost.spectrum import spectrum_at
from finitemc.engine.terms import Total


def draw_sum(
    total: Total, x: Floats, outside: Sequence[tuple[Any, Floats, Mapping[str, Any]]]
) -> None:
    """Fill the current figure with each channel's spectrum, and the largest pulls.

    ``outside`` lists the costs that draw themselves, each with its parameters' values and the
    options for its ``visualize``.
    """
    from finitemc.plot import style, summary

    spectra = [spectrum_at(channel, x[indices]) for channel, indices in total.regions]
    by_name = dict(zip(total.parameters, x, strict=True))
    axes = summary.draw_fit(spectra, total.named_priors(), by_name, len(outside))
    for ax, (cost, values, options) in zip(axes, outside, strict=True):
        style.pyplot.sca(ax)
        cost.visualize(values, **options)
