"""PETSc's matrices and solvers, on the NumPy vectors of each rank."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from parsim.analysis.spatial.problem import libraries
from parsim.array_types import Array
from parsim.parallel.collective import Comm

Operator = Callable[[Array], Array]
# Above so many unknowns, factors grow too large for each rank to hold a copy; in 3D, far sooner.
_LARGE = 100_000


class NoSolution(Exception):
    """A linear system, Newton's method or an eigenproblem was not solved. All ranks raise it."""


class Shell:
    """An operator as the context of a PETSc matrix or preconditioner."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator

    def mult(self, owner: Any, x: Any, y: Any) -> None:
        y.array[:] = self.operator(x.array_r)

    apply = mult


def owned(cleanup: ExitStack, item: Any) -> Any:
    """PETSc's objects must be destroyed by all ranks together, so none is left to the collector."""
    cleanup.callback(item.destroy)
    return item


def shell_matrix(operator: Operator, size: int, comm: Comm, cleanup: ExitStack) -> Any:
    matrix = libraries()[0].Mat().createPython([(size, None)] * 2, Shell(operator), comm)
    return owned(cleanup, matrix).setUp()


def set_up_gmres(ksp: Any, preconditioner: Operator, tolerance: float) -> None:
    ksp.setType("fgmres")
    ksp.setGMRESRestart(120)
    ksp.setTolerances(rtol=tolerance, atol=1e-300, max_it=600)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(Shell(preconditioner))


def on_arrays(method: Callable[[Any, Any], None], matrix: Any, cleanup: ExitStack) -> Operator:
    given, result = (owned(cleanup, each) for each in matrix.createVecs())

    def call(x: Array) -> Array:
        given.array[:] = x
        method(given, result)
        return np.array(result.array_r)

    return call


def checked(ksp: Any, method: Callable[[Any, Any], None]) -> Callable[[Any, Any], None]:
    """A failure gives NaN, since an exception cannot pass cleanly through PETSc."""

    def solve(b: Any, x: Any) -> None:
        method(b, x)
        if ksp.getConvergedReason() < 0:
            x.array[:] = np.nan

    return solve


def _methods(
    matrix: Any, ndim: int, is_symmetric: bool, is_definite: bool
) -> list[tuple[str, str]]:
    """Preconditioners and their packages, the fastest first. Only the last must pivot."""
    is_large, is_alone = matrix.getSize()[0] > _LARGE, matrix.getComm().size == 1
    is_deep = ndim == 3 and matrix.getSize()[0] > _LARGE // 5
    found = [("hypre", "hypre")] * (is_deep or (is_large and is_definite and not is_alone))
    if is_alone:
        found += [("cholesky", "cholmod")] * (is_large and is_symmetric and is_definite)
        found += [("lu", "petsc")] * (not is_large) + [("lu", "umfpack")]
    found += [("redundant", "petsc")] * (not is_alone and not is_large) + [("lu", "mumps")]
    has = libraries()[0].Sys.hasExternalPackage
    needs = {"cholmod": "suitesparse", "umfpack": "suitesparse"}
    found = [(pc, name) for pc, name in found if name == "petsc" or has(needs.get(name, name))]
    return found or [("lu" if is_alone else "redundant", "petsc")]


def _solves(ksp: Any, matrix: Any) -> bool:
    """Tries it on a known solution."""
    with ExitStack() as cleanup:
        x, b, miss = (owned(cleanup, matrix.createVecRight()) for _ in range(3))
        x.array[:] = np.sin(np.arange(*x.getOwnershipRange()) ** 2.0)
        matrix.mult(x, b)
        ksp.solve(b, x)
        matrix.mult(x, miss)
        miss.axpy(-1.0, b)
        return bool(ksp.getConvergedReason() > 0 and miss.norm() <= 1e-9 * b.norm())


def factorised(
    matrix: Any, ndim: int, is_symmetric: bool, is_definite: bool, cleanup: ExitStack
) -> Any:
    """A KSP that solves to rounding, or nearly. PETSc's options may replace it."""
    methods = _methods(matrix, ndim, is_symmetric, is_definite)
    for kind, package in methods:
        ksp = owned(cleanup, libraries()[0].KSP().create(matrix.getComm()))
        ksp.setOperators(matrix)
        ksp.setType("gmres" if kind == "hypre" else "preonly")
        ksp.setTolerances(rtol=1e-11, atol=1e-300, max_it=200)
        ksp.getPC().setType(kind)
        if kind in ("lu", "cholesky"):
            ksp.getPC().setFactorSolverType(package)
        ksp.setFromOptions()
        if (kind, package) == methods[-1] or _solves(ksp, matrix):
            break
        ksp.reset()
    return ksp
