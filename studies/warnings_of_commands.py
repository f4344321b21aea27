"""Does any command print over three lines of warnings, or advice for Python, on a public model?

It needs the folder that FINITEMC_TEST_DATA names.
"""

import contextlib
import io
import os
import re
import sys
from pathlib import Path

from common import pool

from finitemc.cli import main

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from real_models import command_lines

COMMANDS = "fit", "limit", "significance", "impacts", "compare"
FAULT = re.compile(
    r"\b(fm|m|cost)\.[a-z]|\b(toys|method|cost|empty|mc_variance)=|\d\.\d{7}"
)


def warnings_of(arguments):
    errors = io.StringIO()
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(errors):
        main(arguments)
    return errors.getvalue().splitlines()


def study():
    models = list(command_lines(Path(os.environ["FINITEMC_TEST_DATA"])))
    runs = [[command, *model] for model in models for command in COMMANDS]
    with pool() as executor:
        found = list(executor.map(warnings_of, runs))
    bad = 0
    for arguments, lines in zip(runs, found, strict=True):
        if len(lines) > 3 or any(map(FAULT.search, lines)):
            print(*arguments, "\n".join(["", *lines]))
            bad += 1
    summed_up = sum("warning: Also: " in "".join(lines) for lines in found)
    print(f"{len(runs)} runs: {bad} at fault, and {summed_up} sum up some warnings.")
    return bool(bad)


if __name__ == "__main__":
    sys.exit(study())
