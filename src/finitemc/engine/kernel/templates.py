"""From parameters to the scales and shape weights of a channel's templates, and the chain rule back."""

from finitemc._jit.compilation import helper, inline
from finitemc._jit.records import Reals, run
from finitemc._math.vectors import add_scaled, set_scaled
from finitemc.description.modifiers.base import Derivatives
from finitemc.engine.kernel.layout import Context, TermRecord
from finitemc.engine.objective import FISHER
from finitemc.model.templates.kernel import (
    FACTOR_SIZE,
    SHAPE_SIZE,
    FactorState,
    as_factor_states,
    differentiate_scale,
    multiply_factors,
)
from finitemc.model.templates.responses import as_derivatives, respond


@inline
def factor_states(context: Context) -> FactorState:
    """The states of all factors in the channel."""
    return as_factor_states(context.scratch + context.channel.at_factors)


@inline
def shape_weights(context: Context, s: int) -> Derivatives:
    """The weight of a shape's odd row, followed by that of its even row."""
    return as_derivatives(
        context.scratch + (context.channel.at_shape_weights + SHAPE_SIZE * s)
    )


@helper
def enter_channel(context: Context, term: TermRecord) -> None:
    """Point the context at a channel, and evaluate its factors and shapes."""
    channel, request = term.channel, context.request
    context.term = term
    context.channel = channel
    context.pieces = channel.pieces
    context.table = channel.table + request.toy * channel.table_stride
    values = context.scratch + channel.at_values
    for p in range(channel.parameter_count):
        values[p] = request.scratch[term.indices[p]]
    factor_count = channel.factor_starts[channel.templates]
    respond(
        channel.factors,
        factor_count,
        values,
        context.scratch + channel.at_factors,
        FACTOR_SIZE,
    )
    weights = context.scratch + channel.at_shape_weights
    respond(channel.shapes, channel.shape_count, values, weights, SHAPE_SIZE)
    for j in range(channel.templates):
        first = channel.factor_starts[j]
        count = channel.factor_starts[j + 1] - first
        states = factor_states(context)[first]
        context.scratch[channel.at_scales + j] = multiply_factors(states, count)
        if request.order:
            differentiate_scale(states, count)
    if term.morph_count:
        run(context.plan.linearise, context)


@inline
def _shape_sums(context: Context, s: int) -> Reals:
    """The adjoints of sumw, summed against a shape's odd row and against its even row."""
    channel = context.channel
    return context.scratch + (channel.at_pieces + channel.at_shape_sums + 2 * s)


@inline
def add_gradient(context: Context) -> None:
    """Add the templates' gradient, from the sums in the first piece.

    It leaves the adjoint of each scale in that template's first sum.
    """
    channel, indices = context.channel, context.term.indices
    gradient = context.request.gradient
    scales = context.scratch + channel.at_scales
    sums = context.scratch + (channel.at_pieces + channel.at_template_sums)
    for s in range(channel.shape_count):
        j = channel.shape_templates[s]
        weights, own = shape_weights(context, s), _shape_sums(context, s)
        sums[2 * j] += weights[0].value * own[0] + weights[1].value * own[1]
        by_parameter = weights[0].first * own[0] + weights[1].first * own[1]
        gradient[indices[channel.shapes[s].parameter]] += scales[j] * by_parameter
    states = factor_states(context)
    for j in range(channel.templates):
        by_scale = sums[2 * j] + 2 * scales[j] * sums[2 * j + 1]
        sums[2 * j] = by_scale
        for m in range(channel.factor_starts[j], channel.factor_starts[j + 1]):
            gradient[indices[channel.factors[m].parameter]] += (
                states[m].scale_derivative * by_scale
            )


def chain_hessian(context: Context) -> None:
    """Move second derivatives from the scales to their parameters, and add the responses' own.

    Each scale has a row in ``at_by_scale``, with a column for each parameter and then for
    each scale.
    """
    channel, indices = context.channel, context.term.indices
    stride = context.plan.stride
    matrix = context.request.curvature
    by_scale = context.scratch + channel.at_by_scale
    length = stride + channel.templates
    sums = context.scratch + (channel.at_pieces + channel.at_template_sums)
    states = factor_states(context)
    # The Fisher information has no second derivatives of the model.
    exact = context.request.order > FISHER

    if exact:
        for s in range(channel.shape_count):
            j = channel.shape_templates[s]
            p = indices[channel.shapes[s].parameter]
            weights, own = shape_weights(context, s), _shape_sums(context, s)
            by_scale[j * length + p] += (
                weights[0].first * own[0] + weights[1].first * own[1]
            )
            second = weights[0].second * own[0] + weights[1].second * own[1]
            matrix[p * stride + p] += (
                context.scratch[channel.at_scales + j] * second / 2
            )

    # First the columns of the scales go to the parameters.
    for j in range(channel.templates):
        by_scale[j * length + stride + j] += exact * sums[2 * j + 1]
        for m in range(channel.factor_starts[j], channel.factor_starts[j + 1]):
            p = indices[channel.factors[m].parameter]
            derivative = states[m].scale_derivative
            for i in range(j + 1):
                by_scale[i * length + p] += (
                    by_scale[i * length + stride + j] * derivative
                )

    # Then the rows. Going back along the factors, a row takes up the mixed derivatives with later ones.
    for j in range(channel.templates):
        row = by_scale + j * length
        later = exact * sums[2 * j]
        for m in range(
            channel.factor_starts[j + 1] - 1, channel.factor_starts[j] - 1, -1
        ):
            p = indices[channel.factors[m].parameter]
            state = states[m]
            add_scaled(matrix + p * stride, state.earlier * state.first, row, stride)
            matrix[p * stride + p] += state.earlier * state.second * later / 2
            set_scaled(row, state.value, row, stride)
            row[p] += state.first * later
            later *= state.value
