"""A model and data, packed for the kernels."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numba
import numpy as np

from finitemc._typing import Floats, Ints
from finitemc.kernels import driver, threads
from finitemc.kernels.blocks import BLOCK, LANES, Likelihood, Routine, address
from finitemc.kernels.modifiers import MODIFIER
from finitemc.model.model import Model
from finitemc.model.template_source import TemplateSource, stacked_rows

# A piece takes about 0.3 ms, which pays for handing it to a thread.
_ROWS_PER_PIECE = 3000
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
            return moments[..., self.bins]
        return moments[..., self.bins] * np.stack([self.scale, self.scale**2])


class Evaluator(Protocol):
    """A cost as a function of the parameter vector."""

    def value(self, x: Floats) -> float: ...

    def gradient(self, x: Floats) -> Floats: ...


@functools.cache
def _entry(kernel: Any, outputs: int) -> Any:
    """The compiled kernel itself: Numba's type dispatch would double a small call."""
    vector, matrix = numba.float64[::1], numba.float64[:, ::1]
    fixed = numba.int64[::1], numba.float64[:, :, ::1], numba.from_dtype(MODIFIER)[::1]
    return kernel.compile((*fixed, vector, *(vector, matrix) * (1 + outputs)))


class KernelEvaluator:
    """Evaluates ``factor`` × (the likelihood's sum) + ``constant`` with ``kernels.driver``."""

    def __init__(
        self,
        likelihood: Likelihood,
        options: Floats,
        model: Model,
        selection: Selection,
        factor: float = 1.0,
        constant: float = 0.0,
    ) -> None:
        self._likelihood = likelihood
        self._selection = selection
        self._coefficients = model.coefficients
        self._factor, self._constant = factor, constant
        self._others = [
            (source, index)
            for source, index in zip(model.sources, model.indices, strict=True)
            if not isinstance(source, TemplateSource)
        ]
        self._table = _pack(model, selection)
        self._arrays = self._table, self._coefficients.modifiers, options
        self._totals = self._pieces(_entry(driver.total, 0), likelihood.value)
        self._simple = not (
            self._others or self._coefficients.functions or len(self._totals) > 1
        )

    def _pieces(self, kernel: Any, routine: Routine) -> list[Callable[..., Any]]:
        """Calls for fixed ranges of blocks, so that no sum depends on the threads."""
        blocks, rows, _ = self._table.shape
        likelihood = self._likelihood
        load = rows + _LIKELIHOOD_ROWS * (1 + likelihood.per_source * rows // 4)
        pieces = max(1, min(blocks, 2 * (blocks * load // (2 * _ROWS_PER_PIECE))))
        layout = (
            address(routine),
            len(self._selection.counts),
            self._coefficients.templates,
            likelihood.per_source,
            likelihood.quadratic,
        )
        return [
            functools.partial(
                kernel,
                np.array([*layout, blocks * i // pieces, blocks * (i + 1) // pieces]),
                *self._arrays,
            )
            for i in range(pieces)
        ]

    @functools.cached_property
    def _gradients(self) -> list[Callable[..., Any]]:
        return self._pieces(_entry(driver.gradient, 1), self._likelihood.gradient)

    def _extra(self, x: Floats, derivatives: bool) -> tuple[Floats, list[Floats]]:
        if not self._others:
            return _NO_EXTRA, []
        results = [
            self._selection.take(source.evaluate(x[index], derivatives))
            for source, index in self._others
        ]
        rows = np.concatenate([each[0] for each in results])
        return np.ascontiguousarray(rows), results

    def value(self, x: Floats) -> float:
        totals = self._totals
        if self._simple:
            return self._factor * totals[0](x, _NO_EXTRA) + self._constant  # type: ignore[no-any-return]
        extended, extra = self._coefficients.extend(x), self._extra(x, False)[0]
        parts = [0.0] * len(totals)

        def task(first: int, stop: int) -> None:
            for piece in range(first, stop):
                parts[piece] = totals[piece](extended, extra)

        threads.run(task, len(totals))
        return self._factor * math.fsum(parts) + self._constant

    def gradient(self, x: Floats) -> Floats:
        gradients = self._gradients
        if self._simple:
            by_x = np.empty(len(x))
            gradients[0](x, _NO_EXTRA, by_x, _NO_EXTRA)
            return by_x if self._factor == 1 else self._factor * by_x
        extended = self._coefficients.extend(x)
        extra, results = self._extra(x, True)
        parts, by_extra = np.empty((len(gradients), len(extended))), np.empty(extra.shape)

        def task(first: int, stop: int) -> None:
            for piece in range(first, stop):
                gradients[piece](extended, extra, parts[piece], by_extra)

        threads.run(task, len(gradients))
        by_x = self._coefficients.fold(x, parts.sum(axis=0))
        for j, ((_, index), result) in enumerate(zip(self._others, results, strict=True)):
            by_x[index] += np.einsum("pmb,mb->p", result[1:], by_extra[2 * j : 2 * j + 2])
        return self._factor * by_x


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
