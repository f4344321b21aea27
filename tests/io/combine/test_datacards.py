"""Datacards, against Combine's published results and its rules written out in NumPy."""

import contextlib
import functools
import itertools

import numpy as np
import pytest
import uproot
from iminuit import Minuit
from scipy.special import xlogy
from support import (
    COSTS,
    counting_card,
    numerical_gradient,
    warns,
    weighted,
    with_scarce_mc,
)

import finitemc as fm

pytestmark = pytest.mark.filterwarnings(
    "ignore:These limits need toys", "ignore:The fit ends at the limit"
)


@pytest.fixture
def published(data_dir):
    return lambda name, mass=None, cost="native": fm.from_datacard(
        data_dir / "combine/cards" / name, cost, mass
    )


@pytest.fixture
def written(tmp_path):
    def read(text, cost="native", encoding="utf-8", **options):
        (tmp_path / "card.txt").write_bytes(text.encode(encoding))
        return fm.from_datacard(tmp_path / "card.txt", cost, **options)

    return read


def assert_interval(m, best, down, up):
    found = [m.values["r"], *fm.profile(m, "r").interval()]
    assert found == pytest.approx([best, best - down, best + up], abs=0.03 * down)


@pytest.mark.parametrize(
    ("kind", "expected"), [("", (0.619, 0.601, 0.608)), ("N", (0.603, 0.606, 0.607))]
)
@with_scarce_mc
def test_template_analysis(published, kind, expected):
    m = fm.fit(published(f"template-analysis_shape{kind}Interp.txt", 200))
    m.limits["r"] = -5, 5
    assert_interval(fm.fit(m), *expected)


def test_groups_and_frozen_nuisances(published):
    m = fm.fit(published("myanalysis.dc.txt"))
    assert_interval(m, 0.935, 0.629, 0.646)
    found = fm.impacts(m, "r")
    frozen = fm.fit(m)
    frozen.fixed[["SIGeff", "SIGpfd", "SIGscale"]] = True
    expected = (found.error**2 - fm.fit(frozen).errors["r"] ** 2) ** 0.5
    assert found.groups["sigtheo"] == pytest.approx(expected, rel=1e-3)
    assert fm.impacts(m, "r", groups={"a": "SIG*"}).groups == {
        "a": found.groups["sigtheo"]
    }
    # The published "all frozen" freezes all groups, and bkgNorm4 is in none.
    m.fixed = [name not in ("r", "bkgNorm4") for name in m.parameters]
    assert_interval(fm.fit(m), 0.935, 0.406, 0.412)
    m.fixed["bkgNorm4"] = True
    counting = (47.619**2 / 610 + 38.961**2 / 440) ** -0.5
    assert fm.fit(m).errors["r"] == pytest.approx(counting, rel=0.01)


def test_a_counting_experiment_with_gmn(published):
    limit = fm.upper_limit(fm.fit(published("realistic-counting-experiment.txt")), "r")
    expected = [1.6281, 0.9640, 1.4329, 2.3281, 3.9800, 6.6194]
    assert [limit.observed, *limit.expected] == pytest.approx(expected, rel=0.02)


def test_hww_against_its_own_text(data_dir, published):
    """Combine's reference, 1.7453 (0.9531), is from a version of 2011, and is 2% (3%) lower."""
    folder = data_dir / "combine/cards"
    lines = [
        line.split() for line in (folder / "comb_hww.txt").read_text().splitlines()
    ]
    bins, names, numbers, rates = (line[1:] for line in lines[18:22])
    files = {line[2]: folder / line[3] for line in lines if line[:2] == ["shapes", "*"]}
    kappas = np.log(
        [[1 if w == "-" else float(w) for w in line[2:]] for line in lines[23:]]
    )

    def shape(channel, name):
        if files[channel].name == "FAKE":
            return np.eye(20)[0] * (3 if name == "Data" else 1)
        return fm.read_hist(files[channel], f"histo_{name}").values().clip(min=0)

    data = np.array([shape(channel, "Data") for channel in files])
    rows = np.zeros((len(bins), *data.shape))
    for row, channel, name, rate in zip(
        rows, bins, names, map(float, rates), strict=True
    ):
        if rate:
            row[list(files).index(channel)] = (
                rate * shape(channel, name) / shape(channel, name).sum()
            )

    def predicted(x):
        return np.tensordot(
            np.where(np.array(numbers, int) > 0, 1, x[0]) * np.exp(x[1:] @ kappas),
            rows,
            1,
        )

    def fitted(r, counts=data, centres=0):
        def cost(x):
            return (
                2 * (predicted(x) - xlogy(counts, predicted(x))).sum()
                + ((x[1:] - centres) ** 2).sum()
            )

        m = Minuit(cost, np.r_[1 if r is None else r, np.zeros(len(kappas))])
        m.fixed[0], m.strategy, m.tol = r is not None, 0, 1e-3
        return m.migrad()

    limit = fm.upper_limit(fm.fit(published("comb_hww.txt", 130)), "r")
    null = np.array(fitted(0).values)
    asimov = predicted(null), null[1:]
    median, separation = (
        (fitted(r, *asimov).fval - fitted(0, *asimov).fval) ** 0.5
        for r in (limit.expected[2], limit.observed)
    )
    root = (fitted(limit.observed).fval - fitted(None).fval) ** 0.5
    from scipy.special import ndtr

    assert [median, ndtr(-root) / ndtr(separation - root)] == pytest.approx(
        [1.96, 0.05], rel=2e-3
    )


def test_abcd_and_parametric_cards(published):
    m = fm.fit(published("datacard-4-abcd.txt"))
    assert m.values["r", "beta", "gamma", "delta"] == pytest.approx([2, 50, 100, 500])
    with pytest.raises(
        ValueError, match="line 6: the shape 'w:sig' is in a RooWorkspace"
    ):
        published("datacard-3-parametric-analysis.txt")
    with pytest.raises(ValueError, match=r"line \d: it uses \$MASS. Pass mass="):
        published("template-analysis_shapeInterp.txt")


@pytest.mark.filterwarnings("ignore::finitemc.FiniteMCWarning")
@pytest.mark.parametrize("kind", COSTS)
def test_every_cost_and_debiasing(published, kind):
    m = fm.fit(published("template-analysis_shapeInterp.txt", 200, kind))
    assert m.valid
    assert fm.debias(m).values["r"] == pytest.approx(0.6, abs=0.2)


def test_every_kind_of_rate(written):
    cost = written(counting_card())
    x = {
        "r": 1.3,
        "lumi": 0.3,
        "wide": -0.4,
        "side": 5.5,
        "eff": 1.1,
        "k": 0.8,
        "ext": 2.2,
        "tilt": 0.3,
    }

    def expected(r, lumi, wide, side, eff, k, ext, tilt):
        step = np.polyval([3, 0, -10, 0, 15, 0], np.clip(2 * lumi, -1, 1)) / 8
        kappa = np.exp(lumi * (np.log(1.2 / 0.9) + step * np.log(1.2 * 0.9)) / 2)
        rates = np.array(
            [
                3 * r * 1.1**lumi + 0.5 * side * 2**wide * k,
                20 * kappa * eff * k * ext**2 / (1 + tilt),
            ]
        )
        gamma = eff / 0.04 - (1 / 0.04 - 1) * np.log(eff)
        split = (tilt - 0.1) / (0.3 if tilt > 0.1 else 0.2)
        return (
            2 * (sum(rates - [7, 60] * np.log(rates)) + side - 4 * np.log(side) + gamma)
            + lumi**2
            + split**2
        )

    others = [x, cost.start, x | {"tilt": -0.2, "lumi": -1.5}]
    assert np.ptp([cost(each) - expected(**each) for each in others]) < 1e-10
    ordered = [x[name] for name in cost.start]
    np.testing.assert_allclose(
        cost.grad(*ordered), numerical_gradient(cost, ordered), 1e-6
    )
    limits = Minuit(cost, **cost.start).limits
    assert np.array(limits["wide", "k", "tilt"]) == pytest.approx(
        np.array([(-1, 1), (0, 5), (-0.7, 1.3)])
    )
    assert (cost.poi, list(cost.channels), cost.groups) == (
        "r",
        ["sr", "cr"],
        {"all": ("lumi", "side", "k")},
    )


def test_a_split_gaussian_in_toys(written):
    text = "bin a\nobservation 9\nbin a\nprocess s\nprocess 0\nrate 1e6\nk rateParam a s 1\nk param 1 -0.01/+0.03 [0,9]"
    m = Minuit(cost := written(text.replace("9\n", "1e6\n")), **cost.start)
    table = fm.toys(m, {"r": 1.0, "k": 1.0}, n=4000, seed=1, interest="k")
    assert np.mean(table.values["k"] < 1) == pytest.approx(0.75, abs=0.03)
    assert table.coverage() == pytest.approx(0.683, abs=0.03)


SHAPES = """shapes * * shapes.root $CHANNEL/$PROCESS $CHANNEL/$PROCESS_$SYSTEMATIC
shapes s * shapes.root $CHANNEL/s$MASS $CHANNEL/s$MASS_$SYSTEMATIC
bin a
observation -1
bin a a a
process s b c
process 0 1 2
rate -1 -1 -1
one {kind} 1 0.5 -
two {kind}? - 1 1.2
"""


def write_shapes(path, rng, bins=6):
    nominal = rng.uniform(0.5, 1, (3, bins)) * [[4], [25], [3]]
    variance = nominal**2 / 10 ** rng.uniform(-0.3, 1.6, (3, bins))
    nominal[2, 0], variance[1:, 1] = 0, 0
    sides = nominal[:, np.newaxis, np.newaxis] * rng.uniform(0.5, 1.5, (3, 2, 2, bins))
    data = rng.poisson(1.2 * nominal.sum(axis=0))
    with uproot.recreate(path) as file:
        file["a/data_obs"] = weighted(data, data)
        for p, name in enumerate(["s125.5", "b", "c"]):
            file[f"a/{name}"] = weighted(nominal[p], variance[p])
            for (i, syst), (j, side) in itertools.product(
                enumerate(["one", "two"]), enumerate(["Up", "Down"])
            ):
                if p < 2:
                    file[f"a/{name}_{syst}{side}"] = weighted(sides[p, i, j], 0)
    return data, nominal, variance, sides


def combine(x, logarithmic, threshold, data, nominal, variance, sides):
    """−2 ln L with every nuisance of autoMCStats as a parameter for Minuit."""

    def smooth(x, reach):
        return np.polyval([3, 0, -10, 0, 15, 0], np.clip(x / reach, -1, 1)) / 8

    yields, norms = nominal.copy(), np.array([x["r"], 1, 1.2 ** x["two"]])
    for p, strengths in enumerate([{"one": 1}, {"one": 0.5, "two": 1}]):
        change = 0
        for i, (name, strength) in enumerate(strengths.items()):
            ratios, theta = (
                sides[p, i].sum(axis=1) / nominal[p].sum(),
                x[name] * strength,
            )
            high, low = np.log(ratios) * strength * (abs(ratios - 1).max() >= 1e-3)
            norms[p] *= np.exp(
                x[name] * (high - low + smooth(x[name], 0.5) * (high + low)) / 2
            )
            scaled = sides[p, i] / ratios[:, np.newaxis]
            up, down = (
                np.log(scaled / nominal[p]) if logarithmic else scaled - nominal[p]
            )
            change += (
                theta
                / 2
                * (up - down + smooth(theta, min(strengths.values())) * (up + down))
            )
        yields[p] = (
            nominal[p] * np.exp(change)
            if logarithmic
            else (nominal[p] + change).clip(min=0)
        )
        if logarithmic or threshold is None:
            yields[p] *= nominal[p].sum() / yields[p].sum()
    yields, errors = (
        yields * norms[:, np.newaxis],
        np.sqrt(variance) * norms[:, np.newaxis],
    )
    total = x["one"] ** 2 + x["two"] ** 2
    for i, k in enumerate(data):
        gaussians, poissons = [], []
        if threshold is not None and variance[1:, i].any():
            if round(nominal[1:, i].sum() ** 2 / variance[1:, i].sum()) > threshold:
                gaussians = [np.hypot.reduce(errors[:, i])]
            for p in np.flatnonzero(variance[:, i] * (not gaussians)):
                n = nominal[p, i] ** 2 / variance[p, i]
                if round(n) <= threshold and n >= 0.998:
                    poissons.append((yields[p, i], round(n)))
                else:
                    gaussians.append(errors[p, i])

        def cost(i, k, gaussians, poissons, z):
            added, factors = z[2 : 2 + len(gaussians)], z[2 + len(gaussians) :]
            own, counts = np.reshape(poissons, (-1, 2)).T
            rate = max(
                yields[:, i].sum() + added @ gaussians + own @ np.expm1(factors), 1e-9
            )
            return (
                2 * (rate - k * np.log(rate) + counts @ (np.expm1(factors) - factors))
                + added @ added
                + z[:2] @ z[:2]
            )

        bound = functools.partial(cost, i, k, gaussians, poissons)
        m = Minuit(bound, np.zeros(2 + len(gaussians) + len(poissons)))
        m.tol = 1e-6
        total += m.migrad().fval
    return total


@pytest.mark.parametrize("threshold", [None, 0, 10])
@pytest.mark.parametrize("kind", ["shape", "shapeN"])
@with_scarce_mc
def test_shapes_and_automcstats(written, tmp_path, kind, threshold):
    rng = np.random.default_rng(len(kind))
    inputs = write_shapes(tmp_path / "shapes.root", rng)
    text = SHAPES.format(kind=kind) + f"* autoMCStats {threshold}" * (
        threshold is not None
    )
    cost = written(text, mass=125.5)
    points = [
        dict(zip(["r", "one", "two"], each, strict=True))
        for each in [(1, 0, 0), (2.2, 0.3, -0.2), (0.4, -1.7, 3.1), (3, 3.8, -0.7)]
    ]
    found = [cost(x) - combine(x, kind == "shapeN", threshold, *inputs) for x in points]
    assert np.ptp(found) < 1e-6
    for x in ([each[name] for name in cost.start] for each in points[1:]):
        np.testing.assert_allclose(cost.grad(*x), numerical_gradient(cost, x), 1e-6)
    m = fm.fit(cost)
    hessian = numerical_gradient(cost.grad, m.values, 1e-5)
    np.testing.assert_allclose(
        m.errors, np.diag(2 * np.linalg.inv(hessian)) ** 0.5, 2e-3
    )
    table = fm.toys(m, {"r": 6.0}, n=600, seed=1)
    assert table.coverage() == pytest.approx(0.683, abs=0.06)


def test_a_morphed_sample_is_cropped(written, tmp_path):
    with uproot.recreate(tmp_path / "s.root") as file:
        for name, values in {
            "data_obs": [9, 5],
            "s": [1, 5],
            "b": [10, 2],
            "b_xUp": [12, 0],
            "b_xDown": [8, 4],
        }.items():
            file[name] = weighted(values, 0)
    text = "shapes * * s.root $PROCESS $PROCESS_$SYSTEMATIC\nbin a a\nprocess s b\nprocess 0 1\nrate 6 12\nx shape - 1\n"
    for extra, first in (("", 12), ("a autoMCStats 0", 14)):
        assert written(text + extra)[0].prediction({"r": 1, "x": 2})[0].tolist() == [
            1 + first,
            5,
        ]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_tabs_comments_and_line_ends(written, encoding):
    plain = written(counting_card())
    text = (
        counting_card().replace(" ", " \t").replace("\n", " # a remark, in µb\r\n\r\n")
    )
    for variant in (text, text.partition("\n")[2]):
        cost = written(variant, encoding=encoding)
        assert (cost.start, cost(cost.start)) == (plain.start, plain(plain.start))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("a trG 0.1 - -", "'a' has the type 'trG', which is not supported"),
        ("index discrete", "type 'discrete'"),
        ("a shapeU 1 - -", "type 'shapeU'"),
        ("a lnn 1.1 - -", "Nearest names: 'lnU', 'lnN'"),
        ("nuisance edit freeze lumi", "'nuisance edit' is not supported"),
        ("a lnN 1.1 -", "2 entries for 3 columns"),
        ("a lnN 1,1 - -", "expected a finite number from 0 up, and found '1,1'"),
        ("a lnN nan - -", "found 'nan'"),
        ("a gmN 9 1 - -", "9 × 1 is not the rate 3"),
        ("a gmM 0.1 0.2 -", "one relative uncertainty"),
        ("a rateParam sr bb 1", "no column is 'bb' in channel 'sr'"),
        ("a rateParam sr b 7 [0,5]", "starts outside its range"),
        ("a rateParam sr b file.root:w", "RooWorkspace"),
        ("a rateParam sr b @0*@1 k", "uses @1"),
        ("a rateParam sr b @0 a", "depends on itself"),
        ("a rateParam sr b 1/2*@0 k", "ROOT rounds 1/2"),
        ("a rateParam sr b __import__('os') k", "no function '__import__'"),
        ("lumi rateParam sr s 2", "another meaning or value from line"),
        ("k rateParam sr b 1", "'k' multiplies 'b' in channel 'sr' already"),
        ("tilt param 0.1 0.2", "cannot take this constraint"),
        ("lumi param 0 2", "cannot take this constraint"),
        ("more group = lumy", "'lumy' is no parameter"),
        ("xr autoMCStats 0", "no channel 'xr'"),
    ],
)
def test_anything_else_is_refused_by_name_and_line(written, line, message):
    text = counting_card().replace("kmax 5", "kmax *")
    with pytest.raises(
        ValueError, match=f"line {len(text.splitlines()) + 1}: .*{message}"
    ):
        written(text + line)


def test_slips_in_the_header_and_names_that_do_nothing(written):
    for old, new, message in [
        ("kmax 5", "kmax 6", "kmax is 6, but the card has 5"),
        ("observation", "observed", "'observed' is no keyword"),
        ("rate 3", "rate", "it has 3 entries, and the rates have 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            written(counting_card().replace(old, new))
    with warns("nothing depends on the flatParam 'kk'"):
        written(counting_card() + "kk flatParam")


def shape_card(tmp_path, lines, **histograms):
    with uproot.recreate(tmp_path / "f.root") as file:
        file.update({name: weighted(*each) for name, each in histograms.items()})
    head = "shapes * * f.root $PROCESS $PROCESS_$SYSTEMATIC\nbin a\nobservation -1\n"
    return head + "bin a a\nprocess s b\nprocess 0 1\nrate -1 -1\n" + lines


@pytest.mark.parametrize(("count", "variance"), [(2, 1.5), (30, 400)])
def test_a_nuisance_lifts_a_bin_without_a_yield(written, tmp_path, count, variance):
    data = [22, count]
    card = shape_card(
        tmp_path,
        "a autoMCStats 0",
        data_obs=(data, data),
        s=([0, 4], 0),
        b=([22, 0], [1, variance]),
    )
    rate = -variance / 2 + (variance**2 / 4 + count * variance) ** 0.5
    expected = 2 * (rate - count + count * np.log(count / rate)) + rate**2 / variance
    cost = written(card)
    assert cost(0.0) - cost(count / 4) == pytest.approx(expected, rel=1e-9)
    assert cost.grad(0.0) == pytest.approx(cost.grad(1e-9), rel=1e-6)


@pytest.mark.parametrize("content", [-1, 0])
def test_a_negative_bin_keeps_its_error(written, tmp_path, content):
    """Below the threshold too, it is an empty bin with a Gaussian of its own."""
    card = shape_card(
        tmp_path,
        "a autoMCStats 10",
        data_obs=([22, 6], 0),
        s=([0, 3], 0),
        b=([22, content], [0, 4]),
    )
    # With the rate 3r + 2z, the best z at r = 1/3 solves z = 2 (6/rate − 1).
    rate = (-3 + 105**0.5) / 2
    expected = 2 * (rate - 6 + 6 * np.log(6 / rate)) + (rate - 1) ** 2 / 4
    cost = written(card)
    assert cost(1 / 3) - cost(2.0) == pytest.approx(expected, rel=1e-9)


@pytest.mark.filterwarnings("ignore:The MC's noise")
@pytest.mark.parametrize("count", [100, 700, 1400, 1800])
def test_a_pull_beyond_combines_bound_is_named(written, tmp_path, count):
    histograms = {
        "data_obs": ([count, 18], 0),
        "s": ([0, 9], 0),
        "b": ([1000, 9], [400, 0]),
    }
    cost = written(shape_card(tmp_path, "a autoMCStats 0", **histograms))
    # With the rate 1000 + 20z, the best z solves z = 20 (count/rate − 1).
    pull = np.roots([20, 1400, 20 * (1000 - count)]).max()
    named = warns(rf"bin 0 .*\({round(pull, 1):g}σ\)")
    with named if abs(pull) > 7 else contextlib.nullcontext():
        fm.fit(cost)


def test_lines_that_would_do_nothing(written, tmp_path):
    histograms = dict.fromkeys(["data_obs", "s", "b", "b_jDown"], ([5, 7], [5, 7]))
    with warns("never used.*'bb'"):
        written("shapes bb a f.root s\n" + shape_card(tmp_path, "", **histograms))
    with pytest.raises((KeyError, ValueError), match="b_jUp"):
        written(shape_card(tmp_path, "j shape? - 1", **histograms))


@pytest.mark.filterwarnings("ignore::finitemc.FiniteMCWarning")
def test_interference_with_an_infinite_slope_at_zero(written):
    card = "bin a\nobservation 26\nbin a a\nprocess s b\nprocess 0 1\nrate 5 20\nf rateParam a b (1-0.1*sqrt(@0)) r"
    expected = (2 * (20 - 26 + 26 * np.log(26 / 20))) ** 0.5
    m = fm.fit(written(card))
    assert fm.significance(m, "r") == pytest.approx(expected, rel=1e-4)
    assert 2 < fm.upper_limit(m, "r").observed < 6
