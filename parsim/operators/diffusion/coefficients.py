"""The coefficients of L u = Σ_j ∇·(D_ij ∇u_j), which `Stencil` applies and `Assembler` stores."""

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

Link = tuple[int, int]  # to a neighbour: the axis, and the signed distance


class NegativeDiffusivityError(RunError):
    """All ranks raise it together. It may be the fault of a stage that overshot."""


class Coupling(NamedTuple):
    """The entry D[row, column] = scale[axis]·faces, by species. Without faces it is uniform."""

    row: int
    column: int
    scale: Array
    faces: FaceCoefficient | None


def _entries(
    case: Case, species: tuple[int, ...]
) -> Iterator[tuple[int, int, Array, Profile | None]]:
    """The entries of D that are not 0, each as a constant times a profile."""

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
    """Those that need coefficients on the faces; by default, of all species."""
    entries = _entries(case, case.diffusing if species is None else species)
    return {profile for *_, profile in entries if profile}


class Diffusion:
    """L for `species`, which must include all that theirs are coupled to by cross-diffusion.

    (Lu)_i at a cell is Σ_j Σ_links weight·(u_j at the neighbour - u_j at the cell). A weight is the
    second difference's, times D_ij on the face, times the cell's `row_scale` if there is one. A
    motility adds the like with skews, on the sum of the two values.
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
        self.links: list[Link] = [(axis, by) for axis in range(case.domain.ndim) for by in steps]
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
            if profile.clamp and faces.deepest > 0.5 * faces.largest:
                row, _, scale, _ = next(each for each in self.couplings if each.faces is faces)
                key = "diffusion" if profile.motility == 0 else "motility"
                raise NegativeDiffusivityError(
                    f"species.{self._case.names[row]}.{key} became negative "
                    f"({-max(scale) * faces.deepest:g}) at t = {t:g}, which is ill-posed. Bound "
                    "it, as in max(..., 0), or use a smaller time.dt."
                )

        self.stiffness = self._unit_stiffness * self.largest(self.species)

    def largest(self, species: tuple[int, ...]) -> float:
        """A bound on the eigenvalues of D among these species, in any units, as last evaluated."""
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

    def link_weights(self, coupling: Coupling, link: Link) -> tuple[Array, Array]:
        """Flat arrays (a, b), for which one neighbour adds a·(its value) - b·(the cell's)."""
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
