"""This module holds the limits on the length of an automatic step.

Each limit is a function that returns a `StepLimit`: the longest step that it allows, and its
reason. `adaptive.py` takes the tightest. The one limit that needs a pass over the fields, that on
the growth of small populations, is searched for there, with the bound of `growth_exponent`.
"""

import functools
import math
from typing import NamedTuple

from parsim.schemes.base import Scheme, Treatment
from parsim.schemes.catalogue import SCHEMES
from parsim.stepping.system import Stiffness

# These are the usual bounds of an error controller (Hairer, Nørsett and Wanner, section II.4). It
# aims a little under the tolerance, and trusts one estimate only so far in either direction.
_SAFETY, LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.2, 4.0
_LEAST_ERROR = 1e-30  # An estimate of exactly 0 is raised to this, so that it has a negative power.
# Stiffness is estimated at the last step, so the next keeps this far inside the stability region.
_STABILITY_SHARE = 0.9
# A step takes this share of the scheme's CFL limit. That leaves room for the current to speed up,
# and keeps the error of a front that is carried across the grid under 10⁻³.
_CFL_SHARE = 0.7
# An Euler stage carries a density at most this many cells, so the positivity limiter seldom binds.
_CELLS_PER_EULER_STAGE = 0.6
# Growth may err by this many tolerances in an e-folding. At the default tolerance, twenty
# e-foldings then err by 0.8%.
_GROWTH_TOLERANCES = 4
# A ratio that is within this of a whole number counts as that number.
ROUNDING = 1e-9


class StepLimit(NamedTuple):
    """The longest step that one consideration allows. `min` picks the tightest of several."""

    size: float
    reason: str


class SizeLadder(NamedTuple):
    """The step sizes that may be used, which are the powers 2^(k/per_octave).

    Rounding errors differ with the number of ranks, but are too small to move a size to another
    rung. So the steps do not depend on the number of ranks.
    """

    per_octave: int
    hold_steps: int  # After a rejection, the size may not grow for this many steps.
    shrinks_early: bool  # If false, the size shrinks for accuracy only after a rejection.

    def round_down(self, size: float) -> float:
        rung = math.floor(self.per_octave * math.log2(size) + ROUNDING)
        return float(2.0 ** (rung / self.per_octave))

    def next_above(self, size: float) -> float:
        return self.round_down(size * 2.0 ** (1 / self.per_octave))


def ladder_for(scheme: Scheme) -> SizeLadder:
    """Solvers keep coefficients and preconditioners for each size, so theirs changes seldom."""
    if scheme.uses_solvers:
        return SizeLadder(per_octave=2, hold_steps=8, shrinks_early=False)
    return SizeLadder(per_octave=8, hold_steps=2, shrinks_early=True)


def accuracy(scheme: Scheme, h: float, error: float) -> StepLimit:
    """Limits the step to about h·error^(-1/order), after a step of h.

    `error` is that step's estimated error, as a multiple of what the tolerance allows.
    """
    factor: float = _SAFETY * max(error, _LEAST_ERROR) ** (-1 / scheme.error_order)
    return StepLimit(h * min(max(factor, LEAST_FACTOR), _MOST_FACTOR), "accuracy")


def stability(scheme: Scheme, stiffness: Stiffness) -> StepLimit:
    """Keeps h·λ in the scheme's stability region, for the terms that it treats explicitly."""
    explicit = stiffness.reaction
    if scheme.diffusion is Treatment.EXPLICIT:
        explicit += stiffness.diffusion
    size = _STABILITY_SHARE * scheme.stability_limit / explicit if explicit else math.inf
    return StepLimit(size, "stability")


def advection(scheme: Scheme, courant_rate: float) -> StepLimit:
    """Applies the CFL condition. `courant_rate` is the largest speed, in cells per time."""
    cells = min(_CELLS_PER_EULER_STAGE / scheme.euler_share, _CFL_SHARE * scheme.cfl_limit)
    return StepLimit(cells / courant_rate if courant_rate else math.inf, "the CFL limit")


@functools.lru_cache(64)
def growth_exponent(scheme: str, tolerance: float) -> float:
    """Returns the largest rate·h at which the scheme follows exp(rate·t) closely enough.

    A first-order scheme is allowed √tolerance, the accuracy that its estimate gives elsewhere.
    """
    exponent = SCHEMES[scheme].longest_growth_step(_GROWTH_TOLERANCES * tolerance)
    return max(exponent, math.sqrt(tolerance))


def damped_mode(exponent: float, rate: float, ladder: SizeLadder) -> StepLimit:
    """Keeps an implicit scheme from damping a mode of this rate, which should grow or oscillate."""
    return StepLimit(ladder.round_down(exponent / rate), "a mode that long steps would damp")
