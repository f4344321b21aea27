"""From parameters to a channel's scales and blends, and the chain rule back.

No step divides by a factor, so a factor of zero needs no care.
"""

from finitemc._jit.compilation import inline
from finitemc._jit.records import Reals
from finitemc._math.vectors import add_scaled, set_scaled
from finitemc.engine.kernel.layout import Context
from finitemc.engine.objective import FISHER
from finitemc.model.templates.modifiers import blend, factor


@inline
def find_scales(context: Context) -> None:
    """Fill in the scales, their factors and the shapes' blends."""
    channel, indices, z = context.channel, context.term.indices, context.request.scratch
    for j in range(channel.templates):
        scale = 1.0
        for m in range(channel.chains[j], channel.chains[j + 1]):
            modifier, out = (
                channel.modifiers[m],
                context.room + (channel.at_factors + 4 * m),
            )
            out[0], out[1], out[2] = factor(modifier, z[indices[modifier.parameter]])
            out[3] = scale
            scale *= out[0]
        context.room[channel.at_scales + j] = scale
    for s in range(channel.shapes):
        out = context.room + (channel.at_blends + 4 * s)
        out[0] = z[indices[channel.shape_parameters[s]]]
        out[1], out[2], out[3] = blend(out[0])


@inline
def _shape(context: Context, s: int) -> tuple[int, Reals, float, float]:
    """A shape's template, its blend, and the slopes summed against its two rows."""
    channel = context.channel
    sums = context.room + (channel.at_pieces + channel.at_shape_sums + 2 * s)
    blends = context.room + (channel.at_blends + 4 * s)
    return channel.shape_templates[s], blends, sums[0], sums[1]


@inline
def add_gradient(context: Context) -> None:
    """Add the templates' gradient, from the first piece's sums.

    It leaves the derivative by each scale in the template's first sum.
    """
    channel, indices, gradient = (
        context.channel,
        context.term.indices,
        context.request.gradient,
    )
    scales, piece = context.room + channel.at_scales, context.room + channel.at_pieces
    sums = piece + channel.at_template_sums
    for s in range(channel.shapes):
        j, weights, odd, even = _shape(context, s)
        sums[2 * j] += weights[0] * odd + weights[1] * even
        gradient[indices[channel.shape_parameters[s]]] += scales[j] * (
            odd + weights[2] * even
        )
    for j in range(channel.templates):
        sums[2 * j] += 2 * scales[j] * sums[2 * j + 1]
        later = sums[2 * j]
        for m in range(channel.chains[j + 1] - 1, channel.chains[j] - 1, -1):
            known = context.room + (channel.at_factors + 4 * m)
            gradient[indices[channel.modifiers[m].parameter]] += (
                known[3] * known[1] * later
            )
            later *= known[0]


def bend_scales(context: Context) -> None:
    """Move the curvature from the scales to their parameters, with their own bends."""
    channel, indices, stride = (
        context.channel,
        context.term.indices,
        context.plan.stride,
    )
    matrix, templates = context.request.curvature, channel.templates
    by_scale, length = context.room + channel.at_by_scale, stride + templates
    piece, factors = context.room + channel.at_pieces, context.room + channel.at_factors
    sums, exact = piece + channel.at_template_sums, context.request.order > FISHER
    for s in range(channel.shapes if exact else 0):
        j, weights, odd, even = _shape(context, s)
        p = indices[channel.shape_parameters[s]]
        by_scale[j * length + p] += odd + weights[2] * even
        matrix[p * stride + p] += (
            context.room[channel.at_scales + j] * weights[3] * even / 2
        )
    for j in range(templates):
        by_scale[j * length + stride + j] += exact * sums[2 * j + 1]
        later = 1.0
        for m in range(channel.chains[j + 1] - 1, channel.chains[j] - 1, -1):
            p, known = indices[channel.modifiers[m].parameter], factors + 4 * m
            slope = known[3] * known[1] * later
            for i in range(j + 1):
                by_scale[i * length + p] += by_scale[i * length + stride + j] * slope
            later *= known[0]
    # Going back along a chain, the row takes up the mixed derivatives with later factors.
    for j in range(templates):
        row, later = by_scale + j * length, exact * sums[2 * j]
        for m in range(channel.chains[j + 1] - 1, channel.chains[j] - 1, -1):
            p, known = indices[channel.modifiers[m].parameter], factors + 4 * m
            add_scaled(matrix + p * stride, known[3] * known[1], row, stride)
            matrix[p * stride + p] += known[3] * known[2] * later / 2
            set_scaled(row, known[0], row, stride)
            row[p] += known[1] * later
            later *= known[0]
