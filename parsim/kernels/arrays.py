"""Single passes over whole fields, without temporaries."""

import functools
from collections.abc import Sequence

import numpy as np

from parsim.case.model import Array
from parsim.kernels import cache
from parsim.kernels.cache import Kernel, compiled
from parsim.kernels.pointwise import Indices

_ALL_BUT_SIGN = np.int64(0x7FFFFFFFFFFFFFFF)


def zeros(shape: int | tuple[int, ...]) -> Array:
    """Starts on a cache line. NumPy's own arrays do not, so each wide load would span two."""
    size = int(np.prod(shape))
    buffer = np.zeros(size + 7)
    return buffer[-buffer.ctypes.data % 64 // 8 :][:size].reshape(shape)


@functools.cache
def _sum_of_products(terms: int, arrays_per_term: int) -> Kernel:
    factors = [[f"a{i}_{j}" for j in range(arrays_per_term)] for i in range(terms)]
    arguments = ", ".join(f"s{i}, {', '.join(names)}" for i, names in enumerate(factors))
    total = " + ".join(f"s{i} * {'[k] * '.join(names)}[k]" for i, names in enumerate(factors))
    source = (
        f"@compiled\ndef kernel(out, {arguments}):\n"
        f"    for k in range(out.size):\n        out[k] = {total}\n"
    )
    return cache.load(source).kernel


def combine(out: Array, terms: Sequence[tuple[float, Array]]) -> None:
    """out = Σ weight·array. `out` may be one of the arrays: each entry is read, then written."""
    arguments = [item for weight, array in terms for item in (float(weight), array.reshape(-1))]
    _sum_of_products(len(terms), 1)(out.reshape(-1), *arguments)


def combine_products(out: Array, terms: Sequence[tuple[float, Array, Array]]) -> None:
    """out = Σ weight·a·b, for flat arrays. `out` may be one of them."""
    _sum_of_products(len(terms), 2)(out, *[item for term in terms for item in term])


@compiled
def _extremes(field: Array, result: Array, row: int) -> None:
    # As integers in the same order as the floats: the loop vectorises, and NaN is an extreme.
    low, high = _ALL_BUT_SIGN, -_ALL_BUT_SIGN
    for k in range(field.size):
        bits = np.float64(field[k]).view(np.int64)
        key = bits ^ ((bits >> 63) & _ALL_BUT_SIGN)
        low, high = min(low, key), max(high, key)
    for column, key, sign in ((0, low, -1.0), (1, high, 1.0)):
        value = np.int64(key ^ ((key >> 63) & _ALL_BUT_SIGN)).view(np.float64)
        result[row, column] = sign * value if value == value else np.inf


def signed_peaks(fields: Sequence[Array] | Array) -> Array:
    """(-min, max) of each flat field, ready for a reduction by max. NaN shows as infinity."""
    result = np.empty((len(fields), 2))
    for row in range(len(fields)):
        _extremes(fields[row], result, row)
    return result


@compiled
def difference_quotient(field: Array, base: Array, step: float) -> None:
    """field = (field - base)/step. Subtracting first keeps an unchanged value's slope at 0."""
    inverse = 1.0 / step
    for k in range(field.size):
        field[k] = (field[k] - base[k]) * inverse


@compiled
def flush(field: Array, floor: float) -> None:
    for k in range(field.size):
        field[k] = 0.0 if abs(field[k]) < floor else field[k]


@compiled
def copy_rows(source: Array, from_rows: Indices, target: Array, to_rows: Indices, n: int) -> None:
    for r in range(from_rows.size):
        given, taken = source[from_rows[r] :], target[to_rows[r] :]
        for k in range(n):
            taken[k] = given[k]


@compiled
def reflect(field: Array, targets: Indices, sources: Indices, signs: Array, level: float) -> None:
    """Sets each target to its source, or to the source's image about `level` if the sign is -1."""
    for k in range(targets.size):
        field[targets[k]] = signs[k] * field[sources[k]] + (1.0 - signs[k]) * level
