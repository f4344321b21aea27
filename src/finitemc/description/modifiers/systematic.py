"""Systematic uncertainties as users state them, before they meet a sample."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

from finitemc._arguments import wrong
from finitemc._typing import Floats
from finitemc.binning.contents import Contents
from finitemc.binning.grid import Grid
from finitemc.description.constraints import Gaussian
from finitemc.description.modifiers.base import Modifier
from finitemc.description.parameters import Parameter

UNIT_GAUSSIAN = Gaussian.of(0.0, 1.0)
#: The parameter of every systematic.
NUISANCE = Parameter(0.0, constraint=UNIT_GAUSSIAN)


class Systematic(ABC):
    """An entry of a component's ``systematics``.

    Its subclasses are public, so what only finitemc needs is kept under private names.
    """

    #: Any histograms in it. Data without axes take theirs from these.
    _histograms: Sequence[Contents] = ()

    @abstractmethod
    def _modifier(
        self, parameter: str, nominal: Floats, grid: Grid, subject: str
    ) -> Modifier:
        """Its modifier on a sample with these nominal yields, which messages call ``subject``.

        Any check of the binning belongs here.
        """


def checked_systematics(given: Any) -> dict[str, Systematic]:
    """The argument ``systematics`` as a dict, or an error that says what is wrong with it."""
    wanted = "a dict from names to systematics, as in {'lumi': fm.LogNormal(1.02)}"
    if given is None:
        return {}
    try:
        found = dict(given)
    except (TypeError, ValueError):
        raise wrong("systematics", wanted, given) from None
    for name, systematic in found.items():
        if not (isinstance(name, str) and isinstance(systematic, Systematic)):
            raise TypeError(
                f"systematics must be {wanted}, but it maps {name!r} to a "
                f"{type(systematic).__name__}."
            )
    return found


def histograms_of(systematics: Mapping[str, Systematic]) -> list[Contents]:
    """All histograms in these systematics."""
    return [each for entry in systematics.values() for each in entry._histograms]


def modifiers_of(
    systematics: Mapping[str, Systematic], nominal: Floats, grid: Grid, subject: str
) -> list[Modifier]:
    """The modifiers of these systematics on one sample."""
    return [
        entry._modifier(name, nominal, grid, subject)
        for name, entry in systematics.items()
    ]
