"""The only module that relies on iminuit's private names.

Sums call ``_value``, ``_grad``, ``_has_grad``, ``_ndata`` and ``_errordef``, and Minuit
reads ``_parameters``. No cost may have a ``hessian`` or ``g2``: Minuit would pick it up,
and report wrong errors as valid when a parameter is fixed.
"""

import importlib
import struct
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numba
import numpy as np
from iminuit import Minuit
from iminuit.util import describe

from finitemc._typing import Floats, Ints
from finitemc.model.parameters import Parameter, merge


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

__all__ = ["Constant", "NamedCost", "NormalConstraint", "Sum", "SystematicConstraints"]


class NamedCost(Cost):  # type: ignore[misc]
    """An iminuit cost with start values, evaluated on one array of parameters."""

    #: 0.5 for −ln L, and 1 for a χ².
    _up = 1.0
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

    @abstractmethod
    def _count_data(self) -> int: ...

    def _vector(self, args: Any) -> Floats:
        """Values in order, alone or as one array, or by name."""
        if type(args) is not tuple and isinstance(args, Mapping):
            if missing := [name for name in self._declared if name not in args]:
                raise ValueError(f"No values are given for the parameters {missing}.")
            args = [args[name] for name in self._declared]
        x = np.array(args, np.float64).ravel()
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

    def _ndata(self) -> int:
        return self._count_data()

    def _errordef(self) -> float:
        return self._up

    def __add__(self, other: Any) -> "Sum":
        return Sum(self, other)

    def __radd__(self, other: Any) -> "Sum":
        return Sum(other, self)

    def _copy(self) -> Any:
        """A shallow copy, much quicker than ``copy.copy``."""
        other = object.__new__(type(self))
        other.__dict__ = self.__dict__.copy()
        other._parameters, other._verbose = self._parameters, self._verbose
        return other


def _nan_if_lost(values: Any, error: ValueError) -> float:
    """A minimiser that has lost its way passes NaN, which is no fault of the model."""
    if np.isnan(values).any():
        return np.nan
    raise error


class SystematicConstraints(NormalConstraint):  # type: ignore[misc]
    """The Gaussians that `constrained` adds. A sum holds each of them once."""


class Sum(NamedCost, CostSum):  # type: ignore[misc]
    """iminuit's sum of costs, in units of χ², with start values and less overhead."""

    def __init__(self, *items: Any) -> None:
        numbers = (float(each) if isinstance(each, Real) else each for each in items)
        CostSum.__init__(self, *_without_repeats(terms(CostSum(*numbers))))
        self._declare(parameters_of(self._items), self.verbose)
        self._plan = [
            (item, np.array(indices, np.int64), 1 / item.errordef)
            for item, indices in zip(self._items, self._maps, strict=True)
        ]

    def _evaluate(self, packed: bytes) -> float:
        x, total = np.frombuffer(packed), 0.0
        for item, indices, factor in self._plan:
            if isinstance(item, NamedCost):
                total += factor * item._evaluate(x[indices].tobytes())
            else:
                total += factor * item._value(x[indices])
        return total

    def _differentiate(self, x: Floats) -> Floats:
        gradient = np.zeros(len(x))
        for item, indices, factor in self._plan:
            gradient[indices] += factor * item._grad(x[indices])
        return gradient

    def _has_grad(self) -> bool:
        return all(item.has_grad for item in self._items)

    def _count_data(self) -> int:
        return sum(item.ndata for item in self._items)

    def _with_terms(self, items: Sequence[Any]) -> "Sum":
        """The sum with each term replaced by one over the same parameters."""
        other: Sum = self._copy()
        other._items, other._maps = list(items), self._maps
        other._plan = [
            (item, indices, 1 / item.errordef)
            for item, (_, indices, _) in zip(items, self._plan, strict=True)
        ]
        return other


def _without_repeats(items: Sequence[Any]) -> list[Any]:
    kept, seen = [], set[str]()
    for item in items:
        if isinstance(item, SystematicConstraints):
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


def terms(cost: Any) -> list[Any]:
    """The terms of a sum, or the one cost."""
    return list(cost) if isinstance(cost, CostSum) else [cost]


def parameters_of(costs: Sequence[Any]) -> dict[str, Parameter]:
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


def placed_terms(cost: Any) -> list[tuple[Any, Ints]]:
    """Each term, with the places of its parameters among those of ``cost``."""
    if isinstance(cost, CostSum):
        return [
            (c, np.array(i, np.int64)) for c, i in zip(cost, cost._maps, strict=True)
        ]
    return [(cost, np.arange(len(describe(cost))))]


class Objective(NamedTuple):
    """What a Minuit object minimises."""

    cost: Any
    gradient: Any
    takes_array: bool


def objective_of(minuit: Minuit) -> Objective:
    """The functions that were given to a Minuit object."""
    cost = minuit.fcn._fcn
    # iminuit makes the sum if its own cost stands first.
    if type(cost) is CostSum and any(isinstance(term, NamedCost) for term in cost):
        ours = Sum(cost)
        cost = ours if len(ours) == len(cost) else cost
    return Objective(cost, minuit.fcn._grad, minuit.fcn._array_call)
