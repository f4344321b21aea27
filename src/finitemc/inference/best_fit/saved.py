"""A fit without its model."""

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from iminuit import Minuit, util

from finitemc._typing import Bools, Floats
from finitemc.cost.spectrum import Spectrum, spectrum_at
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
    """It stands in for the cost of a loaded Minuit object."""

    names: list[str]
    values: Floats
    errors: Floats
    limits: Floats
    free: Bools
    errordef: float
    ndata: float
    #: The fields of a ``Verdict``; or ``None`` if it never ran.
    verdict: list[Any] | None
    minos: list[list[Any]]
    priors: dict[str, tuple[float, float]]
    spectra: list[Spectrum]

    @classmethod
    def of(cls, m: Minuit) -> "SavedFit":
        """What a Minuit object holds now."""
        problem, setting, fmin = Problem.of(m), handover.read(m)[1], m.fmin
        cost, covariance = (
            problem.objective.cost,
            None if m.covariance is None else np.array(m.covariance),
        )
        if (
            fmin
            and not isinstance(cost, cls)
            and abs(problem.value(problem.values) - fmin.fval / problem.total.errordef)
            > 1e-4 + 1e-9 * abs(fmin.fval)
        ):
            raise ValueError(
                "The values or the cost have changed since this fit, so it is stale. Save fm.fit(m)."
            )
        verdict = fmin and [
            fmin.fval,
            covariance,
            m.valid,
            m.accurate,
            fmin.edm,
            fmin.nfcn,
            fmin.algorithm,
            fmin.time,
        ]
        spectra = [
            spectrum_at(term, problem.values[at]) for term, at in problem.total.regions
        ]
        return cls(
            list(setting.names),
            *setting[1:],
            m.errordef,
            getattr(cost, "ndata", np.nan),
            verdict,
            [
                [getattr(each, field) for field in _MINOS_FIELDS]
                for each in m.merrors.values()
            ],
            priors_of(problem),
            cost.spectra if isinstance(cost, cls) else spectra,
        )

    def minuit(self) -> Minuit:
        """A Minuit object that prints and draws as that one did."""
        objective = handover.MinuitFunction(self, False, True, self.errordef)
        setting = handover.MinuitParameters(
            tuple(self.names), self.values, self.errors, self.limits, self.free
        )
        if self.verdict is None:
            return handover.at_start(objective, setting)
        m = handover.at_minimum(objective, setting, handover.Verdict(*self.verdict))
        m.merrors.update({fields[1]: util.MError(*fields) for fields in self.minos})
        return m

    def __call__(self, *_: Any) -> NoReturn:
        raise RuntimeError(
            "This fit was loaded from a file, which holds no model. Build the cost again, and start "
            "from the loaded values: fm.fit(cost, **m.values.to_dict()); fix and limit parameters as before."
        )

    def visualize(self, _: Any) -> None:
        """Draw the spectra as they were when it was saved."""
        from finitemc.plot.summary import draw_fit

        draw_fit(
            self.spectra, self.priors, dict(zip(self.names, self.values, strict=True))
        )


def priors_of(problem: Problem) -> dict[str, tuple[float, float]]:
    """Centre and width by the name of each constrained parameter, also of a loaded fit."""
    cost = problem.objective.cost
    return cost.priors if isinstance(cost, SavedFit) else problem.total.named_priors()
