import numpy as np
import pytest
from iminuit import Minuit
from iminuit import cost as theirs
from support import assert_fit, moments, peak_on_slope, weighted

import finitemc as fm

METHODS = {
    "asy": fm.EffectiveBinnedNLL,
    "jsc": fm.ConwayChi2,
    "da": fm.DembinskiAbdelmottelebChi2,
}
START = [700.0, 1500.0]


def pair(method, shape=(20,), data_weight=None):
    data, mc = peak_on_slope()
    data = data.reshape(shape)
    if data_weight:
        data = moments(data * data_weight, data * data_weight**2)
    arrays = [
        moments(h.values(), h.variances()).reshape(*shape, 2) for h in mc.values()
    ]
    edges = [np.arange(size + 1.0) for size in shape]
    model = {
        name: fm.Template(each, normalize=True)
        for name, each in zip(mc, arrays, strict=True)
    }
    return (
        METHODS[method](data, model, weighted_data=bool(data_weight)),
        theirs.Template(
            data,
            edges if len(shape) > 1 else edges[0],
            arrays,
            method=method,
            name=list(mc),
        ),
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("options", [{}, {"shape": (5, 4)}, {"data_weight": 1.25}])
def test_values_predictions_and_fits(method, options):
    ours, peer = pair(method, **options)
    for mask in (None, np.arange(ours.prediction(START)[0].shape[0]) != 2):
        ours.mask = peer.mask = mask
        assert ours(*START) == pytest.approx(peer(*START), rel=1e-10)
        assert (ours.ndata, ours.errordef) == (peer.ndata, peer.errordef)
        np.testing.assert_allclose(ours.prediction(START), peer.prediction(START))
        np.testing.assert_allclose(ours.pulls(START), peer.pulls(START))
    m = Minuit(peer, *START).migrad().hesse()
    assert_fit(fm.fit(ours), {name: (m.values[name], m.errors[name]) for name in "sb"})


def test_minos_and_mncontour_with_a_constraint():
    gaussian = theirs.NormalConstraint("b", 1600, 80)
    fits = [Minuit(cost + gaussian, *START).migrad().minos() for cost in pair("asy")]
    ours, peer = ([m.merrors["s"].lower, m.merrors["s"].upper] for m in fits)
    np.testing.assert_allclose(ours, peer, rtol=0.01)
    ours, peer = (m.mncontour("s", "b", size=12) for m in fits)
    np.testing.assert_allclose(np.ptp(ours, axis=0), np.ptp(peer, axis=0), rtol=0.01)


def test_array_start_values():
    cost = pair("asy")[0]
    for each in (cost, cost + theirs.NormalConstraint("b", 1600, 80)):
        m, named = Minuit(each, np.array(START)).migrad(), Minuit(each, *START).migrad()
        assert m.parameters == ("s", "b")
        np.testing.assert_allclose(m.values, named.values)


def test_sum_with_a_cost_without_gradient():
    cost, other = (
        pair("asy")[0],
        theirs.LeastSquares([0.0], [650.0], 30.0, lambda x, s: s + 0 * x),
    )
    total = cost + other
    assert not total.has_grad
    assert total(*START) == pytest.approx(2 * cost(*START) + other(START[0]))
    assert fm.profile(fm.fit(total), "s", 5).valid.all()


@pytest.mark.parametrize("shape", [(6,), (3, 2)])
def test_analytic_is_the_extended_binned_nll(shape):
    def cdf(x, n=100.0, power=1.5):
        return n * np.prod(np.atleast_2d(x) ** power, axis=0)

    data = np.array([5.0, 14, 15, 22, 24, 19]).reshape(shape)
    edges = [np.linspace(0, 1, size + 1) for size in shape]
    ours = fm.PoissonBinnedNLL((data, *edges), fm.Analytic(cdf))
    peer = theirs.ExtendedBinnedNLL(data, edges if len(shape) > 1 else edges[0], cdf)
    assert 2 * (ours(90, 1.2) - ours(100, 1.5)) == pytest.approx(
        peer(90, 1.2) - peer(100, 1.5)
    )


def test_a_mask_of_full_shape():
    counts = np.arange(1, 7).reshape(2, 3)
    cost = fm.EffectiveBinnedNLL(counts + 2, weighted(counts, counts))
    cost.mask = counts % 2 == 0
    assert cost(1.0) == pytest.approx(fm.EffectiveBinnedNLL([4, 6, 8], [2, 4, 6])(1.0))
    with pytest.raises(ValueError, match=r"booleans of shape \(2, 3\)"):
        cost.mask = [True] * 6
    assert cost.ndata == 3


def test_a_subclass_with_its_own_value_shifts_no_channel_names():
    class Doubled(fm.PoissonBinnedNLL):
        def _value(self, args):
            return 2 * super()._value(args)

    plain = fm.PoissonBinnedNLL([9], {"a": [8]}, name="plain")
    total = Doubled([5], {"a": [4]}, name="doubled") + plain
    assert total.channels == {"plain": plain}
