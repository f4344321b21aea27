"""The command line: ``finitemc fit`` and ``finitemc demo``."""

import argparse
import json
import math
import shlex
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from iminuit import Minuit

import finitemc as fm
from finitemc._messages import collecting, nearest, require, table
from finitemc.cost.hooks import total_of
from finitemc.inference.estimates import ONE_SIGMA, checked_level
from finitemc.inference.intervals.line_scan import LineScan
from finitemc.io import demo
from finitemc.solver.noise import MISLED
from finitemc.solver.problem import Problem

LIKELIHOODS = {
    "effective": "EffectiveBinnedNLL",
    "mean": "MeanBinnedNLL",
    "mode": "ModeBinnedNLL",
    "poisson": "PoissonBinnedNLL",
    "barlow-beeston": "BarlowBeestonNLL",
    "convolution": "ConvolutionNLL",
    "pearson": "PearsonChi2",
    "modified": "ModifiedChi2",
    "conway": "ConwayChi2",
    "dembinski-abdelmotteleb": "DembinskiAbdelmottelebChi2",
}
_INPUT_ERRORS = (OSError, ValueError, TypeError, KeyError, ImportError, RuntimeError)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 2 for bad input, and 1 if the fit does not converge."""
    options = _parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # for consoles without Greek
    with collecting() as options.warnings:
        try:
            status: int = options.command(options)
        except _INPUT_ERRORS as error:
            message = error.args[0] if isinstance(error, KeyError) else error
            print(f"finitemc: error: {message}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            return 130
    for message in dict.fromkeys(options.warnings):
        print(f"finitemc: warning: {message}", file=sys.stderr)
    return status


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="finitemc", description=fm.__doc__)
    parser.add_argument("--version", action="version", version=fm.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    command = commands.add_parser("fit", help="fit ROOT histograms or a pyhf workspace")
    command.set_defaults(command=_fit)
    add = command.add_argument
    add("file", metavar="FILE", help="file.root, file.root:directory or workspace.json")
    add("--data", metavar="KEY", help="the observed histogram")
    add("--samples", metavar="KEY", nargs="+", action="extend", help="the templates")
    add(
        "--fix",
        metavar="NAME[=VALUE]",
        action="append",
        default=[],
        help="hold a parameter",
    )
    add("--likelihood", choices=LIKELIHOODS, default="effective", type=str.lower)
    add("--variance", choices=["poisson", "zero"], help="for templates without Sumw2")
    add("--cl", type=float, default=ONE_SIGMA, help="confidence level (default: 0.683)")
    add("--plot", metavar="PATH", type=Path, help="draw the fit and the scans")
    add("--json", action="store_true", help="print JSON instead of tables")

    command = commands.add_parser("demo", help="fit made-up data in three ways")
    command.set_defaults(command=_demo)
    command.add_argument(
        "--output", metavar="PATH", type=Path, help="a new ROOT file to write"
    )
    return parser


def _fit(options: argparse.Namespace) -> int:
    checked_level(options.cl)
    if options.plot:
        require("mplhep", "plot")
        if not options.plot.parent.is_dir():
            raise FileNotFoundError(
                f"There is no folder {str(options.plot.parent)!r} for the plot."
            )
    cost = _read_cost(options)
    m = Problem.starting(cost, {}).minuit()
    for text in options.fix:
        _hold(m, text, options.samples or [])
    m = fm.fit(m)
    free = [name for name in m.parameters if m.valid and not m.fixed[name]]
    scans = {name: fm.profile(m, name) for name in free}
    result = _summary(m, cost, scans, options)
    if any(message.startswith(MISLED) for message in options.warnings):
        _add_debiased(result["parameters"], m, free, options.cl)
    if options.plot:
        from finitemc.plot.summary import save_summary

        values = np.array(m.values)
        spectra = [(term, values[places]) for term, places in total_of(cost).channels]
        save_summary(options.plot, spectra, list(scans.values()))
    result["warnings"] = list(dict.fromkeys(options.warnings))
    print(json.dumps(_finite(result), indent=2) if options.json else _text(result))
    return 0 if m.valid else 1


def _read_cost(options: argparse.Namespace) -> Any:
    kind = getattr(fm, LIKELIHOODS[options.likelihood])
    if options.file.lower().endswith(".json"):
        if options.data or options.samples or options.variance:
            raise ValueError("A workspace takes no --data, --samples or --variance.")
        return fm.from_pyhf(options.file, cost=kind)
    if not (options.data and options.samples):
        raise ValueError(
            "A ROOT file needs --data KEY and --samples KEY...; a workspace ends in .json."
        )
    if len(set(options.samples)) < len(options.samples):
        raise ValueError("A key stands twice in --samples. Name each once.")
    found = fm.read_hists(options.file, [options.data, *options.samples])
    model = {}
    for key, name in _sample_names(options.samples).items():
        stored = found[key].storage_type.__name__ == "Weight"
        model[name] = fm.Template(
            found[key], variance=None if stored else options.variance
        )
    try:
        return kind(found[options.data], model)
    except ValueError as error:
        hint = " Here: --variance poisson, or --variance zero." * (
            "variance=" in str(error)
        )
        raise ValueError(f"{error}{hint}") from None


def _sample_names(keys: Sequence[str]) -> dict[str, str]:
    """Keys without their directories, if that leaves them distinct."""
    short = [key.rpartition("/")[2] for key in keys]
    return dict(zip(keys, short if len(set(short)) == len(keys) else keys, strict=True))


def _hold(m: Minuit, text: str, keys: Sequence[str]) -> None:
    names = {**_sample_names(keys), **{name: name for name in m.parameters}}
    key, _, value = (
        (text, "", "") if text in names or "=" not in text else text.rpartition("=")
    )
    if key not in names:
        raise ValueError(
            f"--fix: there is no parameter {key!r}. {nearest(key, m.parameters)}"
        )
    name = names[key]
    try:
        number = float(value or m.values[name])
    except ValueError:
        number = math.nan
    low, high = m.limits[name]
    if not (low <= number <= high and math.isfinite(number)):
        raise ValueError(
            f"--fix: {name} needs a number from {low} to {high}, not {value!r}."
        )
    m.values[name], m.fixed[name] = number, True


def _summary(
    m: Minuit, cost: Any, scans: dict[str, LineScan], options: argparse.Namespace
) -> dict[str, Any]:
    parameters = {}
    for name in m.parameters:
        interval = scans[name].interval(options.cl) if name in scans else None
        parameters[name] = {
            "value": m.values[name],
            "error": None if m.fixed[name] else m.errors[name],
            "fixed": m.fixed[name],
            "interval": interval,
            "ends": interval and interval.ends,
        }
    diagnoses = [
        term.diagnose(np.array(m.values)[at]) for term, at in total_of(cost).channels
    ]
    return {
        "likelihood": options.likelihood,
        "valid": m.valid,
        "fval": m.fval,
        "errordef": m.errordef,
        "ndata": cost.ndata,
        "cl": options.cl,
        "parameters": parameters,
        "diagnostics": diagnoses,
    }


def _add_debiased(
    parameters: dict[str, Any], m: Minuit, names: Sequence[str], cl: float
) -> None:
    result = fm.debias(m)
    for name in names:
        interval = fm.profile(m, name, method="debiased").interval(cl)
        parameters[name]["debiased"] = {
            "value": result.values[name],
            "error": result.errors[name],
            "interval": interval,
            "ends": interval.ends,
        }


def _finite(item: Any) -> Any:
    """The item in JSON's types, with null for what is not a finite number."""
    if hasattr(item, "advice"):
        fields = ("effective_events", "mc_share", "empty", "negative", "advice")
        item = {field: np.asarray(getattr(item, field)).tolist() for field in fields}
    if isinstance(item, dict):
        return {key: _finite(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_finite(value) for value in item]
    return None if isinstance(item, float) and not math.isfinite(item) else item


def _text(result: dict[str, Any]) -> str:
    rows = [
        [
            name,
            f"{each['value']:.5g}",
            "fixed" if each["fixed"] else f"{each['error']:.4g}",
            str(each["interval"] or ""),
        ]
        for name, each in result["parameters"].items()
    ]
    header = ["", "value", "error", f"{result['cl']:.1%} profile interval"]
    debiased = [each.get("debiased") for each in result["parameters"].values()]
    if any(debiased):
        header += ["debiased", "debiased interval"]
        for row, each in zip(rows, debiased, strict=True):
            row += [f"{each['value']:.5g}", str(each["interval"])] if each else ["", ""]
    quantity = "−ln L" if result["errordef"] == 0.5 else "cost in units of χ²"
    state = "converged" if result["valid"] else "DID NOT CONVERGE"
    return "\n\n".join(
        [
            f"{LIKELIHOODS[result['likelihood']]} {state}: {quantity} = {result['fval']:.5f}",
            table(header, rows),
            *map(str, result["diagnostics"]),
        ]
    )


def _demo(options: argparse.Namespace) -> int:
    path = options.output or Path(tempfile.mkdtemp(prefix="finitemc-")) / "demo.root"
    demo.write(path)
    data, samples = fm.read_hist(path, "data"), fm.read_hists(path, demo.TRUTH)
    rows = {name: [name, f"{truth:.3f}"] for name, truth in demo.TRUTH.items()}
    with collecting():  # the table shows what the fit would warn of
        naive = fm.fit(fm.PoissonBinnedNLL(data, samples))
    effective = fm.fit(fm.EffectiveBinnedNLL(data, samples))
    for name, row in rows.items():
        scans = [fm.profile(m, name) for m in (naive, effective)]
        for scan in (*scans, fm.profile(effective, name, method="debiased")):
            row.append("{:.3f} to {:.3f}".format(*scan.interval()))
    command = ["finitemc", "fit", str(path), "--data", "data", "--samples", *demo.TRUTH]
    print(
        f"Wrote {data.sum():,.0f} data events, and {demo.MC_EVENTS:,} weighted MC events "
        "per sample. The 68.3% intervals of their scales:\n",
        table(["", "truth", "Poisson", "Effective", "debiased"], rows.values()),
        "\nPoisson takes the MC as exact, so its intervals are too narrow. Effective allows for",
        "the MC's noise, but is shifted by it. The debiased intervals cure both. For more:",
        f"  {shlex.join(command)}",
        sep="\n",
    )
    return 0
