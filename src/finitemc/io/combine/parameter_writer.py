"""The lines of a written datacard that declare parameters."""

import math
from collections.abc import Sequence

from finitemc.description.analysis import Description
from finitemc.description.constraints import Gaussian, PoissonCount, has_unit_width
from finitemc.description.modifiers.combine_shape import CombineShape
from finitemc.description.modifiers.norm_factor import RateFormula
from finitemc.description.parameters import Parameter
from finitemc.io.bounds import finite_bounds
from finitemc.io.combine.column_writer import ColumnWriter, ScaleKind
from finitemc.io.combine.parameters import NUISANCE_REACH, SHAPE_REACH, STRENGTH
from finitemc.io.combine.words import checked_name, name_in_combine, number
from finitemc.io.differences import Differences

_ABSENT = "-"
# Relative: the rounding of a gmM's count.
_ROUNDING = 1e-9

Row = list[str]


class ParameterWriter:
    """It decides what each parameter becomes, and then writes its lines."""

    def __init__(self, description: Description, differences: Differences) -> None:
        self._description = description
        self._parameters = description.parameters
        self._differences = differences
        self._poi = description.poi
        if self._poi is None and STRENGTH in self._parameters:
            self._poi = STRENGTH
        #: The names that have a line.
        self._declared: set[str] = set()
        self._check_poi()

    def _check_poi(self) -> None:
        if self._poi is None:
            self._differences.note(
                "has no signal, which Combine needs. Pass {}", "poi="
            )
            return
        checked_name(self._poi, "parameter", self._differences)
        parameter = self._parameters[self._poi]
        if self._poi != STRENGTH and STRENGTH in self._parameters:
            self._differences.refuse(
                f"a parameter {STRENGTH!r} beside the signal strength {self._poi!r}",
                "Rename it.",
            )
        if parameter.constraint is not None:
            self._differences.refuse(
                f"the constraint on the signal strength {self._poi!r}",
                "Choose a free scale as poi.",
            )
        if (parameter.low, parameter.high) != (0, math.inf):
            self._differences.note(
                "cannot hold the range of the signal strength, {}. Give it to Combine as --rMin "
                "and --rMax, and to finitemc as m.limits or --range",
                f"from {parameter.low:g} to {parameter.high:g}",
            )
        if parameter.initial != 1:
            self._differences.note(
                "starts the signal strength at 1, and not at {}. Give Combine that value with "
                "--setParameters, and a range that holds it with --rMax",
                f"{parameter.initial:g}",
            )

    def comments(self) -> list[str]:
        """The lines that tell a reader what has become of the parameter of interest."""
        if self._poi in (None, STRENGTH):
            return []
        return [
            f"# The signal strength {STRENGTH} is the model's parameter {self._poi}."
        ]

    def scale_kind(self, name: str) -> tuple[ScaleKind, Parameter]:
        """What a parameter becomes if it multiplies samples, and the parameter itself."""
        parameter = self._parameters[name]
        constraint = parameter.constraint
        if name == self._poi:
            return ScaleKind.STRENGTH, parameter
        if not isinstance(constraint, PoissonCount):
            return ScaleKind.RATE_PARAM, parameter
        if (
            constraint.rate == 1
            and constraint.count.is_integer()
            and parameter.high == math.inf
        ):
            return ScaleKind.GM_N, parameter
        if not math.isclose(constraint.count + 1, constraint.rate, rel_tol=_ROUNDING):
            self._differences.refuse(
                f"the count of {constraint.count:g} that constrains {name!r}",
                "Asimov data move such counts, so write the cost with its observed data.",
            )
        return ScaleKind.GM_M, parameter

    def lines(self, columns: Sequence[ColumnWriter]) -> tuple[list[Row], list[str]]:
        """The rows with an entry for each column, and the other lines."""
        rows = [row for name in self._parameters for row in self._rows(name, columns)]
        nuisances = set(self._declared)
        others = [
            line for column in columns for line in self._rate_lines(column, nuisances)
        ]
        others += self._formula_lines(columns)
        others += self._constraint_lines(nuisances)
        if self._poi in nuisances:
            self._differences.refuse(
                f"the systematic {self._poi!r} as its signal", "Name a scale."
            )
        acts = any(each.is_signal or self._in_formula(each) for each in columns)
        if self._poi is not None and not acts:
            self._differences.refuse(
                f"{self._poi!r} as its signal, since it scales no sample with events",
                "Name another scale.",
            )
        return rows, others + self._group_lines()

    def _in_formula(self, column: ColumnWriter) -> bool:
        """Whether the parameter of interest is an argument of a column's formulas."""
        return (
            column.formula is not None
            and self._poi in column.formula.function.parameters
        )

    def _declare(self, name: str) -> str:
        self._declared.add(name)
        return checked_name(name, "parameter", self._differences)

    def _rows(self, name: str, columns: Sequence[ColumnWriter]) -> list[Row]:
        constraint = self._parameters[name].constraint
        if isinstance(constraint, PoissonCount):
            entries = self._count_entries(name, constraint, columns)
        else:
            entries = self._systematic_entries(name, columns)
        return [
            [
                self._declare(name),
                kind,
                *(words.get(i, _ABSENT) for i in range(len(columns))),
            ]
            for kind, words in entries.items()
        ]

    def _count_entries(
        self, name: str, constraint: PoissonCount, columns: Sequence[ColumnWriter]
    ) -> dict[str, dict[int, str]]:
        counted = {
            i: number(c.unit_yield)
            for i, c in enumerate(columns)
            if c.gmn_parameter == name
        }
        if counted:
            return {f"gmN {number(constraint.count)}": counted}
        size = number(constraint.rate**-0.5)
        scaled = {i: size for i, column in enumerate(columns) if name in column.gammas}
        return {"gmM": scaled} if scaled else {}

    def _systematic_entries(
        self, name: str, columns: Sequence[ColumnWriter]
    ) -> dict[str, dict[int, str]]:
        """By the kind of each line that a systematic needs, its entries by column."""
        entries: dict[str, dict[int, str]] = {}
        for i, column in enumerate(columns):
            if name in column.norms:
                up, down = column.norms[name]
                word = number(up) if down == 1 / up else f"{number(down)}/{number(up)}"
                entries.setdefault("lnN", {})[i] = word
            shape = column.shapes.get(name)
            if isinstance(shape, CombineShape):
                kind = "shapeN" if shape.morphing.logarithmic else "shape"
                entries.setdefault(kind, {})[i] = number(shape.strength)
            elif shape is not None:
                entries.setdefault("shape", {})[i] = "1"
        if not entries:
            return entries
        parameter = self._parameters[name]
        is_flat = parameter.constraint is None and (parameter.low, parameter.high) == (
            -1,
            1,
        )
        if is_flat and list(entries) == ["lnN"]:
            return {"lnU": entries["lnN"]}
        self._check_nuisance(name, parameter)
        return _arranged(entries, parameter.high)

    def _check_nuisance(self, name: str, parameter: Parameter) -> None:
        constraint = parameter.constraint
        if not has_unit_width(constraint) or constraint.centre[0] != 0:
            self._differences.refuse(
                f"the systematic {name!r}, whose constraint is no Gaussian of width 1 around 0",
                "Give it one, and adjust its variations to match.",
            )
        if parameter.low > -SHAPE_REACH or parameter.high < SHAPE_REACH:
            self._differences.note(
                "gives {} Combine's range, which is wider", repr(name)
            )

    def _rate_lines(self, column: ColumnWriter, nuisances: set[str]) -> list[str]:
        lines = []
        for name in column.rate_params:
            if name in nuisances:
                self._differences.refuse(
                    f"{name!r} both as a scale and as a systematic",
                    "Give each its own name.",
                )
            start = f"{self._declare(name)} rateParam {column.channel} {column.process}"
            lines.append(
                f"{start} {number(self._parameters[name].initial)}{self._range(name)}"
            )
        return lines

    def _range(self, name: str) -> str:
        if self._parameters[name].limits is None:
            return ""
        low, high = finite_bounds(self._description, name)
        return f" [{number(low)},{number(high)}]"

    def _formula_lines(self, columns: Sequence[ColumnWriter]) -> list[str]:
        """The lines of all formulas, and before them those of arguments that have none yet."""
        formulas: dict[str, RateFormula] = {}
        lines = []
        for column in columns:
            if column.formula is None:
                continue
            for name, formula in column.formula.formulas.items():
                if (
                    formulas.setdefault(name, formula) != formula
                    or name in self._parameters
                ):
                    self._differences.refuse(f"two meanings of {name!r}", "Rename one.")
            for name in column.formula.names:
                start = (
                    f"{self._declare(name)} rateParam {column.channel} {column.process}"
                )
                listed = ",".join(map(name_in_combine, formulas[name].arguments))
                lines.append(f"{start} {formulas[name].text} {listed}")
        arguments = dict.fromkeys(
            name for each in formulas.values() for name in each.arguments
        )
        if self._poi != STRENGTH and self._poi in arguments:
            self._differences.refuse(
                f"{self._poi!r} as the signal, since a formula uses it", "Name another."
            )
        missing = [
            name
            for name in arguments
            if name not in self._declared and name != self._poi
        ]
        return [*map(self._argument_line, missing), *lines]

    def _argument_line(self, name: str) -> str:
        parameter = self._parameters.get(name)
        if parameter is None or isinstance(parameter.constraint, PoissonCount):
            self._differences.refuse(
                f"{name!r}, which a formula uses and no column has",
                "Write all channels together.",
            )
        ends = " [const]" if parameter.low == parameter.high else self._range(name)
        return f"{self._declare(name)} extArg {number(parameter.initial)}{ends}"

    def _constraint_lines(self, nuisances: set[str]) -> list[str]:
        """A ``param`` line for each constrained parameter that is no nuisance of the table."""
        lines = []
        for name, parameter in self._parameters.items():
            constraint = parameter.constraint
            has_line = name in self._declared and name not in nuisances
            if not (
                has_line
                and isinstance(constraint, Gaussian)
                and parameter.low < parameter.high
            ):
                continue
            centre = float(constraint.centre[0])
            low, high = finite_bounds(self._description, name)
            if not low <= centre <= high:
                self._differences.refuse(
                    f"the constraint of {name!r}, which is centred outside its bounds",
                    "Widen those.",
                )
            below, above = map(number, constraint.widths[:, 0])
            width = below if constraint.is_symmetric else f"-{below}/+{above}"
            lines.append(
                f"{name} param {number(centre)} {width} [{number(low)},{number(high)}]"
            )
        return lines

    def _group_lines(self) -> list[str]:
        lines = []
        for group, members in self._description.groups.items():
            present = [
                name_in_combine(name) for name in members if name in self._declared
            ]
            if present:
                name = checked_name(group, "group", self._differences)
                lines.append(f"{name} group = {' '.join(present)}")
        return lines


def _arranged(
    entries: dict[str, dict[int, str]], reach: float
) -> dict[str, dict[int, str]]:
    """As few lines as possible, of which the first gives the nuisance its range."""
    shapes = [kind for kind in entries if kind != "lnN"]
    norms = entries.get("lnN", {})
    if (
        len(shapes) == 1
        and reach != SHAPE_REACH
        and norms.keys().isdisjoint(entries[shapes[0]])
    ):
        # With a question mark, a column without histograms takes its entry as lnN.
        needs_mark = norms or (reach == NUISANCE_REACH and shapes == ["shape"])
        kind = f"{shapes[0]}?" if needs_mark else shapes[0]
        return {kind: entries[shapes[0]] | norms}
    wants_shape_first = reach == SHAPE_REACH
    order = sorted(entries, key=lambda kind: (kind == "shape") != wants_shape_first)
    return {kind: entries[kind] for kind in order}
