"""This module reads the slices of maps that change in time, as a run comes to them.

A rank holds two slices of each map for its own block, the present one and the next.
"""

from collections.abc import Iterable, Mapping
from contextlib import ExitStack

import numpy as np
from sympy import Expr

from parsim.array_types import Array, Region
from parsim.expressions import symbols as sym
from parsim.fields.map_reader import MapReader
from parsim.fields.sampler import Sampler, where_inside
from parsim.model.case import Case
from parsim.parallel.block import Block
from parsim.parallel.collective import failing_together
from parsim.regions import slabs

# To stay within seconds, `check_slices` looks at about this many values in all, and in one slice.
_VALUES_CHECKED, _VALUES_IN_A_SLICE = 1 << 27, 1 << 20
# A run that ends exactly at a slice does not need the one after it.
_JUST_BEFORE = 0.999999


def _changing(case: Case, symbols: Iterable[Expr]) -> list[Expr]:
    return [s for s in symbols if isinstance(s, sym.MapValue) and case.maps[s.index].clock]


class ChangingMaps:
    """Keeps those of `fields` that are slices up to date. They must start as the slices at t =
    0.
    """

    def __init__(
        self, case: Case, block: Block, fields: Mapping[Expr, Array], inside: Array | None
    ) -> None:
        self._case, self._block, self._inside = case, block, inside
        self._fields = {symbol: fields[symbol] for symbol in _changing(case, fields)}
        self._held = {symbol: case.slice_at(symbol, 0.0) for symbol in self._fields}

    def set_time(self, t: float) -> None:
        """Makes the fields hold the slices around time t. All ranks must call together."""
        for symbol, field in self._fields.items():
            if (number := self._case.slice_at(symbol, t)) == self._held[symbol]:
                continue
            if self._held.get(following := sym.next_map_field(symbol.index)) == number:
                field[:] = self._fields[following]
            else:
                self._read(symbol.index, number, field.reshape(self._block.shape))
            self._held[symbol] = number

    def _read(self, index: int, number: int, out: Array) -> None:
        case, block = self._case, self._block
        with failing_together(block.comm), ExitStack() as open_files:
            reader = MapReader(case, index, open_files, number)
            for rows, piece in slabs(block.region):
                inside = np.ones(out[rows].shape, bool)
                if self._inside is not None:
                    inside = self._inside.reshape(block.shape)[rows] > 0
                out[rows] = where_inside(case, reader, reader.sample(piece), piece, inside)


def check_slices(case: Case) -> None:
    """Refuses in advance the gaps in maps that a run would meet. A large grid is only sampled."""
    for index in sorted(
        {s.index for s in _changing(case, sym.maps(f for _, f in case.formulas()))}
    ):
        spec = case.maps[index]
        assert spec.clock
        numbers = range(len(spec.times))
        if not spec.clock.periodic:
            numbers = numbers[
                spec.clock.index(0.0) : spec.clock.index(case.time.end * _JUST_BEFORE) + 2
            ]
        size = (
            case.domain.size
            * max(len(numbers), _VALUES_CHECKED // _VALUES_IN_A_SLICE)
            / _VALUES_CHECKED
        )
        stride = int(np.ceil(size ** (1 / case.domain.ndim)))
        lattice: Region = tuple(slice(0, n, stride) for n in case.domain.shape)
        with ExitStack() as open_files:
            inside = Sampler(case, open_files).inside(lattice)
        for number in numbers:
            with ExitStack() as open_files:
                reader = MapReader(case, index, open_files, number)
                where_inside(case, reader, reader.sample(lattice), lattice, inside)
