"""The solver for finitemc's costs and Gaussian constraints."""

import contextlib
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from finitemc._jit.calls import take_error
from finitemc._jit.compilation import address, entry
from finitemc._jit.records import Records
from finitemc._math import lapack
from finitemc._typing import Bools, Floats, Ints
from finitemc.engine.objective import EXACT
from finitemc.engine.packed import Packed
from finitemc.engine.terms import Total
from finitemc.solver.newton import batch, iteration, kinks, steps
from finitemc.solver.newton.state import (
    ABORTED,
    KINK,
    LOWEST,
    OUTCOME_SIZE,
    STATUS,
    UNDEFINED,
    Settings,
)
from finitemc.solver.result import Effort, Minima

#: Its matrices then take 1 GB, and each step some seconds.
MOST_PARAMETERS = 5000
# From so many parameters on, LAPACK is quicker than plain loops.
_MANY_PARAMETERS = 24
_BARRIER_HEIGHTS = 1e-2, 1e-3, 1e-4, 1e-5, 1e-6
# In −ln L: two points this close are equally low.
_SAME = 1e-4
_NO_COVARIANCES = np.empty((0, 0, 0))
_NOTHING = contextlib.nullcontext()


class Native:
    """An ``Engine``: Newton's method, and where that stalls two methods for kinks."""

    def __init__(self, total: Total, packed: Packed | None = None) -> None:
        if (size := len(total.parameters)) > MOST_PARAMETERS:
            raise ValueError(
                f"The cost has {size:,} parameters, and a fit takes {MOST_PARAMETERS:,} at "
                "most. Prune or merge systematics, or give fixed scales as numbers."
            )
        self._total, self._packed = total, packed or total.packed
        self._large = size >= _MANY_PARAMETERS
        self._uses_blas = self._large or self._packed.uses_blas

    def __call__(
        self, starts: Floats, free: Bools, frame: Floats, effort: Effort, varied: bool
    ) -> Minima:
        toys = np.arange(len(starts)) if varied else np.zeros(len(starts), np.int64)
        with (
            lapack.one_thread() if self._uses_blas else _NOTHING,
            # A trial point may overflow in the user's code, and is then just refused.
            np.errstate(all="ignore") if self._packed.calls_python else _NOTHING,
        ):
            found = self._newton(starts, free, toys, frame, effort)
            statuses = found.outcomes[:, STATUS]
            if (
                effort.confirm
                and (statuses[0] if len(starts) == 1 else statuses.max()) > KINK
            ):
                for row in np.flatnonzero(~found.valid):
                    own = free[row if len(free) > 1 else 0]
                    job = _Job(int(toys[row]), own, frame, effort)
                    stalled = Minima(*(each[row : row + 1] for each in found))
                    for old, new in zip(
                        stalled, self._rescue(job, starts[row], stalled), strict=True
                    ):
                        old[:] = new
        return found

    def _newton(
        self, starts: Floats, free: Bools, toys: Ints, frame: Floats, effort: Effort
    ) -> Minima:
        jobs, size = starts.shape
        found = Minima(
            starts.copy(),
            np.empty((jobs, OUTCOME_SIZE)),
            np.zeros((jobs, size, size)) if effort.covariances else _NO_COVARIANCES,
        )
        kernel, settings = _compiled(self._large)
        kernel(
            settings.address,
            self._packed.address,
            *effort[:3],
            frame,
            toys,
            free,
            *found,
        )
        aborted = found.outcomes[0, STATUS] == ABORTED
        if (error := take_error(aborted)) and aborted:
            raise error
        return found

    def _rescue(self, job: "_Job", start: Floats, stalled: Minima) -> Minima:
        """Go on from where Newton's method gave up."""
        for way in (self._by_barrier, self._by_barrier, self._by_bundle):
            if stalled.valid[0] or stalled.outcomes[0, STATUS] == UNDEFINED:
                break
            x, value = way(job, start, stalled.x[0])
            start = stalled.x[0]
            if value < stalled.outcomes[0, LOWEST] + _SAME:
                # It may have left the kinks behind, or have a way on through one.
                stalled = self._one(job, x, most_steps=3)
                if stalled.outcomes[0, LOWEST] < value - _SAME:
                    stalled = self._one(job, start := stalled.x[0])
                elif not stalled.valid[0]:
                    stalled.x[0], stalled.outcomes[0, [STATUS, LOWEST]] = (
                        x,
                        (KINK, value),
                    )
                    if job.effort.covariances:
                        model = kinks.Model(self._packed, *job[:3])
                        stalled.covariances[0] = model.covariance(stalled.x[0])
        return stalled

    def _one(self, job: "_Job", x: Floats, **changes: Any) -> Minima:
        rows = x[np.newaxis], job.free[np.newaxis], np.array([job.toy])
        return self._newton(*rows, job.frame, job.effort._replace(**changes))

    def _by_barrier(
        self, job: "_Job", start: Floats, x: Floats
    ) -> tuple[Floats, float]:
        """A minimum where some bin's prediction is zero, and its value; or else NaN."""
        try:
            if not (np.abs(self._packed.predictions(x, job.toy)) < 1e-3).any():
                return x, math.nan
            height = np.empty(1)
            soft = Native(self._total, self._total.pack(EXACT, barrier_height=height))
            x = x + 0.02 * (start - x)
            for height[0] in _BARRIER_HEIGHTS:
                found = soft._one(job, x, tolerance=height[0] / 10, covariances=False)
                x = found.x[0]
            return x, self._packed.value(x, job.toy) if found.valid[0] else math.nan
        except (ValueError, ArithmeticError):
            return x, math.nan

    def _by_bundle(self, job: "_Job", start: Floats, x: Floats) -> tuple[Floats, float]:
        """The same for any other kink."""
        with np.errstate(all="ignore"):
            return kinks.descend(
                kinks.Model(self._packed, *job[:3]), x, job.effort.most_steps
            )


class _Job(NamedTuple):
    toy: int
    free: Bools
    frame: Floats
    effort: Effort


@functools.cache
def _compiled(large: bool) -> tuple[batch.Kernel, Records]:
    own = iteration.minimise, steps.propose, steps.factorise, steps.invert
    fields = {each.__name__: address(each) for each in own}
    fields |= {name: lapack.routine(name) for name in ("dpotrf", "dpotri") if large}
    return entry(batch.minimise_each, *batch.ARGUMENTS), Records(Settings, fields)
