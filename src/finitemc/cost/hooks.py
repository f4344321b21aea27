"""The only module that relies on the private names of iminuit's costs.

Sums call ``_value``, ``_grad``, ``_has_grad``, ``_ndata`` and ``_errordef``, and Minuit
reads ``_parameters``. No cost may have a ``hessian`` or ``g2``: Minuit would pick it up,
and report wrong errors as valid when a parameter is fixed.

finitemc's own calls and sums need none of these hooks. If a release of iminuit renames them or
changes their meaning, its costs are called through their public names. Only a sum that iminuit
itself makes then refuses to be called.
"""

import abc
import copy
import functools
import struct
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
from iminuit.util import describe, gradient

from finitemc._messages import listing
from finitemc._typing import Floats
from finitemc.cost.drawing import draw_sum
from finitemc.cost.iminuit_costs import (
    Constant,
    Cost,
    CostSum,
    NormalConstraint,
    flattened,
)
from finitemc.cost.values import nan_or_raise, parameter_vector
from finitemc.description.constraints import Gaussian, SplitGaussian
from finitemc.description.parameters import Parameter, merge
from finitemc.engine.channel import Channel
from finitemc.engine.terms import Offset, OutsideCost, Term, Total


class _TrialCost(Cost):  # type: ignore[misc]
    """The cost 3y, in units of −ln L."""

    def _value(self, args: Sequence[float]) -> float:
        return 3.0 * args[0]

    def _grad(self, args: Sequence[float]) -> Floats:
        return np.array([3.0])

    def _has_grad(self) -> bool:
        return True

    def _ndata(self) -> int:
        return 7

    def _errordef(self) -> float:
        return 0.5


@functools.cache
def hooks_are_known() -> bool:
    """True if iminuit makes of the hooks what its version 2.33 does, alone and in a sum."""
    try:
        cost = _TrialCost({"y": None}, 0)
        total = CostSum(NormalConstraint("x", 1.0, 1.0), cost)
        alone = [cost(2.0), *cost.grad(2.0), cost.errordef]
        summed = [total(3.0, 2.0), *total.grad(3.0, 2.0), total.ndata, total.has_grad]
    except Exception:  # another version may fail in any way
        return False
    return alone == [6, 3, 0.5] and summed == [4 + 12, 4, 6, 1 + 7, True]


def _refuse_iminuits_sum(*_: Any) -> NoReturn:
    raise RuntimeError(
        "This version of iminuit cannot add finitemc's costs to its own. Put finitemc's cost "
        "first in the sum, as in cost + constraint, or upgrade finitemc."
    )


def _with_all_hooks(kind: type) -> type:
    """Fill in the abstract methods that another version of iminuit may have added to its costs."""
    for name in getattr(kind, "__abstractmethods__", ()):
        if name not in ("_value", "_grad", "_has_grad", "_ndata"):
            setattr(kind, name, _refuse_iminuits_sum)
    return abc.update_abstractmethods(kind)


@_with_all_hooks
class NamedCost(Cost):  # type: ignore[misc]
    """An iminuit cost with start values, evaluated on one array of parameters."""

    _declared: dict[str, Parameter]
    _evaluate: Callable[[bytes], float]
    _differentiate: Callable[[Floats], Floats]

    def _declare(self, parameters: Mapping[str, Parameter], verbose: int) -> None:
        self._declared = dict(parameters)
        self._size = len(parameters)
        self._verbosity = verbose
        self._format = f"{len(parameters)}d"
        Cost.__init__(self, {name: p.limits for name, p in parameters.items()}, verbose)

    @property
    def start(self) -> dict[str, float]:
        """Start values by name, as in ``Minuit(cost, **cost.start)``."""
        return {name: parameter.initial for name, parameter in self._declared.items()}

    @property
    def verbose(self) -> int:
        """From 1 on, each call prints its arguments and its value."""
        return self._verbosity

    @verbose.setter
    def verbose(self, value: int) -> None:
        self._verbosity = value

    @property
    def errordef(self) -> float:
        """The rise of the cost at one standard error: 0.5 for −ln L, and 1 for χ²."""
        return float(self._errordef())

    @property
    def ndata(self) -> Any:
        """The number of bins and constraints."""
        return self._ndata()

    @property
    def has_grad(self) -> bool:
        """True if `grad` can be called."""
        return self._has_grad()

    def _vector(self, args: Any) -> Floats:
        return parameter_vector(args, self._declared)

    def __call__(self, *args: Any) -> float:
        # Minuit passes plain floats, which are packed without making an array.
        if len(args) == self._size > 0 and type(args[0]) is float:
            try:
                value = self._evaluate(struct.pack(self._format, *args))
            except ValueError as error:
                value = nan_or_raise(args, error)
            except struct.error:
                value = self._value_at(args)
        else:
            value = self._value_at(args)
        if self._verbosity >= 1:
            print(args, "->", value)
        return value

    def _value(self, args: Sequence[float]) -> float:
        if not hooks_are_known():
            _refuse_iminuits_sum()
        return self._value_at(args)

    def _grad(self, args: Sequence[float]) -> Floats:
        if not hooks_are_known():
            _refuse_iminuits_sum()
        return self.grad(*args)

    def _value_at(self, args: Sequence[float]) -> float:
        x = parameter_vector(args, self._declared)
        try:
            return self._evaluate(x.tobytes())
        except ValueError as error:
            return nan_or_raise(x, error)

    def grad(self, *args: Any) -> Floats:
        """The gradient, for the same arguments as a call."""
        x = parameter_vector(args, self._declared)
        try:
            return self._differentiate(x)
        except ValueError as error:
            return np.full(len(x), nan_or_raise(x, error))

    def _has_grad(self) -> bool:
        return True

    def __add__(self, other: Any) -> "Sum":
        return Sum(self, other)

    def __radd__(self, other: Any) -> "Sum":
        return Sum(other, self)


class ChannelCost(NamedCost):
    """The cost of one channel."""

    def _set_channel(self, channel: Channel) -> None:
        """Make this the cost of ``channel``, in place of any earlier one."""
        self._channel = channel
        indices = np.arange(len(channel.parameters))
        self._total = Total(
            channel.parameters, [(channel, indices)], channel.likelihood.errordef
        )
        # Bound here, these save a call, which is a tenth of a small cost's time.
        self._evaluate = self._total.value
        self._differentiate = self._total.gradient

    def _ndata(self) -> int:
        return len(self._channel.bins)

    def _errordef(self) -> float:
        return self._channel.likelihood.errordef


class SystematicConstraints(NormalConstraint):  # type: ignore[misc]
    """The Gaussians that `constrained` adds. A sum counts each of them only once."""


class DeclaredGaussian(Gaussian):
    """The engine's term for a `SystematicConstraints`, which the user did not add by hand."""


class SplitNormalConstraint(NormalConstraint):  # type: ignore[misc]
    """A ``SplitGaussian`` on one parameter, as a cost for iminuit."""

    def __init__(self, name: str, gaussian: SplitGaussian) -> None:
        super().__init__([name], gaussian.centre, gaussian.widths[0])
        self._gaussian = gaussian

    @property
    def term(self) -> SplitGaussian:
        """The constraint as it is now, since iminuit lets its centre and width be set."""
        return replace(
            self._gaussian, centre=self.value.copy(), covariance=self.covariance.copy()
        )

    def __call__(self, *args: float) -> float:
        return self._value(args)

    def grad(self, *args: float) -> Floats:
        """The gradient, for the same arguments as a call."""
        return self._grad(args)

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
        self._items = _without_repeats(flattened(items))
        if not self._items:
            raise ValueError("There is no cost to add up. Pass at least one.")
        self._declare(_parameters_of(self._items), max(c.verbose for c in self._items))
        self._maps = _indices_of(self._items, self._declared)
        self._channels = [c for c in self._items if isinstance(c, ChannelCost)]
        self._gaussians = [c for c in self._items if isinstance(c, NormalConstraint)]
        #: The state of the items when ``_total`` was last built, and that total.
        self._last_total: tuple[Any, Any] = None, None
        sums = list(_sums_among(items))
        self.poi: str | None = next((each.poi for each in sums if each.poi), None)
        self.groups = _merged_groups(sums)

    @property
    def channels(self) -> dict[str, Any]:
        """The binned costs by name. One without a name has its number, as in ``"0"``."""
        ours = (each for each in self._channels if _computes_as(each, ChannelCost))
        costs = [each for each in ours if not each._channel.auxiliary]
        return dict(zip(self._total.region_names, costs, strict=True))

    @property
    def _total(self) -> Total:
        """The engine's terms, which are rebuilt whenever a mask or a constraint has been set."""
        state: list[Any] = [each._channel for each in self._channels]
        for each in self._gaussians:
            state += each.value.tobytes(), each.covariance.tobytes()
        last = self._last_total
        if last[0] != state:
            last = state, _total_of_sum(self, self._declared)
            self._last_total = last
        return last[1]  # type: ignore[no-any-return]

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, key: Any) -> Any:
        return self._items[key]

    def __repr__(self) -> str:
        count = len(self._items)
        terms = "1 term" if count == 1 else f"{count} terms"
        return (
            f"<sum of {terms}: channels [{listing(map(repr, self.channels))}], "
            f"parameters [{listing(map(repr, self._declared))}]>"
        )

    def visualize(self, args: Any, component_kwargs: Any = None) -> None:
        """Fill the current figure with each channel's spectrum, and the largest pulls."""
        x = self._vector(args)
        options = component_kwargs or {}
        outside = []
        for number, item in enumerate(self._items):
            is_ours = isinstance(item, ChannelCost | NormalConstraint)
            if hasattr(item, "visualize") and not is_ours:
                outside.append((item, x[self._maps[number]], options.get(number, {})))
        draw_sum(self._total, x, outside)

    def _evaluate(self, packed: bytes) -> float:
        return self._total.value(packed)

    def _differentiate(self, x: Floats) -> Floats:
        return self._total.gradient(x)

    def _has_grad(self) -> bool:
        return all(item.has_grad for item in self._items)

    def _ndata(self) -> Any:
        return sum(item.ndata for item in self._items)

    def _errordef(self) -> float:
        return 1.0


def _indices_of(costs: Iterable[Any], names: Iterable[str]) -> list[list[int]]:
    """For each cost, list where its parameters stand among ``names``."""
    index_of = {name: index for index, name in enumerate(names)}
    return [[index_of[name] for name in describe(cost)] for cost in costs]


def _sums_among(items: Iterable[Any]) -> Iterator[Sum]:
    for item in items:
        if isinstance(item, Sum):
            yield item
        elif isinstance(item, list | tuple):
            yield from _sums_among(item)


def _merged_groups(sums: Iterable[Sum]) -> dict[str, tuple[str, ...]]:
    """Join the sums' groups of nuisances by name, with each member once."""
    groups: dict[str, tuple[str, ...]] = {}
    for each in sums:
        for name, members in each.groups.items():
            groups[name] = tuple(dict.fromkeys(groups.get(name, ()) + members))
    return groups


def _without_repeats(items: Sequence[Any]) -> list[Any]:
    """Drop the constraints that `constrained` has added more than once for one parameter."""
    kept = []
    constrained = set[str]()
    for item in items:
        channel = channel_of(item)
        is_auxiliary = channel is not None and channel.auxiliary
        if isinstance(item, SplitNormalConstraint) or is_auxiliary:
            if constrained.issuperset(describe(item)):
                continue
            constrained.update(describe(item))
        elif isinstance(item, SystematicConstraints):
            names = np.array(describe(item))
            new = np.array([name not in constrained for name in names])
            constrained.update(names)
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
    """True for one of iminuit's or finitemc's costs, and false for a plain function."""
    return isinstance(candidate, Cost)


def is_own_cost_or_sum(candidate: object) -> bool:
    """True for one of finitemc's costs, and for any sum, which may hold one."""
    return isinstance(candidate, NamedCost | CostSum)


def _parameters_of(costs: Sequence[Any]) -> dict[str, Parameter]:
    """Merge the costs' parameters. One with no start value starts at its constraint's centre."""
    groups = []
    centres = []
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
    """True if the cost is of this kind, and no subclass has changed what a call returns."""
    if not isinstance(cost, kind):
        return False
    own = type(cost)
    if not hooks_are_known():  # then any method of a subclass may be a hook
        return own is kind or own.__module__.startswith("finitemc.")
    return own.__call__ is kind.__call__ and own._value is kind._value  # type: ignore[attr-defined]


def _term_of(cost: Any, in_sum: bool = True) -> Term:
    """Return the engine's term for one cost. A cost that it cannot compute stays outside."""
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
    if in_sum and hooks_are_known():
        return OutsideCost(
            cost._value, cost.has_grad and cost._grad, True, cost.errordef
        )
    if in_sum:
        return OutsideCost(cost, cost.has_grad and cost.grad, False, cost.errordef)
    errordef = getattr(cost, "errordef", 1.0)
    precision = getattr(cost, "precision", None)
    return OutsideCost(cost, gradient(cost), False, errordef, precision)


def _total_of_sum(cost: CostSum, parameters: Mapping[str, Parameter]) -> Total:
    pairs = zip(cost, _indices_of(cost, parameters), strict=True)
    return Total(
        parameters, [(_term_of(c), np.array(at, np.int64)) for c, at in pairs], 1.0
    )


def total_of(cost: Any) -> Total:
    """Return any cost or function as the engine's list of terms."""
    if _computes_as(cost, NamedCost):
        return cost._total  # type: ignore[no-any-return]
    # iminuit makes the sum if one of its own costs stands first.
    if _computes_as(cost, CostSum):
        return _total_of_sum(cost, _parameters_of(list(cost)))
    parameters = _parameters_of([cost])
    term = _term_of(cost, in_sum=False)
    indices = np.arange(len(parameters))
    return Total(parameters, [(term, indices)], getattr(cost, "errordef", 1.0))


def channel_of(cost: object) -> Channel | None:
    """Return the channel of one of finitemc's binned costs, or ``None`` for anything else."""
    return cost._channel if isinstance(cost, ChannelCost) else None


def rebuilt(cost: Any, total: Total) -> Any:
    """Return a copy of a cost or sum, with the data and the constraints' centres of ``total``."""
    originals = cost if isinstance(cost, CostSum) else [cost]
    items = []
    for original, (term, _) in zip(originals, total.terms, strict=True):
        if isinstance(term, Gaussian):
            item = copy.deepcopy(original)  # iminuit sets a centre in place
            item.value = term.centre
        else:
            item = copy.copy(original)
        if isinstance(term, Channel):
            item._set_channel(term)
        items.append(item)
    if not isinstance(cost, CostSum):
        return items[0]
    made = Sum(*items)
    made.poi = getattr(cost, "poi", None)
    made.groups = dict(getattr(cost, "groups", {}))
    return made
