"""Histograms from ROOT files."""

import re
from collections.abc import Iterable
from typing import Any

import hist
import numpy as np

from finitemc._arguments import names, wrong
from finitemc.io.root import rootfile

_HISTOGRAM = r"TH[123][CSILFD]"


def read_hist(spec: rootfile.PathLike, key: str | None = None) -> hist.Hist[Any]:
    """Read a TH1, TH2 or TH3.

    Parameters
    ----------
    spec
        ``"file.root:directory/name"``, as a string or a path.
    key
        The histogram's key, within what ``spec`` names.

    Returns
    -------
    A histogram with Weight storage if the file holds Sumw2, and Double storage if not.
    """
    if not isinstance(key, str | None):
        raise wrong("key", "a name", key)
    return read_hists(spec, [key or ""])[key or ""]


def read_hists(
    spec: rootfile.PathLike, keys: Iterable[str] | None = None
) -> dict[str, hist.Hist[Any]]:
    """Read several histograms from one file.

    Parameters
    ----------
    spec
        ``"file.root"`` or ``"file.root:directory"``.
    keys
        Keys within it, which name the results. The default is every histogram there.
    """
    path, folder = rootfile.split(spec)
    with rootfile.opened(path) as directory:
        if keys is None:
            keys = _histogram_keys(directory, path, folder)
        return {
            key: _read(directory, path, f"{folder.strip('/')}/{key}".strip("/"))
            for key in names("keys", keys)
        }


def _histogram_keys(directory: Any, path: str, folder: str) -> list[str]:
    """Return the names of the histograms in a folder, each once."""
    inner = directory
    if folder.strip("/"):
        inner = rootfile.fetch(directory, path, folder, "TDirectory.*", "a directory")
    with rootfile.reading(path, "the list of keys"):
        keys = [
            name
            for name, (key, *_) in rootfile.entries(inner).items()
            if name == key.fName and re.fullmatch(_HISTOGRAM, key.fClassName)
        ]
    if not keys:
        # This fails, with a message that lists the histograms elsewhere in the file.
        rootfile.fetch(directory, path, folder, _HISTOGRAM, "a histogram")
    return keys


def _read(directory: Any, path: str, key: str) -> hist.Hist[Any]:
    stored = rootfile.fetch(directory, path, key, _HISTOGRAM, "a TH1, TH2 or TH3")
    for axis in stored.axes:
        if not (axis.labels() or (np.diff(axis.edges()) > 0).all()):
            raise ValueError(
                f"The edges of {key!r} in {path!r} do not rise, as when ROOT is left to choose a "
                "range and nothing is filled. Name the other histograms with keys=."
            )
    with rootfile.reading(path, repr(key)):
        axes = [_axis(axis) for axis in stored.axes]
        storage = hist.storage.Weight() if stored.weighted else hist.storage.Double()
        result = hist.Hist(*axes, storage=storage, name=stored.name, label=stored.title)
        # Labelled axes have one bin for everything else, where ROOT has two.
        cells = tuple(slice(0 if axis.traits.underflow else 1, None) for axis in axes)
        view: Any = result.view(flow=True)
        if stored.weighted:
            view.value = stored.values(flow=True)[cells]
            view.variance = stored.variances(flow=True)[cells]
        else:
            view[...] = stored.values(flow=True)[cells]
    return result


def _axis(axis: Any) -> Any:
    title = axis.member("fTitle")
    labels = axis.labels()
    if labels and len(set(labels)) == len(axis):
        return hist.axis.StrCategory([str(label) for label in labels], label=title)
    if len(axis.member("fXbins")):
        return hist.axis.Variable(axis.edges(), label=title)
    return hist.axis.Regular(len(axis), axis.low, axis.high, label=title)
