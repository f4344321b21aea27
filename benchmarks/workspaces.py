"""Fits with errors of whole workspaces, beside pyhf with Minuit.

Both sides build their model beforehand, and JAX has compiled it.
"""

import timeit

import numpy as np
import pyhf
from measure import duration, ratio, report, seconds

import finitemc as fm


def workspace(channels, bins, samples, systematics):
    """Peaks with free scales on the first three, and MC of 20 times the data."""
    rng, x = np.random.default_rng(1), (np.arange(bins) + 0.5) / bins
    spec = {"channels": [], "observations": [], "version": "1.0.0"}
    for c in range(channels):
        entries = []
        for j, centre in enumerate(rng.permutation(np.linspace(0.1, 0.9, samples))):
            nominal = 10 + 100 * np.exp(-0.5 * ((x - centre) / 0.15) ** 2)
            modifiers = [(f"stat{c}", "staterror", np.sqrt(nominal / 20).tolist())]
            modifiers += [(f"mu{j}", "normfactor", None)] * (j < 3)
            # Each systematic touches half of the samples; every other one is a shape.
            for s in (s for s in range(systematics) if (s // 2 + j) % 2):
                shift = rng.normal(0, 0.02)
                tilt = shift * np.cos(rng.uniform(2, 8) * x)
                if s % 2:
                    sides = {
                        "hi_data": (nominal * (1 + tilt)).tolist(),
                        "lo_data": (nominal * (1 - tilt)).tolist(),
                    }
                    modifiers.append((f"s{s}", "histosys", sides))
                else:
                    modifiers.append(
                        (f"s{s}", "normsys", {"hi": 1 + shift, "lo": 1 - shift})
                    )
            modifiers = [
                dict(zip(("name", "type", "data"), each, strict=True))
                for each in modifiers
            ]
            entries.append(
                {"name": f"x{j}", "data": nominal.tolist(), "modifiers": modifiers}
            )
        data = rng.poisson(np.sum([entry["data"] for entry in entries], axis=0))
        spec["channels"].append({"name": f"c{c}", "samples": entries})
        spec["observations"].append({"name": f"c{c}", "data": data.tolist()})
    return spec | {
        "measurements": [{"name": "m", "config": {"poi": "mu0", "parameters": []}}]
    }


def compare(size, backend, target):
    spec = workspace(*size)
    pyhf.set_backend(backend, "minuit", precision="64b")
    model = pyhf.Workspace(spec).model()
    data, cost = pyhf.Workspace(spec).data(model), fm.from_pyhf(spec, fm.ConwayChi2)
    results = {}

    def theirs():
        results["pyhf"] = pyhf.infer.mle.fit(data, model, return_uncertainties=True)

    if backend == "jax":
        theirs()  # compiles
    # pyhf takes up to minutes, so it is timed once.
    slow, (fast,) = timeit.timeit(theirs, number=1), seconds(lambda: fm.fit(cost))
    m = fm.fit(cost)
    for name in m.parameters:
        ((value, error),) = np.array(results["pyhf"])[model.config.par_slice(name)]
        np.testing.assert_allclose(
            [m.values[name], m.errors[name]], [value, error], atol=0.05 * error
        )
    title = "{} × {} bins, {} samples, {} systematics".format(*size)
    return [title, backend, duration(fast), duration(slow), ratio(slow / fast, target)]


if __name__ == "__main__":
    small, large = (1, 100, 3, 0), (5, 20, 8, 50)
    cases = (
        (small, "numpy", 500),
        (small, "jax", None),
        (large, "jax", 20),
        (large, "numpy", 20),
    )
    report(
        "A fit with errors, ConwayChi2 beside pyhf",
        ["workspace", "back end", "finitemc", "pyhf", "speed-up"],
        (compare(*case) for case in cases),
    )
