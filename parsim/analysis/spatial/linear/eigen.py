"""Leading eigenvalues, by SLEPc's Krylov-Schur method."""

import functools
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from parsim.analysis.spatial.linear import petsc
from parsim.analysis.spatial.linear.jacobian import Jacobian
from parsim.analysis.spatial.linear.petsc import NoSolution, Operator
from parsim.analysis.spatial.problem import Unknowns, libraries
from parsim.array_types import Array

MOST_MODES = 48
_FEWEST_MODES = 3


def dominant(
    operator: Operator,
    unknowns: Unknowns,
    start: Array,
    count: int = 1,
    tolerance: float = 1e-9,
    restarts: int = 300,
) -> tuple[np.ndarray, Array]:
    """The eigenvalues of largest magnitude, and orthonormal rows that span their vectors."""
    slepc, comm = libraries()[1], unknowns.block.comm
    failed: list[bool] = []

    def finite(x: Array) -> Array:
        if not failed and unknowns.peak(y := operator(x)) < 1e300:
            return y
        failed.append(True)
        return x  # which ends the iteration at once

    if not 0 < unknowns.peak(start) < 1e300:
        raise NoSolution("a linear solve failed")
    with ExitStack() as cleanup:
        matrix = petsc.shell_matrix(finite, unknowns.size, comm, cleanup)
        solver, first = petsc.owned(cleanup, slepc.EPS().create(comm)), matrix.createVecRight()
        petsc.owned(cleanup, first).array[:] = start
        solver.setOperators(matrix)
        solver.setProblemType(slepc.EPS.ProblemType.NHEP)
        count = min(count, unknowns.total)
        solver.setDimensions(count, min(2 * count + 14, unknowns.total))
        solver.setTolerances(tolerance, restarts)
        solver.setInitialSpace([first])
        solver.solve()
        if failed or solver.getConverged() < count:
            raise NoSolution(
                "a linear solve failed" if failed else "the eigenvalues did not converge"
            )
        values = np.array([solver.getEigenvalue(k) for k in range(solver.getConverged())])
        basis = [
            petsc.owned(cleanup, each).array_r.copy() for each in solver.getInvariantSubspace()
        ]
    return values, np.reshape(basis, (len(basis), unknowns.size))


def _pairs(operator: Operator, unknowns: Unknowns, basis: Array) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues within an invariant subspace, largest first, and their vectors as rows."""
    values, weights = np.linalg.eig(np.array([unknowns.dots(basis, operator(x)) for x in basis]).T)
    order = np.argsort(-abs(values), kind="stable")
    return values[order], weights.T[order] @ basis


def leading(
    operator: Operator, unknowns: Unknowns, tolerance: float = 1e-9, restarts: int = 300
) -> tuple[complex, Array]:
    """Of an operator that keeps densities positive. The vector has a positive sum."""
    start = 1 + unknowns.random(0) / 100
    values, basis = dominant(operator, unknowns, start, 1, tolerance, restarts)
    # A life cycle in strict stages has others of the same magnitude.
    ties = np.flatnonzero(abs(values) > (1 - 100 * tolerance) * abs(values).max())
    vector = basis[0]
    if ties.size > 1 or ties[0]:
        found, vectors = _pairs(operator, unknowns, basis)
        vector = vectors[found.real.argmax()].real
    return max(values[ties], key=np.real), vector * np.copysign(
        1.0, unknowns.dots(start, vector)[0]
    )


def _weighted(resolvent: Operator, mass: Array, sizes: Array | float = 1.0) -> Operator:
    """Its eigenvalues are 1/(shift - λ)."""
    return lambda x: resolvent(mass * x) / sizes


class Principal(NamedTuple):
    growth: float
    right: Array
    left: Array | None = None


def principal(jacobian: Jacobian, with_left: bool = False, above: float = 0.0) -> Principal:
    """The rightmost eigenvalue, from a shift beyond it. That is raised by `above`."""
    unknowns, mass, shift = jacobian.unknowns, jacobian.mass, jacobian.pace + above
    for restarts in (4, 8, 16, 300):
        with ExitStack() as cleanup:
            ksp = jacobian.factorised(shift, cleanup)
            operator = _weighted(jacobian.resolvent(shift, cleanup, ksp), mass)
            try:
                value, right = leading(operator, unknowns, restarts=restarts)
            except NoSolution:  # the modes are crowded, and a nearer shift sets them apart
                shift -= 0.95 * (1 / leading(operator, unknowns, 1e-3)[0]).real
                continue
            if (growth := (shift - 1 / value).real) > shift:
                shift += 4 * (growth - shift) + jacobian.pace
                continue
            if not with_left or jacobian.has_far_terms:
                return Principal(growth, right)
            if jacobian.is_symmetric:
                return Principal(growth, right, right)
            back = petsc.on_arrays(petsc.checked(ksp, ksp.solveTranspose), jacobian.matrix, cleanup)
            return Principal(growth, right, leading(_weighted(back, mass), unknowns)[1])
    raise NoSolution("the eigenvalues did not converge")


class Spectrum(NamedTuple):
    """The rightmost `values` first, with their `vectors` as rows. Real parts under `zero` are 0."""

    values: np.ndarray
    vectors: np.ndarray
    zero: float
    is_complete: bool  # so that no growing mode can be left out

    @property
    def unstable(self) -> int:
        return int((self.values.real > self.zero).sum())


def _deflated(operator: Operator, unknowns: Unknowns, basis: Array, x: Array) -> Array:
    y = operator(x - unknowns.dots(basis, x) @ basis)
    return y - unknowns.dots(basis, y) @ basis


def _within(
    operator: Operator, unknowns: Unknowns, least: float, count: int, most: int
) -> tuple[Array, bool]:
    """The invariant subspace of all eigenvalues above `least` in magnitude, if they are few enough.

    One Krylov space holds one copy of a repeated eigenvalue. So the search is made again beside
    what it has found, as long as that has any above `least`.
    """
    basis = np.empty((0, unknowns.size))
    while (left := most - len(basis)) > 0 and len(basis) < MOST_MODES:
        rest = functools.partial(_deflated, operator, unknowns, basis)
        values, new = dominant(rest, unknowns, rest(unknowns.random(len(basis))), min(count, left))
        basis = unknowns.orthonormal([*basis, *new[abs(values) > 1e-10 * least]])
        if abs(values).max() < least:
            return basis, True
        count = 1 if abs(values).min() < least else max(_FEWEST_MODES, len(basis))
    return basis, left <= 0


def rightmost(jacobian: Jacobian, neutral: int, count: int = _FEWEST_MODES) -> Spectrum:
    """All within a disc that holds the reactions' growth and turning, and at least `count`.

    The `neutral` ones nearest to 0 are left out.
    """
    unknowns, mass, shift = jacobian.unknowns, jacobian.mass, jacobian.pace
    most = round(unknowns.dots(mass, mass)[0])
    zero = 1e-8 * shift + 1e-14 * jacobian.norm
    sizes = unknowns.by_species(unknowns.balancing(jacobian, shift))
    for _ in range(6 if most else 0):
        with ExitStack() as cleanup:
            operator = _weighted(jacobian.resolvent(shift, cleanup), mass * sizes, sizes)
            least = 0.999 / np.hypot(shift, 1.1 * jacobian.local_rates[1])
            basis, is_complete = _within(operator, unknowns, least, count + neutral, most)
            found, vectors = _pairs(operator, unknowns, basis)
        values = shift - 1 / found
        if values.real.max() < 1.5 * shift and np.isfinite(values).all():
            kept = np.argsort(abs(values), kind="stable")[neutral:]
            kept = kept[np.lexsort((-values[kept].imag, -values[kept].real))]
            return Spectrum(values[kept], vectors[kept] * sizes, zero, is_complete)
        shift = 2 * values.real.max()
    if most:
        raise NoSolution("the growth rates have no bound")
    return Spectrum(np.zeros(0), np.zeros((0, unknowns.size)), zero, True)
