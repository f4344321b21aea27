"""One column of a datacard as a template."""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from finitemc._messages import warn
from finitemc._typing import Floats
from finitemc.io.combine.card import Card, Line, is_absent
from finitemc.io.combine.parameters import Parameters
from finitemc.io.combine.shapes import Shape, Shapes
from finitemc.model.templates.modified import ModifiedTemplate
from finitemc.model.templates.shaped import Shaping
from finitemc.model.templates.systematics import linear, log_normal


class Statistics(NamedTuple):
    """The numbers of an ``autoMCStats`` line."""

    threshold: float
    with_signal: bool
    #: Whether a variation's change of the total is a factor of its own, as with hist-mode 1.
    splits_norm: bool


class Process:
    """``template`` is ``None`` if it has no events. ``nominal`` is ``None`` if it is only counted."""

    def __init__(
        self,
        card: Card,
        place: int,
        shapes: Shapes,
        parameters: Parameters,
        statistics: Statistics | None,
    ) -> None:
        self.column = column = card.columns[place]
        self._shapes, self._statistics, self._rates = (
            shapes,
            statistics,
            card.header["rate"][0],
        )
        self._title = f"{column.process!r} in channel {column.channel!r}"
        effects = [
            (line, word)
            for line in card.effects
            if not is_absent(word := line.words[2 + (line.words[1] == "gmN") + place])
            and ("/" in word or line.real(word, 0))
        ]
        gammas = [pair for pair in effects if pair[0].words[1] == "gmN"]
        self.template: ModifiedTemplate | None = None
        self.nominal: Shape | None = None
        if not (column.rate or gammas):
            return
        self._line = shapes.line(*column[:2])
        self.nominal = self._line and shapes.read(self._line, *column[:2])
        if (moments := self._moments(gammas)) is None:
            return
        plain, function = parameters.rates_of(column)
        self.template = template = ModifiedTemplate(moments, function=function)
        template.factors += [linear(None)] * bool(function) + list(map(linear, plain))
        morphs = [pair for pair in effects if not self._add_factor(template, *pair)]
        self._add_morphs(template, morphs)
        names = [
            *(f.parameter for f in template.factors if f.parameter),
            *template.shapes,
        ]
        template.parameters |= function.parameters if function else {}
        template.parameters |= {name: parameters.declared[name] for name in names}

    def _moments(self, gammas: Sequence[tuple[Line, str]]) -> Floats | None:
        rate, nominal = self.column.rate, self.nominal
        if nominal is None:
            if rate < 0:
                self._rates.fail(
                    f"{self._title} has no histogram to take its rate from."
                )
            moments, total = np.array([[rate or 1.0], [0.0]]), rate or 1.0
        else:
            # Without Sumw2, ROOT takes the contents as the variances.
            errors = (
                np.abs(nominal.values)
                if nominal.variances is None
                else nominal.variances
            )
            moments, total = (
                np.array([nominal.values, errors]),
                float(nominal.values.sum()),
            )
            if rate < 0 and not nominal.values.any():
                return None
            if not total > 0 or (
                rate > 0 and abs(total - rate) > 0.01 * max(rate, 1.0)
            ):
                self._rates.fail(
                    f"{self._title} has the rate {rate:g}, but its histogram has {total:g} events. "
                    "They must agree, and be positive; -1 takes the histogram's."
                )
        # With autoMCStats, Combine goes by the histogram, and otherwise by the card.
        by_histogram = nominal is not None and self._statistics is not None
        wanted = total if by_histogram or rate < 0 else rate
        for line, word in gammas[1:]:
            line.fail(f"{self._title} has a second gmN, of {word}. Remove one.")
        for line, word in gammas:
            count, alpha = line.real(line.words[2]), line.real(word)
            if abs(alpha * count - wanted * (rate != 0)) > max(
                0.05 * max(wanted, 1.0), alpha
            ):
                line.fail(
                    f"{count:g} × {alpha:g} is not the rate {wanted:g} of {self._title}."
                )
            wanted = total / max(count, 1.0) if by_histogram else alpha
        return np.asarray(moments * [[wanted / total], [(wanted / total) ** 2]])

    def _add_factor(self, template: ModifiedTemplate, line: Line, word: str) -> bool:
        """Add an effect on the rate alone. Returns whether it is one."""
        name, kind = line.words[:2]
        if kind in ("gmN", "gmM"):
            line.real(word)
            template.factors.append(linear(name))
            return True
        if kind.startswith("shape") and not (
            kind.endswith("?") and not self._has(name)
        ):
            return False
        factors = [line.real(each, 1e-50) for each in word.split("/", 1)]
        down, up = factors if len(factors) > 1 else (1 / factors[0], factors[0])
        if not down == up == 1:
            template.factors.append(log_normal(name, up, down))
        return True

    def _has(self, name: str) -> bool:
        """Whether either side has a histogram."""
        for side in ("Up", "Down") if self._line else ():
            with contextlib.suppress(KeyError):
                return bool(self._side(name + side).size)
        return False

    def _side(self, variation: str) -> Floats:
        assert self._line is not None
        return self._shapes.read(self._line, *self.column[:2], variation).values

    def _add_morphs(
        self, template: ModifiedTemplate, morphs: Sequence[tuple[Line, str]]
    ) -> None:
        if self.nominal is None:
            for line, _ in morphs:
                warn(
                    f"{line.where}: {self._title} has no histograms, so {line.words[0]!r} does not act on it."
                )
            return
        nominal, strengths = template.moments[0], []
        logarithmic = bool(morphs) and "N" in morphs[0][0].words[1]
        for line, word in morphs:
            name, strength = line.words[0], line.real(word, 1e-6)
            if ("N" in line.words[1]) != logarithmic or name in template.shapes:
                line.fail(
                    f"{self._title} can have shape or shapeN, not both, and each name once."
                )
            sides = np.array(
                [self._variation(line, f"{name}{side}") for side in ("Up", "Down")]
            )
            ratios = sides.sum(axis=1) / self.nominal.values.sum()
            if self._statistics is None or self._statistics.splits_norm:
                if (
                    not (ratios > 0).all()
                    or strength * np.abs(np.log(ratios)).max() > 100
                ):
                    line.fail(
                        f"the variations {name!r} of {self._title} have {ratios} times its events."
                    )
                sides /= ratios[:, np.newaxis]
                if np.abs(ratios - 1).max() >= 1e-3:  # Combine drops a smaller change
                    template.factors.append(
                        log_normal(name, *(math.pow(r, strength) for r in ratios))
                    )
            sides *= nominal.sum() / self.nominal.values.sum()
            if logarithmic:
                known = (sides > 0) & (nominal > 0)
                ratio = np.divide(sides, nominal, out=np.ones(sides.shape), where=known)
                sides = nominal * (1 + np.log(ratio))
            template.shapes[name] = sides
            strengths.append(strength)
        normalised = self._statistics is None
        if morphs:
            template.shaping = Shaping(strengths, logarithmic, True, normalised)
        elif (nominal < 0).any():
            factor = nominal.sum() / nominal.clip(min=0).sum() if normalised else 1.0
            template.moments[0] = factor * nominal.clip(min=0)

    def _variation(self, line: Line, variation: str) -> Floats:
        assert self.nominal is not None
        if len(values := self._side(variation)) != len(self.nominal.values):
            line.fail(
                f"{variation!r} of {self._title} has {len(values)} bins, and not {len(self.nominal.values)}."
            )
        return values
