"""Per-event splines, classes, separable weights and an outside code, beside JAX."""

import gc
import itertools
import sys
import time
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from measure import duration, ratio, report, seconds
from scipy.interpolate import CubicSpline

import finitemc as fm

jax.config.update("jax_enable_x64", True)
BINS, SIZE = 100, 10**6
EDGES, DATA = np.linspace(0, 1, BINS + 1), np.full(BINS, 100.0)


def simulate(size):
    rng = np.random.default_rng(1)
    return rng, {"x": rng.random(size), "w": rng.uniform(0.5, 1.5, size) * 1e4 / size}


def build(events, weight, data=DATA):
    sample = fm.Reweighted(events, weight, "x")
    assert sample.compiled
    return fm.EffectiveBinnedNLL((data, EDGES), sample)


def in_jax(weight, events, *columns):
    """Value and gradient, for ``weight(parameters, *columns)``."""

    @jax.jit
    @jax.value_and_grad
    def traced(x, bins, *columns):
        w = weight(x, *columns)
        mu, var = (jax.ops.segment_sum(each, bins, BINS) for each in (w, w * w))
        a, b = mu**2 / var + 1, mu / var
        terms = a * jnp.log(b) - (DATA + a) * jnp.log1p(b)
        return -jnp.sum(terms + gammaln(DATA + a) - gammaln(DATA + 1) - gammaln(a))

    held = [
        jnp.asarray(each) for each in ((events["x"] * BINS).astype(np.int32), *columns)
    ]
    return lambda x: jax.block_until_ready(traced(x, *held))


def timed(cost, peer, rounds=7):
    """Of a value, a gradient, both, and the peer's both; each at new parameters."""
    start = np.array(list(cost.start.values()))
    points = itertools.cycle(
        start + np.random.default_rng(0).normal(0, 0.02, (97, len(start)))
    )
    value, gradient = peer(x := next(points))
    np.testing.assert_allclose(cost(x), value, rtol=1e-7)
    np.testing.assert_allclose(
        cost.grad(x), gradient, 1e-5, 1e-6 * np.abs(gradient).max()
    )

    def both(x):
        return cost(x), cost.grad(x)

    for _ in range(3):
        both(next(points))
    pair = seconds(
        lambda: both(next(points)), lambda: peer(next(points)), rounds=rounds
    )
    return *seconds(
        lambda: cost(next(points)), lambda: cost.grad(next(points)), rounds=rounds
    ), *pair


def splines(count=50):
    (rng, events), knots = simulate(SIZE), np.linspace(-2, 2, 5)
    events["response"] = (
        1
        + rng.normal(0, 0.02, (SIZE, count, 1)) * knots
        + 0.002 * rng.random((SIZE, count, 5))
    )

    def weight(w, response, *, dials=(0.0,) * count):
        return w * fm.spline(knots, response, dials).prod(axis=1)

    tracemalloc.start()
    cost = build(events, weight)
    gc.collect()
    held = tracemalloc.get_traced_memory()[0] / events["response"].nbytes
    tracemalloc.stop()
    # JAX gets the least that it could read for each spline, in the order that suits it.
    basis = jnp.asarray(CubicSpline(knots, np.eye(5)).c)

    def jax_weight(dials, w, *response):
        piece = (jnp.searchsorted(knots, dials, "right") - 1).clip(0, 3)
        t, c = (dials - jnp.asarray(knots)[piece])[:, None], basis[:, piece]
        mixture = ((c[0] * t + c[1]) * t + c[2]) * t + c[3]
        for own, values in zip(mixture, response, strict=True):
            w = w * (own @ values)
        return w

    peer = in_jax(
        jax_weight,
        events,
        events["w"],
        *events.pop("response").transpose(1, 2, 0),
    )
    value, _, both, theirs = timed(cost, peer, 3)
    yield [
        "50 splines: value and gradient",
        duration(both),
        f"JAX: {duration(theirs)}",
        ratio(theirs / both, 5),
    ]
    yield ["50 splines: value", duration(value), "", ""]
    yield ["50 splines: memory ÷ their values", "", "at most 2", f"{held:.2f}"]


def classes(count=200):
    rng, events = simulate(SIZE)
    events |= {"kind": rng.integers(0, count, SIZE), "energy": rng.uniform(1, 2, SIZE)}

    def weight(w, kind, energy, *, norms=(1.0,) * count, index=0.1):
        return w * norms[kind] * energy**-index

    peer = in_jax(
        lambda x, *own: weight(*own, norms=x[:-1], index=x[-1]),
        events,
        *(events[n] for n in ("w", "kind", "energy")),
    )
    value, gradient, both, theirs = timed(build(events, weight), peer)
    yield [
        "200 classes: value and gradient",
        duration(both),
        f"JAX: {duration(theirs)}",
        ratio(theirs / both),
    ]
    yield [
        "200 classes: gradient ÷ value",
        duration(gradient),
        f"{duration(value)}; at most 4",
        f"{gradient / value:.1f}",
    ]


def quadratic():
    def weight(w, slopes, *, c=(0.0,) * 10):
        return w * (1 + slopes @ c) ** 2

    calls, x = [], np.linspace(-0.3, 0.3, 10)
    for size in (10**4, 10**7):
        rng, events = simulate(size)
        events["slopes"], edges = rng.normal(0, 0.3, (size, 10)), np.linspace(0, 1, 31)
        cost = fm.EffectiveBinnedNLL(
            (DATA[:30], edges), fm.Reweighted(events, weight, "x")
        )
        w = weight(events["w"], events["slopes"], c=x)
        np.testing.assert_allclose(
            cost.prediction(x)[1] ** 2,
            np.bincount((events["x"] * 30).astype(int), w * w),
            1e-11,
        )
        points = itertools.cycle(x + rng.normal(0, 0.01, (97, 10)))
        calls.append(lambda cost=cost, points=points: cost(next(points)))
    few, many = seconds(*calls)
    yield [
        "quadratic in 10: 10⁷ ÷ 10⁴ events",
        duration(many),
        f"{duration(few)}; at most 1.2",
        f"{many / few:.2f}",
    ]


def outside(size):
    rng, events = simulate(size)
    phases, spent = np.geomspace(100, 2000, 2000), []
    events |= {
        "cell": (2000 * (0.9 * events["x"] + 0.1 * rng.random(size))).astype(int),
        "energy": 1 + events["x"],
    }

    def survival(dm2):
        return 1 - 0.9 * np.sin(dm2 * phases) ** 2

    def clocked(dm2):
        begun, result = time.perf_counter(), survival(dm2)
        spent.append(time.perf_counter() - begun)
        return result

    def cost_with(table, data):
        return build(
            events,
            lambda w, cell, energy, *, dm2=2.4e-3, norm=1.0, index=0.0: (
                w * norm * table(dm2)[cell] * energy**-index
            ),
            data,
        )

    data = rng.poisson(cost_with(survival, DATA).prediction([2.5e-3, 1.1, 0.1])[0])
    costs = [cost_with(each, data) for each in (fm.external(clocked), survival)]
    fits = [fm.fit(each) for each in costs]
    np.testing.assert_allclose(*([*m.values, *m.errors] for m in fits), rtol=1e-3)
    spent.clear()
    fm.fit(costs[0])
    own = sum(spent)
    external, compiled = seconds(*(lambda each=each: fm.fit(each) for each in costs))
    yield [
        f"external ÷ compiled: a fit of {size:,}",
        duration(external - own),
        f"{duration(compiled)}; at most 1.5",
        f"{(external - own) / compiled:.2f}",
    ]


if __name__ == "__main__":
    tasks = {"splines": splines(), "classes": classes(), "quadratic": quadratic()}
    tasks["outside"] = itertools.chain(outside(SIZE // 10), outside(SIZE))
    rows = itertools.chain(*(tasks[name] for name in sys.argv[1:] or tasks))
    report(
        "A million events in 100 bins", ["task", "finitemc", "beside", "ratio"], rows
    )
