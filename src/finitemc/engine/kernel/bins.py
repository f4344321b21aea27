"""One pass over a channel's bins: sum the model, apply the likelihood, and sum its adjoints."""

from finitemc._jit.compilation import inline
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
from finitemc.engine.kernel.blocks import (
    block_size,
    block_table,
    group_of,
    group_of_shape,
    run_likelihood,
)
from finitemc.engine.kernel.layout import Context
from finitemc.engine.kernel.penalty import (
    add_penalties,
    apply_floor,
    set_penalty_gradients,
)
from finitemc.engine.kernel.templates import shape_weights
from finitemc.engine.objective import FISHER
from finitemc.likelihoods.blocks import (
    BLOCK,
    D_SUMW,
    D_SUMW2,
    DATA,
    FLOOR,
    RATE,
    SPARE,
    SUMW,
    SUMW2,
    VALUE,
    group_rows,
)


@inline
def sum_model(context: Context, work: Reals, block: int) -> None:
    """Fill in a block's data, sumw and sumw2."""
    channel = context.channel
    count, size, lanes = block_size(channel, block)
    width = channel.width
    scales = context.scratch + channel.at_scales
    sumw, sumw2 = work + SUMW * BLOCK, work + SUMW2 * BLOCK
    row = block_table(context, block)
    clear(sumw, lanes)
    clear(sumw2, lanes)
    clear(work + DATA * BLOCK, lanes)
    set_scaled(work + DATA * BLOCK, 1.0, row, size)
    for group in range(channel.group_count):
        clear(group_rows(work, group) + SUMW * BLOCK, lanes)
        clear(group_rows(work, group) + SUMW2 * BLOCK, lanes)
    row += width

    for entry in range(
        channel.template_starts[block], channel.template_starts[block + 1]
    ):
        j = channel.listed_templates[entry]
        scale = scales[j]
        add_scaled(sumw, scale, row, size)
        add_scaled(sumw2, scale * scale, row + width, size)
        group = group_of(channel, j)
        if group >= 0:
            own = group_rows(work, group)
            add_scaled(own + SUMW * BLOCK, scale, row, size)
            add_scaled(own + SUMW2 * BLOCK, scale * scale, row + width, size)
        row += 2 * width

    for entry in range(channel.shape_starts[block], channel.shape_starts[block + 1]):
        s = channel.listed_shapes[entry]
        scale = scales[channel.shape_templates[s]]
        weights = shape_weights(context, s)
        odd, even = scale * weights[0].value, scale * weights[1].value
        if odd != 0 or even != 0:  # the shapes of a morphed template never add anything
            add_two(sumw, odd, row, even, row + width, size)
            group = group_of_shape(channel, s)
            if group >= 0:
                add_two(group_rows(work, group), odd, row, even, row + width, size)
        row += 2 * width

    for e in range(context.term.external_count):
        external = context.term.externals[e]
        yields = context.request.scratch + external.at_results
        variances = yields + external.length // 2
        group = group_of(channel, channel.templates + e)
        own = group_rows(work, group)
        for i in range(count):
            at = channel.grid_bins[block * BLOCK + i]
            scale = channel.data_scale[block * BLOCK + i]
            mu = scale * yields[at]
            variance = scale * scale * variances[at]
            sumw[i] += mu
            sumw2[i] += variance
            if group >= 0:
                own[SUMW * BLOCK + i] += mu
                own[SUMW2 * BLOCK + i] += variance


@inline
def _sum_adjoints(context: Context, piece: Reals, block: int) -> None:
    """Multiply the likelihood's derivatives with each row of the table, and hand externals theirs."""
    channel = context.channel
    count, size, _ = block_size(channel, block)
    width = channel.width
    work = piece + channel.at_work
    by_sumw, by_sumw2 = work + D_SUMW * BLOCK, work + D_SUMW2 * BLOCK
    row = block_table(context, block) + width

    for entry in range(
        channel.template_starts[block], channel.template_starts[block + 1]
    ):
        j = channel.listed_templates[entry]
        sums = piece + (channel.at_template_sums + 2 * j)
        sums[0] += dot(by_sumw, row, size)
        sums[1] += dot(by_sumw2, row + width, size)
        group = group_of(channel, j)
        if group >= 0:
            own = group_rows(work, group)
            sums[0] += dot(own + D_SUMW * BLOCK, row, size)
            sums[1] += dot(own + D_SUMW2 * BLOCK, row + width, size)
        row += 2 * width

    for entry in range(channel.shape_starts[block], channel.shape_starts[block + 1]):
        s = channel.listed_shapes[entry]
        adjoints = by_sumw
        group = group_of_shape(channel, s)
        if group >= 0:
            adjoints = work + SPARE * BLOCK
            set_scaled(adjoints, 1.0, by_sumw, size)
            add_scaled(adjoints, 1.0, group_rows(work, group) + D_SUMW * BLOCK, size)
        sums = piece + (channel.at_shape_sums + 2 * s)
        sums[0] += dot(adjoints, row, size)
        sums[1] += dot(adjoints, row + width, size)
        row += 2 * width

    for e in range(context.term.external_count):
        external = context.term.externals[e]
        adjoints = context.request.scratch + external.at_adjoints
        group = group_of(channel, channel.templates + e)
        own = group_rows(work, group)
        half = external.length // 2
        for i in range(count):
            at = channel.grid_bins[block * BLOCK + i]
            scale = channel.data_scale[block * BLOCK + i]
            of_sumw, of_sumw2 = by_sumw[i], by_sumw2[i]
            if group >= 0:
                of_sumw += own[D_SUMW * BLOCK + i]
                of_sumw2 += own[D_SUMW2 * BLOCK + i]
            adjoints[at] = scale * of_sumw
            adjoints[half + at] = scale * scale * of_sumw2


@inline
def _add_value(context: Context, piece: Reals, block: int, any_below: bool) -> None:
    channel = context.channel
    work = piece + channel.at_work
    count, size, _ = block_size(channel, block)
    run_likelihood(context, channel.value_routine, work, block)
    for i in range(count, size):
        work[VALUE * BLOCK + i] = 0.0
    if any_below:
        piece[1] += add_penalties(channel, work, count)
    piece[0] += total(work + VALUE * BLOCK, size)


def sum_piece(context: Context, index: int) -> None:
    """Fill in one piece: its value, its number of penalised bins, and its sums of adjoints."""
    channel, request = context.channel, context.request
    piece = context.scratch + (channel.at_pieces + index * channel.piece_size)
    work = piece + channel.at_work
    clear(piece, channel.at_work if request.order else WIDTH)
    first = channel.blocks * index // channel.pieces
    stop = channel.blocks * (index + 1) // channel.pieces
    wants_predictions = as_address(request.predictions) != 0
    for block in range(first, stop):
        count = block_size(channel, block)[0]
        predictions = request.predictions + (context.term.first_bin + block * BLOCK)
        sum_model(context, work, block)
        any_below = apply_floor(context, work, block)
        if wants_predictions:
            for i in range(count):
                predictions[i] = work[RATE * BLOCK + i]
        if channel.value_routine:
            _add_value(context, piece, block, any_below)
        if wants_predictions and any_below:
            for i in range(count):
                if (
                    predictions[i] < FLOOR
                ):  # the likelihood's nuisances may have raised it
                    predictions[i] = work[RATE * BLOCK + i]
        if channel.value_routine and request.order:
            run_likelihood(context, channel.gradient_routine, work, block)
            if any_below:
                set_penalty_gradients(channel, work, count)
            _sum_adjoints(context, piece, block)
        if request.order >= FISHER:
            run(context.plan.add_block_hessian, context, work, block)
            if request.aborted:
                return
