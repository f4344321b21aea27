"""The columns that a datacard's ``rateParam`` lines multiply."""

import fnmatch
from collections.abc import Iterable

from finitemc._messages import nearest
from finitemc.io.combine.card import Card, Line

#: A channel and a process.
Place = tuple[str, str]


def is_pattern(word: str) -> bool:
    """Whether a word has wildcards."""
    return any(mark in word for mark in "*?[")


def matching(pattern: str, names: Iterable[str]) -> list[str]:
    """The names that a name or a pattern stands for."""
    if not is_pattern(pattern):
        return [pattern] if pattern in names else []
    return [name for name in names if fnmatch.fnmatchcase(name, pattern)]


class RateLines:
    """A card's ``rateParam`` lines, sorted by what they act on."""

    def __init__(self, card: Card) -> None:
        self._card = card
        self._processes = dict.fromkeys(each.process for each in card.columns)
        self._columns = dict.fromkeys(each[:2] for each in card.columns)
        self._by_place: dict[Place, dict[str, Line]] = {}
        for line in card.others["rateParam"]:
            self._add(line)

    def names_at(self, place: Place) -> list[str]:
        """The rateParams that multiply a process in a channel."""
        return list(self._by_place.get(place, ()))

    def by_precedence(self) -> list[Line]:
        """All lines, in the order in which Combine looks for a name's definition.

        It takes all lines of the place that was named first, and then those of the next.
        """
        placed = (line for lines in self._by_place.values() for line in lines.values())
        lines = *placed, *self._card.others["rateParam"]
        return list({line.number: line for line in lines}.values())

    def _add(self, line: Line) -> None:
        if len(line.words) < 5:
            line.fail(
                "write 'name rateParam channel process value [low,high]', or a formula and its arguments."
            )
        name, _, channel, process = line.words[:4]
        channels = matching(channel, self._card.observed)
        places = [(c, p) for p in matching(process, self._processes) for c in channels]
        if not any(place in self._columns for place in places):
            problem = f"no column is {process!r} in channel {channel!r}"
            if not (places or is_pattern(channel + process)):
                hint = nearest(f"{channel} {process}", map(" ".join, self._columns))
                line.fail(f"{problem}. {hint}")
            self._card.slips.note(
                "no match", line.number, f"{problem}, so this line scales nothing."
            )
        for place in places:
            lines = self._by_place.setdefault(place, {})
            if lines.setdefault(name, line) is not line and place in self._columns:
                line.fail(
                    f"{name!r} multiplies {place[1]!r} in channel {place[0]!r} already. Remove one line."
                )
