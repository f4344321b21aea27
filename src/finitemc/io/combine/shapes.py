"""The histograms that a datacard's ``shapes`` lines point to."""

import contextlib
import os
import re
from typing import Any, NamedTuple

import numpy as np

from finitemc._arguments import real
from finitemc._messages import warn
from finitemc._typing import Floats
from finitemc.io.combine.card import Card, Line
from finitemc.io.root import rootfile


class StoredHistogram(NamedTuple):
    """A TH1 without its flow bins."""

    values: Floats
    #: ``None`` without Sumw2.
    variances: Floats | None
    edges: Floats
    label: str


class Shapes(contextlib.ExitStack):
    """It keeps each file open until it is closed."""

    def __init__(self, card: Card, mass: Any) -> None:
        super().__init__()
        self._card, self._files, self._mass = card, dict[str, Any](), mass
        if not isinstance(mass, str | None):
            self._mass = str(real("mass", mass)).removesuffix(".0")
        pairs = [(each.channel, each.process) for each in card.columns]
        known = {"*", "data_obs", *(process for _, process in pairs)}
        for (channel, process), line in card.shapes.items():
            if channel not in {"*", *card.observed} or process not in known:
                warn(
                    f"{line.where}: this shapes line is never used, as the card has no {process!r} in {channel!r}. Check the spelling."
                )

    def line(self, channel: str, process: str) -> Line | None:
        """The line that has a process's histograms, or ``None`` if it is only counted."""
        shapes = self._card.shapes
        for key in ((channel, process), (channel, "*"), ("*", process), ("*", "*")):
            if key in shapes:
                return None if shapes[key].words[3] == "FAKE" else shapes[key]
        for line in list(shapes.values())[:1]:
            line.fail(
                f"no shapes line covers {process!r} in channel {channel!r}. Add one; for a "
                f"counting channel, 'shapes * {channel} FAKE'."
            )
        return None

    def read(
        self, line: Line, channel: str, process: str, variation: str = ""
    ) -> StoredHistogram:
        """A histogram. A ``KeyError`` says that there is none of that name."""
        if variation and len(line.words) < 6:
            raise KeyError(
                f"{line.where}: there is no pattern for the variation {variation!r}."
            )
        known = {
            "CHANNEL": channel,
            "PROCESS": process,
            "SYSTEMATIC": variation,
            "MASS": self._mass,
        }

        def filled(match: re.Match[str]) -> str:
            if match[1] not in known:
                line.fail(
                    f"the keyword ${match[1]} is not supported. Write its value into the card."
                )
            if known[match[1]] is None:
                line.fail("it uses $MASS. Pass mass=, or --mass on the command line.")
            return str(known[match[1]])

        file, key = (
            re.sub(rf"\$({'|'.join(known)}|\w*)", filled, word)
            for word in (line.words[3], line.words[5 if variation else 4])
        )
        if ":" in key:
            line.fail(
                f"the shape {key!r} is in a RooWorkspace or a tree. Only TH1 histograms are "
                "supported; write the shapes out as those."
            )
        try:
            return self._histogram(file, key)
        except KeyError as error:
            raise KeyError(f"{line.where}: {error.args[0]}") from None
        except (OSError, TypeError, ValueError) as error:
            kind = (
                FileNotFoundError
                if isinstance(error, FileNotFoundError)
                else ValueError
            )
            raise kind(f"{line.where}: {error}") from None

    def _histogram(self, file: str, key: str) -> StoredHistogram:
        path = file if rootfile.is_remote(file) else str(self._card.folder / file)
        if not os.path.isfile(path) and os.path.isfile(file):  # noqa: PTH113
            path = file
        if path not in self._files:
            self._files[path] = self.enter_context(rootfile.opened(path))
        stored = rootfile.fetch(self._files[path], path, key, "TH1[CSILFD]", "a TH1")
        with rootfile.reading(path, repr(key)):
            values = np.array(stored.values(), np.float64)
            variances = (
                np.array(stored.variances(), np.float64) if stored.weighted else None
            )
            shape = StoredHistogram(
                values, variances, stored.axis().edges(), stored.axis().member("fTitle")
            )
        if not all(x is None or (np.abs(x) < 1e100).all() for x in (values, variances)):
            raise ValueError(
                f"{key!r} in {path!r} is not finite. Check the weights in it."
            )
        return shape
