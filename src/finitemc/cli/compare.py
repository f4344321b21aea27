"""``finitemc compare``: what finite MC changes."""

import argparse
import math
from typing import Any

import finitemc as fm
from finitemc._messages import collecting, warn
from finitemc._reports import Table
from finitemc.cli import inputs, output
from finitemc.cli.search import wide_limit
from finitemc.debiasing.noise_check import MISLED
from finitemc.inference.estimates import checked_level

#: For each row: its title, its likelihood and its method.
_ROWS: dict[str, Any] = {
    "poisson": ("Poisson", "poisson", "likelihood"),
    "native": ("native", inputs.NATIVE, "likelihood"),
    "effective": ("L_Eff", "effective", "likelihood"),
    "barlow-beeston": ("Barlow–Beeston", "barlow-beeston", "likelihood"),
    "debiased": ("debiased", "effective", "debiased"),
}


def run(options: argparse.Namespace) -> int:
    """The status is 1 if any row fails."""
    checked_level(options.cl)
    results, scans, poi = dict[str, Any](), {}, None
    said: dict[str, list[str]] = {}
    for key, (title, likelihood, method) in _ROWS.items():
        if key == inputs.NATIVE and inputs.kind_of(options) == "ROOT file":
            continue
        with collecting() as messages:
            try:
                _, m, poi = inputs.fitted(options, likelihood)
                assert poi is not None
                if not m.fixed[poi]:  # as it is if the signal's channels are blind
                    scans[title] = fm.profile(m, poi, method=method)
                results[key] = _row(m, scans.get(title), poi, options, method)
            except (inputs.NotConvergedError, RuntimeError, ValueError) as error:
                if (
                    isinstance(error, ValueError) and not results
                ):  # the input is at fault
                    raise
                messages.append(str(error) or "The fit did not converge.")
                results[key] = {"failure": messages[-1]}
        for message in dict.fromkeys(messages):
            if not message.startswith(MISLED):  # the table shows that
                said.setdefault(message, []).append(title)
    for message, titles in said.items():
        warn(f"{', '.join(titles)}: {message}")
    output.draw(options, lambda ax: [s.plot(ax=ax, label=t) for t, s in scans.items()])
    result = {"poi": poi, "cl": options.cl, "results": results}
    output.show(options, result, _text(results, poi, options.cl))
    return int(any("failure" in each for each in results.values()))


def _row(
    m: Any, scan: Any, poi: str, options: argparse.Namespace, method: Any
) -> dict[str, Any]:
    limit = wide_limit(m, poi, options, method=method)
    return {
        "value": scan.best[poi] if scan else math.nan,
        "interval": scan.interval() if scan else (math.nan, math.nan),
        "significance": fm.significance(m, poi, method=method) if scan else math.nan,
        "observed": limit.observed,
        "expected": limit.expected,
    }


def _text(results: dict[str, Any], poi: str | None, cl: float) -> str:
    rows = []
    for key, each in results.items():
        cells = ["failed", "", "", "", ""]
        if "failure" not in each:
            cells = [
                f"{each['value']:.4g}",
                "{:.4g} to {:.4g}".format(*each["interval"]),
                f"{each['significance']:.2f}σ",
                f"{each['observed']:.4g}",
                f"{each['expected'][2]:.4g}",
            ]
        rows.append([_ROWS[key][0], *("" if "nan" in cell else cell for cell in cells)])
    header = [
        "",
        str(poi),
        "68.3% interval",
        "significance",
        f"{cl:.1%} limit",
        "expected",
    ]
    return str(Table(header, rows))
