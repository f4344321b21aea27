import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import gammaln, xlogy
from support import assert_fit, exact, moments, numerical_gradient, with_scarce_mc

import finitemc as fm

DATA = [52, 61, 88, 120, 74, 35, 22, 9]


def poisson_nll(k, mean):
    return mean - xlogy(k, mean) + gammaln(k + 1)


def brute_force(k, events, weights, known=0.0):
    """Return one bin's −ln L, minimised over the true rate of every source."""

    def nll(rates):
        total = known + weights @ rates
        gradient = weights * (1 - k / total) + 1 - events / rates
        return poisson_nll(k, total) + poisson_nll(events, rates).sum(), gradient

    options = {"ftol": 1e-15, "gtol": 1e-10}
    return min(
        minimize(
            nll,
            events + shift,
            jac=True,
            bounds=[(1e-12, None)] * len(events),
            options=options,
        ).fun
        for shift in (0.1, 5.0)
    )


@pytest.mark.parametrize(
    ("first", "second", "results", "fval"),
    [
        (
            [20, 18, 15, 11, 9, 6, 4, 2],
            [1, 4, 14, 31, 17, 5, 2, 1],
            [(2.7106, 0.577), (3.0747, 0.665)],
            52.84954,
        ),
        (
            [20, 18, 15, 11, 9, 6, 4, 0],
            [0, 0, 7, 15, 8, 2, 0, 1],
            [(3.2155, 0.544), (5.882, 1.437)],
            46.78597,
        ),
    ],
)
@pytest.mark.parametrize("counts", ["effective", "raw"])
@with_scarce_mc
def test_known_answers(first, second, results, fval, counts):
    m = fm.fit(fm.BarlowBeestonNLL(DATA, {"a": first, "b": second}, counts=counts))
    assert_fit(m, dict(zip("ab", results, strict=True)), fval)


SOURCES = st.tuples(st.integers(0, 3), st.sampled_from([0.0, 0.3, 1.0, 1.0, 2.5, 7.0]))


@settings(max_examples=200)
@given(
    st.integers(0, 40),
    st.lists(SOURCES, min_size=1, max_size=4),
    st.sampled_from([0.001, 2.0]),
)
def test_sparse_bins_with_ties_and_zero_scales_equal_brute_force(k, sources, known):
    events, scales = np.array(sources).T
    # The masked second bin tells each source's weight.
    model = {f"s{j}": [n, 5] for j, n in enumerate(events)}
    cost = fm.BarlowBeestonNLL([k, 1], {**model, "known": exact([known, 1.0], 1.0)})
    cost.mask = [0]
    assert cost(*scales) == pytest.approx(
        brute_force(k, events, scales, known), abs=1e-6
    )


def test_gradient_where_an_empty_source_contributes():
    cost = fm.BarlowBeestonNLL([40, 9], {"a": [2, 5], "b": [0, 3]})
    without = fm.BarlowBeestonNLL([40], [2])
    cost.mask = [0]
    assert cost(1.0, 6.0) < without(1.0) - 1
    np.testing.assert_allclose(
        cost.grad(1.0, 6.0), numerical_gradient(cost, [1.0, 6.0]), rtol=1e-8
    )


@pytest.mark.parametrize("counts", ["effective", "raw"])
def test_one_source_is_the_papers_formula(counts, rng):
    k = 23
    w = rng.exponential(2.0, 9)
    events = fm.Reweighted(
        {"x": np.full(9, 0.5), "w": w}, lambda w, *, s=1.0: s * w, "x"
    )
    m = 9 if counts == "raw" else w.sum() ** 2 / (w**2).sum()
    mu = 1.3 * w.sum()
    rate = (k + m) / (1 + mu / m)
    cost = fm.BarlowBeestonNLL(([k], [0, 1]), events, counts=counts)
    assert cost(1.3) == pytest.approx(
        poisson_nll(k, mu * rate / m) + poisson_nll(m, rate), rel=1e-12
    )
    np.testing.assert_allclose(
        cost.grad(1.3), numerical_gradient(cost, [1.3]), rtol=1e-7
    )


def test_raw_counts_need_events():
    with pytest.raises(ValueError, match="needs the number of events of sample 'mc'"):
        fm.BarlowBeestonNLL([3, 4], {"mc": moments([2, 2], [1, 3])}, counts="raw")
