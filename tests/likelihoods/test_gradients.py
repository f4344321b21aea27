"""Values and gradients of single bins, as the costs' kernels compute them."""

import functools

import numpy as np
import oracles
import pytest
from hypothesis import example, given, settings
from support import exact, moments

import finitemc as fm

ORACLES = {
    fm.EffectiveBinnedNLL: oracles.effective,
    fm.MeanBinnedNLL: oracles.mean,
    fm.ModeBinnedNLL: oracles.mode,
    fm.PoissonBinnedNLL: oracles.poisson,
    functools.partial(fm.EffectiveBinnedNLL, prior=(0.5, 0.25)): functools.partial(
        oracles.effective, a=0.5, b=0.25
    ),
    fm.ConwayChi2: oracles.conway,
    fm.DembinskiAbdelmottelebChi2: oracles.dembinski,
}


@pytest.mark.parametrize("kind", ORACLES)
@settings(max_examples=250)
@given(oracles.bins())
@example((100.0, 90.0, 90.0**2 / 1e16))
@example((1e9 + 3e4, 1e9, 1e9))
@example((1e9, 1e9, 1e-12))
def test_value_and_gradient_match_mpmath(kind, inputs):
    k, sumw, sumw2 = inputs
    # One parameter scales sumw alone, and the other sumw2 alone.
    noise = fm.Template(moments([0.0], [sumw2])) if sumw2 else exact([sumw], 0.0)
    cost = kind([k], {"mean": exact([sumw]), "noise": noise})
    x = [1.0] * len(cost.start)
    sign = 1 if cost.errordef == 1 else -1
    expected = sign * oracles.value(ORACLES[kind], *inputs)
    assert cost(*x) == pytest.approx(expected, rel=1e-11, abs=1e-11)

    by_sumw, by_sumw2 = oracles.slopes(ORACLES[kind], *inputs)
    gradient = sign * np.array([by_sumw * sumw, 2 * by_sumw2 * sumw2])[: len(x)]
    # Where a derivative passes through zero, its scale is that of the terms that cancel.
    scale = min(sumw + k, 1.0)
    assert cost.grad(*x) == pytest.approx(gradient, rel=1e-8, abs=1e-8 * scale)
