"""The commands ``finitemc limit``, ``significance`` and ``impacts``."""

import argparse
import math
from typing import Any

from iminuit import Minuit

import finitemc as fm
from finitemc._messages import collecting
from finitemc.cli import inputs, output
from finitemc.inference.searches.limits import Limit

#: The plot of impacts shows at most this many.
_DRAWN_IMPACTS = 20


def _test_options(options: argparse.Namespace) -> dict[str, Any]:
    """Return the keyword arguments that choose how a hypothesis is tested."""
    return {"toys": options.toys, "seed": options.seed, "method": options.method}


def _heading(options: argparse.Namespace) -> str:
    """Name the likelihood and the method behind a result."""
    how = f"{options.toys:,.0f} toys" if options.toys else "asymptotic"
    debiased = ", debiased" if options.method == "debiased" else ""
    return f"{output.title_of(options.likelihood)}{debiased}, {how}"


def unbounded_limit(
    m: Minuit, poi: str, options: argparse.Namespace, **test: Any
) -> Limit:
    """Set an upper limit, ignoring the file's upper bound unless ``--range`` was given.

    That bound only helps the minimiser of the file's own tool, so the limit may lie beyond it.
    """
    low, high = m.limits[poi]
    if not options.range and low < high < math.inf:
        with collecting():  # the first fit has already given these warnings
            m = fm.fit(m)
            was_fixed = m.fixed[poi]
            m.limits[poi] = (low, math.inf)  # this also releases the parameter
            m.fixed[poi] = was_fixed
            m = fm.fit(m)
    return fm.upper_limit(m, poi, options.cl, **test)


def limit(options: argparse.Namespace) -> int:
    """Print the observed and expected limits."""
    _, m, poi = inputs.fitted(options, options.likelihood)
    assert poi is not None
    found = unbounded_limit(m, poi, options, **_test_options(options))
    output.draw(options, lambda ax: found.plot(ax=ax))
    result = {
        "likelihood": options.likelihood,
        **_test_options(options),
        "poi": poi,
        "cl": found.cl,
        "observed": found.observed,
        "expected": found.expected,
        "observed_error": found.observed.error,
        "expected_errors": [each.error for each in found.expected],
    }
    output.show(options, result, f"{found}\n\n{_heading(options)}")
    return 0


def significance(options: argparse.Namespace) -> int:
    """Print the significance and its p-value."""
    _, m, poi = inputs.fitted(options, options.likelihood)
    assert poi is not None
    found = fm.significance(m, poi, **_test_options(options))
    result = {
        "likelihood": options.likelihood,
        **_test_options(options),
        "poi": poi,
        "significance": found,
        "error": found.error,
        "pvalue": found.pvalue,
    }
    error = f" ± {found.error:.2g}" if found.error else ""
    text = f"{poi} > 0 with {found:.4g}{error} σ, p = {found.pvalue:.3g}"
    output.show(options, result, f"{text}\n\n{_heading(options)}")
    return 0


def impacts(options: argparse.Namespace) -> int:
    """Print the nuisances, ranked by their impacts."""
    cost, m, poi = inputs.fitted(options, options.likelihood)
    assert poi is not None
    groups = dict(getattr(cost, "groups", {}))
    for text in options.group:
        name, _, patterns = text.partition("=")
        groups[name] = (patterns or name).split(",")
    found = fm.impacts(m, poi, groups=groups)
    rows = min(len(found.nuisances) + 1, _DRAWN_IMPACTS)  # one is for MC statistics
    inches = (8.0, 2.0 + 0.3 * rows)
    output.draw(options, lambda ax: found.plot(_DRAWN_IMPACTS, ax=ax), inches)
    result = {
        "likelihood": options.likelihood,
        "poi": poi,
        "value": found.value,
        "error": found.error,
        "mc_statistics": found.mc_statistics,
        "nuisances": {name: each._asdict() for name, each in found.nuisances.items()},
        "groups": found.groups,
    }
    output.show(options, result, str(found))
    return 0
