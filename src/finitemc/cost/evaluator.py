"""A model and data, packed for the kernels."""

import functools
from typing import Any, NamedTuple, Protocol

import numba
import numpy as np
from numpy.typing import NDArray

from finitemc._typing import Floats, Ints
from finitemc.kernels import driver, threads
from finitemc.kernels.blocks import BLOCK, Likelihood, address
from finitemc.kernels.intrinsics import LANES
from finitemc.model.model import Model
from finitemc.model.template_source import TemplateSource, stacked_rows

# A piece of this size takes about 60 µs, which pays for waking a thread.
_ROWS_PER_PIECE = 1000
_MOST_PIECES = 16
# The likelihood takes about as long as summing this many rows.
_LIKELIHOOD_ROWS = 30
_NO_EXTRA = np.empty((0, 0))


class Selection(NamedTuple):
    """The bins that enter a cost."""

    bins: Ints | slice
    #: Their counts, after scaling.
    counts: Floats
    #: The Bohm–Zech factor of each, for weighted data.
    scale: Floats | None

    def take(self, moments: Floats) -> Floats:
        """Select and scale sumw and sumw2, which stand along the last axis but one."""
        if self.scale is None:
            return moments if isinstance(self.bins, slice) else moments[..., self.bins]
        return moments[..., self.bins] * np.stack([self.scale, self.scale**2])


class Evaluator(Protocol):
    """A cost as a function of its parameters, packed as doubles for the value."""

    def value(self, packed: bytes) -> float: ...

    def gradient(self, x: Floats) -> Floats: ...


@functools.cache
def _entry(kernel: Any) -> Any:
    """The compiled kernel itself: Numba's type dispatch would double a small call."""
    plans, packed = numba.from_dtype(driver.PLAN)[::1], numba.typeof(b"")
    arrays = numba.float64[::1], numba.float64[:, ::1]
    of_value = kernel is driver.total
    return kernel.compile(
        (packed, arrays[1], plans) if of_value else (plans, *arrays, *arrays)
    )


class KernelEvaluator:
    """Evaluates ``constant`` + ``factor`` × a likelihood's sum, with ``kernels.driver``."""

    def __init__(
        self,
        likelihood: Likelihood,
        options: Floats,
        model: Model,
        selection: Selection,
        factor: float,
        constant: float,
    ) -> None:
        self._likelihood, self._selection, self._constant = (
            likelihood,
            selection,
            constant,
        )
        coefficients = self._coefficients = model.coefficients
        self._others = [
            (source, index)
            for source, index in zip(model.sources, model.indices, strict=True)
            if not isinstance(source, TemplateSource)
        ]
        # Plans hold addresses only, so the arrays must live as long as this object.
        self._table, self._options = _pack(model, selection), options
        self._shared_fields = (
            factor,
            self._table.ctypes.data,
            len(selection.counts),
            coefficients.rows,
            self._table.shape[2],
            coefficients.templates,
            coefficients.modifiers.ctypes.data,
            len(coefficients.modifiers),
            options.ctypes.data,
            likelihood.per_source * len(model.sources),
            likelihood.quadratic,
        )
        self._total = _entry(driver.total)
        self._value_plans = self._plans()
        self._needs_python = bool(self._others or coefficients.functions)

    def _plans(self) -> list[NDArray[np.void]]:
        """Plans for fixed ranges of blocks, so that no sum depends on the threads."""
        blocks, rows, _ = self._table.shape
        load = rows + _LIKELIHOOD_ROWS * (1 + self._likelihood.per_source * rows // 4)
        pieces = threads.pieces(
            blocks * load / _ROWS_PER_PIECE, min(blocks, _MOST_PIECES)
        )
        plans = []
        for i in range(pieces):
            span = blocks * i // pieces, blocks * (i + 1) // pieces
            constant = self._constant if i == 0 else 0.0
            fields = (
                address(self._likelihood.value),
                *span,
                constant,
                *self._shared_fields,
            )
            plans.append(np.array([fields], driver.PLAN))
        return plans

    @functools.cached_property
    def _gradient_plans(self) -> list[NDArray[np.void]]:
        plans = [plan.copy() for plan in self._value_plans]
        for plan in plans:
            plan["routine"] = address(self._likelihood.gradient)
        return plans

    def _evaluate_others(
        self, x: Floats, derivatives: bool
    ) -> tuple[Floats, list[Floats]]:
        """The kernels' ``extra`` rows, and each source's result."""
        take = self._selection.take
        results = [
            take(each.evaluate(x[index], derivatives)) for each, index in self._others
        ]
        if len(results) > 1:
            return np.ascontiguousarray(
                np.concatenate([each[0] for each in results])
            ), results
        return np.ascontiguousarray(results[0][0]) if results else _NO_EXTRA, results

    def value(self, packed: bytes) -> float:
        plans, extra = self._value_plans, _NO_EXTRA
        if self._needs_python:
            x = np.frombuffer(packed)
            extra = self._evaluate_others(x, False)[0]
            packed = self._coefficients.extend(x).tobytes()
        if len(plans) == 1:
            return self._total(packed, extra, plans[0])  # type: ignore[no-any-return]
        parts: list[float] = threads.each(
            functools.partial(self._total, packed, extra), plans
        )
        return sum(parts)

    def gradient(self, x: Floats) -> Floats:
        kernel, plans = _entry(driver.gradient), self._gradient_plans
        if len(plans) == 1 and not self._needs_python:
            by_x = np.empty(len(x))
            kernel(plans[0], x, _NO_EXTRA, by_x, _NO_EXTRA)
            return by_x
        extended = self._coefficients.extend(x)
        extra, results = self._evaluate_others(x, True)
        by_extra = np.empty(extra.shape)

        def piece(plan: NDArray[np.void]) -> Floats:
            part = np.empty(len(extended))
            kernel(plan, extended, extra, part, by_extra)
            return part

        by_x = self._coefficients.fold(
            x, functools.reduce(np.add, threads.each(piece, plans))
        )
        for j, result in enumerate(results):
            slopes = by_extra[2 * j : 2 * j + 2].ravel()
            by_x[self._others[j][1]] += (
                result[1:].reshape(len(result) - 1, len(slopes)).dot(slopes)
            )
        return by_x


def _pack(model: Model, selection: Selection) -> Floats:
    """The table of ``kernels.driver``: each block's rows lie together in memory."""
    count, coefficients = len(selection.counts), model.coefficients
    width = min(BLOCK, -(-max(count, 1) // LANES) * LANES)
    blocks = -(-count // width)
    rows = np.zeros((coefficients.rows + 1, blocks * width))
    rows[-1, :count] = selection.counts
    if templates := model.templates:
        rows[:-1, :count] = np.concatenate(stacked_rows(templates))[:, selection.bins]
    if selection.scale is not None:
        rows[:-1, :count] *= selection.scale
        rows[1 : 2 * coefficients.templates : 2, :count] *= selection.scale
    return np.ascontiguousarray(rows.reshape(len(rows), blocks, width).swapaxes(0, 1))
