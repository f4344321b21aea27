"""Private float64 copies of whatever users pass as a histogram."""

import contextlib
import itertools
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
    #: For each axis of a pandas object, its labels.
    labels: Labels = ()
    #: What to tell if its last axis is taken as ``sumw`` and ``sumw2``.
    doubt: str = ""

    def split(self, ndim: int, subject: str) -> "Contents":
        """Take a last axis of 2 beyond ``ndim`` as ``sumw, sumw2``."""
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
    if isinstance(source, tuple) and (edges := _numpy_edges(source)):
        axes = tuple(from_edges(each, subject) for each in edges)
        return Contents(as_floats(source[0], subject), None, axes)
    mapping = isinstance(source, Mapping) and set(source) != {"sumw", "sumw2"}
    table, labels = None if mapping else as_table(source), labels_of(source)
    if table is not None and (pair := _moments_among(table)):
        first = Contents(as_floats(table[pair[0]], subject), labels=labels[:1])
        return first._replace(variances=as_floats(table[pair[1]], subject))
    values, doubt = as_floats(source, subject), ""
    rows = list if type(source) is tuple else list | tuple
    if (
        isinstance(source, list | tuple)
        and values.shape == (2, 2)
        and not isinstance(source[0], rows)
    ):
        doubt = "two arrays of two numbers, and each is taken as one bin's"
    elif table is not None and not any(map(str.isdigit, table)):
        doubt = f"a table, whose columns {list(table)[:2]} are taken as"
    return Contents(values, labels=labels, doubt=doubt)


def with_variances(contents: Contents, variances: Any, subject: str) -> Contents:
    """The contents with variances that came apart from them."""
    subject = f"the variance of {subject}"
    ours = contents.labels or tuple(axis.categories for axis in contents.axes or ())
    order = ordering(labels_of(variances), ours, subject, exact=not contents.axes)
    return contents._replace(variances=order(as_floats(variances, subject)))


def _moments_among(table: Mapping[str, Any]) -> tuple[str, str] | None:
    """The columns of values and of variances, if a table has just those."""
    if len(table) != 2:
        return None
    for first, second in itertools.permutations(table):
        own, other = (name.lower().replace("_", "") for name in (first, second))
        squares = own.startswith(("sumw", "sumofw")) and other in (
            f"{own}2",
            f"{own}squared",
        )
        if squares or other in ("var", "variance", "variances", "sumw2"):
            return first, second
        if other in ("err", "error", "errors", "unc", "uncertainty", "std"):
            raise ValueError(
                f"The table has the columns {first!r} and {second!r}, which look like one sample. "
                "Pass fm.Template(values, variance=errors**2), or rename a sample."
            )
    return None


def as_floats(source: Any, subject: str) -> Floats:
    """A float64 copy of an array of real numbers."""
    if np.ma.is_masked(source):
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
    """The samples of a mapping, of a table or of a ``hist.Stack``, or a single one.

    A table that has the data's ``shape`` is one sample in two dimensions.
    """
    refuse_lazy(model, "the model")
    if isinstance(model, Mapping) and set(model) != {"sumw", "sumw2"}:
        samples = dict(model)
    elif (table := _samples_among(model, shape)) is not None:
        samples = dict(table)
    else:
        parts = list(model) if isinstance(model, hist.Stack) else [model]
        names = (getattr(part, "name", None) for part in parts)
        samples = {
            f"x{i}" if name in (None, "") else str(name): part
            for i, (name, part) in enumerate(zip(names, parts, strict=True))
        }
        if len(samples) < len(parts):
            raise ValueError("Histograms in the stack share a name. Give each its own.")
    if not samples:
        raise ValueError("The model is empty. Give it at least one sample.")
    for name in samples:
        if not isinstance(name, str):
            raise TypeError(f"Sample names must be strings, not {name!r}.")
    return samples


def _samples_among(model: Any, shape: tuple[int, ...]) -> Mapping[str, Any] | None:
    table = as_table(model)
    if table is None or _moments_among(table):
        return None
    if not all(
        isinstance(name, str) for name in getattr(model, "columns", ())
    ) and hasattr(model, "iloc"):
        return None  # pandas has numbered the columns of an array
    whole = len(shape) == 2 and shape[1] != 2 and getattr(model, "shape", None) == shape
    return None if whole else table
