"""Each modifier's response, and the description that components produce."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
from support import weighted

import finitemc as fm
from finitemc.description.histogram import Histogram
from finitemc.description.modifiers.base import Factor
from finitemc.description.modifiers.combine_shape import CombineShape
from finitemc.description.modifiers.histosys import HistoSys
from finitemc.description.modifiers.log_normal import LogNormalFactor
from finitemc.description.modifiers.morph import MorphShape
from finitemc.description.modifiers.norm_factor import NormFactor
from finitemc.description.modifiers.normsys import NormSys
from finitemc.description.morphing import CombineMorphing

NOMINAL = np.array([10.0, 20])
SIDES = Histogram.of([13, 21]), Histogram.of([9, 17])
MODIFIERS = [
    NormFactor("n"),
    LogNormalFactor("n", 1.3, 0.9),
    NormSys("n", 1.3, 0.9),
    HistoSys("n", *SIDES),
    MorphShape("n", *SIDES),
    CombineShape("n", *SIDES, 0.7, CombineMorphing(smooth_range=0.4)),
]


def respond(effect, theta):
    """Rows of the value and its two derivatives, from the response as plain Python."""
    outs = [SimpleNamespace() for _ in range(1 if isinstance(effect, Factor) else 2)]
    effect.response(theta, effect.constants, outs[0] if len(outs) == 1 else outs)
    return np.array([[out.value, out.first, out.second] for out in outs]).T


@pytest.mark.parametrize("modifier", MODIFIERS, ids=lambda each: type(each).__name__)
@pytest.mark.parametrize("theta", [-2.5, -1, -0.5, -0.2, 0, 0.3, 0.5, 1, 1.7])
def test_derivatives_are_those_of_the_value_also_where_pieces_meet(modifier, theta):
    for effect in modifier.effects(NOMINAL):
        slopes = (respond(effect, theta + 1e-7) - respond(effect, theta - 1e-7)) / 2e-7
        np.testing.assert_allclose(respond(effect, theta)[1:], slopes[:2], atol=1e-5)


def test_a_cost_keeps_an_immutable_description_with_all_errors():
    systematics = {
        "n": fm.Morph(weighted([13, 21], [4, 5]), [9, 17]),
        "l": fm.LogNormal(1.3, 0.9),
    }
    cost = fm.ConwayChi2(
        [9, 25], {"k": fm.Template(weighted(NOMINAL, [2, 3]), systematics=systematics)}
    )
    (sample,) = cost._channel.description.samples
    scale, shape, norm = sample.modifiers
    assert (scale, norm) == (NormFactor("k"), LogNormalFactor("l", 1.3, 0.9))
    assert (shape.up.sumw2.tolist(), shape.down.sumw2) == ([4, 5], None)
    with pytest.raises(dataclasses.FrozenInstanceError):
        sample.constant = 2
    for histogram in (sample.nominal, shape.up):
        with pytest.raises(ValueError, match="read-only"):
            histogram.sumw[0] = 0
