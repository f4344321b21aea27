"""The part Jᵀ W J of a block's curvature.

W has the second derivatives of each bin's likelihood by its inputs: the totals, and for
some likelihoods each source's own. J has the derivatives of those inputs along the block's
directions: its templates' scales, its externals' parameters, and last its shapes' parameters.
With scales as directions, a thousand normalisations cost no more than one.
"""

from finitemc._jit.compilation import inline
from finitemc._jit.intrinsics import select
from finitemc._jit.records import Integers, Reals, as_integers
from finitemc._math.lapack import multiply
from finitemc._math.vectors import (
    add_product,
    add_scaled,
    add_two,
    clear,
    dot,
    set_scaled,
)
from finitemc.engine.kernel.bins import (
    block_size,
    block_table,
    group_of,
    on_wall,
    run_likelihood,
)
from finitemc.engine.kernel.layout import PANEL, Context
from finitemc.engine.objective import EXACT, FISHER
from finitemc.likelihoods.blocks import (
    BLOCK,
    D_SUMW,
    DATA,
    FLOOR,
    SOURCES,
    STRIDE,
    SUMW,
    SUMW2,
    UNFLOORED,
)

# A relative step in an input. It balances the truncation and the rounding of W.
_STEP = 2.0**-24
#: From so many directions on, BLAS is quicker than plain loops.
MANY_DIRECTIONS = 32


@inline
def _input(work: Reals, r: int, moments: int) -> Reals:
    """The row of an input. That of the slope by it is ``D_SUMW`` rows further."""
    source = (r >> (moments - 1)) - 1
    return (
        work
        + ((r & (moments - 1)) + (source >= 0) * (SOURCES + STRIDE * source)) * BLOCK
    )


@inline
def _information(context: Context, work: Reals, i: int, slope: float) -> float:
    """One over the variance, or more if a step would carry the prediction beyond the data."""
    mu, k = abs(work[UNFLOORED * BLOCK + i]), work[DATA * BLOCK + i]
    variance = max(mu, 1.0) + context.channel.noisy * work[SUMW2 * BLOCK + i]
    return max(1 / variance, abs(slope) / (mu + max(k, 1.0)))


@inline
def _differentiate_slopes(
    context: Context, work: Reals, block: int, inputs: int
) -> None:
    channel = context.channel
    count, size, _ = block_size(channel, block)
    bends, slopes = context.room + channel.at_bends, context.room + channel.at_slopes
    kept = slopes + inputs * size
    for r in range(inputs):
        set_scaled(
            slopes + r * size,
            1.0,
            _input(work, r, channel.moments) + D_SUMW * BLOCK,
            size,
        )
    for r in range(inputs):
        row = _input(work, r, channel.moments)
        set_scaled(kept, 1.0, row, size)
        set_scaled(row, 1 + _STEP, kept, size)
        if channel.morphs_sources and r % channel.moments == 0:
            add_scaled(
                row, 2 * _STEP, work + UNFLOORED * BLOCK, size
            )  # a yield may be zero
        run_likelihood(context, channel.slope_routine, work, block)
        for i in range(size):
            step, row[i] = row[i] - kept[i], kept[i]
            kept[i] = select(abs(step) > 1e-300, 1 / step, 0.0)
        for other in range(r, inputs):
            out = bends + (r * inputs + other) * size
            new, old = (
                _input(work, other, channel.moments) + D_SUMW * BLOCK,
                slopes + other * size,
            )
            for i in range(size):
                out[i] = (new[i] - old[i]) * kept[i]
            set_scaled(bends + (other * inputs + r) * size, 1.0, out, size)
    for i in range(count):
        if work[UNFLOORED * BLOCK + i] < FLOOR:
            for r in range(inputs * inputs):
                bends[r * size + i] = 0.0
            if on_wall(work, i) and work[DATA * BLOCK + i] > 0:
                bends[i] = _information(context, work, i, slopes[i])


@inline
def _fill_jacobian(
    context: Context, block: int, inputs: int, columns: Integers
) -> tuple[int, int]:
    """Returns the number of directions before the shapes', and of all."""
    channel, term, stride = context.channel, context.term, context.plan.stride
    count, size, _ = block_size(channel, block)
    width, length = channel.width, inputs * size
    jacobian, scales = (
        context.room + channel.at_jacobian,
        context.room + channel.at_scales,
    )
    row, direction_of = (
        block_table(context, block) + width,
        columns + -channel.templates,
    )
    a, moments = 0, min(channel.moments, inputs)
    # The distance from the totals to the first source's own inputs, if they are wanted.
    apart = moments * size * (inputs > moments)
    for entry in range(
        channel.template_starts[block], channel.template_starts[block + 1]
    ):
        j, out = channel.listed_templates[entry], jacobian + a * length
        direction_of[j], columns[a] = a, stride + j
        clear(out, length)
        set_scaled(out, 1.0, row, size)
        if moments > 1:
            set_scaled(out + size, 2 * scales[j], row + width, size)
        if apart and channel.groups[j] >= 0:
            set_scaled(out + (1 + channel.groups[j]) * apart, 1.0, out, apart)
        row, a = row + 2 * width, a + 1
    first = a
    for e in range(term.external_count):
        external, known = term.externals[e], a
        own = (1 + group_of(channel, channel.templates + e)) * apart
        for p in range(external.size):
            found = context.request.scratch + (
                external.at_results + (1 + p) * external.length
            )
            b = first  # externals share the direction of a parameter that they share
            while b < known and columns[b] != external.indices[p]:
                b += 1
            if b == known:
                b, columns[a], a = a, external.indices[p], a + 1
                clear(jacobian + b * length, length)
            for i in range(count):
                at, scale = (
                    channel.grid_bins[block * BLOCK + i],
                    channel.data_scale[block * BLOCK + i],
                )
                for moment in range(moments):
                    out = jacobian + (b * length + moment * size + i)
                    change = scale * found[moment * external.length // 2 + at]
                    out[0] += change * scale if moment else change
                    if own:
                        out[own] += change * scale if moment else change
    full, parameter = a, -1
    for entry in range(channel.shape_starts[block], channel.shape_starts[block + 1]):
        s = channel.listed_shapes[entry]
        j, blend = (
            channel.shape_templates[s],
            context.room + (channel.at_blends + 4 * s),
        )
        if channel.shape_parameters[s] != parameter:  # they are sorted by it
            parameter = channel.shape_parameters[s]
            columns[a] = term.indices[parameter]
            clear(jacobian + a * length, length)
            a += 1
        own = (1 + group_of(channel, j)) * apart * channel.morphs_sources
        for at in range(0, own + 1, max(own, 1)):
            out, scale = jacobian + ((a - 1) * length + at), scales[j]
            add_two(out, scale, row, scale * blend[2], row + width, size)
            out = jacobian + (direction_of[j] * length + at)
            add_two(out, blend[0], row, blend[1], row + width, size)
        row += 2 * width
    return a if channel.morphs_sources else full, a


@inline
def _add_products(
    context: Context, size: int, inputs: int, columns: Integers, full: int, count: int
) -> None:
    channel, plan, length = context.channel, context.plan, inputs * size
    jacobian, weighted = (
        context.room + channel.at_jacobian,
        context.room + channel.at_weighted,
    )
    bends, panel = context.room + channel.at_bends, context.room + channel.at_panel
    first = 0
    while first < count:
        # Where shapes act on the total sumw alone, one input is enough from them on.
        used = inputs if first < full else 1
        rows, rest = (
            min((full if first < full else count) - first, PANEL),
            count - first,
        )
        for b in range(rows):
            own = jacobian + (first + b) * length
            clear(weighted + b * length, used * size)
            for r in range(used):
                for other in range(used):
                    bend = bends + (r * inputs + other) * size
                    add_product(
                        weighted + (b * length + r * size),
                        bend,
                        own + other * size,
                        size,
                    )
        later = jacobian + first * length
        if count >= MANY_DIRECTIONS:
            multiply(
                plan.dgemm, weighted, rows, later, rest, used * size, length, panel
            )
        else:
            for b in range(rows):
                for a in range(b, rest):
                    panel[b * rest + a] = dot(
                        weighted + b * length, later + a * length, used * size
                    )
        for b in range(rows):
            column = columns[first + b]
            if column < plan.stride:
                target = context.request.curvature + column * plan.stride
            else:
                at = (column - plan.stride) * (plan.stride + channel.templates)
                target = context.room + (channel.at_by_scale + at)
            target[column] += panel[b * rest + b] / 2
            for a in range(b + 1, rest):
                target[columns[first + a]] += panel[b * rest + a]
        first += rows


def bend_block(context: Context, work: Reals, block: int) -> None:
    """Add a block's part, after its slopes are in ``work``.

    The rows that belong to scales go to ``at_by_scale``, and have a column for each scale.
    """
    channel, order = context.channel, context.request.order
    size, inputs = block_size(channel, block)[1], 1
    if channel.value_routine and order > FISHER:
        inputs = channel.moments * (1 + channel.sources)
        _differentiate_slopes(context, work, block, inputs)
    elif channel.value_routine or order < EXACT:
        for i in range(size):
            slope = work[D_SUMW * BLOCK + i]
            if not channel.value_routine:
                slope = work[DATA * BLOCK + i] / (
                    work[SUMW * BLOCK + i] + work[SUMW2 * BLOCK + i]
                )
            context.room[channel.at_bends + i] = _information(context, work, i, slope)
    else:
        return
    columns = as_integers(context.room + channel.at_directions) + channel.templates
    full, count = _fill_jacobian(context, block, inputs, columns)
    _add_products(context, size, inputs, columns, full, count)
