"""Peak memory of ``fill_hist`` for few files and for many."""

import shutil
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import uproot
from measure import duration, report

import finitemc as fm

EVENTS, EDGES = 10**6, np.linspace(0, 1, 51)


def rows(folder, kind):
    columns = dict(zip("xw", np.random.default_rng(1).random((2, EVENTS)), strict=True))
    with uproot.recreate(folder / "0.root") as file:
        make = file.mktree if kind == "TTree" else file.mkrntuple
        stored = make("t", dict.fromkeys(columns, np.dtype(float)))
        for first in range(0, EVENTS, 50_000):
            stored.extend(
                {name: each[first : first + 50_000] for name, each in columns.items()}
            )
    paths = [
        f"{shutil.copy(folder / '0.root', folder / f'{kind}{i}.root')}:t"
        for i in range(40)
    ]
    expected = np.histogram(
        columns["x"], EDGES, weights=columns["w"] * (columns["w"] > 0.1)
    )[0]
    fm.fill_hist(paths[0], {"x": EDGES})
    for count in (4, 40):
        tracemalloc.start()
        start = time.perf_counter()
        h = fm.fill_hist(paths[:count], {"x": EDGES}, weight="w", cut="w > 0.1")
        elapsed, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        np.testing.assert_allclose(h.values(), count * expected)
        yield [kind, str(count), f"{peak / 1e6:.1f} MB", duration(elapsed / count)]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        report(
            "fill_hist, with 10⁶ events a file",
            ["format", "files", "peak memory", "per file"],
            (row for kind in ("TTree", "RNTuple") for row in rows(Path(folder), kind)),
        )
