"""The commands and their options."""

import argparse
import re
from pathlib import Path
from typing import Any

import finitemc as fm
from finitemc.cli import compare, convert, demo, fit, search
from finitemc.cli.likelihoods import LIKELIHOODS, NATIVE
from finitemc.inference.estimates import ONE_SIGMA

#: The options that some commands lack, with the values that they have there.
_ABSENT = {
    "plot": None,
    "likelihood": None,
    "method": "likelihood",
    "mc_variance": None,
    "empty": None,
    "all_warnings": False,
}
_NEGATIVE_NUMBER = re.compile(r"-(inf|\d*\.?\d+\.?(e[-+]?\d+)?)$", re.IGNORECASE)


def parser() -> argparse.ArgumentParser:
    """Each command sets ``command`` to its function."""
    top = argparse.ArgumentParser(prog="finitemc", description=fm.__doc__)
    top.add_argument("--version", action="version", version=fm.__version__)
    commands = top.add_subparsers(required=True, metavar="COMMAND")

    def analysis(
        name: str, function: Any, text: str, plot: str = "", choose: bool = True
    ) -> Any:
        command = commands.add_parser(
            name, help=text, description=text[0].upper() + text[1:]
        )
        # By default, argparse takes -inf and -1e3 for options.
        command._negative_number_matcher = _NEGATIVE_NUMBER
        command.set_defaults(command=function, prints_errors=name == "fit", **_ABSENT)
        _add_inputs(command.add_argument_group("the analysis").add_argument)
        add = command.add_argument
        if choose:
            choices = [*LIKELIHOODS, NATIVE]
            text = "native is pyhf's or Combine's own (default: effective)"
            add(
                "--likelihood",
                choices=choices,
                default="effective",
                type=str.lower,
                help=text,
            )
        add("--json", action="store_true", help="print JSON instead of tables")
        _add_all_warnings(add)
        if plot:
            add("--plot", metavar="PATH", type=Path, help=f"draw {plot}")
        return add

    add = analysis(
        "fit", fit.run, "fit, with profile intervals", "the fit and the scans"
    )
    add("--cl", type=float, default=ONE_SIGMA, help="confidence level (default: 0.683)")
    add(
        "--method",
        choices=["likelihood", "debiased"],
        default="likelihood",
        help="debiased adds those results; a small model gets them anyway if the MC misleads it",
    )
    add(
        "--scan",
        metavar="NAME",
        action="append",
        default=[],
        help="also scan these; '*' for all",
    )

    add = analysis(
        "limit", search.limit, "set a CLs upper limit", "CLs against the strength"
    )
    add("--cl", type=float, default=0.95, help="confidence level (default: 0.95)")
    _add_test(add)
    add(
        "--grid",
        metavar="STRENGTH",
        nargs="+",
        type=float,
        help="the strengths to test with toys",
    )
    _add_test(analysis("significance", search.significance, "test for a signal"))

    add = analysis("impacts", search.impacts, "rank the nuisances", "the ranking")
    add(
        "--group",
        metavar="NAME=PATTERN,...",
        action="append",
        default=[],
        help="a group of nuisances",
    )

    text = "compare five ways to treat the MC's noise"
    add = analysis("compare", compare.run, text, "their scans", choose=False)
    add(
        "--cl",
        type=float,
        default=0.95,
        help="confidence level of the limits (default: 0.95)",
    )
    _add_toys(add)

    _add_convert(commands)

    command = commands.add_parser("demo", help="fit made-up data in three ways")
    command.set_defaults(command=demo.run, **_ABSENT)
    command.add_argument(
        "--output", metavar="PATH", type=Path, help="a new ROOT file to write"
    )
    return top


def _add_convert(commands: Any) -> None:
    text = "write a datacard as a workspace, or a workspace as a datacard"
    command = commands.add_parser("convert", help=text, description=text.capitalize())
    unused = {
        "data": None,
        "samples": None,
        "variance": None,
        "staterror": None,
    }
    command.set_defaults(command=convert.run, blind=[], noise=[], **unused, **_ABSENT)
    _add_all_warnings(command.add_argument)
    add = command.add_argument
    add("file", metavar="FILE", help="a datacard or workspace.json")
    add(
        "output",
        metavar="OUTPUT",
        type=Path,
        help="a workspace if it ends in .json, else a datacard",
    )
    _add_file_options(add)


def _add_all_warnings(add: Any) -> None:
    add("--all-warnings", action="store_true", help="print every warning in full")


def _add_file_options(add: Any) -> None:
    add(
        "--poi", metavar="NAME", help="the parameter of interest, if not the file's own"
    )
    add(
        "--patch",
        metavar="PATH[:NAME]",
        action="append",
        default=[],
        help="for a workspace: a JSON patch, or one of a patchset",
    )
    add("--measurement", metavar="NAME", help="for a workspace, if not its first")
    add("--mass", type=float, help="for a datacard: $MASS")
    add("--ma", "--mas", dest="mass", type=float, help=argparse.SUPPRESS)


def _add_inputs(add: Any) -> None:
    add(
        "file",
        metavar="FILE",
        help="a datacard, workspace.json, file.root or file.root:directory",
    )
    _add_file_options(add)
    add(
        "--range",
        metavar=("LOW", "HIGH"),
        nargs=2,
        type=float,
        help="the bounds of the parameter of interest",
    )
    add(
        "--fix",
        metavar="NAME[=VALUE]",
        action="append",
        default=[],
        help="fix a parameter, a group or a pattern such as 'jes_*'",
    )
    add(
        "--bounds",
        metavar=("NAME", "LOW", "HIGH"),
        nargs=3,
        action="append",
        default=[],
        help="the bounds of any parameter, which frees it; or of the free ones in a group or pattern",
    )
    add(
        "--start",
        metavar="NAME=VALUE",
        action="append",
        default=[],
        help="a start value",
    )
    add(
        "--mask",
        metavar="CHANNEL[:BINS]",
        action="append",
        default=[],
        help="leave out a channel, or bins such as SR:0,3; in a ROOT file, :0,3",
    )
    add(
        "--mc-variance",
        choices=["follow", "relative", "frozen"],
        help="how a bin's MC variance follows the parameters (default: follow)",
    )
    add(
        "--empty",
        choices=["warn", "skip", "raise", "pseudo_event"],
        help="what happens to a bin with data and no MC (default: warn)",
    )
    add(
        "--noise",
        metavar="[NAME=]KIND",
        action="append",
        default=[],
        help="how variations were simulated, as in 'ME_*=independent'; or reweighted, or estimate",
    )
    add(
        "--blind",
        metavar="CHANNEL",
        action="append",
        default=[],
        help="hide the data of a channel, or of those like 'SR*'",
    )
    add(
        "--staterror",
        choices=["gaussian", "poisson"],
        help="for a workspace's native likelihood: the constraint of its staterrors",
    )
    # Scripts may use this abbreviation, which --bounds would make ambiguous. So it is with --mass.
    add("--b", dest="blind", action="append", help=argparse.SUPPRESS)
    add("--data", metavar="KEY", help="for a ROOT file: the observed histogram")
    add("--samples", metavar="KEY", nargs="+", action="extend", help="its templates")
    add("--variance", choices=["poisson", "zero"], help="for templates without Sumw2")


def _add_test(add: Any) -> None:
    add("--method", choices=["likelihood", "debiased"], default="likelihood")
    _add_toys(add)


def _add_toys(add: Any) -> None:
    add(
        "--toys",
        metavar="N",
        type=float,
        default=0,
        help="toys in place of the asymptotic formulae",
    )
    add("--seed", type=int, help="makes the toys reproducible")
