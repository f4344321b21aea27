"""pandas matches rows by their labels, and arrays go by position."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from finitemc._messages import warn

#: For each axis, its labels; ``None`` where it has none.
Labels = tuple[tuple[Any, ...] | None, ...]


def labels_of(source: Any) -> Labels:
    """Those of a Series or a DataFrame; else none."""
    return tuple(map(tuple, source.axes)) if hasattr(source, "iloc") else ()


def _texts(labels: Sequence[Any] | None) -> list[str]:
    return [] if labels is None else list(map(str, labels))


def _rises(labels: Sequence[Any]) -> bool:
    """Text has no order that bins would have to follow."""
    try:
        return isinstance(labels[0], str) or list(labels) == sorted(labels)
    except TypeError:
        return True


def ordering(
    theirs: Labels, ours: Labels, subject: str, edges: bool = False, exact: bool = True
) -> Callable[[Any], Any]:
    """A function that brings an array with their labels into our order.

    With ``edges``, the result must rise. Unless ``exact``, labels 0, 1, 2 may mean positions.
    """
    sets = [[set(_texts(each)) for each in labels] for labels in (theirs, ours)]
    turned = len(theirs) == 2 and sets[0] != sets[1] and sets[0][::-1] == sets[1]
    orders: list[Any] = []
    for axis, own in enumerate(theirs[::-1] if turned else theirs):
        wanted = ours[axis] if axis < len(ours) else None
        place = {text: i for i, text in enumerate(_texts(own))}
        if (
            wanted
            and sorted(_texts(wanted)) == sorted(place)
            and len(place) == len(own or ())
        ):
            orders.append([place[text] for text in _texts(wanted)])
            own = wanted
        else:
            orders.append(slice(None))
            numbered = not exact and own == tuple(range(len(own or ())))
            if place.keys() & set(_texts(wanted)) and own != wanted and not numbered:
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
        array = np.swapaxes(array, 0, 1) if turned else array
        for axis, order in enumerate(orders):
            array = array[(slice(None),) * axis + (order,)]
        return array

    return arrange
