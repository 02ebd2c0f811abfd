"""The radial kernels of `disperse` and `average`: their mass, their reach and their singularities.

A kernel k(r) is a function of the distance in units of its scale. It is sampled at radii that are
evenly spaced in log r, so that one rule integrates both a singularity at 0 and a fat tail.
"""

import math
from typing import NamedTuple

import numpy as np
from sympy import Expr

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.expressions.evaluate import evaluate
from parsim.model.case import Case

# These run from deep within the smallest cell to far beyond any domain, at 1,000 to a decade.
RADII = np.geomspace(1e-12, 1e24, 36_001)
_LOG_STEP = math.log(RADII[1] / RADII[0])
_UNIT_SPHERE = (2.0, 2 * math.pi, 4 * math.pi)  # its area in 1D, 2D and 3D
# A singular kernel has no peak, so its tail is measured against its values from this radius on.
_PEAK_RADIUS = 1e-2
# The mass within a small radius r of a singularity goes as r^p. It is finite if p > 0, and this
# least p keeps rounding from passing p = 0.
_LEAST_POWER = 1e-3
# From a share of 1e-50 to 1e-100, an exponential's reach doubles. A fat tail's grows by more.
_FAT_TAIL_RATIO = 2.2
# The integral counts as finite if the last decade of radii holds less than this share of it.
_LAST_DECADE_SHARE = 1e-4
# Averaging a kernel over cells adds about h²/12 to its variance σ², which is 5% at h = 0.8σ. On
# much wider cells, nearly nothing leaves its cell. At the advised h = σ/2 the error is 2%, which
# is 1% in the speed of a front.
_WIDEST_CELL, _ADVISED_CELL = 0.8, 0.5


class Tail(NamedTuple):
    """A kernel at the radii `RADII`, for a scale of 1."""

    values: Array
    shells: Array  # each radius' share of the mass
    mass: float  # the integral of k over all space
    peak: float

    def reach(self, share: float) -> float:
        """Returns the radius beyond which k stays under this share of its peak."""
        last = np.flatnonzero(self.values >= share * self.peak)[-1]
        return float(RADII[min(last + 1, RADII.size - 1)])

    @property
    def is_fat(self) -> bool:
        """True if the kernel falls more slowly than any exponential."""
        return self.reach(1e-100) > _FAT_TAIL_RATIO * self.reach(1e-50)


def profile(case: Case, number: int, r: Array) -> Array:
    """Evaluates the kernel that has this number."""
    values = evaluate(case.weighting(number), {**case.parameter_values, sym.DISTANCE: r})
    # Far out, a product such as r^20*exp(-r) may be infinity times 0.
    return np.where(np.isnan(values) & (r > 1e3), 0.0, values)


def is_singular(case: Case, number: int) -> bool:
    """True if the kernel has no finite value at r = 0."""
    return not np.isfinite(profile(case, number, np.zeros(1))[0])


def _shell_masses(case: Case, values: Array, singular: bool) -> Array:
    """Returns the integral of a radial function over the shell around each of `RADII`."""
    ndim = case.domain.ndim
    masses = _UNIT_SPHERE[ndim - 1] * values * RADII**ndim * _LOG_STEP
    if singular and masses[0] > 0:
        # The shells within the first one continue its power law, as a geometric series.
        power = np.log(masses[1000] / masses[0]) / (1000 * _LOG_STEP)
        masses[0] *= -1 / math.expm1(-power * _LOG_STEP) if power > _LEAST_POWER else math.inf
    return masses


def tail(case: Case, number: int, is_cut: bool = False) -> Tail:
    """Samples a kernel. One that `is_cut` is 0 beyond r = 1."""
    values, singular = profile(case, number, RADII), is_singular(case, number)
    if is_cut:
        values = np.where(RADII <= 1, values, 0.0)
    peak = (values[RADII >= _PEAK_RADIUS] if singular else values).max()
    with np.errstate(all="ignore"):
        masses = _shell_masses(case, values, singular)
        return Tail(values, masses / masses.sum(), float(masses.sum()), float(peak))


class Core(NamedTuple):
    """The middle of a singular kernel, where quadrature on the grid would fail.

    Within `radius`, which lies inside the central cell, the kernel is replaced by its value at that
    radius. `excess` is what this takes from the central cell's mean, and must be added back.
    """

    radius: float
    excess: float


def core(case: Case, number: int, scale: float) -> Core:
    """Returns the core of a kernel on the case's grid. A kernel that is finite at 0 has none."""
    if not is_singular(case, number):
        return Core(0.0, 0.0)
    radius = min(case.domain.spacing) / (2 * scale)
    above = profile(case, number, RADII) - profile(case, number, np.array([radius]))
    mass = _shell_masses(case, np.where(radius > RADII, above, 0.0), singular=True).sum()
    return Core(radius, mass * scale**case.domain.ndim / math.prod(case.domain.spacing))


def reflecting(case: Case, term: Expr) -> list[tuple[bool, ...]] | None:
    """Tells, by [axis][side], whether a wall reflects what disperses past it.

    The result is None if the species in the term's operand disagree about that.
    """
    movers = sym.indices([term.operand], sym.Density)
    walls = [case.species[i].walls for i in movers] or [case.domain.walls]
    found = {tuple(tuple(w.reflects for w in pair) for pair in each.sides) for each in walls}
    return list(found.pop()) if len(found) == 1 else None


def why_unusable(case: Case, term: Expr) -> str:
    """Says why a `disperse` cannot be computed. The text is empty if it can."""
    scale, found = case.value(term.length), tail(case, term.kernel)
    if not 0 < scale < math.inf:
        return f"the scale of disperse is {scale:g}. Give a positive one."
    converges = found.shells[-1000:].sum() < _LAST_DECADE_SHARE
    if not (found.values.min() >= 0 and found.mass > 0 and converges):
        return (
            "disperse does not cut its kernel at r = 1, so the kernel must be 0 or more "
            f"everywhere, and have a finite integral in {case.domain.ndim}D. Make it fall faster."
        )
    if (walls := reflecting(case, term)) is None:
        return "the species in this disperse have different walls. Give them the same."
    if case.domain.nodes and any(len(set(pair)) > 1 for pair in walls):
        return 'on nodes, disperse needs the two walls of an axis alike. Use points = "centres".'
    return ""


def why_unresolved(case: Case, term: Expr) -> str:
    """Says which spacing a `disperse` needs, if the grid is too coarse to keep its variance."""
    domain = case.domain
    # A fat tail has no variance, so no jump counts as longer than the domain.
    distances = np.minimum(case.value(term.length) * RADII, math.hypot(*domain.lengths))
    deviation = math.sqrt(tail(case, term.kernel).shells @ distances**2 / domain.ndim)
    # Nothing moves along an axis of one cell, whatever its width.
    widest = max((h for h, n in zip(domain.spacing, domain.cells, strict=True) if n > 1), default=0)
    if widest <= _WIDEST_CELL * deviation:
        return ""
    return (
        f"the kernel of disperse has a standard deviation of {deviation:.3g} along an axis, and "
        f"the cells are {widest:.3g} wide. On this grid it spreads at the wrong speed. Use a "
        f"spacing of {_ADVISED_CELL * deviation:.2g} or less."
    )
