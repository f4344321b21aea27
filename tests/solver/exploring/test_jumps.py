"""The warning about parameters that act in steps."""

import warnings

import numpy as np
import pytest
from iminuit import Minuit
from iminuit.cost import NormalConstraint
from support import exact, warns

import finitemc as fm


def stepped(weight):
    x = np.random.default_rng(0).random(200_000)
    edges = np.linspace(0, 1, 11)
    data = np.histogram(x, edges, weights=0.01 * np.where(x > 0.56, 3, 1))[0].round()
    sample = fm.Reweighted({"x": x}, weight, "x")
    return fm.EffectiveBinnedNLL((data, edges), sample) + NormalConstraint(
        "cut", 0.5, 0.1
    )


def test_a_parameter_that_acts_in_steps():
    cost = stepped(lambda x, *, cut=0.5, k=1.0: 0.01 * np.where(x > cut, k, 1))
    with warns("'cut' acts in steps.*lower in −2 ln L"):
        assert not fm.fit(cost).valid
    with warns("'cut' acts in steps"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Found a lower minimum")
        fm.pvalue(Minuit(cost, **cost.start).migrad(), {"k": 3})
    at_true_cut = fm.fit(Minuit(cost, **cost.start).fixto("cut", 0.56))
    assert at_true_cut.values["k"] == pytest.approx(3, abs=0.01)


def test_steps_in_a_python_function():
    sample = exact([100.0], lambda n=0.5: 1 + np.floor(10 * n) / 10)
    with warns("'n' acts in steps"):
        fm.fit(
            fm.PoissonBinnedNLL([200], {"s": sample}) + NormalConstraint("n", 0.55, 0.2)
        )


def test_a_comparison_that_leaves_the_weight_continuous():
    cost = stepped(
        lambda x, *, cut=0.5, k=1.0: 0.01 + np.where(x > cut, k * (x - cut), 0) / 10
    )
    assert fm.fit(cost).accurate
