"""Templates as rows of numbers, and the weights that parameters give them."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from finitemc._jit.compilation import address
from finitemc._jit.records import Records
from finitemc._trace.bin_function import BinFunction
from finitemc._typing import Bools, Floats, Ints
from finitemc.description.parameters import Parameter, describe
from finitemc.model.component import Source
from finitemc.model.resampling import noisy_counts
from finitemc.model.templates import kernel
from finitemc.model.templates.modifiers import LINEAR, Modifier, coefficients
from finitemc.model.templates.systematics import Factor


class ScaleFunction:
    """A template's scale, as the user's function computes it."""

    def __init__(self, name: str, function: BinFunction) -> None:
        self._name, self.function, self.parameters = name, function, function.parameters

    def evaluate(self, values: Floats, derivatives: bool = False) -> Floats:
        """The scale and its derivatives in a column. Any further values are ignored."""
        own = values[: len(self.parameters)]
        rows = self.function.rows(own, derivatives)
        if not math.isfinite(rows[0, 0]):
            raise ValueError(
                f"The scale of sample {self._name!r} is {rows[0]} at "
                f"{describe(self.parameters, own)}. It must be one finite number; limit "
                "the parameters to where it is."
            )
        return rows


class TemplateSource(Source):
    """A template whose ``rows`` are sumw, sumw2, and two for each shape variation.

    ``modifiers`` and ``shapes`` refer to its own parameters by place. The result of its
    scale function, if it has one, comes after them.
    """

    #: For a normalised template, the total of sumw, which resampling keeps.
    total = 0.0
    is_tabled = True
    function: ScaleFunction | None

    def __init__(
        self,
        name: str,
        moments: Floats,
        factors: Sequence[Factor],
        shapes: Mapping[str, ArrayLike],
        parameters: Mapping[str, Parameter],
        function: BinFunction | None = None,
    ) -> None:
        self.name, self.parameters, self.function = name, dict(parameters), None
        if function is not None:
            self.function = ScaleFunction(name, function)
        self.exact_derivatives = function is None or function.exact_derivatives
        place = {key: index for index, key in enumerate([*parameters, None])}
        self.modifiers = _modifiers(factors, place)
        self.shapes = np.array([place[key] for key in shapes], np.int64)
        self.rows = np.empty((2 + 2 * len(shapes), moments.shape[1]))
        self.rows[:2] = moments
        if shapes:
            up, down = np.array(list(shapes.values()), np.float64).swapaxes(0, 1)
            self.rows[2::2] = (up - down) / 2
            self.rows[3::2] = (up + down - 2 * moments[0]) / 2

    @functools.cached_property
    def occupied(self) -> Bools:  # type: ignore[override]
        return np.asarray(self.rows.any(axis=0))

    @property
    def keeps_total(self) -> bool:  # type: ignore[override]
        return bool(self.total)

    @property
    def yielding(self) -> Bools:
        return np.asarray((self.rows[0] != 0) | self.rows[2:].any(axis=0))

    def _with_rows(self, rows: Floats) -> Self:
        other = object.__new__(type(self))
        other.__dict__ = {**self.__dict__, "rows": rows}
        other.__dict__.pop("occupied", None)
        return other

    def scaled(self, factor: np.float64) -> Self:
        """The template with all weights multiplied."""
        rows = self.rows * factor
        rows[1] *= factor
        return self._with_rows(rows)

    def evaluate(self, values: Floats, derivatives: bool = False) -> Floats:
        scale = self.function.evaluate(values, derivatives) if self.function else None
        x = np.array(values) if scale is None else np.append(values, scale[0])
        result = self._moments(x, derivatives)
        if derivatives and scale is not None:
            result[1 : len(scale)] += scale[1:, np.newaxis] * result[-1]
            result = result[:-1]
        return result

    def _moments(self, x: Floats, derivatives: bool) -> Floats:
        """The same with the scale function's result as one more parameter."""
        weights = np.zeros((1 + derivatives * len(x), len(self.rows)))
        chain = self.modifiers
        coefficients(x, chain.ctypes.data, len(chain), self.shapes, weights)
        result: Floats = weights[:, :2, np.newaxis] * self.rows[:2]
        if len(self.rows) > 2:
            result[:, 0] += weights[:, 2:] @ self.rows[2:]
        return result

    def unscaled(self, start: Floats) -> Floats:
        return self.rows[:2]

    def event_counts(self, values: Floats) -> Floats:
        # The rows know the number of events even where the scale is zero.
        return noisy_counts(self.rows[0], self.rows[1])

    def repeated_rows(self, factors: Floats) -> Floats:
        """The rows after ``repeated``, for each row of factors."""
        # Variations are made of the same events, so they follow the nominal.
        rows = self.rows * factors[:, np.newaxis]
        if self.total:
            totals = rows[:, 0].sum(axis=1, keepdims=True)
            ratio = self.total / np.where(totals > 0, totals, self.total)
            rows *= ratio[:, np.newaxis]
            rows[:, 1] *= ratio
        return rows

    def repeated(self, factors: Floats) -> Self:
        return self._with_rows(self.repeated_rows(factors[np.newaxis])[0])

    def is_proportional_to(self, name: str) -> bool:
        place = list(self.parameters).index(name)
        kinds = self.modifiers["kind"][self.modifiers["parameter"] == place].tolist()
        return (
            kinds == [LINEAR]
            and place not in self.shapes
            and not (self.function and name in self.function.parameters)
        )

    def is_faithful(self, values: Floats) -> bool:
        own = self.function.function if self.function else None
        return own is None or own.checks.passes(
            self.name, values[: len(own.parameters)]
        )

    def may_jump(self) -> list[str]:
        return self.function.function.checks.may_jump if self.function else []

    def hides_samples(self, values: Floats, bins: Ints) -> bool:
        return False

    def compiled(self, factors: Floats | None) -> tuple[int, Any] | None:
        if self.function:
            return None
        return self._routine(
            self.rows if factors is None else self.repeated_rows(factors)
        )

    def _shaping(self) -> dict[str, Any]:
        """How it departs from a sum of rows, for ``model.templates.kernel``."""
        return {"strengths": np.ones(len(self.shapes)), "smooth": 1.0}

    def _routine(self, rows: Floats) -> tuple[int, Records]:
        fields = {
            "parameters": len(self.parameters) + bool(self.function),
            "modifiers": self.modifiers,
            "modifier_count": len(self.modifiers),
            "bins": self.rows.shape[1],
            "rows": np.ascontiguousarray(rows),
            "row_stride": self.rows.size * (rows.ndim > 2),
            "shape_count": len(self.shapes),
            "shapes": self.shapes,
        }
        return address(kernel.moments), Records(kernel.Shaped, fields | self._shaping())


@functools.cache
def _polynomial_solver() -> Floats:
    """From a factor less 1 and two derivatives, at +1 and then at −1, to c1 … c6."""
    n = np.arange(1, 7)
    conditions = [
        [side**n, n * side ** (n - 1), n * (n - 1) * side**n] for side in (1.0, -1.0)
    ]
    return np.linalg.inv(np.reshape(conditions, (6, 6))).T


def _modifiers(
    factors: Sequence[Factor], place: Mapping[str | None, int]
) -> NDArray[np.void]:
    numbers = np.zeros((len(factors), Modifier.dtype.itemsize // 8))
    if factors:
        kinds, names, *ends = zip(*factors, strict=True)
        numbers.view(np.int64)[:, :2].T[:] = kinds, [place[name] for name in names]
    if any(each.kind for each in factors):
        (up, down), logs = (sides := np.array(ends)), np.log(sides)
        first, second = sides * logs, sides * logs**2
        targets = [up - 1, first[0], second[0], down - 1, -first[1], second[1]]
        numbers[:, 2:4], numbers[:, 4:] = (
            logs.T,
            np.transpose(targets) @ _polynomial_solver(),
        )
    return numbers.view(Modifier.dtype).ravel()
