"""The parameters of a datacard: nuisances, rateParam, extArg and param, and their groups."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from finitemc._messages import listing, nearest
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
from finitemc.io.combine.rate_lines import RateLines
from finitemc.io.formula.parser import Formula

#: The name that Combine gives the signal strength.
STRENGTH = "r"
# The longest chain of formulas. It bounds a circle of them well before Python's recursion would.
_DEEPEST = 50
# This keeps the time to read a card within reason.
_MOST_FORMULAS = 10_000
#: In σ: the bounds that Combine gives the nuisance of a ``shape`` line, and of any other.
SHAPE_REACH, NUISANCE_REACH = 4.0, 7.0
# In widths: the bounds of a ``param`` without a range, and of a ``gmM``.
_PARAM_REACH, _GAMMA_REACH = 4, 5
# The lower bound of a ``gmM``'s factor is at least this, so that the factor stays positive.
_LEAST_GAMMA = 0.01
# Relative. A ``gmM`` with less uncertainty stands for so large a count that digits are lost.
_LEAST_GAMMA_ERROR = 1e-6
#: The least width or factor that a card may give. The squares of smaller ones underflow.
LEAST_POSITIVE = 1e-50


@dataclass
class _Product:
    """A product of formulas, as a function of the values of the parameters ``names``."""

    names: Sequence[str]
    #: Each formula and the names of its arguments, after any formulas that it uses.
    steps: Mapping[str, tuple[Formula, Sequence[str]]]
    #: The formulas that are multiplied.
    factors: Sequence[str]

    def __call__(self, *values: Any) -> Any:
        known = dict(zip(self.names, values, strict=True))
        with np.errstate(all="ignore"):
            for name, (formula, arguments) in self.steps.items():
                by_number = {f"@{i}": known[each] for i, each in enumerate(arguments)}
                by_name = {each: known[each] for each in arguments}
                known[name] = formula.on_reals(by_number | by_name)
        return math.prod(known[name] for name in self.factors)


class CardParameters:
    """The parameters and formulas that a card declares, and the columns that they multiply."""

    def __init__(self, card: Card, mass: Any) -> None:
        self._card = card
        self.declared = {STRENGTH: Parameter(1.0, 0.0)}
        #: The line that first declares each name.
        self._lines: dict[str, Line] = {}
        #: Each formula, with the names of its arguments.
        self._formulas: dict[str, tuple[Formula, list[str]]] = {}
        self._rates = RateLines(card)
        for line in card.effects:
            self._add_nuisance(line)
        #: The names that have a constraint, each with its mean and widths if that is Gaussian.
        self._constrained = {
            name: (0.0, 1.0, 1.0) if each.constraint is UNIT_GAUSSIAN else None
            for name, each in self.declared.items()
        }
        for line in card.others["extArg"]:
            self._add_free(line, line.words[2:])
        for line in self._rates.by_precedence():
            words = line.words[4:]
            if len(words) > 1 and not words[1].startswith("["):
                self._add_formula(line, words)
            else:
                self._add_free(line, words)
        for line in card.others["param"]:
            self._add_constraint(line)
        self._add_mass(mass)
        for name in self._formulas:  # this refuses unknown arguments and circles
            self._resolve(name, {}, {}, 0)

    def _add_mass(self, mass: Any) -> None:
        """Declare ``MH`` as a constant for formulas, if the mass is a number."""
        try:
            value = float(mass)
        except (TypeError, ValueError):
            return  # there is no mass, or it only fills in the histograms' names
        self.declared.setdefault("MH", Parameter(value, value, value))

    def _declare(self, line: Line, parameter: Parameter) -> None:
        """Declare the line's parameter. A name may be repeated only with the same meaning."""
        # The bounds of an lnU are its constraint. All others only keep the minimiser in range.
        parameter = parameter._replace(technical_bounds=line.words[1] != "lnU")
        name = line.words[0]
        if parameter.initial != parameter.start or parameter.low > parameter.high:
            line.fail(f"{name!r} starts outside its range. Change one of them.")
        differs = self.declared.get(name, parameter) != parameter
        if name == STRENGTH or name in self._formulas or differs:
            line.fail(
                f"{name!r} has another meaning or value from {self._origin(name)}. Rename one."
            )
        self.declared[name] = parameter
        self._lines.setdefault(name, line)

    def _add_nuisance(self, line: Line) -> None:
        """Declare the nuisance of a line that has an entry for each column."""
        name, kind = line.words[:2]
        if kind in ("gmN", "gmM"):
            if name in self.declared:
                line.fail(f"{name!r} is declared already. Rename one.")
            if kind == "gmN":
                self._add_control_count(line)
            else:
                self._add_gamma_factor(line)
        elif kind == "lnU":
            self._declare(line, Parameter(0.0, -1.0, 1.0))
        else:
            known = self.declared.get(name)
            if known is None or known.constraint is not UNIT_GAUSSIAN:
                reach = SHAPE_REACH if kind == "shape" else NUISANCE_REACH
                known = Parameter(0.0, -reach, reach, UNIT_GAUSSIAN)
            self._declare(line, known)

    def _add_control_count(self, line: Line) -> None:
        """Declare a ``gmN``, which is the expected count of a control sample."""
        count = float(line.integer(line.words[2]))
        start = line.real(line.words[2], 0) + 1
        self._declare(line, Parameter(start, 0.0, math.inf, PoissonCount(count, 1.0)))

    def _add_gamma_factor(self, line: Line) -> None:
        """Declare a ``gmM``, which is a factor with a gamma distribution."""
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
        """Declare an unconstrained parameter from ``words``, its value and any range."""
        if not words or ":" in words[0]:
            line.fail(
                f"{line.words[1]} needs a number. One from a RooWorkspace is not supported."
            )
        start = line.real(words[0])
        rest = "".join(words[1:])
        if rest == "[const]" and line.words[1] == "extArg":
            bounds = start, start
        else:
            bounds = _range(line, rest)
        name = line.words[0]
        known = self.declared.get(name)
        if known is None or (name in self._constrained and name != STRENGTH):
            self._declare(line, Parameter(start, *bounds))
        elif start != known.start or (rest and bounds != (known.low, known.high)):
            self._note_second_definition(line)

    def _note_second_definition(self, line: Line) -> None:
        """As in Combine, a name keeps its first definition."""
        name = line.words[0]
        # A param line sets the start and the range anew.
        if all(each.words[0] != name for each in self._card.others["param"]):
            text = f"{name!r} keeps its definition from {self._origin(name)}, so this one is not used."
            self._card.slips.note("second definition", line.number, text)

    def _origin(self, name: str) -> str:
        if name in self._lines:
            return f"line {self._lines[name].number}"
        return "the signal strength"

    def _add_formula(self, line: Line, words: list[str]) -> None:
        """Declare a formula from ``words``, its text and its list of arguments."""
        name = line.words[0]
        arguments = words[1].split(",")
        if name in self._formulas:
            if self._lines[name].words[4:] != words:
                self._note_second_definition(line)
            return
        if name in self.declared:
            line.fail(f"{name!r} has another meaning already. Rename one.")
        if len(words) > 2 or len(self._formulas) >= _MOST_FORMULAS:
            line.fail(
                f"write a formula, and its arguments, without spaces; and at most {_MOST_FORMULAS:,} of them."
            )
        try:
            formula = _checked_formula(words[0], arguments)
        except ValueError as error:
            line.fail(str(error))
        self._formulas[name] = formula, arguments
        self._lines[name] = line

    def _add_constraint(self, line: Line) -> None:
        """Declare a ``param``, which replaces any free parameter of the same name.

        It may repeat the constraint that a name has already, and then sets only its range.
        """
        if len(line.words) < 4:
            line.fail("write 'name param mean width [low,high]'.")
        name, _, mean, width, *rest = line.words
        if split := re.fullmatch(r"-([^/]+)/\+(.+)", width):
            below, above = (line.real(each, LEAST_POSITIVE) for each in split.groups())
        else:
            below = above = line.real(width, LEAST_POSITIVE)
        centre = line.real(mean)
        bounds = centre - _PARAM_REACH * below, centre + _PARAM_REACH * above
        if rest:
            bounds = _range(line, "".join(rest))
        gaussian = centre, below, above
        is_repeated = name in self._constrained
        if (
            self._constrained.setdefault(name, gaussian) != gaussian
            or name in self._formulas
        ):
            line.fail(
                f"{name!r} cannot take this constraint. It has another, or is no free parameter."
            )
        if is_repeated:
            constraint = self.declared[name].constraint
        elif below == above:
            constraint = Gaussian.of(centre, below)
        else:
            constraint = SplitGaussian.of_widths(centre, below, above)
        self.declared.pop(name, None)
        self._declare(line, Parameter(centre, *bounds, constraint))

    def _resolve(
        self, name: str, steps: dict[str, Any], used: dict[str, Parameter], depth: int
    ) -> None:
        """Add a formula to ``steps`` after those that it needs, and its parameters to ``used``."""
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
        """Return the signal strength, rateParams and formulas on a column, and their parameters."""
        names = self._rates.names_at((column.channel, column.process))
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
        """Return one factor that is the product of these formulas."""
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

    def _note_unused(self, used: Mapping[str, Any]) -> None:
        """Note the declarations that have no effect on the model."""
        slips = self._card.slips
        for kind in ("param", "flatParam", "extArg"):
            for line in self._card.others[kind]:
                name = line.words[0]
                if kind == "flatParam" and len(line.words) > 2:
                    text = (
                        "flatParam takes no value and no range, so these are not used."
                    )
                    slips.note("flatParam", line.number, text)
                if name not in used:
                    text = (
                        f"nothing depends on the {kind} {name!r}. {nearest(name, used)}"
                    )
                    slips.note("unused parameter", line.number, text)

    def groups(self, used: Mapping[str, Any]) -> dict[str, tuple[str, ...]]:
        """Return the card's groups, with only the ``used`` parameters, and note unused ones."""
        self._note_unused(used)
        groups: dict[str, list[str]] = {}
        for line in self._card.others["group"]:
            name = line.words[0]
            members = line.words[3:]
            sign = "+=" if name in groups else "="
            if not members or line.words[2] != sign:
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


def _checked_formula(text: str, arguments: Sequence[str]) -> Formula:
    """Parse a formula, which names its arguments or numbers them as @0, and try it once."""
    formula = Formula(re.sub(r"@\d+", r"`\g<0>`", text))
    known = [*arguments, *(f"@{i}" for i in range(len(arguments)))]
    if unknown := [each for each in formula.names if each not in known]:
        raise ValueError(
            f"the formula uses {unknown[0]}, which is not among its arguments."
        )
    with np.errstate(all="ignore"):
        formula.on_reals(dict.fromkeys(known, np.float64(1)))
    return formula


def _range(line: Line, text: str) -> tuple[float, float]:
    """Read bounds such as ``[0,5]``. Without any text, there are none."""
    if not text:
        return -math.inf, math.inf
    match = re.fullmatch(r"\[([^,]+),([^,]+)\]", text)
    if not match:
        line.fail(f"expected a range such as [0,5], and found {text[:60]!r}.")
    return line.real(match[1]), line.real(match[2])
