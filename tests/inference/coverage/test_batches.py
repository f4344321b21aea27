"""Toys in batches, beside the same toys built one by one."""

import sys

import hist
import numpy as np
import pytest
from iminuit.cost import NormalConstraint
from support import SUMW2_COSTS, moments, peak_on_slope, weighted
from threadpoolctl import threadpool_limits

import finitemc as fm
from finitemc.cost.hooks import total_of
from finitemc.inference.coverage.ensemble import Ensemble
from finitemc.solver.exploring import nearby

AXIS = hist.axis.Regular(6, 0, 1)
COUNTS = np.array([[1.0, 3, 9, 4, 1, 0], [1, 5, 2, 0, 2, 1]])
POSITIONS = np.array([0.05, 0.2, 0.25, 0.4, 0.6, 0.9, 0.95])


def cost_of(kind, data, counts, events, empty):
    """Scarce MC of three kinds, in a masked channel with weighted data."""
    model = {
        "a": fm.Template(
            weighted(2 * counts[0], 4 * counts[0], AXIS), "a", normalize=True
        ),
        "b": fm.Template(
            moments(3 * counts[1], 9 * counts[1]),
            lambda b=1.0: b * b,
            systematics={"n": fm.LogNormal(1.1)},
        ),
        "c": fm.Reweighted(
            {"x": POSITIONS.repeat(events)}, lambda x, *, b=1.0: b + x, "x"
        ),
    }
    cost = kind(moments(data, 2 * data), model, empty=empty, weighted_data=True)
    cost.mask = [0, 2, 3, 4, 5]
    return cost


@pytest.mark.parametrize("kind", SUMW2_COSTS)
def test_a_toy_equals_the_cost_built_from_its_draws(kind):
    cost, x = (
        cost_of(kind, np.full(6, 8.0), COUNTS, 1, "skip"),
        np.array([30, 1.1, 0.3]),
    )
    batch, other = Ensemble(total_of(cost), x).draw(1, 0, 40).total, x * [1.3, 0.8, 2]
    draws = batch.channels[0][0].draws
    assert (draws.counts == 0).any()
    for toy in range(40):
        counts = COUNTS * [factors[toy] for factors in draws.factors[:2]]
        built = cost_of(
            kind, draws.counts[toy], counts, draws.factors[2][toy].astype(int), "skip"
        )
        change = batch.packed.value(other, toy) - batch.packed.value(x, toy)
        assert 2 * cost.errordef * change == pytest.approx(
            built(*other) - built(*x), rel=1e-9
        )


def test_pseudo_events_keep_a_toy_s_data():
    sample = moments([30, 30], [30, 900])
    tables = [
        fm.toys(
            fm.PoissonBinnedNLL([30, 30], {"s": sample}, empty=empty),
            {"s": 1},
            n=99,
            seed=0,
        )
        for empty in ("skip", "pseudo_event")
    ]
    lost = tables[0].values["s"] != tables[1].values["s"]
    assert lost.mean() == pytest.approx(1 / np.e, abs=0.15)
    assert (
        tables[1].errors["s"] / tables[1].values["s"]
        < tables[0].errors["s"] / tables[0].values["s"]
    )[lost].all()


def test_compiled_models_run_no_python_per_toy():
    data, mc = peak_on_slope(events=300)
    mc["c"] = fm.Reweighted({"x": np.arange(40) / 2}, lambda x, *, s=1.0: s * x, "x")
    cost = fm.EffectiveBinnedNLL(data, mc) + NormalConstraint("b", 1, 0.1)

    def calls(toys):
        seen = []
        sys.setprofile(lambda *event: seen.append(None))
        try:
            fm.toys(cost, {"s": 1}, n=toys, seed=0)
        finally:
            sys.setprofile(None)
        return len(seen)

    calls(2)
    assert calls(200) < calls(10) + 190


def many_systematics(count):
    rng, sumw = np.random.default_rng(0), np.linspace(300, 100, 30)
    tilts = 1 + rng.normal(0, 0.01, (count, 30))
    systematics = {f"n{i}": fm.Morph(sumw * t, sumw / t) for i, t in enumerate(tilts)}
    model = {
        "s": fm.Template(sumw[::-1], variance=sumw),
        "b": fm.Template(sumw, variance=sumw, systematics=systematics),
    }
    return fm.constrained(fm.ConwayChi2(rng.poisson(sumw + sumw[::-1]), model))


def test_neither_threads_nor_the_number_of_toys_change_a_toy():
    cost, results = many_systematics(160), []
    for threads, toys in ((1, 6), (2, 6), (2, 3)):
        with threadpool_limits(threads):
            results.append(fm.toys(cost, {"s": 1}, n=toys, seed=0).delta.tolist())
    assert results[0] == results[1]
    assert results[0][:3] == results[2]


def test_impacts_from_a_known_curvature_equal_full_refits(monkeypatch):
    m = fm.fit(many_systematics(160))
    quick = fm.impacts(m, "s").nuisances
    for name in list(quick)[:3]:
        fixed = fm.fit(m).fixto(name, quick[name].value + quick[name].error)
        assert quick[name].up == pytest.approx(
            fm.fit(fixed).values["s"] - m.values["s"], rel=1e-3
        )
    monkeypatch.setattr(nearby, "_MANY_PARAMETERS", 10**6)
    for name, full in fm.impacts(m, "s").nuisances.items():
        assert quick[name] == pytest.approx(full, abs=1e-4 * m.errors["s"], nan_ok=True)
