"""Seeded pyhf workspaces with every kind of modifier, scarce MC and zero yields, beside pyhf."""

import warnings

import numpy as np
import pyhf
from scipy import optimize

import finitemc as fm


def modifier(name, kind, data=None):
    return {"name": name, "type": kind, "data": data}


def workspace(seed):
    rng = np.random.default_rng(seed)
    channels, observations = [], []
    for channel, bins in (("sr", 3), ("cr", 2)):
        samples = []
        for name, size in (("signal", 8), ("top", 30), ("qcd", 20), ("fakes", 10)):
            nominal = size * rng.uniform(0.3, 1.7, bins)
            nominal *= name == "top" or rng.random(bins) > 0.2
            # From a third of an event to thirty, and errors where there is no yield.
            errors = np.maximum(nominal, 2) / np.sqrt(
                10 ** rng.uniform(-0.5, 1.5, bins)
            )
            errors *= rng.random(bins) > 0.1
            sides = {
                k: (nominal * rng.normal(1, 0.08, bins)).tolist()
                for k in ("hi_data", "lo_data")
            }
            norm = {"hi": rng.uniform(1.05, 1.2), "lo": rng.uniform(0.8, 0.95)}
            modifiers = [
                modifier("lumi", "lumi"),
                modifier("jes", "histosys", sides),
                modifier(f"xs_{name}", "normsys", norm),
            ]
            if name == "signal":
                nominal += (channel == "sr") * 3
                modifiers = [modifier("mu", "normfactor"), *modifiers[::2]]
            kinds = rng.choice(
                ["a", "a", "b", "own", "own", "none"], 1 + (rng.random() < 0.3)
            )
            for kind in dict.fromkeys(kinds):
                if kind == "own":
                    modifiers.append(
                        modifier(f"{channel}_{name}", "shapesys", errors.tolist())
                    )
                elif kind != "none":
                    modifiers.append(
                        modifier(f"{channel}_{kind}", "staterror", errors.tolist())
                    )
            if (channel, name, seed % 2) == ("cr", "qcd", 0):
                nominal += 5
                modifiers = [modifier("free", "shapefactor"), *modifiers[::2]]
            samples.append(
                {"name": name, "data": nominal.tolist(), "modifiers": modifiers}
            )
        channels.append({"name": channel, "samples": samples})
        total = np.sum([sample["data"] for sample in samples], axis=0)
        counts = rng.poisson(total * rng.uniform(0.7, 1.4, bins)) * (
            rng.random(bins) > 0.08
        )
        observations.append({"name": channel, "data": counts.tolist()})
    lumi = {
        "name": "lumi",
        "auxdata": [1.0],
        "sigmas": [0.03],
        "inits": [1.0],
        "bounds": [[0.5, 1.5]],
    }
    config = {"poi": "mu", "parameters": [lumi, {"name": "mu", "bounds": [[0, 200]]}]}
    return {
        "channels": channels,
        "observations": observations,
        "measurements": [{"name": "search", "config": config}],
        "version": "1.0.0",
    }


class Peer:
    """pyhf's likelihood, minimised tightly."""

    def __init__(self, spec):
        with warnings.catch_warnings(action="ignore"):
            self.model = pyhf.Workspace(spec).model(batch_size=None)
            self.data = np.array(pyhf.Workspace(spec).data(self.model))
            config = self.model.config
            self.start, self.bounds = (
                np.array(config.suggested_init()),
                np.array(config.suggested_bounds()),
            )
            self.free = ~np.array(config.suggested_fixed())
            self._batch = pyhf.Workspace(spec).model(batch_size=2 * len(self.start) + 1)
        self.names = config.par_names

    def fit(self, held, data=None):
        """−2 ln L and the parameters, with those in ``held`` at their values."""
        data = self.data if data is None else data
        x, free = self.start.copy(), self.free.copy()
        for name, value in held.items():
            x[self.names.index(name)], free[self.names.index(name)] = value, False
        moves = np.concatenate([np.zeros((1, len(x))), np.eye(len(x)), -np.eye(len(x))])

        def cost(values):
            x[free] = values
            steps = 1e-5 * np.where(self.bounds[:, 0] > 0, np.maximum(x, 1e-6), 1)
            points = (x + moves * steps).clip(*self.bounds.T)
            found = -2 * self._batch.logpdf(points, np.tile(data, (len(points), 1)))
            up, down = np.split(found[1:], 2)
            spans = np.subtract(*np.split(points[1:], 2)).diagonal()
            return found[0], ((up - down) / spans)[free]

        options = {"ftol": 1e-15, "gtol": 1e-7, "maxiter": 5000, "maxcor": 40}
        for _ in range(2):
            with np.errstate(all="ignore"):
                found = optimize.minimize(
                    cost, x[free], jac=True, bounds=self.bounds[free], options=options
                )
            x[free] = found.x
        return found.fun, x

    def cls(self, strength):
        """Observed and expected, by pyhf's own formulae on these fits."""
        if not hasattr(self, "_asimov"):
            self._best = self.fit({})
            self._asimov = self.model.expected_data(self.fit({"mu": 0.0})[1])
            self._asimov_best = self.fit({"mu": 0.0}, self._asimov)[0]
        above = strength > self._best[1][self.model.config.poi_index]
        root = np.sqrt(above * max(self.fit({"mu": strength})[0] - self._best[0], 0))
        asimov = np.sqrt(
            self.fit({"mu": strength}, self._asimov)[0] - self._asimov_best
        )
        calculator = pyhf.infer.calculators.AsymptoticCalculator(self.data, self.model)
        calculator.sqrtqmuA_v = asimov
        statistic = (
            root - asimov if root < asimov else (root**2 - asimov**2) / (2 * asimov)
        )
        both = calculator.distributions(strength)
        return [
            calculator.pvalues(statistic, *both)[2],
            *calculator.expected_pvalues(*both)[2],
        ]


def cost_differences(seed, points=3):
    """Our differences in −2 ln L, less pyhf's with the nuisances that we solve profiled."""
    spec, rng = workspace(seed), np.random.default_rng(seed)
    cost, peer, found = fm.from_pyhf(spec, "native"), Peer(spec), []
    for _ in range(points):
        point = {
            k: v * rng.uniform(0.5, 1.4) if v else rng.normal()
            for k, v in cost.start.items()
        }
        found.append(cost(point) - peer.fit(point)[0])
    return np.diff(found)


def limits_agree(seed, share=0.01):
    """For each of the six limits, whether pyhf's CLs crosses 5% within that share of it."""
    spec = workspace(seed)
    with warnings.catch_warnings(action="ignore", category=fm.FiniteMCWarning):
        limit, peer = (
            fm.upper_limit(fm.fit(fm.from_pyhf(spec, "native")), "mu"),
            Peer(spec),
        )
    return [
        bool(peer.cls(value * (1 - share))[i] > 0.05 > peer.cls(value * (1 + share))[i])
        for i, value in enumerate([limit.observed, *limit.expected])
    ]
