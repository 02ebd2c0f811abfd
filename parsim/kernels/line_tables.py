"""These tables turn a complex FFT of half a line's length into a cosine, sine or Hartley transform.

A line is reordered and paired into complex points (Makhoul, 1980). Four modes then follow from FFT
points k and -k by one 4 x 4 matrix, which holds all the twiddle factors.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from parsim.array_types import Array
from parsim.kernels import butterflies
from parsim.kernels.lanes import LANES, MOST_LANES
from parsim.kernels.pointwise import Indices

_LONGEST = 32768  # For longer lines, the work array would no longer be small beside a field.
Slots = NDArray[np.uint32]


class Tables(NamedTuple):
    """Everything that a kernel needs to transform lines of one length in one direction.

    Attributes:
        in_slots: The index in the work array at which entry j of a line is put.
        in_flip: The factor, 1 or -1, on the odd entries as they are put there.
        out_slots: The index from which entry j of the result is taken.
        out_flip: The factor on the odd entries of the result.
        pairs: The indices of FFT points k and -k, as [pair, 2].
        mixing: The matrix for each pair, as [pair, 4, 4].
        places: The FFT plan's outputs.
        passes: The FFT plan's passes.
        twiddles: The FFT plan's twiddle factors.
        back: Whether this is the inverse transform, which mixes before the FFT and not after it.
    """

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
    """Returns whether lines of n points can be transformed here."""
    return MOST_LANES <= n <= _LONGEST and n % 2 == 0 and butterflies.radices(n // 2) is not None


def _mixing(factors: np.ndarray, pairs: Indices) -> Array:
    """Returns the 4 x 4 matrix of each pair of FFT points k and -k.

    It maps their real and imaginary parts to modes k, k + n/2, -k and -k + n/2. Mode q is the real
    part of factors[q] times the line's Fourier coefficient q.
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
    """Builds the tables for lines of n points, in the basis "cosine", "sine" or "hartley".

    With `back`, they are for the inverse transform. With `odd` too, its result is a derivative.
    """
    half, j = n // 2, np.arange(n)
    plan = butterflies.FftPlan(half)
    pairs = np.stack([j[: half // 2 + 1], -j[: half // 2 + 1] % half], axis=1)
    modes, flip = j, 1.0
    if basis == "hartley":
        order, factors = j, np.full(n, 1 + 1j)
        if odd:
            modes, factors = -j % n, -factors
    else:
        order, factors = np.where(j % 2, n - 1 - j // 2, j // 2), 2 * butterflies.roots(j, 4 * n)
        if odd or basis == "sine":  # Sine modes are cosine modes reversed, with signs flipped.
            modes, flip = (n - 1 - j + odd) % n, -1.0
    mixing = _mixing(factors, pairs)
    if back:  # Swapping real and imaginary parts, before and after, inverts the FFT.
        squares = (mixing**2).sum(axis=2, keepdims=True)
        inverse = (mixing / squares).swapaxes(1, 2)  # The matrix has orthogonal rows.
        mixing, order = inverse[:, [1, 0, 3, 2]] / half, order ^ 1
    if odd:  # The constant mode has no derivative.
        mixing[0, :, ::2] = 0.0
    line, spectrum = (plan.outputs, plan.inputs) if back else (plan.inputs, plan.outputs)
    line_end = (line[order // 2] + LANES * (order % 2)).astype(np.uint32), flip
    mode_end = (spectrum[modes % half] + LANES * (modes // half)).astype(np.uint32), 1.0
    ends = (*mode_end, *line_end) if back else (*line_end, *mode_end)
    fft = plan.outputs, plan.passes, plan.twiddles
    return Tables(*ends, spectrum[pairs], np.ascontiguousarray(mixing, float), *fft, back)
