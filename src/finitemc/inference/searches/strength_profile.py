"""The profile of a cost along a signal's strength, fitted on demand."""

import math

from finitemc._typing import Floats
from finitemc.solver.exploring.survey import Survey
from finitemc.solver.problem import Problem
from finitemc.solver.result import Minimum
from finitemc.solver.statistic import PullFunction
from finitemc.solver.tolerances import EQUALLY_LOW


class StrengthProfile:
    """The fits at fixed strengths. Each is kept, and gives a start to later ones."""

    def __init__(self, problem: Problem, index: int, landscape: Survey) -> None:
        self.problem = problem
        self.best = landscape.best
        self.rivals = landscape.rivals
        self._index = index
        self._fits = {float(fit.x[index]): fit for fit in (self.best, *self.rivals)}
        self._needs_two_starts = False

    def fit_at(self, strength: float) -> Minimum:
        """Return the fit with the strength fixed at this value."""
        if strength not in self._fits:
            self._fits[strength] = self._new_fit(strength)
        return self._fits[strength]

    def _new_fit(self, strength: float) -> Minimum:
        point = {self._index: strength}
        start = self._start(strength)
        if not self._needs_two_starts:
            found = self.problem.minimize(start, point)
            if found.valid:
                return found
        return self.problem.solve(start, point)

    def _start(self, strength: float) -> Floats:
        """Extrapolate from the two nearest fits, or take the nearest if that reaches too far."""
        nearest, *others = sorted(self._fits, key=lambda known: abs(known - strength))
        start = self._fits[nearest].x
        if not others:
            return start
        step = strength - nearest
        baseline = others[0] - nearest
        if abs(step) < 2 * abs(baseline):
            start = start + (self._fits[others[0]].x - start) * (step / baseline)
        return start

    def sigmas(self, strength: float) -> float:
        """Return the square root of the one-sided test statistic at this strength."""
        if strength <= self.best.x[self._index]:
            return 0.0
        return math.sqrt(max(self.fit_at(strength).value - self.best.value, 0.0))

    def confirm(self, strength: float) -> bool:
        """Check that a second start finds no lower fit at this strength.

        If it finds one, the known fits are dropped, and all later fits try both starts.
        """
        if self._needs_two_starts or strength <= self.best.x[self._index]:
            return True
        known = self.fit_at(strength)
        retried = self.problem.solve(known.x, {self._index: strength})
        if retried.value > known.value - EQUALLY_LOW:
            return True
        self._needs_two_starts = True
        self._fits = {float(self.best.x[self._index]): self.best}
        return False


class PullProfile(StrengthProfile):
    """The separation of each strength from zero, as the debiased test sees it.

    It replaces the profile on Asimov data, which would share their noise with the MC.
    """

    def __init__(
        self, problem: Problem, index: int, landscape: Survey, pull: PullFunction
    ) -> None:
        super().__init__(problem, index, landscape)
        self._pull = pull

    def sigmas(self, strength: float) -> float:
        """Return by how much the test's pull falls between zero and this strength."""
        return max(self._pull_at(0.0) - self._pull_at(strength), 0.0)

    def _pull_at(self, strength: float) -> float:
        return self._pull(self.fit_at(strength).x, self.problem.free)
