"""Fits warn of a constraint on a parameter that no other term has."""

import pytest
from iminuit.cost import NormalConstraint
from support import warns, with_scarce_mc

import finitemc as fm


@pytest.mark.parametrize("first", [False, True])
def test_a_misspelt_constraint(first):
    cost = fm.EffectiveBinnedNLL([50, 60], {"background": [40, 70]})
    prior = NormalConstraint("backgruond", 1, 0.1)
    total = prior + cost if first else cost + prior
    message = "'backgruond', which no other term has.*Nearest names: 'background'"
    with warns(message):
        m = fm.fit(total)
    with warns(message):
        fm.profile(m, "background", 3)
    with warns(message):
        fm.toys(total, {"background": 1}, n=2)


@with_scarce_mc
def test_a_correlated_constraint_may_cover_more_than_the_model():
    cost = fm.PoissonBinnedNLL([50, 60], {"flux": [40, 70]})
    covariance = [[0.01, 0.005], [0.005, 0.01]]
    assert fm.fit(cost + NormalConstraint(["flux", "other"], [1, 1], covariance)).valid
    with warns("'fluxx', which no other term has"):
        fm.fit(
            cost
            + fm.PoissonBinnedNLL([5], {"b": [5]})
            + NormalConstraint(["b", "fluxx"], [1, 1], covariance)
        )
