"""Every figure and table of JHEP 06 (2019) 030, through finitemc's public interface."""

import argparse
import time
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
from common import pool
from figures import coverage, estimates, posteriors, run_time, single_bin


class Size(NamedTuple):
    """How much to compute."""

    mc_events: tuple[int, ...]
    toys: int
    burn: int
    steps: int
    timing_points: int


FULL = Size((10**4, 10**5, 10**6), toys=500, burn=300, steps=1000, timing_points=5)
QUICK = Size((2000, 5000, 10**4), toys=6, burn=10, steps=30, timing_points=2)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="small sizes, to check that it runs"
    )
    parser.add_argument("--output", type=Path, default=Path("build/paper"))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    size, start = QUICK if options.quick else FULL, time.monotonic()
    plt.switch_backend("Agg")
    plt.rcParams.update(
        {
            "figure.constrained_layout.use": True,
            "legend.frameon": False,
            "savefig.dpi": 90,
        }
    )
    with pool() as executor:
        for part in (single_bin, estimates, coverage, posteriors, run_time):
            for name, result in part.results(size, executor):
                if isinstance(result, str):
                    (options.output / f"{name}.md").write_text(result, "utf-8")
                else:
                    result.savefig(options.output / f"{name}.png")
                    plt.close(result)
                print(
                    f"{name}: done after {time.monotonic() - start:.0f} s", flush=True
                )


if __name__ == "__main__":
    main()
