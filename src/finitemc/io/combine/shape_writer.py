"""The ROOT file that comes with a written datacard."""

import contextlib
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from finitemc.description.histogram import Histogram
from finitemc.io.combine.channel_writer import ChannelWriter

#: The name of a process's own histogram. Those of its variations end in Up and Down.
NOMINAL = "nominal"
# The key of the card's name. No channel can have it, so it needs no directory of its own.
_OWNER = "written for"


class _Buffer(io.BytesIO):
    def close(self) -> None:
        """Stay readable after uproot is done."""


def root_file(channels: Sequence[ChannelWriter], card_name: str) -> bytes:
    """A ROOT file with each histogram under channel/process/name."""
    import uproot

    buffer = _Buffer()
    with uproot.recreate(buffer) as file:
        file[_OWNER] = _as_text(card_name)
        for channel in channels:
            if channel.is_counting_channel:
                continue
            data = Histogram.of(channel.counts)
            file[f"{channel.name}/data_obs/{NOMINAL}"] = _th1(data, channel)
            for column in channel.columns:
                histograms = {NOMINAL: column.nominal} | column.variations
                directory = file.mkdir(f"{channel.name}/{column.process}")
                directory.update(
                    {key: _th1(each, channel) for key, each in histograms.items()}
                )
    return buffer.getvalue()


def require_replaceable(path: Path, card_name: str) -> None:
    """Refuse to replace a file that was not written for this card, as other cards may need it."""
    import uproot

    if not path.exists():
        return
    with (
        contextlib.suppress(Exception),
        path.open("rb") as stream,
        uproot.open(stream) as file,
    ):
        if file[_OWNER] == _as_text(card_name):
            return
    raise FileExistsError(
        f"The card's histograms would replace {str(path)!r}, which was not written for it. "
        "Choose another name for the card, or move that file."
    )


def _as_text(name: str) -> str:
    return name.encode("ascii", "backslashreplace").decode()


def _th1(histogram: Histogram, channel: ChannelWriter) -> Any:
    from uproot.writing.identify import to_TAxis, to_TH1x

    edges = channel.edges
    sumw, sumw2 = histogram.sumw, histogram.sumw2
    axis = to_TAxis("xaxis", channel.label, len(sumw), edges[0], edges[-1], edges)
    centres = (edges[1:] + edges[:-1]) / 2
    return to_TH1x(
        fName=None,
        fTitle="",
        data=np.pad(sumw, 1),
        fEntries=float(np.abs(sumw).sum()),
        fTsumw=float(sumw.sum()),
        fTsumw2=float((np.abs(sumw) if sumw2 is None else sumw2).sum()),
        fTsumwx=float(sumw @ centres),
        fTsumwx2=float(sumw @ centres**2),
        fSumw2=np.empty(0) if sumw2 is None else np.pad(sumw2, 1),
        fXaxis=axis,
    )
