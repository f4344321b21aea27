"""A cost that adds sumw2 to a card's own nuisances for the MC's errors says so."""

import warnings

import numpy as np
import pytest
import uproot
from real_models import MASSES
from support import warns, weighted

import finitemc as fm

NOMINAL = np.array([40.0, 30, 20, 10])
ERRORS = np.array([4.0, 2, 3, 1.5])
ONE_BIN = ERRORS * [0, 0, 1, 0]
TOTAL = 1 + np.hypot.reduce(ERRORS) / NOMINAL.sum()
HEAD = (
    "shapes * * f.root $PROCESS $PROCESS_$SYSTEMATIC\nbin a\nobservation -1\n"
    "bin a a a\nprocess s b c\nprocess 0 1 2\nrate -1 -1 -1\n"
)


def card(folder, lines, rise=ONE_BIN, keeps_total=False):
    sides = {"Up": NOMINAL + rise, "Down": NOMINAL - rise}
    with uproot.recreate(folder / "f.root") as file:
        file["data_obs"] = weighted(2 * NOMINAL, 0)
        file["s"] = weighted([1, 2, 3, 4], 0)
        for name in "bc":
            file[name] = weighted(NOMINAL, ERRORS**2)
            for side, values in sides.items():
                scale = NOMINAL.sum() / values.sum() if keeps_total else 1
                file[f"{name}_x{side}"] = weighted(scale * values, 0)
    (folder / "card.txt").write_text(HEAD + lines)
    return folder / "card.txt"


@pytest.mark.parametrize(
    "options",
    [
        {"lines": "x shape - 1 -"},
        {"lines": "x shape - 1 -", "keeps_total": True},
        {"lines": "x shapeN - 1 -", "rise": ERRORS},
        {"lines": "x shape - 1 -\na autoMCStats -1"},
        {"lines": f"x lnN - {TOTAL:.3f} -\ny lnN - - {TOTAL:.3f}"},
        {"lines": "x gmN 320 - 0.3125 -\ny gmN 320 - - 0.3125"},
    ],
)
def test_nuisances_of_the_size_of_the_mc_errors(tmp_path, options):
    path = card(tmp_path, **options)
    for kind in fm.EffectiveBinnedNLL, fm.HistFactoryChi2:
        with warns("Double counting: .*'x'.*native") as caught:
            fm.from_datacard(path, kind)
        assert len(caught) == 1
    for kind in "native", fm.PoissonBinnedNLL:
        fm.from_datacard(path, kind)


@pytest.mark.parametrize(
    "options",
    [
        {"lines": "x shape - 1 1"},
        {"lines": "x shape - 1 -", "rise": 1.3 * ONE_BIN},
        {"lines": "x shape - 1 -", "rise": 0.1 * NOMINAL},
        {"lines": "x shape - 1 -", "rise": 0 * NOMINAL},
        {"lines": "x shape - 1 -\na autoMCStats 0"},
        {"lines": f"x lnN - {TOTAL:.3f} -\ny lnN - - 1.2"},
    ],
)
def test_other_nuisances_are_left_alone(tmp_path, options):
    with warnings.catch_warnings(action="error"):
        fm.from_datacard(card(tmp_path, **options))


@pytest.mark.parametrize(
    ("name", "count"), [("comb_hww", 24), ("htt_multiple_regions", 29)]
)
def test_published_cards(data_dir, name, count):
    """The counts are those of the nuisances that the cards' own names mark as MC errors."""
    path = data_dir / f"combine/cards/{name}.txt"
    with warnings.catch_warnings(record=True, action="always") as caught:
        fm.from_datacard(path, fm.BarlowBeestonNLL, MASSES[name])
    negative, double = (str(each.message) for each in caught)
    assert "The same goes for" in negative
    assert f"and {count - 1} more" in double


def test_a_workspace_counts_each_error_once():
    """Its sumw2 takes the place of the staterror and shapesys, which are then no parameters."""
    kinds = {"staterror": [3.0, 4.0], "shapesys": [4.0, 3.0]}
    modifiers = [{"name": k, "type": k, "data": data} for k, data in kinds.items()]
    modifiers.append({"name": "mu", "type": "normfactor", "data": None})
    sample = {"name": "b", "data": [50.0, 60.0], "modifiers": modifiers}
    cost = fm.from_pyhf(
        {
            "channels": [{"name": "a", "samples": [sample]}],
            "observations": [{"name": "a", "data": [50, 60]}],
            "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": []}}],
        }
    )
    assert list(cost.start) == ["mu"]
    assert cost.channels["a"].prediction([1.0])[1] == pytest.approx([5, 5])
