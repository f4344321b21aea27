"""The packed problem's curvature, beside differences of the cost's own gradient and mpmath."""

import hist
import mpmath as mp
import numpy as np
import oracles
import pytest
from iminuit.cost import NormalConstraint
from support import COSTS, exact, moments, numerical_gradient, weighted, with_scarce_mc

import finitemc as fm
from finitemc._trace.graph.hessian import hessian_products
from finitemc.cost.hooks import total_of
from finitemc.engine.objective import EXACT, FISHER
from finitemc.solver.newton.expansion import CostExpansion


def hessian(cost, x, order=EXACT):
    frame = np.array([[-np.inf], [np.inf], [1.0]]).repeat(len(x), axis=1)
    model = CostExpansion(total_of(cost).packed, 0, np.ones(len(x), bool), frame)
    return model.at(np.array(x), order)[2] * 2 * cost.errordef


def assert_hessian(cost, x, rtol=1e-4):
    expected = numerical_gradient(cost.grad, x, 1e-4)
    scale = np.sqrt(np.outer(*[np.abs(expected.diagonal())] * 2))
    np.testing.assert_allclose(hessian(cost, x) / scale, expected / scale, atol=rtol)


def channel(kind, rng, bins, shapes):
    """Every kind of component, with shapes that are zero in most blocks."""
    x = (np.arange(bins) + 0.5) / bins
    sumw = 30 + 20 * np.cos(5 * x + rng.random())
    systematics = {"lumi": fm.LogNormal(1.1, 0.8)}
    for s in range(shapes):
        bump = np.zeros(bins)
        bump[rng.integers(bins - 1) :][:2] = 4, -4
        systematics[f"n{s}"] = fm.Morph(sumw + bump, sumw - bump / 2)
    place = rng.random(3 * bins)
    model = {
        "a": fm.Template(moments(sumw, 2 * sumw), systematics=systematics),
        "b": fm.Template(
            moments(50 * x * (x > 0.5), 60 * x * (x > 0.5)),
            lambda a=1.0, c=0.0: a * np.exp(c),
            systematics={"n0": fm.LogNormal(1.2)},
        ),
        "events": fm.Reweighted(
            {"x": place}, lambda x, *, b=1.0, c=0.0: b * np.exp(c * x), "x"
        ),
        "line": fm.Analytic(lambda x, b=1.0, lumi=0.0: bins * b * b * (3 + lumi) * x),
    }
    data = rng.poisson(sumw + 30 * x + 6)
    cost = kind(
        weighted(data, 1.5 * data, hist.axis.Regular(bins, 0, 1)),
        model,
        weighted_data=True,
    )
    cost.mask = np.arange(bins) != 2
    return cost


@pytest.mark.parametrize("kind", COSTS)
@pytest.mark.parametrize(("bins", "shapes"), [(5, 2), (500, 6), (30, 140)])
def test_every_cost_and_component(kind, bins, shapes, rng):
    if kind is fm.ConvolutionNLL:
        bins, shapes = min(bins, 250), min(shapes, 6)
    prior = NormalConstraint(["c", "lumi"], [0.1, 0], [[0.1, 0.05], [0.05, 1]])
    cost = fm.constrained(
        channel(kind, rng, bins, shapes) + channel(kind, rng, 7, 1) + prior
    )
    x = [
        value + rng.normal(0, 0.1 if value or name == "c" else 0.7)
        for name, value in cost.start.items()
    ]
    np.testing.assert_allclose(
        cost.grad(*x), numerical_gradient(cost, x), rtol=1e-5, atol=1e-5
    )
    assert_hessian(cost, x)
    assert np.linalg.eigvalsh(hessian(cost, x, FISHER)).min() > 0


def test_factors_of_zero():
    spec = {
        "channels": [
            {"name": "c", "samples": [{"name": "b", "data": [9, 7], "modifiers": []}]}
        ],
        "observations": [{"name": "c", "data": [12, 5]}],
        "measurements": [{"name": "m", "config": {"parameters": []}}],
    }
    factors = [{"name": name, "type": "normfactor", "data": None} for name in "pq"]
    factors.append({"name": "n", "type": "normsys", "data": {"hi": 1.3, "lo": 0.9}})
    spec["channels"][0]["samples"].append(
        {"name": "s", "data": [4, 1], "modifiers": factors}
    )
    cost = fm.from_pyhf(spec, fm.PoissonBinnedNLL)
    for x in ([0, 1.5, 0.4], [0, 0, 0.4], [0.5, 2, -1.7]):
        np.testing.assert_allclose(
            hessian(cost, np.array(x, float)),
            numerical_gradient(cost.grad, x),
            atol=1e-6,
        )


@pytest.mark.parametrize(
    ("kind", "oracle"),
    [
        (fm.EffectiveBinnedNLL, oracles.effective),
        (fm.ModeBinnedNLL, oracles.mode),
        (fm.PoissonBinnedNLL, oracles.poisson),
        (fm.ConwayChi2, oracles.conway),
        (fm.DembinskiAbdelmottelebChi2, oracles.dembinski),
    ],
)
@pytest.mark.parametrize("count", [2, 1e4, 1e9])
@pytest.mark.parametrize("events", [1.5, 1e3, 1e14])
@with_scarce_mc
def test_errors_match_mpmath(kind, oracle, count, events):
    m = fm.fit(kind([count], {"s": moments([count], [count**2 / events])}))
    with mp.workdps(80):
        k, n = mp.mpf(count), mp.mpf(events)
        bend = mp.diff(
            lambda s: oracle(k, s * k, (s * k) ** 2 / n), mp.mpf(m.values["s"]), 2
        )
    assert m.errors["s"] == pytest.approx(
        float(2 * m.errordef / abs(bend)) ** 0.5, rel=1e-5
    )


def many_parameters(x, y, *, a=1.0, b=0.2, c=0.3, d=0.1, e=0.5, f=1.5, g=0.4):
    bent = np.where(y > 0.5, np.sqrt(y - 0.5 + 0 * b) ** f, np.tanh(b * c) ** 2)
    table = np.interp(x * g, [0, 0.1, 2], [1, 2, 3]) * np.maximum(e * e, y)
    return a * (bent + table) * np.exp(d * x * np.sin(c * y)) / (
        1 + abs(g - 2 * y) * e
    ) + np.log(1 + a * f)


@pytest.mark.parametrize("resampled", [False, True])
def test_compiled_second_derivatives_of_many_events(rng, resampled):
    events = {"x": rng.random(90_001), "y": rng.random(90_001)}
    cost = fm.EffectiveBinnedNLL(
        (np.full(7, 30_000), np.linspace(0, 1, 8)),
        fm.Reweighted(events, many_parameters, "x"),
    )
    ((channel, _),) = total_of(cost).channels
    (source,), x = channel.model.sources, channel.model.start
    source = source.resampled(1.0 * rng.poisson(1, 90_001)) if resampled else source
    slopes = rng.normal(size=14)

    def gradient(*x):
        return source.evaluate(np.array(x), True)[1:].reshape(7, -1) @ slopes

    # So short a step crosses no event's kink.
    expected = numerical_gradient(gradient, x, 1e-8)
    calls = hessian_products.cache_info()
    found = source.hessian(x, slopes)
    np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())
    if not resampled:
        np.testing.assert_allclose(
            hessian(cost, x), numerical_gradient(cost.grad, x, 1e-8), rtol=1e-4
        )
        assert hessian_products.cache_info().hits > calls.hits


def test_a_sum_follows_its_terms():
    first, second = (
        fm.PoissonBinnedNLL([k, 20], {"s": exact([10, 10])}) for k in (10, 30)
    )
    prior = NormalConstraint("s", 1, 0.5)
    total = first + second + prior
    for change in (
        "pass",
        "first.mask = [1]",
        "prior.value = 3",
        "prior.covariance = [4]",
    ):
        exec(change)
        assert total(1.5) == pytest.approx(
            2 * first(1.5) + 2 * second(1.5) + prior(1.5)
        )
        assert fm.fit(total).values["s"] == pytest.approx(
            fm.fit(first + second + prior).values["s"]
        )
