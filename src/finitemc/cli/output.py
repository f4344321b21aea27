"""Printing a command's result."""

import argparse
import codecs
import json
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from finitemc._encoding import spell_out
from finitemc.cli.likelihoods import title_of
from finitemc.cli.terms import distinct


def allow_any_encoding() -> None:
    """Have the output spell out what its encoding lacks, such as σ as sigma."""
    codecs.register_error("finitemc.spell_out", spell_out)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="finitemc.spell_out")


def show(options: argparse.Namespace, result: dict[str, Any], text: str) -> None:
    """Print the text, or the result as JSON with the warnings so far."""
    result["warnings"] = distinct(options.warnings)
    print(json.dumps(_for_json(result), indent=2) if options.json else text)


def heading(options: argparse.Namespace) -> str:
    """Name the likelihood and the method behind a result."""
    debiased = ", debiased" if options.method == "debiased" else ""
    return f"{title_of(options.likelihood)}{debiased}"


def draw(
    options: argparse.Namespace,
    plot: Callable[[Any], Any],
    size: tuple[float, float] = (6.4, 4.8),
    title: str | None = None,
) -> None:
    """If ``--plot`` was given, call ``plot`` with new axes and write the figure."""
    if options.plot:
        from finitemc.plot import style

        figure, (ax,) = style.panels(1, size)
        with style.saving(figure, options.plot):
            plot(ax)
            if title:
                figure.suptitle(title, fontsize="medium")


def _for_json(item: Any) -> Any:
    """Convert an item to JSON's types, with null for numbers that are not finite."""
    if isinstance(item, np.ndarray | np.generic):
        item = item.tolist()
    if isinstance(item, dict):
        return {key: _for_json(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_for_json(value) for value in item]
    if isinstance(item, float) and not math.isfinite(item):
        return None
    return item
