"""Computes total, mean, maximum and probe, each of which is one number for the whole habitat."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from sympy import Expr

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.fields import point_mass
from parsim.fields.landscape import Landscape
from parsim.kernels import arrays
from parsim.model.case import Case
from parsim.operators.nonlocal_terms.base import NonlocalOperator
from parsim.parallel.cost import Cost, ModelBlock
from parsim.parallel.needs import Fields, Needs


class Integrals(NonlocalOperator):
    """Computes all such numbers of one operand with a single reduction across the ranks."""

    computes = (sym.Integral,)

    @staticmethod
    def needs(case: Case, split: tuple[int, ...], terms: Sequence[Expr]) -> Iterator[Needs]:
        yield {"masses": Fields(int(case.domain.nodes))}

    @staticmethod
    def cost(case: Case, block: ModelBlock, terms: Sequence[Expr]) -> Cost:
        return Cost(reductions=1)

    def __init__(self, terms: Sequence[Expr], landscape: Landscape) -> None:
        self._landscape, self._block = landscape, landscape.block
        self.fields = {term: np.zeros(1) for term in terms}
        self._mass = landscape.mass() if landscape.case.domain.nodes else None
        self._volume = math.prod(landscape.case.domain.spacing)
        self._probes = {t: self._nearest(t) for t in terms if isinstance(t, sym.Probe)}

    def _nearest(self, probe: Expr) -> tuple[np.ndarray, Array]:
        """Returns the cells of this block that a probe reads, and their interpolation weights."""
        case, block, inside = self._landscape.case, self._block, self._landscape.inside
        cells, weights = [], []
        for cell, share in point_mass.shares(case.domain, map(case.value, probe.args[1:])).items():
            local = [i - part.start for i, part in zip(cell, block.region, strict=True)]
            if all(0 <= i < n for i, n in zip(local, block.shape, strict=True)):
                cells.append(np.ravel_multi_index(local, block.shape))
                weights.append(share * (1.0 if inside is None else inside[cells[-1]]))
        total = block.global_sum(np.array([math.fsum(weights)]))[0]
        return np.array(cells, np.int64), np.array(weights) / total

    def update(self, field: Array, t: float, u: Array) -> None:
        found = np.zeros((len(self.fields), 3))
        for row, term in zip(found, self.fields, strict=True):
            if isinstance(term, sym.Maximum):
                row[:] = arrays.summarise(field[None], self._landscape.spans, squares=False)
            elif isinstance(term, sym.Probe):
                cells, weights = self._probes[term]
                row[2] = weights @ field[cells]
            else:
                row[2] = self._volume * (field.sum() if self._mass is None else field @ self._mass)
        for (_, top, total), (term, out) in zip(
            self._block.summaries(found), self.fields.items(), strict=True
        ):
            out[0] = top if isinstance(term, sym.Maximum) else total
            if isinstance(term, sym.Mean):
                out /= self._landscape.area
