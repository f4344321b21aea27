"""Channels and constraints as one compiled ``Objective``."""

import ctypes
import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numba
import numpy as np

from finitemc._jit import threads
from finitemc._jit.calls import Callback, take_error
from finitemc._jit.compilation import address, entry, routine_address
from finitemc._jit.intrinsics import LANES
from finitemc._jit.records import Records
from finitemc._math import lapack
from finitemc._math.vectors import padded
from finitemc._typing import Floats, Ints
from finitemc.debiasing import noise_kernel
from finitemc.engine.channel import Channel
from finitemc.engine.kernel import (
    barrier,
    bins,
    evaluate,
    externals,
    fixed_variance,
    hessian,
    layout,
    scales,
)
from finitemc.engine.objective import FISHER, GRADIENT, VALUE, Objective
from finitemc.engine.table import Room
from finitemc.model.component import Source
from finitemc.model.templates.source import TemplateSource

if TYPE_CHECKING:
    from finitemc.engine.terms import Gaussian

#: Of an error: the step for second derivatives, if the first are exact, and if they are not.
_FINE_STEP, _COARSE_STEP = 1e-4, 1e-3
_NOTHING = np.empty(0)
_ROW = numba.float64[::1]


class Packed:
    """It answers requests up to ``order``, and compiles no more than those need.

    Sources that can do without Python do, and fall back on it where they are undefined. With a
    ``barrier_height``, an array that may change, likelihoods get ``engine.kernel.barrier``.
    """

    def __init__(
        self,
        size: int,
        channels: Sequence[tuple[Channel, Ints]],
        gaussians: Sequence[tuple["Gaussian", Ints]],
        order: int,
        barrier_height: Floats | None = None,
    ) -> None:
        self._barrier_height = barrier_height
        self.size, self._order = size, order
        wholes = [pair for pair in channels if pair[0].likelihood.routines is None]
        if order < FISHER:  # else they lend the solver a curvature
            channels = [pair for pair in channels if pair[0].likelihood.routines]
        self.stride = padded(size + sum(len(c.table.functions) for c, _ in channels))
        self._room, self._shifted = Room(), 0
        self._room.take(self.stride)
        self._functions: list[dict[str, Any]] = []
        self._sources: list[dict[str, Any]] = []
        self.bins = 0
        terms = [self._term(channel, indices) for channel, indices in channels]
        outside = self._functions + [self._whole(*pair) for pair in wholes]
        self.calls_python = any(
            isinstance(each["routine"], Callback) for each in outside + self._sources
        )
        all_externals = Records(layout.External, *outside, *self._sources)
        for term in terms:
            skipped = len(outside) + term["externals"]
            term["externals"] = (
                all_externals.address + skipped * layout.External.dtype.itemsize
            )
        tables = [channel.table for channel, _ in channels]
        self.uses_blas = order >= FISHER and any(
            table.directions >= hessian.MANY_DIRECTIONS for table in tables
        )
        shared = order < FISHER and any(table.fields["pieces"] > 1 for table in tables)
        plan = {
            "size": size,
            "stride": self.stride,
            "terms": Records(layout.Term, *terms),
            "term_count": len(terms),
            "gaussians": Records(layout.Gaussian, *(_gaussian(*g) for g in gaussians)),
            "gaussian_count": len(gaussians),
            "externals": all_externals,
            "function_count": len(self._functions),
            "whole_count": len(wholes),
            "external_count": len(outside) + len(self._sources),
            "at_shifted": self._room.take(self._shifted * (order >= FISHER)),
            "at_channel": self._room.size,
            "spread": shared and _spread(),
            "dgemm": self.uses_blas and lapack.routine("dgemm"),
        }
        small = max((table.small_room for table in tables), default=0)
        large = max((table.large_room(self.stride) for table in tables), default=0)
        self._objective = Records(
            Objective,
            {
                "evaluate": address(evaluate.evaluate),
                "context": Records(layout.Plan, plan | _routines(order >= FISHER)),
                "size": size,
                "stride": self.stride,
                "small_scratch": self._room.size + small,
                "large_scratch": self._room.size + large,
                "incomplete": any(each["size"] for each in outside + self._sources),
            },
        )
        self.address = self._objective.address

    def _external(
        self,
        routine: Callback,
        indices: Ints,
        length: int,
        step: float,
        compiled: tuple[int, Any] | None = None,
    ) -> dict[str, Any]:
        results = length * (1 + len(indices) * (self._order > VALUE))
        self._shifted = max(self._shifted, results)
        return {
            "routine": compiled[0] if compiled else routine,
            "context": compiled[1] if compiled else 0,
            "fallback": routine if compiled else 0,
            "size": len(indices),
            "indices": indices,
            "length": length,
            "step": step,
            "at_known": self._room.take(1 + len(indices)),
            "at_results": self._room.take(results),
            "at_slopes": self._room.take(length * (self._order > VALUE)),
        }

    def _term(self, channel: Channel, indices: Ints) -> dict[str, Any]:
        table, model = channel.table, channel.model
        results = self.size + len(self._functions) + np.arange(len(table.functions))
        for i in table.functions:
            function = table.templates[i].function
            own = indices[model.indices[i][: len(function.parameters)]]
            routine = _callback(lambda _, known=function: known, len(own), 1)  # type: ignore[misc]
            step = _step(function.function, channel)
            self._functions.append(
                self._external(routine, own, 1, step, function.function.compiled())
            )
        term = {
            "channel": Records(
                layout.Channel, table.fields | self._routine_fields(channel)
            ),
            "indices": np.concatenate([indices, results]),
            "externals": len(self._sources),
            "external_count": len(table.others),
            "first_bin": self.bins,
        }
        self._sources += [self._source(channel, i, indices) for i in table.others]
        self.bins += len(channel.bins)
        return term

    def _routine_fields(self, channel: Channel) -> dict[str, Any]:
        if (routines := channel.likelihood.routines) is None:
            return {}
        options = np.atleast_2d(channel.likelihood.kernel_options(channel))
        fields = {
            "value_routine": routine_address(routines.value),
            "slope_routine": self._order and routine_address(routines.gradient),
        }
        each = [fields | {"options": row} for row in options]
        whole = fields | {
            "options": options,
            "options_stride": options.shape[1] * (len(each) > 1),
        }
        if (terms := channel.fixed_variance) is not None:
            rows = np.pad(terms[..., channel.bins, :], ((0, 0), (0, LANES), (0, 0)))
            each, whole = _around(
                fixed_variance,
                fixed_variance.Held,
                [each[0] | {"terms": row} for row in rows],
            )
        if self._barrier_height is not None:
            height = {"height": self._barrier_height}
            each, whole = _around(
                barrier, barrier.Barrier, [row | height for row in each]
            )
        return whole

    def _source(self, channel: Channel, index: int, indices: Ints) -> dict[str, Any]:
        source = channel.likelihood.encoded(channel.model.sources[index])
        factors = channel.draws and channel.draws.factors[index]
        own, length = indices[channel.model.indices[index]], 2 * channel.grid.size

        def toy(number: int) -> Source:
            return source if factors is None else source.repeated(factors[number])

        # Python remembers a result, which pays where a minimiser moves one parameter of many.
        wanted = (
            self._order >= FISHER
            or 2 * len(own) > self.size
            or isinstance(source, TemplateSource)
        )
        compiled = source.compiled(factors) if wanted else None
        self._shifted = max(self._shifted, len(own) ** 2 * source.has_hessian)
        external = self._external(
            _callback(toy, len(own), length),
            own,
            length,
            _step(source, channel),
            compiled,
        )
        return external | {"has_hessian": source.has_hessian and not compiled}

    def _whole(self, channel: Channel, indices: Ints) -> dict[str, Any]:
        routine = _callback(
            lambda i: channel.likelihood.whole(channel.toy(i)), len(indices), 1
        )
        exact = all(each.exact_derivatives for each in channel.model.sources)
        return self._external(
            routine, indices, 1, _FINE_STEP if exact else _COARSE_STEP
        ) | {"central": 1}

    @property
    def value_kernel(self) -> Any:
        """A function of ``address`` and the packed parameters, for the quickest call."""
        return entry(evaluate.value_at, numba.int64, numba.typeof(b""))

    def raise_error(self, value: float) -> None:
        """Raise what made a value NaN or −∞, if that was an error in Python."""
        if error := take_error(aborted=value < 0):
            raise error

    def _answer(
        self, order: int, toy: int, points: Floats, out: Floats, predictions: Floats
    ) -> float:
        value: float = _answer()(self.address, order, toy, points, out, predictions)
        if not value > -math.inf:
            self.raise_error(value)
            out[:] = math.nan
        return value

    def value(self, x: Floats, toy: int = 0) -> float:
        """−ln L, less constants."""
        return self._answer(VALUE, toy, x, _NOTHING, _NOTHING)

    def predictions(self, x: Floats, toy: int = 0) -> Floats:
        """sumw in all fitted bins, scaled as the data."""
        found = np.full(self.bins, math.nan)
        self._answer(VALUE, toy, x, _NOTHING, found)
        return found

    def gradient(self, x: Floats) -> Floats:
        """The derivatives of ``value``."""
        out = np.empty(self.stride)
        self._answer(GRADIENT, 0, x, out, _NOTHING)
        return out[: self.size]

    def expansion(
        self, points: Floats, order: int, toy: int = 0
    ) -> tuple[float, Floats, Floats]:
        """The value, the gradient and the curvature; see ``evaluate.answer`` for ``points``."""
        out = np.empty((1 + self.stride * (order >= FISHER), self.stride))
        value = self._answer(order, toy, points.ravel(), out.ravel(), _NOTHING)
        return value, out[0, : self.size], out[1 : 1 + self.size, : self.size]

    def misled(
        self, x: Floats, bounds: Floats, covariance: Floats
    ) -> tuple[int, Floats]:
        """The parameter that the MC's noise misleads most, or −1; see ``debiasing.noise_kernel``."""
        report = np.empty(noise_kernel.REPORT_SIZE)
        worst = _judge()(self.address, x, bounds, covariance, report)
        if worst < 0:
            take_error(aborted=False)
        return worst, report


def _step(source: Any, channel: Channel) -> float:
    if not channel.likelihood.routines:
        return 0.0
    return _FINE_STEP if source.exact_derivatives else _COARSE_STEP


def _around(
    module: Any, kind: Any, toys: list[dict[str, Any]]
) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    """A likelihood that calls another: its fields for each variant, and for all."""
    fields = {
        "value_routine": address(module.value),
        "slope_routine": address(module.slope),
    }
    each = [fields | {"options": Records(kind, row)} for row in toys]
    stride = kind.dtype.itemsize // 8 * (len(toys) > 1)
    return each, fields | {
        "options": Records(kind, *toys),
        "options_stride": stride,
    }


@functools.cache
def _judge() -> Any:
    return entry(
        noise_kernel.judge, numba.int64, _ROW, *[numba.float64[:, ::1]] * 2, _ROW
    )


@functools.cache
def _answer() -> Any:
    return entry(evaluate.answer, *[numba.int64] * 3, *[_ROW] * 3)


@functools.cache
def _routines(curvature: bool) -> dict[str, int]:
    wanted: list[Any] = [bins.sum_piece]
    wanted += [
        hessian.bend_block,
        scales.bend_scales,
        externals.finish_curvature,
    ] * curvature
    return {each.__name__: address(each) for each in wanted}


@functools.cache
def _spread() -> Callback:
    kernel = entry(evaluate.visit_piece, numba.int64, numba.int64)

    def share(call: Any) -> None:
        threads.each(functools.partial(kernel, call.context), range(call.toy))

    return Callback(share)


def _callback(toy: Callable[[int], Any], size: int, length: int) -> Callback:
    """A routine that asks ``variant(number)``, which has a source's ``evaluate``."""
    toy = functools.lru_cache(maxsize=1)(toy)

    @np.errstate(all="ignore")
    def answer(call: Any) -> None:
        values = np.frombuffer(ctypes.string_at(call.values, 8 * size))
        if call.slopes:
            slopes = np.frombuffer(ctypes.string_at(call.slopes, 8 * length))
            found, wanted = (
                toy(call.toy).second_derivatives(values, slopes),
                size**2,
            )
        else:
            found = toy(call.toy).evaluate(values, call.derivatives > 0)
            wanted = length * (1 + size * call.derivatives)
        if found.size != wanted or found.itemsize != 8:
            raise TypeError(
                f"A source gave {found.size} × {found.dtype}, not {wanted} doubles."
            )
        ctypes.memmove(call.out, found.tobytes(), 8 * wanted)

    return Callback(answer)


def _gaussian(gaussian: "Gaussian", indices: Ints) -> dict[str, Any]:
    return {
        "size": len(indices),
        "indices": indices,
        "centre": gaussian.centre,
        "centre_stride": len(indices) * (gaussian.centre.ndim == 2),
        "precision": gaussian.precision
        if gaussian.above is None
        else np.append(gaussian.precision, 1 / gaussian.above),
        "above": 0 if gaussian.above is None else len(indices),
        "correlated": gaussian.covariance.ndim == 2,
    }
