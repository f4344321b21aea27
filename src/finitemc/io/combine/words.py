"""Names and numbers as words of a datacard."""

import itertools
import re
from collections.abc import Sequence

from finitemc.io.differences import Differences

# Anything else would split a word, start a comment, or be read as a pattern or a path.
_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.+-]{0,199}")
# These have a meaning of their own where a name stands.
_KEYWORDS = {
    "channel": {"FAKE"},
    "sample": {"data_obs"},
    "parameter": {"nuisance"},
    "group": {"nuisance"},
}


def checked_name(name: str, kind: str, differences: Differences) -> str:
    """The name of a channel, sample, parameter or group, if a card can hold it as it is."""
    if not _NAME.fullmatch(name):
        differences.refuse(
            f"the name {name!r} of a {kind}",
            "Use up to 200 letters, digits and the signs _ . + -, and start with no sign but _.",
        )
    is_number = kind == "sample" and re.fullmatch(r"[0-9.]+([eE][-+]?[0-9]+)?", name)
    if name in _KEYWORDS[kind] or is_number:
        differences.refuse(
            f"the name {name!r} of a {kind}, which has a meaning there", "Rename it."
        )
    return name


def name_in_combine(name: str) -> str:
    """What Combine calls a parameter. It gives a prefix to a name that starts with a digit."""
    return f"theta{name}" if name[:1].isdigit() else name


def number(value: float) -> str:
    """The shortest word that reads back as the same number."""
    return repr(float(value)).removesuffix(".0")


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Lines in which the words of these rows stand in columns."""
    widths = [
        max(map(len, column)) for column in itertools.zip_longest(*rows, fillvalue="")
    ]
    return [" ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
