"""Fits of 10,000 bins with 2,000 systematics, beside one dense JᵀJ of that size in BLAS."""

import resource
import sys
import timeit

import numpy as np
from measure import duration, report, seconds

import finitemc as fm

BINS, SYSTEMATICS, SAMPLES = 10_000, 2000, 5


def cost_of(channels, bins=BINS, systematics=SYSTEMATICS):
    """Each systematic raises 20 bins of one sample in one channel."""
    rng, size, costs = np.random.default_rng(1), bins // channels, []
    x = (np.arange(size) + 0.5) / size
    for c in range(channels):
        model, expected = {}, 0.0
        for j in range(SAMPLES):
            sumw = 2.0 * rng.poisson(
                20 + 100 * np.exp(-0.5 * ((x * SAMPLES - j - 0.5) / 0.5) ** 2)
            )
            effects, expected = {}, expected + sumw
            for s in range(systematics // channels // SAMPLES):
                bump = (
                    np.roll(np.arange(size) < 20, rng.integers(size))
                    * rng.normal(0, 0.05)
                    * sumw
                )
                effects[f"n{c}_{j}_{s}"] = fm.Morph(sumw + bump, sumw - bump)
                expected = expected + rng.normal() * bump
            model[f"x{j}"] = fm.Template(sumw, variance=2 * sumw, systematics=effects)
        costs.append(fm.EffectiveBinnedNLL(rng.poisson(expected), model))
    return fm.constrained(sum(costs[1:], costs[0]))


def rows():
    fm.fit(cost_of(1, 200, 50))  # compiles
    jacobian = np.random.default_rng(1).random((BINS, SYSTEMATICS))
    (product,) = seconds(lambda: jacobian.T @ jacobian, rounds=3)
    for channels in (100, 1):
        cost, fits = cost_of(channels), []
        time = timeit.timeit(lambda: fits.append(fm.fit(cost)), number=1)  # noqa: B023
        (m,) = fits
        assert m.accurate
        assert np.abs(cost.grad(*m.values) * m.errors).max() < 1e-3
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
            1 if sys.platform == "darwin" else 1024
        )
        missed = " (target 50)" * (time > 50 * product)
        yield [
            str(channels),
            duration(time),
            duration(product),
            f"{time / product:.1f}{missed}",
            f"{peak / 1e9:.1f} GB",
        ]


if __name__ == "__main__":
    report(
        "10,000 bins and 2,000 systematics",
        ["channels", "first fit", "JᵀJ", "ratio", "peak memory of the process"],
        rows(),
    )
