"""Private float64 copies of whatever users pass as a histogram."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import boost_histogram as bh
import hist
import numpy as np

from finitemc._typing import Floats
from finitemc.binning.axis import Axis, from_edges


class Contents(NamedTuple):
    """Values and variances, with the flow bins that the axes have."""

    values: Floats
    #: ``None`` where the input does not store any.
    variances: Floats | None = None
    #: ``None`` for a bare array, whose shape may still hide the variances.
    axes: tuple[Axis, ...] | None = None
    #: Whether the input is known to hold something other than counts.
    weighted: bool = False

    def split(self, ndim: int) -> "Contents":
        """Take a last axis of 2 beyond ``ndim`` as ``sumw, sumw2``."""
        if self.axes is None and self.values.shape[ndim:] == (2,):
            return Contents(self.values[..., 0], self.values[..., 1])
        return self


def read(source: Any, subject: str) -> Contents:
    """Copy a UHI histogram, a ``numpy.histogram`` result or an array."""
    if isinstance(source, Contents):
        return source
    if hasattr(source, "variances") and hasattr(source, "axes"):
        return _from_uhi(source, subject)
    if isinstance(source, tuple) and (edges := _numpy_edges(source)):
        axes = tuple(from_edges(each, subject) for each in edges)
        return Contents(as_floats(source[0], subject), None, axes)
    if getattr(getattr(source, "dtype", None), "names", None) == ("value", "variance"):
        return Contents(
            as_floats(source["value"], subject), as_floats(source["variance"], subject)
        )
    return Contents(as_floats(source, subject))


def as_floats(source: Any, subject: str) -> Floats:
    """A float64 copy of an array of real numbers."""
    if np.ma.is_masked(source):
        raise ValueError(f"{subject} is a masked array. Fill it, and set cost.mask.")
    try:
        array = np.asarray(source)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "buif" or array.ndim == 0 or array.size == 0:
        raise TypeError(
            f"Cannot take {subject}, a {type(source).__name__}, as a histogram. Pass a "
            "hist, boost-histogram or uproot histogram, a numpy.histogram result, or an "
            "array of numbers. Several samples go in a dict."
        )
    return np.array(array, np.float64, order="C")


def _numpy_edges(result: tuple[Any, ...]) -> list[Any] | None:
    if len(result) < 2 or not hasattr(result[1], "__len__"):
        return None
    wanted = [(size + 1,) for size in np.shape(result[0])]
    for edges in (list(result[1:]), list(result[1])):
        if len(edges) == len(wanted) and [np.shape(each) for each in edges] == wanted:
            return edges
    return None


def _from_uhi(source: Any, subject: str) -> Contents:
    if getattr(source, "kind", "COUNT") != "COUNT":
        raise TypeError(
            f"{subject} is a profile, which holds means and not counts. Pass a "
            "histogram: a TH1, TH2 or TH3, or Weight storage."
        )
    try:
        values, variances = source.values(flow=True), source.variances(flow=True)
    except TypeError:  # UHI does not promise flow=
        values, variances = source.values(), source.variances()
    values = as_floats(values, subject)
    if values.ndim != len(source.axes):
        raise TypeError(f"{subject} holds several values per bin. Use Weight storage.")
    axes = tuple(
        Axis.of(axis, size - len(axis))
        for axis, size in zip(source.axes, values.shape, strict=True)
    )
    if variances is None:
        return Contents(values, None, axes, weighted=True)
    # Histograms without variances of their own answer with their values.
    if isinstance(source, bh.Histogram):
        stored = issubclass(source.storage_type, bh.storage.Weight)
    else:
        stored = getattr(source, "weighted", not np.array_equal(values, variances))
    return Contents(values, as_floats(variances, subject) if stored else None, axes)


def by_name(model: Any) -> dict[str, Any]:
    """The samples of a mapping, of a ``hist.Stack``, or a single one."""
    if isinstance(model, Mapping):
        samples = dict(model)
    else:
        parts = list(model) if isinstance(model, hist.Stack) else [model]
        samples = {
            getattr(part, "name", None) or f"x{i}": part for i, part in enumerate(parts)
        }
        if len(samples) < len(parts):
            raise ValueError("Histograms in the stack share a name. Give each its own.")
    if not samples:
        raise ValueError("The model is empty. Give it at least one sample.")
    for name in samples:
        if not isinstance(name, str):
            raise TypeError(f"Sample names must be strings, not {name!r}.")
    return samples
