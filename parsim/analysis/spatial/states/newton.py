"""Newton's method for the steady states F(u, λ) = 0, by PETSc's SNES.

The Jacobian J is singular at a fold, and along each direction in `neutral`. So every such direction
n adds a constraint on n·u and a multiplier m. The parameter λ is an unknown too, with the
constraint that the state stays in a given plane. These rows and columns border J:

    [ J       nᵀ  ∂F/∂λ ] [ δu ]
    [ n       0   0     ] [ δm ]
    [ plane   0   plane ] [ δλ ]

GMRES solves that system. It is preconditioned by factors of J, with the border eliminated from
them.
"""

import math
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from parsim.analysis.spatial.linear import petsc
from parsim.analysis.spatial.linear.jacobian import Jacobian
from parsim.analysis.spatial.linear.petsc import NoSolution
from parsim.analysis.spatial.problem import libraries
from parsim.analysis.spatial.states import neutral
from parsim.analysis.spatial.states.family import Family
from parsim.analysis.spatial.unknowns import Unknowns, peaks, typical_sizes
from parsim.array_types import Array
from parsim.errors import ParsimError

# A state has converged once its rates, over the typical rate, are this share of its size.
_SETTLED = 1e-9
# A species that converges to less than this share of its size is set to 0.
_ABSENT = 1e-10
# Factors are of J less this share of its typical rate, so that they exist at a singular point.
_NUDGE = 1e-7
# The factors are renewed once GMRES needs more iterations than this.
_STALE_ITERATIONS = 12
# A corrector that needs more iterations has had too long a step. A damped search may take more.
_MOST_ITERATIONS, _MOST_DAMPED_ITERATIONS = 8, 50


class State(NamedTuple):
    """Densities `u` with a `value` of the parameter: a point of a branch, or a direction."""

    u: Array
    value: float

    def moved(self, direction: "State", by: float) -> "State":
        return State(self.u + by * direction.u, self.value + by * direction.value)


class SteadySystem:
    """The equations for the steady states of the `members`, while other species stay as they are.

    `laws` say which sums of species are conserved, and `totals` weigh them, island by island.
    `free_levels` are the species that are fixed by their mean.
    """

    def __init__(self, family: Family, members: list[int]) -> None:
        self.family, self.members, first = family, members, family.first
        self.span = family.along.span if family.along else 1.0
        middle = family.at(sum(family.along[1:]) / 2) if family.along else first
        self.laws = neutral.conserved(middle, unknowns := self.unknowns(first.start), first.start)
        self.free_levels = neutral.free_levels(middle, unknowns, first.start)
        self.totals = neutral.total_weights(middle, unknowns, self.laws, first.start)
        levels = np.eye(len(first.start))[self.free_levels]
        self._means = [np.outer(level, first.landscape.mass()) for level in levels]

    def unknowns(self, u: Array) -> Unknowns:
        first = self.family.first
        return Unknowns(first.landscape, self.members, typical_sizes(first.block, u, first.start))

    def dot(self, unknowns: Unknowns, a: State, b: State) -> float:
        """Returns the inner product of two directions. The range and each size count as 1."""
        mean = unknowns.dots(unknowns.pack(a.u), unknowns.pack(b.u))[0] / unknowns.total
        return float(mean + a.value * b.value / self.span**2)

    def unit(self, unknowns: Unknowns, direction: State) -> State:
        length = math.sqrt(self.dot(unknowns, direction, direction))
        return State(direction.u / length, direction.value / length)

    def neutral_modes(self, unknowns: Unknowns, u: Array) -> int:
        """Counts the eigenvalues that are 0 at every state like this one."""
        return len(self.constraint_rows(unknowns, u)) - len(self.free_levels)

    def constraint_rows(self, unknowns: Unknowns, u: Array) -> Array:
        """Returns the neutral directions as orthonormal rows, with the conserved totals first."""
        first, squares = self.family.first, unknowns.scales[:, None] ** 2
        # Packing divides by the scales, and a weight on the unknowns must be multiplied by them.
        rows = [unknowns.pack(weights * squares) for weights in (*self.totals, *self._means)]
        return unknowns.orthonormal([*rows, *neutral.translations(first, unknowns, u)], 1e-3)


class Newton:
    """Finds the steady state on the plane through `guess` that is normal to `normal`.

    With no normal, the parameter is fixed. A vector holds the unknowns. On the first rank the
    border follows them: the multipliers, and the parameter's change as a share of its range.
    """

    def __init__(
        self, system: SteadySystem, guess: State, normal: State | None, cleanup: ExitStack
    ) -> None:
        self._system, self._guess, self._cleanup = system, guess, cleanup
        self._comm, self.unknowns = system.family.comm, (unknowns := system.unknowns(guess.u))
        self._first, self._root = unknowns.pack(guess.u), math.sqrt(unknowns.total)
        self._neutral = system.constraint_rows(unknowns, guess.u)
        normal = normal or State(0 * guess.u, system.span)
        self._rows = np.vstack([self._neutral, unknowns.pack(normal.u) / self._root])
        self._corner = self._root * normal.value / system.span
        self._matrices, self._factors = (cleanup.enter_context(ExitStack()) for _ in range(2))
        self._x = self._joined(self._first, np.zeros(len(self._rows)))
        self._rate, self._is_stale, self.iterations = 0.0, True, 0
        self._linearise(self._x)

    def _joined(self, field: Array, border: Array) -> Array:
        return np.append(field, border) if self._comm.rank == 0 else field

    def _parts(self, x: Array) -> tuple[Array, Array]:
        return x[: self.unknowns.size], self._comm.bcast(x[self.unknowns.size :])

    def _state(self, x: Array) -> State:
        field, border = self._parts(x)
        value = self._guess.value + self._system.span * float(border[-1])
        return State(self.unknowns.unpack(field, self._guess.u), value)

    def _sides(self, state: State) -> tuple[Array, Array]:
        """Returns F over the typical rate, and the constraints' targets. Totals are the start's."""
        problem, unknowns, laws = (
            self._system.family.at(state.value),
            self.unknowns,
            len(self._system.totals),
        )
        aims = unknowns.dots(self._rows, self._first)
        aims[:laws] = unknowns.dots(self._rows[:laws], unknowns.pack(problem.start))
        return unknowns.pack(problem.rate(state.u)) / self._rate, aims

    def _residual(self, x: Array) -> Array:
        field, border = self._parts(x)
        try:
            rate, aims = self._sides(self._state(x))
        except ParsimError:  # An iterate may go where the case has no meaning.
            return np.full(x.size, np.inf)
        misses = self.unknowns.dots(self._rows, field) - aims
        misses[-1] += self._corner * border[-1]
        return self._joined(rate + self._root * border[:-1] @ self._neutral, misses)

    def _linearise(self, x: Array) -> None:
        """Renews J, the border's columns and their Schur complement, and stale factors."""
        state, system, count = self._state(x), self._system, len(self._rows)
        self._matrices.close()
        problem = system.family.at(state.value)
        self.jacobian = jacobian = Jacobian(problem, self.unknowns, state.u, self._matrices)
        self._rate = self._rate or jacobian.typical_rate
        self._columns = np.vstack([self._root * self._neutral, np.zeros(self.unknowns.size)])
        self._corners = np.zeros((count, count))
        if along := system.family.along:
            step = math.copysign(
                1e-7 * min(along.span, abs(state.value) or along.span),
                sum(along[1:]) / 2 - state.value,
            )
            here, there = (self._sides(State(state.u, state.value + by)) for by in (0.0, step))
            self._columns[-1] = (there[0] - here[0]) * along.span / step
            self._corners[:, -1] = (here[1] - there[1]) * along.span / step
        self._corners[-1, -1] = self._corner
        if self._is_stale:
            self._factors.close()
            ksp = jacobian.factorised(_NUDGE * self._rate, self._factors, is_definite=False)
            self._near = petsc.solving(ksp, jacobian.matrix, self._factors)
        self._solved = np.array([-self._rate * self._near(column) for column in self._columns])
        reduced = (
            self._corners - np.array([self.unknowns.dots(self._rows, z) for z in self._solved]).T
        )
        self._schur, self._is_stale = np.nan_to_num(reduced), False

    def _multiply(self, x: Array) -> Array:
        field, border = self._parts(x)
        misses = self.unknowns.dots(self._rows, field) + self._corners @ border
        return self._joined(self.jacobian(field) / self._rate + border @ self._columns, misses)

    def _precondition(self, b: Array) -> Array:
        field, border = self._parts(b)
        free = -self._rate * self._near(field)
        try:
            border = np.linalg.solve(self._schur, border - self.unknowns.dots(self._rows, free))
        except np.linalg.LinAlgError:
            border = np.nan * border
        return self._joined(free - border @ self._solved, border)

    def _solver(self, is_damped: bool) -> tuple[Any, Any]:
        PETSc, cleanup = libraries()[0], self._cleanup
        matrix = petsc.shell_matrix(self._multiply, self._x.size, self._comm, cleanup)
        snes = petsc.owned(cleanup, PETSc.SNES().create(self._comm))

        def residual(snes: Any, x: Any, out: Any) -> None:
            out.array[:] = self._residual(x.array_r)

        def update(snes: Any, x: Any, *matrices: Any) -> None:
            if snes.getIterationNumber():
                self._is_stale = snes.getKSP().getIterationNumber() > _STALE_ITERATIONS
                self._linearise(x.array_r)

        def test(snes: Any, iteration: int, norms: tuple[float, float, float]) -> int:
            size, step, miss = norms
            rounding = 4e-16 * size * (1 + self.jacobian.norm / self._rate)
            is_small = miss <= 1e3 * rounding + _SETTLED * self._root
            if miss <= rounding or (iteration and is_small and step <= 1e3 * _SETTLED * self._root):
                return int(snes.ConvergedReason.CONVERGED_FNORM_ABS)
            return (
                0
                if iteration < (_MOST_DAMPED_ITERATIONS if is_damped else _MOST_ITERATIONS)
                else int(snes.ConvergedReason.DIVERGED_MAX_IT)
            )

        snes.setOptionsPrefix("branch_")
        PETSc.Options()["branch_snes_linesearch_type"] = "bt" if is_damped else "basic"
        snes.setFunction(residual, petsc.owned(cleanup, matrix.createVecLeft()))
        snes.setJacobian(update, matrix)
        snes.setFromOptions()
        del PETSc.Options()["branch_snes_linesearch_type"]
        snes.setConvergenceTest(test)
        petsc.set_up_gmres(snes.getKSP(), self._precondition, 1e-6)
        return snes, matrix

    def solve(self, is_damped: bool = False) -> State:
        """Returns the steady state. With `is_damped`, a line search shortens the steps."""
        self._snes, self._matrix = self._solver(is_damped)
        x = petsc.owned(self._cleanup, self._matrix.createVecRight())
        x.array[:] = self._x
        self._snes.solve(None, x)
        self.iterations, found = self._snes.getIterationNumber(), np.array(x.array_r)
        if self._snes.getConvergedReason() <= 0:
            raise NoSolution("Newton's method did not converge")
        if abs(self._parts(found)[1][:-1]).max(initial=0.0) > 1e-4:
            raise NoSolution("the pattern travels, and is not steady")
        state, block = self._state(found), self.unknowns.block
        state.u[peaks(block, state.u) < _ABSENT * self.unknowns.scales] = 0.0
        if self.iterations and self._system.family.along:  # The tangent needs J at the state.
            self._linearise(self._joined(self.unknowns.pack(state.u), self._parts(found)[1]))
        return state

    def tangent(self) -> State:
        """Returns the branch's unit tangent at the solution, on the side of the normal."""
        ksp, last = self._snes.getKSP(), np.eye(len(self._rows))[-1]
        ksp.setOperators(self._matrix)
        solve = petsc.solving(ksp, self._matrix, self._cleanup)
        field, border = self._parts(solve(self._joined(0 * self._first, self._root * last)))
        if not np.isfinite(border).all():
            raise NoSolution("the branch has no one direction")
        u = self.unknowns.unpack(field, 0 * self._guess.u)
        return self._system.unit(self.unknowns, State(u, self._system.span * float(border[-1])))
