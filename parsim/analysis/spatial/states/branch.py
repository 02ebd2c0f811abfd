"""Follows a branch of steady states F(u, λ) = 0 by pseudo-arclength continuation.

A step predicts the next state along the tangent, and Newton's method corrects it within the plane
that is normal to the tangent. The parameter λ is one more unknown, so the branch can turn at a
fold. Lengths are those of `SteadySystem.dot`, in which each species' size and the range count as 1.
"""

from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from parsim.analysis.spatial.linear.jacobian import Jacobian
from parsim.analysis.spatial.linear.krylov import FEWEST_MODES
from parsim.analysis.spatial.linear.petsc import NoSolution
from parsim.analysis.spatial.linear.spectrum import Spectrum, rightmost
from parsim.analysis.spatial.states.newton import Newton, State, SteadySystem
from parsim.array_types import Array
from parsim.errors import ParsimError

# A branch starts with a step of 3% of the state, and takes none above a quarter of it. Below the
# last size, a step is within the error of Newton's method, and the branch is given up.
FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP = 0.03, 0.25, 1e-7
# A step covers at most this share of the parameter's range, so that few special points share one.
_MOST_OF_RANGE = 1 / 16
# A step may turn the tangent by about 20 degrees. One that turns more may have left the branch.
_LEAST_COSINE = 0.94
# After a step that took so few iterations and turned half as much, the next is longer by a factor.
_EASY_ITERATIONS, _EASY_COSINE, _LENGTHENING = 4, 0.985, 1.7
# A density counts as negative below this share of its size.
_NEGATIVE = 1e-7


class BranchPoint(NamedTuple):
    """A steady state, with the branch's unit tangent there.

    `spectrum` is None until it is asked for, and `neutral` counts the zero modes that it leaves
    out. `iterations` is the number that Newton's method took.
    """

    state: State
    tangent: State
    spectrum: Spectrum | None
    neutral: int
    iterations: int

    @property
    def modes(self) -> Spectrum:
        assert self.spectrum is not None
        return self.spectrum


def correct(
    system: SteadySystem, guess: State, normal: State | None, is_damped: bool = False
) -> BranchPoint:
    """Corrects a guess onto the branch by Newton's method, in the plane that has this normal.

    With no normal, the parameter stays fixed. A guess that may be far off should be `is_damped`.
    """
    try:
        with ExitStack() as cleanup:
            newton = Newton(system, guess, normal, cleanup)
            state = newton.solve(is_damped)
            tangent = newton.tangent() if system.family.along else State(0 * state.u, 0.0)
            neutral = system.neutral_modes(newton.unknowns, state.u)
            return BranchPoint(state, tangent, None, neutral, newton.iterations)
    except ParsimError as error:
        raise NoSolution(str(error)) from None


def jacobian_at(system: SteadySystem, state: State, cleanup: ExitStack) -> Jacobian:
    return Jacobian(system.family.at(state.value), system.unknowns(state.u), state.u, cleanup)


def with_modes(
    system: SteadySystem, point: BranchPoint, count: int = FEWEST_MODES, is_thorough: bool = False
) -> BranchPoint:
    """Returns the point with its growing modes, and with at least `count` modes in all."""
    with ExitStack() as cleanup:
        jacobian = jacobian_at(system, point.state, cleanup)
        return point._replace(spectrum=rightmost(jacobian, point.neutral, count, is_thorough))


class Negatives(NamedTuple):
    """By species: whether one that starts as a density is negative somewhere, or everywhere."""

    somewhere: np.ndarray
    everywhere: np.ndarray


def negative_species(system: SteadySystem, u: Array) -> Negatives:
    first = system.family.first
    starts, ranges = (np.array(first.landscape.ranges_inside(each)) for each in (first.start, u))
    least = _NEGATIVE * system.unknowns(u).scales
    dips = (starts[:, 0] >= 0) & (ranges[:, 0] < -least)
    dips[system.free_levels] = False
    return Negatives(dips, dips & (ranges[:, 1] < least))


def oriented(system: SteadySystem, point: BranchPoint, direction: State) -> BranchPoint:
    """Returns the point with its tangent on the side of `direction`."""
    tangent = point.tangent
    if system.dot(system.unknowns(point.state.u), tangent, direction) >= 0:
        return point
    return point._replace(tangent=State(-tangent.u, -tangent.value))


def _corrected_within_range(
    system: SteadySystem, last: State, guess: State, tangent: State
) -> BranchPoint:
    """Corrects a prediction. One that passes an end of the range lands on that end."""
    along = system.family.along
    assert along
    if along.clip(guess.value) == guess.value:
        found = correct(system, guess, tangent)
        guess = found.state
        if along.clip(guess.value) == guess.value:
            return found
    edge = along.clip(guess.value)
    share = (edge - last.value) / (guess.value - last.value)
    found = correct(system, State(last.u + share * (guess.u - last.u), edge), None)
    return oriented(system, found, tangent)


def step(system: SteadySystem, last: BranchPoint, size: float) -> tuple[BranchPoint, float]:
    """Returns the next point with its modes, and the size for the step after it."""
    along, unknowns = system.family.along, system.unknowns(last.state.u)
    assert along
    tangent, reason = system.unit(unknowns, last.tangent), "it turns too sharply"
    size = min(size, _MOST_OF_RANGE * along.span / (abs(tangent.value) or 1e-300))
    while size > _SHORTEST_STEP:
        try:
            guess = last.state.moved(tangent, size)
            found = _corrected_within_range(system, last.state, guess, tangent)
            directions = found.tangent, found.state.moved(last.state, -1)
            cosine = min(
                system.dot(unknowns, tangent, system.unit(unknowns, d)) for d in directions
            )
            if cosine > _LEAST_COSINE:
                if found.iterations <= _EASY_ITERATIONS and cosine > _EASY_COSINE:
                    size *= _LENGTHENING
                return with_modes(system, found), min(size, _LONGEST_STEP)
        except NoSolution as error:
            reason = str(error)
        size /= 2
    raise NoSolution(reason)
