"""Packs an array into text for a page. `static/packing.js` unpacks it.

A value keeps the upper 32 of its 64 bits. That is the whole range of a double, which a logarithmic
scale needs, and six digits. Differences between neighbours are stored byte plane by byte plane,
so that a smooth field deflates to about a third.
"""

import base64
import zlib

import numpy as np

from parsim.array_types import Array

_HALF = np.uint64(32)


def packed(values: Array) -> str:
    """Returns the values in C order as base64. Whatever is not finite becomes NaN."""
    bits = np.where(np.isfinite(values), values, np.nan).astype(float).ravel().view(np.uint64)
    upper = ((bits + np.uint64(2**31)) >> _HALF).astype("<u4")
    differences = np.diff(upper, prepend=np.zeros(1, "<u4"))
    planes = differences.view(np.uint8).reshape(-1, 4).T
    return base64.b64encode(zlib.compress(planes.tobytes())).decode("ascii")
