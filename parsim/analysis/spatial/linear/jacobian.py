"""J = ∂F/∂u at one state: a sparse matrix for all that is near, and differences for far terms."""

from contextlib import ExitStack
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from parsim.analysis.spatial.linear import entries, petsc
from parsim.analysis.spatial.linear.petsc import Operator
from parsim.analysis.spatial.problem import Problem, Unknowns, libraries
from parsim.analysis.well_mixed.exponents import rate_scale
from parsim.array_types import Array
from parsim.expressions import symbols as sym

_SAMPLED_CELLS = 2048


class Jacobian:
    """In the scaled unknowns. Differences move them by `step`. `cleanup` frees what it holds.

    With a `tilt` μ, it acts on φ where the densities are φ·exp(-μx). `mass` is B in B·u' = F(u).
    """

    def __init__(
        self,
        problem: Problem,
        unknowns: Unknowns,
        u: Array,
        cleanup: ExitStack,
        step: float = 1e-5,
        tilt: float = 0.0,
    ) -> None:
        self.problem, self.unknowns, self._u, self._step = problem, unknowns, u, step
        case, members = problem.case, unknowns.members
        self.rate = unknowns.pack(problem.rate(u))
        self.mass = unknowns.by_species([i not in problem.steady for i in range(len(u))])
        terms = [term for i in members for _, term in case.species[i].terms()]
        densities = list(map(sym.species, members))
        self.has_far_terms = any(
            t.reach.is_far and t.has(*densities) for t in sym.nonlocal_terms(terms)
        )
        self._reactions = entries.of_reactions(problem, members, u)
        if entries.is_symbolic(problem, members):
            found = entries.symbolic(problem, unknowns, self._reactions)
        else:
            found = entries.by_differences(problem, unknowns, u, step)
        self.matrix = petsc.owned(cleanup, self._assembled(list(found), tilt))
        self._near = petsc.on_arrays(self.matrix.mult, self.matrix, cleanup)
        # The diagonal does not depend on the species' units.
        self.norm = 2 * unknowns.peak(petsc.owned(cleanup, self.matrix.getDiagonal()).array_r)

    def _assembled(self, parts: list[entries.Entries], tilt: float) -> Any:
        unknowns, PETSc, nothing = self.unknowns, libraries()[0], np.zeros(0, np.int64)
        count, place, scales = len(unknowns.members), unknowns.members.index, unknowns.scales
        firsts = unknowns.firsts_of(np.concatenate([nothing, *(part.others for part in parts)]))
        row_of = np.zeros(unknowns.block.size, np.int64)
        row_of[unknowns.cells] = count * np.arange(unknowns.cells.size)
        own = np.arange(unknowns.size)  # the diagonal is always there, for shifts
        rows, values = [own], [np.zeros(own.size)]
        columns = [own + unknowns.block.comm.scan(own.size) - own.size]
        for part in parts:
            first, firsts = firsts[: part.cells.size], firsts[part.cells.size :]
            factor = np.exp(-tilt * self.problem.case.domain.spacing[0] * part.offsets)
            kept = (first >= 0) & (part.values != 0)
            rows.append(row_of[part.cells[kept]] + place(part.i))
            columns.append(first[kept] + place(part.j))
            values.append((part.values * factor)[kept] * (scales[part.j] / scales[part.i]))
        places = np.concatenate(rows), np.concatenate(columns)
        local = sparse.csr_matrix((np.concatenate(values), places), (unknowns.size, unknowns.total))
        csr = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
        return PETSc.Mat().createAIJ([(unknowns.size, None)] * 2, csr=csr, comm=self.problem.comm)

    def _far(self, x: Array) -> Array:
        unknowns, equation, rates = (
            self.unknowns,
            self.problem.equation,
            np.empty((2, *self._u.shape)),
        )
        step = self._step / (unknowns.peak(x) or 1.0)
        for sign, rate in zip((1, -1), rates, strict=True):
            equation.nonlocal_fields.update(
                0.0, self._u + unknowns.unpack(sign * step * x, 0 * self._u)
            )
            equation.nearby_rate(0.0, self._u, rate)
        return unknowns.pack(rates[0] - rates[1]) / (2 * step)

    def __call__(self, x: Array) -> Array:
        return self._near(x) + self._far(x) if self.has_far_terms else self._near(x)

    @cached_property
    def is_symmetric(self) -> bool:
        """Of the matrix."""
        unknowns = self.unknowns
        x, y = unknowns.random(1), unknowns.random(2)
        gap = unknowns.dots(x, self._near(y)) - unknowns.dots(y, self._near(x))
        return bool(abs(gap[0]) < 1e-14 * self.norm * unknowns.norm(x))

    @cached_property
    def local_rates(self) -> tuple[float, float]:
        """The fastest growth and the fastest turning that the reactions have in any cell."""
        members, cells, found = self.unknowns.members, self.unknowns.cells, np.array([-np.inf, 0.0])
        if cells.size:
            tops = [cells[values[cells].argmax()] for values in self._reactions.values()]
            chosen = np.append(cells[:: (cells.size // _SAMPLED_CELLS) | 1], np.array(tops, int))
            matrices = np.zeros((chosen.size, len(members), len(members)))
            for (i, j), values in self._reactions.items():
                matrices[:, members.index(i), members.index(j)] = values[chosen]
            roots = np.linalg.eigvals(matrices)
            found[:] = (
                max(roots.real.max(), matrices.diagonal(0, 1, 2).max()),
                abs(roots.imag).max(),
            )
        growth, turning = self.unknowns.block.global_max(found).tolist()
        if self.has_far_terms:
            ones = (self.unknowns.by_species(row) for row in np.eye(len(self._u))[members])
            ends = [
                abs(self._far(x)).reshape(-1, len(members)).max(axis=0, initial=0.0) for x in ones
            ]
            growth += float(rate_scale(self.unknowns.block.global_max(np.array(ends))))
        return growth, turning

    @cached_property
    def pace(self) -> float:
        """A rate that is typical of the slow modes, and above any that grows."""
        growth, turning = self.local_rates
        slowest = self.norm / max(self.problem.case.domain.shape) ** 2
        return (
            max(1.05 * growth, 0.0)
            + 1.5 * turning
            + 0.05 * min(abs(growth), slowest)
            + 0.1 * slowest
            or 1.0
        )

    def factorised(self, shift: float, cleanup: ExitStack, is_definite: bool = True) -> Any:
        """A KSP for shift·B less the matrix. That `is_definite` if no mode outgrows the shift."""
        shifted = petsc.owned(cleanup, self.matrix.copy())
        shifted.scale(-1.0)
        diagonal = petsc.owned(cleanup, shifted.getDiagonal())
        diagonal.array[:] += shift * np.maximum(self.mass, 1e-14)
        shifted.setDiagonal(diagonal)
        ndim = self.problem.case.domain.ndim
        return petsc.factorised(shifted, ndim, self.is_symmetric, is_definite, cleanup)

    def resolvent(self, shift: float, cleanup: ExitStack, ksp: Any = None) -> Operator:
        """(shift·B - J)⁻¹. `ksp` is that of `factorised`, if there is one already."""
        ksp = ksp or self.factorised(shift, cleanup)
        near = petsc.on_arrays(petsc.checked(ksp, ksp.solve), self.matrix, cleanup)
        if not self.has_far_terms:
            return near
        comm = self.problem.comm
        whole = petsc.shell_matrix(
            lambda x: shift * self.mass * x - self(x), self.unknowns.size, comm, cleanup
        )
        outer = petsc.owned(cleanup, libraries()[0].KSP().create(comm))
        outer.setOperators(whole)
        petsc.set_up_gmres(outer, near, 1e-9)
        return petsc.on_arrays(petsc.checked(outer, outer.solve), self.matrix, cleanup)
