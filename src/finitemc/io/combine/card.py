"""The text of a datacard, as checked lines."""

import codecs
import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from finitemc._arguments import wrong
from finitemc._messages import nearest
from finitemc.io.input_files import contents_of

_MOST_BYTES = 10**8
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_DASHES = re.compile(r"-+")
_HEADER = "imax", "jmax", "kmax", "shapes", "bin", "observation", "process", "rate"
#: The kinds of line that have an entry for each column.
EFFECTS = "lnN", "lnU", "gmN", "gmM", "shape", "shapeN", "shape?", "shapeN?"
_OTHERS = "rateParam", "param", "flatParam", "extArg", "group", "autoMCStats"


class Line(NamedTuple):
    """A line's words, without its comment."""

    source: str
    number: int
    words: list[str]

    @property
    def where(self) -> str:
        """How a message about it begins."""
        return f"In {self.source}, line {self.number}"

    def fail(self, problem: str) -> NoReturn:
        """Refuse it."""
        raise ValueError(f"{self.where}: {problem}")

    def real(self, word: str, least: float = -math.inf) -> float:
        """One of its words as a number."""
        value = float(word) if len(word) < 100 and _NUMBER.fullmatch(word) else math.nan
        if not (abs(value) < 1e100 and value >= least):
            bound = f" from {least:g} up" * (least > -math.inf)
            self.fail(f"expected a finite number{bound}, and found {word[:60]!r}.")
        return value if abs(value) > 1e-100 else 0.0

    def whole(self, word: str) -> int:
        """One of its words as a whole number."""
        if not (value := self.real(word)).is_integer():
            self.fail(f"expected a whole number, and found {word!r}.")
        return int(value)


class Column(NamedTuple):
    """A process in a channel."""

    channel: str
    process: str
    signal: bool
    rate: float


@dataclass
class Card:
    """Everything up to the rates, and the lines after them by their kind."""

    folder: Path
    #: By channel; ``None`` where the card leaves it to the histogram.
    observed: dict[str, float | None] = field(default_factory=dict)
    columns: list[Column] = field(default_factory=list)
    #: By channel and process, either of which may be "*".
    shapes: dict[tuple[str, str], Line] = field(default_factory=dict)
    header: dict[str, list[Line]] = field(default_factory=dict)
    effects: list[Line] = field(default_factory=list)
    others: dict[str, list[Line]] = field(
        default_factory=lambda: {k: [] for k in _OTHERS}
    )


def is_absent(word: str) -> bool:
    """Whether a column's entry says that there is no effect."""
    return word == "-" or bool(_DASHES.fullmatch(word))


def read(path: Any) -> Card:
    """Parse a file in UTF-8, or with a byte-order mark in UTF-16."""
    if not isinstance(path, str | os.PathLike):
        raise wrong("path", "the path of a datacard", path)
    source = repr(os.fspath(path))
    lines = _lines(contents_of(path, "datacard", ".txt", _MOST_BYTES), source)
    card = Card(Path(path).expanduser().parent)
    for line in lines:
        keyword = line.words[0].replace("Observation", "observation")
        if keyword in _HEADER:
            card.header.setdefault(keyword, []).append(line)
        elif card.header:  # what comes before the first keyword is a title
            line.fail(
                f"{keyword!r} is no keyword before the rates. {nearest(keyword, _HEADER)}"
            )
        if keyword == "rate":
            break
    else:
        raise ValueError(
            f"{source} is no datacard: it has no line that begins with 'rate'."
        )
    _read_columns(card, line)
    _read_shapes(card)
    for line in lines:
        _sort(card, line)
    _check_counts(card)
    return card


def _lines(contents: bytes, source: str) -> Iterator[Line]:
    wide = contents.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = contents.decode("utf-16" if wide else "utf-8-sig", "replace")
    for number, raw in enumerate(re.split(r"\r\n?|\n", text), start=1):
        line = Line(source, number, (kept := raw.partition("#")[0]).split())
        if "\0" in kept or any("\ufffd" in word for word in line.words[:2]):
            line.fail("this is not text in UTF-8. Save the card as UTF-8.")
        if line.words and not line.words[0].startswith("--") and line.words != ["-"]:
            yield line


def _only(card: Card, keyword: str, most: int) -> list[Line]:
    lines = card.header.get(keyword, [])
    if len(lines) > most:
        lines[most].fail(f"there is one {keyword!r} line too many. Remove it.")
    return lines


def _read_columns(card: Card, rates: Line) -> None:
    bins, processes = _only(card, "bin", 2), _only(card, "process", 2)
    if not bins or len(processes) < 2:
        rates.fail(
            "before the rates come a 'bin' line and two 'process' lines, with names and numbers."
        )
    names, numbers = processes
    if all(map(_NUMBER.fullmatch, names.words[1:])) and not all(
        map(_NUMBER.fullmatch, numbers.words[1:])
    ):
        names, numbers = numbers, names
    for line in (bins[-1], names, numbers):
        if len(line.words) != len(rates.words) or len(line.words) < 2:
            line.fail(
                f"it has {len(line.words) - 1} entries, and the rates have {len(rates.words) - 1}."
            )
    signals: dict[str, bool] = {}
    seen = set()
    rows = (line.words[1:] for line in (bins[-1], names, numbers, rates))
    for channel, process, number, rate in zip(*rows, strict=True):
        signal = numbers.whole(number) <= 0
        if signals.setdefault(process, signal) != signal:
            numbers.fail(
                f"{process!r} is a signal in one channel and a background in another."
            )
        if (channel, process) in seen:
            names.fail(f"{process!r} stands twice in channel {channel!r}. Rename one.")
        seen.add((channel, process))
        value = -1.0 if rates.real(rate) == -1 else rates.real(rate, 0)
        card.columns.append(Column(channel, process, signal, value))
    used = list(dict.fromkeys(bins[-1].words[1:]))
    declared = bins[0].words[1:] if len(bins) > 1 else used
    if sorted(declared) != sorted(used):
        bins[0].fail(
            "these channels must be those of the second 'bin' line, each once."
        )
    card.observed = dict.fromkeys(declared)
    for line in _only(card, "observation", 1):
        if len(line.words) - 1 != len(declared):
            line.fail(
                f"it has {len(line.words) - 1} entries for {len(declared)} channels."
            )
        for channel, word in zip(declared, line.words[1:], strict=True):
            card.observed[channel] = (
                None if line.real(word) == -1 else line.real(word, 0)
            )


def _read_shapes(card: Card) -> None:
    for line in card.header.get("shapes", []):
        if not (line.words[3:] == ["FAKE"] or len(line.words) in (5, 6)):
            line.fail(
                "write 'shapes process channel file histogram [variation]', or FAKE as the file."
            )
        process, channel = line.words[1:3]
        if card.shapes.setdefault((channel, process), line) is not line:
            line.fail(
                f"{process!r} in channel {channel!r} has shapes already. Remove one line."
            )
        # A misspelt name would leave its process to the histograms of a line with "*".
        processes = (
            {"*", "data_obs", *(each.process for each in card.columns)}
            if process != "*"
            else {"*"}
        )
        for name, known in ((process, processes), (channel, {"*", *card.observed})):
            if name not in known and any(mark in name for mark in "*?["):
                line.fail(
                    f"in shapes, * stands for a whole name, so {name!r} matches nothing."
                )


def _sort(card: Card, line: Line) -> None:
    name, kind = [*line.words, ""][:2]
    if kind in EFFECTS and not name.endswith("[nofloat]"):
        entries = line.words[2 + (kind == "gmN") :]
        extra = entries[len(card.columns) :]  # words there are a description
        if len(entries) < len(card.columns) or (
            extra
            and all(
                is_absent(w) or _NUMBER.fullmatch(w.partition("/")[0]) for w in extra
            )
        ):
            line.fail(
                f"{name!r} has {len(entries)} entries for {len(card.columns)} columns."
            )
        card.effects.append(line)
    elif kind in _OTHERS:
        card.others[kind].append(line)
    elif name == "nuisance" and kind == "edit":
        line.fail(
            "'nuisance edit' is not supported. Make that change in the card's own lines."
        )
    elif kind in EFFECTS:
        line.fail(f"[nofloat] is not supported. Remove it from {name!r}.")
    else:
        line.fail(
            f"{name!r} has the type {kind!r}, which is not supported. "
            f"{nearest(kind, (*EFFECTS, *_OTHERS))}"
        )


def _check_counts(card: Card) -> None:
    found = {
        "imax": (len(card.observed), "channels"),
        "jmax": (
            len({each.process for each in card.columns}) - 1,
            "processes besides one",
        ),
        "kmax": (len(card.effects) + len(card.others["param"]), "nuisances"),
    }
    for keyword, (count, what) in found.items():
        for line in _only(card, keyword, 1):
            word = [*line.words, ""][1]
            if word != "*" and line.whole(word) != count:
                line.fail(
                    f"{keyword} is {word}, but the card has {count} {what}. Mend it, or write *."
                )
