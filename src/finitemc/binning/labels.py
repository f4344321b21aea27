"""Sorting pandas objects by their labels, since all later steps match bins by position."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from finitemc._messages import warn

#: For each axis, its labels; ``None`` where it has none.
Labels = tuple[tuple[Any, ...] | None, ...]


def labels_of(source: Any) -> Labels:
    """Return the labels of a Series or a DataFrame. Any other object has none."""
    return tuple(map(tuple, source.axes)) if hasattr(source, "iloc") else ()


def _texts(labels: Sequence[Any] | None) -> list[str]:
    return [] if labels is None else list(map(str, labels))


def _rises(labels: Sequence[Any]) -> bool:
    """Return true if labels are in rising order, or have no natural order, as with text."""
    try:
        return isinstance(labels[0], str) or list(labels) == sorted(labels)
    except TypeError:
        return True


def _permutation(
    own: Sequence[Any] | None, wanted: Sequence[Any] | None
) -> list[int] | None:
    """Return the index in ``own`` of each wanted label, if the labels match one to one."""
    indices = {text: i for i, text in enumerate(_texts(own))}
    distinct = len(indices) == len(own or ())
    if wanted and distinct and sorted(_texts(wanted)) == sorted(indices):
        return [indices[text] for text in _texts(wanted)]
    return None


def ordering(
    theirs: Labels, ours: Labels, subject: str, edges: bool = False, exact: bool = True
) -> Callable[[Any], Any]:
    """Return a function that brings an array with their labels into the order of ours.

    With ``edges``, the bins have an order, so labels that do not rise get a warning. Unless
    ``exact``, their labels 0, 1, 2 and so on are taken as positions without a warning.
    """
    their_sets = [set(_texts(each)) for each in theirs]
    our_sets = [set(_texts(each)) for each in ours]
    transposed = (
        len(theirs) == 2 and their_sets != our_sets and their_sets[::-1] == our_sets
    )
    orders: list[list[int] | slice] = []
    for axis, own in enumerate(theirs[::-1] if transposed else theirs):
        wanted = ours[axis] if axis < len(ours) else None
        order = _permutation(own, wanted)
        if order is not None:
            orders.append(order)
            own = wanted
        else:
            orders.append(slice(None))
            numbered = not exact and own == tuple(range(len(own or ())))
            overlap = set(_texts(own)) & set(_texts(wanted))
            if overlap and own != wanted and not numbered:
                warn(
                    f"The labels of {subject} are not the data's, so its entries are matched by "
                    "position. Use reindex(), or pass to_numpy()."
                )
        if edges and own and not _rises(own):
            warn(
                f"The index of {subject} is not in rising order, but its entries are taken as "
                "the bins from left to right. Use sort_index(), or pass to_numpy()."
            )

    def arrange(array: Any) -> Any:
        array = np.swapaxes(array, 0, 1) if transposed else array
        for axis, order in enumerate(orders):
            array = array[(slice(None),) * axis + (order,)]
        return array

    return arrange
