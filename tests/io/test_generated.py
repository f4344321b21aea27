"""Generated expressions against plain Python, and mutated input under a cap."""

import itertools
import sys
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import random_expressions
import uproot
from support import run_python

import finitemc as fm

COLUMNS = random_expressions.columns()
EVENTS = ak.Array(COLUMNS).tolist()


@pytest.fixture(scope="module")
def specs(tmp_path_factory):
    """The same events as a TTree, as an RNTuple with small clusters, and in two files."""
    folder = tmp_path_factory.mktemp("generated")
    events = ak.Array({k: v for k, v in COLUMNS.items() if k != "mat"})
    types = {name: events[name].type.content for name in events.fields}
    for name, part in {"all": events, "0": events[:13], "1": events[13:]}.items():
        with uproot.recreate(folder / f"{name}.root") as file:
            file.mktree("t", types).extend({k: part[k] for k in types})
            stored = file.mkrntuple("r", ak.to_packed(part[:5]))
            for first in range(5, len(part), 5):
                stored.extend(ak.to_packed(part[first : first + 5]))
    return [folder / each for each in ("all.root:t", "all.root:r", "?.root:t")]


@pytest.mark.filterwarnings("ignore:Whole numbers beyond")
def test_formats_chunks_and_files_change_nothing(specs):
    meanings = dict(map(random_expressions.expression, range(300)))
    first = fm.read_events(specs[0], list(meanings))
    with np.errstate(all="ignore"):
        for text, meaning in meanings.items():
            expected = [meaning(event) for event in EVENTS]
            if first[text].dtype.kind == "f":
                np.testing.assert_allclose(
                    first[text], np.array(expected, float), 1e-12, err_msg=text
                )
            else:
                assert first[text].tolist() == expected, text
    for spec, size in [*itertools.product(specs, [7]), (specs[0], 1)]:
        for text, found in fm.read_events(
            spec, list(meanings), chunk_size=size
        ).items():
            np.testing.assert_array_equal(found, first[text], text, strict=True)


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits")
@pytest.mark.parametrize("reader", ["expression", "workspace", "datacard"])
def test_mutated_input_gives_a_result_or_a_named_error(reader):
    script = Path(random_expressions.__file__).with_name("mutations.py")
    results, errors = map(int, run_python(script, reader, 1500).split())
    assert min(results, errors) > 50
