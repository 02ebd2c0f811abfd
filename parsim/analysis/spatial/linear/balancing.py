"""A scaling by place that takes the current out of a Jacobian.

In a river of length L, with speed v and diffusivity D, every eigenvector is a wave times
exp(vx/2D). Once vL/2D passes about 25, a change the size of rounding moves the eigenvalues of the
matrix A far to the right. A solver then converges to a value that is none of them.

The matrix D⁻¹AD with D = diag(exp(w)) has the same eigenvalues, and is nearly symmetric if w is
vx/2D. For any current, w is found by Osborne's balancing: it minimises

    f(w) = Σ a_ij·exp(w_j - w_i),

where a_ij is the rate of movement from cell j to another cell i, summed over the species. At the
minimum, each cell's row and column have the same sum. The Hessian of f is a graph Laplacian, so
Newton's method takes a few sparse solves.
"""

from contextlib import ExitStack

import numpy as np
from scipy import sparse

from parsim.analysis.spatial.linear import petsc
from parsim.analysis.spatial.linear.jacobian import Jacobian, rescaled
from parsim.analysis.spatial.unknowns import Unknowns
from parsim.array_types import Array

_MOST_STEPS = 12
# An eigenvector that still spans exp(this) is harmless.
_HARMLESS_SPAN = 1.0
# No grid resolves a density that changes by more than exp(this) from one cell to the next.
_STEEPEST = 3.0
# The Laplacian is singular, since w is free up to a constant on each island.
_REGULARISATION = 1e-12


def _movement(jacobian: Jacobian) -> sparse.csr_matrix:
    """Returns this rank's rows of a_ij, over the cells, with a stored diagonal of zeros."""
    unknowns, entries = jacobian.unknowns, jacobian.rows.tocoo()
    count = len(unknowns.members)
    is_own_species = entries.row % count == entries.col % count
    is_between_cells = entries.row + unknowns.offset != entries.col
    values = np.where(is_between_cells, entries.data, 0.0)[is_own_species]
    places = entries.row[is_own_species] // count, entries.col[is_own_species] // count
    return sparse.csr_matrix((values, places), (unknowns.size // count, unknowns.total // count))


def _newton_step(movement: sparse.csr_matrix, unknowns: Unknowns) -> Array:
    with ExitStack() as cleanup:
        matrix = petsc.sparse_matrix(movement, unknowns.block.comm, cleanup)
        ones = np.ones(movement.shape[0])
        arriving = petsc.on_arrays(matrix.mult, matrix, cleanup)(ones)
        leaving = petsc.on_arrays(matrix.multTranspose, matrix, cleanup)(ones)
        hessian = petsc.plus_transpose(matrix, 1.0, cleanup)
        hessian.scale(-1.0)
        margin = _REGULARISATION * (unknowns.peak(movement.data) or 1.0)
        petsc.add_to_diagonal(hessian, arriving + leaving + margin)
        ksp = petsc.factorised(hessian, unknowns.block.domain.ndim, True, True, cleanup)
        return petsc.solving(ksp, hessian, cleanup)(arriving - leaving)


def balancing_logs(jacobian: Jacobian) -> Array:
    """Returns w for each of the Jacobian's unknowns, to pass to `Jacobian.rescale`.

    Any w is valid, so the search simply stops if it cannot lower f, as when nothing diffuses.
    """
    unknowns, movement = jacobian.unknowns, _movement(jacobian)
    logs = np.zeros(movement.shape[0])

    def total(rows: sparse.csr_matrix) -> float:
        return float(unknowns.block.global_sum(np.array([rows.data.sum()]))[0])

    for _ in range(_MOST_STEPS):
        step = _newton_step(movement, unknowns)
        if not unknowns.peak(step) < np.inf:
            break
        ahead = petsc.fetch(logs + step, movement.indices, unknowns.block.comm)
        jumps = ahead - (logs + step).repeat(np.diff(movement.indptr))
        balanced = rescaled(movement, step, unknowns)
        # WENO's stencil reaches three cells upstream.
        if unknowns.peak(jumps) > 3 * _STEEPEST or not total(balanced) < total(movement):
            break
        logs, movement = logs + step, balanced
        if unknowns.greatest(step) - unknowns.least(step) < _HARMLESS_SPAN:
            break
    return logs.repeat(len(unknowns.members))
