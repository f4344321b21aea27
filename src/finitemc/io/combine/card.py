"""Parsing the text of a Combine datacard into checked lines."""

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
from finitemc.io.magnitudes import LARGEST_NUMBER, SMALLEST_NUMBER

# Real cards are far smaller, so a larger file is not read into memory.
_MOST_BYTES = 10**8
# In characters. A longer word is not taken for a number, since matching it could be slow.
_LONGEST_NUMBER = 99
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_DASHES = re.compile(r"-+")
# The keywords of the lines up to the rates.
_HEADER = "imax", "jmax", "kmax", "shapes", "bin", "observation", "process", "rate"
#: The kinds of line that have an entry for each column.
EFFECTS = "lnN", "lnU", "gmN", "gmM", "shape", "shapeN", "shape?", "shapeN?"
# The other kinds of line that may follow the rates.
_OTHERS = "rateParam", "param", "flatParam", "extArg", "group", "autoMCStats"


class Line(NamedTuple):
    """A line's words, without its comment."""

    source: str
    number: int
    words: list[str]

    @property
    def where(self) -> str:
        """The file and the line's number, as the start of a message."""
        return f"In {self.source}, line {self.number}"

    def fail(self, problem: str) -> NoReturn:
        """Raise a ``ValueError`` that points to this line."""
        raise ValueError(f"{self.where}: {problem}")

    def real(self, word: str, least: float = -math.inf) -> float:
        """Read a word of this line as a finite number that is at least ``least``."""
        is_number = len(word) <= _LONGEST_NUMBER and _NUMBER.fullmatch(word)
        value = float(word) if is_number else math.nan
        if not (abs(value) < LARGEST_NUMBER and value >= least):
            bound = f" from {least:g} up" if least > -math.inf else ""
            self.fail(f"expected a finite number{bound}, and found {word[:60]!r}.")
        return value if abs(value) > SMALLEST_NUMBER else 0.0

    def integer(self, word: str) -> int:
        """Read a word of this line as an integer."""
        value = self.real(word)
        if not value.is_integer():
            self.fail(f"expected an integer, and found {word!r}.")
        return int(value)

    def word(self, position: int) -> str:
        """Return the word at ``position``, or an empty string if the line is too short."""
        return self.words[position] if position < len(self.words) else ""


class Column(NamedTuple):
    """One column of the card: a process in a channel. A rate of −1 leaves it to the histogram."""

    channel: str
    process: str
    signal: bool
    rate: float


@dataclass
class Card:
    """A parsed datacard: what its lines up to the rates say, and the later lines by kind."""

    folder: Path
    #: Each channel's observed count, or ``None`` where the card leaves it to the histogram.
    observed: dict[str, float | None] = field(default_factory=dict)
    columns: list[Column] = field(default_factory=list)
    #: The ``shapes`` lines by channel and process, either of which may be "*".
    shapes: dict[tuple[str, str], Line] = field(default_factory=dict)
    #: The lines up to the rates, by keyword.
    header: dict[str, list[Line]] = field(default_factory=dict)
    #: The lines whose kind is among ``EFFECTS``, and the remaining ones by kind.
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
    rates = _read_header(card, lines, source)
    _read_columns(card, rates)
    _read_observations(card)
    _read_shapes(card)
    for line in lines:
        _add_by_kind(card, line)
    _check_counts(card)
    return card


def _lines(contents: bytes, source: str) -> Iterator[Line]:
    """Yield the lines that are not blank, comments or rules of dashes."""
    is_utf16 = contents.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = contents.decode("utf-16" if is_utf16 else "utf-8-sig", "replace")
    for number, raw in enumerate(re.split(r"\r\n?|\n", text), start=1):
        kept = raw.partition("#")[0]
        line = Line(source, number, kept.split())
        if "\0" in kept or any("\ufffd" in word for word in line.words[:2]):
            line.fail("this is not text in UTF-8. Save the card as UTF-8.")
        if line.words and not line.words[0].startswith("--") and line.words != ["-"]:
            yield line


def _read_header(card: Card, lines: Iterator[Line], source: str) -> Line:
    """Take the lines up to the rates into ``card.header``, and return the line of rates."""
    for line in lines:
        keyword = line.words[0].replace("Observation", "observation")
        if keyword in _HEADER:
            card.header.setdefault(keyword, []).append(line)
        elif card.header:  # what comes before the first keyword is a title
            line.fail(
                f"{keyword!r} is no keyword before the rates. {nearest(keyword, _HEADER)}"
            )
        if keyword == "rate":
            return line
    raise ValueError(
        f"{source} is no datacard: it has no line that begins with 'rate'."
    )


def _header_lines(card: Card, keyword: str, most: int) -> list[Line]:
    """Return the lines with this keyword, and refuse more than ``most`` of them."""
    lines = card.header.get(keyword, [])
    if len(lines) > most:
        lines[most].fail(f"there is one {keyword!r} line too many. Remove it.")
    return lines


def _has_only_numbers(line: Line) -> bool:
    return all(map(_NUMBER.fullmatch, line.words[1:]))


def _column_headings(card: Card, rates: Line) -> tuple[Line, Line, Line]:
    """Return the lines that give each column's channel, process name and process number."""
    bins = _header_lines(card, "bin", 2)
    processes = _header_lines(card, "process", 2)
    if not bins or len(processes) < 2:
        rates.fail(
            "before the rates come a 'bin' line and two 'process' lines, with names and numbers."
        )
    names, numbers = processes
    if _has_only_numbers(names) and not _has_only_numbers(numbers):
        names, numbers = numbers, names
    headings = bins[-1], names, numbers
    for line in headings:
        if len(line.words) != len(rates.words) or len(line.words) < 2:
            line.fail(
                f"it has {len(line.words) - 1} entries, and the rates have {len(rates.words) - 1}."
            )
    return headings


def _read_columns(card: Card, rates: Line) -> None:
    channels, names, numbers = _column_headings(card, rates)
    signals: dict[str, bool] = {}
    seen = set()
    rows = (line.words[1:] for line in (channels, names, numbers, rates))
    for channel, process, number, rate in zip(*rows, strict=True):
        signal = numbers.integer(number) <= 0
        if signals.setdefault(process, signal) != signal:
            numbers.fail(
                f"{process!r} is a signal in one channel and a background in another."
            )
        if (channel, process) in seen:
            names.fail(f"{process!r} stands twice in channel {channel!r}. Rename one.")
        seen.add((channel, process))
        value = -1.0 if rates.real(rate) == -1 else rates.real(rate, 0)
        card.columns.append(Column(channel, process, signal, value))


def _read_observations(card: Card) -> None:
    """Read the channels, in the order of the first 'bin' line, and their observed counts."""
    bins = card.header["bin"]
    used = list(dict.fromkeys(each.channel for each in card.columns))
    declared = bins[0].words[1:] if len(bins) > 1 else used
    if sorted(declared) != sorted(used):
        bins[0].fail(
            "these channels must be those of the second 'bin' line, each once."
        )
    card.observed = dict.fromkeys(declared)
    for line in _header_lines(card, "observation", 1):
        if len(line.words) - 1 != len(declared):
            line.fail(
                f"it has {len(line.words) - 1} entries for {len(declared)} channels."
            )
        for channel, word in zip(declared, line.words[1:], strict=True):
            if line.real(word) != -1:
                card.observed[channel] = line.real(word, 0)


def _read_shapes(card: Card) -> None:
    processes = {"*", "data_obs", *(each.process for each in card.columns)}
    channels = {"*", *card.observed}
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
        for name, known in ((process, processes), (channel, channels)):
            if name not in known and any(mark in name for mark in "*?["):
                line.fail(
                    f"in shapes, * stands for an entire name, so {name!r} matches nothing."
                )


def _is_entry(word: str) -> bool:
    """True if a word looks like a column's entry: dashes, a number, or down/up."""
    return is_absent(word) or bool(_NUMBER.fullmatch(word.partition("/")[0]))


def _check_entries(line: Line, columns: int) -> None:
    """Refuse an effect without exactly one entry for each column. A description may follow."""
    name, kind = line.words[:2]
    first = 3 if kind == "gmN" else 2  # gmN has its count before the entries
    entries = line.words[first:]
    extra = entries[columns:]
    has_too_many = bool(extra) and all(map(_is_entry, extra))
    if len(entries) < columns or has_too_many:
        line.fail(f"{name!r} has {len(entries)} entries for {columns} columns.")


def _add_by_kind(card: Card, line: Line) -> None:
    """File a line that follows the rates under its kind, or refuse it."""
    name, kind = line.word(0), line.word(1)
    if kind in EFFECTS and not name.endswith("[nofloat]"):
        _check_entries(line, len(card.columns))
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
    """Compare imax, jmax and kmax with what the card has."""
    processes = {each.process for each in card.columns}
    found = {
        "imax": (len(card.observed), "channels"),
        "jmax": (len(processes) - 1, "processes besides one"),
        "kmax": (len(card.effects) + len(card.others["param"]), "nuisances"),
    }
    for keyword, (count, what) in found.items():
        for line in _header_lines(card, keyword, 1):
            word = line.word(1)
            if word != "*" and line.integer(word) != count:
                line.fail(
                    f"{keyword} is {word}, but the card has {count} {what}. Mend it, or write *."
                )
