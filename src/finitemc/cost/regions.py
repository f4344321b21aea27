"""The channel that a user means."""

from typing import Any

import numpy as np

from finitemc._messages import nearest
from finitemc._typing import Ints
from finitemc.cost.hooks import channel_of
from finitemc.engine.channel import Channel
from finitemc.engine.terms import Total


def region_of(total: Total, wanted: Any) -> tuple[Channel, Ints]:
    """A sum's channel and its parameters' places, by its cost, name or number."""
    regions, names = total.regions, total.region_names
    if not regions:
        raise TypeError("This needs a fit of finitemc's costs, and that one has none.")
    wanted = 0 if wanted is None and len(regions) == 1 else wanted
    for number, (name, pair) in enumerate(zip(names, regions, strict=True)):
        by_key = isinstance(wanted, str | int | np.integer) and wanted in (number, name)
        if by_key or pair[0] is channel_of(wanted):
            return pair
    raise ValueError(
        f"The cost has {len(regions)} channels. Pass one of them as channel, its name, or its "
        f"number from 0 to {len(regions) - 1}, not {wanted!r}; fm.yields takes all. {nearest(wanted, names)}"
    )
