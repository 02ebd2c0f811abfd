"""The eigenvalues of largest magnitude of a linear operator, by SLEPc's Krylov-Schur method.

What is found here has only a small residual. `principal` and `spectrum` decide whether to trust it.
"""

import functools
from contextlib import ExitStack

import numpy as np

from parsim.analysis.spatial.linear import petsc
from parsim.analysis.spatial.linear.petsc import NoSolution, Operator
from parsim.analysis.spatial.problem import libraries
from parsim.analysis.spatial.unknowns import Unknowns
from parsim.array_types import Array

# A search stops at so many modes, since its cost grows with the square of their number.
MOST_MODES = 48
FEWEST_MODES = 3
# The Krylov space has so many vectors beyond twice the number of eigenvalues that are wanted.
_SPARE_VECTORS = 14


def dominant(
    operator: Operator,
    unknowns: Unknowns,
    start: Array,
    count: int = 1,
    tolerance: float = 1e-9,
    restarts: int = 300,
) -> tuple[np.ndarray, Array]:
    """Returns at least `count` eigenvalues, and orthonormal rows that span their eigenvectors."""
    slepc, comm = libraries()[1], unknowns.block.comm
    has_failed = False

    def guarded(x: Array) -> Array:
        nonlocal has_failed
        if not has_failed and unknowns.peak(y := operator(x)) < 1e300:
            return y
        has_failed = True
        return x  # The identity converges at once, which ends the iteration.

    if not 0 < unknowns.peak(start) < 1e300:
        raise NoSolution("a linear solve failed")
    with ExitStack() as cleanup:
        matrix = petsc.shell_matrix(guarded, unknowns.size, comm, cleanup)
        solver = petsc.owned(cleanup, slepc.EPS().create(comm))
        first = petsc.owned(cleanup, matrix.createVecRight())
        first.array[:] = start
        solver.setOperators(matrix)
        solver.setProblemType(slepc.EPS.ProblemType.NHEP)
        count = min(count, unknowns.total)
        solver.setDimensions(count, min(2 * count + _SPARE_VECTORS, unknowns.total))
        solver.setTolerances(tolerance, restarts)
        solver.setInitialSpace([first])
        solver.solve()
        if has_failed:
            raise NoSolution("a linear solve failed")
        if solver.getConverged() < count:
            raise NoSolution("the eigenvalues did not converge")
        values = np.array([solver.getEigenvalue(k) for k in range(solver.getConverged())])
        basis = [petsc.owned(cleanup, v).array_r.copy() for v in solver.getInvariantSubspace()]
    return values, np.reshape(basis, (len(basis), unknowns.size))


def eigenpairs(
    operator: Operator, unknowns: Unknowns, basis: Array
) -> tuple[np.ndarray, np.ndarray]:
    """Returns an invariant subspace's eigenvalues, largest first, and their vectors as rows."""
    projected = np.array([unknowns.dots(basis, operator(x)) for x in basis]).T
    values, weights = np.linalg.eig(projected)
    order = np.argsort(-abs(values), kind="stable")
    return values[order], weights.T[order] @ basis


def perron(
    operator: Operator,
    unknowns: Unknowns,
    start: Array,
    tolerance: float = 1e-9,
    restarts: int = 300,
) -> tuple[complex, Array]:
    """Returns the dominant eigenpair of an operator that keeps densities positive.

    The vector has a peak of 1, and the same sign as `start` on the whole.
    """
    values, basis = dominant(operator, unknowns, start, 1, tolerance, restarts)
    # A life cycle in strict stages has other eigenvalues of the same magnitude.
    ties = np.flatnonzero(abs(values) > (1 - 100 * tolerance) * abs(values).max())
    vector = basis[0]
    if ties.size > 1 or ties[0]:
        found, vectors = eigenpairs(operator, unknowns, basis)
        vector = vectors[found.real.argmax()].real
    size = np.copysign(unknowns.peak(vector), unknowns.dots(start, vector)[0])
    return max(values[ties], key=np.real), vector / size


def _deflated(operator: Operator, unknowns: Unknowns, basis: Array, x: Array) -> Array:
    """Applies the operator within the orthogonal complement of an invariant subspace."""
    y = operator(x - unknowns.dots(basis, x) @ basis)
    return y - unknowns.dots(basis, y) @ basis


def subspace_above(
    operator: Operator, unknowns: Unknowns, least: float, count: int, rank: int
) -> tuple[Array, bool]:
    """Returns the invariant subspace of the eigenvalues whose magnitude is above `least`.

    It holds at least `count` eigenvalues, and at most the operator's `rank`. The flag is false if
    the search stopped at `MOST_MODES`, so that some may be missing.

    One Krylov space holds only one copy of a repeated eigenvalue. So the search is made again,
    beside what it has found, until it finds nothing above `least`.
    """
    basis = np.empty((0, unknowns.size))
    while (left := rank - len(basis)) > 0 and len(basis) < MOST_MODES:
        rest = functools.partial(_deflated, operator, unknowns, basis)
        values, new = dominant(rest, unknowns, rest(unknowns.random(len(basis))), min(count, left))
        basis = unknowns.orthonormal([*basis, *new[abs(values) > 1e-10 * least]])
        if abs(values).max() < least:
            return basis, True
        count = 1 if abs(values).min() < least else max(FEWEST_MODES, len(basis))
    return basis, left <= 0
