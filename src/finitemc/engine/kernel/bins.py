"""One pass over a channel's bins: sum the model, apply the likelihood, sum its slopes."""

import math

from finitemc._jit.compilation import helper, inline
from finitemc._jit.intrinsics import LANES, select
from finitemc._jit.records import Reals, as_address, run
from finitemc._math.vectors import (
    WIDTH,
    add_scaled,
    add_two,
    clear,
    dot,
    set_scaled,
    total,
)
from finitemc.engine.kernel.layout import Channel, Context
from finitemc.engine.objective import FISHER
from finitemc.likelihoods.blocks import (
    BLOCK,
    D_SUMW,
    D_SUMW2,
    DATA,
    FLOOR,
    SOURCES,
    SPARE,
    STRIDE,
    SUMW,
    SUMW2,
    UNFLOORED,
    VALUE,
)


@inline
def block_size(channel: Channel, block: int) -> tuple[int, int, int]:
    """The number of bins, and that padded for the vector loops and for the likelihood."""
    count = min(channel.bins - block * BLOCK, BLOCK)
    return count, (count + WIDTH - 1) & -WIDTH, (count + LANES - 1) & -LANES


@inline
def block_table(context: Context, block: int) -> Reals:
    """The block's first row, which is the data."""
    channel = context.channel
    rows = block + 2 * (channel.template_starts[block] + channel.shape_starts[block])
    return channel.table + (
        context.request.toy * channel.table_stride + rows * channel.width
    )


@inline
def source_rows(work: Reals, source: int) -> Reals:
    """The rows of one source, which are laid out like those of the totals."""
    return work + (SOURCES + STRIDE * source) * BLOCK


@inline
def run_likelihood(context: Context, routine: int, work: Reals, block: int) -> None:
    """Call one of the likelihood's routines on a block."""
    channel = context.channel
    options = channel.options + context.request.toy * channel.options_stride
    run(
        routine,
        work,
        block_size(channel, block)[2],
        channel.sources,
        options,
        block * BLOCK,
    )


@inline
def group_of(channel: Channel, j: int) -> int:
    """The source that a template or an external is part of, or −1."""
    return channel.groups[j] if channel.sources else -1


@inline
def on_wall(work: Reals, i: int) -> bool:
    """Whether the wall has the say. An empty bin at zero keeps its slope from above."""
    mu = work[UNFLOORED * BLOCK + i]
    return mu < 0 or (mu < FLOOR and work[DATA * BLOCK + i] > 0)


@inline
def _wall_height(k: float, channel: Channel) -> float:
    # Enough to outgrow what a rising sumw2 can take off the likelihood.
    return k * (3 + channel.quadratic * k / FLOOR)


@inline
def wall_slope(work: Reals, i: int, channel: Channel) -> float:
    """The derivative by sumw of a bin that is ``on_wall``."""
    mu, height = (
        work[UNFLOORED * BLOCK + i],
        _wall_height(work[DATA * BLOCK + i], channel),
    )
    return -height / (2 * FLOOR - mu) - (mu < 0)


@inline
def sum_model(context: Context, work: Reals, block: int) -> None:
    """Fill in a block's data, sumw and sumw2."""
    channel, term, row = context.channel, context.term, block_table(context, block)
    count, size, lanes = block_size(channel, block)
    width, scales = channel.width, context.room + channel.at_scales
    sumw, sumw2 = work + SUMW * BLOCK, work + SUMW2 * BLOCK
    clear(sumw, lanes)
    clear(sumw2, lanes)
    clear(work + DATA * BLOCK, lanes)
    set_scaled(work + DATA * BLOCK, 1.0, row, size)
    for j in range(channel.sources):
        clear(source_rows(work, j) + SUMW * BLOCK, lanes)
        clear(source_rows(work, j) + SUMW2 * BLOCK, lanes)
    row += width
    for entry in range(
        channel.template_starts[block], channel.template_starts[block + 1]
    ):
        j = channel.listed_templates[entry]
        scale = scales[j]
        add_scaled(sumw, scale, row, size)
        add_scaled(sumw2, scale * scale, row + width, size)
        if group_of(channel, j) >= 0:
            own = source_rows(work, channel.groups[j])
            add_scaled(own + SUMW * BLOCK, scale, row, size)
            add_scaled(own + SUMW2 * BLOCK, scale * scale, row + width, size)
        row += 2 * width
    for entry in range(channel.shape_starts[block], channel.shape_starts[block + 1]):
        s = channel.listed_shapes[entry]
        j, blend = (
            channel.shape_templates[s],
            context.room + (channel.at_blends + 4 * s),
        )
        odd, even = scales[j] * blend[0], scales[j] * blend[1]
        add_two(sumw, odd, row, even, row + width, size)
        if channel.morphs_sources and channel.groups[j] >= 0:
            add_two(
                source_rows(work, channel.groups[j]), odd, row, even, row + width, size
            )
        row += 2 * width
    for e in range(term.external_count):
        results = context.request.scratch + term.externals[e].at_results
        spread = results + term.externals[e].length // 2
        group = group_of(channel, channel.templates + e)
        own = source_rows(work, group)
        for i in range(count):
            at, scale = (
                channel.grid_bins[block * BLOCK + i],
                channel.data_scale[block * BLOCK + i],
            )
            mu, variance = scale * results[at], scale * scale * spread[at]
            sumw[i] += mu
            sumw2[i] += variance
            if group >= 0:
                own[SUMW * BLOCK + i] += mu
                own[SUMW2 * BLOCK + i] += variance


@helper
def _is_idle(context: Context, work: Reals, block: int, i: int) -> bool:
    """Whether a bin has neither data nor any sample's yield, so that it must not steer."""
    if work[DATA * BLOCK + i] > 0 or work[UNFLOORED * BLOCK + i] != 0:
        return False
    channel, row = context.channel, block_table(context, block) + i
    templates = channel.template_starts[block + 1] - channel.template_starts[block]
    shapes = channel.shape_starts[block + 1] - channel.shape_starts[block]
    for r in range(2 * (templates + shapes)):
        is_variance = r < 2 * templates and r & 1 == 1
        if row[(1 + r) * channel.width] != 0 and not is_variance:
            return False
    return True


@inline
def _apply_floor(context: Context, work: Reals, block: int) -> int:
    """Make each prediction positive. Returns how many were below the floor."""
    count, _, lanes = block_size(context.channel, block)
    below = 0
    for i in range(lanes):
        # Spare lanes get a harmless value, so that no loop needs a scalar tail.
        mu = select(i < count, work[SUMW * BLOCK + i], 1.0)
        work[UNFLOORED * BLOCK + i] = mu
        work[SUMW * BLOCK + i] = select(mu < FLOOR, FLOOR, mu)
        below += mu < FLOOR
    for i in range(count if below else 0):
        if _is_idle(context, work, block, i):
            work[SUMW2 * BLOCK + i] = 0.0
    return below


@inline
def _add_value(context: Context, piece: Reals, block: int, below: int) -> None:
    channel = context.channel
    work = piece + channel.at_work
    count, size, _ = block_size(channel, block)
    run_likelihood(context, channel.value_routine, work, block)
    values = work + VALUE * BLOCK
    for i in range(count, size):
        values[i] = 0.0
    for i in range(count if below else 0):
        mu = work[UNFLOORED * BLOCK + i]
        if mu < FLOOR:
            height = _wall_height(work[DATA * BLOCK + i], channel)
            values[i] += height * math.log(2 - mu / FLOOR) - min(mu, 0.0)
            piece[1] += height > 0
    piece[0] += total(values, size)


@inline
def _sum_slopes(context: Context, piece: Reals, block: int) -> None:
    channel, term, row = context.channel, context.term, block_table(context, block)
    count, size, _ = block_size(channel, block)
    width, work = channel.width, piece + channel.at_work
    by_sumw, by_sumw2 = work + D_SUMW * BLOCK, work + D_SUMW2 * BLOCK
    row += width
    for entry in range(
        channel.template_starts[block], channel.template_starts[block + 1]
    ):
        j = channel.listed_templates[entry]
        sums = piece + (channel.at_template_sums + 2 * j)
        sums[0] += dot(by_sumw, row, size)
        sums[1] += dot(by_sumw2, row + width, size)
        if group_of(channel, j) >= 0:
            own = source_rows(work, channel.groups[j])
            sums[0] += dot(own + D_SUMW * BLOCK, row, size)
            sums[1] += dot(own + D_SUMW2 * BLOCK, row + width, size)
        row += 2 * width
    for entry in range(channel.shape_starts[block], channel.shape_starts[block + 1]):
        s = channel.listed_shapes[entry]
        sums, slopes = piece + (channel.at_shape_sums + 2 * s), by_sumw
        if channel.morphs_sources and channel.groups[channel.shape_templates[s]] >= 0:
            own = source_rows(work, channel.groups[channel.shape_templates[s]])
            slopes = work + SPARE * BLOCK
            set_scaled(slopes, 1.0, by_sumw, size)
            add_scaled(slopes, 1.0, own + D_SUMW * BLOCK, size)
        sums[0] += dot(slopes, row, size)
        sums[1] += dot(slopes, row + width, size)
        row += 2 * width
    for e in range(term.external_count):
        slopes = context.request.scratch + term.externals[e].at_slopes
        half, group = (
            term.externals[e].length // 2,
            group_of(channel, channel.templates + e),
        )
        own = source_rows(work, group)
        for i in range(count):
            at, scale = (
                channel.grid_bins[block * BLOCK + i],
                channel.data_scale[block * BLOCK + i],
            )
            first, second = by_sumw[i], by_sumw2[i]
            if group >= 0:
                first += own[D_SUMW * BLOCK + i]
                second += own[D_SUMW2 * BLOCK + i]
            slopes[at], slopes[half + at] = scale * first, scale * scale * second


def sum_piece(context: Context, index: int) -> None:
    """Fill in one piece's value, count of walls, and sums."""
    channel, request = context.channel, context.request
    piece = context.room + (channel.at_pieces + index * channel.piece_size)
    work = piece + channel.at_work
    clear(piece, channel.at_work if request.order else WIDTH)
    blocks, pieces = channel.blocks, channel.pieces
    for block in range(blocks * index // pieces, blocks * (index + 1) // pieces):
        count = block_size(channel, block)[0]
        sum_model(context, work, block)
        below = _apply_floor(context, work, block)
        if as_address(request.predictions):
            out = request.predictions + (context.term.first_bin + block * BLOCK)
            for i in range(count):
                out[i] = work[UNFLOORED * BLOCK + i]
        if channel.value_routine:
            _add_value(context, piece, block, below)
        for i in range(count if below and as_address(request.predictions) else 0):
            out = request.predictions + (context.term.first_bin + block * BLOCK + i)
            out[0] = out[0] if out[0] >= FLOOR else work[UNFLOORED * BLOCK + i]
        if channel.value_routine and request.order:
            run_likelihood(context, channel.slope_routine, work, block)
            for i in range(count if below else 0):
                if on_wall(work, i):
                    work[D_SUMW * BLOCK + i] = wall_slope(work, i, channel)
                if work[UNFLOORED * BLOCK + i] < FLOOR and work[SUMW2 * BLOCK + i] == 0:
                    work[D_SUMW2 * BLOCK + i] = 0.0  # it would only measure the floor
            _sum_slopes(context, piece, block)
        if request.order >= FISHER:
            run(context.plan.bend_block, context, work, block)
