"""Assembles this rank's rows of the diffusion operator L as a sparse matrix.

Cells are numbered through the ranks in turn, and in C order within each block.
"""

from typing import Any

import numpy as np
import sympy

from parsim.array_types import Array
from parsim.operators.diffusion.coefficients import Diffusion
from parsim.operators.diffusion.stencil import Stencil


class Assembler:
    """Writes L in the form L(level + v) = -M⁻¹K·v + source.

    M is the lumped mass matrix, K is the stiffness matrix, and the level is `Walls.level`.
    `neighbours` is indexed [cell, place]. Place 0 holds the cell's own global number, and the
    others hold those of its neighbours, in the order of `Diffusion.links`.
    """

    def __init__(self, diffusion: Diffusion) -> None:
        self._diffusion, landscape = diffusion, diffusion.landscape
        block, padding = landscape.block, diffusion.padding
        self.mass = landscape.mass()
        cells = block.comm.scan(block.size) - block.size + np.arange(block.size)
        numbers = padding.filled(cells.astype(float))
        linked = [padding.shifted(numbers, *link).ravel() for link in diffusion.links]
        self.neighbours = np.stack([cells, *linked], axis=-1).astype(np.int64)
        # By species: 1 for an unknown, the wall's a for its image, 0 for a fixed value.
        live = np.ones(block.size) if landscape.live is None else landscape.live
        self._walls = {i: landscape.case.species[i].walls for i in diffusion.species}
        self._signs = {i: padding.filled(live, w.for_differences) for i, w in self._walls.items()}
        self._stencil: Stencil | None = None

    def entries(self) -> Array:
        """Returns the entries of L, indexed [cell, member, the neighbour's member, place]."""
        diffusion, members = self._diffusion, self._diffusion.species
        values = np.zeros((len(self.mass), len(members), len(members), self.neighbours.shape[1]))
        for coupling in diffusion.couplings:
            block = values[:, members.index(coupling.row), members.index(coupling.column)]
            for place, link in enumerate(diffusion.links, 1):
                theirs, own = diffusion.link_weights(coupling, link)
                signs = diffusion.padding.shifted(self._signs[coupling.column], *link).ravel()
                block[:, 0] -= own
                block[:, place] = theirs * signs
        return values

    def rows(self) -> Any:
        """Returns K as a SciPy CSR matrix, in which the species of one cell are adjacent unknowns.

        Entries that happen to be 0 are kept, so that the pattern never changes.
        """
        from scipy import sparse

        values, members = self.entries(), len(self._diffusion.species)
        values *= -self.mass[:, None, None, None]
        columns = members * self.neighbours[:, None, None, :] + np.arange(members)[:, None]
        starts = np.arange(0, values.size + 1, members * values.shape[-1])
        matrix = sparse.csr_matrix(
            (values.ravel(), np.broadcast_to(columns, values.shape).flatten(), starts),
            shape=(members * len(values), members * self._diffusion.landscape.case.domain.size),
        )
        matrix.sum_duplicates()
        return matrix

    def source(self) -> Array | None:
        """Returns L(level), indexed [member, cell], or None if that is 0."""
        landscape, walls = self._diffusion.landscape, self._walls.items()
        species = landscape.case.species
        if all(w.homogeneous and (not w.level or species[i].motility == 0) for i, w in walls):
            return None
        self._stencil = self._stencil or Stencil(self._diffusion, [sympy.S.Zero] * len(species))
        levels = np.outer([each.walls.level for each in species], np.ones(landscape.block.size))
        self._stencil.rate(0.0, levels, rate := np.empty_like(levels))
        return rate[list(self._diffusion.species)]
