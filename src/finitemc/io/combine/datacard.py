"""CMS Combine datacards as costs."""

import fnmatch
from collections.abc import Mapping
from typing import Any

import numpy as np

from finitemc._messages import listing, nearest, warn
from finitemc._typing import Floats
from finitemc.binning.axis import Axis
from finitemc.binning.contents import Contents
from finitemc.cost.constraints import constrained
from finitemc.cost.gamma import EffectiveBinnedNLL
from finitemc.cost.hooks import Sum
from finitemc.cost.native import no_nuisances
from finitemc.io import channels
from finitemc.io.combine.card import Card, read
from finitemc.io.combine.parameters import STRENGTH, Parameters
from finitemc.io.combine.process import Process, Statistics
from finitemc.io.combine.shapes import Shapes
from finitemc.io.root import rootfile
from finitemc.likelihoods.native import ADDED, HIGH, KIND, LOW, POISSON, WIDTH
from finitemc.model.templates.modified import ModifiedTemplate


def from_datacard(
    path: rootfile.PathLike,
    cost: channels.Choice = EffectiveBinnedNLL,
    mass: float | str | None = None,
    *,
    blind: Any = False,
) -> Sum:
    """A constrained cost over all channels of a Combine datacard. It needs neither ROOT nor Combine.

    It reads counting cards, and those with TH1 shapes. Whatever it does not support is an error
    that names the line; the manual has the list.

    Parameters
    ----------
    path
        The card. Files of shapes are looked for beside it.
    cost
        ``"native"`` is Combine's own likelihood, with the card's ``autoMCStats``. Any class of
        cost takes the histograms' errors as ``sumw2``; ``functools.partial`` gives it options.
    mass
        The value of ``$MASS``.
    blind
        The names of channels to blind, or patterns such as ``"SR*"``; or by name, the blind bins.

    Returns
    -------
    A sum with the card's ``channels`` and ``groups``. Its ``poi`` is ``"r"``, from 0 to ∞.
    """
    native, card = channels.is_native(cost), read(path)
    statistics, costs = _statistics(card), []
    places: dict[str, list[int]] = {name: [] for name in card.observed}
    for place, column in enumerate(card.columns):
        places[column.channel].append(place)
    hidden = channels.blinded(blind, places)
    with Shapes(card, mass) as shapes:
        parameters = Parameters(card, mass)
        for name, own in places.items():
            found = (
                Process(card, i, shapes, parameters, statistics.get(name)) for i in own
            )
            processes = {each.column.process: each for each in found if each.template}
            data = _data(card, shapes, name, processes, hidden[name] is not False)
            model = {
                key: each.template for key, each in processes.items() if each.template
            }
            groups = _groups(processes, model, statistics.get(name)) if native else {}
            if not native or name not in statistics:
                _drop_unknown_variances(name, processes, model, native)
            costs.append(
                channels.channel(name, cost, data, model, groups, hidden[name])
            )
    used = Sum(*costs).start
    if STRENGTH not in used and any(each.signal for each in card.columns):
        warn(
            f"Every signal of the card is empty, so there is no parameter {STRENGTH!r}. Check its rates and shapes."
        )
    others = [each for name, each in parameters.constraints.items() if name in used]
    total = constrained([*costs, *others])
    total.poi, total.groups = (
        STRENGTH if STRENGTH in used else None,
        parameters.groups(used),
    )
    return total


def _statistics(card: Card) -> dict[str, Statistics]:
    found: dict[str, Statistics] = {}
    for line in card.others["autoMCStats"]:
        pattern, _, *words = line.words
        if not 1 <= len(words) <= 3:
            line.fail(
                "write 'channel autoMCStats threshold [include-signal] [hist-mode]'."
            )
        signal, mode = map(line.whole, words[1:] + ["0", "1"][len(words) - 1 :])
        if mode not in (1, 2):
            line.fail(f"the hist-mode {mode} is not supported. Use 1 or 2.")
        if not (
            matches := [n for n in card.observed if fnmatch.fnmatchcase(n, pattern)]
        ):
            line.fail(
                f"there is no channel {pattern!r}. {nearest(pattern, card.observed)}"
            )
        found |= dict.fromkeys(
            matches, Statistics(line.real(words[0]), bool(signal), mode == 1)
        )
    return found


def _data(
    card: Card, shapes: Shapes, name: str, processes: Mapping[str, Process], blind: bool
) -> Contents:
    stated, rates = card.observed[name], card.header["rate"][0]
    if not processes:
        rates.fail(
            f"no process has any events in channel {name!r}. Remove the channel."
        )
    line = shapes.line(name, "data_obs")
    data = line and shapes.read(line, name, "data_obs")
    for key, each in processes.items():
        sizes = [shape and len(shape.values) for shape in (each.nominal, data)]
        if sizes[0] != sizes[1]:
            (line or rates).fail(
                f"in channel {name!r}, {key!r} has {sizes[0] or 'no'} bins and the data have "
                f"{sizes[1] or 'no'} bins. Give all the same, or make all FAKE."
            )
        if (
            each.nominal
            and data
            and not np.allclose(each.nominal.edges, data.edges, 1e-5, 0)
        ):
            warn(
                f"In channel {name!r}, {key!r} has other edges than the data. As in Combine, bins go by number."
            )
    if line is None or data is None:
        if stated is None and not blind:
            rates.fail(
                f"channel {name!r} has no histograms, so it needs an 'observation'."
            )
        return Contents(np.array([stated or 0.0]))
    if (
        stated is not None
        and not blind
        and abs(data.values.sum() - stated) > 0.005 + 1e-6 * stated
    ):
        card.header["observation"][0].fail(
            f"channel {name!r} has {stated:g} events, but its histogram has {data.values.sum():g}. "
            "They must agree; -1 takes the histogram's."
        )
    return Contents(data.values, None, (Axis(data.edges, label=data.label),))


def _drop_unknown_variances(
    name: str,
    processes: Mapping[str, Process],
    model: Mapping[str, ModifiedTemplate],
    quietly: bool,
) -> None:
    """Without Sumw2, only whole numbers have a known variance."""
    unknown = [
        key
        for key, each in processes.items()
        if each.nominal
        and each.nominal.variances is None
        and (each.nominal.values % 1).any()
    ]
    for key in unknown:
        model[key].moments[1] = 0.0
    if unknown and not quietly:
        warn(
            f"In channel {name!r}, the histograms of {listing(map(repr, unknown))} have no Sumw2 and "
            "hold no counts, so they are taken as exact. Fill them with Sumw2."
        )


def _groups(
    processes: Mapping[str, Process],
    model: Mapping[str, ModifiedTemplate],
    statistics: Statistics | None,
) -> channels.Groups:
    """The nuisances of autoMCStats, which are chosen once, at the start values."""
    nominals = [each.nominal for each in processes.values() if each.nominal]
    if statistics is None or statistics.threshold < 0 or not nominals:
        return {}
    at_start = np.array([each.at_start() for each in model.values()])
    counted = [
        statistics.with_signal or not each.column.signal for each in processes.values()
    ]
    sumw, sumw2 = at_start[counted].sum(axis=0)
    pooled = (sumw2 > 0) & (_events(sumw, sumw2) > statistics.threshold)
    groups: dict[bytes, tuple[list[str], Floats]] = {}
    for (name, template), nominal in zip(model.items(), nominals, strict=True):
        own, variance = template.moments
        alone = (sumw2 > 0) & ~pooled & (variance > 0) & (nominal.values >= 0)
        events = _events(own, variance)
        poisson = (
            alone
            & (own >= 0.999 * np.sqrt(variance))
            & (events <= statistics.threshold)
        )
        rules = no_nuisances(len(own))
        # Where a process has no variance, it may as well join the others.
        rules[pooled | (alone & ~poisson) | ((variance == 0) & (sumw2 > 0)), KIND] = (
            ADDED
        )
        rules[poisson, KIND], rules[poisson, WIDTH] = POISSON, events[poisson]
        rules[poisson, LOW], rules[poisson, HIGH] = 0.0, 1e6
        key = name.encode() if poisson.any() else rules.tobytes()
        groups.setdefault(key, ([], rules))[0].append(name)
    return {tuple(names): rules for names, rules in groups.values()}


def _events(sumw: Floats, sumw2: Floats) -> Floats:
    return np.floor(0.5 + sumw**2 / np.where(sumw2 > 0, sumw2, np.inf))
