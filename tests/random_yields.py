"""Yields of random workspaces beside pyhf's, whose errors come from its full covariance."""

import numpy as np
from random_workspaces import Peer, workspace
from real_models import quietly

import finitemc as fm

#: In errors for yields, and as a fraction for their errors.
TOLERANCE = 2e-3
STEP = 1e-4


def shuffled_workspace(seed):
    """Its modifiers and samples are in any order, and its data have a raised signal."""
    spec = workspace(seed)
    rng = np.random.default_rng(seed)
    for channel, observed in zip(spec["channels"], spec["observations"], strict=True):
        total = np.sum([each["data"] for each in channel["samples"]], axis=0)
        total += channel["samples"][0]["data"]
        observed["data"] = (total * rng.normal(1, 0.04, len(total))).tolist()
        rng.shuffle(channel["samples"])
        for sample in channel["samples"]:
            rng.shuffle(sample["modifiers"])
    return spec


def derivatives(function, x, free):
    moves = STEP * np.eye(len(x))[free]
    return np.array([(function(x + h) - function(x - h)) / (2 * STEP) for h in moves])


def covariance(log_likelihood, x, free):
    def gradient(at):
        return derivatives(log_likelihood, at, free)

    return np.linalg.inv(-derivatives(gradient, x, free))


def largest_difference(found, peer, x, free, covariance):
    def by_sample(at):
        return peer.model.main_model.expected_data(at, return_by_sample=True)

    jacobian = derivatives(by_sample, x, free)
    config = peer.model.config
    pairs = []
    for channel, bins in config.channel_slices.items():
        result = found[channel]
        yields, slopes = by_sample(x)[:, bins], jacobian[..., bins]
        for i, name in enumerate(config.samples):
            ours = result.components[name]
            pairs.append((ours.values(), ours.variances(), yields[i], slopes[:, i]))
            summed = result.yields[name]
            pairs.append(
                (summed, summed.error**2, yields[i].sum(), slopes[:, i].sum(1))
            )
        ours, summed = result.total, result.total_yield
        pairs.append((ours.values(), ours.variances(), yields.sum(0), slopes.sum(1)))
        pairs.append((summed, summed.error**2, yields.sum(), slopes.sum((1, 2))))
    differences = []
    for value, variance, expected, slope in pairs:
        error = np.sqrt(np.sum(slope * (covariance @ slope), axis=0))
        both = np.abs([value - expected, np.sqrt(variance) - error])
        differences.append(np.max(both / np.maximum(error, 1e-3)))
    return max(differences)


def differences(seed):
    """The largest difference before the fit, and that after it."""
    spec = shuffled_workspace(seed)
    peer = Peer(spec)
    model = peer.model
    cost = quietly(fm.from_pyhf, spec, "native")

    def constraints(x):
        return model.constraint_logpdf(np.array(model.config.auxdata), x)

    def everything(x):
        return model.logpdf(x, peer.data)[0]

    constrained = peer.free & np.array(
        [not name.startswith(("mu", "free")) for name in peer.names]
    )
    prior = covariance(constraints, peer.start, constrained)
    before = largest_difference(fm.yields(cost), peer, peer.start, constrained, prior)

    x = peer.fit({})[1]
    # A factor that is solved in its bin does not move once it is on a bound.
    solved = np.array([name not in cost.start for name in peer.names])
    on_bound = np.abs(peer.bounds - x[:, np.newaxis]).min(axis=1) < 1e-7
    free = peer.free & ~(solved & on_bound)
    found = quietly(lambda: fm.yields(fm.fit(cost)))
    return before, largest_difference(
        found, peer, x, free, covariance(everything, x, free)
    )
