"""Records for the functions that the fused kernel calls: compiled ones, or Python's."""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from finitemc._jit.calls import UNDEFINED, UNDEFINED_ERRORS, Callback
from finitemc._jit.compilation import address
from finitemc._settings import isolated
from finitemc._typing import Floats, Ints
from finitemc.engine.channel import Channel
from finitemc.engine.objective import FISHER, VALUE
from finitemc.engine.scratch import Scratch
from finitemc.likelihoods.base import PerSampleLikelihood
from finitemc.likelihoods.by_event import EventLikelihood
from finitemc.model.source import Evaluable, Routine, Source
from finitemc.model.templates import morphing
from finitemc.model.templates.source import TemplateSource

# In errors: the step for differences of first derivatives that are exact, and that are not.
_FINE_STEP, _COARSE_STEP = 1e-4, 1e-3

Fields = dict[str, Any]


class Externals:
    """The fields of each ``ExternalRecord`` of a problem, by its kind."""

    def __init__(self, size: int, order: int, scratch: Scratch) -> None:
        self._size = size
        self._order = order
        self._scratch = scratch
        self.functions: list[Fields] = []
        self.likelihoods: list[Fields] = []
        self.sources: list[Fields] = []
        self.morphs: list[Fields] = []
        #: The most numbers that any of them returns.
        self.most_results = 0

    @property
    def general(self) -> list[Fields]:
        """All but the morphs. Their second derivatives may cost a call for each parameter."""
        return self.functions + self.likelihoods + self.sources

    def add_scale_function(self, channel: Channel, number: int, indices: Ints) -> None:
        """Add the scale function of the template with this number in the channel's model."""
        scale = channel.table.templates[number].scale
        assert scale is not None
        own = indices[channel.model.indices[number][: len(scale.parameters)]]
        fields = self._fields(lambda _: scale, own, 1, scale.compiled(None))
        self.functions.append(fields | {"step": _step(scale, channel)})

    def add_likelihood(
        self, channel: Channel, likelihood: EventLikelihood, indices: Ints
    ) -> None:
        """Add the value of a whole channel that has no block routines."""
        fields = self._fields(
            lambda toy: likelihood.of_channel(channel.toy(toy)), indices, 1
        )
        exact = all(each.exact_derivatives for each in channel.model.sources)
        step = _FINE_STEP if exact else _COARSE_STEP
        self.likelihoods.append(fields | {"step": step, "central": True})

    def add_source(self, channel: Channel, number: int, indices: Ints) -> None:
        """Add a source that is not in the channel's table."""
        source = channel.model.sources[number]
        factors = _factors(channel, number)
        own = indices[channel.model.indices[number]]

        def for_kernel(source: Source) -> Evaluable:
            if isinstance(channel.likelihood, PerSampleLikelihood):
                return channel.likelihood.kernel_input(source)
            return source

        evaluable = for_kernel(source)
        # The Python source caches its last result, which pays if Minuit mostly moves others' parameters.
        rarely_moves = self._order < FISHER and 2 * len(own) <= self._size
        remembers = rarely_moves and not isinstance(source, TemplateSource)
        compiled = None if remembers else evaluable.compiled(factors)
        fields = self._fields(
            lambda toy: for_kernel(_toy_of(source, factors, toy)),
            own,
            2 * channel.grid.size,
            compiled,
        )
        if compiled is None and evaluable.hessian is not None:
            fields |= self._with_hessian(len(own))
        self.sources.append(fields | {"step": _step(evaluable, channel)})

    def add_morph(self, channel: Channel, number: int, indices: Ints) -> None:
        """Add the yields of a template with Combine's morphing, before its factors."""
        template = channel.table.templates[number]
        shapes = template.shapes_alone()
        factors = _factors(channel, number)
        own = indices[channel.model.indices[number][template.effects.shapes.parameters]]
        fields = self._fields(
            lambda toy: _toy_of(shapes, factors, toy),
            own,
            2 * channel.grid.size,
            shapes.compiled(factors),
        )
        if self._order > FISHER:
            fields |= self._with_hessian(len(own), address(morphing.hessian))
        self.morphs.append(fields | {"step": _step(shapes, channel)})

    def _with_hessian(self, size: int, routine: int = 0) -> Fields:
        self.most_results = max(self.most_results, size**2)
        return {"has_hessian": True, "hessian_routine": routine}

    def _fields(
        self,
        of_toy: Callable[[int], Evaluable],
        indices: Ints,
        length: int,
        compiled: Routine | None = None,
    ) -> Fields:
        """The fields of a function with ``length`` results."""
        size = len(indices)
        differentiates = self._order > VALUE
        results = length * (1 + size) if differentiates else length
        self.most_results = max(self.most_results, results)
        fields = {
            "in_python": _callback(of_toy, size, length),
            "size": size,
            "indices": indices,
            "length": length,
            "at_known": self._scratch.take(1 + size),
            "at_results": self._scratch.take(results),
            "at_adjoints": self._scratch.take(length if differentiates else 0),
        }
        if compiled is None:
            return fields
        return fields | {"routine": compiled[0], "context": compiled[1]}


def _factors(channel: Channel, number: int) -> Floats | None:
    return None if channel.draws is None else channel.draws.factors[number]


def _toy_of(source: Source, factors: Floats | None, toy: int) -> Source:
    return source if factors is None else source.resampled(factors[toy])


def _step(function: Evaluable, channel: Channel) -> float:
    if isinstance(channel.likelihood, EventLikelihood):
        return 0.0  # the likelihood's own differences include this function's
    return _FINE_STEP if function.exact_derivatives else _COARSE_STEP


def _callback(of_toy: Callable[[int], Evaluable], size: int, length: int) -> Callback:
    """A function that answers a ``Call`` in Python."""
    of_toy = functools.lru_cache(maxsize=1)(of_toy)

    @isolated
    @np.errstate(all="ignore")
    def answer(call: Any) -> None:
        function = of_toy(call.toy)
        values = np.frombuffer(ctypes.string_at(call.values, 8 * size))
        if call.adjoints:
            assert function.hessian is not None
            adjoints = np.frombuffer(ctypes.string_at(call.adjoints, 8 * length))
            try:
                found = function.hessian(values, adjoints)
            except UNDEFINED_ERRORS:  # the kernel takes differences instead
                call.outcome = UNDEFINED
                return
            wanted = size**2
        else:
            found = function.evaluate(values, call.derivatives > 0)
            wanted = length * (1 + size * call.derivatives)
        if found.size != wanted or found.itemsize != 8:
            raise TypeError(
                f"A source gave {found.size} × {found.dtype}, not {wanted} doubles."
            )
        ctypes.memmove(call.out, found.tobytes(), 8 * wanted)

    return Callback(answer)
