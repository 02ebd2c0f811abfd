"""These functions combine, measure and copy whole fields in one pass, without temporary arrays."""

import functools
from collections.abc import Sequence

import numpy as np

from parsim.array_types import Array
from parsim.kernels import cache
from parsim.kernels.cache import Kernel, compiled
from parsim.kernels.pointwise import Indices

_ALL_BUT_SIGN = np.int64(0x7FFFFFFFFFFFFFFF)
_CACHE_LINE_BYTES, _FLOAT_BYTES = 64, 8


def zeros(shape: int | tuple[int, ...]) -> Array:
    """Returns an array of zeros that starts on a cache line.

    NumPy's own arrays do not, so each wide load from them would span two lines.
    """
    size = int(np.prod(shape))
    buffer = np.zeros(size + _CACHE_LINE_BYTES // _FLOAT_BYTES - 1)
    return buffer[-buffer.ctypes.data % _CACHE_LINE_BYTES // _FLOAT_BYTES :][:size].reshape(shape)


@functools.cache
def _sum(term: str, count: int, start: str = "", leading: str = "") -> Kernel:
    """Generates the kernel for out[k] = `start` + the sum of `count` terms.

    `term` is the source of one term, in which # stands for its number, s# for a weight, and a# and
    b# for arrays. `leading` names the arguments that come between `out` and those of the terms.
    """
    names = [name for name in "sab" if f"{name}#" in term]
    arguments = [*leading.split(), *(f"{name}{i}" for i in range(count) for name in names)]
    total = " + ".join(term.replace("#", str(i)) for i in range(count)) or "0.0"
    source = (
        f"@compiled\ndef kernel(out, {', '.join(arguments)}):\n"
        f"    for k in range(out.size):\n        out[k] = {start}({total})\n"
    )
    return cache.load(source).kernel


def combine(out: Array, terms: Sequence[tuple[float, Array]], keep: float = 0.0) -> None:
    """Sets out = keep·out + Σ weight·array. No array may overlap `out`."""
    arguments = [item for weight, array in terms for item in (float(weight), array.reshape(-1))]
    if keep:
        kernel = _sum("s# * a#[k]", len(terms), "keep * out[k] + ", "keep")
        kernel(out.reshape(-1), float(keep), *arguments)
    else:
        _sum("s# * a#[k]", len(terms))(out.reshape(-1), *arguments)


def combine_products(out: Array, terms: Sequence[tuple[float, Array, Array]]) -> None:
    """Sets out = Σ weight·a·b, for flat arrays. None may overlap `out`."""
    _sum("s# * a#[k] * b#[k]", len(terms))(out, *[item for term in terms for item in term])


def combine_changes(
    out: Array, base: Array, kept: float, terms: Sequence[tuple[float, Array]], own: float = 0.0
) -> None:
    """Sets out = kept·base + own·(out - base) + Σ weight·(array - base), for flat arrays.

    Because the differences are taken first, a value that is the same in all arrays gains no
    rounding error.
    """
    start = "kept * base[k] + " + ("own * (out[k] - base[k]) + " if own else "")
    kernel = _sum("s# * (a#[k] - base[k])", len(terms), start, "base kept own")
    kernel(out, base, kept, own, *[item for term in terms for item in term])


def combine_stage(
    out: Array, rate: float, base: Array, terms: Sequence[tuple[float, Array]]
) -> None:
    """Sets out = base + rate·out + Σ weight·(array - base), for flat arrays."""
    kernel = _sum("s# * (a#[k] - base[k])", len(terms), "base[k] + rate * out[k] + ", "base rate")
    kernel(out, base, rate, *[item for term in terms for item in term])


@compiled
def _extremes(fields: Array, spans: Indices, result: Array) -> None:
    for i in range(len(fields)):
        # The floats are compared as integers that sort in the same order. That lets the loop
        # vectorise, and makes NaN an extreme.
        low, high = _ALL_BUT_SIGN, -_ALL_BUT_SIGN
        for span in range(len(spans)):
            field = fields[i, spans[span, 0] : spans[span, 1]]
            for k in range(field.size):
                bits = np.float64(field[k]).view(np.int64)
                key = bits ^ ((bits >> 63) & _ALL_BUT_SIGN)
                low, high = min(low, key), max(high, key)
        for column in range(2):
            key = high if column else low
            value = np.int64(key ^ ((key >> 63) & _ALL_BUT_SIGN)).view(np.float64)
            result[i, column] = (value if column else -value) if value == value else np.inf
        if low > high:  # This rank has no cells.
            result[i, 0] = result[i, 1] = -np.inf


@cache.compiled_sums
def _squares(fields: Array, spans: Indices, result: Array) -> None:
    for i in range(len(fields)):
        total = 0.0
        for span in range(len(spans)):
            field = fields[i, spans[span, 0] : spans[span, 1]]
            for k in range(field.size):
                total += field[k] * field[k]
        result[i, 2] = total


def summarise(fields: Array, spans: Indices, squares: bool = True) -> Array:
    """Returns (-min, max, Σ squares) for each field, as an array of shape [field, 3].

    `fields` is indexed [field, cell], and `spans` lists the (start, stop) of the cells that count.
    The minimum is negated so that one MPI maximum reduces both extremes. NaN shows as an infinite
    extreme. Without `squares`, the third column is left at 0.
    """
    result = np.zeros((len(fields), 3))
    _extremes(fields, spans, result)
    if squares:
        _squares(fields, spans, result)
    return result


@functools.cache
def _whole(size: int) -> Indices:
    return np.array([[0, size]])


def peak(field: Array) -> float:
    """Returns the largest magnitude in a flat field, or infinity if the field holds NaN."""
    return float(max(summarise(field[None], _whole(field.size), squares=False)[0].tolist()))


@compiled
def clear(field: Array, spans: Indices, low: float, high: float) -> None:
    """Sets the values strictly between `low` and `high` to 0, within the (start, stop) spans."""
    for span in range(len(spans)):
        part = field[spans[span, 0] : spans[span, 1]]
        for k in range(part.size):
            part[k] = 0.0 if (low < part[k]) & (part[k] < high) else part[k]


def flush(field: Array, floor: float) -> None:
    """Sets the values whose magnitude is below `floor` to 0."""
    clear(field, _whole(field.size), -floor, floor)


@compiled
def multiply(out: Array, factor: Array) -> None:
    for k in range(out.size):
        out[k] *= factor[k]


@compiled
def add_product(out: Array, weight: float, a: Array, b: Array) -> None:
    for k in range(out.size):
        out[k] += weight * a[k] * b[k]


@compiled
def copy_rows(source: Array, from_rows: Indices, target: Array, to_rows: Indices, n: int) -> None:
    """Copies n values from each start in `from_rows` to the matching start in `to_rows`."""
    for r in range(from_rows.size):
        given, taken = source[from_rows[r] :], target[to_rows[r] :]
        for k in range(n):
            taken[k] = given[k]


@compiled
def reflect(field: Array, targets: Indices, sources: Indices, a: Array, b: Array) -> None:
    """Fills ghost cells by their walls' rule, field[target] = a·field[source] + b."""
    for k in range(targets.size):
        field[targets[k]] = a[k] * field[sources[k]] + b[k]
