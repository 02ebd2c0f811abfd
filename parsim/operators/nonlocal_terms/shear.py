"""Computes ∂/∂x(b·∂u/∂y) + ∂/∂y(b·∂u/∂x), where b is an off-diagonal entry of a diffusion tensor.

Each cell pairs its one-sided differences along the diagonal of the grid that the sign of b favours.
With the rest of the diffusion operator, that gives a symmetric, conservative stencil of seven
points. It keeps densities positive while |b|/(dx·dy) is at most D_xx/dx² and D_yy/dy². A difference
across a wall or a coast counts as 0, and none of this flux passes there.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from sympy import Expr

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.fields.landscape import Landscape
from parsim.kernels.cache import compiled
from parsim.kernels.pointwise import Indices, Pointwise
from parsim.kernels.scalars import at
from parsim.model.case import Case
from parsim.model.walls import Ghost
from parsim.operators.nonlocal_terms.base import NonlocalOperator
from parsim.parallel.cost import Cost, ModelBlock
from parsim.parallel.halo import Halo, Padding
from parsim.parallel.needs import Fields, Needs


@compiled
def _half_fluxes(
    lower: Array, upper: Array, u: Array, b: Array, open_: Array, starts: Indices, stride: int
) -> None:
    """Finds each cell's half of the flux through its lower and its upper face.

    Each is b times a one-sided difference along `stride`. `open_` is 0 beyond walls and coasts.
    """
    n = b.size // starts.size
    for r in range(starts.size):
        for k in range(n):
            c, entry = starts[r] + k, at(b, r * n + k)
            ahead = (at(u, c + stride) - at(u, c)) * at(open_, c + stride)
            behind = (at(u, c) - at(u, c - stride)) * at(open_, c - stride)
            lower[np.uint64(c)] = entry * (ahead if entry > 0 else behind)
            upper[np.uint64(c)] = entry * (behind if entry > 0 else ahead)


@compiled
def _add_divergence(
    out: Array, lower: Array, upper: Array, open_: Array, starts: Indices, stride: int, scale: float
) -> None:
    n = out.size // starts.size
    for r in range(starts.size):
        for k in range(n):
            c = starts[r] + k
            above = (at(upper, c) + at(lower, c + stride)) * at(open_, c + stride)
            below = (at(upper, c - stride) + at(lower, c)) * at(open_, c - stride)
            out[np.uint64(r * n + k)] += scale * (above - below)


class Shears(NonlocalOperator):
    """Computes all the mixed derivatives of one density."""

    computes = (sym.Shear,)

    @staticmethod
    def needs(case: Case, split: tuple[int, ...], terms: Sequence[Expr]) -> Iterator[Needs]:
        yield {
            "padded": Fields(4, ghosts=1),
            "results": Fields(len(terms)),
            "entry and masses": Fields(1 + case.domain.nodes),
        }

    @staticmethod
    def cost(case: Case, block: ModelBlock, terms: Sequence[Expr]) -> Cost:
        return sum((block.halo(2, list(map(int, t.args[2:]))) for t in terms), block.halo(1))

    def __init__(self, terms: Sequence[Expr], landscape: Landscape) -> None:
        block, walls = landscape.block, landscape.case.domain.walls
        needs = next(self.needs(landscape.case, block.split, terms))
        self._padding = padding = Padding(block, 1)
        self._u, self._open, *self._halves = block.allocate(needs["padded"])
        self._entry, *self._mass = block.allocate(needs["entry and masses"])
        for mass in self._mass:
            mass[:] = landscape.mass()
        inside = np.ones(block.size) if landscape.inside is None else landscape.inside
        self._open[: padding.size] = padding.filled(inside, walls.rules(lambda wall: Ghost(0.0)))
        self._halo, self._spacing = Halo(padding, [walls.mirrors]), block.domain.spacing
        axes = range(block.domain.ndim)
        self._half_halos = [Halo(padding, [walls.mirrors] * 2, [axis]) for axis in axes]
        self.fields = dict(zip(terms, block.allocate(needs["results"]), strict=True))
        self._entries = [
            Pointwise([landscape.where_inside(t.args[1])], landscape.inputs) for t in terms
        ]

    def update(self, field: Array, t: float, u: Array) -> None:
        padding, strides = self._padding, self._padding.strides
        padding.load(field, self._u)
        self._halo.exchange([self._u])
        for (term, out), entry in zip(self.fields.items(), self._entries, strict=True):
            entry(u, t, [self._entry])
            out.fill(0.0)
            a, b = map(int, term.args[2:])
            scale, grid = (
                0.5 / (self._spacing[a] * self._spacing[b]),
                (self._open, padding.row_starts),
            )
            for along, across in ((a, b), (b, a)):
                _half_fluxes(*self._halves, self._u, self._entry, *grid, strides[across])
                self._half_halos[along].exchange(self._halves)
                _add_divergence(out, *self._halves, *grid, strides[along], scale)
            for mass in self._mass:
                out /= mass
