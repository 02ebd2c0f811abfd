"""Finds a first steady state, from a start that may be far from any.

Newton's method is quick, but from far away it may fail, or find a state with negative densities. A
rough run then brings the state nearer. It is looked at after times that double, and Newton's method
takes over once it has calmed down.
"""

from contextlib import ExitStack, suppress
from dataclasses import replace

from parsim.analysis.spatial.linear.petsc import NoSolution
from parsim.analysis.spatial.problem import without_output
from parsim.analysis.spatial.states.branch import (
    BranchPoint,
    correct,
    jacobian_at,
    negative_species,
)
from parsim.analysis.spatial.states.newton import State, SteadySystem
from parsim.analysis.spatial.unknowns import peaks
from parsim.array_types import Array
from parsim.errors import ParsimError
from parsim.schemes.automatic import AUTO
from parsim.stepping.assemble import assemble
from parsim.stepping.control.integrator import Integrator

_DOUBLINGS, _MOST_STEPS, _STEPS_BETWEEN_LOOKS = 18, 20_000, 2_000
# Two states are near if they differ by less than this share of each species' size.
_NEAR = 0.2
# After so many doublings, a steady state that is found twice in a row is taken to be circled.
_CYCLING = 6
# A front that is being washed out looks steady, since a shift changes its residual by next to
# nothing. So with a current, the run first lasts so many times the crossing of the domain.
_CROSSINGS = 20


def _rough_run(system: SteadySystem, guess: State, end: float, cleanup: ExitStack) -> Integrator:
    """Returns a run from the guess, in which only the system's species change."""
    case, problem = without_output(system.family.case), system.family.first
    species = [
        own if i in system.members else replace(own.at_rest(), balance=None)
        for i, own in enumerate(case.species)
    ]
    time = replace(case.time, end=end, dt=None, scheme=AUTO, tolerance=1e-3)
    method = replace(case.method, solver="auto", petsc_options="")
    case = replace(case, species=tuple(species), events=(), time=time, method=method)
    try:
        integrator = assemble(case, problem.comm, cleanup, problem.block.layout)
    except ParsimError as error:
        raise NoSolution(str(error)) from None
    integrator.u[:] = guess.u
    integrator.after_jump()
    return integrator


def _is_being_flushed(integrator: Integrator) -> bool:
    """Whether a current may still be carrying a front out of the domain."""
    cells_crossed = integrator.t * integrator.system.courant.rate
    is_open = any(
        not wall.closed for each in integrator.case.species if each.velocity for wall in each.walls
    )
    is_early = 0 < cells_crossed < _CROSSINGS * max(integrator.case.domain.shape)
    return is_open and is_early and integrator.steps < _MOST_STEPS / 2


def _is_near(system: SteadySystem, u: Array, other: Array, share: float = _NEAR) -> bool:
    unknowns = system.unknowns(u)
    return unknowns.peak(unknowns.pack(other - u)) < share


def settled(system: SteadySystem, guess: State) -> BranchPoint:
    """Returns the steady state that a run from the guess comes to, or circles."""
    block, before, circled, doubling = system.family.first.block, guess.u, None, 0
    with ExitStack() as cleanup:
        first_look = 1 / jacobian_at(system, guess, cleanup).typical_rate
        integrator = _rough_run(system, guess, end := 2**_DOUBLINGS * first_look, cleanup)
        while integrator.t < end and integrator.steps < _MOST_STEPS:
            if integrator.t >= 2**doubling * first_look:
                doubling += 1
            try:
                integrator.advance(2**doubling * first_look, _STEPS_BETWEEN_LOOKS)
            except ParsimError:
                raise NoSolution("a run from the start blows up") from None
            u, may_cycle = integrator.u.copy(), doubling >= _CYCLING
            # A species that is low but not falling may be on its way back.
            lasts = peaks(block, u) > 0.9 * peaks(block, before)
            is_rising = (before > 0) & (u > 1.1 * before) & (u > 1e-12 * peaks(block, u)[:, None])
            is_calm, before = _is_near(system, u, before), u
            if not (is_calm or may_cycle) or _is_being_flushed(integrator):
                continue
            with suppress(NoSolution):
                point = correct(system, State(u, guess.value), None, is_damped=may_cycle)
                found = point.state.u
                is_again = circled is not None and _is_near(system, found, circled, 1e-4)
                # Cells that the run has left exactly empty get only rounding error from Newton.
                found[(u == 0) & (abs(found) < 1e-10 * system.unknowns(u).scales[:, None])] = 0.0
                is_lost = lasts & (peaks(block, found) == 0)
                is_lost |= peaks(block, 1.0 * (is_rising & (found < 0.1 * u))) > 0
                is_possible = not (is_lost | negative_species(system, found).somewhere).any()
                if (_is_near(system, u, found) or is_again) and is_possible:
                    return point
                circled = found if may_cycle else None
    raise NoSolution(f"a run from the start has not settled by t = {integrator.t:.3g}")


def first_point(system: SteadySystem, guess: State) -> BranchPoint:
    """Returns a steady state near the guess. It is negative only if no other is found."""
    found = None
    with suppress(NoSolution):
        found = correct(system, guess, None, is_damped=True)
        if not negative_species(system, found.state.u).somewhere.any():
            return found
    try:
        return settled(system, guess)
    except NoSolution as error:
        if found:
            return found
        raise NoSolution(f"Newton's method did not converge, and {error}") from None
