"""The derivatives of a block's inputs to the likelihood, along the directions that change them.

The inputs are the totals of sumw and sumw2, and for some likelihoods each group's own. The
directions are the block's templates' scales, its externals' parameters, and last its shapes'
parameters. With scales as directions, a thousand normalisations cost no more than one.

Each direction has one row of the block's size for each input.
"""

from finitemc._jit.compilation import inline
from finitemc._jit.records import Integers, Reals
from finitemc._math.vectors import add_two, clear, set_scaled
from finitemc.engine.kernel.blocks import (
    block_size,
    block_table,
    group_of,
    group_of_shape,
)
from finitemc.engine.kernel.layout import Context
from finitemc.engine.kernel.templates import shape_weights
from finitemc.likelihoods.blocks import BLOCK


@inline
def _add_external(
    context: Context,
    block: int,
    results: Reals,
    half: int,
    moments: int,
    out: Reals,
    own: int,
) -> None:
    """Add one derivative of an external to the totals, and ``own`` further on to its group."""
    channel = context.channel
    count, size, _ = block_size(channel, block)
    for i in range(count):
        at = channel.grid_bins[block * BLOCK + i]
        scale = channel.data_scale[block * BLOCK + i]
        for moment in range(moments):
            change = scale * results[moment * half + at]
            if moment:
                change *= scale
            out[moment * size + i] += change
            if own:
                out[own + moment * size + i] += change


@inline
def fill_jacobian(
    context: Context, block: int, inputs: int, direction_of: Integers, columns: Integers
) -> tuple[int, int]:
    """Fill in the Jacobian, each template's direction, and each direction's column in the Hessian.

    Returns the number of directions that change more than the total sumw, and the number of all.
    """
    channel, term = context.channel, context.term
    size = block_size(channel, block)[1]
    width = channel.width
    length = inputs * size
    jacobian = context.scratch + channel.at_jacobian
    scales = context.scratch + channel.at_scales
    row = block_table(context, block) + width
    moments = min(channel.moments, inputs)
    # The distance from one group's inputs to the next one's, or zero if only totals are wanted.
    group_stride = moments * size if inputs > moments else 0
    count = 0

    for entry in range(
        channel.template_starts[block], channel.template_starts[block + 1]
    ):
        j = channel.listed_templates[entry]
        direction_of[j] = count
        columns[count] = context.plan.stride + j
        out = jacobian + count * length
        clear(out, length)
        set_scaled(out, 1.0, row, size)
        if moments > 1:
            set_scaled(out + size, 2 * scales[j], row + width, size)
        if group_stride and channel.groups[j] >= 0:
            set_scaled(
                out + (1 + channel.groups[j]) * group_stride, 1.0, out, group_stride
            )
        row += 2 * width
        count += 1

    first_external = count
    for e in range(term.external_count):
        external = term.externals[e]
        own = (1 + group_of(channel, channel.templates + e)) * group_stride
        earlier = count
        for p in range(external.size):
            # Externals share the direction of a parameter that they share.
            direction = first_external
            while direction < earlier and columns[direction] != external.indices[p]:
                direction += 1
            if direction == earlier:
                direction = count
                columns[direction] = external.indices[p]
                clear(jacobian + direction * length, length)
                count += 1
            results = context.request.scratch + (
                external.at_results + (1 + p) * external.length
            )
            out = jacobian + direction * length
            _add_external(
                context, block, results, external.length // 2, moments, out, own
            )

    before_shapes = count
    parameter = -1
    for entry in range(channel.shape_starts[block], channel.shape_starts[block + 1]):
        s = channel.listed_shapes[entry]
        if channel.shapes[s].parameter != parameter:  # they are sorted by it
            parameter = channel.shapes[s].parameter
            columns[count] = term.indices[parameter]
            clear(jacobian + count * length, length)
            count += 1
        j = channel.shape_templates[s]
        odd, even = shape_weights(context, s)[0], shape_weights(context, s)[1]
        own = (1 + group_of_shape(channel, s)) * group_stride
        # Once for the total, and once more if the shape acts on a group.
        for offset in range(0, own + 1, max(own, 1)):
            out = jacobian + ((count - 1) * length + offset)
            add_two(
                out,
                scales[j] * odd.first,
                row,
                scales[j] * even.first,
                row + width,
                size,
            )
            out = jacobian + (direction_of[j] * length + offset)
            add_two(out, odd.value, row, even.value, row + width, size)
        row += 2 * width
    return count if channel.groups_have_shapes else before_shapes, count
