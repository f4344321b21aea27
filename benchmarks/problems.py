"""Template fits of any size, built alike for finitemc and its peers."""

from functools import partial

import numpy as np
from iminuit import Minuit
from iminuit.cost import Template
from measure import duration, ratio, seconds

import finitemc as fm

SIZES = [(15, 2), (100, 3), (1_000, 5), (10_000, 10), (100_000, 10)]


def templates(bins, samples, weighted=True, seed=1):
    """Data, and peaks on a pedestal with about 50 MC events a bin in total."""
    rng = np.random.default_rng(seed)
    x = (np.arange(bins) + 0.5) / bins
    centres = (np.arange(samples)[:, None] + 0.5) / samples
    shapes = 0.2 + np.exp(-0.5 * ((x - centres) * 3 * samples) ** 2)
    shapes *= 50 / shapes.sum(axis=0).mean()
    events = rng.poisson(shapes).astype(float)
    events[0, events.sum(axis=0) == 0] = 1
    weight = rng.uniform(1.5, 2.5, (samples, 1)) if weighted else np.ones((samples, 1))
    data = rng.poisson(1.1 * (weight * shapes).sum(axis=0)).astype(float)
    return data, np.stack([events * weight, events * weight**2], axis=-1)


def pair(bins, samples, cost=fm.EffectiveBinnedNLL, method="asy"):
    """The same cost from finitemc and from iminuit, and start values for both."""
    data, mc = templates(bins, samples)
    model = {f"x{j}": fm.Template(t, normalize=True) for j, t in enumerate(mc)}
    ours = cost(np.stack([data, data], axis=-1), model)
    theirs = Template(data, np.arange(bins + 1.0), mc, method=method)
    return ours, theirs, list(ours.start.values())


def large_workspace(channels=20, systematics=300):
    """Channels of 50 bins and 10 samples, with 10 to 60 MC events a bin.

    Each systematic acts on two samples in all channels, and every third also on their shapes.
    """
    rng, x = np.random.default_rng(1), (np.arange(50) + 0.5) / 50
    acted_on = [rng.choice(10, 2, replace=False) for _ in range(systematics)]
    spec = {"channels": [], "observations": [], "version": "1.0.0"}
    for c in range(channels):
        samples = []
        for j in range(10):
            nominal = 35 + 25 * np.cos(rng.uniform(2, 8) * x + rng.uniform(0, 6))
            modifiers = [(f"stat{c}", "staterror", np.sqrt(nominal).tolist())]
            modifiers += [(f"mu{j}", "normfactor", None)] * (j < 3)
            for s in (s for s in range(systematics) if j in acted_on[s]):
                up, down = (1 + rng.normal(0.02, 0.005, 2) * [1, -1]).tolist()
                modifiers.append((f"s{s}", "normsys", {"hi": up, "lo": down}))
                if s % 3 == 0:
                    shift = (
                        0.02
                        * nominal
                        * np.cos(rng.uniform(2, 12) * x + rng.uniform(0, 6))
                    )
                    sides = {
                        "hi_data": (nominal + shift).tolist(),
                        "lo_data": (nominal - shift).tolist(),
                    }
                    modifiers.append((f"s{s}", "histosys", sides))
            listed = [
                dict(zip(("name", "type", "data"), m, strict=True)) for m in modifiers
            ]
            samples.append(
                {"name": f"x{j}", "data": nominal.tolist(), "modifiers": listed}
            )
        data = rng.poisson(np.sum([each["data"] for each in samples], axis=0))
        spec["channels"].append({"name": f"c{c}", "samples": samples})
        spec["observations"].append({"name": f"c{c}", "data": data.tolist()})
    config = {"poi": "mu0", "parameters": []}
    return spec | {"measurements": [{"name": "m", "config": config}]}


def call_speed(ours, theirs, start, target):
    """Two cells: the time of a call, and its speed-up."""
    np.testing.assert_allclose(ours(*start), theirs(*start), rtol=1e-9)
    fast, slow = seconds(partial(ours, *start), partial(theirs, *start))
    return [duration(fast), ratio(slow / fast, target)]


def fitted(cost, start):
    """A new Minuit after Migrad and Hesse."""
    return Minuit(cost, *start).migrad().hesse()


def assert_same_fit(ours, theirs):
    """Values within a tenth of their error, and errors within 3%."""
    assert ours.valid
    assert theirs.valid
    shifts = (np.array(ours.values) - theirs.values) / theirs.errors
    assert np.abs(shifts).max() < 0.1, shifts
    np.testing.assert_allclose(ours.errors, theirs.errors, rtol=0.03)
