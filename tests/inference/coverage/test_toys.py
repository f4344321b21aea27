import math
import pickle

import numpy as np
import pytest
from iminuit import Minuit
from iminuit.cost import NormalConstraint
from support import COSTS, exact, moments, peak_on_slope, warns

import finitemc as fm
from finitemc._trace.running import evaluators
from finitemc.model.events import reweighted

TRUTH = {"s": 1.1, "b": 0.9}


def assert_within(estimate, expected, sigmas=3.5):
    assert estimate == pytest.approx(expected, abs=sigmas * estimate.error)


@pytest.mark.parametrize("kind", COSTS)
def test_coverage_and_pulls_with_ample_events(kind):
    cost = kind(*peak_on_slope(bins=6, events=400))
    blind = kind in (fm.PoissonBinnedNLL, fm.PearsonChi2)
    table = fm.toys(cost, TRUTH, n=500, seed=0, resample_mc=not blind)
    assert (len(table), table.failures) == (500, 0)
    for cl in (0.683, 0.95):
        assert_within(table.coverage(cl), cl)
    assert table.pulls["s"].std() == pytest.approx(1, abs=0.12)
    assert_within(table.bias["s"], 0)


def events(weight):
    return fm.Reweighted({"x": np.full(400, 0.5)}, lambda *, s=1.0: s * weight, "x")


@pytest.mark.parametrize(
    "component",
    [
        lambda: moments([1200], [3600]),
        lambda: events(3.0),
        lambda: fm.Computed(lambda s=1.0: ([1200 * s], [3600 * s**2])),
    ],
)
@pytest.mark.parametrize(
    ("data", "mc"), [(True, True), (True, False), (False, True), (False, False)]
)
def test_each_source_of_noise_has_its_variance(component, data, mc):
    cost = fm.PoissonBinnedNLL(([1000], [0, 1]), {"s": component()})
    table = fm.toys(cost, {"s": 1}, n=300, seed=0, resample_data=data, resample_mc=mc)
    assert table.values["s"].std() == pytest.approx(
        math.sqrt(data / 1200 + mc / 400), rel=0.15, abs=1e-6
    )


def test_channels_and_constraints_fluctuate():
    first = fm.PoissonBinnedNLL(
        [1e6], {"s": exact([1e6], systematics={"lumi": fm.LogNormal(1.02)})}
    )
    second = fm.PoissonBinnedNLL([100], {"c": exact([100])})
    table = fm.toys(
        fm.constrained(first + second) + NormalConstraint("c", 1, 0.1),
        {"s": 1},
        n=500,
        seed=0,
    )
    assert table.interest == ("s",)
    widths = [table.values[name].std() for name in ("s", "lumi", "c")]
    assert widths == pytest.approx([0.02, 1, 0.1 / math.sqrt(2)], rel=0.12)
    assert_within(table.coverage(0.683), 0.683)


def test_a_minuit_object_gives_its_fixed_parameters():
    m = Minuit(fm.EffectiveBinnedNLL(*peak_on_slope()), 1, 1).fixto("b", 0.7)
    table = fm.toys(m, {"s": 2}, n=5, seed=0)
    assert (table.truth, list(table.values)) == ({"s": 2, "b": 0.7}, ["s"])
    assert m.values["s"] == 1


def test_a_function_as_experiment():
    def experiment(rng):
        return NormalConstraint("a", rng.normal(3, 2), 1)

    table = fm.toys(experiment, {"a": 3}, n=300, seed=0)
    assert_within(table.coverage(0.9545), 0.683)
    assert "300 toys, 0 failed" in str(table)


def test_failures_are_counted_and_shown():
    cost = fm.EffectiveBinnedNLL(
        [30, 30], {"s": moments([30, 30], [30, 900])}, empty="raise"
    )
    with warns(r"of 200 toys failed.*no sample has MC in bin 1"):
        table = fm.toys(cost, {"s": 1}, n=200, seed=0)
    assert table.failures == pytest.approx(200 / math.e, abs=25)
    assert table.coverage(1 - 1e-12) <= 1 - table.failures / 200
    assert f"{table.failures} failed" in str(table)


def test_warnings_are_reported_once():
    cost = fm.EffectiveBinnedNLL([30, 30], {"s": moments([30, 30], [30, 900])})
    with warns("of 50 toys gave a warning.*leaves out") as caught:
        fm.toys(cost, {"s": 1}, n=50, seed=0)
    assert len(caught) == 1


def test_a_toy_neither_compiles_nor_sorts(monkeypatch):
    cost = fm.EffectiveBinnedNLL(([400], [0, 1]), events(1.0))
    cost.grad(1.0)
    monkeypatch.delattr(evaluators, "routine")
    monkeypatch.delattr(reweighted.Reweighted, "_sort")
    assert fm.toys(cost, {"s": 1}, n=5, seed=0).failures == 0


def test_runs_join():
    cost = fm.EffectiveBinnedNLL(*peak_on_slope())
    first, second = (fm.toys(cost, TRUTH, n=10, seed=seed) for seed in (1, None))
    both = first + pickle.loads(pickle.dumps(second))
    assert len(set(both.delta)) == len(both) == 20
    np.testing.assert_array_equal(
        fm.toys(cost, TRUTH, n=10, seed=both.seeds[1]).delta, second.delta
    )
    with pytest.raises(ValueError, match="same toys"):
        both + first
    with pytest.raises(ValueError, match="same truth"):
        first + fm.toys(cost, {"s": 2}, n=2)


def test_an_interrupt_keeps_what_is_finished():
    calls = iter(range(100))

    def experiment(rng):
        if next(calls) == 8:  # the first call only looks at the parameters
            raise KeyboardInterrupt
        return NormalConstraint("a", rng.normal(), 1)

    with warns("holds 7 of 50 toys"):
        assert len(fm.toys(experiment, {"a": 0}, n=50)) == 7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truth": {"x": 1}}, "no parameter 'x'"),
        ({"n": 0}, "from 1 to"),
        ({"n": 10**9}, "from 1 to"),
        ({"seed": -1}, "seed must be"),
        ({"interest": []}, "no parameter of interest"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(ValueError, match=message):
        fm.toys(fm.PoissonBinnedNLL([5], {"s": [5]}), **{"truth": {"s": 1}, **options})
