"""This module spots steps that must be retaken shorter, because implicit diffusion would ring.

Crank-Nicolson, inside "imex", flips the shortest waves and hardly damps them, and no scheme above
first order keeps densities positive at every step size.
"""

import itertools
import math

import numpy as np

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.model import laplacian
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
# A step has met a jump if diffusion, acting on the step's own change for as long again, would move
# this share of the peak. The ringing of a smaller jump is a fraction of a percent, or soon gone.
_JUMP = 0.1
# Up to this product of step and stiffness, Crank-Nicolson keeps at most 0.6 of a flipped wave at
# each step, so that ringing is soon gone.
LASTING_STIFFNESS = 8
# A state is rough if a second difference is above this share of its peak.
_ROUGH = 0.25
# A peak collapses if it falls by this factor. What is left of its ringing then matters.
_COLLAPSE = 5.0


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


def undamped_jumps(system: System) -> list[str]:
    """Returns a warning if fixed steps may leave lasting ringing after jumps that go undamped."""
    case, timeline = system.case, system.timeline
    diffusivity = max((solver.largest_diffusivity for solver in system.solvers), default=0.0)
    if not (case.time.dt and case.scheme.name == "imex" and diffusivity):
        return []
    longest = LASTING_STIFFNESS / (diffusivity * laplacian.spectral_radius(case))
    has_jumps = timeline.has_switches or any(event.changes for event in case.events)
    if case.time.dt <= longest:
        return []
    if has_jumps and case.noisy:
        cause = "with noise, the steps after an event or a switch are not damped"
    elif has_jumps and not case.method.positivity:
        cause = "with method.positivity = false, the steps after a jump are not damped"
    elif timeline.has_moving_switches:
        cause = "cells switch at times of their own, after which the steps are not damped"
    else:
        return []
    other = "" if case.noisy else ', or time.scheme = "imex3"'
    return [
        f"diffusion may ring, and leave a zigzag from cell to cell: {cause}. Use a time.dt "
        f"below {longest:.3g}{other}."
    ]


class RingingGuard:
    """Judges one scheme's steps by whether they take densities below zero, or meet a jump.

    Attributes:
        damps_jumps: Whether fixed steps are to start short again after a jump.
    """

    def __init__(self, system: System) -> None:
        self._case = case = system.case
        self._landscape = system.landscape
        self._allowed = [max(_UNDERSHOOT, _SOLVER_ERRORS * share) for share in system.error_shares]
        self._system = system
        guarded = case.method.positivity and not case.noisy
        self._rings_above = case.scheme.rings_above if guarded else math.inf
        self._clears = guarded and case.scheme.rings_only_a_little
        self.damps_jumps = (
            bool(case.diffusing) and self._rings_above < math.inf and not self._clears
        )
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

    def _second_differences_pass(self, limits: list[float], u: Array, less: Array | None) -> bool:
        """Returns whether some diffusing species has a second difference above its limit.

        It is taken of u, or of the change u - less. An absorbing wall counts as a neighbour.
        """
        case, block, inside = self._case, self._landscape.block, self._landscape.inside
        padding = Padding(block, 1)
        padded, rough = np.zeros(padding.size), np.zeros(1)
        for i in case.diffusing:
            padding.load(u[i], padded)
            if less is not None:
                change = padding.shifted(padded, 0, 0)
                change -= less[i].reshape(block.shape)
                if inside is not None:
                    # A coast is no jump, and a difference across one now compares false.
                    np.copyto(change, np.nan, where=inside.reshape(block.shape) == 0)
            Halo(padding, [case.species[i].walls.for_diffusion]).exchange([padded])
            for rows, _ in slabs(block.region):
                for axis in range(case.domain.ndim):
                    below, here, above = (
                        padding.shifted(padded, axis, by)[rows] for by in (-1, 0, 1)
                    )
                    rough += (abs(below - 2 * here + above) > limits[i]).any()
        return bool(block.global_max(rough)[0])

    def is_rough(self, state: Array, ranges: list[Extremes]) -> bool:
        """Returns whether a state itself has a jump."""
        return self._second_differences_pass([_ROUGH * each.peak for each in ranges], state, None)

    def met_jump(self, h: float, before: Array, after: Array, peaks: list[float]) -> bool:
        """Returns whether a step of h made so rough a change that it has flipped short waves.

        The change shows a jump in a source or at a wall as well as one in the state.
        """
        diffusion_number = h * self._system.met_stiffness / (4 * self._case.domain.ndim)
        limits = [_JUMP * peak / diffusion_number for peak in peaks]
        return self._second_differences_pass(limits, after, before)

    def will_collapse(self, state: Array, ranges: list[Extremes], spread: float) -> bool:
        """Returns whether a peak would fall far if it diffused for a D·t of `spread`.

        A mass M then has a peak of at most M/(4πDt)^(d/2), as a release at a point does.
        """
        volume = (4 * math.pi * spread) ** (self._case.domain.ndim / 2)
        masses = abs(self._landscape.integrals(state))
        return any(_COLLAPSE * masses[i] < ranges[i].peak * volume for i in self._case.diffusing)
