import numpy as np
import pytest
from iminuit import Minuit
from iminuit.cost import NormalConstraint
from support import moments, warns, with_scarce_mc

import finitemc as fm

NOMINAL, UP, DOWN = np.array([[10.0, 20, 30], [14, 22, 30], [9, 20, 25]])


def channel(data=(12, 18, 33), **systematics):
    return fm.EffectiveBinnedNLL(
        list(data), {"mc": fm.Template(moments(NOMINAL, 4), systematics=systematics)}
    )


@pytest.mark.parametrize(
    ("systematic", "factors"),
    [
        (fm.LogNormal(1.1), [1.1**-2, 1 / 1.1, 1, 1.1, 1.1**2]),
        (fm.LogNormal(1.2, 0.9), [0.81, 0.9, 1, 1.2, 1.44]),
    ],
)
def test_log_normal(systematic, factors):
    cost = channel(lumi=systematic)
    assert cost.start == {"mc": 1, "lumi": 0}
    for theta, factor in zip(range(-2, 3), factors, strict=True):
        np.testing.assert_allclose(
            cost.prediction([1, theta]), [factor * NOMINAL, [2 * factor] * 3]
        )


def test_morph_meets_its_histograms_and_its_total_is_log_normal():
    cost = channel(tes=fm.Morph(UP, DOWN))
    for theta, values in ((1, UP), (0, NOMINAL), (-1, DOWN)):
        np.testing.assert_allclose(
            cost.prediction([1, theta]), [values, [2 * values.sum() / 60] * 3]
        )
    assert cost.prediction([1, 3])[0].sum() == pytest.approx(60 * 1.1**3)


@pytest.mark.parametrize("theta", [-1, -0.5, 0, 0.5, 1])
def test_morph_is_smooth_where_its_pieces_join(theta):
    cost = channel(tes=fm.Morph(UP, DOWN))
    left, middle, right = (cost.grad(1, theta + step)[1] for step in (-1e-5, 0, 1e-5))
    assert middle - left == pytest.approx(right - middle, rel=1e-2)


def test_each_systematic_is_constrained_once():
    a, b = (
        channel(lumi=fm.LogNormal(1.1)),
        channel((9, 9, 9), lumi=fm.LogNormal(1.2), tes=fm.Morph(UP, DOWN)),
    )
    expected = 2 * (a(1.1, 0.5) + b(1.1, 0.5, -2)) + 0.5**2 + 2**2
    for cost in (
        fm.constrained(a + b),
        fm.constrained(fm.constrained(a + b)),
        fm.constrained(a) + fm.constrained(b),
        fm.constrained(fm.constrained(a) + b),
    ):
        assert (cost(1.1, 0.5, -2), cost.ndata) == (pytest.approx(expected), 8)
    own = a + NormalConstraint("lumi", 0, 2)
    assert fm.constrained(own)(1.1, 0.5) == own(1.1, 0.5)


@with_scarce_mc
def test_fit_warns_without_a_constraint():
    with warns("'tes' has no constraint"):
        fm.fit(channel(tes=fm.Morph(UP, DOWN)))


@pytest.mark.parametrize(
    ("systematic", "error", "message"),
    [
        (lambda: fm.LogNormal(-0.05), ValueError, "positive factors"),
        (lambda: 1.05, TypeError, "maps 'x' to a float"),
        (
            lambda: fm.Morph(UP, DOWN[:2]),
            ValueError,
            "down variation 'x' of sample 'mc' has the shape",
        ),
        (lambda: fm.Morph(0 * UP, DOWN), ValueError, "positive ratio"),
    ],
)
def test_refuses(systematic, error, message):
    with pytest.raises(error, match=message):
        channel(x=systematic())


def combine_fit(kind, data_dir, h):
    samples = ["ttbar", "diboson", "Ztautau", "jetFakes", "bbHtautau800"]
    systematics = {sample: {} for sample in samples}
    for line in (data_dir / "combine/datacard_part2.txt").read_text().splitlines():
        if "lnN" in line:
            name, _, *sizes = line.split()
            for sample, size in zip(samples, sizes, strict=True):
                if size != "-":
                    systematics[sample][name] = fm.LogNormal(float(size))
    for key in h:
        if key.endswith("Up"):
            sample, name = key[:-2].split("_", 1)
            systematics[sample][name] = fm.Morph(h[key], h[key[:-2] + "Down"])
    model = {
        s: fm.Template(
            h[s],
            (lambda r=0.0: r) if s == samples[-1] else 1.0,
            systematics=systematics[s],
        )
        for s in samples
    }
    cost = fm.constrained(kind(h["data_obs"], model))
    assert len(cost.start) == 16
    m = Minuit(cost, **cost.start)
    m.limits["r"] = -20, 20
    m.migrad()
    return m.values["r"], *np.subtract(fm.profile(m, "r").interval(), m.values["r"])


def test_combines_published_values(data_dir, htautau):
    assert combine_fit(fm.PoissonBinnedNLL, data_dir, htautau[1]) == pytest.approx(
        [-2.73, -2.13, 3.38], abs=0.08
    )
    with warns("At the lower end .* driven to zero"):
        found = combine_fit(fm.ConwayChi2, data_dir, htautau[1])
    assert found[::2] == pytest.approx([-3.08, 3.71], abs=0.08)
