"""Newton's method for F(u, λ) = 0, by PETSc's SNES.

Each neutral direction adds a constraint and a multiplier, and so does the parameter. These border
the Jacobian. GMRES solves that system, preconditioned by eliminating the border from factors of J.
"""

import math
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from parsim.analysis.spatial.family import Family
from parsim.analysis.spatial.linear import petsc
from parsim.analysis.spatial.linear.jacobian import Jacobian
from parsim.analysis.spatial.linear.petsc import NoSolution
from parsim.analysis.spatial.problem import Unknowns, libraries, peaks, typical_sizes
from parsim.analysis.spatial.states import neutral
from parsim.array_types import Array
from parsim.errors import ParsimError

_SETTLED, _ABSENT = 1e-9, 1e-10
# Factors are of J less this share of its pace, so that they exist at a singular point.
_NUDGE = 1e-7
_STALE_ITERATIONS = 12


class State(NamedTuple):
    """A point of a branch, or a direction along one."""

    u: Array
    value: float

    def moved(self, direction: "State", by: float) -> "State":
        return State(self.u + by * direction.u, self.value + by * direction.value)


class SteadySystem:
    """The steady states of some species, while the others stay as they are."""

    def __init__(self, family: Family, members: list[int]) -> None:
        self.family, self.members, first = family, members, family.first
        self.span = family.along.span if family.along else 1.0
        middle = family.at(sum(family.along[1:]) / 2) if family.along else first
        self.laws = neutral.conserved(middle, self.unknowns(first.start), first.start)

    def unknowns(self, u: Array) -> Unknowns:
        first = self.family.first
        return Unknowns(first.landscape, self.members, typical_sizes(first.block, u, first.start))

    def dot(self, unknowns: Unknowns, a: State, b: State) -> float:
        """Of directions, in which the range and each species' size count as 1."""
        mean = unknowns.dots(unknowns.pack(a.u), unknowns.pack(b.u))[0] / unknowns.total
        return float(mean + a.value * b.value / self.span**2)

    def unit(self, unknowns: Unknowns, direction: State) -> State:
        length = math.sqrt(self.dot(unknowns, direction, direction))
        return State(direction.u / length, direction.value / length)

    def neutral_rows(self, unknowns: Unknowns, u: Array) -> Array:
        first = self.family.first
        rows = neutral.total_weights(first, unknowns, self.laws)
        return unknowns.orthonormal([*rows, *neutral.translations(first, unknowns, u)], 1e-3)


class Newton:
    """Finds the steady state on the plane through `guess` that is normal to `normal`.

    With no normal, the parameter is fixed. A vector holds the unknowns, and on the first rank then
    the multipliers and the parameter's change over its range.
    """

    def __init__(
        self, system: SteadySystem, guess: State, normal: State | None, cleanup: ExitStack
    ) -> None:
        self._system, self._guess, self._cleanup = system, guess, cleanup
        self._comm, self.unknowns = system.family.comm, (unknowns := system.unknowns(guess.u))
        self._first, self._root = unknowns.pack(guess.u), math.sqrt(unknowns.total)
        self._neutral = system.neutral_rows(unknowns, guess.u)
        normal = normal or State(0 * guess.u, system.span)
        self._rows = np.vstack([self._neutral, unknowns.pack(normal.u) / self._root])
        self._corner = self._root * normal.value / system.span
        self._matrices, self._factors = (cleanup.enter_context(ExitStack()) for _ in range(2))
        self._x = self._joined(self._first, np.zeros(len(self._rows)))
        self._pace, self._is_stale, self.iterations = 0.0, True, 0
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
        """F over the pace, and what the constraints should come to. Totals are the start's."""
        problem, unknowns, laws = (
            self._system.family.at(state.value),
            self.unknowns,
            len(self._system.laws),
        )
        aims = unknowns.dots(self._rows, self._first)
        aims[:laws] = unknowns.dots(self._rows[:laws], unknowns.pack(problem.start))
        return unknowns.pack(problem.rate(state.u)) / self._pace, aims

    def _residual(self, x: Array) -> Array:
        field, border = self._parts(x)
        try:
            rate, aims = self._sides(self._state(x))
        except ParsimError:  # an iterate may go where the case has no meaning
            return np.full(x.size, np.inf)
        misses = self.unknowns.dots(self._rows, field) - aims
        misses[-1] += self._corner * border[-1]
        return self._joined(rate + self._root * border[:-1] @ self._neutral, misses)

    def _linearise(self, x: Array) -> None:
        state, system, count = self._state(x), self._system, len(self._rows)
        self._matrices.close()
        problem = system.family.at(state.value)
        self.jacobian = jacobian = Jacobian(problem, self.unknowns, state.u, self._matrices)
        self._pace = self._pace or jacobian.pace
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
            ksp = jacobian.factorised(_NUDGE * self._pace, self._factors, is_definite=False)
            self._near = petsc.on_arrays(
                petsc.checked(ksp, ksp.solve), jacobian.matrix, self._factors
            )
        self._solved = np.array([-self._pace * self._near(column) for column in self._columns])
        reduced = (
            self._corners - np.array([self.unknowns.dots(self._rows, z) for z in self._solved]).T
        )
        self._schur, self._is_stale = np.nan_to_num(reduced), False

    def _multiply(self, x: Array) -> Array:
        field, border = self._parts(x)
        misses = self.unknowns.dots(self._rows, field) + self._corners @ border
        return self._joined(self.jacobian(field) / self._pace + border @ self._columns, misses)

    def _precondition(self, b: Array) -> Array:
        field, border = self._parts(b)
        free = -self._pace * self._near(field)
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
            rounding = 4e-16 * size * (1 + self.jacobian.norm / self._pace)
            is_small = miss <= 1e3 * rounding + _SETTLED * self._root
            if miss <= rounding or (iteration and is_small and step <= 1e3 * _SETTLED * self._root):
                return int(snes.ConvergedReason.CONVERGED_FNORM_ABS)
            return (
                0
                if iteration < (50 if is_damped else 8)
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
        """Afterward `jacobian` is that of the state."""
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
        if self.iterations:
            self._linearise(self._joined(self.unknowns.pack(state.u), self._parts(found)[1]))
        return state

    def tangent(self) -> State:
        """At the solution, on the side of the normal."""
        ksp, last = self._snes.getKSP(), np.eye(len(self._rows))[-1]
        ksp.setOperators(self._matrix)
        solve = petsc.on_arrays(petsc.checked(ksp, ksp.solve), self._matrix, self._cleanup)
        field, border = self._parts(solve(self._joined(0 * self._first, self._root * last)))
        if not np.isfinite(border).all():
            raise NoSolution("the branch has no one direction")
        u = self.unknowns.unpack(field, 0 * self._guess.u)
        return self._system.unit(self.unknowns, State(u, self._system.span * float(border[-1])))
