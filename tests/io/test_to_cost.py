"""A cost keeps all that its description says."""

import numpy as np
from iminuit.cost import NormalConstraint
from real_models import assert_same_likelihood
from support import exact

import finitemc as fm
from finitemc.io.differences import Differences
from finitemc.io.from_cost import describe
from finitemc.io.to_cost import blind_by_channel, cost_of


def test_masks_and_constraints_come_through():
    channel = fm.PoissonBinnedNLL([9, 30, 12], {"a": exact([8, 9, 10])})
    channel.mask = np.array([True, False, True])
    cost = channel + NormalConstraint("a", 1.2, 0.1)
    description = describe(cost, None, Differences("test"))
    again = cost_of(
        description, "native", blind_by_channel(False, description.channels)
    )
    assert_same_likelihood(cost, again)
