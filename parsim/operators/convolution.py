"""w∗η and its gradient by transforms, on the undoubled grid.

The sum over the kernel's points, with w mirrored at walls, is diagonal in the cosine basis. A
gradient's kernel is odd along one axis, so that axis comes back through a sine transform.
"""

from collections.abc import Sequence

import numpy as np
from sympy import Expr

from parsim.case import symbols as sym
from parsim.case.evaluate import evaluate
from parsim.case.model import Array, Case
from parsim.grid.landscape import Landscape
from parsim.grid.transform import Transform
from parsim.kernels import arrays

# The share of a field's peak below which a transform returns only rounding error.
TRANSFORM_NOISE = 2e-14


def multiplier(case: Case, term: Expr, angles: Sequence[Array]) -> Array:
    """What a convolution does to each mode, given the modes' phases per cell along each axis.

    The trapezoid rule is scaled so that averages keep constants, and gradients are exact on ramps.
    """
    spacing = case.domain.spacing
    # At exactly one cell the neighbours would have no weight; just past it they have all of it.
    radius = max(case.value(term.args[1]), 1.001 * max(spacing))
    kernel = int(term.args[2])
    odd_axis = int(term.args[3]) if isinstance(term, sym.AverageSlope) else None
    steps = [np.arange(int(radius / h * (1 + 1e-12)) + 1) for h in spacing]
    offsets = np.ix_(*(step * h / radius for step, h in zip(steps, spacing, strict=True)))
    squared = sum(offset**2 for offset in offsets)
    # Only one orthant is stored, so each point off an axis stands for its mirror images too.
    weights = np.where(squared <= 1 + 1e-12, 1.0, 0.0)
    for offset in offsets:
        weights = weights * np.where(offset > 0, 2.0, 1.0)
    analytic_slope = odd_axis is not None and kernel == 0
    if odd_axis is not None and analytic_slope:
        weights = weights * -offsets[odd_axis] * (1 - squared) ** 2
        weights /= -(weights * offsets[odd_axis] * radius).sum()
    else:
        distance = {**case.parameter_values, sym.DISTANCE: np.sqrt(np.minimum(squared, 1))}
        weights = weights * evaluate(case.kernel_shape(kernel), distance)
        if not weights.sum() > 0:
            raise case.error("kernels", "a kernel is 0 at every grid point. Use more cells.")
        weights /= weights.sum()
    for axis, (step, angle) in enumerate(zip(steps, angles, strict=True)):
        waves = (np.sin if analytic_slope and axis == odd_axis else np.cos)(np.outer(step, angle))
        if axis == odd_axis and not analytic_slope:
            # A user's kernel may jump at its edge, so its average is differenced instead.
            waves = waves * -np.sin(angle) / spacing[axis]
        weights = np.tensordot(weights, waves, axes=(0, 0))
    return weights.reshape(-1)


class Convolutions:
    """All averages and smoothed gradients of one field, from one forward transform.

    In a habitat the average is over the inside alone, (wχ∗η)/(χ∗η), so a coast has no pull.
    """

    def __init__(
        self, terms: Sequence[Expr], landscape: Landscape, shared: dict[object, Array]
    ) -> None:
        self._block = block = landscape.block
        self._transform = transform = Transform(block, mirror_all_walls=True)
        self._inside = landscape.inside
        wanted = set(terms)
        if self._inside is not None:
            wanted |= {_average_of(term) for term in terms}
        # Averages come first: a habitat's gradients are corrected by them.
        ordered = sorted(wanted, key=lambda term: (len(term.args), str(term.args[1:])))
        self.fields = {term: np.zeros(block.size) for term in ordered}
        angles = [transform.angles(axis) for axis in range(block.domain.ndim)]
        for term in ordered:
            if term.args[1:] not in shared:
                shared[term.args[1:]] = multiplier(landscape.case, term, angles)
        self._multipliers = {term: shared[term.args[1:]] for term in ordered}
        if self._inside is not None:
            self._convolve(self._inside)
            self._coast = {term: field.copy() for term, field in self.fields.items()}
            for term in ordered:
                if isinstance(term, sym.Average):
                    cover = self._coast[term]
                    usable = (self._inside > 0) & (cover > 1e-9)
                    self._coast[term] = np.divide(1, cover, out=np.zeros_like(cover), where=usable)

    def _convolve(self, field: Array) -> None:
        transform = self._transform
        spectrum = self._block.scratch("spectrum")[: transform.size]
        product = self._block.scratch("modes")[: transform.size]
        transform.forward(field, spectrum)
        for term, out in self.fields.items():
            arrays.combine_products(product, [(1.0, self._multipliers[term], spectrum)])
            odd_axis = int(term.args[3]) if isinstance(term, sym.AverageSlope) else None
            transform.inverse(product, out, consume=True, odd_axis=odd_axis)

    def update(self, field: Array) -> None:
        self._convolve(field)
        for term, out in self.fields.items():
            if isinstance(term, sym.Average):
                # Rounding error in empty regions would seed growth there.
                peak = self._block.largest(arrays.signed_peaks([out])).max()
                arrays.flush(out, TRANSFORM_NOISE * peak)
            if self._inside is None:
                continue
            average = _average_of(term)
            if term != average:
                correction = (-1.0, self.fields[average], self._coast[term])
                arrays.combine_products(out, [(1.0, out, self._inside), correction])
            out *= self._coast[average]


def _average_of(term: Expr) -> Expr:
    return sym.Average(*term.args[:3])
