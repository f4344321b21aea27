"""What Combine accepts in a datacard, though its author may have meant something else."""

from typing import NamedTuple

from finitemc._messages import listing, warn


class _Slip(NamedTuple):
    line: int | None
    text: str


class Slips:
    """It gathers a card's slips into one warning, which spells out the first of each kind."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._by_kind: dict[str, list[_Slip]] = {}

    def note(self, kind: str, line: int | None, text: str) -> None:
        """Note a slip, with the number of its line if it has one. ``kind`` only groups them."""
        self._by_kind.setdefault(kind, []).append(_Slip(line, text))

    def summary(self, kind: str) -> str:
        """The sentences about one kind, which are empty if there is no such slip."""
        if kind not in self._by_kind:
            return ""
        first, *others = self._by_kind[kind]
        text = first.text if first.line is None else f"Line {first.line}: {first.text}"
        numbers = sorted({each.line for each in others if each.line} - {first.line})
        if numbers:
            lines = "lines" if len(numbers) > 1 else "line"
            return f"{text} (Likewise in {lines} {listing(map(str, numbers))}.)"
        return f"{text} (And {len(others)} more like it.)" if others else text

    def warn(self) -> None:
        """Tell of all that was noted."""
        if self._by_kind:
            warn(f"Check {self._source}: {' '.join(map(self.summary, self._by_kind))}")
