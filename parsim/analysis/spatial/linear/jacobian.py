"""The Jacobian J = ∂F/∂u at one state, for the linear system B·x' = J·x.

B is diagonal. It is 1 for a species that changes in time, and 0 for a steady one, whose row is then
a constraint. All that couples cells within a stencil is a sparse matrix. Far terms, such as
averages and totals, are applied without a matrix, as differences of the rate.
"""

import copy
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from parsim.analysis.spatial.linear import entries, petsc
from parsim.analysis.spatial.linear.petsc import Operator
from parsim.analysis.spatial.problem import Problem
from parsim.analysis.spatial.unknowns import Unknowns
from parsim.analysis.well_mixed.exponents import rate_scale
from parsim.array_types import Array

# The reactions' eigenvalues only guide a search, so a sample of the cells is enough.
_SAMPLED_CELLS = 2048
# This stands in for the zeros of B, so that factors exist when a balance fixes no level.
_LEAST_MASS = 1e-14


class Jacobian:
    """Calling it gives J·x, for a vector x of the `unknowns`.

    It can be rescaled by place. It then stands for D⁻¹JD with D = diag(exp(`log_weights`)), which
    has the same eigenvalues. A current makes eigenvectors span hundreds of orders of magnitude, and
    only a scaling that follows them keeps their small entries above rounding.

    Differences move the unknowns by `step`. With a `tilt` μ, it acts on φ where the densities are
    φ·exp(-μx). `cleanup` frees its matrices.
    """

    def __init__(
        self,
        problem: Problem,
        unknowns: Unknowns,
        u: Array,
        cleanup: ExitStack,
        step: float = 1e-5,
        tilt: float = 0.0,
        t: float = 0.0,
    ) -> None:
        self.problem, self.u = problem, u
        self._step, self._t, members = step, t, unknowns.members
        self._adopt(unknowns, cleanup)
        problem.rate(u, t)  # This brings the nonlocal terms and the diffusivities up to date.
        self._reactions = entries.of_reactions(problem, members, u, t)
        if entries.is_symbolic(problem, members):
            found = entries.symbolic(problem, unknowns, self._reactions)
        else:
            found = entries.by_differences(problem, unknowns, u, t, step)
        self.set_rows(self._assembled(list(found), tilt))

    def _adopt(self, unknowns: Unknowns, cleanup: ExitStack) -> None:
        """Sets all that depends only on which species are unknown."""
        problem, members, self.unknowns = self.problem, unknowns.members, unknowns
        self.mass = unknowns.by_species([i not in problem.steady for i in range(len(self.u))])
        self.has_far_terms = any(t.reach.is_far for t in entries.nonlocal_terms(problem, members))
        self.has_current = any(problem.case.species[i].velocity for i in members)
        self.log_weights = np.zeros(unknowns.size)
        self._held = cleanup.enter_context(ExitStack())

    def _assembled(self, parts: list[entries.Entries], tilt: float) -> sparse.csr_matrix:
        """Returns this rank's rows of the sparse part, in the scaled unknowns."""
        unknowns, place, scales = self.unknowns, self.unknowns.members.index, self.unknowns.scales
        others = np.concatenate([np.zeros(0, np.int64), *(part.others for part in parts)])
        own_firsts = unknowns.first_in_each_cell()
        firsts = petsc.fetch(own_firsts, others, self.problem.comm).astype(np.int64)
        row_of = own_firsts.astype(np.int64) - unknowns.offset
        # The diagonal is always stored, so that it can be shifted.
        own = np.arange(unknowns.size)
        rows, columns, values = [own], [own + unknowns.offset], [np.zeros(own.size)]
        for part in parts:
            first, firsts = firsts[: part.cells.size], firsts[part.cells.size :]
            factor = np.exp(-tilt * self.problem.case.domain.spacing[0] * part.offsets)
            kept = (first >= 0) & (part.values != 0)
            rows.append(row_of[part.cells[kept]] + place(part.i))
            columns.append(first[kept] + place(part.j))
            values.append((part.values * factor)[kept] * (scales[part.j] / scales[part.i]))
        places = np.concatenate(rows), np.concatenate(columns)
        return sparse.csr_matrix((np.concatenate(values), places), (unknowns.size, unknowns.total))

    def set_rows(self, rows: sparse.csr_matrix) -> None:
        """Replaces the sparse part. `rows` has the shape [own unknowns, all unknowns]."""
        self._held.close()
        self.rows = rows
        self.matrix = petsc.sparse_matrix(rows, self.problem.comm, self._held)
        self._near = petsc.on_arrays(self.matrix.mult, self.matrix, self._held)
        # The diagonal depends neither on the species' units nor on the scaling by place.
        self.norm = 2 * self.unknowns.peak(rows.diagonal(self.unknowns.offset))
        self.__dict__.pop("is_symmetric", None)

    def rescale(self, log_factors: Array) -> None:
        """Multiplies D by exp(`log_factors`), and keeps its largest entry at 1."""
        total = self.log_weights + log_factors
        self.log_weights = total - self.unknowns.greatest(total)
        self.set_rows(rescaled(self.rows, log_factors, self.unknowns))

    def restricted_to(self, members: list[int], cleanup: ExitStack) -> "Jacobian":
        """Returns the Jacobian of some of its species, while the others stay as they are."""
        unknowns = Unknowns(self.problem.landscape, members, self.unknowns.scales)
        own = self.unknowns.by_species([i in members for i in range(len(self.u))]) > 0
        places = np.isin(self.unknowns.members, members)
        columns = np.flatnonzero(np.tile(places, self.unknowns.total // len(places)))
        part = copy.copy(self)
        for name in ("local_rates", "typical_rate"):
            part.__dict__.pop(name, None)
        part._reactions = {p: v for p, v in self._reactions.items() if set(p) <= set(members)}
        part._adopt(unknowns, cleanup)
        part.log_weights = self.log_weights[own]
        part.set_rows(self.rows[own][:, columns])
        return part

    def _far(self, x: Array) -> Array:
        unknowns, equation = self.unknowns, self.problem.equation
        weights, rates = np.exp(self.log_weights), np.empty((2, *self.u.shape))
        step = self._step / (unknowns.peak(weights * x) or 1.0)
        change = unknowns.unpack(step * weights * x, 0 * self.u)
        for sign, rate in zip((1, -1), rates, strict=True):
            equation.nonlocal_fields.update(self._t, self.u + sign * change)
            equation.nearby_rate(self._t, self.u, rate)
        return unknowns.pack(rates[0] - rates[1]) / (2 * step * np.maximum(weights, 1e-300))

    def __call__(self, x: Array) -> Array:
        return self._near(x) + self._far(x) if self.has_far_terms else self._near(x)

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether the sparse part is symmetric, as two random vectors show."""
        unknowns = self.unknowns
        x, y = unknowns.random(1), unknowns.random(2)
        gap = unknowns.dots(x, self._near(y)) - unknowns.dots(y, self._near(x))
        return bool(abs(gap[0]) < 1e-14 * self.norm * unknowns.norm(x))

    @cached_property
    def local_rates(self) -> tuple[float, float]:
        """The fastest growth and the highest frequency that the reactions alone have in any cell.

        These are estimates, and no bounds: movement can carry a stage to where it grows faster.
        """
        members, cells, found = self.unknowns.members, self.unknowns.cells, np.array([-np.inf, 0.0])
        if cells.size:
            tops = [cells[values[cells].argmax()] for values in self._reactions.values()]
            # An odd stride does not keep to one column of the grid.
            chosen = np.append(cells[:: (cells.size // _SAMPLED_CELLS) | 1], np.array(tops, int))
            matrices = np.zeros((chosen.size, len(members), len(members)))
            for (i, j), values in self._reactions.items():
                matrices[:, members.index(i), members.index(j)] = values[chosen]
            roots = np.linalg.eigvals(matrices)
            found[0] = max(roots.real.max(), matrices.diagonal(0, 1, 2).max())
            found[1] = abs(roots.imag).max()
        growth, frequency = self.unknowns.block.global_max(found).tolist()
        if self.has_far_terms:
            growth += float(rate_scale(self.unknowns.couplings(self._far)))
        return growth, frequency

    @cached_property
    def typical_rate(self) -> float:
        """A positive rate on the scale of the slow modes, a little above the reactions' growth.

        Searches for eigenvalues start from it, and tolerances are relative to it.
        """
        growth, frequency = self.local_rates
        # Diffusion across the whole domain is slower than across a cell by the cell count squared.
        across = self.norm / max(self.problem.case.domain.shape) ** 2
        margin = 0.05 * min(abs(growth), across) + 0.1 * across
        return max(1.05 * growth, 0.0) + 1.5 * frequency + margin or 1.0

    def factorised(self, shift: float, cleanup: ExitStack, is_definite: bool = True) -> Any:
        """Returns a KSP for shift·B less the sparse part.

        That `is_definite` if no mode grows faster than the shift.
        """
        shifted = petsc.owned(cleanup, self.matrix.copy())
        shifted.scale(-1.0)
        petsc.add_to_diagonal(
            shifted, shift * self.mass + _LEAST_MASS * abs(shift) * (1 - self.mass)
        )
        ndim = self.problem.case.domain.ndim
        return petsc.factorised(shifted, ndim, self.is_symmetric, is_definite, cleanup)

    def resolvent(self, shift: float, cleanup: ExitStack, ksp: Any = None) -> Operator:
        """Returns (shift·B - J)⁻¹. `ksp` is the result of `factorised`, if there is one already."""
        near = petsc.solving(ksp or self.factorised(shift, cleanup), self.matrix, cleanup)
        if not self.has_far_terms:
            return near

        def whole(x: Array) -> Array:
            return shift * self.mass * x - self(x)

        return petsc.gmres(whole, self.unknowns.size, self.problem.comm, cleanup, 1e-10, near)


def rescaled(rows: sparse.csr_matrix, logs: Array, unknowns: Unknowns) -> sparse.csr_matrix:
    """Returns this rank's rows of D⁻¹AD, for D = diag(exp(`logs`)).

    Only the differences between neighbours are exponentiated, so D itself may overflow.
    """
    theirs = petsc.fetch(logs, rows.indices, unknowns.block.comm)
    factors = np.exp((theirs - logs.repeat(np.diff(rows.indptr))).clip(-700, 700))
    return sparse.csr_matrix((rows.data * factors, rows.indices, rows.indptr), rows.shape)
