"""The penalty that takes the likelihood's place in a bin whose prediction is not positive.

It goes on from the likelihood at ``FLOOR``, and rises as the prediction falls, so that a
minimiser is turned back.
"""

import math

from finitemc._jit.compilation import helper, inline
from finitemc._jit.intrinsics import select
from finitemc._jit.records import Reals
from finitemc.engine.kernel.blocks import block_size, block_table
from finitemc.engine.kernel.layout import ChannelRecord, Context
from finitemc.likelihoods.blocks import (
    BLOCK,
    D_SUMW,
    D_SUMW2,
    DATA,
    FLOOR,
    RATE,
    SUMW,
    SUMW2,
    VALUE,
)


@inline
def is_penalised(work: Reals, i: int) -> bool:
    """Whether the penalty sets this bin's gradient.

    A bin with no data and a yield of zero keeps the likelihood's right-hand derivative.
    """
    rate = work[RATE * BLOCK + i]
    return rate < 0 or (rate < FLOOR and work[DATA * BLOCK + i] > 0)


@inline
def _height(k: float, channel: ChannelRecord) -> float:
    # The penalty must rise faster than a growing sumw2 can lower −ln L.
    return k * (3 + channel.quadratic * k / FLOOR)


@helper
def _is_idle(context: Context, work: Reals, block: int, i: int) -> bool:
    """Whether a bin has neither data nor any template's yield, so that it must not steer the fit."""
    if work[DATA * BLOCK + i] > 0 or work[RATE * BLOCK + i] != 0:
        return False
    channel = context.channel
    column = block_table(context, block) + i
    templates = channel.template_starts[block + 1] - channel.template_starts[block]
    shapes = channel.shape_starts[block + 1] - channel.shape_starts[block]
    for row in range(2 * (templates + shapes)):
        is_variance = row < 2 * templates and row & 1 == 1
        if column[(1 + row) * channel.width] != 0 and not is_variance:
            return False
    return True


@inline
def apply_floor(context: Context, work: Reals, block: int) -> bool:
    """Copy each prediction to ``RATE``, and make it positive. Returns whether any was too low."""
    count, _, lanes = block_size(context.channel, block)
    below = 0
    for i in range(lanes):
        # Spare lanes get a harmless value, so that no loop needs a scalar tail.
        rate = select(i < count, work[SUMW * BLOCK + i], 1.0)
        work[RATE * BLOCK + i] = rate
        work[SUMW * BLOCK + i] = select(rate < FLOOR, FLOOR, rate)
        below += rate < FLOOR
    if below:
        for i in range(count):
            if _is_idle(context, work, block, i):
                work[SUMW2 * BLOCK + i] = 0.0
    return below > 0


@inline
def add_penalties(channel: ChannelRecord, work: Reals, count: int) -> int:
    """Add them to the row ``VALUE``. Returns the number of penalised bins that have data."""
    with_data = 0
    for i in range(count):
        rate = work[RATE * BLOCK + i]
        if rate < FLOOR:
            height = _height(work[DATA * BLOCK + i], channel)
            work[VALUE * BLOCK + i] += height * math.log(2 - rate / FLOOR) - min(
                rate, 0.0
            )
            with_data += height > 0
    return with_data


@inline
def set_penalty_gradients(channel: ChannelRecord, work: Reals, count: int) -> None:
    """Replace the likelihood's derivatives in the penalised bins."""
    for i in range(count):
        rate = work[RATE * BLOCK + i]
        if is_penalised(work, i):
            height = _height(work[DATA * BLOCK + i], channel)
            work[D_SUMW * BLOCK + i] = -height / (2 * FLOOR - rate) - (rate < 0)
        if rate < FLOOR and work[SUMW2 * BLOCK + i] == 0:
            # Here this derivative is an artefact of FLOOR.
            work[D_SUMW2 * BLOCK + i] = 0.0
