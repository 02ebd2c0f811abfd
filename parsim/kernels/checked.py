"""With PARSIM_CHECKED=1, kernels check every index, and that their arguments do not overlap.

Compiled code otherwise trusts both, and a breach shows as a wrong number on some processor, or not
at all.
"""

import itertools
import os
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np

ENABLED = os.environ.get("PARSIM_CHECKED", "0") not in ("", "0")


class Overlap(AssertionError):
    """A kernel wrote to memory that it was given under two names."""


def _arrays(arguments: tuple[Any, ...]) -> Iterator[np.ndarray]:
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            yield argument
        elif isinstance(argument, tuple):
            yield from _arrays(argument)


def _common_bytes(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Returns a view of the memory that two overlapping, contiguous arrays share."""
    offset = b.ctypes.data - a.ctypes.data
    return a.reshape(-1).view(np.uint8)[max(offset, 0) : offset + b.nbytes]


class OverlapGuard:
    """Wraps a kernel, and raises `Overlap` if a call changes memory that two arguments share.

    Only calls from Python are watched. Compiled callers reach the kernel itself.
    """

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel
        self._numba_type_ = numba.typeof(kernel)

    def __call__(self, *arguments: Any) -> Any:
        pairs = itertools.combinations(_arrays(arguments), 2)
        shared = [_common_bytes(a, b) for a, b in pairs if np.may_share_memory(a, b)]
        before = [part.copy() for part in shared]
        result = self._kernel(*arguments)
        if not all(map(np.array_equal, shared, before)):
            raise Overlap(f"{self._kernel.py_func.__qualname__} wrote to overlapping arguments")
        return result
