"""No error in a user's function is swallowed."""

import numpy as np
import pytest
import stress
from iminuit.cost import LeastSquares
from support import exact, peak_on_slope, warns, with_scarce_mc

import finitemc as fm
from finitemc.debiasing.noise_check import most_misled
from finitemc.solver.problem import Problem

pytestmark = pytest.mark.filterwarnings("ignore:The weight .* runs through NumPy")


def with_table(error, end=1.7, data=400):
    def weight(x, *, s=1.0):
        if float(s) > end:
            raise error(f"table ends at {end}")
        return s * np.ones_like(x)

    sample = fm.Reweighted({"x": np.full(100, 0.5)}, weight, "x")
    return fm.PoissonBinnedNLL(([data], [0, 1]), sample)


@pytest.mark.parametrize("outside", [0, LeastSquares([1], [4], 1, lambda x, s: s * x)])
def test_a_failed_fit_quotes_the_error(outside):
    with warns("did not converge.*ValueError: table ends at 1.7"):
        assert not fm.fit(with_table(ValueError) + outside).valid


def test_failed_refits_and_toys_quote_the_error():
    with pytest.raises(RuntimeError, match=r"table ends at 1\.7"):
        Problem.starting(with_table(ValueError), {}).solve(np.ones(1))
    with warns("toys failed.*table ends at 1.7"):
        fm.toys(with_table(ValueError), {"s": 1.69}, n=10, seed=0)


@with_scarce_mc
def test_an_error_that_was_overcome_is_not_blamed_later():
    assert fm.fit(with_table(ValueError, data=160), s=0.01).valid
    other = fm.PoissonBinnedNLL([5], {"s": exact([5], lambda s=1.0: s)})
    assert np.isnan(other(np.nan))


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
def test_the_check_of_noise_raises(error):
    problem = Problem.starting(with_table(error), {})
    with pytest.raises(error):
        most_misled(problem.total, np.array([2.0]), problem.frame, np.eye(1))


def test_the_check_of_noise_says_if_the_model_is_undefined():
    problem = Problem.starting(with_table(ValueError), {})
    with warns("not checked.*table ends at 1.7"):
        most_misled(problem.total, np.array([2.0]), problem.frame, np.eye(1))


@with_scarce_mc
def test_the_search_for_minima_ends_with_a_table_but_raises_an_error_of_the_system():
    expected = fm.profile(fm.fit(with_table(IndexError, 1e99, 100)), "s").interval()
    found = fm.profile(fm.fit(with_table(IndexError, 2, 100)), "s").interval()
    assert list(found) == pytest.approx(list(expected))
    with pytest.raises(OSError, match="table ends"):
        fm.profile(fm.fit(with_table(OSError, 2, 100)), "s").interval()


def with_external():
    data, mc = peak_on_slope(bins=12, events=400)
    slope = fm.external(stress.fragile)
    events = stress.events(1000, 12)
    mc["e"] = fm.Reweighted(events, lambda x, *, a=0.0: np.exp(-slope(a) * x / 5), "x")
    return fm.EffectiveBinnedNLL(data, mc)


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError, KeyError])
@pytest.mark.parametrize("build", [stress.through_numpy, with_external])
def test_an_error_in_any_one_call_of_a_fit_is_raised(build, error, monkeypatch):
    cost = build()
    expected = list(fm.fit(cost).values)
    left = [0]

    def burn():
        left[0] -= 1
        if not left[0]:
            raise error

    monkeypatch.setattr(stress, "burn", burn)
    fm.fit(cost)
    calls = -left[0]
    assert calls > 10
    for call in range(calls):
        left[0] = 1 + call
        try:
            fm.fit(cost)
        except error:
            continue
        assert left[0] > 0, call  # an external's stored results can save calls
    left[0] = 0
    assert list(fm.fit(cost).values) == expected


def test_an_interrupt_of_a_scan_s_first_toys_ends_the_scan(monkeypatch):
    m = fm.fit(fm.EffectiveBinnedNLL(*peak_on_slope()))

    def first_batch_only(steps, *_):
        yield next(steps)
        monkeypatch.undo()
        raise KeyboardInterrupt

    monkeypatch.setattr(
        "finitemc.inference.coverage.running.progress", first_batch_only
    )
    with pytest.raises(KeyboardInterrupt):
        fm.profile(m, "s", 3, toys=600, seed=0)
