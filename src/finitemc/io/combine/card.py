"""Parsing the text of a Combine datacard into checked lines."""

import codecs
import difflib
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from finitemc._arguments import wrong
from finitemc._messages import nearest
from finitemc.io.combine.slips import Slips
from finitemc.io.combine.words import name_in_combine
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
# For TH1, the kinds that end in 2 morph as those without it.
_SHAPES = "shape", "shapeN", "shape2", "shapeN2"
#: The kinds of line that have an entry for each column.
EFFECTS = "lnN", "lnU", "gmN", "gmM", *_SHAPES, *(f"{kind}?" for kind in _SHAPES)
# The other kinds of line that may follow the rates.
_OTHERS = "rateParam", "param", "flatParam", "extArg", "group", "autoMCStats"
_KINDS = *EFFECTS, *_OTHERS
# In difflib's measure: a word this close to a keyword may be a misspelling of it.
_LIKE_KEYWORD = 0.75
#: The kind of slip of a line that is skipped, though it looks as if it were meant to be read.
SKIPPED = "skipped"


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
    """One column of the card: a process in a channel."""

    channel: str
    process: str
    signal: bool
    #: ``None`` where the card has −1, which leaves it to the histogram.
    rate: float | None


@dataclass
class Card:
    """A parsed datacard: what its lines up to the rates say, and the later lines by kind."""

    folder: Path
    slips: Slips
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


@contextmanager
def reading(path: Any) -> Iterator[Card]:
    """Parse a file in UTF-8, or with a byte-order mark in UTF-16, and yield the card.

    At the end, one warning tells of the slips that were noted in the meantime.
    """
    if not isinstance(path, str | os.PathLike):
        raise wrong("path", "the path of a datacard", path)
    source = repr(os.fspath(path))
    lines = _lines(contents_of(path, "datacard", ".txt", _MOST_BYTES), source)
    card = Card(Path(path).expanduser().parent, Slips(source))
    try:
        _parse(card, lines, source)
        yield card
    except ValueError as error:
        # A misspelt keyword shows only later, as a line that is missing.
        if skipped := card.slips.summary(SKIPPED):
            raise ValueError(f"{error} {skipped}") from None
        raise
    card.slips.warn()


def _parse(card: Card, lines: Iterator[Line], source: str) -> None:
    rates = _read_header(card, lines, source)
    _read_columns(card, rates)
    _read_observations(card)
    _read_shapes(card)
    for line in _with_own_names(list(lines)):
        _add_by_kind(card, line)
    _check_counts(card)


def _lines(contents: bytes, source: str) -> Iterator[Line]:
    """Yield the lines that are not blank, comments or rules of dashes."""
    is_utf16 = contents.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = contents.decode("utf-16" if is_utf16 else "utf-8-sig", "replace")
    for number, raw in enumerate(re.split(r"\r\n?|\n", text), start=1):
        kept = raw.partition("#")[0]
        words = _before_slashes(kept.split()) if "//" in kept else kept.split()
        line = Line(source, number, words)
        is_garbled = "\ufffd" in "".join(words[:2])
        if "\0" in kept or (
            is_garbled and (words[0] in _HEADER or _belongs_after_rates(line))
        ):
            line.fail("this is not text in UTF-8. Save the card as UTF-8.")
        if words and not words[0].startswith("--") and words != ["-"]:
            yield line


def _before_slashes(words: list[str]) -> list[str]:
    """The words before a comment that begins with //."""
    for position, word in enumerate(words):
        is_file = position == 3 and words[0] == "shapes"
        # Combine reads "//lumi lnN ..." as a nuisance of that name.
        is_name = position == 0 and word != "//" and set(words[1:2]) & set(_KINDS)
        if word.startswith("//") and not (is_file or is_name):
            return words[:position]
    return words


def _read_header(card: Card, lines: Iterator[Line], source: str) -> Line:
    """Take the lines up to the rates into ``card.header``, and return the line of rates."""
    for line in lines:
        keyword = line.words[0].replace("Observation", "observation")
        if keyword in _HEADER:
            card.header.setdefault(keyword, []).append(line)
        else:
            _skip_in_header(card, line)
        if keyword == "rate":
            return line
    raise ValueError(
        f"{source} is no datacard: it has no line that begins with 'rate'."
    )


def _skip_in_header(card: Card, line: Line) -> None:
    """Combine skips any other line before the rates. Note those that are not plain text."""
    first, *rest = line.words
    if _belongs_after_rates(line):
        text = (
            f"{first!r} stands before the rates, so it is skipped. Move it below them."
        )
        card.slips.note(SKIPPED, line.number, text)
        return
    data = [
        word == "*" or bool(_NUMBER.fullmatch(word[:_LONGEST_NUMBER])) for word in rest
    ]
    has_only_data = bool(data) and all(data) and first.isalpha()
    start = first[:_LONGEST_NUMBER].lower()
    is_like = difflib.get_close_matches(start, _HEADER, 1, _LIKE_KEYWORD)
    # What comes before the first keyword is a title, unless it is very like a line of the header.
    if (is_like or has_only_data) if card.header else (is_like and any(data)):
        text = f"{first[:60]!r} is no keyword, so the line is skipped. {nearest(start, _HEADER)}"
        card.slips.note(SKIPPED, line.number, text)


def _belongs_after_rates(line: Line) -> bool:
    """Whether it reads as a nuisance or the like, and not as a title such as "A shape analysis"."""
    kind, first_entry = line.word(1), line.word(2)[:_LONGEST_NUMBER]
    if kind in (*EFFECTS, "param"):
        return _is_entry(first_entry)
    if kind == "group":
        return first_entry in ("=", "+=")
    return kind in _OTHERS or line.words[:2] == ["nuisance", "edit"]


def _with_own_names(lines: list[Line]) -> list[Line]:
    """The lines, with the card's own name for a parameter wherever they use Combine's."""
    firsts = (
        line.words[0] for line in lines if line.word(1) not in ("group", "autoMCStats")
    )
    own = {name_in_combine(name): name for name in firsts if name[0].isdigit()}
    for line in lines if own else ():
        words, kind = line.words, line.word(1)
        if kind == "group":
            words[3:] = [own.get(word, word) for word in words[3:]]
        elif kind != "autoMCStats":
            words[0] = own.get(words[0], words[0])
        if kind == "rateParam" and len(words) == 6:
            arguments = words[5].split(",")
            for i, name in enumerate(arguments):
                if name in own:
                    words[4] = re.sub(rf"\b{re.escape(name)}\b", f"@{i}", words[4])
            words[5] = ",".join(own.get(name, name) for name in arguments)
    return lines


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
        value = None if rates.real(rate) == -1 else rates.real(rate)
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
        if not (line.words[3:] == ["FAKE"] or len(line.words) >= 5):
            line.fail(
                "write 'shapes process channel file histogram [variation]', or FAKE as the file."
            )
        process, channel = line.words[1:3]
        if card.shapes.setdefault((channel, process), line) is not line:
            line.fail(
                f"{process!r} in channel {channel!r} has shapes already. Remove one line."
            )
        # A misspelt name would leave its process to the histograms of a line with "*".
        if process not in processes or channel not in channels:
            text = (
                f"this shapes line is never used, as the card has no {process!r} in {channel!r}. "
                "Check the spelling; * stands only for an entire name."
            )
            card.slips.note("unused shapes", line.number, text)


def _is_entry(word: str) -> bool:
    """True if a word looks like a column's entry: dashes, a number, or down/up."""
    if word.startswith("/"):  # a space has split down/up, unless a comment begins
        return not word.startswith("//")
    return is_absent(word) or bool(_NUMBER.fullmatch(word.partition("/")[0]))


def _check_entries(card: Card, line: Line) -> None:
    """Refuse an effect with too few entries. Whatever follows them is a description."""
    name, kind = line.words[:2]
    first = 3 if kind == "gmN" else 2  # gmN has its count before the entries
    entries, columns = line.words[first:], len(card.columns)
    if len(entries) < columns:
        line.fail(f"{name!r} has {len(entries)} entries for {columns} columns.")
    if len(entries) > columns and _is_entry(entries[columns]):
        text = (
            f"{name!r} has more entries than the {columns} columns, so it ends before "
            f"{entries[columns][:60]!r}. Put # before a description."
        )
        card.slips.note("extra entry", line.number, text)


def _add_by_kind(card: Card, line: Line) -> None:
    """File a line that follows the rates under its kind, or refuse it."""
    name, kind = line.word(0), line.word(1)
    if name.startswith("//"):
        text = f"as in Combine, {name!r} is a name and no comment. Write # for //."
        card.slips.note("slashes", line.number, text)
    if not kind:
        if any(map(str.isalnum, name)):  # else it is a rule, such as =====
            text = f"{name[:60]!r} stands alone, so it is skipped."
            card.slips.note(SKIPPED, line.number, text)
    elif kind in EFFECTS and not name.endswith("[nofloat]"):
        _check_entries(card, line)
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
            f"{nearest(kind, _KINDS)}"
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
