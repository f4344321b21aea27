"""Templates as rows of numbers, and the coefficients that parameters give them."""

import functools
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from finitemc._typing import Bools, Floats
from finitemc.kernels import modifiers
from finitemc.model.component import Source
from finitemc.model.differences import with_derivatives
from finitemc.model.parameters import Parameter, describe
from finitemc.model.resampling import ScaledPoisson
from finitemc.model.systematics import Effect
from finitemc.model.user_function import UserFunction


class TemplateSource(Source):
    """A template whose ``rows`` are sumw, sumw2, and two for each shape variation."""

    #: For a normalised template, the total of sumw, which resampling keeps.
    total = 0.0

    def __init__(
        self,
        name: str,
        moments: Floats,
        effects: Sequence[Effect],
        parameters: Mapping[str, Parameter],
        function: UserFunction | None = None,
    ) -> None:
        self.name = name
        self.parameters = dict(parameters)
        self.function = function
        shapes = [effect.rows for effect in effects if effect.rows is not None]
        self.rows = np.concatenate([moments, *shapes])
        self.effects = [effect._replace(rows=None) for effect in effects]
        self._coefficients = Coefficients([self], list(parameters))

    @property
    def occupied(self) -> Bools:  # type: ignore[override]
        return np.logical_or.reduce(self.rows != 0)  # type: ignore[no-any-return]

    def with_rows(self, rows: Floats) -> Self:
        """The same template with other contents."""
        other = object.__new__(type(self))
        other.__dict__ = {**self.__dict__, "rows": rows}
        other.__dict__.pop("_noise", None)
        return other

    def scaled(self, factor: np.float64) -> Self:
        """The template with all weights multiplied."""
        rows = self.rows * factor
        rows[1] *= factor
        return self.with_rows(rows)

    def evaluate(self, values: Floats, derivatives: bool = False) -> Floats:
        factors = self._coefficients(values)[np.newaxis]
        if derivatives:
            factors = np.concatenate([factors, self._coefficients.jacobian(values)])
        result: Floats = factors[:, :2, np.newaxis] * self.rows[:2]
        if len(self.rows) > 2:
            result[:, 0] += factors[:, 2:] @ self.rows[2:]
        return result

    @functools.cached_property
    def _noise(self) -> ScaledPoisson:
        return ScaledPoisson(self.rows[0], self.rows[1])

    def resampled(self, rng: np.random.Generator, values: Floats) -> Self:
        # The rows know the number of events even where the scale is zero.
        return self.repeated(self._noise.draw(rng))

    def repeated(self, factors: Floats) -> Self:
        # Variations are made of the same events, so they follow the nominal.
        rows = self.rows * factors
        if self.total and (total := np.add.reduce(rows[0])) > 0:
            rows *= self.total / total
            rows[1] *= self.total / total
        return self.with_rows(rows)


def stacked_rows(templates: Sequence[TemplateSource]) -> list[Floats]:
    """The rows of all templates, in the order that ``Coefficients`` gives them."""
    return [t.rows[:2] for t in templates] + [t.rows[2:] for t in templates]


class Coefficients:
    """The map from the parameters ``names`` to the coefficients of templates' rows.

    The kernels know no Python functions. Each scale function's result is therefore
    appended to the parameters by ``extend``, and ``fold`` applies the chain rule.
    """

    def __init__(
        self, templates: Sequence[TemplateSource], names: Sequence[str]
    ) -> None:
        place = {name: index for index, name in enumerate(names)}
        self.templates = len(templates)
        self.rows = 2 * len(templates)
        self.functions: list[tuple[str, UserFunction, list[int]]] = []
        records = []
        for j, template in enumerate(templates):
            computed = len(names) + len(self.functions)
            if (function := template.function) is not None:
                indices = [place[name] for name in function.parameters]
                self.functions.append((template.name, function, indices))
            for kind, name, log_up, log_down, powers, _ in template.effects:
                index = computed if name is None else place[name]
                records.append(
                    (kind, index, 2 * j, self.rows, log_up, log_down, powers)
                )
                self.rows += 2 * (kind == modifiers.SHAPE)
        self.modifiers = np.array(records, modifiers.MODIFIER)

    def extend(self, x: Floats) -> Floats:
        """The parameters, followed by the result of each scale function."""
        if not self.functions:
            return x
        scales = [
            _scale(name, each, x[indices]) for name, each, indices in self.functions
        ]
        return np.concatenate([x, *scales])

    def fold(self, x: Floats, by_extended: Floats) -> Floats:
        """Derivatives by ``x``, from those by ``extend(x)`` along the first axis."""
        by_x = by_extended[: len(x)]
        for place, (name, function, indices) in enumerate(self.functions, start=len(x)):
            slopes = with_derivatives(
                functools.partial(_scale, name, function),
                x[indices],
                list(function.parameters.values()),
            )
            by_x[indices] += np.multiply.outer(slopes[1:, 0], by_extended[place])
        return by_x

    def __call__(self, x: Floats) -> Floats:
        out = np.empty(self.rows)
        modifiers.coefficients(self.extend(x), self.modifiers, self.templates, out)
        return out

    def jacobian(self, x: Floats) -> Floats:
        """Derivatives of the coefficients, with shape (parameters, rows)."""
        extended = self.extend(x)
        out = np.empty((self.rows, len(extended)))
        for unit, row in zip(np.eye(self.rows), out, strict=True):
            modifiers.pull_back(extended, self.modifiers, self.templates, unit, row)
        return self.fold(x, out.T)


def _scale(name: str, function: UserFunction, values: Floats) -> Floats:
    scale = np.asarray(function(values), np.float64).ravel()
    if len(scale) != 1 or not np.isfinite(scale[0]):
        raise ValueError(
            f"The scale of sample {name!r} is {scale} at {describe(function.parameters, values)}. It "
            "must be one finite number; limit the parameters to where it is."
        )
    return scale
