"""Interrupts and users' errors at random moments. Usage: interrupts.py [SECONDS [SEED]]"""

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
    rows = []
    for name in dict.fromkeys(report["action"] for report in reports):
        own = [report for report in reports if report["action"] == name]
        delays = [report["delay"] for report in own if "delay" in report]
        longest = f"{max(delays, default=0):.2f}"
        rows.append((name, len(own) - len(delays), len(delays), longest))
    print(markdown(["Work", "Errors", "Interrupts", "Longest wait in s"], rows))
    print(f"All {len(reports):,} rounds passed.")
