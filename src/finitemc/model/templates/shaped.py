"""Templates with Combine's cropping and morphing, or with HistFactory's per-bin parameters."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from finitemc._jit import calls
from finitemc._typing import Floats
from finitemc.description.parameters import describe
from finitemc.model.templates.source import TemplateSource


class Shaping(NamedTuple):
    """How a template departs from a sum of rows; see ``model.templates.kernel``."""

    strengths: Sequence[float] = ()
    logarithmic: bool = False
    cropped: bool = False
    normalised: bool = False
    #: For each layer of per-bin factors, each bin's parameter or ``None``.
    layers: Sequence[Sequence[str | None]] = ()


class ShapedSource(TemplateSource):
    """Its rows cannot go into a channel's table, so a routine of its own sums them."""

    is_tabled = False
    _fields: dict[str, Any]

    @classmethod
    def of(cls, plain: TemplateSource, shaping: Shaping) -> Self:
        """The template with this shaping."""
        source = object.__new__(cls)
        source.__dict__ = plain.__dict__.copy()
        place = {name: i for i, name in enumerate(plain.parameters)} | {None: -1}
        strengths = np.array(shaping.strengths or [1.0] * len(plain.shapes), np.float64)
        source.bin_factors = frozenset(filter(None, itertools.chain(*shaping.layers)))
        source._fields = {
            "strengths": strengths,
            "smooth": strengths.min(initial=1.0),
            "logarithmic": shaping.logarithmic,
            "cropped": shaping.cropped,
            "normalised": shaping.normalised,
            "layer_count": len(shaping.layers),
            "layers": np.array(
                [[place[n] for n in each] for each in shaping.layers], np.int64
            ),
        }
        return source

    def _shaping(self) -> dict[str, Any]:
        return self._fields

    def _moments(self, x: Floats, derivatives: bool) -> Floats:
        out = np.empty((1 + derivatives * len(x), 2, self.rows.shape[1]))
        routine, record = self._routine(self.rows)
        if not calls.answer(routine, record.address, x, out):
            raise ValueError(
                f"Sample {self.name!r} is not finite at "
                f"{describe(self.parameters, x[: len(self.parameters)])}. Limit these parameters."
            )
        return out

    def is_proportional_to(self, name: str) -> bool:
        return name not in self.bin_factors and super().is_proportional_to(name)
