"""Collatz-Wielandt bounds: a test of a principal eigenvalue that ignores how it was found.

A system x' = A·x is cooperative if no density lowers the rate of another. Its principal eigenvalue
λ then obeys two inequalities.

- If z is positive everywhere, then λ ≤ max (A·z)_i / z_i.
- If z is positive somewhere, then λ ≥ min (A·z)_i / z_i, over the entries where z is positive.

Both are sharp for the exact eigenvector. A computed one, x, is only rounding error where the true
one is tiny or 0, as on an island that cannot support the species. So the test vectors are x + τ·y
and x - τ·y, where τ is small and y solves (σ - A)·y = 1 for some σ > λ. In such cells y takes over,
and its ratios there are under λ. A vector that merely has a small residual fails the test, because
its small entries feed the large ones.

The same holds for the multiplier of a map that keeps densities positive.
"""

import math
from typing import NamedTuple

import numpy as np

from parsim.analysis.spatial.unknowns import Unknowns
from parsim.array_types import Array

# The values of τ that are tried, as shares of the peak of x.
_SHARES = (0.0, *10.0 ** np.arange(-15, -1))


class Bounds(NamedTuple):
    low: float
    high: float

    @property
    def width(self) -> float:
        """The bounds can cross if the system is not cooperative, and that is no better."""
        return abs(self.high - self.low)


def _ratios(unknowns: Unknowns, mass: Array, z: Array, image: Array, slack: float) -> Bounds:
    """Returns the bounds that z gives, where `image` is A·z. They are infinite if it gives none.

    The row of a steady species is a constraint. It must err on the right side, but for `slack`.
    """
    is_positive = z > 0
    stepped, steady = is_positive & (mass > 0), is_positive & (mass == 0)
    ratios, misses = image[stepped] / z[stepped], image[steady] / z[steady]
    low, high = unknowns.least(ratios), unknowns.greatest(ratios)
    if low == math.inf or unknowns.least(misses) < -slack:
        low = -math.inf
    if not unknowns.least(z) > 0 or unknowns.greatest(misses) > slack:
        high = math.inf
    return Bounds(low, high)


def collatz_wielandt(
    unknowns: Unknowns,
    mass: Array,
    x: Array,
    x_image: Array,
    y: Array | None = None,
    y_image: Array | None = None,
    slack: float = 0.0,
) -> Bounds:
    """Returns the tightest bounds that x ± τ·y give. The images are A·x and A·y.

    Without y, it returns the least and the greatest ratio of x itself.
    """
    if y is None or y_image is None:
        return _ratios(unknowns, mass, x, x_image, slack)
    low, high, unit = -math.inf, math.inf, unknowns.peak(x) / unknowns.peak(y)
    for share in _SHARES:
        change, image = share * unit * y, share * unit * y_image
        low = max(low, _ratios(unknowns, mass, x - change, x_image - image, slack).low)
        high = min(high, _ratios(unknowns, mass, x + change, x_image + image, slack).high)
    return Bounds(low, high)


def scaling_toward(unknowns: Unknowns, x: Array, trusted: float) -> Array:
    """Returns log x, for a rescaling. No entry counts as under the share `trusted` of the peak."""
    return np.log(np.maximum(x / unknowns.peak(x), trusted))
