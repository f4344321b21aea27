"""Histograms straight from ROOT ntuples."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any

import hist

from finitemc._arguments import wrong
from finitemc._messages import nearest, warn
from finitemc.io.root import ntuple
from finitemc.io.root.fill_axes import add, axis_of
from finitemc.io.root.fill_entries import Entries, Selection
from finitemc.io.root.fill_kinds import (
    NOMINAL,
    CrossTerms,
    Filling,
    OneHistogram,
    Variations,
)
from finitemc.io.root.passes import over_files
from finitemc.io.root.quantities import Quantity, Recipe

_CAN_VARY = "weight", "observables", "cut"


def fill_hist(
    files: ntuple.Files,
    observables: Mapping[Recipe, Any],
    *,
    weight: Recipe | Sequence[Recipe] | None = None,
    cut: Recipe | None = None,
    chunk_size: int = ntuple.CHUNK_SIZE,
    executor: Executor | None = None,
    variations: Mapping[str, Mapping[str, Any]] | None = None,
) -> Any:
    """Fill a Weight-storage histogram from TTrees or RNTuples, one chunk at a time.

    With a jagged observable, event weights are broadcast and each object counts as an
    independent entry. Entries with a NaN observable are left out, with a warning.

    Parameters
    ----------
    files, cut, chunk_size, executor
        As for `read_events`.
    observables
        For each column, expression or function, a hist axis or bin edges.
    weight
        A column, expression or function. The default is 1. A list of them fills a template
        for each, with their cross terms.
    variations
        By name, a dict of what replaces the nominal's ``"weight"``, ``"cut"`` or
        ``"observables"``. The last is a list with one for each axis.

    Returns
    -------
    The histogram. For a list of weights, it is ``templates, covariance``, as `Combination` takes
    them. With variations, it is two dicts ``histograms, noise``. The first has ``"nominal"`` and
    each variation. The second has an array for each variation, with the variance of
    variation − nominal in each bin.
    """
    if not (isinstance(observables, Mapping) and observables):
        raise TypeError(
            "observables must map columns or expressions to axes, as in "
            "{'pt': hist.axis.Regular(10, 0, 100)}."
        )
    axes = [axis_of(given) for given in observables.values()]
    filling = _filling(list(observables), weight, cut, variations)
    total = filling.empty(axes)
    filler = _Filler(total.copy(), filling)
    selections = filling.selections.values()
    used = dict.fromkeys(each for own in selections for each in own.quantities)
    unknown: dict[str, _Unknown] = {}
    for _, part in over_files(files, used, filler, chunk_size, executor):
        add(total, part.histogram)
        for name, found in part.unknown.items():
            unknown.setdefault(name, _Unknown(found.first)).count += found.count
    for name in filling.selections:
        if name in unknown:
            where = "" if name == NOMINAL else f" in the variation {name!r}"
            warn(
                f"{unknown[name].count:,} entries have a NaN observable{where}, first "
                f"{unknown[name].first}. They are in no bin; cut them."
            )
            break  # most variations share their observables, and would repeat it
    return filling.result(total)


def _filling(
    observables: Sequence[Recipe], weight: Any, cut: Recipe | None, variations: Any
) -> Filling:
    """Return what these arguments of `fill_hist` ask for."""
    has_several = isinstance(weight, list | tuple)
    if has_several and not weight:
        raise ValueError("The list of weights is empty. Give one for each template.")
    nominal = Selection(
        [Quantity(recipe, "observable") for recipe in observables],
        [_weight(each) for each in (weight if has_several else [weight])],
        _cut(cut),
    )
    if variations is None:
        return CrossTerms(nominal) if has_several else OneHistogram(nominal)
    if has_several:
        raise ValueError(
            "Variations need one nominal weight, and not a list. For those of a Combination, "
            "call fill_hist again with the weight at its start values."
        )
    if not isinstance(variations, Mapping):
        raise wrong(
            "variations", "a dict, as in {'up': {'weight': 'w_up'}}", variations
        )
    varied = {name: _varied(nominal, name, each) for name, each in variations.items()}
    return Variations(nominal, varied)


def _weight(recipe: Recipe | None) -> Quantity:
    return Quantity(1.0 if recipe is None else recipe, "weight")


def _cut(recipe: Recipe | None) -> Quantity | None:
    return None if recipe is None else Quantity(recipe, "cut")


def _varied(nominal: Selection, name: str, changes: Any) -> Selection:
    """Return the nominal selection with the changes of one variation."""
    subject = f"The variation {name!r}"
    if name == NOMINAL:
        raise ValueError(f"{subject} has the name of the nominal histogram. Rename it.")
    if not isinstance(changes, Mapping):
        raise wrong(subject, "a dict with 'weight', 'observables' or 'cut'", changes)
    for key in changes:
        if key not in _CAN_VARY:
            raise ValueError(
                f"{subject} cannot change {key!r}. {nearest(str(key), _CAN_VARY)}"
            )
    selection = nominal
    if "weight" in changes:
        selection = replace(selection, weights=[_weight(changes["weight"])])
    if "cut" in changes:
        selection = replace(selection, cut=_cut(changes["cut"]))
    if "observables" in changes:
        given = changes["observables"]
        recipes = given if isinstance(given, list | tuple) else [given]
        if isinstance(given, Mapping) or len(recipes) != len(nominal.observables):
            raise ValueError(
                f"{subject} needs a list of {len(nominal.observables)} observables: one for "
                "each of the nominal's axes, in their order."
            )
        observables = [Quantity(recipe, "observable") for recipe in recipes]
        selection = replace(selection, observables=observables)
    return selection


@dataclass
class _Unknown:
    """A description of the first entry with a NaN observable, and how many there are."""

    first: str
    count: int = 0


@dataclass
class _Filled:
    """The histogram of one file."""

    histogram: hist.Hist[Any]
    #: By the name of each selection that has any.
    unknown: dict[str, _Unknown] = field(default_factory=dict)


@dataclass
class _Filler:
    """The task for one file, which fills a copy of ``empty`` from its chunks."""

    empty: hist.Hist[Any]
    filling: Filling

    def __call__(self, chunks: Iterable[ntuple.Chunk]) -> _Filled:
        part = _Filled(self.empty.copy())
        for chunk in chunks:
            self.filling.fill(part.histogram, self._entries(part, chunk))
        return part

    def _entries(self, part: _Filled, chunk: ntuple.Chunk) -> Iterator[Entries]:
        """Yield the entries of each selection, and count those that are left out."""
        for name, selection in self.filling.selections.items():
            entries = selection.entries(chunk, part.histogram.axes)
            if len(entries.unknown):
                first = _Unknown(chunk._describe(entries.unknown[0]))
                part.unknown.setdefault(name, first).count += len(entries.unknown)
            yield entries
