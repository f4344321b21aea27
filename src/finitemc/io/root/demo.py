"""A small ROOT file of made-up data and weighted MC."""

from pathlib import Path
from typing import Any

import hist
import numpy as np

#: The factor by which the data exceed each sample.
TRUTH = {"signal": 1.2, "background": 0.9}
MC_EVENTS = 1500
_YIELDS = {"signal": 3000, "background": 30_000}


def write(path: Path) -> None:
    """Write ``data``, ``signal`` and ``background`` to a file that does not exist yet."""
    import uproot

    rng = np.random.default_rng(0)
    axis = hist.axis.Regular(20, 100, 160, label="Mass [GeV]")

    def masses(name: str, size: int) -> np.typing.NDArray[np.float64]:
        if name == "signal":
            return rng.normal(125, 5, size)
        return 100 + rng.exponential(40, size)

    histograms: dict[str, Any] = {"data": hist.Hist(axis)}
    for name, total in _YIELDS.items():
        histograms["data"].fill(masses(name, rng.poisson(TRUTH[name] * total)))
        weights = rng.gamma(4, total / MC_EVENTS / 4, MC_EVENTS)
        histograms[name] = hist.Hist(axis, storage=hist.storage.Weight())
        histograms[name].fill(masses(name, MC_EVENTS), weight=weights)
    if path.exists():
        raise FileExistsError(f"{str(path)!r} exists already. Choose a new name.")
    with path.open("x+b") as handle, uproot.recreate(handle) as file:
        file.update(histograms)
