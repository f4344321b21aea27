"""The effects of a template's modifiers, laid out for ``kernel``."""

import copy
import itertools
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from finitemc._jit.compilation import address
from finitemc._jit.records import Records, address_of
from finitemc._trace.bin_function import BinFunction
from finitemc._typing import Floats, Ints
from finitemc.description.modifiers.base import (
    Effect,
    Factor,
    PerBinFactor,
    Response,
    Shape,
)
from finitemc.description.modifiers.norm_factor import proportional
from finitemc.description.morphing import CombineMorphing
from finitemc.description.parameters import Parameter, point_text
from finitemc.model.source import Evaluable, Routine
from finitemc.model.templates import kernel, morphing
from finitemc.model.templates.responses import routine_of

#: The columns of ``Responses.records``.
ROUTINE, PARAMETER, CONSTANTS = range(3)


class Responses:
    """A template's factors, or its shapes."""

    def __init__(
        self, effects: Sequence[Factor | Shape], index_of: Mapping[Any, int]
    ) -> None:
        self.functions: list[Response] = [each.response for each in effects]
        #: The index of each one's parameter, among those of the template.
        self.parameters = [index_of[each.parameter] for each in effects]
        constants = [each.constants for each in effects]
        self._offsets = [0, *itertools.accumulate(map(len, constants))]
        self._constants = np.fromiter(
            itertools.chain.from_iterable(constants), np.float64, self._offsets[-1]
        )

    def __len__(self) -> int:
        return len(self.functions)

    def __getstate__(self) -> dict[str, Any]:
        # The records hold machine addresses.
        return {key: value for key, value in vars(self).items() if key != "records"}

    @cached_property
    def records(self) -> Ints:
        """A row for each, with the fields of ``ResponseRecord``."""
        routines = {each: routine_of(each) for each in set(self.functions)}
        records = np.empty((len(self), 3), np.int64)
        records[:, ROUTINE] = [routines[each] for each in self.functions]
        records[:, PARAMETER] = self.parameters
        first = address_of(self._constants)
        records[:, CONSTANTS] = [first + 8 * offset for offset in self._offsets[:-1]]
        return records

    def numbered(self) -> Self:
        """A copy in which response i reads parameter i."""
        other = copy.copy(self)
        other.parameters = list(range(len(self)))
        return other


_NO_RESPONSES = Responses([], {})


class Scale(Evaluable):
    """The result of a template's scale function."""

    def __init__(self, sample: str, function: BinFunction) -> None:
        self._sample = sample
        self._function = function
        self.parameters = function.parameters
        self.exact_derivatives = function.exact_derivatives
        self.checks = [function.checks]

    def evaluate(self, values: Floats, derivatives: bool = False) -> Floats:
        rows = self._function.rows(values, derivatives)
        if not math.isfinite(rows[0, 0]):
            raise ValueError(
                f"The scale of sample {self._sample!r} is {rows[0]} at "
                f"{point_text(self.parameters, values)}. It must be one finite number; limit "
                "the parameters to where it is."
            )
        return rows

    def compiled(self, factors: Floats | None) -> Routine | None:
        return self._function.compiled()


class Effects:
    """All effects on one template, which refer to its parameters by index.

    The result of a scale function counts as one more parameter, after all others.
    """

    def __init__(
        self,
        effects: Sequence[Effect],
        parameters: Mapping[str, Parameter],
        morphing: CombineMorphing | None = None,
    ) -> None:
        self.parameters = dict(parameters)
        self.morphing = morphing
        factors = [each for each in effects if type(each) is Factor]
        functions = [f.parameter for f in factors if not isinstance(f.parameter, str)]
        self.function: Any = functions[0] if functions else None
        index_of: dict[Any, int] = {
            key: index for index, key in enumerate([*parameters, *functions[:1]])
        }
        self.size = len(index_of)
        self.factors = Responses(factors, index_of)
        shapes = [each for each in effects if type(each) is Shape]
        self.shapes = Responses(shapes, index_of) if shapes else _NO_RESPONSES
        #: For each per-bin factor and bin, the index of the parameter that multiplies it, or −1.
        self.bin_factors = [
            [index_of.get(name, -1) for name in each.parameters]
            for each in effects
            if type(each) is PerBinFactor
        ]

    def __getstate__(self) -> dict[str, Any]:
        # The record holds machine addresses.
        return {key: value for key, value in vars(self).items() if key != "record"}

    @cached_property
    def record(self) -> Records:
        """Its ``kernel.EffectsRecord``."""
        fields: dict[str, Any] = {
            "parameter_count": self.size,
            "scratch_size": self.scratch_size,
        }
        if self.factors:
            fields["factors"] = self.factors.records
            fields["factor_count"] = len(self.factors)
        if self.shapes:
            fields["shapes"] = self.shapes.records
            fields["shape_count"] = len(self.shapes)
        if self.morphing is not None:
            fields["morphing_routine"] = address(morphing.apply)
            fields["logarithmic"] = self.morphing.logarithmic
            fields["keeps_total"] = self.morphing.keeps_total
        if self.bin_factors:
            fields["bin_factor_routine"] = address(kernel.apply_bin_factors)
            fields["bin_factor_count"] = len(self.bin_factors)
            fields["bin_factors"] = np.array(self.bin_factors, np.int64)
        return Records(kernel.EffectsRecord, fields)

    @cached_property
    def scratch_size(self) -> int:
        """How many doubles of scratch the kernel needs for it."""
        for_shapes = kernel.SHAPE_SIZE * len(self.shapes.functions)
        return max(for_shapes, kernel.FACTOR_SIZE * len(self.factors.functions), 1)

    @property
    def bin_parameters(self) -> set[str]:
        """The names of the parameters that each multiply one bin."""
        names = list(self.parameters)
        return {names[i] for row in self.bin_factors for i in row if i >= 0}

    def is_plain_scale(self, name: str) -> bool:
        """Whether a parameter does nothing but multiply the whole template."""
        index = list(self.parameters).index(name)
        pairs = zip(self.factors.functions, self.factors.parameters, strict=True)
        responses = [response for response, parameter in pairs if parameter == index]
        if self.function and name in self.function.parameters:
            if self.function.monomial is None:
                return False
            # The function's parameters come first, so they have the same indices here.
            responses += [proportional] * self.function.monomial.parameters.count(index)
        return (
            responses == [proportional]
            and index not in self.shapes.parameters
            and not any(index in row for row in self.bin_factors)
        )

    def of_shapes_alone(self) -> "Effects":
        """Only the shapes and their morphing, as a function of one parameter for each shape."""
        items = list(self.parameters.items())
        alone = Effects(
            [], dict(items[i] for i in self.shapes.parameters), self.morphing
        )
        alone.shapes = self.shapes.numbered()
        alone.size = len(self.shapes)
        return alone
