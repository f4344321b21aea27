"""Printing a command's result."""

import argparse
import json
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from finitemc.cli.inputs import LIKELIHOODS


def show(options: argparse.Namespace, result: dict[str, Any], text: str) -> None:
    """Print the text, or the result as JSON with the warnings so far."""
    result["warnings"] = list(dict.fromkeys(options.warnings))
    print(json.dumps(_finite(result), indent=2) if options.json else text)


def title_of(likelihood: str) -> str:
    """A likelihood's class."""
    return LIKELIHOODS.get(likelihood, "The native likelihood")


def draw(
    options: argparse.Namespace,
    plot: Callable[[Any], Any],
    size: tuple[float, float] = (6.4, 4.8),
) -> None:
    """If a plot is wanted, have it drawn on new axes, and write it."""
    if options.plot:
        from finitemc.plot import style

        figure, (ax,) = style.panels(1, size)
        with style.saving(figure, options.plot):
            plot(ax)


def _finite(item: Any) -> Any:
    """The item in JSON's types, with null for what is not a finite number."""
    if isinstance(item, np.ndarray | np.generic):
        item = item.tolist()
    if isinstance(item, dict):
        return {key: _finite(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_finite(value) for value in item]
    return None if isinstance(item, float) and not math.isfinite(item) else item
