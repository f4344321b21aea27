"""The minimiser for sums that include a cost from outside finitemc: Migrad and Hesse.

Minuit's steps and tests assume errors near 1, so it gets each parameter in units of its error.
"""

import functools
import math

import numpy as np
from iminuit import Minuit

from finitemc._jit import interrupts
from finitemc._settings import SharedSetting, run_with
from finitemc._typing import Bools, Floats
from finitemc.engine.terms import Total
from finitemc.solver.minimizer import Minimizer
from finitemc.solver.outcome import CONVERGED, FLAT, KINK, LOWEST, NOT_FINITE, STALLED
from finitemc.solver.result import Effort, FitOutcome, Minima
from finitemc.solver.tolerances import (
    HESSE_MARGIN,
    HESSE_STEP,
    LEAST_EIGENVALUE,
    MIGRAD_AGREEMENT,
    MIGRAD_FAR_BOUND,
    MIGRAD_FIT_TOL,
    MIGRAD_REFIT_TOL,
    MIGRAD_START_MARGIN,
    SIGNIFICANT_FRACTION,
    STEP_GROWTH,
    STEP_SHRINKAGE,
    USABLE_SECOND_DIFFERENCE,
)

_MOST_ATTEMPTS = 4
# After so many attempts, Migrad goes on with its most careful strategy.
_QUICK_ATTEMPTS = 2
# So many steps are tried for a second difference that measures a parameter's error.
_MOST_DIFFERENCES = 10


class Migrad(Minimizer):
    """Migrad, repeated until it is valid. ``ncall`` caps the evaluations of each attempt."""

    name = "Migrad"

    def __init__(self, total: Total, errors: Floats, ncall: int | None) -> None:
        self._total = total
        self._errors = errors
        self._ncall = ncall

    def minimize(
        self, starts: Floats, free: Bools, frame: Floats, effort: Effort, per_toy: bool
    ) -> Minima:
        """Run the fits one after another. An outside cost has no toys, so ``per_toy`` is unused."""
        bounds = frame[:2]
        found = Minima.blank(starts.clip(*bounds), effort)
        for row, own_free in enumerate(np.broadcast_to(free, starts.shape)):
            covariance = found.covariances[row] if effort.covariances else None
            try:
                outcome = self._fit(found.x[row], own_free, bounds, effort, covariance)
            except (ValueError, ArithmeticError) as error:  # the model is undefined
                self.note_refusal(error)
                outcome = FitOutcome(NOT_FINITE, math.nan, math.nan, 0.0, 0)
            found.outcomes[row] = outcome
            found.outcomes[row, LOWEST] -= self._total.constant
        return found

    def _fit(
        self,
        x: Floats,
        free: Bools,
        bounds: Floats,
        effort: Effort,
        covariance: Floats | None,
    ) -> FitOutcome:
        """Move ``x`` to the minimum, and fill in ``covariance`` if there is one."""
        if not free.any():
            value = self._total.value(x.tobytes()) / (2 * self._total.errordef)
            status = NOT_FINITE if math.isnan(value) else CONVERGED
            return FitOutcome(status, value, 0.0, 1.0, 1)

        precise = covariance is not None
        units = self._errors.copy()
        calls = 0
        last_value = math.nan
        for attempt in range(_MOST_ATTEMPTS if effort.confirm else 1):
            if precise:
                for i in np.flatnonzero(free).tolist():
                    units[i] = self._measured_error(x, i, bounds, float(units[i]))
            careful = attempt >= _QUICK_ATTEMPTS
            scaled = _ScaledMinuit(self._total, x.copy(), free, bounds, units)
            minuit = scaled.migrad(self._ncall, precise, careful)
            calls += minuit.nfcn
            if not np.isfinite([minuit.fval, *minuit.values]).all():
                return FitOutcome(NOT_FINITE, math.nan, math.nan, 0.0, calls)
            x[:] = scaled.point(np.array(minuit.values))

            agrees = (
                abs(minuit.fval - last_value) < MIGRAD_AGREEMENT
                and not minuit.fmin.has_reached_call_limit
            )
            last_value = minuit.fval
            status = _status(minuit, agrees and careful)
            if status <= KINK and (agrees or not precise):
                break
            if minuit.accurate and not minuit.fmin.has_parameters_at_limit:
                units[free] = np.array(minuit.errors) * scaled.units

        if covariance is not None:
            accurate = scaled.hesse(covariance)
            if status == CONVERGED and not accurate:
                status = FLAT
        conditioning = 1.0 if status == CONVERGED else 0.0
        return FitOutcome(status, minuit.fval, minuit.fmin.edm, conditioning, calls)

    def _measured_error(self, x: Floats, i: int, bounds: Floats, guess: float) -> float:
        """Measure a parameter's error from a second difference, or else return ``guess``."""
        low, high = bounds[:, i].tolist()
        least, most = USABLE_SECOND_DIFFERENCE
        step = guess
        for _ in range(_MOST_DIFFERENCES):
            step = min(step, (high - low) / 2)
            middle = min(max(x[i], low + step), high - step)
            positions = np.clip([middle - step, middle, middle + step], low, high)
            left, centre, right = (self._value_at(x, i, each) for each in positions)
            difference = abs(left - 2 * centre + right) / self._total.errordef
            if least < difference < most:
                return step / math.sqrt(difference)
            if difference < SIGNIFICANT_FRACTION * abs(centre) or difference == 0:
                step *= STEP_GROWTH
            elif difference < math.inf:
                step *= max(difference**-0.5, STEP_SHRINKAGE)
            else:
                step *= STEP_SHRINKAGE
        return guess

    def _value_at(self, x: Floats, i: int, position: float) -> float:
        """Return the cost with one parameter moved, or NaN if the model is undefined there."""
        moved = x.copy()
        moved[i] = position
        try:
            with np.errstate(all="ignore"):
                return self._total.value(moved.tobytes())
        except (ValueError, ArithmeticError):
            return math.nan


def _status(minuit: Minuit, reproduced: bool) -> int:
    if minuit.valid:
        return CONVERGED
    # At a kink Migrad cannot tell that it has arrived, but two paths that end equally low can.
    return KINK if reproduced else STALLED


class _ScaledMinuit:
    """Minuit over the free parameters, which it measures from ``origin`` in ``units``."""

    def __init__(
        self, total: Total, origin: Floats, free: Bools, bounds: Floats, units: Floats
    ) -> None:
        self._total = total
        self._origin = origin
        self._free = free
        self._bounds = bounds
        self.units = np.minimum(units, bounds[1] - bounds[0])[free]
        scaled = (bounds[:, free] - origin[free]) / self.units
        unbounded = [[-math.inf], [math.inf]]
        scaled = np.where(abs(scaled) > MIGRAD_FAR_BOUND, unbounded, scaled)
        low, high = scaled
        start = np.clip(0.0, low + MIGRAD_START_MARGIN, high - MIGRAD_START_MARGIN)
        self._minuit = self._new_minuit(start)
        self._minuit.limits = scaled.T
        self._minuit.errors = 1.0

    def migrad(self, ncall: int | None, precise: bool, careful: bool) -> Minuit:
        """Run Migrad, and return the Minuit object with its scaled result."""
        minuit = self._minuit
        if careful:
            minuit.strategy = 2
        else:
            minuit.tol = MIGRAD_FIT_TOL if precise else MIGRAD_REFIT_TOL
        run_with([_SILENCE], lambda: minuit.migrad(ncall, iterate=2))
        return minuit

    def hesse(self, covariance: Floats) -> bool:
        """Fill in the covariance at Migrad's result, and return whether it is accurate."""
        # The transformation for a bound would distort it, so step inside and drop the bounds.
        low, high = np.transpose(list(self._minuit.limits))
        inside = np.clip(self._minuit.values, low + HESSE_MARGIN, high - HESSE_MARGIN)
        minuit = self._new_minuit(inside)
        minuit.errors = HESSE_STEP
        run_with([_SILENCE], minuit.hesse)
        if minuit.covariance is None:
            return False
        scaled = np.array(minuit.covariance)
        units = np.outer(self.units, self.units)
        covariance[np.ix_(self._free, self._free)] = scaled * units
        return bool(minuit.accurate) and _is_separable(scaled)

    def point(self, scaled: Floats) -> Floats:
        """Convert the scaled free parameters to all parameters in their own units."""
        x = self._origin.copy()
        x[self._free] += scaled * self.units
        return x.clip(*self._bounds)

    def _new_minuit(self, start: Floats) -> Minuit:
        names = [f"x{i}" for i in range(len(start))]
        gradient = self._gradient if self._total.has_gradient else False
        minuit = Minuit(self._value, start, grad=gradient, name=names)
        minuit.errordef = Minuit.LIKELIHOOD
        minuit.precision = self._total.precision
        return minuit

    def _value(self, scaled: Floats) -> float:
        interrupts.check()
        # Minuit may have lost its way, which is no fault of the model.
        if np.isnan(scaled).any():
            return math.nan
        value = self._total.value(self.point(scaled).tobytes())
        return value / (2 * self._total.errordef)

    def _gradient(self, scaled: Floats) -> Floats:
        if np.isnan(scaled).any():
            return scaled
        gradient = self._total.gradient(self.point(scaled))[self._free]
        return np.asarray(gradient * self.units / (2 * self._total.errordef))


@functools.cache
def _any_minuit() -> Minuit:
    """Minuit's print level is global, but only an object gives access to it."""
    return Minuit(lambda x: x, 0.0)


def _is_quiet() -> bool:
    """Whether there is nothing to silence, as also where the user has asked for output."""
    return bool(_any_minuit().print_level != 0)


def _set_quiet(quiet: bool) -> None:
    _any_minuit().print_level = -1 if quiet else 0


#: This keeps Minuit from printing about fits whose failure is reported anyway.
_SILENCE = SharedSetting(_is_quiet, _set_quiet, True)


def _is_separable(covariance: Floats) -> bool:
    """Whether no parameters are so correlated that Hesse may have missed a flat direction."""
    errors = np.sqrt(covariance.diagonal())
    if not (errors > 0).all():
        return False
    correlation = covariance / np.outer(errors, errors)
    return bool(np.linalg.eigvalsh(correlation)[0] > LEAST_EIGENVALUE)
