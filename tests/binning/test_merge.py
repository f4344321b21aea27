import hist
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from support import weighted

import finitemc as fm


@given(st.lists(st.integers(0, 15), min_size=1, max_size=30))
def test_every_bin_has_enough_and_none_could_be_split_earlier(events):
    assume(sum(events) >= 10)
    events = np.array(events)
    mc = weighted(3 * events, 9 * events)
    edges = fm.merge_bins({"mc": mc}, 10)
    merged = mc[hist.rebin(edges=edges.tolist())].values() / 3
    assert merged.sum() == events.sum()
    assert merged.min() >= 10
    assert (merged[:-1] - events[edges[1:-1].astype(int) - 1] < 10).all()


def test_along_a_named_axis():
    axes = hist.axis.Regular(2, 0, 2, name="x"), hist.axis.Regular(3, 0, 3, name="y")
    events = np.array([[20, 20, 20], [4, 6, 10]])
    assert fm.merge_bins(weighted(events, events, *axes), axis="y").tolist() == [
        0,
        2,
        3,
    ]


def test_too_little_mc():
    with pytest.raises(ValueError, match="only 5 effective MC events"):
        fm.merge_bins([2, 3])
