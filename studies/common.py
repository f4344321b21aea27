"""What the statistical studies share."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import finitemc as fm


def quiet():
    """Scarce MC gives warnings by design, and the tables count what failed."""
    warnings.simplefilter("ignore", fm.FiniteMCWarning)


def pool():
    """One worker per core."""
    quiet()
    return ProcessPoolExecutor(
        mp_context=multiprocessing.get_context("spawn"), initializer=quiet
    )


def percent(hits):
    """The fraction of true values, with its binomial error."""
    share = np.mean(hits)
    return f"{100 * share:.1f} ± {100 * np.sqrt(share * (1 - share) / len(hits)):.1f}"


def markdown(header, rows):
    """A Markdown table."""
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]]) + "\n"
