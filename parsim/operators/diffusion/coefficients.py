"""Holds the coefficients of the diffusion operator, (L u)_i = Σ_j ∇·(D_ij ∇u_j) + ∇²(m_i u_i).

`Stencil` applies the operator, and `Assembler` stores it as a matrix. Both take its coefficients
from here, so explicit and implicit schemes solve the same equations.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy

from parsim.array_types import Array
from parsim.errors import RunError
from parsim.expressions import symbols as sym
from parsim.fields.landscape import Landscape
from parsim.model import laplacian
from parsim.model.case import Case
from parsim.model.walls import Ghost
from parsim.operators.diffusion.faces import FaceCoefficient, Profile
from parsim.parallel.cost import Cost, ModelBlock
from parsim.parallel.halo import Padding
from parsim.parallel.needs import Fields, Needs

Neighbour = tuple[int, int]  # the axis, and the signed distance in cells
# A stage may take a diffusivity a little below 0, and that is cut off. A dip beyond this share of
# its largest magnitude is the model's own.
_DEEPEST_DIP = 0.5


class NegativeDiffusivityError(RunError):
    """A diffusivity has become negative, perhaps only in a stage that overshot.

    All ranks raise it together.
    """


class Coupling(NamedTuple):
    """One entry of the matrix over the species: D[row, column] = scale[axis]·faces.

    An entry that is the same everywhere has no `faces`.
    """

    row: int
    column: int
    scale: Array
    faces: FaceCoefficient | None


def _entries(
    case: Case, species: tuple[int, ...]
) -> Iterator[tuple[int, int, Array, Profile | None]]:
    """Yields each entry of D that is not 0, as (row, column, constant by axis, profile).

    Taking out the constant lets entries such as D1·f(x) and D2·f(x) share their face values.
    """

    def by_axis(constant: sympy.Expr) -> Array:
        return np.array([case.value(sym.along(constant, a)) for a in range(case.domain.ndim)])

    for i in species:
        for j, entry in enumerate(case.species[i].diffusion):
            coast, alone = (
                Ghost(case.species[j].walls.coast.diffusion.a),
                (i,) in case.diffusion_groups,
            )
            if i == j and (motility := case.species[i].motility) != 0:
                yield (
                    i,
                    j,
                    by_axis(sympy.S.One),
                    Profile(entry, motility, coast, alone, sym.species(i)),
                )
                continue
            if entry == 0:
                continue
            if sym.is_constant(entry) and case.domain.habitat is None:
                yield i, j, by_axis(entry), None
                continue
            factors = sympy.Mul.make_args(entry)
            constant = [f for f in factors if sym.is_constant(f) and case.value(f) >= 0]
            rest = sympy.Mul(*(f for f in factors if f not in constant))
            yield i, j, by_axis(sympy.Mul(*constant)), Profile(rest, sympy.S.Zero, coast, alone)


def profiles(case: Case, species: tuple[int, ...] | None = None) -> set[Profile]:
    """Returns the distinct profiles that need values on the faces. By default all species count."""
    entries = _entries(case, case.diffusing if species is None else species)
    return {profile for *_, profile in entries if profile}


class Diffusion:
    """The operator L for `species`, which must include all that cross-diffusion couples them to.

    At a cell, (L u)_i = Σ_j Σ_neighbours weight·(u_j at the neighbour - u_j at the cell). The
    weight is that of the second difference, times D_ij on the face, times the cell's `row_scale` if
    there is one. A motility adds a like term with the face's skew, on the sum of the two values.
    """

    @staticmethod
    def needs(case: Case, species: tuple[int, ...]) -> Iterator[Needs]:
        yield {"corner scale": Fields(int(case.domain.garvie_corners))}
        for profile in profiles(case, species):
            yield FaceCoefficient.needs(case, profile)

    @staticmethod
    def cost(case: Case, block: ModelBlock) -> Cost:
        """Declares the messages of one `update`, for all species."""
        return sum((FaceCoefficient.cost(case, block, each) for each in profiles(case)), Cost())

    def __init__(self, landscape: Landscape, species: tuple[int, ...]) -> None:
        self.landscape, self._case, self.species = landscape, landscape.case, species
        case, block = landscape.case, landscape.block
        self.weights = laplacian.weights(case)
        reach = self.weights.shape[1]
        self.padding = Padding(block, reach)
        steps = [side * distance for distance in range(1, reach + 1) for side in (-1, 1)]
        self.links: list[Neighbour] = [
            (axis, by) for axis in range(case.domain.ndim) for by in steps
        ]
        self._faces: dict[Profile, FaceCoefficient] = {}
        self.couplings = []
        for i, j, scale, profile in _entries(case, species):
            if profile and profile not in self._faces:
                self._faces[profile] = FaceCoefficient(landscape, profile)
            self.couplings.append(Coupling(i, j, scale, self._faces[profile] if profile else None))
        self.changes = any(faces.changes for faces in self._faces.values())
        self.row_scale, self.corner_scale = landscape.live, None
        if case.domain.garvie_corners:
            (scale,) = block.allocate(next(self.needs(case, species))["corner scale"])
            scale[:] = 1.0 if landscape.live is None else landscape.live
            for index, factor in landscape.corner_factors().items():
                scale[index] *= factor
            self.row_scale = self.corner_scale = scale
        self._unit_stiffness = laplacian.spectral_radius(case)
        self._is_evaluated, self.stiffness = False, 0.0

    def update(self, t: float, u: Array) -> None:
        """Evaluates D at this state. Any nonlocal terms in it must be current.

        `stiffness` is then a bound on the magnitude of L's eigenvalues.
        """
        if self._is_evaluated and not self.changes:
            return
        self._is_evaluated = True
        for profile, faces in self._faces.items():
            faces.update(t, u)
            if profile.clamp and faces.deepest > _DEEPEST_DIP * faces.largest:
                row, _, scale, _ = next(each for each in self.couplings if each.faces is faces)
                key = "diffusion" if profile.motility == 0 else "motility"
                raise NegativeDiffusivityError(
                    f"species.{self._case.names[row]}.{key} became negative "
                    f"({-max(scale) * faces.deepest:g}) at t = {t:g}, which is ill-posed. Bound "
                    "it, as in max(..., 0), or use a smaller time.dt."
                )

        self.stiffness = self._unit_stiffness * self.largest(self.species)

    def largest(self, species: tuple[int, ...]) -> float:
        """Bounds the eigenvalues of D among these species, as D was last evaluated.

        The bound is the spectral radius of the entries' largest magnitudes, which does not depend
        on the species' units.
        """
        bounds = {
            (row, column): max(map(abs, scale.tolist())) * (faces.largest if faces else 1.0)
            for row, column, scale, faces in self.couplings
            if row in species
        }
        if all(row == column for row, column in bounds) or not math.isfinite(sum(bounds.values())):
            return max(bounds.values(), default=0.0)
        matrix = np.zeros((len(self._case.species),) * 2)
        matrix[tuple(zip(*bounds, strict=True))] = list(bounds.values())
        return float(abs(np.linalg.eigvals(matrix)).max())

    def link_weights(self, coupling: Coupling, link: Neighbour) -> tuple[Array, Array]:
        """Returns flat arrays (a, b) such that this neighbour adds a·(its value) -
        b·(the cell's).
        """
        (axis, by), faces, shifted = link, coupling.faces, self.padding.shifted
        weight = coupling.scale[axis] * self.weights[axis, abs(by) - 1]
        scale = np.full(self.padding.block.size, weight)
        if self.row_scale is not None:
            scale *= self.row_scale
        if faces is None:
            return scale, scale
        weights = scale * shifted(faces.values[axis], axis, min(by, 0)).ravel()
        if faces.skews is None:
            return weights, weights
        skews = by * scale * shifted(faces.skews[axis], axis, min(by, 0)).ravel()
        return weights + skews, weights - skews
