"""Random fields as pure functions of a key and the global cell, so any rank can draw any part.

The bits come from the SplitMix64 finaliser, applied to a counter.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from parsim.case.model import Array

Words = NDArray[np.uint64]
GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def mix(words: Words) -> Words:
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


def key_words(key: Sequence[int], cells: Sequence[NDArray[np.integer]] = ()) -> Words:
    """Hashes the key, then each axis' indices; the result has their broadcast shape."""
    words = np.zeros(1, np.uint64)
    for part in (*(np.array([number], np.uint64) for number in key), *cells):
        words = mix(words + (part.astype(np.uint64) + np.uint64(1)) * GOLDEN)
    return words


def uniform(key: Sequence[int], cells: Sequence[NDArray[np.integer]] = ()) -> Array:
    """In the open interval (0, 1)."""
    return ((key_words(key, cells) >> np.uint64(12)).astype(float) + 0.5) * 2.0**-52


def normal(key: Sequence[int], cells: Sequence[NDArray[np.integer]] = ()) -> Array:
    from scipy.special import ndtri

    return ndtri(uniform(key, cells))
