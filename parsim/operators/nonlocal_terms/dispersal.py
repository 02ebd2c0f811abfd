"""Computes disperse(w, scale, kernel), the convolution w∗k over the whole grid, with its tails.

A transform has an error of about 10⁻¹⁶ of its result's peak in every cell. Left in, that would seed
an invasion everywhere. Set to 0, it would slow a front, and stop a fat-tailed one from
accelerating. So w and k are each split by magnitude into bands that span a few decades:

    w∗k = Σ_n level_n,    level_n = Σ_{i+j=n} w_i∗k_j.

Each level has its own transforms, and is cleared below its own rounding error. The far tail is
then as accurate, relative to its size, as the peak.

At a wall that reflects, w is extended evenly. At a wall that loses what passes it, w is extended by
0, which is the mean of its even and its odd extension.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from sympy import Expr

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.fields.landscape import Landscape
from parsim.kernels import arrays
from parsim.kernels.cache import compiled
from parsim.model import tails
from parsim.model.case import Case
from parsim.model.walls import Basis
from parsim.operators.nonlocal_terms.base import NonlocalOperator
from parsim.operators.nonlocal_terms.tail_modes import BAND, band_count, band_multipliers
from parsim.parallel.cost import Cost, ModelBlock
from parsim.parallel.needs import Fields, Needs
from parsim.parallel.transform import ROUNDING, Transform

# The bases whose results are averaged along an axis, by whether its low and its high wall reflect.
_BASES: dict[tuple[bool, ...], list[Basis]] = {
    (): ["hartley"],
    (True, True): ["cosine"],
    (True, False): ["cosine", "even-odd"],
    (False, True): ["cosine", "odd-even"],
    (False, False): ["cosine", "sine"],
}
# If w is nowhere below this share of its peak, it has no tail to protect, and one band serves.
_NARROW = 1e-7


def images(case: Case, term: Expr) -> list[tuple[Basis, ...]]:
    """Lists the combinations of even and odd extensions, each as a basis for every axis."""
    return list(itertools.product(*(_BASES[pair] for pair in tails.reflecting(case, term) or [])))


@compiled
def _band(out: Array, field: Array, low: float, high: float) -> None:
    """Copies the values whose magnitude is above `low` and at most `high`, and 0 elsewhere."""
    for k in range(out.size):
        out[k] = field[k] if (low < abs(field[k])) & (abs(field[k]) <= high) else 0.0


class _DispersalTerm:
    """One disperse term. `_multipliers` is indexed [extension][band of the kernel, mode]."""

    @staticmethod
    def needs(case: Case, term: Expr) -> Needs:
        bands = band_count(case, term)
        return {
            "multipliers": Fields(bands * len(images(case, term))),
            "spectra and levels": Fields(2 * bands + 2),
        }

    def __init__(self, term: Expr, landscape: Landscape) -> None:
        case, self._block, self._spans = landscape.case, landscape.block, landscape.spans
        self._transforms = [Transform(self._block, bases) for bases in images(case, term)]
        self._multipliers = band_multipliers(case, term, self._transforms)
        bands, size = band_count(case, term), self._transforms[0].size
        self._product, *self._spectra = arrays.zeros((bands + 1, size))
        self._field, *self._levels = self._block.allocate(Fields(bands + 1))

    def _in_one_band(self, field: Array, out: Array) -> None:
        out.fill(0.0)
        for transform, multipliers in zip(self._transforms, self._multipliers, strict=True):
            transform.forward(field, self._spectra[0])
            np.sum(multipliers, axis=0, out=self._product)
            arrays.multiply(self._product, self._spectra[0])
            transform.inverse(self._product, self._field, consume=True)
            out += self._field

    def _by_levels(self, field: Array, peak: float) -> None:
        edges = [peak * BAND**k for k in range(len(self._levels) + 1)]
        for level in self._levels:
            level.fill(0.0)
        for transform, multipliers in zip(self._transforms, self._multipliers, strict=True):
            for n, level in enumerate(self._levels):
                _band(self._field, field, edges[n + 1], edges[n])
                transform.forward(self._field, self._spectra[n], consume=True)
                self._product.fill(0.0)
                for i in range(n + 1):
                    arrays.add_product(self._product, 1.0, self._spectra[i], multipliers[n - i])
                transform.inverse(self._product, self._field, consume=True)
                level += self._field

    def __call__(self, field: Array, out: Array) -> None:
        found = self._block.summaries(arrays.summarise(field[None], self._spans, squares=False))
        dip, top, _ = found[0].tolist()
        peak = max(dip, top)
        if not math.isfinite(peak) or -min(dip, top) >= _NARROW * peak:
            return self._in_one_band(field, out)
        self._by_levels(field, peak)
        out.fill(0.0)
        peaks = self._block.global_max(np.array([arrays.peak(level) for level in self._levels]))
        for level, own in zip(self._levels[::-1], peaks[::-1].tolist(), strict=True):
            arrays.flush(level, ROUNDING * own)
            out += level
        return None


class Dispersals(NonlocalOperator):
    """Computes all the dispersals of one operand."""

    computes = (sym.Dispersal,)
    transform_pairs = 8  # about one for each band

    @staticmethod
    def needs(case: Case, split: tuple[int, ...], terms: Sequence[Expr]) -> Iterator[Needs]:
        yield {"results": Fields(len(terms))}
        yield Transform.needs(split)
        yield from (_DispersalTerm.needs(case, term) for term in terms)

    @staticmethod
    def cost(case: Case, block: ModelBlock, terms: Sequence[Expr]) -> Cost:
        transforms = sum(2 * band_count(case, term) * len(images(case, term)) for term in terms)
        return transforms * block.transform() + Cost(reductions=2 * len(terms))

    def __init__(self, terms: Sequence[Expr], landscape: Landscape) -> None:
        self.fields = dict(zip(terms, landscape.block.allocate(Fields(len(terms))), strict=True))
        self._each = [_DispersalTerm(term, landscape) for term in terms]

    def update(self, field: Array, t: float, u: Array) -> None:
        for dispersal, out in zip(self._each, self.fields.values(), strict=True):
            dispersal(field, out)
