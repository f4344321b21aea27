"""The histograms that a datacard's ``shapes`` lines point to."""

import contextlib
import os
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from finitemc._arguments import real
from finitemc._typing import Floats
from finitemc.io.combine.card import Card, Line
from finitemc.io.magnitudes import LARGEST_NUMBER
from finitemc.io.root import rootfile


class StoredHistogram(NamedTuple):
    """A TH1 without its flow bins."""

    values: Floats
    #: This is ``None`` if the histogram was filled without ``Sumw2``.
    variances: Floats | None
    edges: Floats
    label: str


class Shapes(contextlib.ExitStack):
    """A reader of a card's histograms, which keeps the ROOT files open until it is closed."""

    def __init__(self, card: Card, mass: Any) -> None:
        super().__init__()
        self._card = card
        self._files: dict[str, Any] = {}
        self._mass = mass
        if not isinstance(mass, str | None):
            self._mass = str(real("mass", mass)).removesuffix(".0")

    def line(self, channel: str, process: str) -> Line | None:
        """Return the line that names a process's histograms, or ``None`` if it has only a rate."""
        shapes = self._card.shapes
        for key in ((channel, process), (channel, "*"), ("*", process), ("*", "*")):
            if key in shapes:
                return None if shapes[key].words[3] == "FAKE" else shapes[key]
        if shapes:
            first = next(iter(shapes.values()))
            first.fail(
                f"no shapes line covers {process!r} in channel {channel!r}. Add one; for a "
                f"counting channel, 'shapes * {channel} FAKE'."
            )
        return None

    def has(self, line: Line, channel: str, process: str, variation: str) -> bool:
        """Whether there is a histogram for a variation of a process."""
        if not _has_pattern_for_variations(line):
            return False
        file, key = self._location(line, channel, process, variation)
        with _blaming(line):
            directory, path = self._open(file)
            return rootfile.has_key(directory, path, key)

    def read(
        self, line: Line, channel: str, process: str, variation: str = ""
    ) -> StoredHistogram:
        """Read a process's histogram, or that of a variation. A missing one raises ``KeyError``."""
        if variation and not _has_pattern_for_variations(line):
            raise KeyError(
                f"{line.where}: there is no pattern for the variation {variation!r}."
            )
        file, key = self._location(line, channel, process, variation)
        with _blaming(line):
            return self._histogram(file, key)

    def _location(
        self, line: Line, channel: str, process: str, variation: str
    ) -> tuple[str, str]:
        """The file and the key of a histogram."""
        keywords = {
            "CHANNEL": channel,
            "PROCESS": process,
            "SYSTEMATIC": variation,
            "MASS": self._mass,
        }
        file = _filled_in(line, line.words[3], keywords)
        key = _filled_in(line, line.words[5 if variation else 4], keywords)
        if ":" in key:
            line.fail(
                f"the shape {key!r} is in a RooWorkspace or a tree. Only TH1 histograms are "
                "supported; write the shapes out as those."
            )
        return file, key

    def _open(self, file: str) -> tuple[Any, str]:
        """The top directory and the path of a file beside the card, or else in the working directory."""
        path = file if rootfile.is_remote(file) else str(self._card.folder / file)
        if not os.path.isfile(path) and os.path.isfile(file):  # noqa: PTH113
            path = file
        if path not in self._files:
            self._files[path] = self.enter_context(rootfile.opened(path))
        return self._files[path], path

    def _histogram(self, file: str, key: str) -> StoredHistogram:
        directory, path = self._open(file)
        stored = rootfile.fetch(directory, path, key, "TH1[CSILFD]", "a TH1")
        with rootfile.reading(path, repr(key)):
            values = np.array(stored.values(), np.float64)
            variances = None
            if stored.weighted:
                variances = np.array(stored.variances(), np.float64)
            axis = stored.axis()
            shape = StoredHistogram(
                values, variances, axis.edges(), axis.member("fTitle")
            )
        for array in (values, variances):
            if array is not None and not (np.abs(array) < LARGEST_NUMBER).all():
                raise ValueError(
                    f"{key!r} in {path!r} is not finite. Check the weights in it."
                )
        return shape


def _has_pattern_for_variations(line: Line) -> bool:
    return len(line.words) >= 6


@contextlib.contextmanager
def _blaming(line: Line) -> Iterator[None]:
    """Put the card's line in front of an error about its files."""
    try:
        yield
    except KeyError as error:
        raise KeyError(f"{line.where}: {error.args[0]}") from None
    except FileNotFoundError as error:
        raise FileNotFoundError(f"{line.where}: {error}") from None
    except (OSError, TypeError, ValueError) as error:
        raise ValueError(f"{line.where}: {error}") from None


def _filled_in(line: Line, pattern: str, keywords: Mapping[str, str | None]) -> str:
    """Replace each keyword in a word of the line, such as ``$PROCESS``, by its value."""

    def value_of(match: re.Match[str]) -> str:
        if match[1] not in keywords:
            line.fail(
                f"the keyword ${match[1]} is not supported. Write its value into the card."
            )
        value = keywords[match[1]]
        if value is None:
            line.fail("it uses $MASS. Pass mass=, or --mass on the command line.")
        return value

    return re.sub(rf"\$({'|'.join(keywords)}|\w*)", value_of, pattern)
