"""What the readers of whole analyses share."""

import fnmatch
import functools
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Literal

from finitemc._arguments import names, wrong
from finitemc._messages import collecting, nearest, warn
from finitemc._typing import Floats
from finitemc.cost.hooks import channel_of
from finitemc.cost.native import NativeChi2
from finitemc.engine.channel import NegativeWeightsError
from finitemc.model.templates.modified import ModifiedTemplate

Choice = Callable[..., Any] | Literal["native"]
Groups = Mapping[tuple[str, ...], Floats]


def is_native(cost: Choice) -> bool:
    """Check the argument ``cost``, and say whether it asks for the format's own likelihood."""
    if not (callable(cost) or (isinstance(cost, str) and cost == "native")):
        raise wrong("cost", "'native' or a class such as fm.ConwayChi2", cost)
    return not callable(cost)


def blinded(blind: Any, known: Iterable[str]) -> dict[str, Any]:
    """For each channel, its own ``blind``."""
    result = dict.fromkeys(known, blind is True)
    if not (blind is None or isinstance(blind, bool)):
        given = (
            blind
            if isinstance(blind, Mapping)
            else dict.fromkeys(names("blind", blind), True)
        )
        for pattern, bins in given.items():
            matches = (
                [pattern] if pattern in result else fnmatch.filter(result, str(pattern))
            )
            if not matches:
                raise ValueError(
                    f"There is no channel {pattern!r} to blind. {nearest(pattern, result)}"
                )
            result |= dict.fromkeys(matches, bins)
    return result


def contents_of(file: Any, kind: str, suffix: str, most_bytes: int) -> bytes:
    """The bytes of a workspace, a patch or a datacard."""
    path, source = Path(file).expanduser(), repr(os.fspath(file))
    if not os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises for overlong names)
        listed = os.path.isdir(path.parent)  # noqa: PTH112
        others = (
            sorted(each.name for each in path.parent.glob(f"*{suffix}"))
            if listed
            else []
        )
        raise FileNotFoundError(
            f"There is no file {source}. {nearest(path.name, others)}"
        )
    if path.stat().st_size > most_bytes:
        raise ValueError(
            f"{source} is over {most_bytes // 10**6:,} MB, the limit for a {kind}. Prune it."
        )
    return path.read_bytes()


def channel(
    name: str,
    cost: Choice,
    data: Any,
    model: Mapping[str, ModifiedTemplate],
    groups: Groups,
    blind: Any,
) -> Any:
    """The cost of a channel, with its name in every message."""
    with collecting() as messages:
        try:
            if not callable(cost):
                built = NativeChi2(data, model, groups, blind)
            else:
                built = _built(
                    cost if blind is False else functools.partial(cost, blind=blind),
                    data,
                    model,
                )
        except ValueError as error:
            raise ValueError(f"Channel {name!r}: {error}") from None
    for message in messages:
        warn(f"Channel {name!r}: {message}")
    if (found := channel_of(built)) is not None:
        found.grid.name = name
    return built


def _built(
    cost: Callable[..., Any], data: Any, model: Mapping[str, ModifiedTemplate]
) -> Any:
    try:
        return cost(data, model)
    except NegativeWeightsError as error:
        for sample in model.values():
            sample.moments[1, sample.moments[0] <= 0] = 0.0
        warn(
            f"{str(error).partition('. Use')[0]}. So wherever a sample has no positive yield, "
            "its error is dropped."
        )
    return cost(data, model)
