"""Cards that Combine accepts though they are untidy, against the tidy card that they mean."""

import contextlib

import numpy as np
import pytest
import uproot
from real_models import assert_same_likelihood, quietly
from support import warns, weighted

import finitemc as fm

HEAD = "imax 2\nbin a c\nobservation 30 100\n"
COLUMNS = "bin a a c\nprocess s b b\nprocess 0 1 1\nrate 5 20 100\n"
CARD = f"{HEAD}{COLUMNS}x lnN - 1.2 1.1\n"
SHAPES = (
    "shapes * * f.root $PROCESS $PROCESS_$SYSTEMATIC\nbin a\nobservation {observed}\n"
    "bin a a a\nprocess s b c\nprocess 0 1 2\nrate -1 -1 {rate}\n"
)


@pytest.fixture
def read(tmp_path):
    def read(text, cost="native"):
        (tmp_path / "card.txt").write_bytes(text.encode("latin-1"))
        return fm.from_datacard(tmp_path / "card.txt", cost)

    return read


@pytest.fixture
def shapes(tmp_path):
    """Writes the histograms of SHAPES, and returns its text."""

    def shapes(observed=-1, rate=-1, **others):
        values = {"data_obs": [600, 400], "s": [1, 9], "b": [590, 380], "c": [8, 4]}
        with uproot.recreate(tmp_path / "f.root") as file:
            file.update({k: weighted(v, [2, 3]) for k, v in (values | others).items()})
        return SHAPES.format(observed=observed, rate=rate)

    return shapes


def assert_same(first, second):
    assert first._parameters == second._parameters
    assert_same_likelihood(first, second)


@pytest.mark.parametrize(
    "text",
    [
        f"{HEAD}Here are the columns\n=====\n{COLUMNS}=====\nx lnN - 1.2 1.1",
        f"Rates of my search\nMüller's shape analysis\n{CARD}",
        f"// title\n{HEAD}//bin z\n{COLUMNS}// x lnN 2 2 2\nx lnN - 1.2 1.1 // 20 10",
        CARD.replace("30 100", "30 100 //counted"),
        f"{HEAD}{COLUMNS}x lnN - 1.2 1.1 about 20 - 10",
    ],
)
def test_text_is_skipped_in_silence(read, text):
    assert_same(read(text), read(CARD))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{HEAD}y lnN 2 2 2\n{CARD[len(HEAD) :]}", "Line 4: 'y' stands before the"),
        (f"Jmax 7\n{CARD}", "Line 1: 'Jmax' is no keyword.*'jmax'"),
        (CARD.replace("1.1", "1.1 2016 data"), "Line 8: .* ends before '2016'"),
        (CARD + "lumi", "Line 9: 'lumi' stands alone"),
        (CARD + "k rateParam z* b 1", r"Line 9: no column is 'b' in channel 'z\*'"),
        (CARD + "k rateParam c s 1", "Line 9: no column is 's' in channel 'c'"),
        (CARD + "z* autoMCStats 0", "Line 9: .*autoMCStats does nothing"),
    ],
)
def test_a_line_without_effect_is_named(read, text, message):
    with warns(message):
        assert_same(read(text), read(CARD))


def test_slashes_that_touch_a_name_are_no_comment(read):
    with warns("'//y' is a name and no comment"):
        assert "//y" in read(CARD + "//y lnN 1.1 - -").start


def test_all_slips_make_one_short_warning(read):
    lines = [
        f"k{i} rateParam z* b 1\ny{i} lnN 1.1 - - 7\nz{i} flatParam\n"
        for i in range(50)
    ]
    with warns("Line 10: .*Likewise in lines 13, 16, .* and 41 more") as caught:
        read(CARD + "".join(lines))
    (message,) = (str(each.message).partition("card.txt")[2] for each in caught)
    assert all(name in message for name in ("'z*'", "'y0'", "'z0'"))
    assert len(message) < 700
    assert "\n" not in message


@pytest.mark.parametrize(
    ("lines", "meant", "message"),
    [
        (["a b 1 [0,5]", "c b 1"], "1 [0,5]", None),
        (
            ["a b 1", "c b 1 [0,5]"],
            "1",
            "Line 10: 'k' keeps its definition from line 9",
        ),
        (["a b 2 [0,5]", "c b 1 [0,5]"], "2 [0,5]", "from line 9"),
        (["a b 1+@0/9 x", "c b 1+@0/5 x"], "1+@0/9 x", "from line 9"),
    ],
)
def test_a_rate_param_keeps_its_first_definition(read, lines, meant, message):
    text = CARD + "".join(f"k rateParam {line}\n" for line in lines)
    with warns(message) if message else contextlib.nullcontext():
        assert_same(read(text), read(f"{CARD}k rateParam * b {meant}"))


def test_first_means_first_in_combines_order(read):
    lines = "j rateParam a b 1\nk rateParam c b 2\nk rateParam a b 3"
    with warns("Line 10: 'k' keeps its definition from line 11"):
        assert read(CARD + lines).start["k"] == 3


def test_the_signal_strength_as_a_rate_param(read):
    cost = read(CARD + "r rateParam c b 1")
    assert cost.channels["c"].prediction({"r": 2, "x": 0})[0].tolist() == [200]


def test_a_repeated_constraint_counts_once(read):
    assert_same(read(CARD + "x param 0 1 [-7,7]"), read(CARD))
    once = CARD + "k rateParam a b 1\nk param 1 0.1\n"
    assert_same(read(once + "k param 1 0.1"), read(once))


@pytest.mark.parametrize("key", ["1x", "theta1x"])
def test_a_name_that_starts_with_a_digit(read, shapes, tmp_path, key):
    sides = {f"c_{key}Up": [9, 5], f"c_{key}Down": [7, 4]}
    lines = (
        "1x shape - - 1\n{0} lnN 1.1 - -\nf rateParam a b 1+{1}/50 {0}\ng group = {0}"
    )
    head = shapes(**sides)
    cost = read(head + lines.format("theta1x", "theta1x"))
    assert_same(cost, read(head + lines.format("1x", "@0")))
    assert cost.groups == {"g": ("1x",)}
    fm.to_datacard(cost, tmp_path / "out.txt")
    assert "group = theta1x" in (tmp_path / "out.txt").read_text()
    assert_same(cost, fm.from_datacard(tmp_path / "out.txt", "native"))


@pytest.mark.parametrize("kind", ["shape", "shapeN"])
def test_kinds_of_shape_that_end_in_two(read, shapes, kind):
    head = shapes(c_xUp=[9, 7], c_xDown=[7, 2])
    assert_same(read(f"{head}x {kind}2 - - 1"), read(f"{head}x {kind}? - - 1"))


def test_an_observation_only_checks_its_histogram(read, shapes):
    exact = read(shapes())
    assert_same(read(shapes(1000.4)), exact)
    with warns("has 1004 events, but its histogram has 1000, which are fitted"):
        assert_same(read(shapes(1004)), exact)
    with pytest.raises(ValueError, match=r"must agree to 0\.5%"):
        read(shapes(1006))


@pytest.mark.parametrize("kind", ["native", fm.EffectiveBinnedNLL, fm.BarlowBeestonNLL])
@pytest.mark.parametrize(
    ("rate", "values", "line", "expected"),
    [
        (-6, [8, 4], "", [-4, -2]),
        (-1, [2, -5], "", [-3, 0]),
        (-1, [2, -5], "a autoMCStats 0", [2, 0]),
        (-1, [-2, -5], "a autoMCStats 0", [0, 0]),
        (-6, [8, 4], "a autoMCStats 0", [8, 4]),
    ],
)
def test_negative_rates_of_histograms(
    read, shapes, tmp_path, kind, rate, values, line, expected
):
    text = shapes(rate=rate, c=values) + line
    with warns("negative rate"):
        read(text)
    cost = quietly(read, text, kind)
    found = cost.channels["a"].prediction({"r": 1})[0]
    np.testing.assert_allclose(found - [591, 389], expected, atol=1e-12)
    if kind != "native":
        return
    data = quietly(fm.to_pyhf, cost)["channels"][0]["samples"][2]["data"]
    assert data == pytest.approx(expected)
    if line:
        fm.to_datacard(cost, tmp_path / "out.txt")
        assert_same(cost, quietly(fm.from_datacard, tmp_path / "out.txt", kind))
    else:
        with pytest.raises(ValueError, match=r"sample 'c' .* whose total is -"):
            fm.to_datacard(cost, tmp_path / "out.txt")


def test_histograms_that_combine_cannot_normalise(read, shapes):
    with pytest.raises(ValueError, match="has -7 events, and so gives it no shape"):
        read(shapes(c=[-2, -5]))
    text = shapes(c=[2, -5], c_xUp=[2, -6], c_xDown=[2, -4]) + "x shape - - 1"
    with pytest.raises(ValueError, match=r"line 8: .* has a negative total"):
        read(text)
    sides = {"c_xUp": [9, 5], "c_xDown": [7, 3]}
    with pytest.raises(ValueError, match="has a negative total"):
        read(shapes(rate=-12, **sides) + "x shape - - 1")
    advised = read(shapes(**sides) + "x shape - - 1\nm rateParam a c -1 [-1,-1]")
    found = advised.channels["a"].prediction({"r": 1, "x": 1, "m": -1})[0]
    assert found == pytest.approx([591 - 9, 389 - 5])


def test_a_count_of_minus_one_is_not_written(tmp_path):
    model = {
        "s": fm.Template([9], variance="zero"),
        "b": fm.Template([1], -1.0, variance="zero"),
    }
    with pytest.raises(ValueError, match=r"whose total is -1\."):
        fm.to_datacard(fm.PoissonBinnedNLL([9], model), tmp_path / "out.txt", poi="s")
