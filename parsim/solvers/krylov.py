"""GMRES and the matrix exponential, for an operator that itself contains a linear solve.

PETSc cannot own such an iteration, since the inner solve may be one by transforms.
"""

import enum
from collections.abc import Callable, Iterator

import numpy as np

from parsim.array_types import Array
from parsim.parallel.block import Block

InPlaceMap = Callable[[Array, Array], None]  # (given, out)
# GMRES counts as stalled after so many restarts.
_MOST_RESTARTS = 20
# A new basis vector below this share of the tolerance means that the space holds the exact answer.
_BREAKDOWN = 1e-3


class Arnoldi:
    """Builds an orthonormal Krylov basis of at most `most` + 1 flat vectors.

    Its storage is kept from one use to the next.
    """

    def __init__(self, block: Block, size: int, most: int) -> None:
        self._block = block
        # Pages are only claimed as the basis grows into them.
        self.basis = np.empty((most + 1, size))
        self._work = np.empty(size)

    def norm(self, vector: Array) -> float:
        return float(np.sqrt(self._block.global_sum(np.array([vector @ vector]))[0]))

    def steps(self, operator: InPlaceMap) -> Iterator[Array]:
        """Extends the basis from the unit vector basis[0].

        After step m it yields the (m + 1) x m Hessenberg matrix.
        """
        most = len(self.basis) - 1
        hessenberg = np.zeros((most + 1, most))
        for m in range(1, most + 1):
            known, new = self.basis[:m], self.basis[m]
            operator(known[-1], new)
            for _ in range(2):  # once leaves too much when the new vector is nearly dependent
                overlap = self._block.global_sum(known @ new)
                new -= np.matmul(overlap, known, out=self._work)
                hessenberg[:m, m - 1] += overlap
            hessenberg[m, m - 1] = length = self.norm(new)
            yield hessenberg[: m + 1, :m]
            new /= length

    def expand(self, coefficients: Array) -> Array:
        """Returns Σ coefficients[k]·basis[k], in work space that the next call overwrites."""
        return np.matmul(coefficients, self.basis[: coefficients.size], out=self._work)


class Convergence(enum.Enum):
    """How an iteration ended."""

    REACHED = enum.auto()
    STALLED = enum.auto()
    NOT_FINITE = enum.auto()  # the right side or the operator gave NaN or infinity


def gmres(
    arnoldi: Arnoldi, operator: InPlaceMap, rhs: Array, x: Array, tolerance: float
) -> Convergence:
    """Improves x in place by restarted GMRES, until |rhs - operator(x)| ≤ tolerance·|rhs|."""
    goal = tolerance * arnoldi.norm(rhs)
    residual = arnoldi.basis[0]
    for _ in range(_MOST_RESTARTS):
        operator(x, residual)
        np.subtract(rhs, residual, out=residual)
        start = arnoldi.norm(residual)
        if not np.isfinite([start, goal]).all():
            return Convergence.NOT_FINITE
        if start <= goal:
            return Convergence.REACHED
        residual /= start
        for hessenberg in arnoldi.steps(operator):
            if not np.isfinite(hessenberg).all():
                return Convergence.NOT_FINITE
            target = start * np.eye(len(hessenberg))[0]
            weights = np.linalg.lstsq(hessenberg, target, rcond=None)[0]
            converged = np.linalg.norm(hessenberg @ weights - target) <= goal
            if converged or hessenberg[-1, -1] == 0:  # or the space can grow no further
                break
        x += arnoldi.expand(weights)
        if converged:
            return Convergence.REACHED
    return Convergence.STALLED


def exponential(
    arnoldi: Arnoldi, resolvent: InPlaceMap, shift: float, tolerance: float
) -> Array | None:
    """Returns exp(A)·basis[0], given the operator (I - shift·A)⁻¹, or None if it does not converge.

    This is shift-and-invert Arnoldi, whose number of steps does not grow with the stiffness of A.
    It stops when two steps in a row change the result by less than the tolerance.
    """
    from scipy.linalg import expm

    previous, settled = np.zeros(0), 0
    for hessenberg in arnoldi.steps(resolvent):
        m = hessenberg.shape[1]
        if not np.isfinite(hessenberg).all():
            return arnoldi.expand(np.array([np.nan]))  # step control reports what is not finite
        with np.errstate(all="ignore"):
            weights = expm((np.eye(m) - np.linalg.pinv(hessenberg[:m])) / shift)[:, 0]
            change = np.linalg.norm(weights - np.append(previous, 0.0))
        settled = settled + 1 if change <= tolerance else 0
        if settled == 2 or hessenberg[m, m - 1] <= _BREAKDOWN * tolerance:
            return arnoldi.expand(weights)
        previous = weights
    return None
