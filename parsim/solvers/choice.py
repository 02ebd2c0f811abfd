"""Chooses a solver for each group of diffusing species.

Transforms serve where they are exact, Chebyshev's iteration serves most fixed steps in a habitat,
and PETSc serves the rest.
"""

from collections.abc import Callable, Iterator

import numpy as np

from parsim.array_types import Array
from parsim.fields.landscape import Landscape
from parsim.model.case import Case
from parsim.parallel.cost import Cost, ModelBlock
from parsim.parallel.needs import Needs
from parsim.schemes.base import Treatment
from parsim.solvers import petsc_setup
from parsim.solvers.base import NoDiffusion, Solver
from parsim.solvers.chebyshev import ChebyshevSolver
from parsim.solvers.transform import TransformSolver

# A typical solve by PETSc takes so many iterations, of so many nanoseconds for each unknown. A
# φ-function takes about as long as ten solves.
_ITERATIONS, _ITERATION_TIME, _SOLVES_PER_PHI = 20, 10.0, 10


def solved_groups(case: Case) -> tuple[tuple[int, ...], ...]:
    """Returns the groups whose diffusion the scheme hands to a solver."""
    return case.diffusion_groups if case.scheme.uses_solvers else ()


def why_petsc(
    case: Case, group: tuple[int, ...], installed: Callable[[], object] = petsc_setup.library
) -> str:
    """Says why a group needs PETSc. The text is empty if another solver serves it.

    `installed` is asked only where either solver would do.
    """
    if case.method.solver != "auto":
        return 'solver = "petsc"' if case.method.solver == "petsc" else ""
    if ChebyshevSolver.suits(case, group):
        return ""
    if reason := case.why_no_transform(group):
        return reason
    in_matrix = case.scheme.implicit_reactions and len(group) == 1 and not case.method.spectral
    return "an implicit reaction" if in_matrix and installed() else ""


def _own_solver(case: Case, group: tuple[int, ...]) -> type[ChebyshevSolver | TransformSolver]:
    """Returns the solver of a group that does not need PETSc."""
    return ChebyshevSolver if ChebyshevSolver.suits(case, group) else TransformSolver


def describe(case: Case) -> list[str]:
    """Returns a line for the log about each group's solver."""
    lines = []
    for group in solved_groups(case):
        reason = why_petsc(case, group)
        how = f"petsc, because of {reason}" if reason else _own_solver(case, group).name
        lines.append(f"solver for {', '.join(case.names[i] for i in group)}: {how}")
    return lines


def check_available(case: Case) -> None:
    """Refuses a case that needs PETSc, if that is not installed."""
    for group in solved_groups(case):
        if (reason := why_petsc(case, group)) and petsc_setup.library() is None:
            raise case.error(
                "method.solver",
                f"PETSc is needed for {reason}, but petsc4py is not installed. Run "
                "`pip install petsc petsc4py`; for a species that is not steady, the scheme "
                '"rock4" '
                "does without.",
            )


def check_index_range(case: Case, block_size: int) -> None:
    """Refuses a grid that is too large for PETSc's integers, which mostly have 32 bits.

    They must count all unknowns, and the nonzeros of one rank.
    """
    most, links = 2**31 - 1, case.method.laplacian_order * case.domain.ndim
    for group in solved_groups(case):
        unknowns = len(group) * case.domain.size
        nonzeros = len(group) ** 2 * (links + 1) * block_size
        if max(unknowns, nonzeros) <= most or not why_petsc(case, group):
            continue
        if (petsc := petsc_setup.library()) and np.iinfo(petsc.IntType).max == most:
            count = f"{unknowns:,} unknowns" if unknowns > most else f"{nonzeros:,} nonzeros a rank"
            raise case.error(
                "domain.cells",
                f"{count} are more than this PETSc's 32-bit indices can count. Use "
                f'{"fewer cells" if unknowns > most else "more ranks"}, the scheme "rock4", or a '
                "PETSc built with --with-64-bit-indices.",
            )


def _not_diffusing(case: Case) -> tuple[int, ...]:
    return tuple(i for i in range(len(case.species)) if i not in case.diffusing)


def needs(case: Case, split: tuple[int, ...]) -> Iterator[Needs]:
    """Declares the arrays of the solvers that `make_solvers` makes, assuming that
    PETSc is there.
    """
    for group in solved_groups(case):
        if group in _by_petsc(case):
            from parsim.solvers.petsc import PetscSolver

            yield from PetscSolver.needs(case, group)
        else:
            yield from _own_solver(case, group).needs(case, split, group)
    if case.scheme.diffusion is Treatment.EXPONENTIAL:
        yield NoDiffusion.evolve_needs(_not_diffusing(case))


def _by_petsc(case: Case) -> list[tuple[int, ...]]:
    """Lists the groups that PETSc solves, if it is installed."""
    return [group for group in solved_groups(case) if why_petsc(case, group, lambda: True)]


def cost_of_transforms(case: Case, block: ModelBlock, solves: float, transforms: float) -> Cost:
    """Declares the messages of so many solves and changes of basis, by all but PETSc."""
    total = Cost()
    for group in (each for each in solved_groups(case) if each not in _by_petsc(case)):
        if solves:
            total += solves * _own_solver(case, group).cost(case, block, group)
        total += transforms * len(group) * block.transform()
    return total


def cost_of_petsc(
    case: Case, block: ModelBlock, solves: float, transforms: float
) -> tuple[Cost, float]:
    """Estimates the messages of the same calls to all PETSc solvers, and their time on one rank."""
    iterations, groups = _ITERATIONS * (solves + _SOLVES_PER_PHI * transforms), _by_petsc(case)
    each = sum((block.halo(len(group)) + Cost(reductions=2) for group in groups), Cost())
    unknowns = sum(map(len, groups)) * case.domain.size
    return iterations * each, iterations * _ITERATION_TIME * unknowns


def cost_of_balances(case: Case, block: ModelBlock) -> Cost:
    """Estimates the messages of solving for all steady species once, as one line solve each."""
    return len(case.steady) * (2 * block.transform(first_axis=1) + Cost(messages=2, reductions=1))


def prepare(landscape: Landscape) -> None:
    """Hands the case's options to PETSc if any group needs it. Call this before `make_solver`."""
    case = landscape.case
    if any(why_petsc(case, group) for group in solved_groups(case)):
        petsc_setup.insert_options(case, landscape.block.comm.size, landscape.block.cleanup)


def make_solver(landscape: Landscape, group: tuple[int, ...], start: Array) -> Solver:
    if ChebyshevSolver.suits(landscape.case, group):
        return ChebyshevSolver(landscape, group, start)
    if not why_petsc(landscape.case, group):
        return TransformSolver(landscape, group)
    from parsim.solvers.petsc import PetscSolver

    return PetscSolver(landscape, group, start)


def make_solvers(landscape: Landscape, start: Array) -> list[Solver]:
    """Makes one solver for each solved group, and one for all species that do not diffuse."""
    case = landscape.case
    prepare(landscape)
    solvers = [make_solver(landscape, group, start) for group in solved_groups(case)]
    still = _not_diffusing(case)
    return [*solvers, NoDiffusion(landscape, still)] if still else solvers
