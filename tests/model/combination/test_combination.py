"""`Combination` beside `Reweighted` on the same events, and beside plain NumPy."""

import pickle
from typing import Annotated

import hist
import numpy as np
import pytest
from same_events import interference, operator, quadratic, through_three_points
from support import (
    COSTS,
    exact,
    moments,
    numerical_gradient,
    warns,
    weighted,
)

import finitemc as fm
from finitemc.cost.hooks import total_of
from finitemc.inference.coverage.ensemble import Ensemble
from finitemc.model.combination.event_classes import EXACT_EVENTS, event_classes

BY_EVENT = [fm.ConvolutionNLL, fm.ChirkinNLL]
OF_THE_SUMS = [each for each in COSTS if each not in BY_EVENT]
#: These also take a sample that is negative in a bin.
OF_THE_TOTAL = [each for each in OF_THE_SUMS if each is not fm.BarlowBeestonNLL]


def assert_same_cost(ours, theirs, points):
    for point in points:
        assert ours(*point) == pytest.approx(theirs(*point), rel=1e-10, abs=1e-10)
        gradient = np.array(theirs.grad(*point))
        tolerance = 1e-10 * (1 + abs(gradient).max())
        np.testing.assert_allclose(ours.grad(*point), gradient, rtol=0, atol=tolerance)


def source_of(cost):
    return total_of(cost).channels[0][0].samples.sources[0]


@pytest.fixture
def case(rng):
    """The events of one operator, and data at c = 3."""
    events = operator(rng)
    return events, events.data(rng, 3.0)


@pytest.mark.parametrize("kind", OF_THE_SUMS)
def test_one_operator_equals_reweighted(case, kind):
    events, data = case
    ours, theirs = kind(data, events.combination()), kind(data, events.reweighted())
    assert_same_cost(ours, theirs, [[-2.0], [0.0], [1.0], [3.0], [6.0]])


@pytest.mark.filterwarnings("ignore:.*MC errors have no positive yield")
@pytest.mark.parametrize("kind", OF_THE_TOTAL)
def test_interference_in_two_dimensions_equals_reweighted(rng, kind):
    events = interference(rng, bins=(8, 3))
    counts = events.filled(None)
    assert {0, 1, 2} <= set(counts.ravel())
    data = rng.poisson(counts + 20), *events.edges
    background = exact(np.full(counts.shape, 20.0))
    ours = kind(data, {"s": events.combination(), "rest": background})
    theirs = kind(data, {"s": events.reweighted(), "rest": background})
    assert_same_cost(ours, theirs, [[0, 0, 1], [0.3, -0.7, 1.1], [-0.5, 2, 0.9]])


@pytest.mark.parametrize("kind", BY_EVENT)
def test_likelihoods_of_single_events_take_it_as_one_histogram(case, kind):
    events, data = case
    weights = np.array(through_three_points(3.0)) @ events.weights
    one = moments(events.filled(weights), events.filled(weights**2))
    scaled = fm.Scaled(events.combination(), lambda: 1.0, lambda: 0.0)
    for sample in (events.combination(), scaled):
        cost = kind(data, sample)
        histogram = kind(data, fm.Template(one, 1.0))
        # The constant of ChirkinNLL belongs to the start values.
        start = moments(events.templates[0], events.covariance[0, 0])
        at_start = kind(data, fm.Template(start, 1.0))
        assert cost(0.0) == pytest.approx(at_start(), rel=1e-10)
        if kind is fm.ConvolutionNLL:
            assert cost(3.0) == pytest.approx(histogram(), rel=1e-10)
        assert cost.grad(2.0) == pytest.approx(
            numerical_gradient(cost, [2.0]), rel=1e-6
        )


def test_classes_have_the_sums_of_any_events(rng):
    """The templates' sizes differ by up to 10¹², and some are multiples or sums of others."""
    for templates in (1, 2, 5, 21):
        counts = [0, 1, 2, 3, templates, 40, 2000]
        weights = [rng.normal(rng.normal(), 1, (n, templates)) for n in counts]
        weights.append(np.outer(rng.normal(1, 1, 50), rng.normal(0, 1, templates)))
        weights.append(rng.normal(1, 1, (50, 2)) @ rng.normal(0, 1, (2, templates)))
        weights.append(1 + 1e-6 * rng.normal(0, 1, (50, templates)))
        weights.append(np.outer([1, -1], rng.normal(0, 1, templates)))
        weights.append(rng.normal(1, 1, (9, templates)) * (np.arange(templates) % 2))
        weights = [w * np.geomspace(1e-6, 1e6, templates) for w in weights]
        sumw = np.array([w.sum(axis=0) for w in weights])
        covariance = np.array([w.T @ w for w in weights])
        offsets, totals, sizes, _ = event_classes(sumw, covariance)
        for i, real in enumerate(weights):
            own = totals[:, offsets[i] : offsets[i + 1]]
            size = sizes[offsets[i] : offsets[i + 1]]
            errors = np.sqrt(covariance[i].diagonal())
            assert (abs(own.sum(axis=1) - sumw[i]) <= 1e-11 * errors).all()
            wrong = (own / size) @ own.T - covariance[i]
            assert (abs(wrong) <= 1e-12 * np.outer(errors, errors)).all()
            # Without any one event, the rest must still have a variance that is not negative.
            scales = np.where(errors > 0, errors, 1.0)
            for event in (own / size).T:
                rest = (covariance[i] - np.outer(event, event)) / np.outer(
                    scales, scales
                )
                assert np.linalg.eigvalsh(rest)[0] > -1e-12
            # They never claim more MC than there is.
            assert size[size < EXACT_EVENTS].sum() <= len(real) * (1 + 1e-2)


def test_two_events_come_back_as_they_were():
    weights = np.array([[1.0, 3.0, -2.0], [2.0, -1.0, 0.5]])
    _, totals, sizes, _ = event_classes(
        weights.sum(axis=0)[None], (weights.T @ weights)[None]
    )
    found = (totals / sizes).T
    np.testing.assert_allclose(found[found[:, 0].argsort()], weights, rtol=1e-12)
    assert sizes == pytest.approx([1, 1])


@pytest.mark.parametrize("kind", COSTS)
def test_a_template_without_variance_is_exact(kind):
    noisy, formula = np.array([30.0, 50.0, 0.0]), np.array([40.0, 10.0, 25.0])
    zeros = np.zeros(3)
    covariance = [[2 * noisy, zeros], [zeros, zeros]]
    sample = fm.Combination([noisy, formula], lambda a=1.0, b=1.0: [a, b], covariance)
    cost = kind([75, 55, 20], sample)
    sumw, errors = cost.prediction([1.5, 0.5])
    np.testing.assert_allclose(sumw, 1.5 * noisy + 0.5 * formula, rtol=1e-13)
    np.testing.assert_allclose(errors, 1.5 * np.sqrt(2 * noisy), rtol=1e-13)
    if kind in (fm.EffectiveBinnedNLL, fm.ConwayChi2, fm.PoissonBinnedNLL):
        apart = {"a": fm.Template(moments(noisy, 2 * noisy)), "b": exact(formula)}
        assert_same_cost(cost, kind([75, 55, 20], apart), [[1.5, 0.5]])
    assert cost.grad(1.5, 0.5) == pytest.approx(
        numerical_gradient(cost, [1.5, 0.5]), rel=1e-6
    )


def test_many_bins_with_an_exact_part(rng):
    """Here the compiler would condense the classes, and lose the noisy ones to rounding."""
    weights = rng.normal(1, 1, (300, 6, 30))
    sumw = np.concatenate([weights.sum(axis=2).T, np.full((1, 300), 50.0)])
    covariance = np.zeros((7, 7, 300))
    covariance[:6, :6] = np.einsum("bie,bje->ijb", weights, weights)
    sample = fm.Combination(sumw, lambda c=1.0: [c, c, c, c, c, c, 1], covariance)
    found = fm.PoissonBinnedNLL(np.ones(300), sample).prediction([2.0])[0]
    np.testing.assert_allclose(found, 2 * sumw[:6].sum(axis=0) + 50, rtol=1e-12)


def test_it_runs_without_python(case):
    events, data = case
    source = source_of(fm.EffectiveBinnedNLL(data, events.combination()))
    assert source.exact_derivatives
    assert source.compiled(None) is not None


def test_fits_scans_and_debiasing_agree_with_reweighted(case):
    events, data = case
    ours, theirs = (
        fm.fit(fm.EffectiveBinnedNLL(data, sample), c=2.0)
        for sample in (events.combination(), events.reweighted())
    )
    assert ours.values["c"] == pytest.approx(theirs.values["c"], abs=1e-6)
    for method, tolerance in (("likelihood", 1e-6), ("debiased", 1e-3)):
        found, expected = (
            fm.profile(m, "c", method=method).interval()[:] for m in (ours, theirs)
        )
        np.testing.assert_allclose(found, expected, atol=tolerance)
        assert 0.4 < np.ptp(found) < 0.7


def test_scarce_mc_is_noticed_and_debiased_as_for_the_events(rng):
    events = interference(rng, 1500, (12, 12), negative=0)
    truth = interference(rng, 400_000, (12, 12), negative=0)
    truth = truth._replace(weights=truth.weights * 30 * 1500 / 400_000)
    events = events._replace(weights=events.weights * 30)
    data = truth.data(rng, 0.3, 0.2)
    found = []
    for sample in (events.combination(), events.reweighted()):
        cost = fm.PoissonBinnedNLL(data, sample, empty="skip")
        with warns("The MC's noise misleads") as caught:
            m = fm.fit(cost, a=0.3, b=0.2)
        found.append((fm.debias(m), str(caught[0].message)))
    (ours, our_warning), (theirs, their_warning) = found
    assert our_warning == their_warning
    for name in "ab":
        error = theirs.errors[name]
        assert ours.values[name] == pytest.approx(theirs.values[name], abs=0.25 * error)
        assert ours.errors[name] == pytest.approx(error, rel=0.1)


def test_toys_give_the_templates_their_covariance(rng):
    """The yields at two points of the parameters show the variances and the correlation."""
    events = interference(rng, 300, (2, 1))
    cost = fm.EffectiveBinnedNLL(events.data(rng, 0, 0), events.combination())
    toys = 4000
    channel = (
        Ensemble(total_of(cost), np.zeros(2)).draw(1, 0, toys).total.channels[0][0]
    )
    source = source_of(cost)
    points = np.array([[0.0, 0.0], [-0.8, 1.5]])
    found = np.array(
        [
            [source.resampled(row).evaluate(point)[0, 0, 0] for point in points]
            for row in channel.draws.factors[0]
        ]
    )
    coefficients = np.array([quadratic(*point) for point in points])
    mean = coefficients @ np.array(events.templates)[:, 0, 0]
    covariance = coefficients @ events.covariance[..., 0, 0] @ coefficients.T
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), (found - mean).T)
    assert abs(whitened.mean(axis=1)).max() < 4 / np.sqrt(toys)
    np.testing.assert_allclose(np.cov(whitened), np.eye(2), atol=4 * np.sqrt(2 / toys))


def test_fits_of_toys_scatter_as_for_the_events(case):
    events, data = case
    spreads = []
    for sample in (events.combination(), events.reweighted()):
        m = fm.fit(fm.EffectiveBinnedNLL(data, sample), c=3.0)
        table = fm.toys(m, {"c": 3.0}, n=1000, seed=1)
        assert table.valid.all()
        spreads.append(np.std(table.values["c"]))
    # Without the MC's noise, the spread would be smaller by a fifth.
    assert spreads[0] == pytest.approx(spreads[1], rel=4 / np.sqrt(1000))


def test_systematics_and_factors(case):
    events, data = case
    tilt = np.linspace(0.9, 1.1, 10)
    nominal = events.templates[0]
    systematics = {
        "lumi": fm.LogNormal(1.05),
        "shape": fm.Morph(nominal * tilt, nominal / tilt),
    }
    ours, theirs = (
        fm.EffectiveBinnedNLL(data, fm.Scaled(sample, lambda e=0.0: tilt**e))
        for sample in (
            events.combination(systematics=systematics),
            events.reweighted(systematics=systematics),
        )
    )
    assert_same_cost(ours, theirs, [[3.0, 0.5, -0.7, 0.2]])
    m = fm.fit(fm.constrained(ours), c=3.0)
    assert np.isfinite(fm.debias(m).errors["c"])
    shift = {"scale": fm.Shift("x", relative=0.01)}
    with pytest.raises(TypeError, match=r"Shift.*is a histogram"):
        fm.EffectiveBinnedNLL(data, events.combination(systematics=shift))


def test_blinding_plots_and_pickling(case, pyplot):
    events, data = case
    blind = np.arange(10) > 6
    cost = fm.EffectiveBinnedNLL(data, {"eft": events.combination()}, blind=blind)
    theirs = fm.EffectiveBinnedNLL(data, events.reweighted(), blind=blind)
    assert_same_cost(cost, theirs, [[3.0]])
    assert pickle.loads(pickle.dumps(cost))(3.0) == cost(3.0)
    sample = pickle.loads(pickle.dumps(events.combination()))
    assert fm.EffectiveBinnedNLL(data, sample, blind=blind)(3.0) == cost(3.0)
    assert "3 templates with their covariance, parameters ['c']" in repr(sample)
    m = fm.fit(cost, c=3.0)
    fm.postfit(m).plot()
    assert pyplot.gcf().axes


@pytest.mark.parametrize("flow", ["drop", "fold", "keep"])
def test_histograms_with_flow_bins(rng, flow):
    events = operator(rng, 500)
    axis = hist.axis.Regular(4, 0.2, 3)

    def filled(weights):
        return hist.Hist(axis, storage="weight").fill(
            events.coordinates[0], weight=weights
        )

    templates = dict(zip("abc", map(filled, events.weights), strict=True))
    covariance = [[filled(a * b) for b in events.weights] for a in events.weights]
    sample = fm.Combination(templates, through_three_points, covariance)
    data = hist.Hist(axis).fill(rng.exponential(1, 250))
    ours = fm.EffectiveBinnedNLL(data, sample, flow=flow)
    theirs = fm.EffectiveBinnedNLL(data, events.reweighted(), flow=flow)
    assert_same_cost(ours, theirs, [[2.0]])


def test_bare_data_whose_last_axis_has_two_bins(rng):
    events = interference(rng, bins=(2, 2))
    data = events.data(rng, 0, 0)
    ours = fm.EffectiveBinnedNLL(data[0], events.combination())
    assert_same_cost(
        ours, fm.EffectiveBinnedNLL(data, events.reweighted()), [[0.1, 0.2]]
    )


def test_histograms_of_float32(case):
    events, data = case
    templates = np.float32(events.templates)
    sample = fm.Combination(
        templates, through_three_points, np.float32(events.covariance)
    )
    found = fm.EffectiveBinnedNLL(data, sample).prediction([3.0])
    expected = fm.EffectiveBinnedNLL(data, events.reweighted()).prediction([3.0])
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_rounding_does_not_disturb_debiasing_in_bins_of_one_event(rng):
    events = operator(rng, 300, 100)
    events = events._replace(weights=8 * events.weights)
    assert np.count_nonzero(events.filled(None) == 1) > 10
    data = operator(rng, 2400, 100).data(rng, 3.0)
    rounded = fm.Combination(
        np.float32(events.templates),
        through_three_points,
        np.float32(events.covariance),
    )
    found = []
    for sample in (rounded, events.reweighted()):
        with warns("The MC's noise misleads"):
            m = fm.fit(fm.EffectiveBinnedNLL(data, sample, empty="skip"), c=3.0)
        found.append(fm.debias(m))
    error = found[1].errors["c"]
    assert found[0].values["c"] == pytest.approx(found[1].values["c"], abs=0.02 * error)
    assert found[0].errors["c"] == pytest.approx(error, rel=0.02)


def test_the_function_of_the_coefficients():
    templates = np.array([[10.0, 20.0], [1.0, -2.0]])
    covariance = [[[10.0, 20.0], [1.0, -2.0]], [[1.0, -2.0], [3.0, 4.0]]]

    def cost_of(coefficients):
        return fm.ConwayChi2(
            [11, 19], fm.Combination(templates, coefficients, covariance)
        )

    def bounded(c: Annotated[float, -1:2] = 0.5):
        return 1, c

    assert tuple(fm.fit(cost_of(bounded)).limits["c"]) == (-1, 2)
    as_array = cost_of(lambda c=(1.0, 0.0): c)
    assert as_array.prediction([2, 3])[0] == pytest.approx([23, 34])
    assert cost_of(lambda: [2, 3]).prediction([])[0] == pytest.approx([23, 34])
    with warns("runs through NumPy.*np.stack compiles"):
        plain = cost_of(lambda c=0.0: np.array([2, c]))
    assert plain.prediction([3])[0] == pytest.approx([23, 34])

    factors = [2.0]
    sample = fm.Combination(templates, lambda c=0.0: [factors[0], c], covariance)
    factors[0] = 5.0
    assert fm.ConwayChi2([11, 19], sample).prediction([3])[0] == pytest.approx([23, 34])

    with pytest.raises(
        ValueError, match="coefficients of sample 'x0' are not finite at"
    ):
        cost_of(lambda c=1.0: [1, np.log(c)]).prediction([-1])


def test_without_a_covariance_the_errors_add_linearly_with_a_warning():
    sumw = np.array([[10.0, 20.0, 5.0], [4.0, -3.0, 0.0]])
    errors = np.array([[2.0, 3.0, 1.0], [1.0, 2.5, 0.0]])
    templates = [weighted(a, b**2) for a, b in zip(sumw, errors, strict=True)]
    sample = fm.Combination(templates, lambda c=0.0: [1, c])
    with warns("taken as fully correlated.*far too small"):
        cost = fm.ConwayChi2([11, 19, 4], sample)
    found = cost.prediction([0.5])
    np.testing.assert_allclose(found, [[12, 18.5, 5], [2.5, 1.75, 1]], rtol=1e-13)


def test_full_correlation_serves_where_the_weights_hardly_vary_within_a_bin(case):
    events, data = case
    templates = map(moments, events.templates, np.einsum("iib->ib", events.covariance))
    with warns("fully correlated"):
        cost = fm.EffectiveBinnedNLL(
            data, fm.Combination(list(templates), through_three_points)
        )
    expected = fm.EffectiveBinnedNLL(data, events.reweighted()).prediction([3.0])
    np.testing.assert_allclose(cost.prediction([3.0]), expected, rtol=1e-3)
    assert fm.debias(fm.fit(cost, c=3.0)).errors["c"] < 0.35


def test_what_cannot_take_it_says_so(case, tmp_path):
    events, data = case
    model = {"eft": events.combination()}
    cost = fm.ConwayChi2(data, model)
    with pytest.raises(ValueError, match=r"sample 'eft'.*Combination"):
        fm.to_pyhf(cost, "c")
    with pytest.raises(ValueError, match=r"sample 'eft'.*Combination"):
        fm.to_datacard(cost, tmp_path / "card.txt", "c")
    with pytest.raises(ValueError, match="sample 'eft', but it is a Combination"):
        fm.BarlowBeestonNLL(data, model, counts="raw")


def one_bin(matrix):
    return np.array(matrix, float)[..., np.newaxis]


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        (one_bin([[4, 1], [2, 4]]), r"not symmetric: \[0\]\[1\] differs.* in bin 0"),
        (one_bin([[4, 1], [0, 4]]), "not symmetric"),
        (one_bin([[4, 5], [5, 4]]), "semi-definite.*beyond ±1 in bin 0"),
        (one_bin([[4, 1e-9], [1e-9, 0]]), "semi-definite"),
        (one_bin([[4, 0], [0, -1]]), r"covariance\[1\]\[1\].* is negative"),
        (one_bin([[4, np.nan], [np.nan, 4]]), r"covariance\[0\]\[1\].* not finite"),
        (one_bin([[8, 0], [0, 4]]), "differs from the variance of template 0"),
        (np.ones((3, 3, 1)), "needs 2 rows of 2"),
        (np.ones((2, 2, 3)), r"covariance\[0\]\[0\].* has the shape"),
        (np.ones((2, 2)), r"Cannot take covariance\[0\]\[0\]"),
        ({"a": 1}, "list of lists"),
        (None, "MC error of sample 'x0' is unknown"),
    ],
)
def test_bad_covariances(covariance, message):
    templates = [weighted([3.0], [4.0]), [1.0]]
    with pytest.raises((TypeError, ValueError), match=message):
        fm.ConwayChi2([3], fm.Combination(templates, lambda c=0.0: [1, c], covariance))


def test_correlations_that_are_possible_only_in_pairs():
    covariance = one_bin([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]])
    with pytest.raises(ValueError, match="negative eigenvalue in bin 0"):
        fm.ConwayChi2(
            [3], fm.Combination(np.ones((3, 1)), through_three_points, covariance)
        )


@pytest.mark.parametrize(
    ("templates", "coefficients", "message"),
    [
        ([], lambda: [1], "at least one"),
        (weighted([1.0], [1.0]), lambda: [1], "a list of histograms"),
        ([fm.Template([1])], lambda: [1], "plain histograms"),
        ([[1], [2]], [1, 2], "must be a function"),
        ([[1], [2]], lambda c=0.0: c, "one number for each template"),
        ([[1], [2]], lambda c=0.0: [1, [c, c]], "one number for each template"),
        ([[1], [2]], lambda c=0.0: [1, c, c], "3 numbers, but there are 2"),
        ([[1], [2]], lambda c=0.0: [1, 1j * c], "complex"),
    ],
)
def test_bad_arguments(templates, coefficients, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fm.Combination(templates, coefficients)
