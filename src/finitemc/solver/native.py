"""The solver for finitemc's costs and Gaussian constraints."""

import contextlib
import functools

import numpy as np

from finitemc._typing import Bools, Floats, Ints
from finitemc.cost.packed import Packed
from finitemc.cost.terms import Total
from finitemc.kernels import lapack
from finitemc.kernels.calls import take_error
from finitemc.kernels.jit import address, entry
from finitemc.kernels.objective import EXACT
from finitemc.kernels.structs import Records
from finitemc.solver import batch, kinks, newton, steps
from finitemc.solver.result import Effort, Minima
from finitemc.solver.state import (
    ABORTED,
    KINK,
    LOWEST,
    OUTCOME_SIZE,
    STATUS,
    UNDEFINED,
    Settings,
)

#: Its matrices then take 1 GB, and each step some seconds.
MOST_PARAMETERS = 5000
# From so many parameters on, LAPACK is quicker than plain loops.
_MANY_PARAMETERS = 24
_NO_COVARIANCES = np.empty((0, 0, 0))
_NOTHING = contextlib.nullcontext()


class Native:
    """An ``Engine``: Newton's method, and where that stalls a method for kinks."""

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
        variants = np.arange(len(starts)) if varied else np.zeros(len(starts), np.int64)
        with (
            lapack.one_thread() if self._uses_blas else _NOTHING,
            # A trial point may overflow in the user's code, and is then just refused.
            np.errstate(all="ignore") if self._packed.calls_python else _NOTHING,
        ):
            found = self._newton(starts, free, variants, frame, effort)
            statuses = found.outcomes[:, STATUS]
            if (
                effort.confirm
                and (statuses[0] if len(starts) == 1 else statuses.max()) > KINK
            ):
                for job in np.flatnonzero(~found.valid):
                    own = free[job if len(free) > 1 else 0]
                    self._rescue(found, job, own, int(variants[job]), frame, effort)
        return found

    def _newton(
        self, starts: Floats, free: Bools, variants: Ints, frame: Floats, effort: Effort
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
            variants,
            free,
            *found,
        )
        aborted = found.outcomes[0, STATUS] == ABORTED
        if (error := take_error(aborted)) and aborted:
            raise error
        return found

    def _rescue(
        self,
        found: Minima,
        job: int,
        free: Bools,
        variant: int,
        frame: Floats,
        effort: Effort,
    ) -> None:
        def resume(engine: Native, x: Floats) -> None:
            one = x[np.newaxis], free[np.newaxis], np.array([variant])
            for all_jobs, this in zip(
                found, engine._newton(*one, frame, effort), strict=True
            ):
                all_jobs[job : job + len(this)] = this

        outcome, engine = found.outcomes[job], self
        if self._packed.has_compiled_sources:  # NumPy knows weights that they do not
            resume(engine := self._through_python, found.x[job])
        if outcome[STATUS] <= KINK or outcome[STATUS] == UNDEFINED:
            return
        model = kinks.Model(engine._packed, variant, free, frame)
        with np.errstate(all="ignore"):
            x, value, arrived = kinks.descend(model, found.x[job], effort.most_steps)
        if value <= outcome[LOWEST] or arrived:
            resume(engine, x)  # it may have left the kinks behind
        if arrived and outcome[STATUS] > KINK:
            outcome[STATUS] = KINK
            if effort.covariances:
                found.covariances[job] = model.covariance(found.x[job])

    @functools.cached_property
    def _through_python(self) -> "Native":
        return Native(self._total, self._total.pack(EXACT))


@functools.cache
def _compiled(large: bool) -> tuple[batch.Kernel, Records]:
    own = newton.minimise, steps.propose, steps.factorise, steps.invert
    fields = {each.__name__: address(each) for each in own}
    fields |= {name: lapack.routine(name) for name in ("dpotrf", "dpotri") if large}
    return entry(batch.minimise_each, *batch.ARGUMENTS), Records(Settings, fields)
