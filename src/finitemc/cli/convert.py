"""``finitemc convert``: a datacard as a workspace, or a workspace as a datacard."""

import argparse
import json
import os
from pathlib import Path

import finitemc as fm
from finitemc.cli import inputs
from finitemc.cli.likelihoods import NATIVE
from finitemc.io.atomic import write_files


def run(options: argparse.Namespace) -> int:
    """Read a file with its own likelihood, and write it in the format that the output's name asks for."""
    if inputs.kind_of(options) == "ROOT file":
        raise ValueError("convert takes a datacard or a workspace, not a ROOT file.")
    output: Path = options.output.expanduser()
    ending = output.suffix.lower()
    if ending not in (".json", ".txt", ".dat"):
        raise ValueError(
            f"{output.name!r} names no format. End it in .json for a workspace, or in .txt for "
            "a datacard."
        )
    cost = inputs.read(options, NATIVE)
    for path in inputs.files_of(options):
        if os.path.exists(output) and output.samefile(path):  # noqa: PTH110
            raise ValueError(
                f"The output would replace the input, {str(path)!r}. Name another file."
            )
    if ending == ".json":
        text = json.dumps(fm.to_pyhf(cost, options.poi), indent=1, allow_nan=False)
        write_files({output: f"{text}\n".encode()})
    else:
        fm.to_datacard(cost, output, options.poi)
    print(f"Wrote {output}")
    return 0
