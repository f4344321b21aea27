"""The library's messages, in the terms of the command line."""

import re
from collections.abc import Sequence

from finitemc._messages import Message, merged
from finitemc.cli.likelihoods import LIKELIHOODS

#: A command prints at most so many lines of warnings, unless it is asked for all.
_MOST_LINES = 3

#: Advice for Python, and the same for the command line. Longer phrases stand before their parts.
PHRASES = {
    'Use fm.debias(m), and method="debiased" for intervals and tests.': (
        "Use --method debiased for intervals, limits and significances."
    ),
    'Use fm.profile or fm.upper_limit with method="debiased".': "Use its debiased interval.",
    "use fm.profile or fm.upper_limit": "use the profile interval, or finitemc limit",
    "Use fm.profile for intervals": "Use finitemc fit --scan NAME for intervals",
    "fm.profile": "finitemc fit --scan NAME",
    "fm.toys, or toys=n": "--toys N",
    "toys=n": "--toys N",
    "Pass a wider grid": "Pass a wider --grid",
    "a finer grid": "a finer --grid",
    "through patch=": "through --patch",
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
_RELEASE = re.compile(r"Release it with m\.fixed\[.*?\] = False, and fit again")
_FLAGS = {name: f"--likelihood {flag}" for flag, name in LIKELIHOODS.items()}


def translated(text: str) -> str:
    """Replace advice for Python by the options that do the same."""
    for python, command_line in PHRASES.items():
        text = text.replace(python, command_line)
    text = _RELEASE.sub("Free it with --range or --bounds", text)
    return _ADVISED_CLASS.sub(lambda match: _FLAGS[match[0]], text)


def distinct(messages: Sequence[Message]) -> list[str]:
    """Return every warning in full, without repeats."""
    return list(dict.fromkeys(map(translated, messages)))


def lines_of(messages: Sequence[Message]) -> list[str]:
    """Return a line for each kind. If those are too many, one line sums up all but the last."""
    by_kind: dict[object, list[Message]] = {}
    for message in merged(messages):
        by_kind.setdefault(message.kind, []).append(message)
    lines = [_line(alike) for alike in by_kind.values()]
    if len(lines) <= _MOST_LINES:
        return lines
    # The last warnings are about the result itself, and the first about reading the file.
    split = len(lines) - (_MOST_LINES - 1)
    beginnings = (re.split(r"(?<=\.) (?=[A-Z])", each)[0] for each in lines[:split])
    return [
        *lines[split:],
        f"Also: {' '.join(beginnings)} --all-warnings gives these in full.",
    ]


def _line(alike: Sequence[Message]) -> str:
    line = translated(alike[0])
    if len(alike) > 1:
        line += f" --all-warnings gives {len(alike) - 1} more of this kind."
    return line
