"""This module computes cosine, sine and Hartley transforms along one axis of a field.

It takes `LANES` lines at a time, one in each lane of a SIMD vector, which is why it is faster than
a library that takes them one by one. Lines never mix, so a result does not depend on which lines a
rank holds. A line is read whole before any of it is written, so the output may be the input.
"""

import math
from typing import Any

import numpy as np

from parsim.array_types import Array
from parsim.kernels import arrays, butterflies
from parsim.kernels.cache import compiled, compiled_in_place
from parsim.kernels.lanes import LANES, Lanes, load, prefetch, store, transposed
from parsim.kernels.line_tables import Slots, Tables, tables_for
from parsim.kernels.pointwise import Indices
from parsim.kernels.scalars import at, inlined

# Columns are gathered 64 at a time, so that each visit to a row uses several whole cache lines.
_PANEL_GROUPS = 64 // LANES
# The processor does not foresee long strides, so rows are prefetched this far ahead.
_ROWS_AHEAD = 16
_NOTHING = np.empty(0)


@compiled
def _mix(work: Array, pairs: Indices, mixing: Array, target: Array) -> None:
    """Applies each pair's 4 x 4 matrix in place, and meanwhile prefetches `target`."""
    for k in range(len(pairs)):
        first, second, m = pairs[k, 0], pairs[k, 1], mixing[k]
        a, b = load(work, first), load(work, first + LANES)
        c, d = load(work, second), load(work, second + LANES)
        for i, slot in enumerate((first, first + LANES, second, second + LANES)):
            store(work, slot, m[i, 0] * a + m[i, 1] * b + m[i, 2] * c + m[i, 3] * d)
            prefetch(target, LANES * (4 * k + i))


@inlined
def _transform(work: Array, tables: Tables, upcoming: Array, target: Array) -> None:
    """Transforms the lines in `work`.

    The next lines, `upcoming`, and the place for the results, `target`, are prefetched meanwhile.
    """
    if tables.back:
        _mix(work, tables.pairs, tables.mixing, target)
    butterflies.transform(work, tables.places, tables.passes, tables.twiddles, upcoming)
    if not tables.back:
        _mix(work, tables.pairs, tables.mixing, target)


@inlined
def _four(given: Array, starts: Indices, first: int, j: int, flip: float) -> tuple[Lanes, ...]:
    """Loads a vector from entry j of each of four rows, and multiplies the odd rows by `flip`."""

    def one(i: int) -> Lanes:
        return load(given, at(starts, first + i) + j)

    return one(0), flip * one(1), one(2), flip * one(3)


@inlined
def _eight(given: Array, starts: Indices, first: int, j: int, flip: float) -> tuple[Lanes, ...]:
    return _four(given, starts, first, j, flip) + _four(given, starts, first + 4, j, flip)


@inlined
def _four_sums(a: tuple[Lanes, ...], scale: float, b: tuple[Lanes, ...]) -> tuple[Lanes, ...]:
    return a[0] + scale * b[0], a[1] + scale * b[1], a[2] + scale * b[2], a[3] + scale * b[3]


@inlined
def _eight_sums(a: tuple[Lanes, ...], scale: float, b: tuple[Lanes, ...]) -> tuple[Lanes, ...]:
    return _four_sums(a, scale, b) + _four_sums(a[4:], scale, b[4:])


_square, _sums = (_four, _four_sums) if LANES == 4 else (_eight, _eight_sums)


@compiled
def _read_rows(
    given: Array,
    scale: float,
    base: Array,
    starts: Indices,
    slots: Slots,
    flip: float,
    work: Array,
) -> None:
    """Transposes `LANES` rows of `given`, or of base + scale·given, into the slots of `work`."""
    for start in range(0, slots.size, LANES):
        j = min(start, slots.size - LANES)
        rows = _square(given, starts, 0, j, 1.0)
        if base.size:
            rows = _sums(_square(base, starts, 0, j, 1.0), scale, rows)
        columns = transposed(rows)
        for i in range(0, LANES, 2):
            store(work, at(slots, j + i), columns[i])
            store(work, at(slots, j + i + 1), flip * columns[i + 1])


@compiled
def _write_rows(out: Array, starts: Indices, slots: Slots, flip: float, work: Array) -> None:
    """Transposes the slots of `work` back into `LANES` rows of `out`."""
    for start in range(0, slots.size, LANES):
        j = min(start, slots.size - LANES)
        rows = transposed(_square(work, slots, j, 0, flip))
        for i in range(LANES):
            store(out, starts[i] + j, rows[i])


@compiled_in_place
def _along_rows(
    given: Array,
    out: Array,
    scale: float,
    base: Array,
    size: int,
    starts: Indices,
    work: Array,
    *fields: Any,
) -> None:
    """Transforms the contiguous lines of `given`, or of base + scale·given if there is a base."""
    assert min(given.size, out.size) >= size
    tables = Tables(*fields)
    n = tables.in_slots.size
    for first in range(0, size, LANES * n):
        for i in range(LANES):  # The last line fills the lanes that are left over.
            starts[i] = min(first + i * n, size - n)
        _read_rows(given, scale, base, starts, tables.in_slots, tables.in_flip, work)
        following = first + LANES * n
        _transform(work, tables, given[following:], base[following:] if base.size else out[first:])
        _write_rows(out, starts, tables.out_slots, tables.out_flip, work)


@compiled
def _read_columns(
    given: Array, inner: int, width: int, slots: Slots, flip: float, work: Array
) -> None:
    """Copies `width` adjacent columns, whose entries are `inner` apart, into `work`."""
    whole, pitch = width // LANES, work.shape[1]
    for j in range(slots.size):
        sign = flip if j % 2 else 1.0
        for g in range(whole):
            store(work, g * pitch + slots[j], sign * load(given, j * inner + g * LANES))
            prefetch(given, (j + _ROWS_AHEAD) * inner + g * LANES)
        for lane in range(LANES if width % LANES else 0):
            column = min(whole * LANES + lane, width - 1)
            work[whole, slots[j] + lane] = sign * given[j * inner + column]


@compiled
def _write_columns(
    out: Array, inner: int, width: int, slots: Slots, flip: float, work: Array
) -> None:
    whole, pitch = width // LANES, work.shape[1]
    for j in range(slots.size):
        sign = flip if j % 2 else 1.0
        for g in range(whole):
            store(out, j * inner + g * LANES, sign * load(work, g * pitch + slots[j]))
        for lane in range(width % LANES):
            out[j * inner + whole * LANES + lane] = sign * work[whole, slots[j] + lane]


@compiled_in_place
def _along_columns(
    given: Array, out: Array, size: int, inner: int, work: Array, *fields: Any
) -> None:
    """Transforms the lines whose entries are `inner` apart, a panel of adjacent lines at a time."""
    assert min(given.size, out.size) >= size
    tables = Tables(*fields)
    for sheet in range(0, size, tables.in_slots.size * inner):
        for first in range(sheet, sheet + inner, len(work) * LANES):
            width = min(len(work) * LANES, sheet + inner - first)
            _read_columns(given[first:], inner, width, tables.in_slots, tables.in_flip, work)
            for g in range(-(-width // LANES)):
                _transform(work[g], tables, work[min(g + 1, len(work) - 1)], work[g])
            _write_columns(out[first:], inner, width, tables.out_slots, tables.out_flip, work)


class LineTransform:
    """Transforms a field of the given shape along one axis, in place or into another array.

    The field is the start of a flat array. With `back`, the transform is the inverse one. With
    `odd` as well, each basis function is replaced by minus its derivative with respect to its
    phase.
    """

    def __init__(
        self, shape: tuple[int, ...], axis: int, basis: str, back: bool, odd: bool
    ) -> None:
        tables = tables_for(shape[axis], basis, back, odd)
        slots, inner = tables.places[-1] + 3 * LANES, math.prod(shape[axis + 1 :])
        self._by_rows = inner == 1
        layout: tuple[Any, Array]
        if self._by_rows:
            layout = np.zeros(LANES, np.int64), arrays.zeros(slots)
        else:
            layout = inner, arrays.zeros((min(_PANEL_GROUPS, -(-inner // LANES)), slots))
        self._fixed = math.prod(shape), *layout, *tables

    def __call__(self, given: Array, out: Array) -> None:
        if self._by_rows:
            _along_rows(given, out, 1.0, _NOTHING, *self._fixed)
        else:
            _along_columns(given, out, *self._fixed)

    def of_sum(self, base: Array, scale: float, given: Array, out: Array) -> None:
        """Transforms base + scale·given without a pass to form it. The axis must be the last."""
        _along_rows(given, out, scale, base, *self._fixed)
