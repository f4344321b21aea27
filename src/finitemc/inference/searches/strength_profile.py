"""The profile of a cost along a signal's strength, fitted on demand."""

import math

import numpy as np

from finitemc._typing import Floats, Ints
from finitemc.debiasing.methods import variances, with_far_field
from finitemc.debiasing.parabola import without_outside_costs
from finitemc.debiasing.score_test import ScoreTest
from finitemc.engine.channel import Channel
from finitemc.inference.coverage.ensemble import Ensemble
from finitemc.solver.exploring.survey import Survey
from finitemc.solver.problem import Problem
from finitemc.solver.result import Minimum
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


class DebiasedAsimovProfile(StrengthProfile):
    """The separation of each strength from zero, as the debiased test sees it.

    It is the test on Asimov data at ``background``. Such data share their noise with the MC, and
    take it for information. So the separation is scaled by the ratio of the errors that Asimov
    data and the real data give at the ``best`` fit.
    """

    def __init__(
        self, problem: Problem, index: int, background: Floats, best: Floats
    ) -> None:
        assert isinstance(problem.statistic, ScoreTest)
        asimov = _on_asimov_data(problem, index, background)
        truth = Minimum(background, 0.0, True)
        super().__init__(
            with_far_field(asimov, background), index, Survey(truth, [], [])
        )
        self._scale = 0.0
        if problem.statistic.tested[index]:  # otherwise the MC cannot determine it
            if not np.array_equal(best, background):
                asimov = _on_asimov_data(problem, index, best)
            apparent, real = (
                variances(each, best)[index] for each in (asimov, problem)
            )
            self._scale = math.sqrt(apparent / real) if real < math.inf else 0.0

    def sigmas(self, strength: float) -> float:
        """Return by how many standard deviations Asimov data exclude this strength."""
        return self._scale and self._scale * super().sigmas(strength)

    def confirm(self, strength: float) -> bool:
        """The test is local, so there is no other fit to look for."""
        return True


def _on_asimov_data(problem: Problem, index: int, x: Floats) -> Problem:
    """Return the problem that tests the strength on the prediction at ``x``."""

    def without_negative_bins(channel: Channel, indices: Ints) -> Channel:
        # No data can equal such a prediction.
        is_possible = channel.samples.total(x[indices])[0] >= 0
        return channel.but(selected=channel.selected & is_possible)

    total = without_outside_costs(problem.total, x, problem.errors, problem.bounds)
    asimov = Ensemble(total.with_channels(without_negative_bins), x, fitted_mc=True).asimov
    test = ScoreTest(np.arange(len(x)) == index, naive=True)
    return problem.but(total=asimov, statistic=test)
