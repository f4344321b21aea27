"""Columns, expressions and functions of a chunk, and cuts on them."""

import inspect
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from finitemc.io.formula.parser import Formula
from finitemc.io.formula.values import is_jagged, nested, simplified, unnested
from finitemc.io.root.ntuple import Chunk

Recipe = str | float | Callable[..., Any]


class Quantity:
    """A column, expression, constant or function that gives a value or list for each entry.

    ``role`` says in messages what it is for, such as "weight" or "cut".
    """

    def __init__(self, recipe: Recipe, role: str) -> None:
        if not (isinstance(recipe, str | Real | np.bool_) or callable(recipe)):
            raise TypeError(
                f"The {role} must be a column, an expression or a function, not a "
                f"{type(recipe).__name__}."
            )
        self._recipe: Any = recipe
        self.is_function = callable(recipe)
        self._formula: Formula | None = None
        self.title = f"{role} {getattr(recipe, '__name__', recipe)!r}"

    def __call__(self, chunk: Chunk) -> Any:
        if self not in chunk._results:
            chunk._results[self] = self._checked(chunk)
        return chunk._results[self]

    def _checked(self, chunk: Chunk) -> Any:
        value = self._compute(chunk)
        if np.isscalar(value) and not callable(self._recipe):
            return np.full(chunk._size, value)
        is_array = is_jagged(value) or np.ndim(value) > 0
        if not is_array or len(value) != chunk._size:
            raise ValueError(
                f"The {self.title} must give one value or list for each of the "
                f"{chunk._size} entries that it is given. Select entries with cut=, and reduce lists with axis=1."
            )
        if np.ma.is_masked(value):
            value = value.astype(np.float64).filled(np.nan)
        return simplified(value if is_jagged(value) else np.asarray(value))

    def _compute(self, chunk: Chunk) -> Any:
        recipe = self._recipe
        if isinstance(recipe, str):
            if recipe in chunk:  # whatever characters the name has
                return chunk._as_stored(recipe)
            self._formula = self._formula or Formula(recipe)
            return self._formula(chunk, chunk._as_stored)
        if not callable(recipe):
            return recipe
        arguments = inspect.signature(recipe).parameters.values()
        needed = [each for each in arguments if each.default is each.empty]
        if len(needed) == 1 and needed[0].name not in chunk:
            return self._call_on_chunk(recipe, chunk, needed[0].name)
        try:
            return self._call_on_columns(recipe, chunk, needed)
        except (IndexError, AttributeError) as error:
            error.add_note(
                f"{[each.name for each in needed]} name columns, so they are arrays."
            )
            raise

    @staticmethod
    def _call_on_columns(
        function: Callable[..., Any], chunk: Chunk, needed: Sequence[inspect.Parameter]
    ) -> Any:
        positional = []
        keywords = {}
        for each in needed:
            if each.kind == each.KEYWORD_ONLY:
                keywords[each.name] = chunk[each.name]
            else:
                positional.append(chunk[each.name])
        return function(*positional, **keywords)

    @staticmethod
    def _call_on_chunk(function: Callable[..., Any], chunk: Chunk, name: str) -> Any:
        """Pass the chunk itself to a function whose one argument, ``name``, is no column.

        If the function then reads nothing from the chunk, ``name`` was a misspelt column.
        """
        uses = chunk._uses
        try:
            result = function(chunk)
        except (TypeError, ValueError):
            if chunk._uses > uses:
                raise
        if chunk._uses > uses:
            return result
        return chunk[name]  # this raises the error that offers the nearest names


def selected(chunk: Chunk, cut: Quantity | None, columns: Sequence[Any]) -> list[Any]:
    """Apply a cut to columns. A cut with a list per event selects objects, and not events."""
    if cut is None:
        return list(columns)
    value, counts = unnested(cut(chunk))
    kind = value.dtype.kind
    if kind not in "buif" or (kind != "b" and np.any((abs(value) > 0) & (value != 1))):
        raise ValueError(
            f"The {cut.title} gives values other than true and false. Compare them with "
            "something; a factor belongs in the weight."
        )
    passes = nested(value == 1, counts)
    if not is_jagged(passes):
        return [column[passes] for column in columns]

    lists = [unnested(column)[1] for column in columns if is_jagged(column)]
    if not lists or not all(
        len(own) >= len(counts) and all(map(np.array_equal, own, counts))
        for own in lists
    ):
        raise ValueError(
            f"The {cut.title} selects objects, but not those of the columns that are read. "
            "To select events, write any(...), all(...) or sum(...) >= n around it."
        )
    return [column[passes] if is_jagged(column) else column for column in columns]
