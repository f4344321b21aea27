"""Calling externals, and the chain rule through them."""

import math

from finitemc._jit.calls import ABORTED, DONE, UNDEFINED, new_call, run_python
from finitemc._jit.compilation import helper, inline
from finitemc._jit.intrinsics import accumulate, select
from finitemc._jit.records import Reals, run
from finitemc._math.vectors import add_scaled
from finitemc.engine.kernel.layout import ExternalRecord, Plan
from finitemc.engine.objective import EXACT, FISHER, Request
from finitemc.engine.watch import must_stop

#: What ``_ask`` can ask for.
_RESULTS, _DERIVATIVES, _HESSIAN = range(3)
# The least step of a difference: in errors, and relative to the value, where it meets rounding.
_LEAST_STEP = 1e-10
_LEAST_RELATIVE_STEP = 1e-15
# A Hessian is symmetrised in strips of so many rows, whose columns stay in the cache.
_STRIP = 16


@helper
def _ask(
    plan: Plan, external: ExternalRecord, request: Request, wanted: int, out: Reals
) -> bool:
    """Call an external at the values in ``at_known``. Returns whether it is defined there."""
    if must_stop(plan.watch, request, external.length * external.size):
        return False
    call = new_call()
    call.context = external.context
    call.toy = request.toy
    call.values = request.scratch + (external.at_known + 1)
    call.derivatives = wanted
    call.out = out
    routine = external.routine
    if wanted == _HESSIAN:
        routine = external.hessian_routine
        call.adjoints = request.scratch + external.at_adjoints
    if routine:
        run(routine, call)
    if not routine or call.outcome == UNDEFINED:
        run_python(external.in_python, call)
        request.refused |= call.outcome == UNDEFINED
    request.aborted |= call.outcome == ABORTED
    return call.outcome == DONE


@inline
def _refresh(plan: Plan, external: ExternalRecord, request: Request) -> bool:
    """Bring an external's results up to date. Returns whether it is defined here."""
    known = request.scratch + external.at_known
    for p in range(external.size):
        value = request.x[external.indices[p]]
        if known[1 + p] != value:
            known[0] = 0.0
            known[1 + p] = value
    wanted = _DERIVATIVES if request.order else _RESULTS
    if known[0] < 1 + wanted:
        defined = _ask(
            plan, external, request, wanted, request.scratch + external.at_results
        )
        known[0] = 1 + wanted if defined else 0
    if request.order:
        for i in range(external.length):
            request.scratch[external.at_adjoints + i] = 0.0
    return known[0] > 0


@inline
def refresh_externals(plan: Plan, request: Request) -> tuple[bool, float]:
    """Bring all up to date. Returns whether all are defined, and the sum of those that are likelihoods."""
    count = plan.external_count + plan.morph_count
    if not request.warm:
        for e in range(count):
            request.scratch[plan.externals[e].at_known] = 0.0
    request.warm = 1
    value = 0.0
    for e in range(count):
        external = plan.externals[e]
        if not _refresh(plan, external, request):
            return False, value
        result = request.scratch[external.at_results]
        if e < plan.function_count:
            request.scratch[plan.size + e] = result
        elif e < plan.function_count + plan.likelihood_count:
            value += result
            request.scratch[external.at_adjoints] = 1.0
    return True, value


@helper
def _dot_used(row: Reals, adjoints: Reals, length: int) -> float:
    """A dot product that ignores whatever stands in the bins that the fit leaves out."""
    result = 0.0
    for i in range(length):
        result = accumulate(result, select(adjoints[i] != 0, row[i] * adjoints[i], 0.0))
    return result


@inline
def add_external_gradients(plan: Plan, request: Request) -> None:
    """Take the adjoints of the externals' results back to their parameters."""
    for e in range(plan.external_count):
        external = plan.externals[e]
        adjoints = request.scratch + external.at_adjoints
        if e < plan.function_count:
            adjoints[0] = request.gradient[plan.size + e]
        for p in range(external.size):
            row = request.scratch + (external.at_results + (1 + p) * external.length)
            request.gradient[external.indices[p]] += _dot_used(
                row, adjoints, external.length
            )


@inline
def _step(external: ExternalRecord, request: Request, p: int) -> float:
    """A step well within the error, and within the parameter's own size if the error is vast."""
    value, width = request.x[p], request.widths[p]
    step = external.step * max(abs(value), request.units[p])
    if width < math.inf:
        step = min(max(step, _LEAST_STEP * width), external.step * width)
    above = request.high[p] - value
    below = value - request.low[p]
    step = min(max(step, _LEAST_RELATIVE_STEP * abs(value)), max(above, below) / 2)
    return step if step < above else -step


@inline
def _add_differences(
    plan: Plan, external: ExternalRecord, request: Request, i: int
) -> None:
    """Add the Hessian's row for the external's parameter i, from differences of its derivatives."""
    size, length = external.size, external.length
    p = external.indices[i]
    row = request.curvature + p * plan.stride
    values = request.scratch + (external.at_known + 1)
    adjoints = request.scratch + external.at_adjoints
    here = request.scratch + external.at_results
    shifted = request.scratch + plan.at_shifted
    centre = values[i]
    step = _step(external, request, p)
    both_ways = external.central and request.low[p] <= centre - step <= request.high[p]
    # The other side is also the second try, if the external is undefined on the first.
    missing = 1.0
    for side in (step, -step):
        values[i] = centre + side
        inside = request.low[p] <= values[i] <= request.high[p]
        if missing and inside and _ask(plan, external, request, _DERIVATIVES, shifted):
            share = 0.5 if both_ways and side == step else missing
            for k in range(length, (1 + size) * length):
                shifted[k] -= here[k]
            for k in range(size):
                change = _dot_used(shifted + (1 + k) * length, adjoints, length) * share
                row[external.indices[k]] += change / (2 * (values[i] - centre))
            missing -= share
    values[i] = centre
    if missing:
        row[p] = math.nan


@inline
def _add_own_hessian(plan: Plan, external: ExternalRecord, request: Request) -> None:
    """Add the second derivatives of an external's results, weighted by their adjoints."""
    size = external.size
    own = request.scratch + plan.at_shifted
    if external.has_hessian and _ask(plan, external, request, _HESSIAN, own):
        for i in range(size):
            row = request.curvature + external.indices[i] * plan.stride
            for k in range(size):
                row[external.indices[k]] += own[i * size + k] / 2
        return
    for i in range(size):
        is_free = request.widths[external.indices[i]] != 0
        if is_free and not request.aborted:
            _add_differences(plan, external, request, i)


@inline
def _fold_scale_function(plan: Plan, request: Request, e: int) -> None:
    """Move the row and the column of a scale function's result to its parameters."""
    matrix, stride = request.curvature, plan.stride
    external = plan.externals[e]
    result = plan.size + e
    derivatives = request.scratch + (external.at_results + 1)
    for i in range(external.size):
        row = matrix + external.indices[i] * stride
        add_scaled(row, derivatives[i], matrix + result * stride, stride)
    for i in range(external.size):
        for r in range(plan.size + plan.function_count):
            matrix[r * stride + external.indices[i]] += (
                derivatives[i] * matrix[r * stride + result]
            )


def finish_hessian(plan: Plan, request: Request) -> None:
    """Add the externals' own second derivatives, fold in the scale functions, and turn M into H."""
    if request.order > FISHER:
        # A morph's are cheap, so they are part of every Hessian.
        first = 0 if request.order == EXACT else plan.external_count
        for e in range(first, plan.external_count + plan.morph_count):
            if plan.externals[e].step:
                _add_own_hessian(plan, plan.externals[e], request)
    for e in range(plan.function_count):
        _fold_scale_function(plan, request, e)
    matrix, stride, size = request.curvature, plan.stride, plan.size
    for corner in range(0, size, _STRIP):
        stop = min(corner + _STRIP, size)
        for j in range(stop):
            for i in range(max(corner, j), stop):
                both = matrix[i * stride + j] + matrix[j * stride + i]
                matrix[i * stride + j] = matrix[j * stride + i] = both
