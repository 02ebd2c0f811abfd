"""The rightmost eigenvalues of a Jacobian, and the evidence that no growing mode was missed.

Species that do not all act on each other form blocks, whose spectra together are the whole one.
Each block is balanced, and is then treated by the first of these that applies.

1. A small block has its whole spectrum computed.
2. A Krylov search gathers all modes in a disc. That is enough if the disc covers every place where
   Bendixson's theorem allows a growing mode.
3. A block of a few thousand unknowns has its whole spectrum computed after all.
4. A cooperative block has no growing mode if its principal eigenvalue is negative.

If none applies, the spectrum says so, and "stable" means only that no growing mode was found.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse

from parsim.analysis.spatial.linear import krylov, petsc
from parsim.analysis.spatial.linear.balancing import balancing_logs
from parsim.analysis.spatial.linear.jacobian import Jacobian
from parsim.analysis.spatial.linear.petsc import NoSolution
from parsim.analysis.spatial.linear.principal import principal
from parsim.array_types import Array
from parsim.model.jacobian import feedback_loops
from parsim.parallel.collective import on_root

# Up to so many unknowns, the whole spectrum is as quick as a search. Along a branch it is worth its
# cost up to the second count if there is a current, and for a single state up to the third.
_SMALL, AFFORDABLE_OFTEN, _AFFORDABLE_ONCE = 300, 1200, 3000
# A disc that is so many times wider than the reactions suggest would hold too many modes.
_WIDEST_DISC = 20.0
_MOST_SHIFTS = 6


class Evidence(Enum):
    """Why no growing mode is missing from a spectrum. The weakest comes first."""

    ROUNDING = "the leading eigenvalues are so sensitive that rounding may have moved them"
    NONE = "only the modes near the reactions' own rates were searched"
    COOPERATIVE = "the principal eigenvalue is enclosed by Collatz-Wielandt bounds"
    BOUNDED = "the search covered all that Bendixson's bounds allow"
    WHOLE = "the whole spectrum was computed"

    @property
    def is_proof(self) -> bool:
        return self not in (Evidence.ROUNDING, Evidence.NONE)


class Spectrum(NamedTuple):
    """Eigenvalues, the rightmost first. A real part under `zero` cannot be told from 0."""

    values: np.ndarray
    zero: float
    evidence: Evidence

    @property
    def unstable(self) -> int:
        """The number of growing modes."""
        return int((self.values.real > self.zero).sum())


def _blocks(jacobian: Jacobian, cleanup: ExitStack) -> Iterator[Jacobian]:
    """Yields the Jacobian of each set of species that all act on each other, balanced."""
    unknowns, members = jacobian.unknowns, jacobian.unknowns.members
    pairs = np.argwhere(unknowns.couplings(jacobian, unknowns.random(0)) > 0).tolist()
    for loop in feedback_loops(len(members), map(tuple, pairs)):
        if all(members[k] in jacobian.problem.steady for k in loop):
            continue
        block = jacobian.restricted_to([members[k] for k in loop], cleanup)
        own = block.unknowns
        logs = np.log(own.by_species(own.balancing(block, block.typical_rate)))
        if block.has_current and not block.has_far_terms:
            logs += balancing_logs(block)
        block.rescale(logs)
        yield block


def _dense(block: Jacobian) -> tuple[Array, Array] | None:
    """Returns the whole matrix and the diagonal of B on the first rank, and None on the others."""
    unknowns, comm = block.unknowns, block.problem.comm
    if block.has_far_terms:
        numbers = unknowns.offset + np.arange(unknowns.size)
        rows = np.column_stack([block(1.0 * (numbers == k)) for k in range(unknowns.total)])
    else:
        rows = block.rows.toarray()
    parts = comm.gather((rows, block.mass))
    return parts and (np.vstack([p[0] for p in parts]), np.concatenate([p[1] for p in parts]))


def _without_steady_species(matrix: Array, mass: Array) -> Array:
    """Returns the Schur complement, in which the steady species follow the others."""
    stepped, steady = np.flatnonzero(mass), np.flatnonzero(mass == 0)
    if not steady.size:
        return matrix
    balances, sources = matrix[np.ix_(steady, steady)], matrix[np.ix_(steady, stepped)]
    # Least squares also serves a species that is fixed only up to a constant.
    response = scipy.linalg.lstsq(balances, sources, 1e-13, lapack_driver="gelsy")[0]
    return matrix[np.ix_(stepped, stepped)] - matrix[np.ix_(stepped, steady)] @ response


def _is_sensitive(matrix: Array, value: complex, rate: float) -> bool:
    """Whether a change the size of rounding could move an eigenvalue by a visible amount.

    That holds if the resolvent, a little to its right, is as large as 1/(rounding error).
    """
    beside = value + 1e-3 * max(abs(value.real), 1e-2 * rate)
    response = np.linalg.solve(
        beside * np.eye(len(matrix)) - matrix, np.cos(np.arange(len(matrix)))
    )
    return bool(abs(response).max() * abs(matrix).max() > 1e13)


def _whole_spectrum(block: Jacobian) -> tuple[np.ndarray, Evidence]:
    gathered, is_symmetric, rate = _dense(block), block.is_symmetric, block.typical_rate

    def solve() -> tuple[np.ndarray, Evidence]:
        assert gathered
        if not np.isfinite(gathered[0]).all():
            return np.array([np.nan]), Evidence.NONE
        matrix = _without_steady_species(*gathered)
        if is_symmetric and not block.has_far_terms:
            return np.linalg.eigvalsh(matrix).astype(complex), Evidence.WHOLE
        values = np.linalg.eigvals(matrix).astype(complex)
        if block.has_current and _is_sensitive(matrix, max(values, key=np.real), rate):
            return values, Evidence.ROUNDING
        return values, Evidence.WHOLE

    values, evidence = on_root(block.problem.comm, solve)
    if not np.isfinite(values).all():
        raise NoSolution("the rates have no finite slope at this state")
    return values, evidence


def _own_rows(matrix: Any) -> sparse.csr_matrix:
    starts, columns, values = matrix.getValuesCSR()
    return sparse.csr_matrix((values, columns, starts), (len(starts) - 1, matrix.getSize()[1]))


def _bendixson(block: Jacobian) -> tuple[float, float]:
    """Returns bounds on the real and the imaginary parts of all eigenvalues.

    They are Gershgorin's bounds for the symmetric and the skew part of the matrix. Far terms and
    steady species have none.
    """
    unknowns = block.unknowns
    if block.has_far_terms or unknowns.peak(1 - block.mass):
        return math.inf, math.inf
    with ExitStack() as cleanup:
        even, odd = (_own_rows(petsc.plus_transpose(block.matrix, s, cleanup)) for s in (1.0, -1.0))
    diagonal = even.diagonal(unknowns.offset)
    real = np.asarray(abs(even).sum(axis=1)).ravel() - abs(diagonal) + diagonal
    return unknowns.greatest(real) / 2, unknowns.peak(np.asarray(abs(odd).sum(axis=1))) / 2


def _in_disc(
    block: Jacobian, shift: float, frequency: float, count: int
) -> tuple[np.ndarray, float]:
    """Searches the disc about `shift` that reaches to ±i·`frequency`, for at least `count` modes.

    Returns the eigenvalues, and the radius about the shift within which none is missing.
    """
    unknowns, mass = block.unknowns, block.mass
    radius, rank = 1.001 * math.hypot(shift, frequency), round(unknowns.dots(mass, mass)[0])
    with ExitStack() as cleanup:
        resolvent = block.resolvent(shift, cleanup)

        def inverted(x: Array) -> Array:
            return resolvent(mass * x)

        basis, is_whole = krylov.subspace_above(inverted, unknowns, 1 / radius, count, rank)
        values = shift - 1 / krylov.eigenpairs(inverted, unknowns, basis)[0].astype(complex)
    return values, radius if is_whole else 0.0


def _by_search(
    block: Jacobian, count: int, box: tuple[float, float], is_thorough: bool
) -> tuple[np.ndarray, Evidence]:
    """Searches from the reactions' own rates. `box` holds Bendixson's bounds."""
    shift, frequency = block.typical_rate, 1.1 * block.local_rates[1]
    for _ in range(_MOST_SHIFTS):
        values, radius = _in_disc(block, shift, frequency, count)
        if values.real.max() < 1.5 * shift:
            break
        shift = 2 * values.real.max()
    else:
        raise NoSolution("the growth rates have no bound")
    needed = math.hypot(max(shift, box[0] - shift), box[1])
    if box[0] < 0 or needed <= radius:
        return values, Evidence.BOUNDED
    if is_thorough and radius and needed < _WIDEST_DISC * radius:
        wider, radius = _in_disc(block, max(shift, box[0] / 2), box[1], count)
        if radius:
            return wider, Evidence.BOUNDED
    return values, Evidence.NONE


def _is_cooperative(block: Jacobian) -> bool:
    """Whether no species lowers the rate of another in its own cell."""
    unknowns, entries = block.unknowns, block.rows.tocoo()
    count = len(unknowns.members)
    between_species = entries.data[entries.row % count != entries.col % count]
    return not block.has_far_terms and unknowns.least(between_species) >= 0


def _of_block(block: Jacobian, count: int, is_thorough: bool) -> tuple[np.ndarray, Evidence]:
    size = block.unknowns.total
    if size <= _SMALL:
        return _whole_spectrum(block)
    box = _bendixson(block)
    if size <= AFFORDABLE_OFTEN and block.has_current:
        return _whole_spectrum(block)
    try:
        values, evidence = _by_search(block, count, box, is_thorough)
    except NoSolution:
        if size > _AFFORDABLE_ONCE:
            raise
        return _whole_spectrum(block)
    if not evidence.is_proof and is_thorough and _is_cooperative(block):
        with suppress(NoSolution):
            growth = principal(block).growth
            if abs(growth - values.real.max()) < 1e-6 * max(abs(growth), block.typical_rate):
                return values, Evidence.COOPERATIVE
    if not evidence.is_proof and is_thorough and size <= _AFFORDABLE_ONCE:
        return _whole_spectrum(block)
    return values, evidence


def rightmost(
    jacobian: Jacobian, neutral: int, count: int = krylov.FEWEST_MODES, is_thorough: bool = False
) -> Spectrum:
    """Returns the growing modes, and at least `count` modes in all.

    The `neutral` eigenvalues nearest to 0 are left out: they belong to conserved totals and to
    translation. With `is_thorough`, it spends more to prove that nothing is missing.
    """
    zero = 1e-8 * jacobian.typical_rate + 1e-14 * jacobian.norm
    with ExitStack() as cleanup:
        found = [_of_block(b, count + neutral, is_thorough) for b in _blocks(jacobian, cleanup)]
    values = np.concatenate([np.zeros(0, complex), *(values for values, _ in found)])
    values = values[np.argsort(abs(values), kind="stable")[neutral:]]
    weakest = min((each for _, each in found), key=list(Evidence).index, default=Evidence.WHOLE)
    return Spectrum(values[np.lexsort((-values.imag, -values.real))], zero, weakest)


def modes_near(jacobian: Jacobian, shift: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns at least `count` eigenvalues nearest to `shift`, and their vectors as rows."""
    unknowns = jacobian.unknowns
    sizes = unknowns.by_species(unknowns.balancing(jacobian, jacobian.typical_rate))
    with ExitStack() as cleanup:
        ksp = jacobian.factorised(shift, cleanup, is_definite=False)
        resolvent = jacobian.resolvent(shift, cleanup, ksp)

        def inverted(x: Array) -> Array:
            return resolvent(jacobian.mass * sizes * x) / sizes

        rank = round(unknowns.dots(jacobian.mass, jacobian.mass)[0])
        basis, _ = krylov.subspace_above(inverted, unknowns, 0.5 / abs(shift), count, rank)
        values, vectors = krylov.eigenpairs(inverted, unknowns, basis)
    return shift - 1 / values, vectors * sizes
