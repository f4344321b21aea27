"""Constraints for systematics, and the slips that lose one."""

import collections
import difflib
from collections.abc import Container
from dataclasses import replace
from typing import Any

import numpy as np

from finitemc._messages import listing, nearest, warn
from finitemc.binning.axis import Axis
from finitemc.binning.grid import Grid
from finitemc.cost.hooks import ChannelCost, Sum, SystematicConstraints, total_of
from finitemc.description.parameters import Parameter
from finitemc.engine.channel import Channel
from finitemc.engine.terms import Gaussian, Total
from finitemc.likelihoods.base import POISSON_FORM
from finitemc.model.model import Model
from finitemc.model.templates.source import TemplateSource
from finitemc.model.templates.systematics import linear


class PoissonConstraint(ChannelCost):
    """A count whose mean is ``rate`` times a parameter. As a channel, it has toys like any."""

    def __init__(
        self, name: str, parameter: Parameter, count: float, rate: float
    ) -> None:
        grid = Grid([Axis(np.arange(2.0))], "drop", has_edges=False)
        grid.name = f"constraint of {name}"
        source = TemplateSource(
            name, np.array([[rate], [0.0]]), [linear(name)], {}, {name: parameter}
        )
        channel = Channel(
            replace(POISSON_FORM, errordef=1.0),
            type(self).__name__,
            grid,
            np.array([count], np.float64),
            None,
            None,
            Model([source]),
            "skip",
            np.ones(1, bool),
            np.zeros(1, bool),
            auxiliary=True,
        )
        self._declare(channel.parameters, 0)
        self._hold(channel)


def constrained(cost: Any) -> Sum:
    """The cost plus one unit Gaussian for each systematic that has no constraint yet.

    A systematic gets one however many channels share it, also when constrained costs are
    added or constrained again. One that a ``NormalConstraint`` covers gets none.

    A list of costs is added up. Like every sum in iminuit, the result is in units of χ² and has ``errordef`` 1.
    """
    cost = Sum(cost)
    if not (loose := _unconstrained(total_of(cost))):
        return cost  # type: ignore[no-any-return]
    centres, widths = zip(*loose.values(), strict=True)
    return Sum(cost, SystematicConstraints(list(loose), centres, widths))


def _unconstrained(total: Total) -> dict[str, tuple[float, float]]:
    """Centre and width for each systematic that no Gaussian covers."""
    covered = {i for _, indices in total.gaussians for i in indices.tolist()}
    return {
        name: parameter.constraint
        for i, (name, parameter) in enumerate(total.parameters.items())
        if parameter.constraint and i not in covered
    }


def warn_of_constraints(total: Total, free: Container[str]) -> None:
    """Tell of constraints that are missing, that stand twice, or that act on nothing."""
    if loose := [name for name in _unconstrained(total) if name in free]:
        warn(
            f"The systematic {listing(map(repr, loose))} has no constraint, so it floats "
            "freely. Use fm.constrained(cost) instead."
        )
    if not (total.gaussians and total.channels):
        return
    names = list(total.parameters)
    automatic = (at.tolist() for term, at in total.gaussians if term.automatic)
    counts = collections.Counter(names[i] for indices in automatic for i in indices)
    if twice := [name for name, count in counts.items() if count > 1]:
        warn(
            f"The sum constrains the systematic {listing(map(repr, twice))} twice, which "
            "makes it too narrow. Use fm.constrained(cost) on the whole sum."
        )
    warn_of_orphans(total)


def warn_of_orphans(total: Total) -> None:
    """Tell of constraints on names that nothing else has, which may be misspelt."""
    others = (at.tolist() for term, at in total.terms if not isinstance(term, Gaussian))
    used, names = set[int]().union(*others), list(total.parameters)
    for gaussian, at in total.gaussians if total.channels else ():
        indices = at.tolist()
        orphans = [names[i] for i in indices if i not in used]
        known = [names[i] for i in sorted(used.difference(indices))] if orphans else []
        if gaussian.covariance.ndim == 2 and used.intersection(indices):
            # A published covariance may well cover more than this fit does.
            orphans = [
                name for name in orphans if difflib.get_close_matches(name, known)
            ]
        if orphans:
            warn(
                f"A NormalConstraint is on {listing(map(repr, orphans))}, which no other term "
                f"has, so it constrains nothing in the model. {nearest(orphans[0], known)}"
            )
