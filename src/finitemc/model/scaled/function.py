"""A user's function with a result for each bin."""

import numpy as np

from finitemc._trace.bin_function import BinFunction
from finitemc._typing import Bools, Floats
from finitemc.binning.grid import Grid
from finitemc.description.parameters import point_text
from finitemc.model.dual import squared
from finitemc.model.source import Evaluable, Routine


class GridFunction(Evaluable):
    """Its results are the function's value in each bin and the square of that, of shape (2, bins)."""

    def __init__(self, sample: str, function: BinFunction, grid: Grid) -> None:
        _check_shape(sample, function, grid)
        self._sample = sample
        self._function = function
        self._grid = grid
        self.parameters = function.parameters
        self.exact_derivatives = function.exact_derivatives
        self.checks = [function.checks]
        entries = np.arange(np.prod(function.shape, dtype=int)).reshape(function.shape)
        #: For each bin, the entry of the function's flat result that belongs to it.
        self._entries = np.broadcast_to(entries, grid.shape).ravel()
        #: Whether it is one number for all bins. Its compiled routine then gives only that.
        self.is_uniform = entries.size == 1

    def evaluate(self, values: Floats, derivatives: bool = False) -> Floats:
        rows = self._function.rows(values, derivatives)[:, self._entries]
        self.refuse(~np.isfinite(rows[0]), rows[0], values, "not finite")
        return np.stack([rows, squared(rows)], axis=1)

    def refuse(self, bad: Bools, found: Floats, values: Floats, fault: str) -> None:
        """Raise an error that names the ``bad`` bins, if there are any."""
        if bad.any():
            where = (
                f"in sample {self._sample!r} at {point_text(self.parameters, values)}"
            )
            problem = f"{self._function.role}, {where}, is {fault}"
            self._grid.refuse(bad, found, problem, "Limit the parameters.")

    def compiled(self, factors: Floats | None) -> Routine | None:
        return self._function.compiled(self._entries)


def _check_shape(sample: str, function: BinFunction, grid: Grid) -> None:
    shape = function.shape
    broadcasts = len(shape) == len(grid.shape) and all(
        own in (1, wanted) for own, wanted in zip(shape, grid.shape, strict=True)
    )
    if not (broadcasts or shape in ((), (1,))):
        raise ValueError(
            f"{function.role}, in sample {sample!r}, has the shape {shape}, but the data's bins "
            f"have {grid.shape}. Return that shape or one number; an axis may have the length 1."
        )
