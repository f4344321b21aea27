"""Finding the channel of a sum that a user asks for."""

from typing import Any

import numpy as np

from finitemc._messages import nearest
from finitemc._typing import Ints
from finitemc.cost.hooks import channel_of
from finitemc.engine.channel import Channel
from finitemc.engine.terms import Total


def region_of(total: Total, wanted: Any) -> tuple[Channel, Ints]:
    """Return a channel and its parameters' indices, given its cost, name or number.

    If the sum has only one channel, ``wanted`` may be ``None``.
    """
    regions = total.regions
    names = total.region_names
    if not regions:
        raise TypeError("This needs a fit of finitemc's costs, and that one has none.")
    if wanted is None and len(regions) == 1:
        wanted = 0
    is_key = isinstance(wanted, str | int | np.integer)
    for number, (channel, indices) in enumerate(regions):
        has_key = is_key and wanted in (number, names[number])
        if has_key or channel is channel_of(wanted):
            return channel, indices
    raise ValueError(
        f"The cost has {len(regions)} channels. Pass one of them as channel, its name, or its "
        f"number from 0 to {len(regions) - 1}, not {wanted!r}; fm.yields takes all. {nearest(wanted, names)}"
    )
