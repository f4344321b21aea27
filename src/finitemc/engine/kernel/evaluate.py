"""The one call that gives a packed problem's value, gradient and curvature."""

import math

import numpy as np

from finitemc._jit.calls import DONE, new_call
from finitemc._jit.compilation import inline, kernel
from finitemc._jit.records import as_address, as_reals, call, run
from finitemc._math.vectors import WIDTH, add_scaled, aligned, clear
from finitemc._typing import Floats
from finitemc.engine.kernel.externals import refresh, weighed
from finitemc.engine.kernel.layout import (
    Context,
    Gaussian,
    as_context,
    as_plan,
    new_context,
)
from finitemc.engine.kernel.scales import add_gradient, find_scales
from finitemc.engine.objective import (
    FISHER,
    VALUE,
    Objective,
    Request,
    as_objective,
    new_request,
)


@inline
def _add_channel(context: Context) -> float:
    plan, channel, order = context.plan, context.channel, context.request.order
    find_scales(context)
    if order >= FISHER:
        size = channel.templates * (plan.stride + channel.templates)
        clear(context.room + channel.at_by_scale, (size + WIDTH) & -WIDTH)
    if channel.pieces > 1 and plan.spread and order < FISHER:
        shared = new_call()
        shared.context, shared.toy = as_address(context), channel.pieces
        run(plan.spread, shared)
        context.request.aborted |= shared.outcome != DONE
    else:
        for index in range(channel.pieces):
            run(plan.sum_piece, context, index)
    first = context.room + channel.at_pieces
    for index in range(1, channel.pieces):
        other = first + index * channel.piece_size
        add_scaled(first, 1.0, other, channel.at_work if order else WIDTH)
    if order:
        add_gradient(context)
    if order >= FISHER:
        run(plan.bend_scales, context)
    context.request.penalised_bins += int(first[1])
    return first[0]


@inline
def _add_gaussian(gaussian: Gaussian, request: Request, stride: int) -> float:
    size, indices, x = gaussian.size, gaussian.indices, request.x
    centre = gaussian.centre + request.toy * gaussian.centre_stride
    value, dense = 0.0, gaussian.correlated
    for i in range(size):
        side = gaussian.above * (x[indices[i]] > centre[i])
        pull, row = 0.0, gaussian.precision + (dense * i * size + side)
        for j in range(0 if dense else i, size if dense else i + 1):
            pull += row[j] * (x[indices[j]] - centre[j])
            if request.order >= FISHER:
                request.curvature[indices[i] * stride + indices[j]] += row[j] / 2
        value += pull * (x[indices[i]] - centre[i])
        if request.order:
            request.gradient[indices[i]] += pull
    return value / 2


def evaluate(objective: Objective, request: Request) -> float:
    """Answer a request."""
    plan, z = as_plan(objective.context), request.scratch
    for p in range(plan.size):
        z[p] = request.x[p]
    for e in range(0 if request.warm else plan.external_count):
        request.scratch[plan.externals[e].at_known] = 0.0
    request.warm, request.penalised_bins, value = 1, 0, 0.0
    for e in range(plan.external_count):
        external = plan.externals[e]
        if request.aborted or not refresh(external, request):
            return math.nan
        if e < plan.function_count:
            z[plan.size + e] = request.scratch[external.at_results]
        elif e < plan.function_count + plan.whole_count:
            value += request.scratch[external.at_results]
            request.scratch[external.at_slopes] = 1.0
    if request.order:
        clear(request.gradient, plan.stride)
    if request.order >= FISHER:
        clear(request.curvature, plan.stride * plan.stride)
    context = new_context()
    context.plan, context.request, context.room = plan, request, z + plan.at_channel
    for t in range(plan.term_count):
        context.term, context.channel = plan.terms[t], plan.terms[t].channel
        value += _add_channel(context)
    for g in range(plan.gaussian_count):
        value += _add_gaussian(plan.gaussians[g], request, plan.stride)
    for e in range(plan.external_count if request.order else 0):
        external = plan.externals[e]
        slopes = request.scratch + external.at_slopes
        if e < plan.function_count:
            slopes[0] = request.gradient[plan.size + e]
        for p in range(external.size):
            row = request.scratch + (external.at_results + (1 + p) * external.length)
            request.gradient[external.indices[p]] += weighed(
                row, slopes, external.length
            )
    if request.order >= FISHER:
        run(plan.finish_curvature, plan, request)
    return math.nan if request.aborted else value


@kernel
def value_at(address: int, packed: bytes) -> float:
    """The value at parameters packed as doubles, or −∞ if it was aborted.

    Packing a tuple into bytes takes a quarter of the time of making it an array.
    """
    objective, request = as_objective(address), new_request()
    room = np.empty(objective.small_scratch + WIDTH)
    request.order, request.x, request.scratch = VALUE, as_reals(packed), aligned(room)
    room[0] = call(objective.evaluate, objective, request)
    return -math.inf if request.aborted else room[0]  # which also keeps the room alive


@kernel
def answer(
    address: int,
    order: int,
    toy: int,
    points: Floats,
    out: Floats,
    predictions: Floats,
) -> float:
    """The value. ``out`` gets the gradient and then the curvature's rows, as requested.

    The rows of ``points`` are x, and for ``EXACT`` the limits, widths and units; a width
    of zero marks a fixed parameter. ``predictions`` may be empty.
    """
    objective, request = as_objective(address), new_request()
    size = objective.large_scratch if order >= FISHER else objective.small_scratch
    room, x, n = np.empty(size + WIDTH), as_reals(points), objective.size
    request.order, request.toy, request.scratch = order, toy, aligned(room)
    request.x, request.low, request.high = x, x + n, x + 2 * n
    request.widths, request.units = x + 3 * n, x + 4 * n
    request.gradient, request.curvature = (
        as_reals(out),
        as_reals(out) + objective.stride,
    )
    request.predictions = as_reals(as_address(predictions) if len(predictions) else 0)
    room[0] = call(objective.evaluate, objective, request)
    return -math.inf if request.aborted else room[0]


@kernel
def visit_piece(address: int, index: int) -> None:
    """One piece of a visit, for another thread."""
    context = as_context(address)
    run(context.plan.sum_piece, context, index)
