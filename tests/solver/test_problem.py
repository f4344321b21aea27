"""A problem's statistic chooses its minimiser, in copies and pickles too."""

import pickle

import numpy as np
import pytest
from iminuit.cost import LeastSquares
from support import peak_on_slope

import finitemc as fm
from finitemc.debiasing.score_test import ScoreTest
from finitemc.solver.problem import Problem


@pytest.fixture
def cost():
    return fm.EffectiveBinnedNLL(*peak_on_slope())


def test_an_outside_cost_needs_migrad(cost):
    outside = LeastSquares([0, 1], [1, 3], 0.5, lambda x, c: c + 0 * x)
    assert Problem.starting(cost, {}).minimizer.name == "Newton"
    assert Problem.starting(cost + outside, {}).minimizer.name == "Migrad"


def test_a_copy_with_another_statistic_gets_its_own_minimizer(cost):
    plain = Problem.of(fm.fit(cost))
    assert plain.minimize(plain.values).value > 1
    debiased = plain.but(statistic=ScoreTest(np.array([True, False])))
    for problem in (debiased, pickle.loads(pickle.dumps(debiased))):
        assert problem.minimize(plain.values).value == pytest.approx(0, abs=1e-6)
    assert plain.minimizer.name == "Newton"
