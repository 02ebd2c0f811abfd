"""This module spots steps that must be retaken shorter, because implicit diffusion would ring.

Crank-Nicolson, inside "imex", flips the shortest waves and hardly damps them, and no scheme above
first order keeps densities positive at every step size.
"""

import itertools
import math

import numpy as np

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.model.case import Case
from parsim.parallel.block import Extremes
from parsim.parallel.halo import Halo, Padding
from parsim.regions import slabs
from parsim.stepping.system import System

# A density counts as non-negative down to this share of its peak.
NON_NEGATIVE = 1e-10
# A step may take a density this share of its peak below 0, or this many times a solver's error.
_UNDERSHOOT, _SOLVER_ERRORS = 1e-12, 10
# A dip that was already there may deepen by this factor, as reactions alone could make it.
_DEEPENING = 1.5
# A current counts as this much stiffness for each cell that it crosses in unit time.
_STIFFNESS_PER_COURANT_RATE = 8
# A second difference above this share of the peak is a jump.
_JUMP = 0.25


def _shears_negative(case: Case, i: int) -> bool:
    """Returns whether a constant tensor is too oblique for its stencil to keep a density
    positive.
    """
    entries = sum(case.tensor(i, i), []) if case.species[i].shear != 0 else []
    if not entries or not all(map(sym.is_constant, entries)):
        return False
    spacing = np.array(case.domain.spacing)
    weights = abs(np.reshape(list(map(case.value, entries)), (spacing.size, -1))) / spacing
    return bool((weights.sum(axis=1) > 2 * weights.diagonal() * (1 + 1e-12)).any())


class RingingGuard:
    """Judges one scheme's steps by whether they take densities below zero."""

    def __init__(self, system: System) -> None:
        self._case = case = system.case
        self._landscape = system.landscape
        self._allowed = [max(_UNDERSHOOT, _SOLVER_ERRORS * share) for share in system.error_shares]
        self._system = system
        guarded = case.method.positivity and not case.noisy
        self._rings_above = case.scheme.rings_above if guarded else math.inf
        self._clears = guarded and case.scheme.rings_only_a_little
        # Cross-diffusion, strong shear and the wide stencil go negative of their own accord.
        self._densities = [
            case.method.laplacian_order == 2
            and all(d == 0 for j, d in enumerate(s.diffusion) if j != i)
            and not (s.balance or _shears_negative(case, i))
            for i, s in enumerate(case.species)
        ]

    def shortest_step(self, stiffness: float) -> float:
        """Returns the step below which the scheme cannot ring, and so is never retaken."""
        return self._rings_above / stiffness if stiffness else math.inf

    def cleared_depth(self, i: int, before: Extremes, after: Extremes) -> float:
        """Returns how far below zero a density's values are only the scheme's own tiny error.

        Such values are cleared, because ahead of a front they would grow as a negative population.
        """
        depth = NON_NEGATIVE * after.high
        return depth if self._clears and before.low >= 0 and 0 < -after.low < depth else 0.0

    def undershot(self, h: float, before: list[Extremes], after: list[Extremes]) -> bool:
        """Returns whether a step of h took a non-negative density clearly below zero."""
        # The stages of schemes that ring only a little are not averages of Euler steps, so
        # transport may undershoot in them too.
        current = _STIFFNESS_PER_COURANT_RATE * self._system.courant.rate if self._clears else 0.0
        if h <= self.shortest_step(self._system.met_stiffness + current):
            return False
        species = zip(self._allowed, before, after, strict=True)
        return any(
            -old.low <= NON_NEGATIVE * old.high
            and new.low < _DEEPENING * min(old.low, 0) - share * max(old.high, new.high)
            for share, old, new in itertools.compress(species, self._densities)
        )

    def is_rough(self, state: Array, ranges: list[Extremes]) -> bool:
        """Returns whether a diffusing species has a jump, inside or at an absorbing wall."""
        if self._rings_above == math.inf or self._clears:
            return False
        case, block = self._case, self._landscape.block
        padding = Padding(block, 1)
        padded, rough = np.zeros(padding.size), np.zeros(1)
        for i in case.diffusing:
            padding.load(state[i], padded)
            Halo(padding, [case.species[i].walls.for_diffusion]).exchange([padded])
            for rows, _ in slabs(block.region):
                for axis in range(case.domain.ndim):
                    below, here, above = (
                        padding.shifted(padded, axis, by)[rows] for by in (-1, 0, 1)
                    )
                    rough += abs(below - 2 * here + above).max() > _JUMP * ranges[i].peak
        return bool(block.global_max(rough)[0])
