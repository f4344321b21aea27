"""Any component times a factor."""

import copy
import functools
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from finitemc._jit.compilation import address
from finitemc._jit.records import Records
from finitemc._trace.bin_function import BinFunction
from finitemc._trace.user.arguments import PlainWeight
from finitemc._trace.user.user_function import UserFunction
from finitemc._typing import Bools, Floats
from finitemc.binning.grid import Grid
from finitemc.description.parameters import describe
from finitemc.model.component import Component, Events, Source
from finitemc.model.pseudo_events import squared
from finitemc.model.resampling import ResamplingUnits
from finitemc.model.scaled import kernel
from finitemc.model.templates.template import as_component
from finitemc.model.wrapper import Wrapper, product, ratio


class Scaled(Component):
    """Any component times a factor for each bin, such as a detector's response.

    Both functions take named parameters, as a `Template`'s scale does, and return a number or
    an array of the data's shape, in which an axis may have the length 1. They are compiled
    with exact derivatives if they can be, and otherwise run in Python.

    Parameters
    ----------
    component
        A component, or a histogram, which is a `Template` with a free scale.
    factor
        It multiplies ``sumw``, and its square multiplies ``sumw2``.
    variance
        It adds to ``sumw2``, as for the uncertainty of the factor itself.

    Examples
    --------
    >>> import finitemc as fm
    >>> slopes = np.array([0.5, 2.0])
    >>> sample = fm.Template([10, 20], 1.0, variance="poisson")
    >>> model = Scaled(sample, lambda dom=1.0: 1 + (dom - 1) * slopes)
    >>> fm.EffectiveBinnedNLL([11, 25], model).prediction([1.1])[0]
    array([10.5, 24. ])
    """

    def __init__(
        self,
        component: Any,
        factor: Callable[..., Any],
        variance: Callable[..., Any] | None = None,
    ) -> None:
        self._component = as_component(component, "the component of Scaled")
        self._histograms, self._observables = (
            self._component._histograms,
            self._component._observables,
        )
        self._functions = [_traced(factor, "The factor of Scaled")]
        if variance is not None:
            self._functions.append(_traced(variance, "The variance of Scaled"))

    def __repr__(self) -> str:
        return f"<{self._component!r} scaled by {list(self._functions[0].parameters)}>"

    def _bind(self, name: str, grid: Grid) -> Source:
        parts = [_Factor(name, each, grid) for each in self._functions]
        kind = ScaledSource if len(parts) == 1 else _WidenedSource
        return kind(self._component._bind(name, grid), *parts)


def _traced(given: Callable[..., Any], role: str) -> BinFunction:
    function = UserFunction(given, role, 0, [()])
    first = PlainWeight(function, [], ()).result(function.start)
    if hasattr(first, "axes") or (isinstance(first, tuple) and np.ndim(first[0])):
        raise TypeError(
            f"{role} must return a number or a plain array, not a {type(first).__name__}."
        )
    return BinFunction(function, np.shape(first))


class _Factor(Source):
    """A function's results and their squares, in the place of sumw and sumw2."""

    def __init__(self, name: str, function: BinFunction, grid: Grid) -> None:
        shape = function.shape
        fits = len(shape) == len(grid.shape) and all(
            n in (1, m) for n, m in zip(shape, grid.shape, strict=True)
        )
        if not (fits or shape in ((), (1,))):
            raise ValueError(
                f"{function.role}, in sample {name!r}, has the shape {shape}, but the data's bins "
                f"have {grid.shape}. Return that shape or one number; an axis may have the length 1."
            )
        self.name, self.parameters, self._function, self._grid = (
            name,
            function.parameters,
            function,
            grid,
        )
        self.exact_derivatives = function.exact_derivatives
        entries = np.arange(np.prod(shape, dtype=int))
        self._entries = np.broadcast_to(entries.reshape(shape), grid.shape).ravel()
        #: How many numbers a row of its compiled routine has.
        self.length = len(entries)

    def evaluate(self, values: Floats, derivatives: bool = False) -> Floats:
        rows = self._function.rows(values, derivatives)[:, self._entries]
        self.refuse(~np.isfinite(rows[0]), rows[0], values, "not finite")
        return np.stack([rows, squared(rows)], axis=1)

    def refuse(self, bad: Bools, found: Floats, values: Floats, fault: str) -> None:
        if bad.any():
            where = f"{self._function.role}, in sample {self.name!r} at {describe(self.parameters, values)},"
            self._grid.refuse(
                bad, found, f"{where} is {fault}", "Limit the parameters."
            )

    def repeated(self, factors: Floats) -> Self:
        return self

    def is_faithful(self, values: Floats) -> bool:
        return self._function.checks.passes(self.name, values)

    def may_jump(self) -> list[str]:
        return self._function.checks.may_jump

    def compiled(self, factors: Floats | None) -> tuple[int, Any] | None:
        return self._function.compiled(self._entries)


class ScaledSource(Wrapper):
    """The first part's sumw and sumw2 multiply the inner source's."""

    def __init__(self, inner: Source, *parts: Source) -> None:
        super().__init__(inner, [each.parameters for each in parts])
        self._parts = parts
        self.exact_derivatives &= all(each.exact_derivatives for each in parts)

    @property
    def occupied(self) -> Bools:  # type: ignore[override]
        return self.inner.occupied

    @property
    def counts(self) -> Floats | None:  # type: ignore[override]
        return self.inner.counts

    @property
    def yielding(self) -> Bools:
        return self.inner.yielding

    @property
    def keeps_total(self) -> bool:  # type: ignore[override]
        return self.inner.keeps_total

    def _part(self, number: int, values: Floats, derivatives: bool) -> Floats:
        rows = self._parts[number].evaluate(
            values[self.indices[1 + number]], derivatives
        )
        return self.spread(rows, 1 + number, derivatives)

    def evaluate(self, values: Floats, derivatives: bool = False) -> Floats:
        return product(
            self.inner_moments(values, derivatives), self._part(0, values, derivatives)
        )

    def events(self, values: Floats, derivatives: bool = False) -> Events | None:
        if (found := self.inner.events(values[self.indices[0]], derivatives)) is None:
            return None
        weights, shares = (
            self.spread(each, 0, derivatives)
            for each in (found.weights, found.share_rows)
        )
        on_sumw, on_sumw2 = self._part(0, values, derivatives).swapaxes(0, 1)
        bins = found.bins
        if isinstance(self._parts[0], _Factor):
            return found._replace(
                weights=product(weights, on_sumw[:, bins]),
                shares=None if found.shares is None else shares,
            )
        # A change of shape keeps each event's weight, and changes how often it counts.
        size = np.sqrt(on_sumw2[:1])
        size = np.concatenate([size, on_sumw2[1:] / (2 * size)])
        return found._replace(
            weights=product(weights, size[:, bins]),
            shares=product(shares, ratio(on_sumw, size)[:, bins]),
        )

    def resampling_units(self, values: Floats) -> ResamplingUnits:
        bins, sumw, sumw2 = self.inner.resampling_units(values[self.indices[0]])
        factors = self._part(0, values, False)[0][:, bins]
        return ResamplingUnits(bins, sumw * factors[0], sumw2 * factors[1])

    def left_occupied(self, factors: Floats) -> Bools:
        return self.inner.left_occupied(factors)

    def is_faithful(self, values: Floats) -> bool:
        pairs = zip(self._parts, self.indices[1:], strict=True)
        return all(
            [
                super().is_faithful(values),
                *(part.is_faithful(values[at]) for part, at in pairs),
            ]
        )

    def may_jump(self) -> list[str]:
        return [name for each in (self.inner, *self._parts) for name in each.may_jump()]

    def compiled(self, factors: Floats | None) -> tuple[int, Any] | None:
        bins, records = len(self.occupied), []
        for part, indices in zip((self.inner, *self._parts), self.indices, strict=True):
            if (
                found := part.compiled(factors if part is self.inner else None)
            ) is None:
                return None
            length = 1 if getattr(part, "length", 0) == 1 else bins
            records.append(
                {
                    "routine": found[0],
                    "context": found[1],
                    "size": len(indices),
                    "indices": indices,
                    "bins": length,
                }
            )
        fields = {
            "parameters": len(self.parameters),
            "bins": bins,
            "part_count": len(records),
        }
        return _routine(), Records(
            kernel.Scaled, fields | {"parts": Records(kernel.Part, *records)}
        )


class _WidenedSource(ScaledSource):
    """With a further variance. Toys redraw it bin by bin, so that they have that variance too."""

    counts = None
    _fluctuation: Floats | None = None

    def _moments(self, values: Floats, derivatives: bool) -> tuple[Floats, Floats]:
        """The scaled ones, and the further variance."""
        variance = self._part(1, values, derivatives)[:, 0]
        part = self._parts[1]
        assert isinstance(part, _Factor)
        part.refuse(variance[0] < 0, variance[0], values[self.indices[2]], "negative")
        return super().evaluate(values, derivatives), variance

    def evaluate(self, values: Floats, derivatives: bool = False) -> Floats:
        moments, variance = self._moments(values, derivatives)
        moments[:, 1] += variance
        return moments if self._fluctuation is None else moments * self._fluctuation

    def events(self, values: Floats, derivatives: bool = False) -> Events | None:
        if (found := super().events(values, derivatives)) is None:
            return None
        moments, variance = self._moments(values, derivatives)
        wider = ratio(moments[:, 1] + variance, moments[:, 1])[:, found.bins]
        times = (
            found.times
            if self._fluctuation is None
            else found.times * self._fluctuation[found.bins]
        )
        return Events(
            found.offsets,
            product(found.weights, wider),
            times,
            ratio(found.share_rows, wider),
        )

    resampling_units, event_counts, left_occupied = (
        Source.resampling_units,
        Source.event_counts,
        Source.left_occupied,
    )

    @property
    def unit_count(self) -> int:
        return len(self.occupied)

    @property
    def occupied(self) -> Bools:  # type: ignore[override]
        return (
            self.inner.occupied
            if self._fluctuation is None
            else self.inner.occupied & (self._fluctuation > 0)
        )

    def repeated(self, factors: Floats) -> Self:
        other = copy.copy(self)
        other._fluctuation = (
            factors if self._fluctuation is None else factors * self._fluctuation
        )
        other.generated = Source.generated
        return other

    def compiled(self, factors: Floats | None) -> tuple[int, Any] | None:
        return (
            super().compiled(None)
            if factors is None and self._fluctuation is None
            else None
        )


@functools.cache
def _routine() -> int:
    return address(kernel.moments)
