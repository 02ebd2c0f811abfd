"""This module computes complex FFTs of `LANES` lines at once, in place, by decimation in time.

It is the mixed-radix Cooley-Tukey algorithm, with each line in one lane of a SIMD vector. A slot of
the work array holds one number of each line. A complex point takes two adjacent slots, and is
handled as a `Pair` of its real and imaginary parts. `_dft2` to `_dft8` are the butterflies: the
discrete Fourier transforms of 2 to 8 points.
"""

import math
from typing import Any

import numpy as np

from parsim.array_types import Array
from parsim.kernels.cache import compiled
from parsim.kernels.lanes import LANES, load, prefetch, store
from parsim.kernels.pointwise import Indices
from parsim.kernels.scalars import at, inlined

Pair = Any
# Points that lie a multiple of this many numbers apart compete for a few sets of the cache.
_CONFLICTING_STRIDE = 256
_HALF_ROOT2, _HALF_ROOT3 = math.sqrt(0.5), math.sqrt(0.75)
_COS1, _COS2 = math.cos(0.4 * math.pi), math.cos(0.8 * math.pi)
_SIN1, _SIN2 = math.sin(0.4 * math.pi), math.sin(0.8 * math.pi)


def radices(points: int) -> list[int] | None:
    """Returns the radix of each pass, or None if `points` has a prime factor above 5."""
    found = []
    for radix in (8, 6, 4, 2, 5, 3):
        while points % radix == 0:
            found.append(radix)
            points //= radix
    return found if points == 1 else None


def roots(powers: Indices, n: int) -> np.ndarray:
    """Returns exp(-2πi·powers/n) in extended precision, so that tables are rounded only once."""
    return np.exp(-8j * np.arctan(np.longdouble(1)) * powers / n)


class FftPlan:
    """The tables for an FFT of a given number of points.

    Attributes:
        inputs: The index in the work array at which each point must be put.
        outputs: The index at which each Fourier coefficient ends up.
        passes: A row for each pass. It holds the radix, the distance between a butterfly's points
            in the work array, that distance in points, and the index of the pass's first twiddle
            factor.
        twiddles: The twiddle factors, as real and imaginary parts in turn.
    """

    def __init__(self, points: int) -> None:
        order, places, step = np.zeros(1, np.int64), np.zeros(1, np.int64), 2 * LANES
        passes, twiddles = [], np.empty(0)
        for radix in radices(points) or ():
            passes.append((radix, step, order.size, twiddles.size))
            turns = roots(np.outer(np.arange(order.size), np.arange(1, radix)), radix * order.size)
            twiddles = np.append(twiddles, turns.astype(complex).view(float))
            order = np.add.outer(np.arange(radix), radix * order).ravel()
            places = np.add.outer(step * np.arange(radix), places).ravel()
            step *= radix
            if step % _CONFLICTING_STRIDE == 0:
                step += 2 * LANES
        self.inputs, self.outputs = places[np.argsort(order)], places
        self.passes, self.twiddles = np.array(passes), twiddles


@inlined
def _dft2(a: Pair, b: Pair) -> tuple[Pair, Pair]:
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@inlined
def _turned(a: Pair, b: Pair) -> tuple[Pair, Pair]:
    """Returns a - ib and a + ib."""
    return (a[0] + b[1], a[1] - b[0]), (a[0] - b[1], a[1] + b[0])


@inlined
def _plus(a: Pair, weight: float, b: Pair) -> Pair:
    return a[0] + weight * b[0], a[1] + weight * b[1]


@inlined
def _times(weight: float, a: Pair) -> Pair:
    return weight * a[0], weight * a[1]


@inlined
def _dft3(x0: Pair, x1: Pair, x2: Pair) -> tuple[Pair, ...]:
    even, odd = _dft2(x1, x2)
    return (_plus(x0, 1.0, even), *_turned(_plus(x0, -0.5, even), _times(_HALF_ROOT3, odd)))


@inlined
def _dft4(x0: Pair, x1: Pair, x2: Pair, x3: Pair) -> tuple[Pair, ...]:
    (a, b), (c, d) = _dft2(x0, x2), _dft2(x1, x3)
    (y0, y2), (y1, y3) = _dft2(a, c), _turned(b, d)
    return y0, y1, y2, y3


@inlined
def _dft5(x0: Pair, x1: Pair, x2: Pair, x3: Pair, x4: Pair) -> tuple[Pair, ...]:
    (even1, odd1), (even2, odd2) = _dft2(x1, x4), _dft2(x2, x3)
    y1, y4 = _turned(
        _plus(_plus(x0, _COS1, even1), _COS2, even2), _plus(_times(_SIN1, odd1), _SIN2, odd2)
    )
    y2, y3 = _turned(
        _plus(_plus(x0, _COS2, even1), _COS1, even2), _plus(_times(_SIN2, odd1), -_SIN1, odd2)
    )
    return _plus(_plus(x0, 1.0, even1), 1.0, even2), y1, y2, y3, y4


@inlined
def _dft6(even: tuple[Pair, ...], odd: tuple[Pair, ...]) -> tuple[Pair, ...]:
    """Joins the transforms of points 0, 2, 4 and of 3, 5, 1. That order needs no twiddles."""
    (y0, y3), (y4, y1) = _dft2(even[0], odd[0]), _dft2(even[1], odd[1])
    y2, y5 = _dft2(even[2], odd[2])
    return y0, y1, y2, y3, y4, y5


@inlined
def _dft8(even: tuple[Pair, ...], odd: tuple[Pair, ...]) -> tuple[Pair, ...]:
    """Joins the transforms of the even and the odd points into that of all eight."""
    y0, y4 = _dft2(even[0], odd[0])
    y1, y5 = _dft2(even[1], _times(_HALF_ROOT2, _turned(odd[1], odd[1])[0]))
    y2, y6 = _turned(even[2], odd[2])
    y3, y7 = _turned(even[3], _times(_HALF_ROOT2, _turned(odd[3], odd[3])[0]))
    return y0, y1, y2, y3, y4, y5, y6, y7


@inlined
def _input(source: tuple[Array, int, int, Array, int, bool], q: int) -> Pair:
    """Loads point q of a butterfly, and multiplies it by its twiddle factor."""
    work, place, step, twiddles, first, twiddled = source
    real, imaginary = load(work, place + q * step), load(work, place + q * step + LANES)
    if q == 0 or not twiddled:
        return real, imaginary
    cos, sin = at(twiddles, first + 2 * q - 2), at(twiddles, first + 2 * q - 1)
    return cos * real - sin * imaginary, cos * imaginary + sin * real


@inlined
def _output(work: Array, place: int, step: int, values: tuple[Pair, ...]) -> None:
    for q in range(len(values)):
        store(work, place + q * step, values[q][0])
        store(work, place + q * step + LANES, values[q][1])


@inlined
def _pass(radix: int, twiddled: bool, row: Indices, arrays: tuple[Any, ...], fetched: int) -> int:
    """Does all the butterflies of one pass, and returns how far the prefetching has come."""
    work, places, twiddles, upcoming = arrays
    step, span, first_twiddle = row[1], row[2], row[3]
    for block in range(0, places.size, radix * span):
        for j in range(span):
            # At this pace, three passes fetch as much as they work on.
            for _ in range(radix - radix // 4):
                prefetch(upcoming, fetched)
                fetched += LANES
            place = at(places, block + j)
            x = work, place, step, twiddles, first_twiddle + 2 * (radix - 1) * j, twiddled
            if radix == 8:
                even = _dft4(_input(x, 0), _input(x, 2), _input(x, 4), _input(x, 6))
                odd = _dft4(_input(x, 1), _input(x, 3), _input(x, 5), _input(x, 7))
                _output(work, place, step, _dft8(even, odd))
                continue
            x0, x1 = _input(x, 0), _input(x, 1)
            if radix == 6:
                even = _dft3(x0, _input(x, 2), _input(x, 4))
                odd = _dft3(_input(x, 3), _input(x, 5), x1)
                _output(work, place, step, _dft6(even, odd))
            elif radix == 5:
                _output(work, place, step, _dft5(x0, x1, _input(x, 2), _input(x, 3), _input(x, 4)))
            elif radix == 4:
                _output(work, place, step, _dft4(x0, x1, _input(x, 2), _input(x, 3)))
            elif radix == 3:
                _output(work, place, step, _dft3(x0, x1, _input(x, 2)))
            else:
                _output(work, place, step, _dft2(x0, x1))
    return fetched


@compiled
def transform(
    work: Array, places: Indices, passes: Indices, twiddles: Array, upcoming: Array
) -> None:
    """Transforms the lines in `work`, with the tables of an `FftPlan`.

    `places` are the plan's outputs. Meanwhile, the start of `upcoming` is brought into the cache.
    """
    arrays, fetched = (work, places, twiddles, upcoming), 0
    for k in range(len(passes)):
        radix, row = passes[k, 0], passes[k]
        # Constant arguments give the commonest passes loops of their own.
        if radix == 8 and k == 0:
            fetched = _pass(np.intp(8), np.bool_(False), row, arrays, fetched)
        elif radix == 8:
            fetched = _pass(np.intp(8), np.bool_(True), row, arrays, fetched)
        elif radix == 6:
            fetched = _pass(np.intp(6), np.bool_(True), row, arrays, fetched)
        elif radix == 5:
            fetched = _pass(np.intp(5), np.bool_(True), row, arrays, fetched)
        else:
            fetched = _pass(radix, np.bool_(True), row, arrays, fetched)
