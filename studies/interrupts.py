"""Interrupts and users' errors at random moments. Usage: interrupts.py [SECONDS [SEED]]"""

import collections
import sys
import tempfile
from pathlib import Path

from common import markdown

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import stress

if __name__ == "__main__":
    seconds, seed = map(int, sys.argv[1:] + ["600", "0"][len(sys.argv) - 1 :])
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log")
        reports = stress.run(log, seed, 10**9, seconds, with_processes=True)
    delays = collections.defaultdict(list)
    errors = collections.Counter()
    for report in reports:
        if "delay" in report:
            delays[report["action"]].append(report["delay"])
        else:
            errors[report["action"]] += 1
    rows = [
        (name, errors[name], len(each), f"{max(each):.2f}")
        for name, each in delays.items()
    ]
    print(markdown(["Work", "Errors", "Interrupts", "Longest wait in s"], rows))
    print(f"All {len(reports):,} rounds passed.")
