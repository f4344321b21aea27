"""Calling externals, and the chain rule through them."""

import math

from finitemc._jit.calls import ABORTED, DONE, UNDEFINED, new_call
from finitemc._jit.compilation import helper, inline
from finitemc._jit.intrinsics import accumulate, select
from finitemc._jit.records import Reals, run
from finitemc._math.vectors import add_scaled
from finitemc.engine.kernel.layout import External, Plan
from finitemc.engine.objective import EXACT, Request


@helper
def _ask(
    external: External, request: Request, values: Reals, derivatives: int, out: Reals
) -> bool:
    call = new_call()
    if derivatives > 1:
        call.slopes = request.scratch + external.at_slopes
    call.context, call.toy = external.context, request.toy
    call.values, call.derivatives, call.out = values, derivatives, out
    run(external.routine, call)
    if call.outcome == UNDEFINED and external.fallback:
        call.outcome = ABORTED
        run(external.fallback, call)
    request.aborted |= call.outcome == ABORTED
    return call.outcome == DONE


@inline
def refresh(external: External, request: Request) -> bool:
    """Bring an external's results up to date, if it is defined here."""
    known, wanted = request.scratch + external.at_known, 1 + (request.order > 0)
    for p in range(external.size):
        if known[1 + p] != request.x[external.indices[p]]:
            known[0], known[1 + p] = 0.0, request.x[external.indices[p]]
    if known[0] < wanted:
        results = request.scratch + external.at_results
        known[0] = wanted * _ask(external, request, known + 1, wanted - 1, results)
    for i in range(external.length if request.order else 0):
        request.scratch[external.at_slopes + i] = 0.0
    return known[0] > 0


@helper
def weighed(row: Reals, slopes: Reals, length: int) -> float:
    """A dot product that ignores whatever stands in the bins that the fit leaves out."""
    result = 0.0
    for i in range(length):
        result = accumulate(result, select(slopes[i] != 0, row[i] * slopes[i], 0.0))
    return result


@inline
def _step(external: External, request: Request, p: int) -> float:
    """Well within the error, and within the parameter's own size if the error is vast."""
    value, width = request.x[p], request.widths[p]
    step = external.step * max(abs(value), request.units[p])
    if width < math.inf:
        step = min(max(step, 1e-10 * width), external.step * width)
    above, below = request.high[p] - value, value - request.low[p]
    step = min(max(step, 1e-15 * abs(value)), max(above, below) / 2)
    return step if step < above else -step


@inline
def _add_bends(plan: Plan, external: External, request: Request) -> None:
    """Add the slopes times the results' second derivatives, by differences of the first."""
    size, length, stride = external.size, external.length, plan.stride
    values, slopes = (
        request.scratch + (external.at_known + 1),
        request.scratch + external.at_slopes,
    )
    here, shifted = (
        request.scratch + external.at_results,
        request.scratch + plan.at_shifted,
    )
    if (
        external.has_hessian
        and external.step
        and _ask(external, request, values, 2, shifted)
    ):
        for i in range(size):
            for k in range(size):
                at = external.indices[i] * stride + external.indices[k]
                request.curvature[at] += shifted[i * size + k] / 2
        return
    for i in range(size):
        p = external.indices[i]
        if not (request.widths[p] and external.step) or request.aborted:
            continue
        step, here_value, share = _step(external, request, p), values[i], 1.0
        for side in (step, -step):
            values[i] = here_value + side
            inside = request.low[p] <= values[i] <= request.high[p]
            if share and inside and _ask(external, request, values, 1, shifted):
                both = (
                    external.central
                    and request.low[p] <= here_value - side <= request.high[p]
                )
                taken = 0.5 if both and side == step else share
                for k in range(length, (1 + size) * length):
                    shifted[k] -= here[k]
                for k in range(size):
                    change = weighed(shifted + (1 + k) * length, slopes, length) * taken
                    request.curvature[p * stride + external.indices[k]] += change / (
                        2 * (values[i] - here_value)
                    )
                share -= taken
        values[i] = here_value
        if share:
            request.curvature[p * stride + p] = math.nan


def finish_curvature(plan: Plan, request: Request) -> None:
    """Add the externals' own bends, fold in the scale functions, and turn M into H."""
    matrix, stride, size = request.curvature, plan.stride, plan.size
    for e in range(plan.external_count if request.order == EXACT else 0):
        _add_bends(plan, plan.externals[e], request)
    for e in range(plan.function_count):
        external, own = plan.externals[e], size + e
        slopes = request.scratch + (external.at_results + 1)
        for i in range(external.size):
            add_scaled(
                matrix + external.indices[i] * stride,
                slopes[i],
                matrix + own * stride,
                stride,
            )
        for i in range(external.size):
            for row in range(size + plan.function_count):
                matrix[row * stride + external.indices[i]] += (
                    slopes[i] * matrix[row * stride + own]
                )
    for corner in range(0, size, 16):  # in strips, whose columns stay in the cache
        for j in range(min(corner + 16, size)):
            for i in range(max(corner, j), min(corner + 16, size)):
                both = matrix[i * stride + j] + matrix[j * stride + i]
                matrix[i * stride + j] = matrix[j * stride + i] = both
