"""This module makes random fields as pure functions of a key and of the cell's global index.

So any rank can draw any part of a field, and gets the same numbers. The bits come from the
finaliser of SplitMix64, applied to a counter.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from sympy import Expr

from parsim.array_types import Array, Region
from parsim.model.case import Case
from parsim.regions import cell_indices

Words = NDArray[np.uint64]
GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def mix(words: Words) -> Words:
    """Scrambles 64-bit words, by the finaliser of SplitMix64."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


def key_words(key: Sequence[int], cells: Sequence[NDArray[np.integer]] = ()) -> Words:
    """Hashes the key, and then each axis' indices. The result has their broadcast shape."""
    words = np.zeros(1, np.uint64)
    for part in (*(np.array([number], np.uint64) for number in key), *cells):
        words = mix(words + (part.astype(np.uint64) + np.uint64(1)) * GOLDEN)
    return words


def uniform(key: Sequence[int], cells: Sequence[NDArray[np.integer]] = ()) -> Array:
    """Returns numbers that are uniform in the open interval (0, 1)."""
    return ((key_words(key, cells) >> np.uint64(12)).astype(float) + 0.5) * 2.0**-52


def normal(key: Sequence[int], cells: Sequence[NDArray[np.integer]] = ()) -> Array:
    """Returns standard normal numbers."""
    from scipy.special import ndtri

    return ndtri(uniform(key, cells))


def drawn(case: Case, draw: Expr, region: Region, *occasion: int) -> Array:
    """Returns the values of a `Draw` over a region. Each `occasion` gives another field."""
    (distribution, stream, patch), cells, domain = draw.args, cell_indices(region), case.domain
    if patch != 0:
        width = case.value(patch)
        if not width > 1e-15 * max(domain.lengths):
            raise case.error("species", f"a patch width is {width:g}. Give a positive one.")
        offset = 0.0 if domain.nodes else 0.5
        # The nudge settles points on a patch's edge in the same way on every grid.
        cells = tuple(
            np.floor((index + offset) * h / width + 1e-9).astype(np.int64)
            for index, h in zip(cells, domain.spacing, strict=True)
        )
    return (normal if distribution else uniform)((case.seed, int(stream), *occasion), cells)
