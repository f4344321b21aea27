"""The parameters of a datacard: nuisances, rateParam, extArg and param, and their groups."""

import contextlib
import fnmatch
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from finitemc._messages import listing, nearest, warn
from finitemc._trace.bin_function import BinFunction
from finitemc._trace.user.user_function import UserFunction
from finitemc.description.constraints import Gaussian, PoissonCount, SplitGaussian
from finitemc.description.modifiers.base import Modifier
from finitemc.description.modifiers.norm_factor import (
    FormulaFactor,
    NormFactor,
    RateFormula,
)
from finitemc.description.modifiers.systematic import UNIT_GAUSSIAN
from finitemc.description.parameters import Parameter
from finitemc.io.combine.card import Card, Column, Line, is_absent
from finitemc.io.formula.parser import Formula

STRENGTH = "r"
_DEEPEST = 50
_MOST_FORMULAS = 10_000
#: In σ: the bounds that Combine gives the nuisance of a ``shape`` line, and of any other.
SHAPE_REACH, NUISANCE_REACH = 4.0, 7.0
# In widths: the bounds of a ``param`` without a range, and of a ``gmM``.
_PARAM_REACH, _GAMMA_REACH = 4, 5
# The least factor of a ``gmM``, and the least uncertainty whose count has its digits.
_LEAST_GAMMA, _LEAST_GAMMA_ERROR = 0.01, 1e-6
#: The least width or factor that a card may give. The squares of smaller ones underflow.
LEAST_POSITIVE = 1e-50


@dataclass
class _Product:
    """Formulas in an order that can be run, and the product of some of them."""

    names: Sequence[str]
    steps: Mapping[str, tuple[Formula, Sequence[str]]]
    factors: Sequence[str]

    def __call__(self, *values: Any) -> Any:
        known = dict(zip(self.names, values, strict=True))
        with np.errstate(all="ignore"):
            for name, (formula, arguments) in self.steps.items():
                given = {f"@{i}": known[each] for i, each in enumerate(arguments)}
                known[name] = formula.on_reals(
                    given | {each: known[each] for each in arguments}
                )
        return math.prod(known[name] for name in self.factors)


class CardParameters:
    """By name, all that a card declares."""

    def __init__(self, card: Card, mass: Any) -> None:
        self._card = card
        self.declared = {STRENGTH: Parameter(1.0, 0.0)}
        self._lines: dict[str, Line] = {}
        self._formulas: dict[str, tuple[Formula, list[str]]] = {}
        self._rates: dict[tuple[str, str], list[str]] = {}
        for line in card.effects:
            self._add_nuisance(line)
        nuisances = set(self.declared)
        for line in card.others["extArg"]:
            self._add_free(line, line.words[2:])
        for line in card.others["rateParam"]:
            self._add_rate(line)
        for line in card.others["param"]:
            if line.words[0] in nuisances or line.words[0] in self._formulas:
                line.fail(
                    f"{line.words[0]!r} cannot take this constraint. It has one, or is no free parameter."
                )
            nuisances.add(line.words[0])
            self._add_constraint(line)
        with contextlib.suppress(
            TypeError, ValueError
        ):  # none, or only a part of names
            self.declared.setdefault("MH", Parameter(*[float(mass)] * 3))  # type: ignore[arg-type]
        for name in self._formulas:
            self._resolve(name, {}, {}, 0)

    def _declare(self, line: Line, parameter: Parameter) -> None:
        name = line.words[0]
        if parameter.initial != parameter.start or parameter.low > parameter.high:
            line.fail(f"{name!r} starts outside its range. Change one of them.")
        if (
            name == STRENGTH
            or name in self._formulas
            or self.declared.get(name, parameter) != parameter
        ):
            before = (
                f"line {self._lines[name].number}"
                if name in self._lines
                else "the signal strength"
            )
            line.fail(
                f"{name!r} has another meaning or value from {before}. Rename one."
            )
        self.declared[name] = parameter
        self._lines.setdefault(name, line)

    def _add_nuisance(self, line: Line) -> None:
        name, kind = line.words[:2]
        if kind in ("gmN", "gmM"):
            if name in self.declared:
                line.fail(f"{name!r} is declared already. Rename one.")
            self._add_gamma(line)
        elif kind == "lnU":
            self._declare(line, Parameter(0.0, -1.0, 1.0))
        else:
            known = self.declared.get(name)
            if known is None or known.constraint is not UNIT_GAUSSIAN:
                reach = SHAPE_REACH if kind == "shape" else NUISANCE_REACH
                known = Parameter(0.0, -reach, reach, UNIT_GAUSSIAN)
            self._declare(line, known)

    def _add_gamma(self, line: Line) -> None:
        if line.words[1] == "gmN":
            count = float(line.whole(line.words[2]))
            start = line.real(line.words[2], 0) + 1
            self._declare(
                line, Parameter(start, 0.0, math.inf, PoissonCount(count, 1.0))
            )
            return
        words = line.words[2 : 2 + len(self._card.columns)]
        sizes = {line.real(word, 0) for word in words if not is_absent(word)} - {0.0}
        size = sizes.pop() if len(sizes) == 1 else math.nan
        if not _LEAST_GAMMA_ERROR < size <= 1:
            line.fail(
                "gmM takes one relative uncertainty, up to 1, for all its processes."
            )
        # A gamma distribution of mean 1 is the likelihood of this count.
        constraint = PoissonCount(size**-2 - 1, size**-2)
        low = max(_LEAST_GAMMA, 1 - _GAMMA_REACH * size)
        self._declare(line, Parameter(1.0, low, 1 + _GAMMA_REACH * size, constraint))

    def _add_free(self, line: Line, words: list[str]) -> None:
        if not words or ":" in words[0]:
            line.fail(
                f"{line.words[1]} needs a number. One from a RooWorkspace is not supported."
            )
        start, rest = line.real(words[0]), "".join(words[1:])
        constant = rest == "[const]" and line.words[1] == "extArg"
        self._declare(
            line,
            Parameter(start, *((start, start) if constant else _range(line, rest))),
        )

    def _add_rate(self, line: Line) -> None:
        if len(line.words) < 5:
            line.fail(
                "write 'name rateParam channel process value [low,high]', or a formula and its arguments."
            )
        name, _, channel, process, *rest = line.words
        if len(rest) > 1 and not rest[1].startswith("["):
            self._add_formula(line, rest)
        else:
            self._add_free(line, rest)
        matches = [
            each[:2]
            for each in self._card.columns
            if fnmatch.fnmatchcase(each.channel, channel)
            and fnmatch.fnmatchcase(each.process, process)
        ]
        if not matches:
            known = dict.fromkeys(
                f"{each.channel} {each.process}" for each in self._card.columns
            )
            line.fail(
                f"no column is {process!r} in channel {channel!r}. {nearest(f'{channel} {process}', known)}"
            )
        for key in matches:
            if name in self._rates.setdefault(key, []):
                line.fail(
                    f"{name!r} multiplies {key[1]!r} in channel {key[0]!r} already. Remove one line."
                )
            self._rates[key].append(name)

    def _add_formula(self, line: Line, words: list[str]) -> None:
        name, arguments = line.words[0], words[1].split(",")
        if name in self._formulas and self._lines[name].words[4:] == words:
            return
        if name in self.declared or name in self._formulas:
            line.fail(f"{name!r} has another meaning already. Rename one.")
        if len(words) > 2 or len(self._formulas) >= _MOST_FORMULAS:
            line.fail(
                "write a formula, and its arguments, without spaces; and at most 10,000 of them."
            )
        try:
            formula = Formula(re.sub(r"@\d+", r"`\g<0>`", words[0]))
            known = [*arguments, *(f"@{i}" for i in range(len(arguments)))]
            if unknown := [each for each in formula.names if each not in known]:
                raise ValueError(
                    f"the formula uses {unknown[0]}, which is not among its arguments."
                )
            with np.errstate(all="ignore"):
                formula.on_reals(dict.fromkeys(known, np.float64(1)))
        except ValueError as error:
            line.fail(str(error))
        self._formulas[name], self._lines[name] = (formula, arguments), line

    def _add_constraint(self, line: Line) -> None:
        if len(line.words) < 4:
            line.fail("write 'name param mean width [low,high]'.")
        name, _, mean, width, *rest = line.words
        if split := re.fullmatch(r"-([^/]+)/\+(.+)", width):
            below, above = (line.real(each, LEAST_POSITIVE) for each in split.groups())
        else:
            below = above = line.real(width, LEAST_POSITIVE)
        centre = line.real(mean)
        ends = centre - _PARAM_REACH * below, centre + _PARAM_REACH * above
        if rest:
            ends = _range(line, "".join(rest))
        constraint = Gaussian.of(centre, below)
        if below != above:
            constraint = SplitGaussian.of_widths(centre, below, above)
        self.declared.pop(name, None)
        self._declare(line, Parameter(centre, *ends, constraint))

    def _resolve(
        self, name: str, steps: dict[str, Any], used: dict[str, Parameter], depth: int
    ) -> None:
        line = self._lines[name]
        if depth > _DEEPEST:
            line.fail(
                f"the formula {name!r} depends on itself, or on a chain of over {_DEEPEST} others."
            )
        for each in self._formulas[name][1]:
            if each in self.declared:
                used[each] = self.declared[each]
            elif each not in self._formulas:
                known = [*self.declared, *self._formulas]
                line.fail(
                    f"the argument {each!r} is not declared. {nearest(each, known)}"
                )
            elif each not in steps:
                self._resolve(each, steps, used, depth + 1)
        steps[name] = self._formulas[name]

    def rates_of(self, column: Column) -> tuple[list[Modifier], dict[str, Parameter]]:
        """The signal strength, rateParams and formulas that multiply a column, and their parameters."""
        names = self._rates.get(column[:2], [])
        plain = [each for each in names if each in self.declared]
        if column.signal:
            plain.insert(0, STRENGTH)
        modifiers: list[Modifier] = [NormFactor(name) for name in plain]
        parameters: dict[str, Parameter] = {}
        formulas = [each for each in names if each in self._formulas]
        if formulas:
            product = self._product_of(formulas)
            modifiers.insert(0, product)
            parameters |= product.function.parameters
        return modifiers, parameters | {name: self.declared[name] for name in plain}

    def _product_of(self, names: Sequence[str]) -> FormulaFactor:
        steps: dict[str, Any] = {}
        used: dict[str, Parameter] = {}
        for name in names:
            self._resolve(name, steps, used, 0)
        role = f"The formula {listing(names)}"
        function = UserFunction.of_values(
            _Product(list(used), steps, names), role, used
        )
        formulas = {
            name: RateFormula(self._lines[name].words[4], tuple(arguments))
            for name, (_, arguments) in steps.items()
        }
        return FormulaFactor(BinFunction(function, ()), tuple(names), formulas)

    def groups(self, used: Mapping[str, Any]) -> dict[str, tuple[str, ...]]:
        """The groups, of the parameters that the model uses. It tells of other names."""
        for kind in ("param", "flatParam", "extArg"):
            for line in self._card.others[kind]:
                if kind == "flatParam" and len(line.words) > 2:
                    warn(
                        f"{line.where}: flatParam takes no value and no range, so these are not used."
                    )
                if line.words[0] not in used:
                    warn(
                        f"{line.where}: nothing depends on the {kind} {line.words[0]!r}. {nearest(line.words[0], used)}"
                    )
        groups: dict[str, list[str]] = {}
        for line in self._card.others["group"]:
            name, _, sign, *members = [*line.words, ""][: max(len(line.words), 3)]
            if not members or sign != ("+=" if name in groups else "="):
                line.fail(
                    "write 'name group = nuisances' once, and 'name group += nuisances' after that."
                )
            for member in members:
                if member not in self.declared:
                    line.fail(
                        f"{member!r} is no parameter. {nearest(member, self.declared)}"
                    )
            groups.setdefault(name, []).extend(each for each in members if each in used)
        return {name: tuple(dict.fromkeys(members)) for name, members in groups.items()}


def _range(line: Line, text: str) -> tuple[float, float]:
    if not text:
        return -math.inf, math.inf
    if not (match := re.fullmatch(r"\[([^,]+),([^,]+)\]", text)):
        line.fail(f"expected a range such as [0,5], and found {text[:60]!r}.")
    return line.real(match[1]), line.real(match[2])
