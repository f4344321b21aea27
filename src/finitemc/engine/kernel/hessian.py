"""The part Jᵀ W J of a block's Hessian.

J is the block's Jacobian. W has the second derivatives of each bin's likelihood by its inputs
or, for the Fisher information, one over the bin's variance.
"""

from finitemc._jit.compilation import inline
from finitemc._jit.intrinsics import select
from finitemc._jit.records import Integers, Reals, as_integers, run
from finitemc._math.lapack import multiply
from finitemc._math.vectors import add_product, add_scaled, clear, dot, set_scaled
from finitemc.engine.kernel.blocks import block_size, run_likelihood
from finitemc.engine.kernel.jacobian import fill_jacobian
from finitemc.engine.kernel.layout import PANEL, Context
from finitemc.engine.kernel.penalty import is_penalised
from finitemc.engine.objective import EXACT, FISHER
from finitemc.engine.watch import must_stop
from finitemc.likelihoods.blocks import (
    BLOCK,
    D_SUMW,
    DATA,
    FLOOR,
    RATE,
    SOURCES,
    STRIDE,
    SUMW,
    SUMW2,
)

# A relative step in an input. It balances the truncation and the rounding of W.
_STEP = 2.0**-24
# A smaller step has no finite inverse. It comes from an input of zero.
_LEAST_STEP = 1e-300
#: From so many directions on, BLAS is quicker than plain loops.
MANY_DIRECTIONS = 32


@inline
def _input_row(work: Reals, r: int, moments: int) -> Reals:
    """The row of input r. The derivative by that input is ``D_SUMW`` rows further."""
    group = (r >> (moments - 1)) - 1
    moment = r & (moments - 1)
    first_row = SOURCES + STRIDE * group if group >= 0 else 0
    return work + (first_row + moment) * BLOCK


@inline
def _information(context: Context, work: Reals, i: int, derivative: float) -> float:
    """One over a bin's variance, or more if a step would carry the prediction beyond the data."""
    channel = context.channel
    rate = abs(work[RATE * BLOCK + i])
    k = work[DATA * BLOCK + i]
    variance = max(rate, 1.0) + channel.noisy * work[channel.variance_row * BLOCK + i]
    return max(1 / variance, abs(derivative) / (rate + max(k, 1.0)))


@inline
def _fill_bin_hessians(context: Context, work: Reals, block: int, inputs: int) -> None:
    """Fill in W, from differences of the likelihood's first derivatives."""
    channel = context.channel
    moments = channel.moments
    count, size, _ = block_size(channel, block)
    hessians = context.scratch + channel.at_bin_hessians
    gradients = context.scratch + channel.at_bin_gradients
    spare = gradients + inputs * size
    for r in range(inputs):
        set_scaled(
            gradients + r * size,
            1.0,
            _input_row(work, r, moments) + D_SUMW * BLOCK,
            size,
        )
    for r in range(inputs):
        row = _input_row(work, r, moments)
        set_scaled(spare, 1.0, row, size)
        set_scaled(row, 1 + _STEP, spare, size)
        if channel.groups_pass_zero and r % moments == 0:
            # A relative step would not move a yield of zero.
            add_scaled(row, 2 * _STEP, work + RATE * BLOCK, size)
        run_likelihood(context, channel.gradient_routine, work, block)
        # Put the input back, and keep one over its step.
        for i in range(size):
            step = row[i] - spare[i]
            row[i] = spare[i]
            spare[i] = select(abs(step) > _LEAST_STEP, 1 / step, 0.0)
        for other in range(r, inputs):
            out = hessians + (r * inputs + other) * size
            shifted = _input_row(work, other, moments) + D_SUMW * BLOCK
            before = gradients + other * size
            for i in range(size):
                out[i] = (shifted[i] - before[i]) * spare[i]
            set_scaled(hessians + (other * inputs + r) * size, 1.0, out, size)
    for i in range(count):
        if work[RATE * BLOCK + i] < FLOOR:
            for r in range(inputs * inputs):
                hessians[r * size + i] = 0.0
            if is_penalised(work, i) and work[DATA * BLOCK + i] > 0:
                hessians[i] = _information(context, work, i, gradients[i])


@inline
def _fill_information(context: Context, work: Reals, block: int) -> None:
    """Fill in W for the Fisher information, whose one input is the total sumw."""
    channel = context.channel
    for i in range(block_size(channel, block)[1]):
        derivative = work[D_SUMW * BLOCK + i]
        if not channel.value_routine:
            derivative = work[DATA * BLOCK + i] / (
                work[SUMW * BLOCK + i] + work[SUMW2 * BLOCK + i]
            )
        context.scratch[channel.at_bin_hessians + i] = _information(
            context, work, i, derivative
        )


@inline
def _add_panel(context: Context, columns: Integers, rows: int, rest: int) -> None:
    """Add the panel's upper triangle to the matrix M, or for a scale to ``at_by_scale``."""
    channel, stride = context.channel, context.plan.stride
    panel = context.scratch + channel.at_panel
    for b in range(rows):
        column = columns[b]
        if column < stride:
            target = context.request.curvature + column * stride
        else:
            offset = (column - stride) * (stride + channel.templates)
            target = context.scratch + (channel.at_by_scale + offset)
        target[column] += panel[b * rest + b] / 2
        for a in range(b + 1, rest):
            target[columns[a]] += panel[b * rest + a]


@inline
def _add_products(
    context: Context, size: int, inputs: int, columns: Integers, wide: int, count: int
) -> None:
    """Add Jᵀ W J, a panel of rows at a time. Only the first ``wide`` directions need all inputs."""
    channel = context.channel
    length = inputs * size
    weighted = context.scratch + channel.at_weighted
    hessians = context.scratch + channel.at_bin_hessians
    panel = context.scratch + channel.at_panel
    first = 0
    while first < count:
        used = inputs if first < wide else 1
        stop = wide if first < wide else count
        rows = min(stop - first, PANEL)
        rest = count - first
        if must_stop(context.plan.watch, context.request, rows * rest * size):
            return
        jacobian = context.scratch + (channel.at_jacobian + first * length)
        for b in range(rows):
            clear(weighted + b * length, used * size)
            for r in range(used):
                out = weighted + (b * length + r * size)
                for other in range(used):
                    entry = hessians + (r * inputs + other) * size
                    add_product(
                        out, entry, jacobian + (b * length + other * size), size
                    )
        if count >= MANY_DIRECTIONS:
            multiply(
                context.plan.dgemm,
                weighted,
                rows,
                jacobian,
                rest,
                used * size,
                length,
                panel,
            )
        else:
            for b in range(rows):
                for a in range(b, rest):
                    panel[b * rest + a] = dot(
                        weighted + b * length, jacobian + a * length, used * size
                    )
        _add_panel(context, columns + first, rows, rest)
        first += rows


def add_block_hessian(context: Context, work: Reals, block: int) -> None:
    """Add a block's part, once the likelihood's derivatives are in ``work``."""
    channel, order = context.channel, context.request.order
    inputs = 1
    if channel.value_routine and order > FISHER:
        if context.term.morph_count:
            run(context.plan.store_adjoints, context, work, block)
        inputs = channel.moments * (1 + channel.group_count)
        _fill_bin_hessians(context, work, block, inputs)
    elif channel.value_routine or order < EXACT:
        _fill_information(context, work, block)
    else:  # an external gives this channel's whole Hessian
        return
    direction_of = as_integers(context.scratch + channel.at_directions)
    columns = direction_of + channel.templates
    wide, count = fill_jacobian(context, block, inputs, direction_of, columns)
    _add_products(context, block_size(channel, block)[1], inputs, columns, wide, count)
