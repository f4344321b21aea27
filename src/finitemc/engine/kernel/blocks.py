"""Finding the rows of one block of bins."""

from finitemc._jit.compilation import inline
from finitemc._jit.intrinsics import LANES
from finitemc._jit.records import Reals, run
from finitemc._math.vectors import WIDTH
from finitemc.engine.kernel.layout import ChannelRecord, Context
from finitemc.likelihoods.blocks import BLOCK


@inline
def block_size(channel: ChannelRecord, block: int) -> tuple[int, int, int]:
    """The number of bins, that padded for the vector loops, and that padded for the likelihood."""
    count = min(channel.bins - block * BLOCK, BLOCK)
    return count, (count + WIDTH - 1) & -WIDTH, (count + LANES - 1) & -LANES


@inline
def block_table(context: Context, block: int) -> Reals:
    """The block's first row in the table, which holds the data."""
    channel = context.channel
    rows = block + 2 * (channel.template_starts[block] + channel.shape_starts[block])
    return context.table + rows * channel.width


@inline
def group_of(channel: ChannelRecord, j: int) -> int:
    """The group of a template or of an external, or −1."""
    return channel.groups[j] if channel.group_count else -1


@inline
def group_of_shape(channel: ChannelRecord, s: int) -> int:
    """The group whose yield a shape changes, or −1."""
    return channel.shape_groups[s] if channel.group_count else -1


@inline
def run_likelihood(context: Context, routine: int, work: Reals, block: int) -> None:
    """Call one of the likelihood's routines on a block."""
    channel = context.channel
    options = channel.options + context.request.toy * channel.options_stride
    count = block_size(channel, block)[2]
    run(routine, work, count, channel.group_count, options, block * BLOCK)
