"""Writing CMS Combine datacards."""

import gzip
import os
import re
from pathlib import Path
from typing import Any

from finitemc.description.analysis import Description
from finitemc.io.atomic import as_path, write_files
from finitemc.io.combine.channel_writer import ChannelWriter
from finitemc.io.combine.column_writer import ColumnWriter
from finitemc.io.combine.parameter_writer import ParameterWriter
from finitemc.io.combine.parameters import STRENGTH
from finitemc.io.combine.shape_writer import NOMINAL, require_replaceable, root_file
from finitemc.io.combine.words import number, table
from finitemc.io.differences import Differences
from finitemc.io.from_cost import describe

_RULE = "-" * 60


def to_datacard(
    cost: Any, path: str | os.PathLike[str], poi: str | None = None
) -> None:
    """Write the model and data of a cost as a Combine datacard. It needs neither ROOT nor Combine.

    What a card cannot hold is an error that names it, and so is a name that cannot stand in a
    card. What it holds only nearly gives a warning that says how it differs.

    Parameters
    ----------
    cost
        A cost or a sum, with its constraints. Its samples must be templates.
    path
        The card, which replaces a file of that name. Histograms go into a ROOT file beside it,
        so ``card.txt`` comes with ``card.shapes.root``. Both appear whole, or neither does. A
        ROOT file that was not written for this card is never replaced. A card whose name ends
        in ``.gz`` is gzipped.
    poi
        The scale that becomes Combine's signal strength ``r``. The default is ``cost.poi``.
    """
    card_path = as_path(path)
    lowered = card_path.name.lower()
    if lowered.removesuffix(".gz").endswith((".root", ".json")) or not lowered:
        raise ValueError(
            f"{os.fspath(path)!r} is no name for a datacard. End it in .txt."
        )
    differences = Differences("datacard")
    description = describe(cost, poi, differences)
    parameters = ParameterWriter(description, differences)
    channels = [
        ChannelWriter(description, name, position, parameters, differences)
        for position, name in enumerate(description.channels)
    ]
    # The card names its ROOT file in one word, in which $ and # have a meaning.
    stem = re.sub(r"[^A-Za-z0-9_.+-]", "_", card_path.stem)
    shapes_path = card_path.with_name(f"{stem}.shapes.root")
    text = _card_text(description, channels, parameters, shapes_path, differences)
    files = {}
    if not all(channel.is_counting_channel for channel in channels):
        require_replaceable(shapes_path, card_path.name)
        files[shapes_path] = root_file(channels, card_path.name)
    # Warnings may be errors, and then nothing is to be written.
    differences.warn()
    contents = text.encode()
    if lowered.endswith(".gz"):
        contents = gzip.compress(contents, mtime=0)
    write_files(files | {card_path: contents})


def _card_text(
    description: Description,
    channels: list[ChannelWriter],
    parameters: ParameterWriter,
    shapes_path: Path,
    differences: Differences,
) -> str:
    columns = [column for channel in channels for column in channel.columns]
    names = [channel.name for channel in channels]
    if len(set(names)) < len(names):
        differences.refuse(f"the channels {names}", "Give each its own name.")
    numbers = _process_numbers(columns, differences)
    nuisances, others = parameters.lines(columns)
    header = [
        ["bin", "", *(column.channel for column in columns)],
        ["process", "", *(column.process for column in columns)],
        ["process", "", *(str(numbers[column.process]) for column in columns)],
        ["rate", "", *(number(column.rate) for column in columns)],
    ]
    aligned = table([*header, *nuisances])
    observed = [
        ["bin", *names],
        ["observation", *(number(channel.counts.sum()) for channel in channels)],
    ]
    lines = [
        "# Written by finitemc.",
        *parameters.comments(),
        f"imax {len(channels)}",
        f"jmax {len(numbers) - 1}",
        "kmax *",
        _RULE,
        *_shapes_lines(channels, shapes_path),
        *table(observed),
        _RULE,
        *aligned[: len(header)],
        _RULE,
        *aligned[len(header) :],
        *others,
        *(channel.statistics_line for channel in channels if channel.statistics_line),
    ]
    return "\n".join(lines) + "\n"


def _shapes_lines(channels: list[ChannelWriter], shapes_path: Path) -> list[str]:
    if all(channel.is_counting_channel for channel in channels):
        return []
    histograms = (
        f"{shapes_path.name} $CHANNEL/$PROCESS/{NOMINAL} $CHANNEL/$PROCESS/$SYSTEMATIC"
    )
    lines = [
        f"shapes * {channel.name} {'FAKE' if channel.is_counting_channel else histograms}"
        for channel in channels
    ]
    return [*lines, _RULE]


def _process_numbers(
    columns: list[ColumnWriter], differences: Differences
) -> dict[str, int]:
    """Signals count down from 0, and backgrounds up from 1."""
    signals = dict.fromkeys(each.process for each in columns if each.is_signal)
    backgrounds = dict.fromkeys(each.process for each in columns if not each.is_signal)
    for name in signals.keys() & backgrounds.keys():
        differences.refuse(
            f"the sample {name!r}, which {STRENGTH!r} scales in some channels and not in others",
            "Give it two names.",
        )
    numbers = {name: -i for i, name in enumerate(signals)}
    return numbers | {name: 1 + i for i, name in enumerate(backgrounds)}
