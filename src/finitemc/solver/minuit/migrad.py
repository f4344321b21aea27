"""Migrad and Hesse, for sums with other people's costs.

Minuit's steps and tests assume errors near 1, so it gets the parameters in units of theirs.
"""

import contextlib
import math
from collections.abc import Iterator

import numpy as np
from iminuit import Minuit

from finitemc._typing import Bools, Floats
from finitemc.engine.terms import Total
from finitemc.solver.newton.state import (
    CONVERGED,
    FLAT,
    KINK,
    STALLED,
    UNDEFINED,
)
from finitemc.solver.result import Effort, Minima

# In errors. Further limits only cost Minuit digits, and are kept by clipping.
_FAR = 1e5
# In −ln L: two attempts that end this close have found the same.
_SAME = 0.005
_ROUNDS = 4


@contextlib.contextmanager
def _silenced(minuit: Minuit) -> Iterator[None]:
    """Keep Minuit from printing about fits whose failure is reported anyway."""
    level, minuit.print_level = minuit.print_level, minuit.print_level or -1
    try:
        yield
    finally:
        # The level is global, so −1 may be another thread's doing.
        minuit.print_level = max(level, 0)


class _Scaled:
    """A Minuit object over the free parameters, in ``units`` from ``origin``."""

    def __init__(
        self, total: Total, origin: Floats, free: Bools, bounds: Floats, units: Floats
    ) -> None:
        self._total, self._origin, self._free, self._bounds = (
            total,
            origin,
            free,
            bounds,
        )
        self.units = np.minimum(units, bounds[1] - bounds[0])[free]
        limits = (bounds[:, free] - origin[free]) / self.units
        limits = np.where(abs(limits) > _FAR, [[-math.inf], [math.inf]], limits)
        # Minuit's transformation is flat at a limit, where it would stay.
        start = np.clip(0.0, limits[0] + 0.05, limits[1] - 0.05)
        self.minuit = self._at(start)
        self.minuit.limits, self.minuit.errors = limits.T, 1.0

    def _at(self, start: Floats) -> Minuit:
        names = [f"x{i}" for i in range(len(start))]
        gradient = self._gradient if self._total.has_gradient else False
        minuit = Minuit(self._value, start, grad=gradient, name=names)
        minuit.errordef, minuit.precision = 0.5, self._total.precision
        return minuit

    def hesse(self, covariance: Floats) -> bool:
        """Fill in the covariance at Migrad's result. Returns whether it is accurate."""
        # A limit's transformation would distort it, so step a little inside and drop them.
        low, high = np.transpose(list(self.minuit.limits))
        inside = np.clip(self.minuit.values, low + 0.02, high - 0.02)
        minuit = self._at(inside)
        minuit.errors = 0.01
        with _silenced(minuit):
            minuit.hesse()
        if minuit.covariance is None:
            return False
        matrix = np.array(minuit.covariance)
        covariance[np.ix_(self._free, self._free)] = matrix * np.outer(
            self.units, self.units
        )
        return bool(minuit.accurate) and _separable(matrix)

    def point(self, scaled: Floats) -> Floats:
        """All parameters, in their own units."""
        x = self._origin.copy()
        x[self._free] += scaled * self.units
        return x.clip(*self._bounds)

    def _value(self, scaled: Floats) -> float:
        # Minuit may have lost its way, which is no fault of the model.
        if np.isnan(scaled).any():
            return math.nan
        return self._total.value(self.point(scaled).tobytes()) / (
            2 * self._total.errordef
        )

    def _gradient(self, scaled: Floats) -> Floats:
        if np.isnan(scaled).any():
            return scaled
        gradient = self._total.gradient(self.point(scaled))[self._free]
        return np.asarray(gradient * self.units / (2 * self._total.errordef))


class Migrad:
    """An ``Engine``. ``ncall`` limits each attempt."""

    def __init__(self, total: Total, errors: Floats, ncall: int | None) -> None:
        self._total, self._errors, self._ncall = total, errors, ncall

    def __call__(
        self, starts: Floats, free: Bools, frame: Floats, effort: Effort, varied: bool
    ) -> Minima:
        found = Minima.blank(starts.clip(*frame[:2]), effort)
        for job, own in enumerate(np.broadcast_to(free, starts.shape)):
            covariance = found.covariances[job] if effort.covariances else None
            try:
                status, value, *rest = self._one(
                    found.x[job], own, frame[:2], effort, covariance
                )
            except (ValueError, ArithmeticError):  # the model is undefined on the way
                status, value, rest = UNDEFINED, math.nan, [math.nan, 0.0, 0]
            found.outcomes[job] = status, value - self._total.constant, *rest
        return found

    def _one(
        self,
        x: Floats,
        free: Bools,
        bounds: Floats,
        effort: Effort,
        covariance: Floats | None,
    ) -> tuple[int, float, float, float, int]:
        """Moves ``x``, fills in the covariance, and returns the columns of an outcome."""
        if not free.any():
            value = self._total.value(x.tobytes()) / (2 * self._total.errordef)
            return UNDEFINED if math.isnan(value) else CONVERGED, value, 0.0, 1.0, 1
        units, calls, before = self._errors.copy(), 0, math.nan
        for attempt in range(_ROUNDS if effort.confirm else 1):
            if covariance is not None:
                self._measure_units(x, free, bounds, units)
            scaled = _Scaled(self._total, x.copy(), free, bounds, units)
            minuit = scaled.minuit
            minuit.tol = 1e-3 if covariance is not None else 1e-2
            if attempt >= 2:
                minuit.strategy, minuit.tol = 2, None
            with _silenced(minuit):
                minuit.migrad(self._ncall, iterate=2)
            calls += minuit.nfcn
            if not np.isfinite([minuit.fval, *minuit.values]).all():
                return UNDEFINED, math.nan, math.nan, 0.0, calls
            x[:] = scaled.point(np.array(minuit.values))
            # At a kink, Migrad cannot tell that it has arrived. Two paths that end equally low can.
            agrees = (
                abs(minuit.fval - before) < _SAME
                and not minuit.fmin.has_reached_call_limit
            )
            status, before = CONVERGED if minuit.valid else STALLED, minuit.fval
            if status == STALLED and agrees and attempt >= 2:
                status = KINK
            if status <= KINK and (covariance is None or agrees):
                break
            if minuit.accurate and not minuit.fmin.has_parameters_at_limit:
                units[free] = np.array(minuit.errors) * scaled.units
        outcome = minuit.fval, minuit.fmin.edm
        if (
            covariance is not None
            and not scaled.hesse(covariance)
            and status == CONVERGED
        ):
            status = FLAT
        return status, *outcome, float(status == CONVERGED), calls

    def _measure_units(
        self, x: Floats, free: Bools, bounds: Floats, units: Floats
    ) -> None:
        """Find for each parameter a step over which the cost bends by about one."""
        for i in np.flatnonzero(free).tolist():
            (low, high), step, moved = bounds[:, i].tolist(), float(units[i]), x.copy()
            for _ in range(10):
                step = min(step, (high - low) / 2)
                middle, values = min(max(x[i], low + step), high - step), []
                for moved[i] in np.clip(
                    [middle - step, middle, middle + step], low, high
                ):
                    values.append(self._value_or_nan(moved))
                bend = abs(values[0] - 2 * values[1] + values[2]) / self._total.errordef
                if 1e-2 < bend < 1e2:
                    units[i] = step / math.sqrt(bend)
                    break
                lost = bend < 1e-13 * abs(values[1]) or bend == 0
                step *= (
                    1e6 if lost else max(bend**-0.5, 1e-6) if bend < math.inf else 1e-6
                )

    def _value_or_nan(self, x: Floats) -> float:
        try:
            with np.errstate(all="ignore"):
                return self._total.value(x.tobytes())
        except (ValueError, ArithmeticError):
            return math.nan


def _separable(covariance: Floats) -> bool:
    """Hesse can take a flat direction for a shallow one; 5e-4 is a correlation of 0.9995."""
    errors = np.sqrt(covariance.diagonal())
    if not (errors > 0).all():
        return False
    return bool(np.linalg.eigvalsh(covariance / np.outer(errors, errors))[0] > 5e-4)
