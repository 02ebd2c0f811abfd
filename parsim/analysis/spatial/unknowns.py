"""The unknowns of a linear or nonlinear system, as one vector that is spread over the ranks."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import matrix_balance

from parsim.array_types import Array
from parsim.fields import random
from parsim.fields.landscape import Landscape
from parsim.parallel.block import Block
from parsim.regions import cell_indices, shape_of


def peaks(block: Block, u: Array) -> Array:
    """Returns each species' largest magnitude over all ranks. NaN counts as infinite."""
    return block.global_max(np.nan_to_num(abs(u).max(axis=1), nan=np.inf))


def typical_sizes(block: Block, *states: Array) -> Array:
    """Returns each species' largest magnitude in any of the states.

    A species that is absent from all of them takes the size of the largest other one.
    """
    found = np.max([peaks(block, u) for u in states], axis=0)
    return np.where(found > 0, found, found.max() or 1.0)


def cell_numbers(block: Block, places: Sequence[np.ndarray]) -> np.ndarray:
    """Numbers any cells of the grid, which `places` gives by their indices along each axis.

    The numbers run through the first rank's block, then the second's, and so on. So they index a
    field that is spread over the ranks, as `petsc.fetch` reads it.
    """
    numbers, before = np.zeros(places[0].shape, np.int64), 0
    for region in block.layout.regions:
        local = [index - part.start for index, part in zip(places, region, strict=True)]
        shape = shape_of(region)
        own = np.all([(i >= 0) & (i < n) for i, n in zip(local, shape, strict=True)], axis=0)
        numbers[own] = before + np.ravel_multi_index([i[own] for i in local], shape)
        before += math.prod(shape)
    return numbers


class Unknowns:
    """The densities of the species `members` in the cells where they can change.

    A vector holds all members in the first such cell, then all in the second, and so on. Each
    density is divided by its species' entry in `scales`, so that units do not matter. This rank
    holds `size` entries of the `total`, from number `offset` on. Methods that reduce a vector to a
    number must be called by all ranks.
    """

    def __init__(self, landscape: Landscape, members: Sequence[int], scales: Array) -> None:
        self.block, self.members, self.scales = landscape.block, list(members), scales
        live = landscape.live
        self.cells = np.arange(self.block.size) if live is None else np.flatnonzero(live)
        self.size = self.cells.size * len(members)
        self.total: int = self.block.comm.allreduce(self.size)
        self.offset: int = self.block.comm.scan(self.size) - self.size
        self._at = np.ix_(np.array(members), self.cells)

    def pack(self, u: Array) -> Array:
        """Returns the vector for a state of the shape [species, cell]."""
        return (u[self._at].T / self.scales[self.members]).ravel()

    def unpack(self, x: Array, rest: Array) -> Array:
        """Returns the state for a vector. What is not an unknown comes from the state `rest`."""
        u = rest.copy()
        u[self._at] = (x.reshape(-1, len(self.members)) * self.scales[self.members]).T
        return u

    def by_species(self, values: Sequence[float] | Array) -> Array:
        """Returns the vector that has each species' value in every cell."""
        return np.tile(np.asarray(values, float)[self.members], self.cells.size)

    def first_in_each_cell(self) -> Array:
        """Returns the number of the first unknown in each of the block's cells, or -1 if none."""
        firsts = np.full(self.block.size, -1.0)
        firsts[self.cells] = self.offset + len(self.members) * np.arange(self.cells.size)
        return firsts

    def dots(self, rows: Array, x: Array) -> Array:
        """Returns the inner product of x with each row."""
        return self.block.global_sum(np.atleast_1d(rows @ x).copy())

    def norm(self, x: Array) -> float:
        return math.sqrt(self.dots(x, x)[0])

    def greatest(self, x: Array) -> float:
        """Returns the greatest entry. It is infinite if any is NaN, and -inf if there is none."""
        own = float(x.max(initial=-np.inf))
        return float(self.block.global_max(np.array([math.inf if math.isnan(own) else own]))[0])

    def least(self, x: Array) -> float:
        return -self.greatest(-x)

    def peak(self, x: Array) -> float:
        """Returns the largest magnitude."""
        return max(self.greatest(abs(x)), 0.0)

    def orthonormal(self, rows: Sequence[Array], least_new: float = 1e-6) -> Array:
        """Returns orthonormal rows with the same span, by Gram-Schmidt done twice.

        A row is left out if less than the share `least_new` of it lies outside the earlier ones.
        """
        basis = np.empty((0, self.size))
        for row in rows:
            rest = row - self.dots(basis, row) @ basis
            rest -= self.dots(basis, rest) @ basis
            if (norm := self.norm(rest)) > least_new * self.norm(row):
                basis = np.vstack([basis, rest / norm])
        return basis

    def couplings(self, response: Callable[[Array], Array], probe: Array | float = 1.0) -> Array:
        """Returns, by [member i, member j], the largest response of i to `probe` in j alone."""
        count = len(self.members)
        sizes = np.empty((count, count))
        for j, row in enumerate(np.eye(len(self.scales))[self.members]):
            effect = abs(response(probe * self.by_species(row)))
            sizes[:, j] = effect.reshape(-1, count).max(axis=0, initial=0.0)
        return np.nan_to_num(self.block.global_max(sizes), posinf=0.0)

    def balancing(self, response: Callable[[Array], Array], own_effect: float = 0.0) -> Array:
        """Returns factors, by species, that even out how the members act on each other.

        Hosts may be counted in thousands and their vectors in billions. Without these factors on
        the scales, the eigenvalues of the linear map `response` would be lost in rounding.
        `own_effect` is the size of a species' effect on itself, if that is known.
        """
        members, factors = self.members, np.ones(len(self.scales))
        if len(members) > 1:
            sizes = self.couplings(response)
            np.fill_diagonal(sizes, own_effect or sizes.diagonal().max())
            factors[members] = matrix_balance(sizes, permute=False, separate=True)[1][0]
        return factors / factors[members].max()

    def random(self, seed: int) -> Array:
        """Returns a vector of uniform draws from -1 to 1, which is the same on any rank count."""
        places = np.ravel_multi_index(cell_indices(self.block.region), self.block.domain.shape)
        keys = places.ravel()[self.cells, None], np.array(self.members)
        return 2.0 * random.uniform([seed], keys).ravel() - 1.0
