"""Poses M(I - γa - γL)x = M·b to PETSc, where a is one species' growth rate in each cell.

The scheme "semi-implicit" needs this. The rate changes at every solve, so the aim is to avoid
rebuilding the matrix and its preconditioner.
"""

from typing import Any

import numpy as np

from parsim.array_types import Array
from parsim.fields.landscape import Landscape
from parsim.kernels import arrays
from parsim.kernels.cache import compiled
from parsim.operators.diffusion.coefficients import Diffusion
from parsim.solvers import petsc_setup, stencil_product
from parsim.solvers.petsc_setup import LinearSystem

# Jacobi can ignore a reaction that changes the diagonal by less than this share.
_WEAK = 0.25


@compiled
def _sides(
    gamma: float,
    growth: Array,
    known: Array,
    level: float,
    live_mass: Array,
    diagonal: Array,
    b: Array,
    x: Array,
) -> int:
    """Fills the right side b and the guess x, and counts the cells where the reaction is not weak.

    The guess is the result of the reaction alone, which leaves the iteration far less to do.
    """
    strong = 0
    for k in range(b.size):
        gain = gamma * growth[k]
        x[k] = (known[k] - level) / (1 - gain) if live_mass[k] > 0 else 0.0
        b[k] = (known[k] - level + gain * level) * live_mass[k]
        strong += abs(gain * live_mass[k]) > _WEAK * diagonal[k]
    return strong


class ImplicitReaction:
    """Poses these systems on the vectors of a `PetscSolver`."""

    def __init__(
        self,
        landscape: Landscape,
        diffusion: Diffusion,
        level: float,
        masses: tuple[Array, Array],
        vectors: list[Any],
    ) -> None:
        """`masses` are M, and M where cells are live. `vectors` are b, x and a spare."""
        self._block, self._level, self._vectors = landscape.block, level, vectors
        self._mass, self._live_mass = masses
        self._shell = None
        if stencil_product.applies(landscape, diffusion):
            self._product = stencil_product.StencilProduct(landscape, diffusion, self._mass)
            sizes = [(self._block.size, None)] * 2
            matrix = petsc_setup.library().Mat()
            self._shell = matrix.createPython(sizes, self._product, self._block.comm).setUp()
            self._block.cleanup.callback(self._shell.destroy)

    def pose(self, system: LinearSystem, gamma: float, growth: Array, known: Array) -> None:
        """Fills b and x, and gives the system's solver its operators."""
        if system.diagonal is None:
            system.diagonal = system.matrix.getDiagonal()
        diagonal, ksp = system.diagonal.array_r, system.ksp
        with self._vectors[0] as b, self._vectors[1] as x:
            strong = _sides(gamma, growth, known, self._level, self._live_mass, diagonal, b, x)
        # A preconditioner built on the diffusion alone is kept where it serves; others follow.
        method = ksp.getPC().getType()
        plain = (ksp.getType(), method) == ("cg", "jacobi")
        weak = plain and not self._block.global_sum(np.array([float(strong)]))[0]
        if weak and self._shell is not None:
            self._product.gamma, self._product.growth = gamma, growth
            ksp.setOperators(self._shell, system.matrix)
            return
        if system.reacting is None:
            system.reacting = system.matrix.copy()
        with self._vectors[2] as changed:
            np.copyto(changed, diagonal)
            arrays.add_product(changed, -gamma, self._mass, growth)
        system.reacting.setDiagonal(self._vectors[2])
        kept = weak or method in petsc_setup.MULTIGRID
        ksp.setOperators(system.reacting, system.matrix if kept else system.reacting)
