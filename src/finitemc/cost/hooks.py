"""The only module that relies on the private names of iminuit's costs.

Sums call ``_value``, ``_grad``, ``_has_grad``, ``_ndata`` and ``_errordef``, and Minuit
reads ``_parameters``. No cost may have a ``hessian`` or ``g2``: Minuit would pick it up,
and report wrong errors as valid when a parameter is fixed.
"""

import copy
import importlib
import struct
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numba
import numpy as np
from iminuit.util import describe, gradient

from finitemc._arguments import named_values, numbers, wrong
from finitemc._messages import listing
from finitemc._typing import Floats
from finitemc.cost.spectrum import spectrum_at
from finitemc.description.constraints import Gaussian, SplitGaussian
from finitemc.description.parameters import Parameter, merge
from finitemc.engine.channel import Channel
from finitemc.engine.terms import Offset, OutsideCost, Term, Total


def _import_costs() -> object:
    """Import ``iminuit.cost``, which insists on a writable cache folder."""
    try:
        return importlib.import_module("iminuit.cost")
    except RuntimeError as error:
        if "no locator available" not in str(error):
            raise
    njit = numba.njit
    numba.njit = lambda *args, **options: njit(*args, **{**options, "cache": False})
    try:
        return importlib.import_module("iminuit.cost")
    finally:
        numba.njit = njit


_import_costs()

from iminuit.cost import Constant, Cost, CostSum, NormalConstraint  # noqa: E402


class NamedCost(Cost):  # type: ignore[misc]
    """An iminuit cost with start values, evaluated on one array of parameters."""

    _declared: dict[str, Parameter]
    _evaluate: Callable[[bytes], float]
    _differentiate: Callable[[Floats], Floats]

    def _declare(self, parameters: Mapping[str, Parameter], verbose: int) -> None:
        self._declared = dict(parameters)
        self._size, self._format = len(parameters), f"{len(parameters)}d"
        Cost.__init__(self, {name: p.limits for name, p in parameters.items()}, verbose)

    @property
    def start(self) -> dict[str, float]:
        """Start values by name, as in ``Minuit(cost, **cost.start)``."""
        return {name: parameter.initial for name, parameter in self._declared.items()}

    def _vector(self, args: Any) -> Floats:
        """Values in order, alone or as one array, or by name."""
        if type(args) is tuple and len(args) == 1 and type(args[0]) is not float:
            args = args[0]
        if (
            type(args) not in (tuple, np.ndarray)
            and (named := named_values(args)) is not None
        ):
            args = named
            if missing := [name for name in self._declared if name not in args]:
                raise ValueError(f"No values are given for the parameters {missing}.")
            args = [args[name] for name in self._declared]
        x: Floats = numbers("The parameters' values", args).ravel()
        if len(x) != self._size:
            raise ValueError(
                f"Got {len(x)} values for the {self._size} parameters "
                f"{list(self._declared)}. Pass one value for each, in that order."
            )
        return x

    def __call__(self, *args: Any) -> float:
        if len(args) == self._size > 0 and type(args[0]) is float:
            try:
                value = self._evaluate(struct.pack(self._format, *args))
            except ValueError as error:
                value = _nan_if_lost(args, error)
            except struct.error:
                value = self._value(args)
        else:
            value = self._value(args)
        if self._verbose >= 1:
            print(args, "->", value)
        return value

    def _value(self, args: Sequence[float]) -> float:
        x = self._vector(args)
        try:
            return self._evaluate(x.tobytes())
        except ValueError as error:
            return _nan_if_lost(x, error)

    def _grad(self, args: Sequence[float]) -> Floats:
        x = self._vector(args)
        try:
            return self._differentiate(x)
        except ValueError as error:
            return np.full(len(x), _nan_if_lost(x, error))

    def grad(self, *args: Any) -> Floats:
        """The exact gradient, for the same arguments as a call."""
        return self._grad(args)

    def _has_grad(self) -> bool:
        return True

    def __add__(self, other: Any) -> "Sum":
        return Sum(self, other)

    def __radd__(self, other: Any) -> "Sum":
        return Sum(other, self)


class ChannelCost(NamedCost):
    """The cost of one channel."""

    def _hold(self, channel: Channel) -> None:
        self._channel, indices = channel, np.arange(len(channel.parameters))
        self._total = Total(
            channel.parameters, [(channel, indices)], channel.likelihood.errordef
        )
        # Bound here, these save a call, which is a tenth of a small cost's time.
        self._evaluate, self._differentiate = self._total.value, self._total.gradient

    def _ndata(self) -> int:
        return len(self._channel.bins)

    def _errordef(self) -> float:
        return self._channel.likelihood.errordef


def _nan_if_lost(values: Any, error: ValueError) -> float:
    """A minimiser that has lost its way passes NaN, which is no fault of the model."""
    if np.isnan(values).any():
        return np.nan
    raise error


class SystematicConstraints(NormalConstraint):  # type: ignore[misc]
    """The Gaussians that `constrained` adds. A sum holds each of them once."""


class DeclaredGaussian(Gaussian):
    """The term of ``SystematicConstraints``."""


class SplitNormalConstraint(NormalConstraint):  # type: ignore[misc]
    """iminuit's face of a ``SplitGaussian`` on one parameter."""

    def __init__(self, name: str, gaussian: SplitGaussian) -> None:
        super().__init__([name], gaussian.centre, gaussian.widths[0])
        self._gaussian = gaussian

    @property
    def term(self) -> SplitGaussian:
        """The constraint as it is now, since iminuit lets its centre and width be set."""
        return replace(
            self._gaussian, centre=self.value.copy(), covariance=self.covariance.copy()
        )

    def _value(self, args: Sequence[float]) -> float:
        return float(self.term.chi2(np.array([args]), np.ones(1, bool))[0])

    def _grad(self, args: Sequence[float]) -> Floats:
        x = np.asarray(args, np.float64)
        return np.asarray(2 * (x - self.value) * self.term.precision_at(x))


class Sum(NamedCost, CostSum):  # type: ignore[misc]
    """iminuit's sum of costs, in units of χ², with start values and as one compiled call.

    Attributes
    ----------
    poi
        The parameter of interest of a workspace or datacard, or ``None``.
    groups
        A datacard's groups of nuisances, by name.
    """

    def __init__(self, *items: Any) -> None:
        self._items = _without_repeats(_flattened(items))
        if not self._items:
            raise ValueError("There is no cost to add up. Pass at least one.")
        self._declare(_parameters_of(self._items), max(c.verbose for c in self._items))
        place = {name: index for index, name in enumerate(self._declared)}
        self._maps = [[place[name] for name in describe(c)] for c in self._items]
        self._channels = [c for c in self._items if isinstance(c, ChannelCost)]
        self._gaussians = [c for c in self._items if isinstance(c, NormalConstraint)]
        self._known: tuple[Any, Any] = None, None
        sums = list(_sums_among(items))
        self.poi: str | None = next((each.poi for each in sums if each.poi), None)
        self.groups: dict[str, tuple[str, ...]] = {}
        for name, members in (pair for each in sums for pair in each.groups.items()):
            self.groups[name] = tuple(
                dict.fromkeys(self.groups.get(name, ()) + members)
            )

    @property
    def channels(self) -> dict[str, Any]:
        """The binned costs by name. One without a name has its number, as in ``"0"``."""
        costs = [each for each in self._channels if not each._channel.auxiliary]
        return dict(zip(self._total.region_names, costs, strict=False))

    @property
    def _total(self) -> Total:
        """The terms as they are now: a mask or a constraint may have been set."""
        state: list[Any] = [each._channel for each in self._channels]
        for each in self._gaussians:
            state += each._expected.tobytes(), each._cov.tobytes()
        known = self._known
        if known[0] != state:
            known = self._known = state, _total_of_sum(self, self._declared)
        return known[1]  # type: ignore[no-any-return]

    def __repr__(self) -> str:
        channels, terms = list(self.channels), len(self._items)
        return (
            f"<sum of {terms} term{'s' * (terms > 1)}: channels [{listing(map(repr, channels))}], "
            f"parameters [{listing(map(repr, self._declared))}]>"
        )

    def visualize(self, args: Any, component_kwargs: Any = None) -> None:
        """Fill the current figure with each channel's spectrum, and the largest pulls."""
        from finitemc.plot import style, summary

        x, total = self._vector(args), self._total
        own = ChannelCost | NormalConstraint
        others = [
            (k, item, x[indices])
            for k, (item, indices) in enumerate(
                zip(self._items, self._maps, strict=True)
            )
            if hasattr(item, "visualize") and not isinstance(item, own)
        ]
        spectra = [spectrum_at(channel, x[at]) for channel, at in total.regions]
        axes = summary.draw_fit(
            spectra,
            total.named_priors(),
            dict(zip(self._declared, x, strict=True)),
            len(others),
        )
        for ax, (k, item, values) in zip(axes, others, strict=True):
            style.pyplot.sca(ax)
            item.visualize(values, **(component_kwargs or {}).get(k, {}))

    def _evaluate(self, packed: bytes) -> float:
        return self._total.value(packed)

    def _differentiate(self, x: Floats) -> Floats:
        return self._total.gradient(x)

    def _has_grad(self) -> bool:
        return all(item.has_grad for item in self._items)


def _sums_among(items: Iterable[Any]) -> Iterator[Sum]:
    for item in items:
        if isinstance(item, Sum):
            yield item
        elif isinstance(item, list | tuple):
            yield from _sums_among(item)


def _flattened(items: Sequence[Any]) -> list[Any]:
    flat = []
    for item in items:
        if isinstance(item, Real):
            flat += [Constant(float(item))] * bool(item)
        elif isinstance(item, CostSum | list | tuple):
            flat += _flattened(list(item))
        elif isinstance(item, Cost):
            flat.append(item)
        else:
            raise wrong("Each term of a sum", "a cost or a number", item)
    return flat


def _without_repeats(items: Sequence[Any]) -> list[Any]:
    kept, seen = [], set[str]()
    for item in items:
        channel = channel_of(item)
        if isinstance(item, SplitNormalConstraint) or (channel and channel.auxiliary):
            if seen.issuperset(describe(item)):
                continue
            seen.update(describe(item))
        elif isinstance(item, SystematicConstraints):
            names = np.array(describe(item))
            new = np.array([name not in seen for name in names])
            seen.update(names)
            if not new.any():
                continue
            if not new.all():
                widths = np.sqrt(item.covariance[new])
                item = SystematicConstraints(
                    names[new].tolist(), item.value[new], widths
                )
        kept.append(item)
    return kept


def is_cost(candidate: object) -> bool:
    """Whether this is one of iminuit's or finitemc's costs, and no plain function."""
    return isinstance(candidate, Cost)


def _parameters_of(costs: Sequence[Any]) -> dict[str, Parameter]:
    """The parameters of any costs. A constraint's centre is the start of last resort."""
    groups, centres = [], []
    for cost in costs:
        if isinstance(cost, NamedCost):
            groups.append(cost._declared)
            continue
        found = describe(cost, annotations=True)
        groups.append(
            {name: Parameter(None, *(ends or ())) for name, ends in found.items()}
        )
        if isinstance(cost, NormalConstraint):
            pairs = zip(found, cost.value, strict=False)
            centres.append({name: Parameter(float(centre)) for name, centre in pairs})
    return merge(groups + centres)


def _computes_as(cost: Any, kind: type) -> bool:
    """Whether it is of this kind, and no subclass has changed what a call returns."""
    return isinstance(cost, kind) and all(
        getattr(type(cost), name) is getattr(kind, name)
        for name in ("__call__", "_value")
    )


def _term_of(cost: Any, in_sum: bool = True) -> Term:
    if _computes_as(cost, ChannelCost):
        return cost._channel  # type: ignore[no-any-return]
    if _computes_as(cost, NormalConstraint) and len(cost.value) == cost.npar:
        kind = DeclaredGaussian if isinstance(cost, SystematicConstraints) else Gaussian
        return kind(
            np.array(cost.value, np.float64), np.array(cost.covariance, np.float64)
        )
    if _computes_as(cost, SplitNormalConstraint):
        return cost.term  # type: ignore[no-any-return]
    if _computes_as(cost, Constant):
        return Offset(cost.value)
    if in_sum:
        return OutsideCost(
            cost._value, cost.has_grad and cost._grad, True, cost.errordef
        )
    errordef, precision = (
        getattr(cost, "errordef", 1.0),
        getattr(cost, "precision", None),
    )
    return OutsideCost(cost, gradient(cost), False, errordef, precision)


def _total_of_sum(cost: CostSum, parameters: Mapping[str, Parameter]) -> Total:
    pairs = zip(cost, cost._maps, strict=True)
    return Total(
        parameters, [(_term_of(c), np.array(at, np.int64)) for c, at in pairs], 1.0
    )


def total_of(cost: Any) -> Total:
    """Any cost or function as a list of terms."""
    if _computes_as(cost, NamedCost):
        return cost._total  # type: ignore[no-any-return]
    if _computes_as(
        cost, CostSum
    ):  # iminuit makes the sum if its own cost stands first
        return _total_of_sum(cost, _parameters_of(list(cost)))
    parameters = _parameters_of([cost])
    placed = _term_of(cost, in_sum=False), np.arange(len(parameters))
    return Total(parameters, [placed], getattr(cost, "errordef", 1.0))


def channel_of(cost: object) -> Channel | None:
    """What stands behind one of finitemc's binned costs."""
    return cost._channel if isinstance(cost, ChannelCost) else None


def rebuilt(cost: Any, total: Total) -> Any:
    """A copy of a cost or sum, whose data and centres are those of ``total``."""
    items = []
    for item, (term, _) in zip(
        cost if isinstance(cost, CostSum) else [cost], total.terms, strict=True
    ):
        items.append(item := copy.copy(item))
        if isinstance(term, Channel):
            item._hold(term)
        elif isinstance(term, Gaussian):
            item._expected = term.centre.copy()
    if not isinstance(cost, CostSum):
        return items[0]
    made = Sum(*items)
    made.poi, made.groups = (
        getattr(cost, "poi", None),
        dict(getattr(cost, "groups", {})),
    )
    return made
