"""Which solver serves each group of species."""

from parsim.case import support
from parsim.case.model import Array, Case
from parsim.grid.landscape import Landscape
from parsim.solvers import petsc_setup
from parsim.solvers.base import Solver
from parsim.solvers.transform import TransformSolver


def why_petsc(case: Case, group: tuple[int, ...]) -> str:
    return support.why_petsc(case, group, petsc_setup.library)


def describe(case: Case) -> list[str]:
    lines = []
    for group in case.diffusion_groups if case.time.scheme != "euler" else ():
        reason = why_petsc(case, group)
        how = f"petsc, because of {reason}" if reason else "transform"
        lines.append(f"solver for {', '.join(case.names[i] for i in group)}: {how}")
    return lines


def check_available(case: Case) -> None:
    for group in case.diffusion_groups if case.time.scheme != "euler" else ():
        if (reason := why_petsc(case, group)) and petsc_setup.library() is None:
            raise case.error(
                "method.solver",
                f"PETSc is needed for {reason}, but petsc4py is not installed. Run "
                '`pip install petsc petsc4py`, or use the scheme "euler".',
            )


def make_solvers(landscape: Landscape, start: Array) -> list[Solver]:
    """One solver per diffusing group, and one for all the species that do not diffuse."""
    case = landscape.case
    solvers: list[Solver] = []
    if any(why_petsc(case, group) for group in case.diffusion_groups):
        petsc_setup.insert_options(case, landscape.block.comm.size, landscape.block.cleanup)
    for group in case.diffusion_groups:
        if why_petsc(case, group):
            from parsim.solvers.petsc import PetscSolver

            solvers.append(PetscSolver(landscape, group, start))
        else:
            solvers.append(TransformSolver(landscape, group))
    still = tuple(i for i in range(len(case.species)) if i not in case.diffusing)
    return [*solvers, Solver(landscape, still)] if still else solvers
