"""Computes grad(w) by central differences: (w[i + 1] - w[i - 1])/2h along each axis."""

from collections.abc import Iterator, Sequence

import numpy as np
from sympy import Expr

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.fields.landscape import Landscape
from parsim.kernels.cache import compiled
from parsim.kernels.pointwise import Indices
from parsim.kernels.scalars import at
from parsim.model.case import Case
from parsim.operators.nonlocal_terms.base import NonlocalOperator
from parsim.parallel.cost import Cost, ModelBlock
from parsim.parallel.halo import Halo, Padding
from parsim.parallel.needs import Fields, Needs


@compiled
def _differences(
    out: Array, w: Array, inside: Array | None, starts: Indices, stride: int, scale: float
) -> None:
    n = out.size // starts.size
    for r in range(starts.size):
        for k in range(n):
            c = starts[r] + k
            above, below = at(w, c + stride), at(w, c - stride)
            if inside is not None:
                above = above if at(inside, c + stride) * at(inside, c) else at(w, c)
                below = below if at(inside, c - stride) * at(inside, c) else at(w, c)
            out[np.uint64(r * n + k)] = scale * (above - below)


class Gradients(NonlocalOperator):
    """Computes the components of the gradient of one operand.

    The difference across a zero-flux wall or a coast is 0. Beside any other wall, the gradient is
    the one-sided difference toward the inside.
    """

    computes = (sym.Gradient,)

    @staticmethod
    def needs(case: Case, split: tuple[int, ...], terms: Sequence[Expr]) -> Iterator[Needs]:
        habitat = case.domain.habitat is not None
        yield {"operand and habitat": Fields(1 + habitat, ghosts=1), "results": Fields(len(terms))}

    @staticmethod
    def cost(case: Case, block: ModelBlock, terms: Sequence[Expr]) -> Cost:
        return block.halo(1)

    def __init__(self, terms: Sequence[Expr], landscape: Landscape) -> None:
        self._block = block = landscape.block
        self._padding = padding = Padding(block, 1)
        self._halo = Halo(padding, [block.domain.walls.mirrors])
        needs = next(self.needs(landscape.case, block.split, terms))
        self._padded, *habitat = block.allocate(needs["operand and habitat"])
        self._inside = None
        if landscape.inside is not None:
            (self._inside,) = habitat
            self._inside[: padding.size] = padding.filled(landscape.inside)
        self.fields = dict(zip(terms, block.allocate(needs["results"]), strict=True))

    def update(self, field: Array, t: float, u: Array) -> None:
        block, padding = self._block, self._padding
        padding.load(field, self._padded)
        self._halo.exchange([self._padded])
        for term, out in self.fields.items():
            axis = int(term.args[1])
            spacing, stride = block.domain.spacing[axis], padding.strides[axis]
            _differences(out, self._padded, self._inside, padding.row_starts, stride, 0.5 / spacing)
            for high, wall in enumerate(block.domain.walls.sides[axis]):
                if block.touches_wall(axis, high) and not wall.is_shut:
                    self._one_sided(out, axis, high)

    def _one_sided(self, out: Array, axis: int, high: int) -> None:
        layer, way = (*(slice(None),) * axis, -high), -1 if high else 1

        def pair(padded: Array) -> list[Array]:
            return [self._padding.shifted(padded, axis, by)[layer] for by in (0, way)]

        here, inward = pair(self._padded)
        slope = way * (inward - here) / self._block.domain.spacing[axis]
        if self._inside is not None:
            slope = np.where(np.multiply(*pair(self._inside)), slope, 0.0)
        out.reshape(self._block.shape)[layer] = slope
