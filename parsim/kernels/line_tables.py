"""What turns a complex FFT of half a line's length into its cosine, sine or Hartley transform.

A line is reordered and paired into complex points (Makhoul, 1980). Four modes then follow from FFT
points k and -k by one 4 x 4 matrix, which holds all the twiddles.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from parsim.array_types import Array
from parsim.kernels import butterflies
from parsim.kernels.lanes import LANES, MOST_LANES
from parsim.kernels.pointwise import Indices

_LONGEST = 32768  # past this, the work space for the lanes is no longer small
Slots = NDArray[np.uint32]


class Tables(NamedTuple):
    """Entry j of a line goes to its slot, times `in_flip` if j is odd; results leave likewise."""

    in_slots: Slots
    in_flip: float
    out_slots: Slots
    out_flip: float
    pairs: Indices
    mixing: Array
    places: Indices
    passes: Indices
    twiddles: Array
    back: bool


def handles(n: int) -> bool:
    return MOST_LANES <= n <= _LONGEST and n % 2 == 0 and butterflies.radices(n // 2) is not None


def _mixing(factors: np.ndarray, pairs: Indices) -> Array:
    """From the parts of points k and -k to modes k, k + n/2, -k and -k + n/2, for each pair.

    Mode q is the real part of factors[q] times the line's Fourier coefficient q.
    """
    n = factors.size
    modes = (pairs[:, :, None] + [0, n // 2]).reshape(-1, 4)
    turn = 1j * butterflies.roots(modes, n)
    own, other = factors[modes] * (1 - turn) / 2, factors[modes] * (1 + turn) / 2
    matrices = np.stack([own.real, -own.imag, other.real, other.imag], axis=-1)
    alone = pairs[:, 0] == pairs[:, 1]
    matrices[alone, :, :2] += matrices[alone, :, 2:]
    matrices[alone, :, 2:] = 0.0
    matrices[:, 2:] = np.roll(matrices[:, 2:], 2, axis=-1)
    return matrices


@functools.cache
def tables_for(n: int, basis: str, back: bool, odd: bool) -> Tables:
    """For lines of n points, forward or `back`. With `odd`, the result is a derivative."""
    half, j = n // 2, np.arange(n)
    plan = butterflies.Plan(half)
    pairs = np.stack([j[: half // 2 + 1], -j[: half // 2 + 1] % half], axis=1)
    modes, flip = j, 1.0
    if basis == "hartley":
        order, factors = j, np.full(n, 1 + 1j)
        if odd:
            modes, factors = -j % n, -factors
    else:
        order, factors = np.where(j % 2, n - 1 - j // 2, j // 2), 2 * butterflies.roots(j, 4 * n)
        if odd or basis == "sine":  # a sine is a cosine from the other end, with alternate signs
            modes, flip = (n - 1 - j + odd) % n, -1.0
    mixing = _mixing(factors, pairs)
    if back:  # swapping real and imaginary parts, before and after, reverses the FFT
        squares = (mixing**2).sum(axis=2, keepdims=True)
        inverse = (mixing / squares).swapaxes(1, 2)  # its rows are orthogonal
        mixing, order = inverse[:, [1, 0, 3, 2]] / half, order ^ 1
    if odd:  # the constant has no derivative
        mixing[0, :, ::2] = 0.0
    line, spectrum = (plan.outputs, plan.inputs) if back else (plan.inputs, plan.outputs)
    line_end = (line[order // 2] + LANES * (order % 2)).astype(np.uint32), flip
    mode_end = (spectrum[modes % half] + LANES * (modes // half)).astype(np.uint32), 1.0
    ends = (*mode_end, *line_end) if back else (*line_end, *mode_end)
    fft = plan.outputs, plan.passes, plan.twiddles
    return Tables(*ends, spectrum[pairs], np.ascontiguousarray(mixing, float), *fft, back)
