"""Solves constant diffusion on a box by fast transforms, in which every function of
L is diagonal.
"""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from parsim.array_types import Array
from parsim.fields.landscape import Landscape
from parsim.kernels import arrays
from parsim.kernels.scalars import NEGLIGIBLE
from parsim.model import laplacian
from parsim.model.case import Case
from parsim.parallel.cost import Cost, ModelBlock
from parsim.parallel.needs import Fields, Needs, Scratch
from parsim.parallel.transform import ROUNDING, Transform
from parsim.parallel.window import transform_across
from parsim.schemes.base import Treatment
from parsim.schemes.phi import factored, matrix_phi, phi
from parsim.solvers import tridiagonal
from parsim.solvers.base import PhiTerm, Solver
from parsim.solvers.tridiagonal import LineSolver

# The caches hold enough for two step sizes: the usual one, and the one that lands on an output.
_KEPT_COEFFICIENTS = 14
_KEPT_RESOLVENTS = 2
# Matrix functions are computed for so many modes at a time, which bounds their work space.
_CHUNK = 1 << 15
Product = tuple[float, Array, Array]


def uses_tridiagonal(case: Case, group: tuple[int, ...]) -> bool:
    """True if a tridiagonal solve can take the place of the transform along the first axis."""
    return (
        len(group) == 1
        and case.method.laplacian_order == 2
        and not case.domain.is_periodic(0)
        and case.scheme.diffusion is Treatment.IMPLICIT
    )


def solve_reach(case: Case, group: tuple[int, ...], axis: int) -> int:
    """Returns the cells along an axis over which an implicit solve is felt above rounding.

    With automatic steps that has no bound, and the result is 0.
    """
    if case.time.dt is None or axis >= case.domain.ndim:
        return 0
    spread = case.scheme.implicit_share * case.time.dt * case.value(*case.diffusivities(group))
    return tridiagonal.reach(spread * laplacian.weights(case)[axis, 0])


class TransformSolver(Solver):
    """Treats each mode k by itself: it obeys v' = -decay_k·D·v, with D the group's matrix."""

    name = "transform"
    error_share = ROUNDING

    @staticmethod
    def needs(case: Case, split: tuple[int, ...], group: tuple[int, ...]) -> Iterator[Needs]:
        n, by_lines = len(group), uses_tridiagonal(case, group)
        transform = Transform.needs(split, first_axis=int(by_lines))
        transposed = transform["layouts"].count > 0
        implicit = case.scheme.diffusion is Treatment.IMPLICIT
        raised = any(case.species[i].walls.level for i in group)
        if implicit:
            cached = 0 if by_lines else 1 if case.time.dt else _KEPT_RESOLVENTS
        else:
            sums, functions = case.scheme.stored_coefficients()
            # Steps of other sizes fill the cache, and so does the start of a multistep scheme.
            full = case.time.dt is None or case.scheme.multistep
            cached = functions + (_KEPT_COEFFICIENTS if full else sums)
        mixes = implicit and n > 1
        yield {
            "spectra": Fields(n * mixes, shared=Scratch.SPECTRUM),
            "product": Fields(int(transposed or mixes or raised), shared=Scratch.PRODUCT),
            "coefficients": Fields(n * n * cached),
        }
        yield transform
        if by_lines:
            yield LineSolver.needs()

    @staticmethod
    def cost(case: Case, block: ModelBlock, group: tuple[int, ...]) -> Cost:
        """Declares the messages of one `solve`."""
        if not uses_tridiagonal(case, group):
            return 2 * len(group) * block.transform()
        across, growth = block.transform_across(solve_reach(case, group, 1), inverses=1)
        felt = solve_reach(case, group, 0) or case.domain.shape[0]
        return across + LineSolver.cost(block, growth * block.cells / block.shape[0], felt)

    def __init__(self, landscape: Landscape, group: tuple[int, ...]) -> None:
        super().__init__(landscape, group)
        case = landscape.case
        matrix = case.diffusion_matrix(group)
        assert matrix is not None
        self._matrix = matrix
        self._raised = [pair for pair in zip(group, self._levels, strict=True) if pair[1]]
        self.largest_diffusivity = float(abs(matrix).sum(axis=1).max())
        by_lines = uses_tridiagonal(case, group)
        walls = case.species[group[0]].walls
        bases = [walls.basis(axis) for axis in range(case.domain.ndim)]
        self._transform = transform = (
            transform_across(self.block, bases, solve_reach(case, group, 1))
            if by_lines
            else Transform(self.block, bases)
        )
        self.region = transform.region
        self._symbols = [
            laplacian.decay_rates(case, a, transform.angles(a)) for a in range(case.domain.ndim)
        ]
        self._lines = None
        if by_lines:
            weight, across = laplacian.weights(case)[0, 0], _outer_sum(self._symbols[1:])
            self._lines = LineSolver(self.block, weight, walls.sides[0], across)
        needs = next(self.needs(case, self.block.split, group))
        spectra = self.block.borrow(needs["spectra"], transform.size)
        self._spectra = [each[: transform.size] for each in spectra]
        self._work = self.block.borrow(needs["product"], transform.size)
        self._resolvent = functools.lru_cache(_KEPT_RESOLVENTS)(self._compute_resolvent)
        self._phi_table = functools.lru_cache(1)(self._compute_phi_table)
        self._coefficient = functools.lru_cache(_KEPT_COEFFICIENTS)(self._compute_coefficient)

    def _modes_for(self, field: Array) -> Array:
        """Returns an array that can take a field's modes. It may be the field itself."""
        return field if self._transform.in_place else self._work[0][: self._transform.size]

    def _shift(self, state: Array, sign: float) -> None:
        """Adds the walls' level to the group's rows, times `sign`."""
        if sign:
            for i, level in self._raised:
                state[i] += sign * level

    def solve(self, gamma: float, state: Array, guess: Array, density: bool = True) -> None:
        with self.block.timer("solve"):
            self._shift(state, -density)
            self._solve(gamma, state, None)
            self._shift(state, density)

    def step_from(self, known: Array, gamma: float, rate: Array) -> None:
        if self._raised:
            return super().step_from(known, gamma, rate)
        with self.block.timer("solve"):
            return self._solve(gamma, rate, known)

    def _solve(self, gamma: float, state: Array, known: Array | None) -> None:
        """Solves in place. The right side is `state`, or known + γ·state if `known` is given."""
        transform = self._transform
        spectra = self._spectra or [self._modes_for(state[self.group[0]])]
        for i, spectrum in zip(self.group, spectra, strict=True):
            onto = None if known is None else (known[i], gamma)
            transform.forward(state[i], spectrum, consume=True, onto=onto)
        if len(self.group) == 1:
            (modes,) = spectra
            if self._lines:
                self._lines.solve(gamma * self._matrix[0, 0], modes)
            else:
                arrays.multiply(modes, self._resolvent(gamma)[0, 0])
            transform.inverse(modes, state[self.group[0]], consume=True)
            return
        product = self._work[0][: transform.size]
        for i, row in zip(self.group, self._resolvent(gamma), strict=True):
            terms = [(1.0, c, s) for c, s in zip(row, spectra, strict=True)]
            arrays.combine_products(product, terms)
            transform.inverse(product, state[i], consume=True)

    def to_modes(self, state: Array, modes: Array, density: bool) -> None:
        with self.block.timer("solve"):
            for a, i in enumerate(self.group):
                field = state[i]
                if density and (level := self._levels[a]):
                    field = np.subtract(field, level, out=self._work[0][: field.size])
                self._transform.forward(field, modes[a])

    def from_modes(self, modes: Array, state: Array, density: bool) -> None:
        with self.block.timer("solve"):
            for a, i in enumerate(self.group):
                self._transform.inverse(modes[a], state[i])
            self._shift(state, density)

    def _products(self, tau: float, terms: Sequence[PhiTerm], a: int) -> list[Product]:
        """Lists the terms of the φ-sum for member a, each as (number, coefficients, modes)."""
        products = []
        for weights, modes in terms:
            lead, shape = factored(weights)
            if lead:
                row = self._coefficient(tau, shape)[a]
                products += [(lead, row[b], modes[b]) for b in range(len(self.group))]
        return products

    def phi_sum(self, tau: float, terms: Sequence[PhiTerm], out: Array, density: bool) -> None:
        with self.block.timer("solve"):
            for a in range(len(self.group)):
                arrays.combine_products(out[a], self._products(tau, terms, a))

    def evolve(self, tau: float, terms: Sequence[PhiTerm], state: Array, density: bool) -> None:
        with self.block.timer("solve"):
            for a, i in enumerate(self.group):
                field = state[i]
                modes = self._modes_for(field)
                arrays.combine_products(modes, self._products(tau, terms, a))
                self._transform.inverse(modes, field, consume=True)
            self._shift(state, density)

    def _compute_resolvent(self, gamma: float) -> Array:
        """Returns (I - γL)⁻¹, indexed [row, column, mode]."""
        symbol, n = _outer_sum(self._symbols), len(self.group)
        if n == 1:
            return (1 / (1 + gamma * self._matrix[0, 0] * symbol)).reshape(1, 1, -1)
        result = np.empty((n, n, symbol.size))
        for start in range(0, symbol.size, _CHUNK):
            part = slice(start, start + _CHUNK)
            systems = np.eye(n) + gamma * symbol[part, None, None] * self._matrix
            result[..., part] = np.moveaxis(np.linalg.inv(systems), 0, -1)
        return result

    def _compute_phi_table(self, tau: float, highest: int) -> Array:
        """Returns φ_k(τL) for k up to `highest`, indexed [k, row, column, mode]."""
        symbol, n = _outer_sum(self._symbols), len(self.group)
        table = np.empty((highest + 1, n, n, symbol.size))
        for start in range(0, symbol.size, _CHUNK):
            part = slice(start, start + _CHUNK)
            if n == 1:
                table[:, 0, 0, part] = phi(-tau * self._matrix[0, 0] * symbol[part], highest)
            else:
                table[..., part] = matrix_phi(-tau * symbol[part], self._matrix, highest)
        return table

    def _compute_coefficient(self, tau: float, weights: tuple[float, ...]) -> Array:
        """Returns Σ_k weights[k]·φ_k(τL), indexed [row, column, mode]."""
        table = self._phi_table(tau, len(weights) - 1)
        result = arrays.zeros(table.shape[1:])
        arrays.combine(result, list(zip(weights, table, strict=True)))
        arrays.flush(result.reshape(-1), NEGLIGIBLE)
        return result


def _outer_sum(per_axis: Sequence[Array]) -> Array:
    return np.ravel(functools.reduce(np.add.outer, per_axis, np.zeros(())))
