"""A first steady state, from a start that may be far from any."""

from contextlib import ExitStack, suppress
from dataclasses import replace

import numpy as np

from parsim.analysis.spatial.linear.jacobian import Jacobian
from parsim.analysis.spatial.linear.petsc import NoSolution
from parsim.analysis.spatial.problem import peaks, without_output
from parsim.analysis.spatial.states.branch import BranchPoint, correct, negative_species, with_modes
from parsim.analysis.spatial.states.newton import State, SteadySystem
from parsim.errors import ParsimError
from parsim.schemes.automatic import AUTO
from parsim.stepping.assemble import assemble
from parsim.stepping.control.integrator import Integrator

_DOUBLINGS, _MOST_STEPS, _STEPS_BETWEEN_LOOKS = 18, 20_000, 2_000
_NEAR = 0.2  # of each species' size
_CYCLING = 6  # doublings, after which a state that is found again is taken to be circled


def _run(system: SteadySystem, guess: State, end: float, cleanup: ExitStack) -> Integrator:
    """In which only the system's species change."""
    case, problem = without_output(system.family.case), system.family.first
    species = [
        own if i in system.members else replace(own.at_rest(), balance=None)
        for i, own in enumerate(case.species)
    ]
    time = replace(case.time, end=end, dt=None, scheme=AUTO, tolerance=1e-3)
    method = replace(case.method, solver="auto", petsc_options="")
    case = replace(case, species=tuple(species), events=(), time=time, method=method)
    integrator = assemble(case, problem.comm, cleanup, problem.block.layout)
    integrator.u[:] = guess.u
    integrator.after_jump()
    return integrator


def settled(system: SteadySystem, guess: State) -> BranchPoint:
    """The steady state that a run comes to, or circles. Near it, Newton's method takes over."""
    unknowns = system.unknowns(guess.u)
    with ExitStack() as cleanup:
        pace = Jacobian(system.family.first, unknowns, guess.u, cleanup).pace
        before, circled = guess.u, None
        try:
            integrator = _run(system, guess, 2**_DOUBLINGS / pace, cleanup)
        except ParsimError as error:
            raise NoSolution(str(error)) from None
        doubling = 0
        while integrator.t < 2**_DOUBLINGS / pace and integrator.steps < _MOST_STEPS:
            if integrator.t >= 2**doubling / pace:
                doubling += 1
            try:
                integrator.advance(2**doubling / pace, _STEPS_BETWEEN_LOOKS)
            except ParsimError:
                raise NoSolution("a run from the start blows up") from None
            unknowns = system.unknowns(u := integrator.u.copy())
            # A species that is low for now may be on its way back.
            lasts = peaks(unknowns.block, u) > 0.9 * peaks(unknowns.block, before)
            is_calm, before = unknowns.peak(unknowns.pack(u - before)) < _NEAR, u
            if is_calm or doubling >= _CYCLING:
                with suppress(NoSolution):
                    point = correct(system, State(u, guess.value), None, 0, doubling >= _CYCLING)
                    found = point.state.u
                    is_near = unknowns.peak(unknowns.pack(found - u)) < _NEAR
                    is_again = (
                        circled is not None and unknowns.peak(unknowns.pack(found - circled)) < 1e-4
                    )
                    is_lost = lasts & (peaks(unknowns.block, found) == 0)
                    is_possible = not (is_lost | negative_species(system, found)[0]).any()
                    if (is_near or is_again) and is_possible:
                        return point
                    circled = found if doubling >= _CYCLING else None
    raise NoSolution(f"a run from the start has not settled by t = {integrator.t:.3g}")


def first_point(system: SteadySystem, guess: State, modes: int) -> BranchPoint:
    """By Newton's method; if that fails or gives negative densities, from where a run settles."""
    found = None
    with suppress(NoSolution):
        found = correct(system, guess, None, modes, is_damped=True)
        if not np.any(negative_species(system, found.state.u)[0]):
            return found
    try:
        return with_modes(system, settled(system, guess), modes)
    except NoSolution as error:
        if found:
            return found
        raise NoSolution(f"Newton's method did not converge, and {error}") from None
