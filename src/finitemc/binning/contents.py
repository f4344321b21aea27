"""Private float64 copies of whatever users pass as a histogram."""

import contextlib
import itertools
import sys
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import boost_histogram as bh
import hist
import numpy as np

from finitemc._messages import warn
from finitemc._typing import Floats
from finitemc.binning.axis import Axis, from_edges
from finitemc.binning.columns import as_table, refuse_lazy
from finitemc.binning.labels import Labels, labels_of, ordering


class Contents(NamedTuple):
    """Values and variances, with the flow bins that the axes have."""

    values: Floats
    #: ``None`` where the input does not store any.
    variances: Floats | None = None
    #: ``None`` for a bare array, whose shape may still hide the variances.
    axes: tuple[Axis, ...] | None = None
    #: Whether the input is known to hold something other than counts.
    weighted: bool = False
    #: The labels along each axis, if the input was a pandas object.
    labels: Labels = ()
    #: If the input may have been meant otherwise, the start of the warning to give when its
    #: last axis is taken as ``sumw`` and ``sumw2``.
    doubt: str = ""

    def split(self, ndim: int, subject: str) -> "Contents":
        """Split off variances, if a bare array has a last axis of 2 after ``ndim`` others."""
        if (
            self.axes is not None
            or self.variances is not None
            or self.values.shape[ndim:] != (2,)
        ):
            return self
        if self.doubt:
            warn(
                f"{subject} is {self.doubt} sumw and sumw2. Pass np.array of it if that is meant. "
                "Else put samples into a dict, or pass fm.Template(sumw, variance=sumw2)."
            )
        return Contents(
            self.values[..., 0], self.values[..., 1], labels=self.labels[:ndim]
        )


def read(source: Any, subject: str) -> Contents:
    """Copy a UHI histogram, a ``numpy.histogram`` result, an array or a table of moments."""
    if isinstance(source, Contents):
        return source
    refuse_lazy(source, subject)
    if hasattr(source, "variances") and hasattr(source, "axes"):
        return _from_uhi(source, subject)
    edges = _numpy_edges(source) if isinstance(source, tuple) else None
    if edges:
        axes = tuple(from_edges(each, subject) for each in edges)
        return Contents(as_floats(source[0], subject), None, axes)
    table = None if _maps_samples(source) else as_table(source)
    labels = labels_of(source)
    pair = None if table is None else _moments_among(table)
    if table is not None and pair:
        values, variances = (as_floats(table[name], subject) for name in pair)
        return Contents(values, variances, labels=labels[:1])
    values = as_floats(source, subject)
    return Contents(values, labels=labels, doubt=_doubt(source, values, table))


def _maps_samples(source: Any) -> bool:
    """Return true for a mapping, unless that is one sample's ``sumw`` and ``sumw2``."""
    return isinstance(source, Mapping) and set(source) != {"sumw", "sumw2"}


def _doubt(source: Any, values: Floats, table: Mapping[str, Any] | None) -> str:
    """Describe an input whose last axis of 2 may not be meant as ``sumw`` and ``sumw2``."""
    if isinstance(source, list | tuple) and values.shape == (2, 2):
        # Rows that are written out are bins, but (sumw, sumw2) could be two arrays.
        written_row = list if type(source) is tuple else list | tuple
        if not isinstance(source[0], written_row):
            return "two arrays of two numbers, and each is taken as one bin's"
    if table is not None and not any(map(str.isdigit, table)):
        return f"a table, whose columns {list(table)[:2]} are taken as"
    return ""


def with_variances(contents: Contents, variances: Any, subject: str) -> Contents:
    """Return the contents with variances that the user has passed separately."""
    subject = f"the variance of {subject}"
    ours = contents.labels or tuple(axis.categories for axis in contents.axes or ())
    order = ordering(labels_of(variances), ours, subject, exact=not contents.axes)
    return contents._replace(variances=order(as_floats(variances, subject)))


def _moments_among(table: Mapping[str, Any]) -> tuple[str, str] | None:
    """Return the names of the columns of values and variances, if a table has just those."""
    if len(table) != 2:
        return None
    for first, second in itertools.permutations(table):
        own, other = (name.lower().replace("_", "") for name in (first, second))
        squared = other in (f"{own}2", f"{own}squared")
        squares = own.startswith(("sumw", "sumofw")) and squared
        if squares or other in ("var", "variance", "variances", "sumw2"):
            return first, second
        if other in ("err", "error", "errors", "unc", "uncertainty", "std"):
            raise ValueError(
                f"The table has the columns {first!r} and {second!r}, which look like one sample. "
                "Pass fm.Template(values, variance=errors**2), or rename a sample."
            )
    return None


def as_floats(source: Any, subject: str) -> Floats:
    """Return a float64 copy of an array of real numbers."""
    # Nothing is masked until numpy.ma is loaded, and loading it would slow a short script.
    if "numpy.ma" in sys.modules and np.ma.is_masked(source):
        raise ValueError(f"{subject} is a masked array. Fill it, and set cost.mask.")
    try:
        array = np.asarray(source)
        if array.dtype == object and all(isinstance(x, Real) for x in array.flat):
            array = array.astype(np.float64)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "buif" or array.ndim == 0 or array.size == 0:
        raise TypeError(
            f"Cannot take {subject}, a {type(source).__name__}, as a histogram. Pass a "
            "hist, boost-histogram or uproot histogram, a numpy.histogram result, or an "
            "array of numbers. Several samples go in a dict."
        )
    return np.array(array, np.float64, order="C")


def _numpy_edges(result: tuple[Any, ...]) -> list[Any] | None:
    """Return each axis' edges, if a tuple is the result of a NumPy histogram function."""
    if len(result) < 2 or not hasattr(result[1], "__len__"):
        return None
    for edges in (list(result[1:]), list(result[1])):
        with contextlib.suppress(ValueError):  # lists of unequal lengths
            wanted = [(size + 1,) for size in np.shape(result[0])]
            if len(edges) == len(wanted) and list(map(np.shape, edges)) == wanted:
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


def by_name(model: Any, shape: tuple[int, ...] = ()) -> dict[str, Any]:
    """Return the samples by name, from a mapping, a table, a ``hist.Stack`` or one sample.

    A table that has the data's ``shape`` is one sample in two dimensions.
    """
    refuse_lazy(model, "the model")
    table = model if _maps_samples(model) else _samples_among(model, shape)
    if table is not None:
        samples = dict(table)
    else:
        samples = _by_own_names(
            list(model) if isinstance(model, hist.Stack) else [model]
        )
    if not samples:
        raise ValueError("The model is empty. Give it at least one sample.")
    for name in samples:
        if not isinstance(name, str):
            raise TypeError(f"Sample names must be strings, not {name!r}.")
    return samples


def _by_own_names(parts: list[Any]) -> dict[str, Any]:
    """Return histograms by their names. Those without one are x0, x1 and so on."""
    samples = {}
    for i, part in enumerate(parts):
        name = getattr(part, "name", None)
        samples[f"x{i}" if name in (None, "") else str(name)] = part
    if len(samples) < len(parts):
        raise ValueError("Histograms in the stack share a name. Give each its own.")
    return samples


def _samples_among(model: Any, shape: tuple[int, ...]) -> Mapping[str, Any] | None:
    """Return the columns of a table, if each of them is a sample."""
    table = as_table(model)
    if table is None or _moments_among(table):
        return None
    named = all(isinstance(name, str) for name in getattr(model, "columns", ()))
    if hasattr(model, "iloc") and not named:
        return None  # pandas has numbered the columns of an array
    if len(shape) == 2 and shape[1] != 2 and getattr(model, "shape", None) == shape:
        return None  # it is one sample in two dimensions
    return table
