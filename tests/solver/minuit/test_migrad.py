"""Fits that include a cost from outside finitemc, which go through Migrad."""

import numpy as np
import pytest
from iminuit.cost import LeastSquares
from support import assert_fit, exact

import finitemc as fm


def test_plain_functions_and_subclasses_go_through_minuit():
    class Shifted(fm.PoissonBinnedNLL):
        def __call__(self, mc):
            return super().__call__(mc - 1)

        has_grad = False

    assert_fit(fm.fit(Shifted([40, 60], {"mc": [20, 30]}), mc=2.5), {"mc": (3, 0.2)})
    assert_fit(fm.fit(lambda a: ((a - 3) / 2) ** 2), {"a": (3, 2)})


@pytest.mark.parametrize("unit", [1e-10, 1.0])
def test_an_outside_cost_in_any_units(unit):
    line = LeastSquares([1, 2], [3, 6], 0.1, lambda x, k: k / unit * x)
    m = fm.fit(fm.PoissonBinnedNLL([100], {"s": exact([50])}) + line)
    assert_fit(m, {"s": (2, 0.2), "k": (3 * unit, 0.1 / np.sqrt(5) * unit)})
