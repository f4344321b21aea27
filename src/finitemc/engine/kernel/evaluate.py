"""The one call that gives a packed problem's value, gradient and curvature."""

import math

import numpy as np

from finitemc._jit.calls import DONE, new_call, run_python
from finitemc._jit.compilation import inline, kernel
from finitemc._jit.records import as_address, as_reals, call, run
from finitemc._math.vectors import WIDTH, add_scaled, aligned, clear
from finitemc._typing import Floats
from finitemc.engine.kernel.externals import add_external_gradients, refresh_externals
from finitemc.engine.kernel.gaussians import add_gaussian
from finitemc.engine.kernel.layout import Context, as_context, as_plan, new_context
from finitemc.engine.kernel.templates import add_gradient, enter_channel
from finitemc.engine.objective import (
    FISHER,
    VALUE,
    Objective,
    Request,
    as_objective,
    new_request,
)
from finitemc.engine.watch import must_stop


@inline
def _share_pieces(context: Context) -> None:
    """Have threads fill in the pieces. However that ends, none of them is still at work."""
    shared = new_call()
    shared.context = as_address(context)
    run_python(context.plan.share_pieces, shared)
    while shared.outcome != DONE:
        context.request.aborted = True
        run_python(context.plan.dismiss_helpers, shared)


@inline
def _add_channel(context: Context) -> float:
    """Return the −ln L of the context's channel, and add its derivatives."""
    plan, channel, request = context.plan, context.channel, context.request
    if request.order >= FISHER:
        size = channel.templates * (plan.stride + channel.templates)
        clear(context.scratch + channel.at_by_scale, (size + WIDTH) & -WIDTH)
    if channel.pieces > 1 and plan.uses_threads and request.order < FISHER:
        _share_pieces(context)
    else:
        for index in range(channel.pieces):
            run(plan.sum_piece, context, index)
            if must_stop(plan.watch, request, channel.table_size):
                break
    if request.aborted:
        return math.nan
    first = context.scratch + channel.at_pieces
    for index in range(1, channel.pieces):
        other = first + index * channel.piece_size
        add_scaled(first, 1.0, other, channel.at_work if request.order else WIDTH)
    if request.order:
        add_gradient(context)
    if request.order >= FISHER:
        run(plan.chain_hessian, context)
    request.penalised_bins += int(first[1])
    return first[0]


def evaluate(objective: Objective, request: Request) -> float:
    """Answer a request."""
    plan = as_plan(objective.context)
    if must_stop(plan.watch, request, plan.stride * plan.stride):
        return math.nan
    for p in range(plan.size):
        request.scratch[p] = request.x[p]
    request.penalised_bins = 0
    defined, value = refresh_externals(plan, request)
    if not defined:
        return math.nan
    if request.order:
        clear(request.gradient, plan.stride)
    if request.order >= FISHER:
        clear(request.curvature, plan.stride * plan.stride)

    context = new_context()
    context.plan = plan
    context.request = request
    context.scratch = request.scratch + plan.at_channel
    for t in range(plan.term_count):
        enter_channel(context, plan.terms[t])
        value += _add_channel(context)
        if request.aborted:
            return math.nan
    for g in range(plan.gaussian_count):
        value += add_gaussian(plan.gaussians[g], request, plan.stride)

    if request.order:
        add_external_gradients(plan, request)
    if request.order >= FISHER:
        run(plan.finish_hessian, plan, request)
    return math.nan if request.aborted else value


@inline
def _for_python(value: float, request: Request) -> float:
    """The value, or −∞ if Python has an error to raise in its place."""
    failed = request.aborted or (request.refused and math.isnan(value))
    return -math.inf if failed else value


@kernel
def value_at(address: int, packed: bytes) -> float:
    """The value at parameters packed as doubles, or −∞ after an error in Python.

    Packing a tuple into bytes takes a quarter of the time of making it an array.
    """
    objective = as_objective(address)
    scratch = np.empty(objective.small_scratch + WIDTH)
    request = new_request()
    request.order = VALUE
    request.x = as_reals(packed)
    request.scratch = aligned(scratch)
    # Going through the array keeps Numba from freeing it before the call.
    scratch[0] = call(objective.evaluate, objective, request)
    return _for_python(scratch[0], request)


@kernel
def answer(
    address: int, order: int, toy: int, points: Floats, out: Floats, predictions: Floats
) -> float:
    """The value. ``out`` gets the gradient and then the curvature's rows, as requested.

    The rows of ``points`` are x, and for ``EXACT`` the two bounds, the widths and the units of
    a ``Request``. ``predictions`` may be empty.
    """
    objective = as_objective(address)
    size = objective.large_scratch if order >= FISHER else objective.small_scratch
    scratch = np.empty(size + WIDTH)
    request = new_request()
    request.order = order
    request.toy = toy
    request.scratch = aligned(scratch)
    request.x = as_reals(points)
    request.low = request.x + objective.size
    request.high = request.low + objective.size
    request.widths = request.high + objective.size
    request.units = request.widths + objective.size
    request.gradient = as_reals(out)
    request.curvature = request.gradient + objective.stride
    request.predictions = as_reals(as_address(predictions) if len(predictions) else 0)
    scratch[0] = call(objective.evaluate, objective, request)
    return _for_python(scratch[0], request)


@kernel
def run_piece(address: int, index: int) -> None:
    """One piece of a context's channel, for another thread."""
    context = as_context(address)
    run(context.plan.sum_piece, context, index)
