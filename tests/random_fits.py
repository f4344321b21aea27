"""Random fits that can be restated in ways that must not matter, and their referee.

The tests run a few of them, and ``studies/fits.py`` many.
"""

import warnings
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from iminuit import Minuit
from iminuit.cost import NormalConstraint
from scipy import optimize

import finitemc as fm

CHANGES = ("units", "bounds", "order", "start")


@dataclass
class Sample:
    kind: str
    scale: str
    sumw: np.ndarray
    sumw2: np.ndarray
    systematics: dict


class Experiment:
    """Data of 1 to 10⁹ events, and MC of 10⁻⁴ to 10⁴ times as many, in up to three channels."""

    def __init__(self, kind, seed):
        self.kind = kind
        rng = self.rng = np.random.default_rng(seed)
        # L_G refuses more than 10⁵ events in a bin.
        events = 10 ** rng.uniform(0, 4 if kind is fm.ConvolutionNLL else 9)
        ratio = 10 ** rng.uniform(-4, 4)
        samples, systematics = rng.integers(1, 4), rng.integers(0, 4)
        kinds = rng.choice(
            ["plain", "plain", "plain", "function", "events", "computed"], samples
        )
        self.truth = {f"x{j}": rng.uniform(0.5, 2) for j in range(samples)}
        self.channels = [
            self._channel(events, ratio, kinds, systematics)
            for _ in range(rng.integers(1, 4))
        ]
        self.sloped = bool({"events", "computed"} & set(kinds))

    def _channel(self, events, ratio, kinds, systematics):
        rng, bins = self.rng, self.rng.integers(len(kinds) + 2, 25)
        x, expected, samples = (np.arange(bins) + 0.5) / bins, 0.0, []
        for j, kind in enumerate(kinds):
            peak = np.exp(
                -0.5
                * ((x - (j + rng.random()) / len(kinds)) / rng.uniform(0.08, 0.3)) ** 2
            )
            rate = (
                (peak + 0.05)
                / (peak + 0.05).sum()
                * events
                * rng.uniform(0.1, 1)
                / len(kinds)
            )
            expected += self.truth[f"x{j}"] * rate
            # A sample has some MC, however little the ratio asks for.
            weight = min(1 / ratio, rate.sum() / 8)
            counts = rng.poisson(rate / weight) + (x == x[peak.argmax()])
            sumw, effects = counts * weight, {}
            for s in range(systematics if kind in ("plain", "function") else 0):
                tilt = rng.normal(0, 0.03) * np.cos(rng.uniform(2, 8) * x) + rng.normal(
                    0, 0.02
                )
                effects[f"n{s}"] = tilt if s % 2 else rng.uniform(1.01, 1.2)
            samples.append(Sample(kind, f"x{j}", sumw, sumw * weight, effects))
        return rng.poisson(expected), samples

    def cost(self, units=None, order=None):
        """With each parameter in its ``units``, and shuffled by the generator ``order``."""
        units, costs = units or {}, []
        for data, samples in _shuffled(self.channels, order):
            model = {
                each.scale: _component(
                    each, units.get(each.scale, 1.0), units.get("slope", 1.0)
                )
                for each in _shuffled(samples, order)
            }
            costs.append(
                self.kind((data, np.linspace(0, 1, len(data) + 1)), model, empty="skip")
            )
            # A Computed sample cannot tell where it has no MC.
            costs[-1].mask = np.any([each.sumw > 0 for each in samples], axis=0)
        if self.sloped:
            costs.append(NormalConstraint("slope", 0.0, 0.3 * units.get("slope", 1.0)))
        return fm.constrained(sum(costs[1:], costs[0]))

    def fit(self, change=None, reference=None):
        """The fit after one of the ``CHANGES``, and each parameter's unit in it."""
        rng, units, start = self.rng, {}, dict.fromkeys(self.truth, 1.0)
        if change == "units":
            units = {
                name: 10 ** rng.uniform(-45, 30) for name in [*self.truth, "slope"]
            }
            start = {name: units[name] for name in start}
        if change == "start":
            start = {name: 10 ** rng.uniform(-4, 4) for name in start}
        with warnings.catch_warnings(action="ignore", category=fm.FiniteMCWarning):
            cost = self.cost(units, rng if change == "order" else None)
            given = Minuit(cost, **cost.start | start)
            for name in given.parameters if change == "bounds" else ():
                far = (abs(reference.values[name]) + 10) * 10 ** rng.uniform(0, 30, 2)
                given.limits[name] = max(-far[0], given.limits[name][0]), far[1]
            return fm.fit(given), units


def _shuffled(items, rng):
    return items if rng is None else [items[i] for i in rng.permutation(len(items))]


def _function(body, name, columns="", slope=False):
    """A function whose first parameter has this name."""
    scope = {"body": body, "Annotated": Annotated}
    text = (
        f"def function({columns}{name}: Annotated[float, 0:] = 1.0{', slope=0.0' * slope}):"
        f" return body({columns.replace('*, ', '')}{name}{', slope' * slope})"
    )
    exec(text, scope)
    return scope["function"]


def _component(sample, unit, slope_unit):
    sumw, sumw2 = sample.sumw, sample.sumw2
    x = (np.arange(len(sumw)) + 0.5) / len(sumw)

    def weight(x, scale, slope):
        return scale / unit * np.exp(slope / slope_unit * (x - 0.5))

    if sample.kind == "computed":

        def simulate(scale, slope):
            return sumw * weight(x, scale, slope), sumw2 * weight(x, scale, slope) ** 2

        return fm.Computed(_function(simulate, sample.scale, slope=True))
    if sample.kind == "events":  # up to 30 a bin, which keep its sum
        counts = np.minimum(
            np.round(sumw**2 / np.where(sumw > 0, sumw2, 1)), 30
        ).astype(int)
        events = {"x": x.repeat(counts), "w": (sumw / counts.clip(1)).repeat(counts)}
        function = _function(
            lambda x, w, *values: w * weight(x, *values),
            sample.scale,
            "x, w, *, ",
            True,
        )
        return fm.Reweighted(events, function, "x")
    scale, factor = sample.scale, 1 / unit
    if sample.kind == "function":
        scale, factor = _function(lambda c: c / unit * (3 + c / unit) / 4, scale), 1.0
    systematics = {
        name: fm.Morph(sumw * factor * (1 + size), sumw * factor * (1 - size))
        if np.ndim(size)
        else fm.LogNormal(size)
        for name, size in sample.systematics.items()
    }
    moments = np.stack([sumw * factor, sumw2 * factor**2], axis=-1)
    return fm.Template(moments, scale, systematics=systematics)


def referee_gain(m, rng):
    """How far in χ² SciPy gets below a fit, from its values and from a point nearby.

    It sees the cost's values alone, in coordinates that the covariance makes round.
    """
    cost, x, (low, high) = m.fcn, np.array(m.values), np.transpose(list(m.limits))
    errors = np.minimum(m.errors, 10 * np.abs(x) + 10 * np.array(m.errors) * (x == 0))
    if m.accurate and not m.fmin.has_parameters_at_limit:
        axes = (
            np.linalg.cholesky(m.covariance.correlation()) * np.array(m.errors)[:, None]
        )
        bounds = None
    else:
        axes, bounds = (
            np.diag(errors),
            np.transpose([(low - x) / errors, (high - x) / errors]),
        )

    def rise(u):
        try:
            return (cost(np.clip(x + axes @ u, low, high)) - m.fval) / m.errordef
        except ValueError:
            return 1e30

    near = rng.normal(0, 0.01, len(x))
    starts = [np.zeros(len(x)), near if bounds is None else near.clip(*bounds.T)]
    options = {"eps": 1e-5, "maxiter": 15}
    with np.errstate(all="ignore"):
        return -min(
            optimize.minimize(
                rise, u, method="L-BFGS-B", bounds=bounds, options=options
            ).fun
            for u in starts
        )


def covariance_misfit(m):
    """How far the cost's second differences are from the unit matrix in such coordinates."""
    x, size = np.array(m.values), m.npar
    axes = (
        np.linalg.cholesky(m.covariance.correlation()) * np.array(m.errors)[:, None]
    ).T

    def bend(axis, step):
        return (m.fcn(x + step * axis) + m.fcn(x - step * axis) - 2 * m.fval) / (
            2 * step**2 * m.errordef
        )

    # A long step leaves a curved valley, and a short one meets rounding; one between is right.
    directions = [
        (axes[i] + axes[j]) / (2 if i == j else 2**0.5)
        for i in range(size)
        for j in range(i + 1)
    ]
    return max(
        min(abs(bend(each, step) - 1) for step in 10 ** -np.arange(1.5, 6, 0.5))
        for each in directions
    )


def disagreement(m, units, reference):
    """The largest difference of a value or an error from the reference's, in its errors."""
    return max(
        abs(mine[name] / units.get(name, 1.0) - theirs[name]) / reference.errors[name]
        for name in reference.parameters
        for mine, theirs in [(m.values, reference.values), (m.errors, reference.errors)]
    )


def judge(kind, seed):
    """For the plain fit and each change: whether it is right, or else what went wrong."""
    experiment = Experiment(kind, seed)
    reference, verdicts = experiment.fit()[0], {}
    for change in (None, *CHANGES):
        m, units = experiment.fit(change, reference) if change else (reference, {})
        higher = (m.fval - reference.fval) / m.errordef
        tolerance = 1e-3 + 1e-12 * abs(m.fval)
        if not m.valid:
            verdict = "not converged"
        elif referee_gain(m, experiment.rng) > tolerance:
            verdict = "no minimum"
        elif change is None:
            inside = m.accurate and not m.fmin.has_parameters_at_limit
            verdict = (
                "wrong errors" if inside and covariance_misfit(m) > 0.01 else "right"
            )
        elif not reference.valid:
            verdict = "right"
        elif abs(higher) > tolerance:
            verdict = "another minimum"
        else:
            both = m.accurate and reference.accurate
            verdict = (
                "differs"
                if both and disagreement(m, units, reference) > 0.01
                else "right"
            )
        verdicts[change or "plain"] = verdict
    return verdicts
