"""Templates with Combine's morphing, in the table like any other.

Cropping and logarithms make such a template's yield no sum of fixed rows. But at any one
point, a sum of rows has the same value and first derivatives: the present yield as the
nominal row, and its derivative by each shape's parameter as that shape's row. So each call
writes those into a copy of the table, and the rest of the kernel runs unchanged. The yield's
own second derivatives come from ``model.templates.morphing``.
"""

from finitemc._jit.compilation import inline
from finitemc._jit.records import Reals
from finitemc._math.vectors import set_scaled
from finitemc.description.modifiers.base import Derivatives
from finitemc.engine.kernel.blocks import block_size, block_table, group_of
from finitemc.engine.kernel.layout import ChannelRecord, Context
from finitemc.likelihoods.blocks import BLOCK, D_SUMW, group_rows


def tangent(theta: float, constants: Reals, out: Derivatives) -> None:
    """The response of a shape whose first row is the derivative at this very θ."""
    out[0].value = out[1].value = 0.0
    out[0].first = 1.0
    out[1].first = 0.0
    out[0].second = out[1].second = 0.0


@inline
def _gather(channel: ChannelRecord, block: int, results: Reals, row: Reals) -> None:
    """Copy the results of a block's bins into a row, scaled as the data."""
    for i in range(block_size(channel, block)[0]):
        fitted_bin = block * BLOCK + i
        row[i] = channel.data_scale[fitted_bin] * results[channel.grid_bins[fitted_bin]]


def linearise(context: Context) -> None:
    """Point the context at a table with each morphed template at the present parameters."""
    channel, request = context.channel, context.request
    if not channel.blocks:
        return
    width = channel.width
    table = context.scratch + channel.at_table
    set_scaled(table, 1.0, context.table, channel.table_size)
    context.table = table
    for block in range(channel.blocks):
        row = block_table(context, block) + width
        for entry in range(
            channel.template_starts[block], channel.template_starts[block + 1]
        ):
            number = channel.template_morphs[channel.listed_templates[entry]]
            if number >= 0:
                morph = context.term.morphs[number]
                yields = request.scratch + morph.at_results
                _gather(channel, block, yields, row)
                # At a yield of zero, the sumw2 that the likelihood wrote into the table stays.
                for i in range(block_size(channel, block)[0]):
                    if row[i] != 0:
                        scale = channel.data_scale[block * BLOCK + i]
                        at = morph.length // 2 + channel.grid_bins[block * BLOCK + i]
                        row[width + i] = scale * scale * yields[at]
            row += 2 * width
        if not request.order:
            continue
        for entry in range(
            channel.shape_starts[block], channel.shape_starts[block + 1]
        ):
            s = channel.listed_shapes[entry]
            number = channel.template_morphs[channel.shape_templates[s]]
            if number >= 0:
                morph = context.term.morphs[number]
                offset = morph.at_results + (1 + channel.shape_ranks[s]) * morph.length
                _gather(channel, block, request.scratch + offset, row)
            row += 2 * width


def store_adjoints(context: Context, work: Reals, block: int) -> None:
    """Note the derivative of the cost by each morphed yield, which weighs its second derivatives."""
    channel = context.channel
    for j in range(channel.templates):
        number = channel.template_morphs[j]
        if number < 0:
            continue
        adjoints = context.request.scratch + context.term.morphs[number].at_adjoints
        scale = context.scratch[channel.at_scales + j]
        group = group_of(channel, j)
        for i in range(block_size(channel, block)[0]):
            by_sumw = work[D_SUMW * BLOCK + i]
            if group >= 0:
                by_sumw += group_rows(work, group)[D_SUMW * BLOCK + i]
            fitted_bin = block * BLOCK + i
            adjoints[channel.grid_bins[fitted_bin]] = (
                scale * channel.data_scale[fitted_bin] * by_sumw
            )
