"""The library's messages, in the terms of the command line."""

import re
from collections.abc import Sequence

from finitemc._messages import Message
from finitemc.cli.likelihoods import LIKELIHOODS

#: A command prints at most so many lines of warnings, unless it is asked for all.
_MOST_LINES = 3

#: Advice for Python, and the same for the command line. Longer phrases stand before their parts.
PHRASES = {
    'Use fm.debias(m), and method="debiased" for intervals and tests.': (
        "Use --method debiased for intervals, limits and significances."
    ),
    'Use fm.profile or fm.upper_limit with method="debiased".': "Use its debiased interval.",
    "use fm.profile or fm.upper_limit": "use finitemc fit --scan NAME, or finitemc limit",
    "Use fm.profile for intervals": "Use finitemc fit --scan NAME for intervals",
    "fm.profile": "finitemc fit --scan NAME",
    "fm.toys, or toys=n": "--toys N",
    "toys=n": "--toys N",
    "Pass a wider grid": "Pass a wider --grid",
    "with m.limits": "with --bounds NAME LOW HIGH",
    'mc_variance="relative" or "frozen"': "--mc-variance relative or frozen",
    'cost="native"': "--likelihood native",
    "cost='native'": "--likelihood native",
    "empty='skip'": "--empty skip",
    "empty='pseudo_event'": "--empty pseudo_event",
    " (fm.merge_bins)": "",
    "Merge or mask these bins, or limit the parameters; cost.diagnose(args) names the samples": (
        "Merge these bins, or use --mask or --bounds"
    ),
    "Try other start values, or limit or fix a parameter": "Try --start, --bounds or --fix",
    "Limit the parameters to where": "Use --bounds to keep the parameters where",
    "Limit the parameters": "Bound the parameters with --bounds",
    "fit again from there": "--start fits from there",
    "Fit and test from there too": "Test from there too, with --start",
    "fm.fit warns": "A warning says",
    'fm.debias and method="debiased" cure it': "--method debiased cures it",
    "Test the fit with fm.goodness_of_fit": "Only toys can test its goodness of fit",
}
_CLASSES = "|".join(LIKELIHOODS.values())
#: Advice to use a class. A class that is merely named keeps the name that the output gives it.
_ADVISED_CLASS = re.compile(rf"(?:(?<=[Uu]se )|(?<= or ))(?:{_CLASSES})\b")
_FLAGS = {name: f"--likelihood {flag}" for flag, name in LIKELIHOODS.items()}


def translated(text: str) -> str:
    """Replace advice for Python by the options that do the same."""
    for python, command_line in PHRASES.items():
        text = text.replace(python, command_line)
    return _ADVISED_CLASS.sub(lambda match: _FLAGS[match[0]], text)


def lines_of(messages: Sequence[Message], in_full: bool) -> list[str]:
    """Return the lines to print. If they are too many, the last one sums up the rest."""
    lines = list(map(translated, messages))
    if in_full or len(lines) <= _MOST_LINES:
        return lines
    rest = (
        re.split(r"(?<=\.) (?=[A-Z])", each)[0] for each in lines[_MOST_LINES - 1 :]
    )
    summary = f"Also: {' '.join(rest)} --all-warnings gives these in full."
    return [*lines[: _MOST_LINES - 1], summary]
