"""A case's equation on its grid, with no scheme; and a numbering of its unknowns."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import matrix_balance

from parsim.array_types import Array
from parsim.casefile.rules import check_runnable
from parsim.errors import RunError
from parsim.expressions import symbols as sym
from parsim.fields import random
from parsim.fields.landscape import Landscape
from parsim.model.case import Case
from parsim.operators.equation import Equation
from parsim.parallel import partition
from parsim.parallel.block import Block
from parsim.parallel.collective import Comm
from parsim.parallel.needs import Fields
from parsim.regions import cell_indices, shape_of
from parsim.solvers import petsc_setup


def libraries() -> tuple[Any, Any]:
    """The modules PETSc and SLEPc."""
    try:
        if petsc := petsc_setup.library():
            from slepc4py import SLEPc

            return petsc, SLEPc
    except ImportError:
        pass
    raise RunError(
        "This command needs petsc4py and slepc4py. Run `make setup`, or install parsim[petsc]."
    )


def check_treatable(case: Case, command: str) -> None:
    check_runnable(case)
    for key, term in case.with_balances_as_rates.terms():
        if key[-1] == "noise" and term != 0:
            raise case.source.error(key, f"{command} cannot treat noise. Set it to 0.")
    for key, term in case.formulas():
        if key[0] != "output" and any(case.value(p.delay) for p in term.atoms(sym.Nonlocal)):
            raise case.source.error(
                key, f"{command} cannot treat a delay. `parsim analyse` does, for uniform states."
            )
    if case.method.spectral:
        raise case.error("method.laplacian_order", f"{command} needs a stencil. Use 2 or 4.")


def without_output(case: Case) -> Case:
    return replace(case, output=replace(case.output, tracked={}, arrivals={}))


class Problem:
    """`rate` is F(u), with a steady species' balance as its rate. States are [species, cell]."""

    def __init__(self, case: Case, comm: Comm, cleanup: ExitStack) -> None:
        self.steady, self.comm = case.steady, comm
        time = replace(case.time, dt=None, scheme="rock4")
        self.case = case = replace(
            without_output(case.with_balances_as_rates), events=(), time=time
        )
        split = partition.even(case.domain.shape, partition.options(case, comm.size)[0])
        self.block = Block(case.domain, comm, split, cleanup)
        self.start = self.block.allocate(Fields(len(case.species)))
        self.landscape = Landscape(case, self.block, self.start)
        self.equation = Equation(self.landscape, self.start)
        self.equation.use_linear_weights()

    def rate(self, u: Array) -> Array:
        self.equation.rate(0.0, u, out := np.empty_like(u))
        return out


def peaks(block: Block, u: Array) -> Array:
    return block.global_max(np.nan_to_num(abs(u).max(axis=1), nan=np.inf))


def typical_sizes(block: Block, *states: Array) -> Array:
    """By species. One that is absent from all these states takes the size of the others."""
    found = np.max([peaks(block, u) for u in states], axis=0)
    return np.where(found > 0, found, found.max() or 1.0)


class Unknowns:
    """The `members` in each live cell in turn, each over its scale, as one vector a rank."""

    def __init__(self, landscape: Landscape, members: Sequence[int], scales: Array) -> None:
        self.block, self.members, self.scales = landscape.block, list(members), scales
        live = landscape.live
        self.cells = np.arange(self.block.size) if live is None else np.flatnonzero(live)
        self.size = self.cells.size * len(members)
        self.total: int = self.block.comm.allreduce(self.size)
        self._at = np.ix_(np.array(members), self.cells)

    def pack(self, u: Array) -> Array:
        return (u[self._at].T / self.scales[self.members]).ravel()

    def unpack(self, x: Array, rest: Array) -> Array:
        """`rest` gives all that is not unknown."""
        u = rest.copy()
        u[self._at] = (x.reshape(-1, len(self.members)) * self.scales[self.members]).T
        return u

    def by_species(self, values: Sequence[float] | Array) -> Array:
        return np.tile(np.asarray(values, float)[self.members], self.cells.size)

    def dots(self, rows: Array, x: Array) -> Array:
        return self.block.global_sum(np.atleast_1d(rows @ x).copy())

    def norm(self, x: Array) -> float:
        return math.sqrt(self.dots(x, x)[0])

    def peak(self, x: Array) -> float:
        return float(
            self.block.global_max(np.array([np.nan_to_num(abs(x).max(initial=0.0), nan=np.inf)]))[0]
        )

    def orthonormal(self, rows: Sequence[Array], least: float = 1e-6) -> Array:
        """Leaves out those of which under the share `least` is new."""
        basis = np.empty((0, self.size))
        for row in rows:
            rest = row - self.dots(basis, row) @ basis
            rest -= self.dots(basis, rest) @ basis
            if (norm := self.norm(rest)) > least * self.norm(row):
                basis = np.vstack([basis, rest / norm])
        return basis

    def balancing(self, response: Callable[[Array], Array], own: float = 0.0) -> Array:
        """Factors on the scales that even out how species act on each other, whatever their units.

        Eigenvalues are otherwise lost in rounding. `own` is the least size of an own effect.
        """
        members, factors = self.members, np.ones(len(self.scales))
        if len(members) > 1:
            ends = [abs(response(self.by_species(row))) for row in np.eye(len(factors))[members]]
            sizes = np.array(
                [end.reshape(-1, len(members)).max(axis=0, initial=0.0) for end in ends]
            )
            sizes = np.nan_to_num(self.block.global_max(sizes).T, posinf=0.0)
            np.fill_diagonal(sizes, own or sizes.diagonal().max())
            factors[members] = matrix_balance(sizes, permute=False, separate=True)[1][0]
        return factors / factors[members].max()

    def random(self, seed: int) -> Array:
        """From -1 to 1, and the same on any ranks."""
        places = np.ravel_multi_index(cell_indices(self.block.region), self.block.domain.shape)
        keys = places.ravel()[self.cells, None], np.array(self.members)
        return 2.0 * random.uniform([seed], keys).ravel() - 1.0

    @cached_property
    def _firsts(self) -> Array:
        """By cell of the block, the number of its first unknown, or -1."""
        firsts = np.full(self.block.size, -1.0)
        before = self.block.comm.scan(self.size) - self.size
        firsts[self.cells] = before + len(self.members) * np.arange(self.cells.size)
        return firsts

    def cell_numbers(self, places: Sequence[np.ndarray]) -> np.ndarray:
        """Of cells given by their indices along each axis, counting through the ranks in turn."""
        numbers, before = np.zeros(places[0].shape, np.int64), 0
        for region in self.block.layout.regions:
            local, shape = (
                [i - p.start for i, p in zip(places, region, strict=True)],
                shape_of(region),
            )
            own = np.all([(i >= 0) & (i < n) for i, n in zip(local, shape, strict=True)], axis=0)
            numbers[own] = before + np.ravel_multi_index([i[own] for i in local], shape)
            before += math.prod(shape)
        return numbers

    def firsts_of(self, numbers: np.ndarray) -> np.ndarray:
        """Of any cells, by those numbers."""
        petsc, comm = libraries()[0], self.block.comm
        local = numbers - (comm.scan(self.block.size) - self.block.size)
        found = self._firsts[local.clip(0, self.block.size - 1)]
        if comm.size > 1:
            far = (local < 0) | (local >= self.block.size)
            source = petsc.Vec().createWithArray(self._firsts, (self.block.size, None), comm=comm)
            wanted = petsc.IS().createGeneral(numbers[far].astype(petsc.IntType), petsc.COMM_SELF)
            target = petsc.Vec().createSeq(int(far.sum()))
            (scatter := petsc.Scatter().create(source, wanted, target, None)).scatter(
                source, target
            )
            found[far] = target.array_r
            for each in (scatter, target, wanted, source):
                each.destroy()
        return found.astype(np.int64)
