"""Any cost as one list of terms."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from finitemc._typing import Bools, Floats, Ints
from finitemc.description.parameters import Parameter
from finitemc.engine import checks
from finitemc.engine.channel import Channel
from finitemc.engine.objective import EXACT, GRADIENT, VALUE
from finitemc.engine.packed import Packed
from finitemc.likelihoods.base import POISSON_FORM
from finitemc.likelihoods.blocks import FLOOR
from finitemc.model.component import Source


class Gaussian(NamedTuple):
    """A constraint. With variants, ``centre`` has a row for each."""

    centre: Floats
    #: A matrix, or its diagonal.
    covariance: Floats
    #: Whether `constrained` made it.
    automatic: bool = False
    #: If not ``None``, the variances above the centre; ``covariance`` has those below.
    above: Floats | None = None

    @property
    def variances(self) -> Floats:
        """The covariance's diagonal."""
        return (
            self.covariance.diagonal() if self.covariance.ndim == 2 else self.covariance
        )

    def beside(self, x: Floats) -> "Gaussian":
        """The symmetric one that it equals at ``x``."""
        if self.above is None:
            return self
        variances = np.where(x > self.centre, self.above, self.covariance)
        return self._replace(covariance=variances, above=None)

    @property
    def matrix(self) -> Floats:
        """The covariance, always as a matrix."""
        return (
            self.covariance if self.covariance.ndim == 2 else np.diag(self.covariance)
        )

    @property
    def precision(self) -> Floats:
        """The inverse of the covariance, in the same shape."""
        if self.covariance.ndim == 1:
            return 1 / self.covariance
        units = np.sqrt(np.outer(self.variances, self.variances))
        return np.ascontiguousarray(np.linalg.inv(self.covariance / units) / units)


class Offset(NamedTuple):
    """A constant, in units of χ²."""

    value: float


class OutsideCost(NamedTuple):
    """A function of somebody else's, which only Minuit can minimise."""

    function: Any
    #: A function like it, or something false.
    gradient: Any
    takes_array: bool
    errordef: float
    precision: float | None = None

    def call(self, function: Any, x: Floats) -> Any:
        """The function or the gradient, in units of χ²."""
        found = function(x) if self.takes_array else function(*x.tolist())
        return np.asarray(found, np.float64) / self.errordef


Term = Channel | Gaussian | Offset | OutsideCost
T = TypeVar("T", bound=Term)


class Total:
    """Terms, each with the places of its parameters among all."""

    def __init__(
        self,
        parameters: Mapping[str, Parameter],
        terms: Sequence[tuple[Term, Ints]],
        errordef: float,
    ) -> None:
        self.parameters, self.terms, self.errordef = parameters, terms, errordef
        self.channels, self.gaussians = self.of_kind(Channel), self.of_kind(Gaussian)
        self.outside_costs = self.of_kind(OutsideCost)
        #: The channels without those that are Poisson constraints.
        self.regions = [pair for pair in self.channels if not pair[0].auxiliary]
        self._last_predictions: tuple[bytes | None, Floats] = None, np.empty(0)

    @classmethod
    def of_function(cls, names: Iterable[str], function: OutsideCost) -> Self:
        """A foreign function on its own."""
        parameters = dict.fromkeys(names, Parameter())
        return cls(
            parameters, [(function, np.arange(len(parameters)))], function.errordef
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Total, (self.parameters, self.terms, self.errordef)

    def of_kind(self, kind: type[T]) -> list[tuple[T, Ints]]:
        """The terms of one kind."""
        return [(term, at) for term, at in self.terms if isinstance(term, kind)]

    def with_terms(self, terms: Sequence[Term]) -> Self:
        """Each term replaced by one over the same parameters."""
        pairs = zip(terms, self.terms, strict=True)
        placed = [(new, indices) for new, (_, indices) in pairs]
        return type(self)(self.parameters, placed, self.errordef)

    def with_channels(self, change: Callable[[Channel, Ints], Channel]) -> Self:
        """Each channel replaced by ``change(channel, places)``."""
        return self.with_terms(
            [change(t, at) if isinstance(t, Channel) else t for t, at in self.terms]
        )

    def toy(self, index: int) -> Self:
        """One of a batch's variants as a sum of its own."""
        terms = [term for term, _ in self.terms]
        for i, term in enumerate(terms):
            if isinstance(term, Channel):
                terms[i] = term.toy(index)
            elif isinstance(term, Gaussian) and term.centre.ndim == 2:
                terms[i] = term._replace(centre=term.centre[index])
        return self.with_terms(terms)

    @property
    def region_names(self) -> list[str]:
        """Distinct names for ``regions``."""
        names: dict[str, None] = {}
        for number, (channel, _) in enumerate(self.regions):
            name = base = (
                str(number) if channel.grid.name is None else channel.grid.name
            )
            repeats = itertools.count(2)
            while name in names:
                name = f"{base} ({next(repeats)})"
            names[name] = None
        return list(names)

    @property
    def is_opaque(self) -> bool:
        """Whether all is foreign."""
        return len(self.outside_costs) == len(self.terms)

    @property
    def has_gradient(self) -> bool:
        """Whether every term has one."""
        return all(term.gradient for term, _ in self.outside_costs)

    @property
    def precision(self) -> float | None:
        """The relative precision of the coarsest foreign term, if any states one."""
        return max(
            filter(None, (term.precision for term, _ in self.outside_costs)),
            default=None,
        )

    @cached_property
    def defaults(self) -> tuple[Floats, Floats, Floats, Bools]:
        """Start values, guesses at errors, limits, and which parameters can do anything."""
        rows = [
            (each.initial, each.low, each.high) for each in self.parameters.values()
        ]
        table, useful = np.array(rows).T.copy(), np.zeros(len(rows), bool)
        for term, indices in self.terms:
            if isinstance(term, Channel) and term.inert:
                indices = indices[[name not in term.inert for name in term.parameters]]
            useful[indices] = True
        errors = np.where(table[0] != 0, 0.01 * np.abs(table[0]), 0.1)
        return table[0], errors, table[1:], useful & (table[1] < table[2])

    @cached_property
    def may_jump(self) -> list[int]:
        """The parameters in which the channels are not known to be continuous."""
        sources = (each for term, _ in self.channels for each in term.model.sources)
        names = {name for source in sources for name in source.may_jump()}
        return [i for i, name in enumerate(self.parameters) if name in names]

    @cached_property
    def _with_functions(self) -> list[tuple[Source, Ints]]:
        return [
            (source, indices[own])
            for term, indices in self.channels
            for source, own in zip(
                term.samples.sources, term.samples.indices, strict=True
            )
            if getattr(source, "function", True)
        ]

    def is_faithful(self, x: Floats) -> bool:
        """Whether all sources compute the user's functions at ``x``. Each that does not warns."""
        return all([source.is_faithful(x[at]) for source, at in self._with_functions])  # noqa: C419

    def priors(self) -> dict[int, tuple[float, float]]:
        """Centre and width by the place of each constrained parameter."""
        precision, pulled = np.zeros((2, len(self.parameters)))
        for gaussian, indices in self.gaussians:
            variances = gaussian.variances
            if gaussian.above is not None:
                variances = (np.sqrt(variances) + np.sqrt(gaussian.above)) ** 2 / 4
            precision[indices] += 1 / variances
            pulled[indices] += gaussian.centre / variances
        for channel, indices in self.channels:
            if channel.auxiliary:
                count, rate = channel.counts[0], channel.samples.total(np.ones(1))[0, 0]
                precision[indices] += rate**2 / max(count, 1.0)
                pulled[indices] += rate * count / max(count, 1.0)
        return {
            int(i): (float(pulled[i] / precision[i]), float(precision[i] ** -0.5))
            for i in precision.nonzero()[0]
        }

    def named_priors(self) -> dict[str, tuple[float, float]]:
        """The same by name."""
        names = list(self.parameters)
        return {names[i]: prior for i, prior in self.priors().items()}

    @cached_property
    def as_poisson(self) -> Self:
        """The same with Poisson's likelihood in every channel."""
        return self.with_channels(lambda each, _: each.but(likelihood=POISSON_FORM))

    @property
    def has_auxiliary_data(self) -> bool:
        """Whether a channel has another fitter's own likelihood."""
        return any(term.likelihood.has_auxiliary_data for term, _ in self.channels)

    def opened(self, masked_channels: bool = False) -> Self:
        """The same without blind bins, whose data are then zero or what they were set to."""
        return self.with_channels(lambda each, _: each.opened(masked_channels))

    def on_samples(self) -> Self:
        """The same with likelihoods that go by the samples' sumw2."""
        if not self.has_auxiliary_data:
            return self
        return self.with_channels(
            lambda each, _: each.but(likelihood=each.likelihood.on_samples())
        )

    @cached_property
    def numerical(self) -> bool:
        """Whether some source's derivatives are differences."""
        return not all(
            s.exact_derivatives
            for term, _ in self.channels
            for s in term.samples.sources
        )

    @cached_property
    def is_linear(self) -> bool:
        """Whether every sample is a template with at most a plain scale."""
        sources = (each for term, _ in self.channels for each in term.samples.sources)
        return not self.outside_costs and all(
            len(each.parameters) < 2
            and all(map(each.is_proportional_to, each.parameters))
            for each in sources
        )

    def is_plain_scale(self, index: int) -> bool:
        """Whether a parameter does nothing to the model but multiply templates."""
        name = list(self.parameters)[index]
        sources = (each for term, _ in self.channels for each in term.model.sources)
        return not any(index in indices for _, indices in self.outside_costs) and all(
            source.is_proportional_to(name)
            for source in sources
            if name in source.parameters
        )

    @cached_property
    def counts(self) -> Floats:
        """The data in all fitted bins, as the likelihoods see them."""
        return np.concatenate([[], *(term.fitted_counts for term, _ in self.channels)])

    def predictions(self, x: Floats) -> Floats:
        """The prediction for ``counts``, in one compiled call."""
        last = self._last_predictions
        if last[0] != (key := x.tobytes()):
            last = self._last_predictions = key, self.packed.predictions(x)
        return last[1]

    def stays_near_data(self, x: Floats) -> bool:
        """Whether no more predictions are far from their data than chance gives in many bins."""
        found, counts = self.predictions(x), self.counts
        far = np.abs(found - counts) > np.minimum(found, counts) + 10
        return bool(np.count_nonzero(far) <= len(counts) // 200)

    def overwhelms_data(self, x: Floats) -> bool:
        """Whether the prediction, in all, has lost any touch with the data."""
        return bool(np.abs(self.predictions(x)).sum() > 100 * (self.counts.sum() + 10))

    def warn_of_penalties(self, x: Floats, where: str) -> None:
        """Tell of bins whose cost at ``x`` is no likelihood."""
        suspect = self.channels and np.count_nonzero(self.predictions(x) < FLOOR)
        first = 0
        for channel, indices in self.channels:
            if suspect:
                own = self.predictions(x)[first : (first := first + len(channel.bins))]
                channel.warn_of_penalties(x[indices], where, own >= FLOOR)
            channel.likelihood.warn_at(channel, x[indices], where)

    def warn_of_escapes(self, x: Floats, where: str) -> None:
        """Tell of bins that the fit at ``x`` has silenced with their MC variance."""
        found, counts = self.predictions(x), self.counts
        far = (counts - found) ** 2 > checks.LEAST_EXCUSE * found
        if (
            np.count_nonzero(far)
            and (far & checks.is_no_closer(counts, self._at_start, found)).any()
        ):
            for channel, indices in self.regions:
                channel.warn_of_escape(x[indices], where)

    @cached_property
    def _at_start(self) -> Floats:
        return self.packed.predictions(self.defaults[0])

    def pack(self, order: int, **options: Any) -> Packed:
        """All but foreign terms and constants, for requests up to ``order``."""
        size = len(self.parameters)
        return Packed(size, self.channels, self.gaussians, order, **options)

    @cached_property
    def packed(self) -> Packed:
        """The same for the solver."""
        return self.pack(EXACT)

    @cached_property
    def constant(self) -> float:
        """What a packed value lacks of −ln L."""
        offsets = sum(term.value for term, _ in self.of_kind(Offset))
        return math.fsum(term.constant for term, _ in self.channels) + offsets / 2

    @cached_property
    def _for_values(self) -> tuple[Any, int, float, float, Packed]:
        packed, factor = self.pack(VALUE), 2 * self.errordef
        return (
            packed.value_kernel,
            packed.address,
            factor,
            factor * self.constant,
            packed,
        )

    @cached_property
    def _for_gradients(self) -> Packed:
        return self.pack(GRADIENT)

    def value(self, x: bytes) -> float:
        """The cost, at parameters packed as doubles."""
        kernel, address, factor, constant, packed = self._for_values
        found: float = kernel(address, x)
        if not found > -math.inf:
            packed.raise_error(found)
        for term, indices in self.outside_costs:
            found += term.call(term.function, np.frombuffer(x)[indices]).item() / 2
        return factor * found + constant

    def gradient(self, x: Floats) -> Floats:
        """The derivatives of ``value``."""
        gradient = self._for_gradients.gradient(x)
        for term, indices in self.outside_costs:
            gradient[indices] += term.call(term.gradient, x[indices]) / 2
        return gradient if self.errordef == 0.5 else 2 * self.errordef * gradient
