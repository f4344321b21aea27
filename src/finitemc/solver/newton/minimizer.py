"""The minimiser for finitemc's own costs and Gaussian constraints."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from finitemc._jit.calls import take_error
from finitemc._jit.compilation import address, entry
from finitemc._jit.records import Records
from finitemc._math import lapack
from finitemc._settings import run_with
from finitemc._typing import Bools, Floats, Ints
from finitemc.engine.objective import EXACT
from finitemc.engine.packed import Packed
from finitemc.engine.terms import Total
from finitemc.solver.minimizer import Minimizer
from finitemc.solver.newton import batch, bundle, iteration, line_search, subproblem
from finitemc.solver.newton.expansion import CostExpansion
from finitemc.solver.newton.state import NewtonRoutines
from finitemc.solver.outcome import (
    FLAT,
    INTERRUPTED,
    KINK,
    LOWEST,
    NOT_FINITE,
    OUTCOME_SIZE,
    STATUS,
)
from finitemc.solver.result import Effort, Minima
from finitemc.solver.tolerances import (
    BARRIER_HEIGHTS,
    BARRIER_PRECISION,
    BARRIER_RETREAT,
    LEAST_VARIANCE,
    SAME_KINK,
    VANISHING_YIELD,
)

#: With so many parameters the matrices take 1 GB, and each step some seconds.
MOST_PARAMETERS = 5000
# From so many parameters on, LAPACK is quicker than plain loops.
_MANY_PARAMETERS = 24
# A fit that takes no more evaluations than this began near its minimum.
_FEW_CALLS = 14
# So many Newton steps show whether a supposed kink is one.
_CHECKING_STEPS = 3
_NO_COVARIANCES = np.empty((0, 0, 0))
_NO_CONTEXT = contextlib.nullcontext()


class _StalledFit(NamedTuple):
    """The settings of one fit of a batch, in which Newton's method gave up."""

    toy: int
    free: Bools
    frame: Floats
    effort: Effort


class Newton(Minimizer):
    """Newton's method, followed where it stalls by two methods for minima on kinks."""

    name = "Newton"
    has_compiled_derivatives = True

    def __init__(self, total: Total, packed: Packed | None = None) -> None:
        size = len(total.parameters)
        if size > MOST_PARAMETERS:
            raise ValueError(
                f"The cost has {size:,} parameters, and a fit takes {MOST_PARAMETERS:,} at "
                "most. Prune or merge systematics, or give fixed scales as numbers."
            )
        self._total = total
        self._packed = packed or total.packed
        self._uses_lapack = size >= _MANY_PARAMETERS
        self._uses_blas = self._uses_lapack or self._packed.uses_blas

    def minimize(
        self, starts: Floats, free: Bools, frame: Floats, effort: Effort, per_toy: bool
    ) -> Minima:
        """Run all fits in one compiled call, and then rescue those that failed."""
        toys = np.arange(len(starts)) if per_toy else np.zeros(len(starts), np.int64)
        task = starts, free, toys, frame, effort
        if self._uses_blas:
            return run_with(lapack.one_thread(), self._run_and_rescue, *task)
        return self._run_and_rescue(*task)

    def _run_and_rescue(
        self, starts: Floats, free: Bools, toys: Ints, frame: Floats, effort: Effort
    ) -> Minima:
        # A trial point may overflow in the user's code, and is then just rejected.
        with np.errstate(all="ignore") if self._packed.calls_python else _NO_CONTEXT:
            found = self._run(starts, free, toys, frame, effort)
            if effort.confirm and _has_failures(found):
                for row in np.flatnonzero(~found.valid):
                    own_free = free[row if len(free) > 1 else 0]
                    fit = _StalledFit(int(toys[row]), own_free, frame, effort)
                    stalled = Minima(*(array[row : row + 1] for array in found))
                    rescued = self._rescue(fit, starts[row], stalled)
                    for view, array in zip(stalled, rescued, strict=True):
                        view[:] = array
        return found

    def came_from_afar(self, calls: int) -> bool:
        """Near a minimum, Newton's method needs only a few evaluations."""
        return calls > _FEW_CALLS

    def completed_covariance(
        self, x: Floats, covariance: Floats, free: Bools, at_bound: Bools, frame: Floats
    ) -> Floats:
        """Take the missing variances from a damped Hessian, or from the gradient at a bound."""
        rough = CostExpansion(self._packed, 0, free, frame).covariance(x)
        if not covariance.any() and not at_bound[free].all():
            return rough
        # These press against their bounds, where the gradient can confine them more than any
        # curvature does: −ln L rises by 0.5 within 1 / (2 |gradient|).
        lacking = np.flatnonzero(free & (covariance.diagonal() == 0))
        from_gradient = 4 * self._packed.gradient(x)[lacking] ** 2
        from_curvature = 1 / np.maximum(rough.diagonal()[lacking], LEAST_VARIANCE)
        completed = covariance.copy()
        completed[lacking, lacking] = 1 / np.maximum(from_curvature, from_gradient)
        return completed

    def _run(
        self, starts: Floats, free: Bools, toys: Ints, frame: Floats, effort: Effort
    ) -> Minima:
        """Call the kernel, and pass on any error that the user's code raised in it."""
        fits, size = starts.shape
        found = Minima(
            starts.copy(),
            np.empty((fits, OUTCOME_SIZE)),
            np.zeros((fits, size, size)) if effort.covariances else _NO_COVARIANCES,
        )
        kernel, routines = _compiled(self._uses_lapack)
        take_error()  # an earlier call may have overcome one
        kernel(
            routines.address,
            self._packed.address,
            effort.tolerance,
            effort.most_steps,
            effort.confirm,
            frame,
            toys,
            free,
            *found,
        )
        if (error := take_error()) is not None:
            if found.outcomes[0, STATUS] == INTERRUPTED:
                raise error
            if found.outcomes[:, STATUS].max() > FLAT:
                self.note_refusal(error)
        return found

    def _run_one(self, fit: _StalledFit, x: Floats, **changes: Any) -> Minima:
        """Run Newton's method from ``x``, with some fields of the effort changed."""
        effort = fit.effort._replace(**changes)
        toys = np.array([fit.toy])
        return self._run(x[np.newaxis], fit.free[np.newaxis], toys, fit.frame, effort)

    def _rescue(self, fit: _StalledFit, start: Floats, found: Minima) -> Minima:
        """Go on from where Newton's method gave up, supposing that it met a kink."""
        # The second barrier retreats towards the first stall, and not towards the start.
        for method in (self._by_barrier, self._by_barrier, self._by_bundle):
            if found.valid[0] or found.outcomes[0, STATUS] == NOT_FINITE:
                break
            x, value = method(fit, start, found.x[0])
            start = found.x[0]
            if not value < found.outcomes[0, LOWEST] + SAME_KINK:
                continue
            # The new point may have left the kinks behind, or have a way on through one.
            found = self._run_one(fit, x, most_steps=_CHECKING_STEPS)
            if found.outcomes[0, LOWEST] < value - SAME_KINK:
                start = found.x[0]
                found = self._run_one(fit, start)
            elif not found.valid[0]:
                found.x[0] = x
                found.outcomes[0, STATUS] = KINK
                found.outcomes[0, LOWEST] = value
                if fit.effort.covariances:
                    found.covariances[0] = self._expansion(fit).covariance(found.x[0])
        return found

    def _by_barrier(
        self, fit: _StalledFit, start: Floats, x: Floats
    ) -> tuple[Floats, float]:
        """Follow a fading logarithmic barrier to a minimum where some bin's yield is zero.

        Returns the point and its −ln L, which is NaN if there is no such minimum.
        """
        try:
            yields = self._packed.predictions(x, fit.toy)
            if not (np.abs(yields) < VANISHING_YIELD).any():
                return x, math.nan
            barrier = np.empty(1)  # the kernel reads the height from this array
            packed = self._total.pack(EXACT, barrier_height=barrier)
            smooth = Newton(self._total, packed)
            x = x + BARRIER_RETREAT * (start - x)
            for height in BARRIER_HEIGHTS:
                barrier[0] = height
                tolerance = height / BARRIER_PRECISION
                found = smooth._run_one(fit, x, tolerance=tolerance, covariances=False)
                x = found.x[0]
            return x, self._packed.value(x, fit.toy) if found.valid[0] else math.nan
        except (ValueError, ArithmeticError):
            return x, math.nan

    def _by_bundle(
        self, fit: _StalledFit, start: Floats, x: Floats
    ) -> tuple[Floats, float]:
        """Find a minimum on any other kink. Returns the point and its −ln L, or NaN."""
        with np.errstate(all="ignore"):
            return bundle.descend(self._expansion(fit), x, fit.effort.most_steps)

    def _expansion(self, fit: _StalledFit) -> CostExpansion:
        return CostExpansion(self._packed, fit.toy, fit.free, fit.frame)


def _has_failures(found: Minima) -> bool:
    statuses = found.outcomes[:, STATUS]
    # A reduction would be a noticeable part of a single small fit.
    worst = statuses[0] if len(statuses) == 1 else statuses.max()
    return bool(worst > KINK)


@functools.cache
def _compiled(uses_lapack: bool) -> tuple[Callable[..., None], Records]:
    """Compile or load the kernel, and the routines that it calls by address."""
    addresses = {
        "minimize": address(iteration.minimize),
        "advance": address(line_search.advance),
        "try_step": address(line_search.try_step),
        "propose": address(subproblem.propose),
        "factorise": address(subproblem.factorise),
        "solve": address(subproblem.solve),
        "invert": address(subproblem.invert),
    }
    if uses_lapack:
        addresses["dpotrf"] = lapack.routine("dpotrf")
        addresses["dpotri"] = lapack.routine("dpotri")
    kernel = entry(batch.minimize_each, *batch.ARGUMENT_TYPES)
    return kernel, Records(NewtonRoutines, addresses)
