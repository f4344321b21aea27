"""Published ATLAS workspaces beside nextstat, both on one thread.

The files are in the folder ``atlas`` of ``FINITEMC_TEST_DATA``. nextstat is under the AGPL,
and is only ever run from here.
"""

import json
import os
import warnings
from pathlib import Path

import jsonpatch
import nextstat
import numpy as np
from measure import duration, one_thread, ratio, report, seconds

import finitemc as fm

POI = "mu_SIG"
ALL = "load", "fit", "limit", "toy"
#: The file, its patch, the tasks, and how many toys nextstat runs.
CASES = {
    "stau": ("stau.json", None, ALL, 20),
    "sbottom C": (
        "sbottom/RegionC/BkgOnly.json",
        "sbottom/RegionC/patch.sbottom_1600_850_60.json",
        ALL[1:],
        20,
    ),
    "displaced": ("displaced.json", None, ALL[1:], 2000),
    "compressed": ("compressed.json", None, ["fit"], 0),
    "three leptons": ("three_leptons.json", None, ["fit"], 0),
}


def compare(title, text, wanted, their_toys):
    def load():
        return fm.from_pyhf(json.loads(text), "native")

    cost, model = load(), nextstat.from_pyhf(text)
    m, result, index = fm.fit(cost), nextstat.fit(model), model.poi_index()
    assert abs(m.values[POI] - result.parameters[index]) < 0.02 * m.errors[POI]
    # nextstat looks for a limit beyond the workspace's bounds too.
    limits, wide = {}, fm.fit(cost)
    wide.limits[POI] = 0, 100

    def our_limit():
        found = fm.upper_limit(wide, POI)
        limits["ours"] = [found.observed, *found.expected]

    def their_limit():
        limits["theirs"] = np.hstack(nextstat.upper_limit(model, method="root"))

    our_toys = max(their_toys, 500)
    tasks = {
        "load": (load, lambda: nextstat.from_pyhf(text)),
        "fit": (lambda: fm.fit(cost), lambda: nextstat.fit(model)),
        "limit": (our_limit, their_limit),
        "toy": (
            lambda: fm.toys(
                m, {POI: m.values[POI]}, n=our_toys, seed=1, resample_mc=False
            ),
            lambda: nextstat.fit_toys(model, result.parameters, n_toys=their_toys),
        ),
    }
    for task in wanted:
        fast, slow = seconds(*tasks[task], rounds=2 if title != "displaced" else 7)
        if task == "toy":
            fast, slow = fast / our_toys, slow / their_toys
        yield [
            title,
            task,
            duration(fast),
            duration(slow),
            ratio(slow / fast),
        ]
    if limits:
        np.testing.assert_allclose(limits["ours"], limits["theirs"], rtol=0.02)


def rows(folder):
    for title, (name, patch, *rest) in CASES.items():
        workspace = json.loads((folder / name).read_bytes())
        if patch:
            workspace = jsonpatch.apply_patch(
                workspace, json.loads((folder / patch).read_bytes())
            )
        yield from compare(title, json.dumps(workspace), *rest)


if __name__ == "__main__":
    if "FINITEMC_TEST_DATA" not in os.environ:
        print("Skipped: set FINITEMC_TEST_DATA to the folder that holds atlas/.")
        raise SystemExit
    warnings.simplefilter("ignore", fm.FiniteMCWarning)
    nextstat.set_threads(1)
    with one_thread():
        report(
            "pyhf's own likelihood beside nextstat",
            ["workspace", "task", "finitemc", "nextstat", "speed-up"],
            rows(Path(os.environ["FINITEMC_TEST_DATA"], "atlas")),
        )
