import numpy as np
import pytest
from support import moments, warns, with_scarce_mc

import finitemc as fm


def test_table_and_advice():
    with warns("No sample has MC"), warns("not positive"):
        cost = fm.EffectiveBinnedNLL(
            [90, 6, 3, 2], {"nlo": moments([100, 8, 0, -1], [25, 32, 0, 3])}
        )
    found = cost.diagnose({"nlo": 1.0})
    np.testing.assert_allclose(found.effective_events, [400, 2, 0, 0])
    np.testing.assert_allclose(found.mc_share[:2], [0.2, 0.8])
    assert found.empty.tolist() == [False, False, True, False]
    assert found.negative.tolist() == [False, False, False, True]
    for words in (
        "no MC in bin 2",
        "not positive in bin 3",
        "fm.debias",
    ):
        assert words in " ".join(found.advice)
    assert "negative nlo" in str(found)


def test_ample_mc_in_many_bins():
    found = fm.EffectiveBinnedNLL(
        np.full(500, 9), moments(np.full(500, 9.0), 0.01)
    ).diagnose([1])
    assert "ample" in found.advice[0]
    assert len(str(found).splitlines()) < 50


@pytest.mark.parametrize(("events", "scale"), [(10, 0.91), (1, 0.5)])
@with_scarce_mc
def test_the_bias_on_asimov_data(events, scale):
    m = fm.fit(fm.EffectiveBinnedNLL([100], {"mc": moments([100], 100**2 / events)}))
    assert m.values["mc"] == pytest.approx(scale, abs=0.005)
