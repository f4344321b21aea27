"""A Gaussian peak on a falling power law, seen through a smearing detector."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import hist
import numpy as np

from finitemc._arguments import count, real
from finitemc._typing import Floats
from finitemc.cost.gamma import EffectiveBinnedNLL
from finitemc.model.events.reweighted import Reweighted

#: The detector's range in GeV.
_LOW, _HIGH = 100.0, 160.0
#: The true peak's position and width in GeV, and its yield.
_OMEGA = 125.0
_WIDTH = 2.0
_PHI = 5013.0
#: The true background falls as E^−index, and the MC is generated with other indices.
_BACKGROUND_INDEX = 3.07
_GENERATION_INDEX = {"signal": 1.0, "background": 2.0}
#: The relative resolution in energy.
_RESOLUTION = {"signal": 0.03, "background": 0.05}
_MOST_EVENTS = 10**8

Seed = np.random.Generator | int | None


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """The paper's toy. A call draws new data and new MC, and returns their cost.

    The parameters are the peak's position ``omega`` in GeV and its yield ``phi``. The paper
    states neither the binning nor the background's yield; these defaults are finitemc's.

    Parameters
    ----------
    mc_events
        MC events, half of them signal.
    bins
        Equal bins of reconstructed energy from 100 to 160 GeV.
    background
        Expected background events with a true energy in that range.
    cost
        The class of the cost. Bins without MC are left out.

    Examples
    --------
    >>> import finitemc as fm
    >>> experiment = Experiment(mc_events=100_000)
    >>> m = fm.fit(experiment(1))
    >>> abs(m.values["omega"] - experiment.truth["omega"]) < 4 * m.errors["omega"]
    True
    """

    mc_events: int = 10_000
    bins: int = 30
    background: float = 50_000.0
    cost: Callable[..., Any] = EffectiveBinnedNLL

    def __post_init__(self) -> None:
        fields = ("mc_events", count, 2), ("bins", count, 1), ("background", real, 0)
        for name, convert, least in fields:
            value = convert(name, getattr(self, name))
            if not least <= value <= _MOST_EVENTS:
                raise ValueError(f"{name} must be from {least} to 10⁸, not {value}.")
            object.__setattr__(self, name, value)

    @property
    def truth(self) -> dict[str, float]:
        """The parameters that the data are drawn with."""
        return {"omega": _OMEGA, "phi": _PHI}

    def __call__(self, rng: Seed = None) -> Any:
        """Return the cost of a new experiment, drawn from a NumPy generator or a seed."""
        rng = np.random.default_rng(rng)
        return self.cost(self.data(rng), self.model(rng), empty="skip")

    def data(self, rng: Seed = None) -> hist.Hist[Any]:
        """Draw new data, and return their histogram."""
        rng = np.random.default_rng(rng)
        energies = {
            "signal": rng.normal(_OMEGA, _WIDTH, rng.poisson(_PHI)),
            "background": _draw(_BACKGROUND_INDEX, rng.poisson(self.background), rng),
        }
        axis = hist.axis.Regular(
            self.bins, _LOW, _HIGH, label="Reconstructed energy [GeV]"
        )
        smeared = [_smear(name, values, rng) for name, values in energies.items()]
        return hist.Hist(axis).fill(np.concatenate(smeared))

    def model(self, rng: Seed = None) -> dict[str, Reweighted]:
        """Draw new MC, and return it as the components ``signal`` and ``background``."""
        rng = np.random.default_rng(rng)
        size = int(self.mc_events) // 2
        weights: dict[str, Callable[..., Floats]] = {
            "signal": _peak,
            "background": lambda e_true, w0: (
                w0 * self.background * _density(_BACKGROUND_INDEX, e_true)
            ),
        }
        model = {}
        for name, index in _GENERATION_INDEX.items():
            e_true = _draw(index, size, rng)
            events = {
                "e_true": e_true,
                "e_reco": _smear(name, e_true, rng),
                "w0": 1 / (size * _density(index, e_true)),
            }
            model[name] = Reweighted(events, weights[name], "e_reco", generated=size)
        return model


def _peak(
    e_true: Floats,
    w0: Floats,
    *,
    omega: Annotated[float, _LOW:_HIGH] = _OMEGA,
    phi: Annotated[float, 0:] = _PHI,
) -> Floats:
    """Return the weights of signal events, where ``w0`` undoes how they were generated."""
    height = phi / (_WIDTH * math.sqrt(2 * math.pi))
    return w0 * height * np.exp(-0.5 * ((e_true - omega) / _WIDTH) ** 2)


def _density(index: float, energy: Floats) -> Floats:
    """Return the power law E^−index, normalised over the detector's range."""
    if index == 1:
        return 1 / (energy * math.log(_HIGH / _LOW))
    integral: float = (_HIGH ** (1 - index) - _LOW ** (1 - index)) / (1 - index)
    return energy**-index / integral


def _draw(index: float, size: int, rng: np.random.Generator) -> Floats:
    """Draw true energies from the power law E^−index within the detector's range."""
    if index == 1:
        return np.exp(rng.uniform(math.log(_LOW), math.log(_HIGH), size))
    ends = sorted([_LOW ** (1 - index), _HIGH ** (1 - index)])
    return rng.uniform(ends[0], ends[1], size) ** (1 / (1 - index))


def _smear(name: str, energy: Floats, rng: np.random.Generator) -> Floats:
    return energy * rng.normal(1.0, _RESOLUTION[name], len(energy))
