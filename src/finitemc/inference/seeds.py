"""Seeds, and the streams of random numbers that follow from them."""

import itertools
from collections.abc import Iterator

import numpy as np


def entropy(seed: int | None) -> int:
    """Return the user's seed after checking it, or a fresh one for ``None``."""
    if seed is not None and not (isinstance(seed, int | np.integer) and seed >= 0):
        raise ValueError(f"seed must be None or an integer from 0 up, not {seed!r}.")
    return int(np.random.SeedSequence(seed).entropy)  # type: ignore[arg-type]


def generator(seed: int, *key: int) -> np.random.Generator:
    """Return the independent stream of this key, which is the same in every process."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def streams(seed: int, *key: int) -> Iterator[np.random.Generator]:
    """Yield a stream for each array of a batch of toys, so that no array shifts another."""
    return (generator(seed, *key, part) for part in itertools.count())
