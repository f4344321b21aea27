"""HistFactoryChi2 and Poisson staterrors, against a brute-force profile and ROOT's result."""

import numpy as np
import pytest
from iminuit.cost import NormalConstraint
from random_workspaces import modifier
from real_models import quietly
from scipy.optimize import minimize_scalar
from scipy.special import xlogy
from support import exact, moments, warns, with_scarce_mc

import finitemc as fm

DATA = np.array([0.0, 25, 71, 400])
FIRST, FIRST_SUMW2 = np.array([2.0, 12, 20, 50]), np.array([3.0, 6, 40, 0])
SECOND, SECOND_SUMW2 = np.array([1.0, 0, 15, 30]), np.array([1.0, 0, 5, 90])
EXACT = np.array([0.5, 4, 30, 2])


def profiled(staterror, a, b, starts):
    """−2 ln L, less its saturated value, with each bin's factor minimised numerically."""
    error = np.sqrt(starts[0] ** 2 * FIRST_SUMW2 + starts[1] ** 2 * SECOND_SUMW2)
    relative = error / (starts[0] * FIRST + starts[1] * SECOND)

    def cost(gamma, i):
        rate = gamma * (a * FIRST[i] + b * SECOND[i]) + EXACT[i]
        deviance = 2 * (rate - DATA[i] + xlogy(DATA[i], DATA[i] / rate))
        pull = (
            (gamma - 1) ** 2
            if staterror == "gaussian"
            else 2 * (gamma - 1 - np.log(gamma))
        )
        return deviance + pull / relative[i] ** 2

    options = {"bounds": (1e-10, 10), "options": {"xatol": 1e-11}}
    # The search never reaches an end of its range.
    return sum(
        min(minimize_scalar(cost, args=(i,), **options).fun, cost(10.0, i))
        for i in range(len(DATA))
    )


@pytest.mark.parametrize("staterror", ["gaussian", "poisson"])
@pytest.mark.parametrize("point", [(1.0, 3.0), (0.2, 0.1), (6.0, 2.0)])
def test_against_brute_force(staterror, point):
    model = {
        "a": moments(FIRST, FIRST_SUMW2),
        "b": fm.Template(moments(SECOND, SECOND_SUMW2), lambda b=3.0: b),
        "exact": exact(EXACT, 1.0),
    }
    cost = fm.HistFactoryChi2(DATA, model, staterror=staterror)
    assert cost(*point) == pytest.approx(profiled(staterror, *point, (1, 3)), abs=1e-6)


def test_a_workspace_with_poisson_staterrors():
    samples = [
        {
            "name": name,
            "data": sumw,
            "modifiers": [
                modifier(name, "normfactor"),
                modifier("stat", "staterror", sumw2**0.5),
            ],
        }
        for name, sumw, sumw2 in (
            ("a", FIRST, FIRST_SUMW2),
            ("b", SECOND, SECOND_SUMW2),
        )
    ]
    spec = {
        "channels": [
            {
                "name": "c",
                "samples": [*samples, {"name": "e", "data": EXACT, "modifiers": []}],
            }
        ],
        "observations": [{"name": "c", "data": DATA}],
        "measurements": [{"name": "m", "config": {"parameters": []}}],
    }
    cost = fm.from_pyhf(spec, "native", staterror="poisson")
    assert cost(2.0, 0.5) == pytest.approx(
        profiled("poisson", 2, 0.5, (1, 1)), abs=1e-6
    )
    with pytest.raises(ValueError, match="Pass cost='native'"):
        fm.from_pyhf(spec, staterror="poisson")


def test_events_give_the_same_as_their_histogram(rng):
    x, w, edges = rng.random(200), rng.exponential(2, 200), np.linspace(0, 1, 5)
    events = fm.Reweighted({"x": x, "w": w}, lambda w, *, s=1.0: s * w, "x")
    filled = moments(*(np.histogram(x, edges, weights=each)[0] for each in (w, w * w)))
    costs = [
        fm.HistFactoryChi2((DATA, edges), {"s": each}) for each in (events, filled)
    ]
    assert costs[0](1.4) == pytest.approx(costs[1](1.4), rel=1e-12)


def test_a_scale_that_starts_at_zero_is_mentioned():
    model = {"s": fm.Template([4, 9], lambda s=0.0: s), "b": exact([3, 3], 1.0)}
    with warns("treats their MC as exact"):
        fm.HistFactoryChi2([5, 9], model)


def lhcb_demo(data_dir):
    """Return the data and the model of LHCb's fit of R(D*)."""
    h = fm.read_hists(data_dir / "lhcb/demo.root")

    def shapes(sample, names, joint="_"):
        return {
            n: fm.Morph(h[f"{sample}{joint}{n}p"], h[f"{sample}{joint}{n}m"])
            for n in names
        }

    def template(sample, scale, systematics):
        return fm.Template(h[sample], scale, normalize=True, systematics=systematics)

    of_d1 = shapes("h_D1", ["IW"], "") | {"BFD1": fm.LogNormal(1.1, 0.9)}
    model = {
        "mu": template(
            "h_sigmu", lambda N=5e4: N, shapes("h_sigmu", ["v1", "v2", "v3"])
        ),
        "tau": template(
            "h_sigtau",
            lambda N=5e4, R=0.05: N * R,
            shapes("h_sigtau", ["v1", "v2", "v3", "v4"]),
        ),
        "D1": template("h_D1", lambda N=5e4: 0.3264 * N, of_d1),
        "misID": exact(h["h_misID"], "misID"),
    }
    return h["h_data"], model


def test_lhcb_demo_shares_its_noise_with_the_templates(data_dir, rng):
    """Data that are drawn from the templates themselves give the same gap to debiasing."""
    data, model = lhcb_demo(data_dir)

    def fitted(kind, counts, **options):
        cost = kind(counts, model, **options) + NormalConstraint("misID", 1, 0.05)
        return quietly(fm.fit, fm.constrained(cost))

    def gap(counts):
        m = fitted(fm.HistFactoryChi2, counts, staterror="poisson")
        return m.values["R"] - fm.debias(m).values["R"]

    channel = fm.PoissonBinnedNLL(data, model)
    best = fitted(fm.PoissonBinnedNLL, data).values
    rates, errors = channel.prediction([best[name] for name in channel.start])
    full = rates > 2
    scatter = np.mean((data.values() - rates)[full] ** 2 / rates[full])
    assert scatter == pytest.approx(1, abs=0.08)
    assert np.mean(1 + errors[full] ** 2 / rates[full]) > scatter + 0.15
    # Such gaps scatter by 0.0005.
    assert gap(data) > 0.005
    assert gap(rng.poisson(rates.clip(min=0))) == pytest.approx(gap(data), abs=0.002)


@with_scarce_mc
def test_lhcb_demo_gives_roots_result(data_dir):
    """ROOT's log has R = 0.04053 −0.00441 +0.00453."""
    channel = fm.HistFactoryChi2(*lhcb_demo(data_dir), staterror="poisson")
    m = fm.fit(fm.constrained(channel + NormalConstraint("misID", 1, 0.05)))
    assert channel.n.ndim == 3
    assert m.values["R"] == pytest.approx(0.04053, abs=0.0005)
    low, high = fm.profile(m, "R").interval()
    errors = [m.values["R"] - low, high - m.values["R"]]
    assert errors == pytest.approx([0.00441, 0.00453], rel=0.02)
