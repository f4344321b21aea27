"""Reweighting events at every call, beside NumPy, boost-histogram and JAX."""

import gc
import itertools
import tracemalloc

import boost_histogram as bh
import jax
import jax.numpy as jnp
import numba
import numpy as np
from iminuit.cost import template_nll_asy
from jax.scipy.special import gammaln
from measure import duration, ratio, report, seconds

import finitemc as fm

jax.config.update("jax_enable_x64", True)
AXIS = bh.axis.Regular(30, 100, 160)


def weights(xp):
    """The weight functions, written for NumPy or JAX."""

    def peak(e, w, *, mean=125.0, width=8.0, norm=1.0):
        return w * norm * xp.exp(-0.5 * ((e - mean) / width) ** 2)

    def power_law(e, w, *, gamma=2.0, norm=1.0):
        return w * norm * (e / 100) ** -gamma

    def oscillation(e, w, length, *, s=0.8, dm2=2.5):
        return w * (1 - s * xp.sin(1.267 * dm2 * length / e) ** 2)

    return {"Gaussian peak": peak, "power law": power_law, "oscillation": oscillation}


def simulate(size, weight):
    rng = np.random.default_rng(1)
    e = rng.uniform(104, 156, size)
    events = {
        "e": e,
        "w": rng.uniform(0.5, 1.5, size) * 1e4 / size,
        "length": rng.uniform(100, 1000, size),
        "reco": e + rng.uniform(-4, 4, size),
    }
    names = weight.__code__.co_varnames[: weight.__code__.co_argcount]
    columns = [events[name] for name in names]
    expected = np.histogram(events["reco"], AXIS.edges, weights=weight(*columns))[0]
    return events, columns, rng.poisson(expected).astype(float)


def build(events, weight, data):
    component = fm.Reweighted(events, weight, "reco")
    assert component.compiled
    return component, fm.EffectiveBinnedNLL((data, AXIS.edges), component)


@numba.njit(fastmath=True)
def read_only(column):
    total = 0.0
    for i in range(len(column)):
        total += column[i]
    return total


def compare(name, size):
    weight, jax_weight = weights(np)[name], weights(jnp)[name]
    events, columns, data = simulate(size, weight)
    cost = build(events, weight, data)[1]
    names, start = list(cost.start), np.array(list(cost.start.values()))
    bins = AXIS.index(events["reco"]).astype(np.intp)
    histogram = bh.Histogram(AXIS, storage=bh.storage.Weight())

    def with_bincount(*x):
        w = weight(*columns, **dict(zip(names, x, strict=True)))
        sumw, sumw2 = np.bincount(bins, w, 30), np.bincount(bins, w * w, 30)
        return template_nll_asy(data, sumw, sumw2)

    def with_boost(*x):
        w = weight(*columns, **dict(zip(names, x, strict=True)))
        histogram.reset().fill(events["reco"], weight=w)
        return template_nll_asy(data, histogram.values(), histogram.variances())

    @jax.jit
    @jax.value_and_grad
    def traced(x, bins, *columns):
        w = jax_weight(*columns, **dict(zip(names, x, strict=True)))
        mu, var = (jax.ops.segment_sum(each, bins, 30) for each in (w, w * w))
        a, b = mu**2 / var + 1, mu / var
        terms = a * jnp.log(b) - (data + a) * jnp.log1p(b)
        return -jnp.sum(terms + gammaln(data + a) - gammaln(data + 1) - gammaln(a))

    on_device = [jnp.asarray(each) for each in (bins.astype(np.int32), *columns)]

    def with_jax(*x):
        return jax.block_until_ready(traced(np.array(x), *on_device))

    def with_gradient(*x):
        return cost(*x), cost.grad(*x)

    for peer in (with_bincount, with_boost):
        np.testing.assert_allclose(cost(*start), peer(*start), rtol=1e-8)
    np.testing.assert_allclose(cost.grad(*start), with_jax(*start)[1], rtol=1e-5)

    # Every call gets new values of all parameters, so that nothing is reused.
    points = itertools.cycle([(start * (1 + i * 1e-5)).tolist() for i in range(997)])
    calls = cost, with_bincount, with_boost, with_gradient, with_jax
    ours, bincount, boost, both, theirs, reading = seconds(
        *(lambda call=call: call(*next(points)) for call in calls),
        lambda: [read_only(column) for column in columns],
        rounds=7 if size < 10**7 else 3,
    )
    return [
        name,
        f"{size:,}",
        duration(ours),
        ratio(min(bincount, boost) / ours, {10**4: 5, 10**6: 12}.get(size)),
        duration(both),
        ratio(theirs / both, {10**6: 15}.get(size)),
        f"{ours / reading:.1f}",
    ]


def memory(name, size=10**7):
    weight = weights(np)[name]
    events, columns, data = simulate(size, weight)
    tracemalloc.start()
    kept = build(events, weight, data)
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    del kept
    return [
        name,
        f"{held / 1e6:.0f} MB",
        f"{held / (8 * size * (len(columns) + 1)):.2f}",
    ]


if __name__ == "__main__":
    report(
        "Reweighted, in 30 bins",
        [
            "weight",
            "events",
            "call",
            "beside NumPy",
            "with gradient",
            "beside JAX",
            "call ÷ reading",
        ],
        (compare(name, 10**power) for name in weights(np) for power in (4, 5, 6, 7)),
    )
    report(
        "Memory at 10⁷ events",
        ["weight", "held", "÷ columns used"],
        map(memory, weights(np)),
    )
