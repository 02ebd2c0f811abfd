"""Computes average(w, radius), which is the convolution w∗η, and its gradient, by fast transforms.

With w mirrored at the walls, the convolution with an even kernel η is diagonal in the cosine basis,
so the grid need not be doubled. A gradient's kernel is odd along one axis, so that axis comes back
through a sine transform. Along the first axis a short kernel is summed directly: see `LineFilter`.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from sympy import Expr

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.fields.landscape import Landscape
from parsim.kernels import arrays
from parsim.model.case import Case
from parsim.model.walls import Basis
from parsim.operators.nonlocal_terms import weighting
from parsim.operators.nonlocal_terms.base import NonlocalOperator
from parsim.operators.nonlocal_terms.line_filter import LineFilter
from parsim.parallel.cost import Cost, ModelBlock
from parsim.parallel.needs import Fields, Needs, Scratch
from parsim.parallel.transform import ROUNDING, Transform
from parsim.parallel.window import transform_across

# Where less than this share of a kernel lies in the habitat, dividing by it would magnify rounding.
_LEAST_COVER = 1e-9


def _average_of(term: Expr) -> Expr:
    return sym.Average(*term.args[:3])


def computed_terms(case: Case, terms: Sequence[Expr]) -> list[Expr]:
    """Lists the terms to compute. In a habitat a gradient needs its average, which comes first."""
    wanted = set(terms)
    if case.domain.habitat is not None:
        wanted |= set(map(_average_of, terms))
    return sorted(wanted, key=lambda term: (len(term.args), str(term.args[1:])))


def margin(case: Case, terms: Sequence[Expr]) -> int:
    """Returns the cells that the terms reach along y, plus one for a window's false end node."""
    return 1 + max(weighting.reach(case, term, min(1, case.domain.ndim - 1)) for term in terms)


class Convolutions(NonlocalOperator):
    """Computes all averages and smoothed gradients of one field from one forward transform.

    In a habitat with the indicator function χ, the average is (wχ∗η)/(χ∗η). It counts only the
    cells inside, so a coast neither attracts nor repels.
    """

    computes = (sym.Average, sym.AverageGradient)
    transform_pairs = 1

    @staticmethod
    def needs(case: Case, split: tuple[int, ...], terms: Sequence[Expr]) -> Iterator[Needs]:
        outputs, reach = computed_terms(case, terms), weighting.direct_reach(case, terms, split[0])
        transform = Transform.needs(split, first_axis=int(reach > 0))
        yield {
            "results": Fields(len(outputs)),
            "coast": Fields(0 if case.domain.habitat is None else len(outputs)),
            "spectrum": Fields(int(not reach), shared=Scratch.SPECTRUM),
            "product": Fields(min(transform["layouts"].count, 1), shared=Scratch.PRODUCT),
        }
        yield transform
        if reach:
            yield LineFilter.needs(reach)
        else:
            yield {str(term): Fields(shared=("multiplier", *term.args[1:])) for term in outputs}

    @staticmethod
    def cost(case: Case, block: ModelBlock, terms: Sequence[Expr]) -> Cost:
        outputs = computed_terms(case, terms)
        # Each average needs its peak, to clear the rounding errors below it.
        total = Cost(reductions=sum(isinstance(term, sym.Average) for term in outputs))
        if not (reach := weighting.direct_reach(case, terms, block.parts[0])):
            return total + (1 + len(outputs)) * block.transform()
        across, growth = block.transform_across(margin(case, terms), len(outputs))
        return total + across + block.halo(reach * growth, [0])

    def __init__(self, terms: Sequence[Expr], landscape: Landscape) -> None:
        self._block, multipliers = (block := landscape.block), landscape.multipliers
        case, needs = landscape.case, next(self.needs(landscape.case, block.split, terms))
        reach = weighting.direct_reach(case, terms, block.split[0])
        direct = reach > 0
        # Every wall mirrors the operand, whatever it does to a species.
        bases: list[Basis] = ["cosine" if pair else "hartley" for pair in case.domain.walls.sides]
        self._transform = transform = (
            transform_across(block, bases, margin(case, terms))
            if direct
            else Transform(block, bases)
        )
        self._filter = LineFilter(block, transform.shape, reach) if direct else None
        spectra, self._products = (
            [each[: transform.size] for each in block.borrow(needs[name], transform.size)]
            for name in ("spectrum", "product")
        )
        self._spectrum = self._filter.spectrum if self._filter else spectra[0]
        self._inside = landscape.inside
        outputs = computed_terms(case, terms)
        self.fields = dict(zip(outputs, block.allocate(needs["results"]), strict=True))
        angles = [transform.angles(a) if a >= direct else None for a in range(case.domain.ndim)]
        self._outputs = []
        for term in outputs:
            if (
                key := (reach, type(transform), transform.shape, *term.args[1:])
            ) not in multipliers:
                values = weighting.multiplier(case, term, angles)
                multipliers[key] = (
                    self._filter.arrange(values.reshape(len(values), -1))
                    if self._filter
                    else values.ravel()
                )
            self._outputs.append((self.fields[term], multipliers[key], weighting.odd_axis(term)))
        # The correction for the coast is 1/(χ∗η) for an average, and χ∗∇η for a gradient.
        self._coast = dict(zip(outputs, block.allocate(needs["coast"]), strict=False))
        if self._inside is not None:
            self._convolve(self._inside)
            for term, cover in self.fields.items():
                if isinstance(term, sym.Average):
                    usable = (self._inside > 0) & (cover > _LEAST_COVER)
                    np.divide(1, cover, out=self._coast[term], where=usable)
                else:
                    self._coast[term][:] = cover

    def _convolve(self, field: Array) -> None:
        self._transform.forward(field, self._spectrum)
        if self._filter:
            self._filter.exchange()
        for out, multiplier, odd_axis in self._outputs:
            product = self._products[0] if self._products else out
            if self._filter:
                self._filter.apply(multiplier, odd_axis == 0, product)
            else:
                arrays.combine_products(product, [(1.0, multiplier, self._spectrum)])
            self._transform.inverse(product, out, consume=True, odd_axis=odd_axis)

    def update(self, field: Array, t: float, u: Array) -> None:
        self._convolve(field)
        for term, out in self.fields.items():
            if isinstance(term, sym.Average):
                # Rounding error in empty regions would seed growth there.
                arrays.flush(
                    out, ROUNDING * self._block.global_max(np.array([arrays.peak(out)]))[0]
                )
            if self._inside is None:
                continue
            average = _average_of(term)
            if term != average:
                arrays.add_product(out, -1.0, self.fields[average], self._coast[term])
            out *= self._coast[average]
