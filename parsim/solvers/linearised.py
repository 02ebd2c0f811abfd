"""Solves with I - γ(J + L), where J is the reactions' Jacobian and L is diffusion.

The Rosenbrock scheme needs this. In 1D the solve is exact. In 2D and 3D the matrix is replaced by
(I - γJ)(I - γL), which that scheme allows without losing its order. For the same reason, I - γL
need only be inverted roughly, which Chebyshev iteration does where no transform applies.

The eliminations do not pivot. That makes them independent of the species' units, and lets them
vectorise. A pivot vanishes only if a step spans a growth time, and step control then retakes it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np
import sympy

from parsim.array_types import Array
from parsim.kernels.cache import compiled
from parsim.kernels.pointwise import Indices
from parsim.kernels.scalars import at
from parsim.model.case import Case
from parsim.operators.diffusion.coefficients import Diffusion
from parsim.operators.diffusion.stencil import Stencil
from parsim.parallel.needs import Fields, Needs
from parsim.solvers import chebyshev
from parsim.solvers.assembly import Assembler

# The small systems of so many cells are solved together, which fits the fastest cache.
_CHUNK = 256
# The shortest waves are solved for to this share of their own size.
_CHEBYSHEV_ERROR = 0.1
# Where γL is smaller than this, I - γL is taken as I.
_LEAST_STIFFNESS = 1e-6
# The stiffness is rounded up to one of so many values in each doubling, so that few polynomials
# serve.
_POLYNOMIALS_PER_OCTAVE = 3


class LinearisedSolver(ABC):
    """The interface of both solvers. `pairs` lists the entries (i, j) of J that are not 0."""

    @staticmethod
    def suited_to(case: Case) -> type["LinearisedSolver"]:
        return BandedSolver if case.domain.ndim == 1 else FactoredSolver

    @staticmethod
    @abstractmethod
    def needs(case: Case) -> Iterator[Needs]:
        """Declares the solver's arrays, apart from those of the diffusion."""

    @staticmethod
    @abstractmethod
    def work(case: Case, cells: float, stiffness: float) -> tuple[float, float]:
        """Estimates the nanoseconds to factorise and to solve once.

        `cells` counts the cells in the habitat, and `stiffness` bounds the magnitude of γL. The
        coefficients are rough fixed costs, as those of `stepping/work.py` are.
        """

    def __init__(self, diffusion: Diffusion, pairs: Sequence[tuple[int, int]]) -> None:
        self._diffusion, self._block = diffusion, diffusion.landscape.block
        self._case = diffusion.landscape.case
        self._pairs = np.array(pairs, np.int64).reshape(-1, 2)

    @abstractmethod
    def factorise(self, gamma: float, entries: Array) -> None:
        """Prepares for solves. `entries` is J by [pair, cell], and L is as last evaluated."""

    @abstractmethod
    def solve(self, state: Array) -> None:
        """Solves in place, for a difference of densities that is indexed [species, cell]."""


@compiled
def _factorise_band(
    band: Array, fixed: Array, gamma: float, entries: Array, pairs: Indices, rows: Indices
) -> None:
    """Sets `band` to the LU factors of I - γ(fixed + J), with the pivots inverted.

    Entry (r, c) of a matrix is stored at [r, c - r + half]. `rows[cell]` is the row of the cell's
    first species.
    """
    size, width = band.shape
    half = width // 2
    for r in range(size):
        for c in range(width):
            band[r, c] = (c == half) - gamma * fixed[r, c]
    for pair in range(len(pairs)):
        i, j = pairs[pair, 0], pairs[pair, 1]
        for cell in range(rows.size):
            band[rows[cell] + i, half + j - i] -= gamma * entries[pair, cell]
    for r in range(size):
        pivot_row = band[r, half:]
        inverse = pivot_row[0] = 1 / pivot_row[0]
        for below in range(1, min(half, size - 1 - r) + 1):
            row = band[r + below, half - below :]
            factor = row[0] = row[0] * inverse
            for c in range(1, half + 1):
                row[c] -= factor * pivot_row[c]


@compiled
def _solve_band(band: Array, state: Array, rows: Indices, x: Array) -> None:
    """Solves in place with those factors.

    `x` is work space, with a margin of zeros of half the band's width at each end.
    """
    size, width = band.shape
    half = width // 2
    for i in range(len(state)):
        for cell in range(rows.size):
            x[half + rows[cell] + i] = state[i, cell]
    for r in range(size):
        total, row = at(x, half + r), band[r]
        for c in range(half):
            total -= row[c] * at(x, r + c)
        x[np.uint64(half + r)] = total
    for r in range(size - 1, -1, -1):
        total, row = at(x, half + r), band[r]
        for c in range(width - 1, half, -1):
            total -= at(row, c) * at(x, r + c)
        x[np.uint64(half + r)] = total * row[half]
    for i in range(len(state)):
        for cell in range(rows.size):
            state[i, cell] = x[half + rows[cell] + i]


def _half_width(case: Case) -> int:
    """Returns the number of diagonals on each side of the main one.

    A periodic axis is folded so that its ends lie side by side, which doubles the distances.
    """
    count, reach = len(case.species), case.method.laplacian_order // 2
    crossed = max(map(len, case.diffusion_groups), default=1) > 1
    cells = reach * (1 + case.domain.is_periodic(0)) * bool(case.diffusing)
    return max(count * cells + (count - 1) * crossed, count - 1)


class BandedSolver(LinearisedSolver):
    """The exact solver, for one rank in 1D.

    LAPACK's banded routines cost several times as much on so thin a band.
    """

    @staticmethod
    def needs(case: Case) -> Iterator[Needs]:
        count = len(case.species)
        yield {"bands": Fields(2 * count * (2 * _half_width(case) + 1)), "work": Fields(count + 4)}

    @staticmethod
    def work(case: Case, cells: float, stiffness: float) -> tuple[float, float]:
        unknowns, half = cells * len(case.species), _half_width(case)
        assembly = 6e4 + 30 * unknowns if case.diffusivity_changes else 0
        return assembly + unknowns * (8 + half * (half + 2)), unknowns * (6 + 2 * half)

    def __init__(self, diffusion: Diffusion, pairs: Sequence[tuple[int, int]]) -> None:
        super().__init__(diffusion, pairs)
        n, count, half = self._block.size, len(self._case.species), _half_width(self._case)
        cells = np.arange(n)
        if self._case.domain.is_periodic(0):
            cells = np.where(2 * cells < n, 2 * cells, 2 * (n - cells) - 1)
        self._rows = count * cells
        bands = self._block.allocate(next(self.needs(self._case))["bands"])
        self._band, self._fixed = bands.reshape(2, n * count, -1)
        self._x, self._is_assembled = np.zeros(n * count + 2 * half), False
        self._assembler, members = Assembler(diffusion), np.array(diffusion.species, np.int64)
        rows = self._rows[:, None, None, None] + members[:, None, None]
        columns = self._rows[self._assembler.neighbours][:, None, None, :] + members[:, None]
        # Entries beyond the band are all 0, so it does not matter where in it they are added.
        self._places = (rows * (2 * half + 1) + np.clip(columns - rows + half, 0, 2 * half)).ravel()

    def factorise(self, gamma: float, entries: Array) -> None:
        if self._diffusion.changes or not self._is_assembled:
            values, self._is_assembled = self._assembler.entries().ravel(), True
            self._fixed.reshape(-1)[:] = np.bincount(self._places, values, self._fixed.size)
        _factorise_band(self._band, self._fixed, gamma, entries, self._pairs, self._rows)

    def solve(self, state: Array) -> None:
        _solve_band(self._band, state, self._rows, self._x)


@compiled
def _invert_cells(matrix: Array, gamma: float, entries: Array, pairs: Indices, work: Array) -> None:
    """Sets matrix[i, j, cell] = (I - γJ)⁻¹, by Gauss-Jordan elimination in many cells at once."""
    count, _, size = matrix.shape
    for first in range(0, size, _CHUNK):
        n = min(_CHUNK, size - first)
        for i in range(count):
            for j in range(count):
                matrix[i, j, first : first + n] = 1.0 * (i == j)
        for pair in range(len(pairs)):
            entry, slope = matrix[pairs[pair, 0], pairs[pair, 1], first:], entries[pair, first:]
            for k in range(n):
                entry[k] -= gamma * slope[k]
        for p in range(count):
            pivot = matrix[p, p, first:]
            for k in range(n):
                work[k], pivot[k] = 1 / pivot[k], 1.0
            for j in range(count):
                entry = matrix[p, j, first:]
                for k in range(n):
                    entry[k] *= work[k]
            for i in range(count):
                if i == p:
                    continue
                factor = matrix[i, p, first:]
                for k in range(n):
                    work[k], factor[k] = factor[k], 0.0
                for j in range(count):
                    entry, above = matrix[i, j, first:], matrix[p, j, first:]
                    for k in range(n):
                        entry[k] -= work[k] * above[k]


@compiled
def _multiply_cells(state: Array, matrix: Array, work: Array) -> None:
    """Multiplies each cell's densities by its own matrix, in place."""
    count, size = state.shape
    for first in range(0, size, _CHUNK):
        n = min(_CHUNK, size - first)
        for i in range(count):
            given, kept = state[i, first:], work[i]
            for k in range(n):
                kept[k], given[k] = given[k], 0.0
        for i in range(count):
            for j in range(count):
                out, entry, kept = state[i, first:], matrix[i, j, first:], work[j]
                for k in range(n):
                    out[k] += entry[k] * kept[k]


class FactoredSolver(LinearisedSolver):
    """Solves with (I - γJ)(I - γL): a small system in each cell, and then the diffusion."""

    @staticmethod
    def needs(case: Case) -> Iterator[Needs]:
        yield {"inverses": Fields(len(case.species) ** 2)}
        yield Stencil.needs(case, chebyshev.SLOTS * bool(case.diffusing))

    @staticmethod
    def work(case: Case, cells: float, stiffness: float) -> tuple[float, float]:
        count, size = len(case.species), case.domain.size
        iterations = chebyshev.iterations(stiffness, _CHEBYSHEV_ERROR) + 1 if stiffness else 0
        return size * count**2 * (1 + count / 4), size * count**2 / 2 + iterations * cells * count

    def __init__(self, diffusion: Diffusion, pairs: Sequence[tuple[int, int]]) -> None:
        super().__init__(diffusion, pairs)
        count = len(self._case.species)
        inverses = self._block.allocate(next(self.needs(self._case))["inverses"])
        self._inverses, self._work = inverses.reshape(count, count, -1), np.zeros((count, _CHUNK))
        if diffusion.species:
            zeros = [sympy.S.Zero] * count
            self._stencil = Stencil(diffusion, zeros, chebyshev.SLOTS, differences=True)

    def factorise(self, gamma: float, entries: Array) -> None:
        _invert_cells(self._inverses, gamma, entries, self._pairs, self._work[0])
        self._gamma, stiffness = gamma, gamma * self._diffusion.stiffness
        self._iteration = None
        if _LEAST_STIFFNESS < stiffness < math.inf:
            rung = math.ceil(_POLYNOMIALS_PER_OCTAVE * math.log2(stiffness))
            rounded = 2.0 ** (rung / _POLYNOMIALS_PER_OCTAVE)
            self._iteration = chebyshev.stages(rounded, _CHEBYSHEV_ERROR)

    def solve(self, state: Array) -> None:
        _multiply_cells(state, self._inverses, self._work)
        if self._iteration:
            self._stencil.step(self._iteration, 0.0, state, self._gamma, state)
