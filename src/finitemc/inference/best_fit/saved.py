"""A saved fit, which has no model."""

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from iminuit import Minuit, util

from finitemc._typing import Bools, Floats
from finitemc.cost.spectrum import Spectrum, spectrum_at
from finitemc.inference.tolerances import STALE_ABSOLUTE_CHANGE, STALE_RELATIVE_CHANGE
from finitemc.solver.minuit import handover
from finitemc.solver.problem import Problem

_MINOS_FIELDS = (
    "number",
    "name",
    "lower",
    "upper",
    "is_valid",
    "lower_valid",
    "upper_valid",
    "at_lower_limit",
    "at_upper_limit",
    "at_lower_max_fcn",
    "at_upper_max_fcn",
    "lower_new_min",
    "upper_new_min",
    "nfcn",
    "min",
)


@dataclass(repr=False, eq=False)
class SavedFit:
    """The contents of a saved fit, which also serve as the cost of the loaded Minuit object.

    The order of the fields is part of the file format.
    """

    names: list[str]
    values: Floats
    errors: Floats
    bounds: Floats
    free: Bools
    errordef: float
    ndata: float
    #: The fields of a ``Verdict``, or ``None`` if no fit has run.
    verdict: list[Any] | None
    #: The fields of each Minos error.
    minos: list[list[Any]]
    priors: dict[str, tuple[float, float]]
    spectra: list[Spectrum]

    @classmethod
    def of(cls, m: Minuit) -> "SavedFit":
        """Collect the present state of a Minuit object."""
        problem = Problem.of(m)
        cost = problem.objective.cost
        if isinstance(cost, cls):
            spectra = cost.spectra
        else:
            _refuse_stale_fit(m, problem)
            spectra = [
                spectrum_at(channel, problem.values[indices])
                for channel, indices in problem.total.regions
            ]
        # The problem has replaced unusable errors, so these come from Minuit itself.
        _, parameters = handover.read(m)
        minos = [
            [getattr(error, field) for field in _MINOS_FIELDS]
            for error in m.merrors.values()
        ]
        return cls(
            list(parameters.names),
            parameters.values,
            parameters.errors,
            parameters.bounds,
            parameters.free,
            m.errordef,
            getattr(cost, "ndata", np.nan),
            _verdict_fields(m),
            minos,
            priors_of(problem),
            spectra,
        )

    def minuit(self) -> Minuit:
        """Make a Minuit object that prints and draws as the saved one did."""
        objective = handover.MinuitFunction(self, False, True, self.errordef)
        parameters = handover.MinuitParameters(
            tuple(self.names), self.values, self.errors, self.bounds, self.free
        )
        if self.verdict is None:
            return handover.at_start(objective, parameters)
        verdict = handover.Verdict(*self.verdict)
        minos = [util.MError(*fields) for fields in self.minos]
        return handover.at_minimum(objective, parameters, verdict, minos=minos)

    def __call__(self, *_: Any) -> NoReturn:
        raise RuntimeError(
            "This fit was loaded from a file, which holds no model. Build the cost again, and start "
            "from the loaded values: fm.fit(cost, **m.values.to_dict()); fix and limit parameters as before."
        )

    def visualize(self, _: Any) -> None:
        """Draw the spectra as they were when the fit was saved."""
        from finitemc.plot.summary import draw_fit

        draw_fit(
            self.spectra, self.priors, dict(zip(self.names, self.values, strict=True))
        )


def _refuse_stale_fit(m: Minuit, problem: Problem) -> None:
    if m.fmin is None:
        return
    change = problem.value(problem.values) - m.fmin.fval / problem.total.errordef
    if abs(change) > STALE_ABSOLUTE_CHANGE + STALE_RELATIVE_CHANGE * abs(m.fmin.fval):
        raise ValueError(
            "The values or the cost have changed since this fit, so it is stale. Save fm.fit(m)."
        )


def _verdict_fields(m: Minuit) -> list[Any] | None:
    """List what a Minuit object reports about its minimum, or return ``None`` before a fit."""
    fmin = m.fmin
    if fmin is None:
        return None
    covariance = None if m.covariance is None else np.array(m.covariance)
    verdict = handover.Verdict(
        fmin.fval,
        covariance,
        m.valid,
        m.accurate,
        fmin.edm,
        fmin.nfcn,
        fmin.algorithm,
        fmin.time,
    )
    return list(verdict)


def priors_of(problem: Problem) -> dict[str, tuple[float, float]]:
    """Return each constrained parameter's centre and width by name, also for a loaded fit."""
    cost = problem.objective.cost
    return cost.priors if isinstance(cost, SavedFit) else problem.total.named_priors()
