"""The command ``finitemc demo``."""

import argparse
import shlex
import tempfile
from pathlib import Path

import finitemc as fm
from finitemc._messages import collecting
from finitemc._reports import Table
from finitemc.io.root import demo


def run(options: argparse.Namespace) -> int:
    """Write made-up data, and fit them in three ways."""
    path = options.output or Path(tempfile.mkdtemp(prefix="finitemc-")) / "demo.root"
    demo.write(path)
    data = fm.read_hist(path, "data")
    samples = fm.read_hists(path, demo.TRUTH)
    rows = {name: [name, f"{truth:.3f}"] for name, truth in demo.TRUTH.items()}
    with collecting():  # the table shows what the fit would warn of
        naive = fm.fit(fm.PoissonBinnedNLL(data, samples))
    effective = fm.fit(fm.EffectiveBinnedNLL(data, samples))
    for name, row in rows.items():
        scans = [
            fm.profile(naive, name),
            fm.profile(effective, name),
            fm.profile(effective, name, method="debiased"),
        ]
        for scan in scans:
            row.append("{:.3f} to {:.3f}".format(*scan.interval()))
    command = ["finitemc", "fit", str(path), "--data", "data", "--samples", *demo.TRUTH]
    print(
        f"Wrote {data.sum():,.0f} data events, and {demo.MC_EVENTS:,} weighted MC events "
        "per sample. The 68.3% intervals of their scales:\n",
        Table(["", "truth", "Poisson", "Effective", "debiased"], list(rows.values())),
        "\nPoisson takes the MC as exact, so its intervals are too narrow. Effective allows for",
        "the MC's noise, but is shifted by it. The debiased intervals cure both. For more:",
        f"  {shlex.join(command)}",
        sep="\n",
    )
    return 0
