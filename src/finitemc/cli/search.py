"""The commands ``finitemc limit``, ``significance`` and ``impacts``."""

import argparse
from typing import Any

import finitemc as fm
from finitemc._reports import Table, plus_minus
from finitemc.cli import inputs, native, output
from finitemc.inference.searches.hypotheses import Significance
from finitemc.inference.searches.impacts import Impacts
from finitemc.inference.searches.limits import Limit, table_of

#: The plot of impacts shows at most this many.
_DRAWN_IMPACTS = 20
#: Beside them, the native likelihood's are named up to this rank.
_NATIVE_IMPACTS = 3


def _test_options(options: argparse.Namespace) -> dict[str, Any]:
    """Return the keyword arguments that choose how a hypothesis is tested."""
    return {"toys": options.toys, "seed": options.seed, "method": options.method}


def _heading(options: argparse.Namespace) -> str:
    how = f"{options.toys:,.0f} toys" if options.toys else "asymptotic"
    return f"{output.heading(options)}, {how}"


def limit(options: argparse.Namespace) -> int:
    """Print the observed and expected limits."""

    def compute(analysis: inputs.Analysis, **changes: Any) -> Limit:
        assert analysis.poi is not None
        test = _test_options(options) | changes
        return fm.upper_limit(
            analysis.m, analysis.poi, options.cl, grid=options.grid, **test
        )

    found = compute(inputs.fitted(options, options.likelihood))
    own = native.result(options, lambda each: compute(each, method="likelihood"))
    output.draw(options, lambda ax: found.plot(ax=ax), title=_heading(options))
    result = {
        "likelihood": options.likelihood,
        **_test_options(options),
        "poi": found.parameter,
        "cl": found.cl,
        **_limit_entry(found),
        "native": own and _limit_entry(own),
    }
    text = f"{found}\n\n{_heading(options)}"
    if own:
        text = f"{_side_by_side(found, own)}\n\n{_heading(options)}; beside it, {native.title(options)}"
    output.show(options, result, text)
    return 0


def _limit_entry(found: Limit) -> dict[str, Any]:
    return {
        "observed": found.observed,
        "expected": found.expected,
        "observed_error": found.observed.error,
        "expected_errors": [each.error for each in found.expected],
    }


def _side_by_side(found: Limit, own: Limit) -> Table:
    first, second = table_of(found), table_of(own)
    rows = [[*a, b[-1]] for a, b in zip(first.rows, second.rows, strict=True)]
    return Table([*first.header, "native"], rows)


def significance(options: argparse.Namespace) -> int:
    """Print the significance and its p-value."""

    def compute(analysis: inputs.Analysis, **changes: Any) -> Significance:
        assert analysis.poi is not None
        test = _test_options(options) | changes
        return fm.significance(analysis.m, analysis.poi, **test)

    analysis = inputs.fitted(options, options.likelihood)
    found = compute(analysis)
    own = native.result(options, lambda each: compute(each, method="likelihood"))
    result = {
        "likelihood": options.likelihood,
        **_test_options(options),
        "poi": analysis.poi,
        **_significance_entry(found),
        "native": None if own is None else _significance_entry(own),
    }
    lines = [f"{analysis.poi} > 0 with {_sigmas(found)}", "", _heading(options)]
    if own is not None:
        lines.append(f"With {native.title(options)}: {_sigmas(own)}")
    output.show(options, result, "\n".join(lines))
    return 0


def _significance_entry(found: Significance) -> dict[str, Any]:
    return {"significance": found, "error": found.error, "pvalue": found.pvalue}


def _sigmas(found: Significance) -> str:
    error = f" ± {found.error:.2g}" if found.error else ""
    return f"{found:.4g}{error} σ, p = {found.pvalue:.3g}"


def impacts(options: argparse.Namespace) -> int:
    """Print the nuisances, ranked by their impacts."""

    def compute(analysis: inputs.Analysis) -> Impacts:
        cost, m, poi = analysis
        assert poi is not None
        groups = dict(getattr(cost, "groups", {}))
        for text in options.group:
            name, _, patterns = text.partition("=")
            groups[name] = (patterns or name).split(",")
        return fm.impacts(m, poi, groups=groups)

    found = compute(inputs.fitted(options, options.likelihood))
    own = native.result(options, compute)
    rows = min(len(found.nuisances) + 1, _DRAWN_IMPACTS)  # one is for MC statistics
    inches = (8.0, 2.0 + 0.3 * rows)
    title = output.heading(options)
    output.draw(options, lambda ax: found.plot(_DRAWN_IMPACTS, ax=ax), inches, title)
    result = {
        "likelihood": options.likelihood,
        "poi": found.parameter,
        **_impacts_entry(found),
        "native": own and _impacts_entry(own),
    }
    lines = [str(found), "", title]
    if own:
        lines.append(f"With {native.title(options)}: {_summary(own)}")
    output.show(options, result, "\n".join(lines))
    return 0


def _impacts_entry(found: Impacts) -> dict[str, Any]:
    return {
        "value": found.value,
        "error": found.error,
        "mc_statistics": found.mc_statistics,
        "nuisances": {name: each._asdict() for name, each in found.nuisances.items()},
        "groups": found.groups,
    }


def _summary(found: Impacts) -> str:
    """Write the fitted value and the largest impacts in one line."""
    text = f"{found.parameter} = {plus_minus(found.value, found.error)}"
    largest = list(found.nuisances.items())[:_NATIVE_IMPACTS]
    if largest:
        sizes = (f"{name} ({x.up:+.3g}, {x.down:+.3g})" for name, x in largest)
        text += f", and the largest impacts are {', '.join(sizes)}"
    return text
