"""The conversion of results to JSON values and back, in format 1.

Numbers, text and lists stand for themselves. Anything else is an object with one key, its kind.
The kinds and their fields below are the format, so a change to them needs a new version.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from iminuit import Minuit
from numpy.typing import NDArray

from finitemc.binning.axis import Axis
from finitemc.binning.grid import Grid
from finitemc.cost.spectrum import Spectrum
from finitemc.debiasing.estimate import Debiased
from finitemc.inference.best_fit.goodness import Goodness
from finitemc.inference.best_fit.postfit import PostFit
from finitemc.inference.best_fit.saved import SavedFit
from finitemc.inference.best_fit.yields import Yields
from finitemc.inference.coverage.toy_table import ToyTable
from finitemc.inference.estimates import Estimate, Interval
from finitemc.inference.intervals.saved import Snapshot, snapshot
from finitemc.inference.intervals.scan import Scan
from finitemc.inference.searches.hypotheses import Significance
from finitemc.inference.searches.impacts import Impact, Impacts
from finitemc.inference.searches.limits import Curve, Limit
from finitemc.solver.minuit.display import covariance_matrix

#: The format's names for the types of arrays: by NumPy's ``dtype.kind``, and with their dtypes.
_ARRAY_TYPE_NAMES = {"f": "real", "i": "whole", "b": "boolean"}
_ARRAY_TYPES = {"real": np.float64, "whole": np.int64, "boolean": np.bool_}


class _Kind(NamedTuple):
    """How the results of one class are stored."""

    type: type
    #: The names of the fields in the file, separated by spaces.
    fields: str
    #: A function from a result to the values of its fields.
    split: Callable[[Any], Sequence[Any]]
    #: A function from the values of the fields to a result.
    join: Callable[..., Any]


def _field_values(record: Any) -> list[Any]:
    """List the values of a dataclass's fields, in order."""
    return [getattr(record, field.name) for field in dataclasses.fields(record)]


def _plain(kind: Any, fields: str) -> _Kind:
    """Describe a named tuple or a dataclass that is stored field by field."""
    split = list if issubclass(kind, tuple) else _field_values
    return _Kind(kind, fields, split, kind)


def _with_attributes(kind: Any, base: type, attributes: str) -> _Kind:
    """Describe a subclass of ``base``, a float or a tuple, that has further attributes."""
    names = attributes.split()

    def split(result: Any) -> list[Any]:
        return [base(result), *(getattr(result, name) for name in names)]

    def join(value: Any, *others: Any) -> Any:
        made = kind(value)
        vars(made).update(zip(names, others, strict=True))
        return made

    return _Kind(kind, f"value {attributes}", split, join)


def _grid(axes: list[Axis], flow: str, has_edges: bool, name: str | None) -> Grid:
    grid = Grid(axes, flow, has_edges)
    grid.name = name
    return grid


def _debiased(
    values: dict[str, float],
    errors: Any,
    shifts: Any,
    covariance: Any,
    *later: Any,
) -> Debiased:
    return Debiased(
        values, errors, shifts, covariance_matrix(values, covariance), *later
    )


def _limit_fields(limit: Limit) -> list[Any]:
    """List an upper limit's fields, with its curve in place of the fits that give the curve."""
    curve = limit.curve
    parameter, cl, observed, expected, _, is_blind = _field_values(limit)
    return [parameter, cl, observed, expected, curve, is_blind]


def _axis_fields(axis: Axis) -> list[Any]:
    """List an axis's fields, without the boost-histogram axis that it was read from."""
    return [
        axis.edges,
        axis.categories,
        axis.underflow,
        axis.overflow,
        axis.name,
        axis.label,
    ]


#: A subclass must come before its base, since the first kind that fits is taken.
_KINDS = {
    "fit": _Kind(
        Minuit,
        "names values errors limits free errordef ndata minimum minos priors spectra",
        lambda m: _field_values(SavedFit.of(m)),
        lambda *fields: SavedFit(*fields).minuit(),
    ),
    "scan": _Kind(
        Scan,
        "names axes limits grids points best rivals ridges toys answers",
        lambda scan: _field_values(snapshot(scan)),
        lambda *fields: Snapshot(*fields).scan(),
    ),
    "toys": _plain(ToyTable, "truth interest values errors delta messages seeds setup"),
    "limit": _Kind(
        Limit, "parameter cl observed expected curve blind", _limit_fields, Limit
    ),
    "curve": _plain(Curve, "strengths observed expected"),
    "impacts": _plain(Impacts, "parameter value error nuisances mc_statistics groups"),
    "impact": _plain(Impact, "value error pull constraint up down"),
    "postfit": _plain(PostFit, "yields total observed spectrum"),
    "yields": _Kind(
        Yields, "channels notes", lambda each: [dict(each), each.notes], Yields
    ),
    "debiased": _Kind(
        Debiased,
        "values errors shifts covariance is_plain noise assumed priors",
        _field_values,
        _debiased,
    ),
    "spectrum": _plain(
        Spectrum, "grid counts scale fitted samples total band projections"
    ),
    "grid": _Kind(
        Grid,
        "axes flow has_edges name",
        lambda grid: [list(grid.axes), grid.flow, grid.has_edges, grid.name],
        _grid,
    ),
    "axis": _Kind(
        Axis,
        "edges categories underflow overflow name label",
        _axis_fields,
        Axis,
    ),
    "significance": _with_attributes(Significance, float, "error pvalue"),
    "goodness": _with_attributes(Goodness, float, "error statistic ndof toys"),
    "estimate": _with_attributes(Estimate, float, "error"),
    "interval": _with_attributes(Interval, tuple, "ends pieces errors"),
}


def encoded(value: Any) -> Any:
    """Convert a result, or lists and dicts of results, to JSON values."""
    if type(value) not in (float, int, str):  # these are many, and belong to no kind
        for name, kind in _KINDS.items():
            if isinstance(value, kind.type):
                fields = map(encoded, kind.split(value))
                return {name: dict(zip(kind.fields.split(), fields, strict=True))}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"real": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in _ARRAY_TYPE_NAMES:
        return {"array": _encoded_array(np.asarray(value))}
    if isinstance(value, list):
        return list(map(encoded, value))
    if isinstance(value, tuple):
        return {"tuple": list(map(encoded, value))}
    if isinstance(value, dict):
        for key in value:
            if not isinstance(key, str):
                raise TypeError(
                    f"Cannot save a dict with the key {key!r}, since keys must be text. "
                    f"Write {str(key)!r}."
                )
        return {"dict": {key: encoded(each) for key, each in value.items()}}
    raise TypeError(
        f"Cannot save a {type(value).__name__}. fm.save takes fits, scans, toys, limits, impacts, "
        "post-fit and debiased results, and lists or dicts of them by name. For a chain, save its walks."
    )


def _encoded_array(array: NDArray[Any]) -> dict[str, Any]:
    """Flatten an array. JSON has no numbers that are not finite, so those become text."""
    entries = [x if math.isfinite(x) else repr(x) for x in array.ravel().tolist()]
    name = _ARRAY_TYPE_NAMES[array.dtype.kind]
    return {"type": name, "shape": array.shape, "entries": entries}


def _decoded_array(content: dict[str, Any]) -> NDArray[Any]:
    entries = np.array(content["entries"], object)
    return entries.astype(_ARRAY_TYPES[content["type"]]).reshape(content["shape"])


def decoded(value: Any) -> Any:
    """Convert JSON values back. It builds only the known kinds, and runs no code from a file."""
    if isinstance(value, list):
        return list(map(decoded, value))
    if not isinstance(value, dict):
        return value
    ((name, content),) = value.items()
    match name:
        case "real":
            return float(content)
        case "array":
            return _decoded_array(content)
        case "tuple":
            return tuple(map(decoded, content))
        case "dict":
            return {key: decoded(each) for key, each in content.items()}
    kind = _KINDS[name]
    return kind.join(*(decoded(content[field]) for field in _fields_in(content, kind)))


def _fields_in(content: dict[str, Any], kind: _Kind) -> list[str]:
    """List a record's fields. One from an earlier release lacks the last, which have defaults."""
    return list(itertools.takewhile(content.__contains__, kind.fields.split()))


def names_in_order(value: Any) -> list[list[str]]:
    """List the keys of each dict among JSON values, outer dicts before those that they hold."""
    orders = []

    def note(keys: list[str]) -> list[str]:
        orders.append(keys)
        return keys

    reordered(value, note)
    return orders


def reordered(value: Any, order_of: Callable[[list[str]], list[str]]) -> Any:
    """Put the keys of JSON values back as `encoded` gave them.

    The format fixes the order of a kind's fields. ``order_of`` gives that of a dict's keys.
    """
    if isinstance(value, list):
        return [reordered(each, order_of) for each in value]
    if not isinstance(value, dict):
        return value
    ((name, content),) = value.items()
    match name:
        case "real" | "tuple":
            return {name: reordered(content, order_of)}
        case "array":
            return {name: {key: content[key] for key in ("type", "shape", "entries")}}
        case "dict":
            keys = order_of(list(content))
        case _:
            keys = _fields_in(content, _KINDS[name])
    return {name: {key: reordered(content[key], order_of) for key in keys}}
