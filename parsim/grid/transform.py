"""Real transforms that diagonalise mirrored and periodic stencils.

Cosines serve zero-flux walls, sines absorbing ones, and the Hartley basis periodic axes. All three
keep a field real and of the same shape. mpi4py-fft does the transposes. ducc0 does the lines that
our own transform does not: in 1D, between walls on nodes, and of lengths with a large prime.
"""

import functools
import math
from typing import Any

import numpy as np
from ducc0 import fft

from parsim.case.model import Array
from parsim.grid.block import Block, shape_of
from parsim.kernels import arrays
from parsim.kernels.cache import compiled
from parsim.kernels.line_transform import LineTransform, handles

_NORMALISED = 2
Sum = tuple[Array, float]


@compiled
def _shift_down(lines: Array) -> None:
    """Cosine k has the derivative sine k, which a sine transform stores at k - 1."""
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
    """Hartley mode k has the derivative mode -k."""
    outer, n, inner = lines.shape
    for i in range(outer):
        for j in range(1, (n + 1) // 2):
            for k in range(inner):
                lines[i, j, k], lines[i, n - j, k] = -lines[i, n - j, k], -lines[i, j, k]


class Transform:
    """Transforms the axes from `first_axis` on. Modes are flat arrays over `region`."""

    def __init__(self, block: Block, first_axis: int = 0, mirror_all_walls: bool = False) -> None:
        self.block = block
        self._axes = list(range(first_axis, block.domain.ndim))
        self._transfers = {a: move for a, move in block.transfers.items() if a >= first_axis}
        self.transposes = len(self._transfers)
        self.region = block.regions[min(first_axis, block.domain.ndim - 1)]
        self.shape = shape_of(self.region)
        self.size = math.prod(self.shape)
        walls = {"zero-flux": "cosine", "absorbing": "cosine" if mirror_all_walls else "sine"}
        self._bases = [walls.get(boundary, "hartley") for boundary in block.domain.boundary]
        self._shapes = [shape_of(region) for region in block.regions]
        self._sizes = [math.prod(shape) for shape in self._shapes]
        self._pass = functools.cache(self._plan_pass)

    def angles(self, axis: int) -> Array:
        """The phase that each local mode gains per cell along an axis."""
        domain = self.block.domain
        k = np.arange(self.region[axis].start, self.region[axis].stop, dtype=float)
        cells = domain.cells[axis]
        if self._bases[axis] == "hartley":
            return 2 * np.pi * np.where(2 * k > cells, k - cells, k) / cells
        return np.pi * (k + (self._bases[axis] == "sine" and not domain.nodes)) / cells

    def _view(self, flat: Array, axis: int) -> Array:
        return flat[: self._sizes[axis]].reshape(self._shapes[axis])

    def forward(
        self, field: Array, modes: Array, consume: bool = False, onto: Sum | None = None
    ) -> None:
        """With `consume`, `field` is overwritten. Without transposes, the two may be one array.

        `onto` = (base, scale) transforms base + scale·field instead, and implies `consume`.
        """
        if onto and not (
            self._axes and isinstance(self._pass(self._axes[-1], False, False), LineTransform)
        ):
            arrays.combine(field, [(1.0, onto[0]), (onto[1], field)])
            onto, consume = None, True
        self._sweep(field, modes, False, consume, None, onto)

    def inverse(
        self, modes: Array, field: Array, consume: bool = False, odd_axis: int | None = None
    ) -> None:
        """Along `odd_axis` each basis function becomes minus its derivative by the phase."""
        self._sweep(modes, field, True, consume or odd_axis is not None, odd_axis, None)

    def _sweep(
        self,
        data: Array,
        result: Array,
        back: bool,
        consume: bool,
        odd: int | None,
        onto: Sum | None,
    ) -> None:
        block, remaining = self.block, self.transposes

        def destination() -> Array:
            return block.scratch(remaining) if remaining else result

        # The first pass is out of place, which costs least along the last axis.
        for axis in self._axes if back and remaining else self._axes[::-1]:
            target = data if consume and remaining else destination()
            lines, size = self._pass(axis, back, axis == odd), self._sizes[axis]
            if onto:
                lines.of_sum(*onto, data[:size], target[:size])
            else:
                lines(data[:size], target[:size])
            data, consume, onto = target, True, None
            following = axis + 1 if back else axis - 1
            if transfer := self._transfers.get(min(axis, following)):
                remaining -= 1
                move = transfer.backward if back else transfer.forward
                with block.timer("transpose"):
                    move(self._view(data, axis), self._view(destination(), following))
                data = destination()
        if not self._axes:
            result[:] = data

    def _plan_pass(self, axis: int, back: bool, odd: bool) -> Any:
        """A function of the flat input and output."""
        domain, basis, shape = self.block.domain, self._bases[axis], self._shapes[axis]
        on_walls = domain.nodes and basis != "hartley"
        if domain.ndim > 1 and not on_walls and handles(shape[axis]):
            return LineTransform(shape[axis], math.prod(shape[axis + 1 :]), basis, back, odd)
        return functools.partial(self._by_ducc, axis, back, odd)

    def _by_ducc(self, axis: int, back: bool, odd: bool, given: Array, out: Array) -> None:
        basis, given, out = self._bases[axis], self._view(given, axis), self._view(out, axis)
        options = {"axes": (axis,), "inorm": _NORMALISED if back else 0}
        lines = math.prod(given.shape[:axis]), given.shape[axis], -1
        if basis == "hartley":
            if odd:
                _negate_frequencies(given.reshape(lines))
            fft.separable_fht(given, out=out, **options)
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
