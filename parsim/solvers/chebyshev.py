"""Solves implicit diffusion by Chebyshev's iteration, which applies the stencil and nothing else.

The eigenvalues of I - γL lie between 1 and 1 + stiffness, where the stiffness bounds those of -γL.
So the number of iterations for a given error is known beforehand, and they need no inner products.
The result is a fixed polynomial in L, which conserves mass and is the same on any number of ranks.
"""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import sympy

from parsim.array_types import Array
from parsim.fields.landscape import Landscape
from parsim.model import laplacian
from parsim.model.case import Case
from parsim.operators.diffusion.coefficients import Diffusion
from parsim.operators.diffusion.stencil import Stencil
from parsim.parallel.cost import Cost, ModelBlock
from parsim.parallel.needs import Needs
from parsim.schemes.base import Treatment
from parsim.schemes.stages import Stage, Stages
from parsim.solvers.base import GridSolver, PhiTerm, iterative_error_share

# The iteration holds the right side, an iterate and the next one.
SLOTS = 3
# Where γL is smaller than this, it is lost in the rounding of I - γL.
_LEAST_STIFFNESS = 1e-16
# The iterations grow as the root of the stiffness. Up to this one they take less time than PETSc.
_MOST_STIFFNESS = 1000.0


def iterations(stiffness: float, error: float) -> int:
    """Returns the iterations after which the residual is at most `error` of the right side."""
    return math.ceil(math.acosh(1 + stiffness / error) / math.acosh(1 + 2 / stiffness))


@functools.lru_cache(64)
def stages(stiffness: float, error: float) -> Stages:
    """Writes the iteration for x - γLx = b as the stages of a step γ on F = L.

    It starts from x = b, and so is exact for the longest waves. Each stage adds residual/root to x,
    for one root of Chebyshev's polynomial, and so reads only x and b. The next root is always the
    one farthest from those taken (Leja's order), so that rounding errors do not grow.
    """
    count = iterations(stiffness, error)
    nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    found, distances = [], np.ones(count)
    for _ in range(count):
        node = nodes[distances.argmax()]
        distances *= 2 * abs(nodes - node)
        gain = float(1 / (1 + stiffness * (1 + node) / 2))
        found.append(Stage({0: gain}, gain))
    return Stages(found, {})


def _spectral_radius(case: Case, group: tuple[int, ...]) -> float:
    """Bounds the eigenvalues of -L. No wall or coast takes them beyond those of the box."""
    return case.value(*case.diffusivities(group)) * laplacian.spectral_radius(case)


def _stiffness_of_a_step(case: Case, group: tuple[int, ...]) -> float:
    assert case.time.dt
    gamma = case.scheme.implicit_share * case.time.dt
    return max(gamma * _spectral_radius(case, group), _LEAST_STIFFNESS)


class ChebyshevSolver(GridSolver):
    """Solves for one species with a constant diffusivity. Only the habitat costs work."""

    name = "chebyshev"

    @staticmethod
    def suits(case: Case, group: tuple[int, ...]) -> bool:
        """Returns whether to take this solver in place of PETSc.

        It serves the fixed steps of an IMEX scheme in a habitat, unless they are very stiff.
        """
        method, domain, scheme = case.method, case.domain, case.scheme
        if method.solver != "auto" or method.petsc_options or case.time.dt is None:
            return False
        if scheme.diffusion is not Treatment.IMPLICIT or scheme.implicit_reactions:
            return False
        if domain.habitat is None or domain.garvie_corners:
            return False
        is_constant = len(group) == 1 and case.diffusion_matrix(group) is not None
        return is_constant and _stiffness_of_a_step(case, group) <= _MOST_STIFFNESS

    @staticmethod
    def needs(case: Case, split: tuple[int, ...], group: tuple[int, ...]) -> Iterator[Needs]:
        yield Stencil.needs(case, SLOTS, group)
        yield from Diffusion.needs(case, group)

    @staticmethod
    def cost(case: Case, block: ModelBlock, group: tuple[int, ...]) -> Cost:
        """Declares the messages of one `solve`."""
        return iterations(_stiffness_of_a_step(case, group), case.method.tolerance) * block.halo(1)

    def __init__(self, landscape: Landscape, group: tuple[int, ...], start: Array) -> None:
        super().__init__(landscape, group)
        self._case = case = landscape.case
        self.error_share = iterative_error_share(case)
        diffusion = Diffusion(landscape, group)
        diffusion.update(0.0, start)
        self.largest_diffusivity = diffusion.largest(group)
        self._stencil = Stencil(diffusion, [sympy.S.Zero], SLOTS, species=group)
        self._radius = _spectral_radius(case, group)

    def solve(self, gamma: float, state: Array, guess: Array, density: bool = True) -> None:
        assert density, "the stencil holds the walls' values"
        row, stiffness = state[self.group[0], None], max(gamma * self._radius, _LEAST_STIFFNESS)
        with self.block.timer("solve"):
            self._stencil.step(stages(stiffness, self._case.method.tolerance), 0.0, row, gamma, row)

    def phi_sum(self, tau: float, terms: Sequence[PhiTerm], out: Array, density: bool) -> None:
        raise NotImplementedError("exponential schemes take another solver")
