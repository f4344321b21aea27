"""Channels and constraints, packed into records as one compiled ``Objective``."""

import ctypes
import functools
import math
from collections.abc import Sequence
from typing import Any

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
from finitemc.description.constraints import Gaussian
from finitemc.engine.channel import Channel
from finitemc.engine.externals import Externals, Fields
from finitemc.engine.kernel import (
    barrier,
    bins,
    evaluate,
    externals,
    fixed_variance,
    hessian,
    layout,
    morphed,
    templates,
)
from finitemc.engine.objective import FISHER, GRADIENT, VALUE, Objective
from finitemc.engine.scratch import Scratch
from finitemc.engine.watch import WATCH
from finitemc.likelihoods.by_event import EventLikelihood

_NOTHING = np.empty(0)
_ROW = numba.float64[::1]


class Packed:
    """It answers requests up to ``order``, and compiles no more than those need.

    Sources run without Python if they can, and fall back on it where they are undefined. With
    a ``barrier_height``, an array that may change, each likelihood gets ``kernel.barrier``.
    """

    def __init__(
        self,
        size: int,
        channels: Sequence[tuple[Channel, Ints]],
        gaussians: Sequence[tuple[Gaussian, Ints]],
        order: int,
        barrier_height: Floats | None = None,
    ) -> None:
        self.size = size
        self._order = order
        self._barrier_height = barrier_height
        # A likelihood of single events is an external. Its table only gives a Fisher information.
        tabled = [
            pair for pair in channels if pair[0].likelihood.value or order >= FISHER
        ]
        tables = [channel.table for channel, _ in tabled]
        #: The length of a gradient, and of a Hessian's rows.
        self.stride = padded(size + sum(len(table.functions) for table in tables))
        #: The number of fitted bins.
        self.bins = 0
        scratch = Scratch()
        scratch.take(self.stride)  # the parameters, and the results of scale functions
        called = Externals(size, order, scratch)
        terms = [self._term(channel, indices, called) for channel, indices in tabled]
        for channel, indices in channels:
            if isinstance(channel.likelihood, EventLikelihood):
                called.add_likelihood(channel, channel.likelihood, indices)

        self.calls_python = any("routine" not in each for each in called.general)
        self.uses_blas = order >= FISHER and any(
            table.directions >= hessian.MANY_DIRECTIONS for table in tables
        )
        uses_threads = order < FISHER and any(
            table.fields["pieces"] > 1 for table in tables
        )
        plan = {
            "size": size,
            "stride": self.stride,
            "gaussians": Records(
                layout.GaussianRecord, *(_gaussian(*g) for g in gaussians)
            ),
            "gaussian_count": len(gaussians),
            "at_shifted": scratch.take(called.most_results if order >= FISHER else 0),
            "at_channel": scratch.size,
            "watch": WATCH,
            "dgemm": lapack.routine("dgemm") if self.uses_blas else 0,
        }
        if uses_threads:
            plan |= _for_threads()
        plan |= _terms_and_externals(terms, called)
        plan |= _routines(order >= FISHER, bool(called.morphs))
        small = max((table.small_scratch for table in tables), default=0)
        large = max((table.large_scratch(self.stride) for table in tables), default=0)
        objective = {
            "evaluate": address(evaluate.evaluate),
            "context": Records(layout.Plan, plan),
            "size": size,
            "stride": self.stride,
            "small_scratch": scratch.size + small,
            "large_scratch": scratch.size + large,
            "incomplete": any(each["size"] for each in called.general),
            "watch": WATCH,
        }
        self._objective = Records(Objective, objective)
        self.address = self._objective.address

    def _term(self, channel: Channel, indices: Ints, called: Externals) -> Fields:
        """The fields of a channel's ``TermRecord``, with its externals as numbers within their kinds."""
        table = channel.table
        results = self.size + len(called.functions) + np.arange(len(table.functions))
        term = {
            "channel": Records(
                layout.ChannelRecord, table.fields | self._likelihood(channel)
            ),
            "indices": np.concatenate([indices, results]),
            "externals": len(called.sources),
            "external_count": len(table.others),
            "morphs": len(called.morphs),
            "morph_count": len(table.morphed),
            "first_bin": self.bins,
        }
        for number in table.functions:
            called.add_scale_function(channel, number, indices)
        for number in table.others:
            called.add_source(channel, number, indices)
        for number in table.morphed:
            called.add_morph(channel, number, indices)
        self.bins += len(channel.bins)
        return term

    def _likelihood(self, channel: Channel) -> Fields:
        """The fields of a ``ChannelRecord`` for the likelihood's routines and options."""
        likelihood = channel.likelihood
        if likelihood.value is None or likelihood.gradient is None:
            return {}
        options = np.atleast_2d(likelihood.kernel_options(channel))
        routines = {
            "value_routine": routine_address(likelihood.value),
            "gradient_routine": routine_address(likelihood.gradient)
            if self._order
            else 0,
        }
        stride = options.shape[1] if len(options) > 1 else 0
        fields = routines | {"options": options, "options_stride": stride}
        by_toy = [routines | {"options": row} for row in options]
        if channel.fixed_variance is not None and likelihood.nuisances is None:
            terms = channel.fixed_variance[..., channel.bins, :]
            terms = np.pad(terms, ((0, 0), (0, LANES), (0, 0)))
            inner = [by_toy[0] | {"terms": row} for row in terms]
            by_toy, fields = _wrapped(
                fixed_variance, fixed_variance.FixedVariance, inner
            )
        if self._barrier_height is not None:
            inner = [each | {"height": self._barrier_height} for each in by_toy]
            by_toy, fields = _wrapped(barrier, barrier.Barrier, inner)
        return fields

    @property
    def value_kernel(self) -> Any:
        """A function of ``address`` and the parameters as bytes, for the quickest call."""
        return entry(evaluate.value_at, numba.int64, numba.typeof(b""))

    def raise_error(self, value: float) -> None:
        """Raise the error in Python for which a kernel gave −∞ as its value."""
        if value == -math.inf and (error := take_error()) is not None:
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
        rows = 1 + self.stride if order >= FISHER else 1
        out = np.empty((rows, self.stride))
        value = self._answer(order, toy, points.ravel(), out.ravel(), _NOTHING)
        return value, out[0, : self.size], out[1 : 1 + self.size, : self.size]


def _terms_and_externals(terms: list[Fields], called: Externals) -> Fields:
    """The plan's fields for both. Each term gets pointers to its own externals."""
    general = called.general
    records = Records(layout.ExternalRecord, *general, *called.morphs)
    size = layout.ExternalRecord.dtype.itemsize
    first_source = len(general) - len(called.sources)
    for term in terms:
        term["externals"] = records.address + (first_source + term["externals"]) * size
        term["morphs"] = records.address + (len(general) + term["morphs"]) * size
    return {
        "terms": Records(layout.TermRecord, *terms),
        "term_count": len(terms),
        "externals": records,
        "function_count": len(called.functions),
        "likelihood_count": len(called.likelihoods),
        "external_count": len(general),
        "morph_count": len(called.morphs),
    }


def _gaussian(gaussian: Gaussian, indices: Ints) -> Fields:
    return {
        "size": len(indices),
        "indices": indices,
        "centre": gaussian.centre,
        "centre_stride": len(indices) if gaussian.centre.ndim == 2 else 0,
        "precision_below": gaussian.precision,
        "precision_above": gaussian.precision_above,
        "correlated": gaussian.is_correlated,
    }


def _wrapped(
    module: Any, record: Any, inner: list[Fields]
) -> tuple[list[Fields], Fields]:
    """A likelihood that calls another, given that one's record for each toy.

    Returns its own fields for each toy, and for all at once.
    """
    routines = {
        "value_routine": address(module.value),
        "gradient_routine": address(module.gradient),
    }
    by_toy = [routines | {"options": Records(record, each)} for each in inner]
    stride = record.dtype.itemsize // 8 if len(inner) > 1 else 0
    return by_toy, routines | {
        "options": Records(record, *inner),
        "options_stride": stride,
    }


@functools.cache
def _answer() -> Any:
    return entry(evaluate.answer, *[numba.int64] * 3, *[_ROW] * 3)


@functools.cache
def _routines(with_hessian: bool, with_morphs: bool) -> dict[str, int]:
    """The parts of the kernel that it calls by address, so that each is compiled only if needed."""
    wanted: list[Any] = [bins.sum_piece]
    if with_hessian:
        wanted += [
            hessian.add_block_hessian,
            templates.chain_hessian,
            externals.finish_hessian,
        ]
    if with_morphs:
        wanted.append(morphed.linearise)
    if with_morphs and with_hessian:
        wanted.append(morphed.store_adjoints)
    return {each.__name__: address(each) for each in wanted}


@functools.cache
def _for_threads() -> Fields:
    """The plan's fields with which threads share out a channel's pieces."""
    kernel = entry(evaluate.run_piece, numba.int64, numba.int64)

    def share(call: Any) -> None:
        pieces = ctypes.c_int64.from_address(call.context).value  # its first field
        threads.each(functools.partial(kernel, call.context), range(pieces))

    return {
        "uses_threads": True,
        "share_pieces": Callback(share),
        "dismiss_helpers": Callback(lambda _: threads.dismiss_helpers()),
    }
