"""PETSc's matrices and linear solvers, wrapped to act on each rank's NumPy vector.

An exception cannot pass cleanly through PETSc's callbacks. So a solve that fails returns NaN, and
its caller raises `NoSolution`.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from scipy import sparse

from parsim.analysis.spatial.problem import libraries
from parsim.array_types import Array
from parsim.parallel.collective import Comm

Operator = Callable[[Array], Array]
# Above so many unknowns, factors grow too large for each rank to hold a copy.
_LARGE = 100_000
# Factors fill in far sooner in 3D, where multigrid is then faster.
_LARGE_IN_3D = 20_000


class NoSolution(Exception):
    """A linear system, Newton's method or an eigenproblem was not solved. All ranks raise it."""


class _Shell:
    """Presents an operator as the context of a PETSc matrix or preconditioner."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator

    def mult(self, owner: Any, x: Any, y: Any) -> None:
        y.array[:] = self.operator(x.array_r)

    apply = mult


def owned(cleanup: ExitStack, item: Any) -> Any:
    """Has `cleanup` destroy the item. The garbage collector would not keep ranks in step."""
    cleanup.callback(item.destroy)
    return item


def fetch(values: Array, numbers: np.ndarray, comm: Comm) -> Array:
    """Returns the entries `numbers` of the vector whose part on this rank is `values`."""
    if comm.size == 1:
        return values[numbers]
    petsc, local = libraries()[0], numbers - (comm.scan(values.size) - values.size)
    is_remote = (local < 0) | (local >= values.size)
    found = np.empty(numbers.shape)
    found[~is_remote] = values[local[~is_remote]]
    with ExitStack() as cleanup:
        source = owned(cleanup, petsc.Vec().createMPI((values.size, None), comm=comm))
        source.array[:] = values
        remote = numbers[is_remote].astype(petsc.IntType)
        wanted = owned(cleanup, petsc.IS().createGeneral(remote, petsc.COMM_SELF))
        target = owned(cleanup, petsc.Vec().createSeq(remote.size))
        owned(cleanup, petsc.Scatter().create(source, wanted, target, None)).scatter(source, target)
        found[is_remote] = target.array_r
    return found


def sparse_matrix(rows: sparse.csr_matrix, comm: Comm, cleanup: ExitStack) -> Any:
    """Returns the square matrix of which this rank holds `rows`, with all their columns."""
    petsc = libraries()[0]
    csr = rows.indptr.astype(petsc.IntType), rows.indices.astype(petsc.IntType), rows.data
    return owned(cleanup, petsc.Mat().createAIJ([(rows.shape[0], None)] * 2, csr=csr, comm=comm))


def shell_matrix(operator: Operator, size: int, comm: Comm, cleanup: ExitStack) -> Any:
    """Returns a matrix without entries, whose product is `operator`."""
    matrix = libraries()[0].Mat().createPython([(size, None)] * 2, _Shell(operator), comm)
    return owned(cleanup, matrix).setUp()


def plus_transpose(matrix: Any, sign: float, cleanup: ExitStack) -> Any:
    """Returns A + sign·Aᵀ."""
    result = owned(cleanup, matrix.transpose(libraries()[0].Mat()))
    result.scale(sign)
    result.axpy(1.0, matrix)
    return result


def add_to_diagonal(matrix: Any, values: Array) -> None:
    with ExitStack() as cleanup:
        diagonal = owned(cleanup, matrix.getDiagonal())
        diagonal.array[:] += values
        matrix.setDiagonal(diagonal)


def on_arrays(method: Callable[[Any, Any], None], matrix: Any, cleanup: ExitStack) -> Operator:
    """Wraps a method such as `matrix.mult`, which reads one PETSc vector and fills another."""
    given, result = (owned(cleanup, each) for each in matrix.createVecs())

    def call(x: Array) -> Array:
        given.array[:] = x
        method(given, result)
        return np.array(result.array_r)

    return call


def solving(ksp: Any, matrix: Any, cleanup: ExitStack, transposed: bool = False) -> Operator:
    """Returns the function from b to the solution x of the solver's system, or to NaN."""

    def solve(b: Any, x: Any) -> None:
        (ksp.solveTranspose if transposed else ksp.solve)(b, x)
        if ksp.getConvergedReason() < 0:
            x.array[:] = np.nan

    return on_arrays(solve, matrix, cleanup)


def set_up_gmres(ksp: Any, preconditioner: Operator, tolerance: float, most: int = 600) -> None:
    ksp.setType("fgmres")
    ksp.setGMRESRestart(120)
    ksp.setTolerances(rtol=tolerance, atol=1e-300, max_it=most)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(_Shell(preconditioner))


def gmres(
    operator: Operator,
    size: int,
    comm: Comm,
    cleanup: ExitStack,
    tolerance: float,
    preconditioner: Operator = np.array,
    most: int = 600,
) -> Operator:
    """Returns the inverse of an operator, applied by at most `most` iterations of GMRES."""
    matrix = shell_matrix(operator, size, comm, cleanup)
    ksp = owned(cleanup, libraries()[0].KSP().create(comm))
    ksp.setOperators(matrix)
    set_up_gmres(ksp, preconditioner, tolerance, most)
    return solving(ksp, matrix, cleanup)


def _methods(
    matrix: Any, ndim: int, is_symmetric: bool, is_definite: bool
) -> list[tuple[str, str]]:
    """Lists the ways to invert the matrix as (preconditioner, package), the fastest first.

    Only the last must pivot, since `factorised` tests the others before it trusts them.
    """
    size, is_serial = matrix.getSize()[0], matrix.getComm().size == 1
    is_large, found = size > _LARGE, []
    if (ndim == 3 and size > _LARGE_IN_3D) or (is_large and is_definite and not is_serial):
        found.append(("hypre", "hypre"))
    if is_serial and is_large and is_symmetric and is_definite:
        found.append(("cholesky", "cholmod"))
    if not is_large:
        found.append(("lu" if is_serial else "redundant", "petsc"))
    if is_serial:
        found.append(("lu", "umfpack"))
    found.append(("lu", "mumps"))
    has = libraries()[0].Sys.hasExternalPackage
    suites = {"cholmod": "suitesparse", "umfpack": "suitesparse"}
    found = [(pc, name) for pc, name in found if name == "petsc" or has(suites.get(name, name))]
    return found or [("lu" if is_serial else "redundant", "petsc")]


def _recovers_known_solution(ksp: Any, matrix: Any) -> bool:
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
    """Returns a KSP that solves to rounding, or nearly. The user's PETSc options may replace it."""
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
        if (kind, package) == methods[-1] or _recovers_known_solution(ksp, matrix):
            break
        ksp.reset()
    return ksp
