"""Gaussian constraints for systematics."""

from typing import Any

import numpy as np
from iminuit.util import describe

from finitemc._typing import Floats
from finitemc.cost.hooks import (
    NormalConstraint,
    Sum,
    SystematicConstraints,
    parameters_of,
    terms,
)


def constrained(cost: Any) -> Sum:
    """The cost plus one unit Gaussian for each systematic that has no constraint yet.

    A systematic gets one however many channels share it, also when constrained costs are
    added or constrained again. One that a ``NormalConstraint`` covers gets none.

    Like every sum in iminuit, the result is in units of χ² and has ``errordef`` 1.
    """
    loose = unconstrained(cost)
    if not loose:
        return Sum(cost)
    centres, widths = zip(*loose.values(), strict=True)
    return Sum(cost, SystematicConstraints(list(loose), centres, widths))


def covariance_of(constraint: NormalConstraint) -> Floats:
    """A Gaussian constraint's covariance, always as a matrix."""
    covariance, size = np.asarray(constraint.covariance), len(describe(constraint))
    return (
        covariance
        if covariance.ndim == 2
        else np.diag(np.broadcast_to(covariance, size))
    )


def unconstrained(cost: Any) -> dict[str, tuple[float, float]]:
    """Centre and width for each systematic that no Gaussian covers."""
    gaussians = (term for term in terms(cost) if isinstance(term, NormalConstraint))
    covered = {name for term in gaussians for name in describe(term)}
    return {
        name: parameter.constraint
        for name, parameter in parameters_of(terms(cost)).items()
        if parameter.constraint and name not in covered
    }
