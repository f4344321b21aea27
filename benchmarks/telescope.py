"""A neutrino telescope's fit of 38 parameters to 300,000 events, beside JAX under L-BFGS-B."""

import inspect

import hist
import jax
import jax.numpy as jnp
import numpy as np
from iminuit.cost import NormalConstraint
from jax.scipy.special import gammaln
from measure import duration, ratio, report, seconds
from scipy import optimize

import finitemc as fm

EVENTS, SHAPE, FLUXES, DETECTOR = 300_000, (24, 20, 2), 24, 9
#: By name, the centre and the width of each prior.
PRIORS = {
    "norm": (1, 0.2),
    "dg": (0, 0.03),
    "phi": (1, 0.36),
    "g": (0.5, 0.36),
    "beta": (0, 0.05),
}
PRIORS |= {f"x{i}": (0, 1) for i in range(FLUXES)} | {
    f"d{j}": (0, 1) for j in range(DETECTOR)
}


def weigh(xp, c, p):
    """The weights from the columns ``c`` and the parameters ``p``, with NumPy or JAX."""
    flux = 1 + sum(p[f"x{i}"] * c[f"f{i}"] for i in range(FLUXES))
    detector = sum(
        p[f"d{j}"] * (c[f"a{j}"] + p[f"d{j}"] * c[f"b{j}"]) for j in range(DETECTOR)
    )
    conventional = c["conv"] * flux * xp.exp(-p["dg"] * c["l"])
    astrophysical = (
        p["phi"] * c["astro"] * xp.exp(-(p["g"] + p["beta"] * c["l"]) * c["l"])
    )
    return p["norm"] * (conventional + astrophysical) * xp.exp(detector)


def simulate(rng):
    """Columns, and the observables that they are binned in."""
    energy, zenith, kind = (
        rng.uniform(0, 6, EVENTS),
        rng.uniform(-1, 0, EVENTS),
        rng.random(EVENTS),
    )
    columns = {"l": energy + rng.normal(0, 0.3, EVENTS)}
    spread = rng.exponential(1, EVENTS)
    columns["conv"] = 5 * spread * np.exp(-1.2 * columns["l"]) * (1.5 + zenith)
    columns["astro"] = 0.1 * spread * np.exp(-0.2 * columns["l"])

    def response(size):
        phase = (
            rng.uniform(0, 1.5) * energy
            + rng.uniform(0, 6) * zenith
            + 2 * kind * rng.random()
        )
        return size * (np.cos(phase + rng.uniform(0, 6)) + rng.normal(0, 0.3, EVENTS))

    columns |= {f"f{i}": response(0.03) for i in range(FLUXES)}
    for j in range(DETECTOR):
        columns |= {f"a{j}": response(0.03), f"b{j}": response(0.01)}
    return columns, {"energy": energy, "zenith": zenith, "kind": kind}


def build():
    """The cost, and what the peer needs."""
    rng = np.random.default_rng(1)
    columns, observables = simulate(rng)
    ranges = (0, 6), (-1, 0), (0, 1)
    axes = [hist.axis.Regular(n, *ends) for n, ends in zip(SHAPE, ranges, strict=True)]
    places = [axis.index(x) for axis, x in zip(axes, observables.values(), strict=True)]
    bins = np.ravel_multi_index(places, SHAPE)
    truth = {
        name: rng.normal(centre, width / 2) for name, (centre, width) in PRIORS.items()
    }
    counts = rng.poisson(np.bincount(bins, weigh(np, columns, truth)))

    def weight(*arrays, **parameters):
        return weigh(np, dict(zip(columns, arrays, strict=True)), parameters)

    argument = inspect.Parameter
    weight.__signature__ = inspect.Signature(
        [argument(name, argument.POSITIONAL_ONLY) for name in columns]
        + [
            argument(name, argument.KEYWORD_ONLY, default=p[0])
            for name, p in PRIORS.items()
        ]
    )
    sample = fm.Reweighted(columns | observables, weight, list(observables))
    assert sample.compiled
    cost = fm.EffectiveBinnedNLL(
        hist.Hist(*axes, data=counts.reshape(SHAPE)), {"nu": sample}
    )
    return (
        cost + NormalConstraint(list(PRIORS), *np.transpose(list(PRIORS.values()))),
        columns,
        bins,
        counts,
    )


def peer(columns, bins, counts):
    """A function that fits with parameters in units of their priors, and without errors."""
    jax.config.update("jax_enable_x64", True)
    centres, widths = np.transpose(list(PRIORS.values()))
    order = np.argsort(bins, kind="stable")
    columns, bins = (
        {k: jnp.asarray(v[order]) for k, v in columns.items()},
        jnp.asarray(bins[order]),
    )

    @jax.jit
    @jax.value_and_grad
    def nll(u, columns, bins):
        w = weigh(jnp, columns, dict(zip(PRIORS, centres + widths * u, strict=True)))
        sumw, sumw2 = (
            jax.ops.segment_sum(each, bins, len(counts), indices_are_sorted=True)
            for each in (w, w * w)
        )
        alpha, beta = sumw**2 / sumw2 + 1, sumw / sumw2
        log = alpha * jnp.log(beta) - (counts + alpha) * jnp.log1p(beta)
        return (
            u @ u / 2
            - (
                log + gammaln(counts + alpha) - gammaln(alpha) - gammaln(counts + 1.0)
            ).sum()
        )

    def both(u):
        value, gradient = nll(u, columns, bins)
        return float(value), np.asarray(gradient)

    def fit():
        found = optimize.minimize(both, 0 * centres, jac=True, method="L-BFGS-B")
        return found.fun, centres + widths * found.x

    return fit


if __name__ == "__main__":
    cost, *inputs = build()
    theirs, m = peer(*inputs), fm.fit(cost)
    value, x = theirs()
    assert m.accurate
    assert -1e-6 < value - m.fval / 2 < 0.01
    np.testing.assert_allclose((x - m.values) / m.errors, 0, atol=0.15)
    fast, slow = seconds(lambda: fm.fit(cost), theirs, rounds=3)
    report(
        "The telescope's fit",
        ["finitemc, with errors", "JAX and L-BFGS-B, without", "speed-up"],
        [[duration(fast), duration(slow), ratio(slow / fast, 10)]],
    )
