"""The real transforms that diagonalise stencils with mirrored or periodic ends, across ranks.

Cosines serve zero-flux walls, sines serve absorbing ones, and the Hartley basis serves periodic
axes. All three keep a field real and of the same shape.

mpi4py-fft does the transposes. The lines are transformed by `kernels/line_transform.py` where that
pays. ducc0 takes the rest: 1D, small grids, nodes between walls, and lengths with a large prime
factor. It takes them all if Numba cannot compile our transform.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
from ducc0 import fft
from numba.core.errors import NumbaError

from parsim.array_types import Array
from parsim.kernels import arrays
from parsim.kernels.cache import compiled
from parsim.kernels.line_tables import handles
from parsim.kernels.line_transform import LineTransform
from parsim.model.walls import Basis
from parsim.parallel.block import Block
from parsim.parallel.needs import Fields, Needs, Scratch
from parsim.regions import shape_of

# The share of a field's peak below which a transform returns only rounding error.
ROUNDING = 2e-14
# Below this many cells, the seconds that our own transform takes to compile are seldom repaid.
LEAST_CELLS = 1 << 13
# ducc0's code for dividing by the length, which the inverse transforms do.
_NORMALISED = 2
_MIXED = {"even-odd": fft.dct, "odd-even": fft.dst}
# A route's moves read and write arrays by number. These come first, and then the spare arrays.
_INPUT, _RESULT = 0, 1
Sum = tuple[Array, float]
Move = Callable[[Array, Array], None]


def _copy(given: Array, out: Array) -> None:
    out[:] = given


@cache
def _own_transform_works() -> bool:
    """Tests our line transform once.

    It relies on Numba's internals, which any release may change.
    """
    given, out = np.sin(np.arange(64.0)), np.empty(64)
    try:
        LineTransform((8, 8), 1, "cosine", False, False)(given, out)
    except (NumbaError, AttributeError, TypeError, RuntimeError):
        return False
    return np.allclose(out, fft.dct(given.reshape(8, 8), type=2, axes=(1,)).ravel())


@compiled
def _shift_down(lines: Array) -> None:
    """Reorders cosine modes for their derivative.

    The derivative of cosine k is sine k, which a sine transform stores at index k - 1.
    """
    outer, n, inner = lines.shape
    for i in range(outer):
        flat = lines[i].reshape(-1)
        ahead = flat[inner:]
        for k in range(ahead.size):
            flat[k] = ahead[k]
        for k in range(inner):
            lines[i, n - 1, k] = 0.0


@compiled
def _negate_frequencies(lines: Array) -> None:
    """Reorders Hartley modes for their derivative, which turns mode k into mode -k."""
    outer, n, inner = lines.shape
    for i in range(outer):
        for j in range(1, (n + 1) // 2):
            for k in range(inner):
                lines[i, j, k], lines[i, n - j, k] = -lines[i, n - j, k], -lines[i, j, k]


class Transform:
    """Transforms the axes from `first_axis` on, each to its basis.

    The modes are a flat array over `region`. If `in_place` is true, they may take the field's own
    memory.
    """

    @staticmethod
    def needs(split: tuple[int, ...], first_axis: int = 0) -> Needs:
        transposes = sum(parts > 1 for parts in split[first_axis:])
        return {"layouts": Fields(transposes, shared=Scratch.TRANSPOSE)}

    def __init__(self, block: Block, bases: Sequence[Basis | None], first_axis: int = 0) -> None:
        if None in bases:
            raise ValueError("no transform diagonalises these walls")
        self.block = block
        self._axes = list(range(first_axis, block.domain.ndim))
        pencils = block.pencils
        self._transposes = {a: move for a, move in pencils.transposes.items() if a >= first_axis}
        self._round_trips = {a: trip for a, trip in pencils.round_trips.items() if a >= first_axis}
        self.in_place = not self._transposes
        self.region = pencils.regions[min(first_axis, block.domain.ndim - 1)]
        self.shape = shape_of(self.region)
        self.size = math.prod(self.shape)
        self._bases = list(map(str, bases))
        self._shapes = [shape_of(region) for region in pencils.regions]
        for axis, trip in self._round_trips.items():
            self._shapes[axis] = trip.shape
        self._sizes = [math.prod(shape) for shape in self._shapes]
        self._spare = block.borrow(self.needs(block.split, first_axis)["layouts"], max(self._sizes))
        self._route = cache(self._plan_route)

    def angles(self, axis: int) -> Array:
        """Returns the phase that each local mode gains per cell along an axis."""
        domain = self.block.domain
        k = np.arange(self.region[axis].start, self.region[axis].stop, dtype=float)
        cells = domain.cells[axis]
        if self._bases[axis] == "hartley":
            return 2 * np.pi * np.where(2 * k > cells, k - cells, k) / cells
        if self._bases[axis] in _MIXED:
            return np.pi * (k + 0.5) / cells
        return np.pi * (k + (self._bases[axis] == "sine" and not domain.nodes)) / cells

    def _view(self, flat: Array, axis: int) -> Array:
        return flat[: self._sizes[axis]].reshape(self._shapes[axis])

    def forward(
        self, field: Array, modes: Array, consume: bool = False, onto: Sum | None = None
    ) -> None:
        """Transforms a flat field into `modes`. With `consume`, the field may be overwritten.

        With `onto` = (base, scale), it transforms base + scale·field instead, and consumes the
        field.
        """
        route = self._route(False, consume or bool(onto), None)
        places = field, modes, *self._spare
        if onto and isinstance(first := route[0][0], LineTransform):
            first.of_sum(*onto, field, places[route[0][2]])
            route = route[1:]
        elif onto:
            arrays.combine(field, [(1.0, onto[0])], keep=onto[1])
        for move, source, target in route:
            move(places[source], places[target])

    def inverse(
        self, modes: Array, field: Array, consume: bool = False, odd_axis: int | None = None
    ) -> None:
        """Transforms modes back into a flat field. With `consume`, they may be overwritten.

        Along `odd_axis`, each basis function is replaced by minus its derivative by the phase.
        """
        places = modes, field, *self._spare
        for move, source, target in self._route(True, consume or odd_axis is not None, odd_axis):
            move(places[source], places[target])

    def _plan_route(
        self, back: bool, consume: bool, odd: int | None
    ) -> list[tuple[Move, int, int]]:
        """Lists the line transforms and transposes in order, each with its source
        and its target.
        """
        route, at, remaining = [], _INPUT, len(self._transposes)
        # The first pass is out of place, which costs least along the last axis.
        for axis in self._axes if back and remaining else self._axes[::-1]:
            target = at if consume and remaining else _RESULT + remaining
            move = self._lines(axis, back, axis == odd)
            if axis in self._round_trips:
                move = partial(self._round_trips[axis], move, self._spare[0])
            route.append((move, at, target))
            at, consume, following = target, True, axis + 1 if back else axis - 1
            if turn := self._transposes.get(min(axis, following)):
                remaining -= 1
                route.append((turn.backward if back else turn.forward, at, _RESULT + remaining))
                at = _RESULT + remaining
        return route or [(_copy, _INPUT, _RESULT)]

    def _lines(self, axis: int, back: bool, odd: bool) -> Move:
        """Chooses the function that transforms the lines along one axis."""
        domain, basis, shape = self.block.domain, self._bases[axis], self._shapes[axis]
        on_walls = domain.nodes and basis != "hartley"
        pays = domain.ndim > 1 and domain.size >= LEAST_CELLS
        is_ours = basis not in _MIXED and not on_walls and handles(shape[axis])
        if pays and is_ours and _own_transform_works():
            return LineTransform(shape, axis, basis, back, odd)
        return partial(self._by_ducc, axis, back, odd)

    def _by_ducc(self, axis: int, back: bool, odd: bool, given: Array, out: Array) -> None:
        """Transforms along one axis. On nodes, the transforms are of type I."""
        basis, given, out = self._bases[axis], self._view(given, axis), self._view(out, axis)
        options = {"axes": (axis,), "inorm": _NORMALISED if back else 0}
        lines = math.prod(given.shape[:axis]), given.shape[axis], -1
        if basis == "hartley":
            if odd:
                _negate_frequencies(given.reshape(lines))
            fft.separable_fht(given, out=out, **options)
        elif basis in _MIXED:
            _MIXED[basis](given, type=4, out=out, **options)
        elif not self.block.domain.nodes:
            if odd:
                _shift_down(given.reshape(lines))
            method = fft.dst if odd or basis == "sine" else fft.dct
            method(given, type=3 if back else 2, out=out, **options)
        elif basis == "cosine" and not odd:
            fft.dct(given, type=1, out=out, **options)
        else:
            before = (slice(None),) * axis
            inside = (*before, slice(1, -1))
            if given.shape[axis] > 2:
                fft.dst(given[inside], type=1, out=out[inside], **options)
            out[(*before, 0)] = out[(*before, -1)] = 0.0
