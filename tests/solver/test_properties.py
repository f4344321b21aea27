"""Random fits beside an independent minimiser; ``studies/fits.py`` runs many more."""

import pytest
from random_fits import Experiment, covariance_misfit, judge, referee_gain
from support import SUMW2_COSTS

import finitemc as fm

SEEDS = 8


@pytest.mark.parametrize("seed", range(SEEDS * len(SUMW2_COSTS)))
def test_a_fit_is_right_however_it_is_stated(seed):
    kind = SUMW2_COSTS[seed % len(SUMW2_COSTS)]
    verdicts = judge(kind, seed)
    # A far start may lead to another minimum, which the referee has confirmed as one.
    assert verdicts.pop("start") in ("right", "another minimum")
    assert set(verdicts.values()) == {"right"}, verdicts


def test_the_referee_sees_a_wrong_fit(rng):
    m = Experiment(fm.ConwayChi2, 18).fit()[0]
    assert (referee_gain(m, rng), covariance_misfit(m)) == pytest.approx(
        (0, 0), abs=1e-3
    )
    m.errors[0] *= 1.1
    assert covariance_misfit(m) > 0.05
    m.values[0] += 0.1 * m.errors[0]
    assert referee_gain(m.hesse(), rng) > 0.005
