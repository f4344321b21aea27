import math

import numpy as np
import pytest
import uproot
from iminuit import Minuit
from iminuit.cost import NormalConstraint
from scipy import stats
from support import exact, fit_at_any_limit, peak_on_slope, warns, with_scarce_mc

import finitemc as fm


@pytest.fixture(params=[fm.EffectiveBinnedNLL, fm.ConwayChi2])
def m(request):
    return fm.fit(request.param(*peak_on_slope(bins=8, events=10)))


def fitted(function, *start, limits=None):
    m = Minuit(function, *start)
    for name, ends in (limits or {}).items():
        m.limits[name] = ends
    return m.migrad()


@pytest.mark.parametrize("cl", [0.683, 0.95])
@with_scarce_mc
def test_intervals_agree_with_minos(m, cl):
    before = list(m.values), m.nfcn
    interval = fm.profile(m, "s").interval(cl)
    assert (list(m.values), m.nfcn) == before
    errors = m.minos("s", cl=cl).merrors["s"]
    assert np.subtract(interval, m.values["s"]) == pytest.approx(
        [errors.lower, errors.upper], rel=3e-3
    )
    assert interval.ends == ("crossing", "crossing")


@with_scarce_mc
def test_points_agree_with_mnprofile(m):
    grid = np.linspace(0.6, 1.6, 5)
    scan, values = fm.profile(m, "s", grid), m.mnprofile("s", grid=grid)[1]
    np.testing.assert_allclose(scan.delta, (values - m.fval) / m.errordef, atol=1e-3)
    assert (np.diff(scan.values["b"]) < 0).all()
    assert scan.valid.all()


@with_scarce_mc
def test_the_interval_does_not_depend_on_the_grid(m):
    narrow = fm.profile(m, "s", m.values["s"] + np.array([0.001, 0.002]))
    assert narrow.interval(0.9999) == pytest.approx(
        fm.profile(m, "s").interval(0.9999), rel=1e-4
    )


@with_scarce_mc
def test_contours_agree_with_mncontour(m):
    (line,) = fm.profile(m, ("s", "b")).contour(0.9)
    assert line[0].tolist() == line[-1].tolist()
    rise = [(m.fcn(point) - m.fval) / m.errordef for point in line]
    np.testing.assert_allclose(rise, stats.chi2(2).ppf(0.9), atol=0.01)
    theirs = m.mncontour("s", "b", cl=0.9, size=60)
    for extreme in (np.min, np.max):
        np.testing.assert_allclose(
            (extreme(line, 0) - extreme(theirs, 0)) / m.errors, 0, atol=0.02
        )


def test_any_minuit_object():
    covariance = np.array([[4, 1, 0.5], [1, 1, 0.2], [0.5, 0.2, 2]])
    m = Minuit(
        lambda x: x @ np.linalg.solve(covariance, x), np.ones(3), name=list("abc")
    ).migrad()
    assert fm.profile(m, "a").interval() == pytest.approx((-2, 2), abs=1e-3)
    (line,) = fm.profile(m, ("a", "b"), 11).contour(0.5)
    rise = np.sum(line * np.linalg.solve(covariance[:2, :2], line.T).T, axis=1)
    np.testing.assert_allclose(rise, 2 * math.log(2), atol=0.01)
    assert fm.pvalue(m, {"a": 2, "b": 1}) == pytest.approx(math.exp(-2 / 3), abs=1e-4)


def test_an_end_at_a_bound():
    m = fit_at_any_limit(
        fm.PoissonBinnedNLL([98], {"s": exact([10]), "b": exact([100], 1.0)})
    )
    interval = fm.profile(m, "s").interval()
    assert (interval[0], interval.ends) == (0, ("limit", "crossing"))
    with warns("leaves out -1"):
        assert fm.profile(m, "s", [-1, 0, 1]).grid.tolist() == [0, 1]


def test_an_open_end():
    scan = fm.profile(fitted(lambda a: a**2 / (1 + 2 * max(a, 0) ** 2), 0.3), "a")
    with warns("upper end .* is open"):
        assert scan.interval() == pytest.approx((-1, math.inf), abs=1e-3)


def test_pieces_and_islands():
    m = fitted(lambda a, b: 4 * (a**2 - 1) ** 2 + b**2, 0.8, 0.1)
    with warns("several pieces"):
        pieces = fm.profile(m, "a", np.linspace(-2, 2, 21)).interval().pieces
    np.testing.assert_allclose(
        np.ravel(pieces), np.sqrt([1.5, 0.5, 0.5, 1.5]) * [-1, -1, 1, 1], atol=1e-4
    )
    grid = np.linspace(-2, 2, 21), np.linspace(-4, 4, 15)
    assert len(fm.profile(m, ("a", "b"), grid).contour()) == 2
    with warns("reaches the edge of the grid"):
        fm.profile(m, ("a", "b"), ([0.9, 1, 1.1], 5)).contour()


def test_a_lower_minimum():
    m = fitted(lambda a: 9 * (a**2 - 1) ** 2 + 2 * a, 1.0)
    with warns("Found a lower minimum, by 4"):
        scan = fm.profile(m, "a", np.linspace(-2, 2, 9))
    assert scan.best["a"] == pytest.approx(-1.027, abs=2e-3)
    assert scan.interval()[1] < 0 <= scan.delta.min()


def test_failed_points_are_flagged_and_enter_nothing():
    m = fitted(lambda a, b: math.nan if a > 0.5 else a**2 + (b - a) ** 2, 0.1, 0.1)
    with warns("failed at 2 of 5 points"):
        scan = fm.profile(m, "a", [-2, -1, 0, 1, 2])
    assert (
        scan.valid.tolist()
        == np.isfinite(scan.delta).tolist()
        == [True] * 3 + [False] * 2
    )
    with warns("upper end .* is unknown"):
        assert scan.interval() == pytest.approx((-1, math.nan), abs=1e-3, nan_ok=True)
    with warns("failed at 6 of 15 points"):
        assert (
            not fm.profile(m, ("a", "b"), ([-2, -1, 0, 1, 2], [-1, 0, 1]))
            .valid[3:]
            .any()
        )


def test_points_at_the_call_limit_are_retried_and_else_flagged():
    m = fitted(
        lambda a, b, c: a**2 + 50 * (c - b**2) ** 2 + (b - a) ** 2, 0.1, 0.1, 0.1
    )
    grid = np.array([-2.0, 2.0])
    once = Minuit(m.fcn._fcn, 2.0, 0.0, 0.0).fixto("a", 2.0).migrad(120, iterate=1)
    assert once.fmin.has_reached_call_limit
    np.testing.assert_allclose(fm.profile(m, "a", grid, ncall=120).delta, 4, atol=0.01)
    with warns("failed at 2 of 2 points"):
        assert np.isnan(fm.profile(m, "a", grid, ncall=1).delta).all()


def test_no_false_minimum_at_zero():
    m = fm.fit(fm.EffectiveBinnedNLL([50, 30], {"a": [100, 0], "b": [0, 100]}))
    assert (np.diff(fm.profile(m, "b", [0, 1e-9, 1e-3, 0.1, 0.25]).delta) < 0).all()


@with_scarce_mc
def test_uproot_writes_a_scan(m, tmp_path):
    scan = fm.profile(m, ("s", "b"), (5, 7))
    with uproot.recreate(tmp_path / "scan.root") as file:
        file["scan"] = scan.to_hist()
    found = fm.read_hist(tmp_path / "scan.root:scan")
    np.testing.assert_array_equal(found.values(), scan.delta)
    np.testing.assert_allclose(found.axes[1].centers, scan.grid[1])


@with_scarce_mc
def test_mistakes(m):
    with pytest.raises(ValueError, match="no parameter 'x'"):
        fm.profile(m, "x")
    with pytest.raises(ValueError, match=r"such as 0\.95, not 95"):
        fm.profile(m, "s", 3).interval(95)
    with pytest.raises(ValueError, match="10,000 points"):
        fm.profile(m, "s", 10**9)
    with pytest.raises(ValueError, match="not been fitted"):
        fm.profile(Minuit(NormalConstraint("a", 0, 1), 1), "a")
    with pytest.raises(ValueError, match="is fixed"):
        fm.profile(m.fixto("s", 1), "s")


@pytest.mark.parametrize(("count", "published"), [(0, (0, 2.44)), (3, (1.10, 7.42))])
def test_feldman_and_cousins(count, published):
    m = fit_at_any_limit(fm.PoissonBinnedNLL([count], {"s": exact([1.0])}))
    interval = fm.profile(m, "s", np.linspace(0, 9, 10), toys=1500, seed=0).interval(
        0.9
    )
    for end, error, expected in zip(interval, interval.errors, published, strict=True):
        assert error < 0.3
        # Ends are bisected to 1/64 of the grid's step, and the table is rounded.
        assert end == pytest.approx(expected, abs=3 * error + 1 / 64 + 0.005)


def test_calibrated_thresholds_are_those_of_wilks_where_he_holds():
    m = fm.fit(fm.ConwayChi2(*peak_on_slope(events=300)))
    for parameters, dimensions in (("s", 1), (("s", "b"), 2)):
        scan = fm.profile(m, parameters, 2, toys=500, seed=0)
        difference = scan.threshold(0.683) - stats.chi2(dimensions).ppf(0.683)
        assert (abs(difference) < 0.35 * dimensions).all()
        assert (scan.threshold_error(0.683) > 0).all()


@with_scarce_mc
def test_calibration_widens_the_interval_of_a_cost_that_ignores_the_mc():
    data, mc = peak_on_slope(events=300)
    m = fm.fit(fm.PoissonBinnedNLL(data, mc))
    width = np.ptp(fm.profile(m, "s", 7, toys=400, seed=0).interval())
    assert width == pytest.approx(
        2 * fm.fit(fm.ConwayChi2(data, mc)).errors["s"], rel=0.15
    )
    assert width > 1.4 * np.ptp(fm.profile(m, "s").interval())
