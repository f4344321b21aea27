"""``finitemc fit``."""

import argparse
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from iminuit import Minuit

import finitemc as fm
from finitemc._reports import Table, rounded
from finitemc.cli import inputs, output
from finitemc.cost.diagnosis import Diagnosis
from finitemc.cost.hooks import total_of
from finitemc.cost.spectrum import spectrum_at
from finitemc.debiasing.noise_check import MISLED
from finitemc.inference.estimates import checked_level

_DIAGNOSED = "effective_events", "mc_share", "empty", "negative", "advice"


def run(options: argparse.Namespace) -> int:
    """The status is 1 if the fit does not converge."""
    checked_level(options.cl)
    cost, m, poi = inputs.fitted(options, options.likelihood, needs_poi=False)
    order = sorted(m.parameters, key=lambda name: name != poi)
    wanted = {
        n for each in options.scan for n in inputs.matching(each, order, "--scan")
    }
    free = [
        n
        for n in order
        if m.valid and not m.fixed[n] and (poi in (None, n) or n in wanted)
    ]
    scans = {name: fm.profile(m, name) for name in free}
    intervals = {name: scan.interval(options.cl) for name, scan in scans.items()}
    parameters = {
        name: {
            "value": m.values[name],
            "error": None if m.fixed[name] else m.errors[name],
            "fixed": m.fixed[name],
            "interval": intervals.get(name),
            "ends": intervals[name].ends if name in intervals else None,
        }
        for name in order
    }
    if any(message.startswith(MISLED) for message in options.warnings):
        _add_debiased(parameters, m, free, options.cl)
    total, values = total_of(cost), np.array(m.values)
    regions = dict(zip(total.region_names, total.regions, strict=True))
    diagnoses = {
        name: Diagnosis(term, values[at]) for name, (term, at) in regions.items()
    }
    if options.plot:
        from finitemc.plot.summary import save_summary

        spectra = [spectrum_at(term, values[places]) for term, places in total.regions]
        save_summary(options.plot, spectra, list(scans.values()))
    result = {
        "likelihood": options.likelihood,
        "valid": m.valid,
        "fval": m.fval,
        "errordef": m.errordef,
        "ndata": cost.ndata,
        "cl": options.cl,
        "poi": poi,
        "parameters": parameters,
        "diagnostics": [
            {"channel": name} | {field: getattr(each, field) for field in _DIAGNOSED}
            for name, each in diagnoses.items()
        ],
    }
    output.show(options, result, _text(result, diagnoses))
    return 0 if m.valid else 1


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


def _text(result: dict[str, Any], diagnoses: Mapping[str, Diagnosis]) -> str:
    rows = [
        [
            name,
            rounded(each["value"], each["error"] or 0),
            "fixed" if each["fixed"] else rounded(each["error"], each["error"]),
            str(each["interval"] or ""),
        ]
        for name, each in result["parameters"].items()
    ]
    header = ["", "value", "error", f"{result['cl']:.1%} profile interval"]
    debiased = [each.get("debiased") for each in result["parameters"].values()]
    if any(debiased):
        header += ["debiased", "debiased interval"]
        for row, each in zip(rows, debiased, strict=True):
            row += (
                [rounded(each["value"], each["error"]), str(each["interval"])]
                if each
                else ["", ""]
            )
    quantity = "−ln L" if result["errordef"] == 0.5 else "cost in units of χ²"
    state = "converged" if result["valid"] else "DID NOT CONVERGE"
    parts = [
        f"{output.title_of(result['likelihood'])} {state}: {quantity} = {result['fval']:.5f}",
        str(Table(header, rows)),
        _overview(diagnoses) if len(diagnoses) > 1 else str(*diagnoses.values()),
    ]
    if (lead := result["parameters"].get(result["poi"])) and lead["interval"]:
        value, (low, high) = _snapped(lead), lead["interval"]
        line = f"{result['poi']} = {value:.4g} −{value - low:.4g} +{high - value:.4g}"
        parts.insert(0, f"{line} ({result['cl']:.1%})")
    return "\n\n".join(parts)


def _snapped(parameter: Mapping[str, Any]) -> float:
    """Minuit gets a value on a limit a hair inside it."""
    value = parameter["value"]
    return 0.0 if abs(value) < 1e-10 * (parameter["error"] or 0) else value


def _overview(diagnoses: Mapping[str, Diagnosis]) -> str:
    rows = [
        [
            name,
            f"{each.data.sum():.8g}".replace("nan", "blind"),
            f"{each.sumw.sum():.5g}",
            f"{each.effective_events[~each.empty].min(initial=np.inf):.4g}",
            f"{each.mc_share.max():.0%}",
        ]
        for name, each in diagnoses.items()
    ]
    return str(
        Table(
            ["channel", "data", "prediction", "fewest MC events", "largest MC share"],
            rows,
        )
    )
