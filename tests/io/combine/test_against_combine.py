"""Public cards, against the results of Combine 10.6."""

import json
import os
import re
import warnings
from pathlib import Path

import pytest
from real_models import quietly
from support import warns

import finitemc as fm

EDGE = Path(os.environ.get("FINITEMC_TEST_DATA", ""), "combine/edge")
CARDS = sorted(path.stem for path in EDGE.glob("*.txt"))
# Combine's number is an accident of a bound, or of the tiny yield that it gives an empty bin.
ACCIDENTS = {
    "bb_beyond7": "autoMCStats of bin 0 .*Combine stops at 7σ",
    **dict.fromkeys(
        ["empty_all", "empty_all_auto0", "empty_all_auto10"],
        "No sample has MC in bin 3",
    ),
}
SLIPS = {
    "automc_nomatch": "Line 13: there is no channel 'zz*'",
    "extra_entry": "Line 10: 'x' has more entries",
    "neg_rate": "Line 9: 's' in channel 'a' has the negative rate -3",
    "neg_total_proc": "only its positive bins count, with 0.5 events",
    "shape_count": "Line 10: 'b' in channel 'a' has no histograms",
}


def limits(cost):
    found = quietly(lambda: fm.upper_limit(fm.fit(cost), "r"))
    return {"observed": found.observed, "expected": found.expected[2]}


@pytest.fixture(scope="module")
def answers(data_dir):
    found = json.loads((EDGE / "answers.json").read_text())
    assert set(found) == {f"{name}.txt" for name in CARDS}
    return found


@pytest.mark.parametrize("name", CARDS)
def test_limits_of_small_cards(answers, name):
    path = EDGE / f"{name}.txt"
    if "nuisance edit" in path.read_text():
        with pytest.raises(ValueError, match=r"line \d+: 'nuisance edit' is not"):
            fm.from_datacard(path, "native")
    elif name in ACCIDENTS:
        with warnings.catch_warnings(record=True, action="always") as caught:
            fm.fit(fm.from_datacard(path, "native"))
        assert any(re.search(ACCIDENTS[name], str(each.message)) for each in caught)
    else:
        with warnings.catch_warnings(record=True, action="always") as caught:
            cost = fm.from_datacard(path, "native")
        assert len(caught) == (name in SLIPS)
        assert all(SLIPS[name] in str(each.message) for each in caught)
        assert limits(cost) == pytest.approx(answers[path.name], rel=0.01)


def test_a_file_with_two_cycles_is_read_as_root_reads_it(data_dir):
    path = data_dir / "combine/ttbar/templ_datacard_largeYields.txt"
    with warns("'ttbar_pt_scaleUp'.* in cycles that differ") as caught:
        cost = fm.from_datacard(path, "native")
    assert len(caught) == 1
    m = quietly(fm.fit, cost)
    low, high = quietly(lambda: fm.profile(m, "r").interval())
    best = m.values["r"]
    # The highest cycles give 0.9726 −0.0843 +0.0928.
    assert [best, best - low, high - best] == pytest.approx(
        [0.9749, 0.0827, 0.0914], abs=5e-4
    )


def test_the_limit_of_a_large_card(data_dir):
    path = data_dir / "combine/vhbb/vhbb_Zmm_SR_150_250_noj_13TeV.txt"
    assert limits(quietly(fm.from_datacard, path, "native")) == pytest.approx(
        {"observed": 5.4385, "expected": 5.3906}, rel=0.01
    )
