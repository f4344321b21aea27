"""Loading and fitting the largest public datacards, beside reading their histograms with uproot."""

import os
import warnings
from pathlib import Path

import uproot
from measure import duration, report, seconds

import finitemc as fm


def read(card):
    lines = [line.split() for line in card.read_text().splitlines()]
    for name in {words[3] for words in lines if words[:1] == ["shapes"]} - {"FAKE"}:
        with uproot.open(card.parent / name) as file:
            for _, histogram in file.iteritems(filter_classname="TH1*"):
                histogram.values(), histogram.variances()


def row(card, mass):
    ours, theirs = seconds(
        lambda: fm.fit(fm.from_datacard(card, "native", mass)),
        lambda: read(card),
        rounds=3,
    )
    return [card.name, duration(ours), duration(theirs), f"{ours / theirs:.1f}"]


if __name__ == "__main__":
    if "FINITEMC_TEST_DATA" not in os.environ:
        print("Skipped: set FINITEMC_TEST_DATA to the folder that holds combine/.")
        raise SystemExit
    warnings.simplefilter("ignore", fm.FiniteMCWarning)
    folder = Path(os.environ["FINITEMC_TEST_DATA"], "combine/cards")
    cards = {"comb_hww.txt": 130, "template-analysis_shapeInterp.txt": 200}
    report(
        "Datacards",
        ["card", "load and fit", "uproot", "ratio"],
        (row(folder / name, mass) for name, mass in cards.items()),
    )
