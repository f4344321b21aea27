"""Results as JSON's values, in format 1.

Numbers, text and lists stand for themselves. Anything else is an object with one key, its kind.
The kinds and their fields below are the format, so a change to them needs a new version.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from iminuit import Minuit
from iminuit.util import Matrix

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

_TYPES = {"real": np.float64, "whole": np.int64, "boolean": np.bool_}


class _Kind(NamedTuple):
    type: type
    fields: str
    #: From a result to its fields, and back.
    split: Callable[[Any], Sequence[Any]]
    join: Callable[..., Any]


def _in_order(record: Any) -> list[Any]:
    return [getattr(record, field.name) for field in dataclasses.fields(record)]


def _plain(kind: Any, fields: str) -> _Kind:
    return _Kind(kind, fields, list if issubclass(kind, tuple) else _in_order, kind)


def _with_attributes(kind: Any, base: type, attributes: str) -> _Kind:
    """A float or a tuple with more to it."""
    names = attributes.split()

    def join(value: Any, *others: Any) -> Any:
        made = kind(value)
        vars(made).update(zip(names, others, strict=True))
        return made

    return _Kind(
        kind,
        f"value {attributes}",
        lambda x: [base(x), *(getattr(x, n) for n in names)],
        join,
    )


def _grid(axes: list[Axis], flow: str, has_edges: bool, name: str | None) -> Grid:
    grid = Grid(axes, flow, has_edges)
    grid.name = name
    return grid


def _debiased(
    values: dict[str, float], errors: Any, shifts: Any, covariance: Any
) -> Debiased:
    matrix = Matrix(tuple(values))
    matrix[:] = covariance
    return Debiased(values, errors, shifts, matrix)


def _limit_fields(limit: Limit) -> list[Any]:
    curve = limit.curve
    return [*_in_order(limit)[:4], curve, _in_order(limit)[5]]


_KINDS = {
    "fit": _Kind(
        Minuit,
        "names values errors limits free errordef ndata minimum minos priors spectra",
        lambda m: _in_order(SavedFit.of(m)),
        lambda *fields: SavedFit(*fields).minuit(),
    ),
    "scan": _Kind(
        Scan,
        "names axes limits grids points best rivals ridges toys answers",
        lambda scan: _in_order(snapshot(scan)),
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
        Debiased, "values errors shifts covariance", _in_order, _debiased
    ),
    "spectrum": _plain(
        Spectrum, "grid counts scale fitted samples total band projections"
    ),
    "grid": _Kind(
        Grid,
        "axes flow has_edges name",
        lambda g: [list(g.axes), g.flow, g.has_edges, g.name],
        _grid,
    ),
    "axis": _Kind(
        Axis,
        "edges categories underflow overflow name label",
        lambda a: _in_order(a)[:6],
        Axis,
    ),
    "significance": _with_attributes(Significance, float, "error pvalue"),
    "goodness": _with_attributes(Goodness, float, "error statistic ndof toys"),
    "estimate": _with_attributes(Estimate, float, "error"),
    "interval": _with_attributes(Interval, tuple, "ends pieces errors"),
}


def encoded(value: Any) -> Any:
    """A result, or lists and dicts of results."""
    for name, kind in _KINDS.items() if type(value) not in (float, int, str) else ():
        if isinstance(value, kind.type):
            return {
                name: dict(
                    zip(
                        kind.fields.split(),
                        map(encoded, kind.split(value)),
                        strict=True,
                    )
                )
            }
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return {"real": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "bif":
        name = {"f": "real", "i": "whole", "b": "boolean"}[value.dtype.kind]
        entries = [
            x if math.isfinite(x) else repr(x)
            for x in np.asarray(value).ravel().tolist()
        ]
        return {"array": {"type": name, "shape": value.shape, "entries": entries}}
    if isinstance(value, list | tuple):
        entries = list(map(encoded, value))
        return entries if isinstance(value, list) else {"tuple": entries}
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"dict": {key: encoded(each) for key, each in value.items()}}
    raise TypeError(
        f"Cannot save a {type(value).__name__}. fm.save takes fits, scans, toys, limits, impacts, "
        "post-fit and debiased results, and lists or dicts of them by name. For a chain, save its walks."
    )


def decoded(value: Any) -> Any:
    """The reverse. It makes only the kinds above, and runs nothing that a file says."""
    if isinstance(value, list):
        return list(map(decoded, value))
    if not isinstance(value, dict):
        return value
    ((name, content),) = value.items()
    match name:
        case "real":
            return float(content)
        case "array":
            return (
                np.array(content["entries"], object)
                .astype(_TYPES[content["type"]])
                .reshape(content["shape"])
            )
        case "tuple":
            return tuple(map(decoded, content))
        case "dict":
            return {key: decoded(each) for key, each in content.items()}
    kind = _KINDS[name]
    return kind.join(*(decoded(content[field]) for field in kind.fields.split()))
