"""How a channel's templates change along a direction in the space of parameters."""

from finitemc._jit.compilation import inline
from finitemc._jit.records import Reals
from finitemc.engine.kernel.layout import Context
from finitemc.engine.kernel.templates import factor_states, shape_weights


@inline
def scale_change(context: Context, j: int, direction: Reals) -> float:
    """The derivative of template j's scale. The request must be for a gradient."""
    channel = context.channel
    states = factor_states(context)
    change = 0.0
    for m in range(channel.factor_starts[j], channel.factor_starts[j + 1]):
        parameter = context.term.indices[channel.factors[m].parameter]
        change += states[m].scale_derivative * direction[parameter]
    return change


@inline
def shape_changes(
    context: Context, s: int, direction: Reals, of_scale: float
) -> tuple[float, float]:
    """The derivatives of the factors on a shape's two rows, given that of its template's scale."""
    channel = context.channel
    weights = shape_weights(context, s)
    scale = context.scratch[channel.at_scales + channel.shape_templates[s]]
    moved = scale * direction[context.term.indices[channel.shapes[s].parameter]]
    odd = of_scale * weights[0].value + moved * weights[0].first
    even = of_scale * weights[1].value + moved * weights[1].first
    return odd, even
