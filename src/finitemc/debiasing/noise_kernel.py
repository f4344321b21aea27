"""A quick estimate of how far the MC's noise misleads a fit.

It is one Newton step of the unbiased equation to first order in the noise, with its sandwich
variance. The step follows the profiles of a few parameters, which the fit's covariance
gives, so a thousand nuisances cost little.
"""

import math

import numpy as np

from finitemc._jit.compilation import helper, inline, kernel
from finitemc._jit.records import Reals, Struct, as_reals, call, on_stack
from finitemc._math.vectors import WIDTH, add_scaled, add_two, aligned, clear, dot
from finitemc._typing import Floats
from finitemc.engine.kernel.bins import block_size, block_table, sum_model
from finitemc.engine.kernel.layout import Context, Plan, as_plan, new_context
from finitemc.engine.kernel.scales import find_scales
from finitemc.engine.objective import GRADIENT, as_objective, new_request
from finitemc.likelihoods.blocks import BLOCK, DATA, SUMW, SUMW2

#: The most parameters that it follows.
MOST = 16
#: What it reports of the worst one: the chance that its interval covers, and in its errors the
#: step and the true error.
COVERAGE, SHIFT, WIDENING, REPORT_SIZE = range(4)

# In errors. Where the MC changes less, a difference is due to the choice of likelihood.
_NEGLIGIBLE = 0.03
# Noise can cancel a slope. This share of it is kept, so that the report stays finite.
_LEAST_SLOPE = 0.05


class _Sums(Struct):
    """Along ``count`` directions. Matrices have rows of ``MOST``."""

    count: int
    #: Rows of the plan's stride, and for each direction the change of each template's scale.
    directions: Reals
    changes: Reals
    #: For each direction a row of a block: the change of sumw, and half that of sumw2.
    slopes: Reals
    cross: Reals
    #: Rows of a block: one over the variance, and two spare ones.
    weights: Reals
    score: Reals
    #: The part of the information that the MC's variance takes, and the bias of L_Eff's score.
    share: Reals
    bias: Reals
    information: Reals
    #: The part of the information that is only the samples' noise.
    noise: Reals


_new_sums = on_stack(_Sums)


@helper
def _add_products(
    sums: _Sums, matrix: Reals, rows: Reals, weights: Reals, size: int
) -> None:
    spare = sums.weights + 2 * BLOCK
    for a in range(sums.count):
        for i in range(size):
            spare[i] = weights[i] * rows[a * BLOCK + i]
        for b in range(a + 1):
            matrix[a * MOST + b] += dot(spare, rows + b * BLOCK, size)


@inline
def _add_templates(context: Context, sums: _Sums, block: int, size: int) -> None:
    channel, stride = context.channel, context.plan.stride
    width, scales = channel.width, context.room + channel.at_scales
    row = block_table(context, block) + width
    for entry in range(
        channel.template_starts[block], channel.template_starts[block + 1]
    ):
        j = channel.listed_templates[entry]
        changes, noise = sums.changes + j * MOST, dot(sums.weights, row + width, size)
        for a in range(sums.count):
            add_scaled(sums.slopes + a * BLOCK, changes[a], row, size)
            add_scaled(
                sums.cross + a * BLOCK, changes[a] * scales[j], row + width, size
            )
            for b in range(a + 1):
                sums.noise[a * MOST + b] += changes[a] * changes[b] * noise
        row += 2 * width
    for entry in range(channel.shape_starts[block], channel.shape_starts[block + 1]):
        s = channel.listed_shapes[entry]
        j, blend = (
            channel.shape_templates[s],
            context.room + (channel.at_blends + 4 * s),
        )
        for a in range(sums.count):
            moved = sums.directions[
                a * stride + context.term.indices[channel.shape_parameters[s]]
            ]
            change, moved = sums.changes[j * MOST + a], moved * scales[j]
            odd, even = change * blend[0] + moved, change * blend[1] + moved * blend[2]
            add_two(sums.slopes + a * BLOCK, odd, row, even, row + width, size)
        row += 2 * width


@inline
def _add_externals(
    context: Context, sums: _Sums, block: int, count: int, size: int
) -> None:
    channel, own = context.channel, sums.cross + MOST * BLOCK
    indices, scales = (
        channel.grid_bins + block * BLOCK,
        channel.data_scale + block * BLOCK,
    )
    for e in range(context.term.external_count):
        external = context.term.externals[e]
        results, half = (
            context.request.scratch + external.at_results,
            external.length // 2,
        )
        clear(own, sums.count * BLOCK)
        for a in range(sums.count):
            for p in range(external.size):
                moved = sums.directions[a * context.plan.stride + external.indices[p]]
                row = results + (1 + p) * external.length
                for i in range(count if moved else 0):
                    sums.slopes[a * BLOCK + i] += moved * scales[i] * row[indices[i]]
                    own[a * BLOCK + i] += (
                        moved * scales[i] ** 2 * row[half + indices[i]] / 2
                    )
            add_scaled(sums.cross + a * BLOCK, 1.0, own + a * BLOCK, size)
        for i in range(count):
            variance = scales[i] ** 2 * results[half + indices[i]]
            sums.weights[BLOCK + i] = (
                sums.weights[i] / variance if variance > 0 else 0.0
            )
        _add_products(sums, sums.noise, own, sums.weights + BLOCK, size)


@inline
def _add_block(context: Context, sums: _Sums, block: int) -> None:
    channel = context.channel
    work = context.room + (channel.at_pieces + channel.at_work)
    count, size, _ = block_size(channel, block)
    sum_model(context, work, block)
    k, sumw, sumw2 = work + DATA * BLOCK, work + SUMW * BLOCK, work + SUMW2 * BLOCK
    weights, other = sums.weights, sums.weights + BLOCK
    clear(weights, size)
    clear(other, size)
    for i in range(count):
        weights[i] = (sumw[i] > 0) / (abs(sumw[i]) + sumw2[i] + 1e-300)
    for a in range(sums.count):
        clear(sums.slopes + a * BLOCK, size)
        clear(sums.cross + a * BLOCK, size)
    _add_templates(context, sums, block, size)
    _add_externals(context, sums, block, count, size)
    _add_products(sums, sums.information, sums.slopes, weights, size)
    # Noise that moves all samples of a bin alike does not tell them apart.
    for i in range(count):
        other[i] = -weights[i] * (sumw2[i] > 0) / (sumw2[i] + 1e-300)
    _add_products(sums, sums.noise, sums.cross, other, size)
    for i in range(count):
        m = max(sumw[i], 0.0)
        other[i] = (k[i] - m) * m / (m * m + k[i] * sumw2[i] + 1e-300)
        k[i] = other[i] * (k[i] - m) * weights[i]
        sumw2[i] *= weights[i] ** 2
    for a in range(sums.count):
        slopes, cross, spare = (
            sums.slopes + a * BLOCK,
            sums.cross + a * BLOCK,
            other + BLOCK,
        )
        for i in range(size):
            spare[i] = slopes[i] * sumw2[i]
        sums.score[a] += dot(other, slopes, size) + dot(k, cross, size)
        sums.share[a] += dot(spare, slopes, size)
        sums.bias[a] += dot(weights, cross, size)


@inline
def _add_channel(context: Context, sums: _Sums) -> None:
    channel = context.channel
    find_scales(context)
    for j in range(channel.templates):
        for a in range(sums.count):
            change, direction = 0.0, sums.directions + a * context.plan.stride
            for m in range(channel.chains[j], channel.chains[j + 1]):
                known = context.room + (channel.at_factors + 4 * m)
                moved = direction[context.term.indices[channel.modifiers[m].parameter]]
                change = change * known[0] + known[3] * known[1] * moved
            sums.changes[j * MOST + a] = change
    for block in range(channel.blocks):
        _add_block(context, sums, block)


@inline
def _add_gaussians(plan: Plan, sums: _Sums, x: Reals) -> None:
    for g in range(plan.gaussian_count):
        gaussian = plan.gaussians[g]
        size, indices, dense = gaussian.size, gaussian.indices, gaussian.correlated
        for a in range(sums.count):
            for i in range(size):
                pull, row = 0.0, gaussian.precision + dense * i * size
                for j in range(0 if dense else i, size if dense else i + 1):
                    pull += row[j] * sums.directions[a * plan.stride + indices[j]]
                sums.score[a] += pull * (gaussian.centre[i] - x[indices[i]])
                for b in range(a + 1):
                    moved = sums.directions[b * plan.stride + indices[i]]
                    sums.information[a * MOST + b] += pull * moved


@inline
def _choose(
    plan: Plan, x: Reals, bounds: Floats, covariance: Floats, chosen: Floats
) -> int:
    """List the parameters within their limits that have no constraint, or else any."""
    marks, count = chosen[MOST:], 0
    clear(as_reals(marks), plan.stride)
    for g in range(plan.gaussian_count):
        for i in range(plan.gaussians[g].size):
            marks[plan.gaussians[g].indices[i]] = 1.0
    for constrained in range(2):
        for p in range(0 if count else plan.size):
            inside = covariance[p, p] > 0 and bounds[0, p] < x[p] < bounds[1, p]
            if inside and marks[p] == constrained and count < MOST:
                chosen[count], count = p, count + 1
    return count


@inline
def _worst(
    sums: _Sums, stride: int, chosen: Floats, covariance: Floats, report: Floats
) -> int:
    count, information, slope, naive = (
        sums.count,
        sums.information,
        sums.noise,
        sums.cross,
    )
    for a in range(count):
        own = information[a * MOST + a]
        sums.share[a] = max(
            (sums.share[a] + slope[a * MOST + a]) / own / 2,
            abs(sums.bias[a]) / math.sqrt(own),
        )
        for b in range(a + 1):
            at = a * MOST + b
            naive[at], slope[at] = information[at], information[at] - slope[at]
    for a in range(count):  # both become L D Lᵀ, with L D in the lower triangle
        pivot = a * MOST + a
        slope[pivot] = max(slope[pivot], _LEAST_SLOPE * naive[pivot])
        for b in range(a + 1, count):
            for c in range(a + 1, b + 1):
                at, left, right = b * MOST + c, b * MOST + a, c * MOST + a
                slope[at] -= slope[left] * slope[right] / slope[pivot]
                naive[at] -= naive[left] * naive[right] / naive[pivot]
    worst, y, report[COVERAGE] = -1, sums.slopes, 1.0
    for n in range(count):
        p, shift, variance = int(chosen[n]), 0.0, 0.0
        for a in range(count):
            y[a] = sums.directions[a * stride + p] / math.sqrt(covariance[p, p])
            for b in range(a):
                y[a] -= slope[a * MOST + b] * y[b]
            y[a] /= slope[a * MOST + a]
        for a in range(count - 1, -1, -1):
            for b in range(a + 1, count):
                y[a] -= slope[b * MOST + a] * y[b] / slope[a * MOST + a]
            shift += y[a] * sums.score[a]
        for a in range(count):
            for b in range(a + 1):
                variance += (1 + (b < a)) * y[a] * y[b] * information[a * MOST + b]
        wide = math.sqrt(2 * variance)
        coverage = (math.erf((1 - shift) / wide) + math.erf((1 + shift) / wide)) / 2
        if sums.share[n] > _NEGLIGIBLE and coverage < report[COVERAGE]:
            worst, report[COVERAGE] = p, coverage
            report[SHIFT], report[WIDENING] = shift, math.sqrt(variance)
    return worst


@kernel
def judge(
    address: int, point: Floats, bounds: Floats, covariance: Floats, report: Floats
) -> int:
    """The parameter that is misled most at a best fit, or −1. It fills in the report."""
    objective, request, sums, context = (
        as_objective(address),
        new_request(),
        _new_sums(),
        new_context(),
    )
    plan, x, stride = as_plan(objective.context), as_reals(point), objective.stride
    chosen, templates = np.empty(MOST + stride), 0
    sums.count = _choose(plan, x, bounds, covariance, chosen)
    for t in range(plan.term_count):
        templates = max(templates, plan.terms[t].channel.templates)
    small = MOST * (3 + 2 * MOST) + (1 + sums.count) * stride
    room = np.empty(
        objective.small_scratch
        + 2 * WIDTH
        + small
        + (3 * MOST + 3) * BLOCK
        + MOST * templates
    )
    sums.score = aligned(room)
    clear(sums.score, small)
    sums.share, sums.bias = sums.score + MOST, sums.score + 2 * MOST
    sums.information, sums.noise = sums.bias + MOST, sums.bias + MOST * (1 + MOST)
    request.gradient = sums.noise + MOST * MOST
    sums.directions, sums.weights = request.gradient + stride, sums.score + small
    sums.slopes, sums.cross = (
        sums.weights + 3 * BLOCK,
        sums.weights + (3 + MOST) * BLOCK,
    )
    sums.changes = sums.cross + 2 * MOST * BLOCK
    request.order, request.x, request.scratch = (
        GRADIENT,
        x,
        sums.changes + MOST * templates,
    )
    if not call(objective.evaluate, objective, request) < math.inf:
        return -1
    for a in range(sums.count):
        direction, p = sums.directions + a * stride, int(chosen[a])
        for q in range(plan.size):
            direction[q] = covariance[p, q] / math.sqrt(covariance[p, p])
            # What presses against a limit is no bias.
            sums.score[a] += direction[q] * request.gradient[q]
        for e in range(plan.function_count):
            external = plan.externals[e]
            for i in range(external.size):
                slope = request.scratch[external.at_results + 1 + i]
                direction[plan.size + e] += slope * direction[external.indices[i]]
    context.plan, context.request, context.room = (
        plan,
        request,
        request.scratch + plan.at_channel,
    )
    for t in range(plan.term_count):
        context.term, context.channel = plan.terms[t], plan.terms[t].channel
        _add_channel(context, sums)
    _add_gaussians(plan, sums, x)
    room[0] = _worst(sums, stride, chosen, covariance, report)
    return int(room[0])  # which also keeps the room alive
