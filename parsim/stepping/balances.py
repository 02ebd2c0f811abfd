"""This module solves for the steady species, before each rate and after each step.

A steady species s obeys 0 = L s + f(s, u, t), where L is its diffusion and f its reaction. Species
that depend on each other form a loop, which is solved as one system. The loops are solved in turn.

A linear loop takes one solve. A nonlinear one takes Newton's method, which alone can jump over a
pole to a negative root, or diverge. So from a non-negative guess, these are tried in order:

1. Newton's method, with its iterates kept non-negative.
2. Relaxation along ds/dτ = L s + f (pseudo-transient continuation), and then Newton's method.
3. Both again without regard to sign, since there seems to be no non-negative solution.

An answer is accepted only if the residual of its equation is small.
"""

import functools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from sympy import Expr

from parsim.array_types import Array
from parsim.casefile.rules import has_free_level
from parsim.errors import RunError
from parsim.expressions import symbols as sym
from parsim.fields.landscape import Landscape
from parsim.kernels import arrays
from parsim.model import jacobian
from parsim.model.case import Case
from parsim.operators.formulas import Formulas
from parsim.parallel.needs import Fields, Needs
from parsim.solvers import choice, krylov

if TYPE_CHECKING:
    from parsim.solvers.petsc import PetscSolver

# Nonlocal terms and diffusivities are left out of the Jacobian, so convergence may be only linear.
_MOST_ITERATIONS = 60
# Newton's method has converged when it changes a species by under this share of its peak, and the
# residual is under the second share of the size of the reaction's terms.
_SETTLED, _RESIDUAL = 1e-10, 1e-6
# A solution that tends to 0 everywhere is measured against this share of the guess and its terms.
_VANISHED = 1e-6
# A field counts as non-negative down to this share of its peak, which allows for a solver's error.
_NEGATIVE = 1e-9
# Where Newton's method would make a density negative, it keeps this share of its last value. That
# stays clear of 0, where a root's slope is infinite.
_KEPT_SHARE = 0.1
# Relaxation takes up to this many rounds of so many steps, and tries Newton's method after each.
_ROUNDS, _STEPS_IN_A_ROUND = 8, 12
# Its step grows by the first factor after a success, and shrinks by the second after a failure.
_STEP_GROWTH, _STEP_CUT = 2.0, 8.0
# GMRES restarts after this many vectors. Its operator is itself a solve, so it aims at this many
# times that solve's tolerance, which rounding keeps from being under _LEAST_TOLERANCE.
_RESTART, _SOLVE_TOLERANCES, _LEAST_TOLERANCE = 30, 10, 1e-13
# Without a decay, γ is this many times the time that diffusion takes to cross the domain, so that
# (I - γL)⁻¹γ is -L⁻¹ to rounding. With a free level L is singular, and the second number is used.
_ENDLESS, _FREE_LEVEL_CROSSINGS = 1e14, 100.0
# With a free level, the source's mean must be under this share of the size of its terms. A solution
# that exceeds the second multiple of its preconditioned source comes from a singular system.
_ZERO_MEAN, _SINGULAR = 1e-8, 1e6
# A decay goes into PETSc's matrix if it is everywhere at least this share of its first mean. The
# matrix is then positive definite, and far from singular on every island.
_LEAST_DECAY = 1e-3


class _Loop(NamedTuple):
    """Steady species that depend on each other.

    `slopes` holds the entries ∂f_i/∂s_j of their Jacobian J. With `has_free_level`, the loop is one
    species whose equation fixes it only up to a constant.
    """

    members: list[int]
    slopes: dict[tuple[int, int], Expr]
    is_linear: bool
    has_free_level: bool


def _loops(case: Case) -> list[_Loop]:
    """Returns the loops, each after those that it depends on. `case` holds the balances alone."""
    steady = [i for i, f in enumerate(case.reactions) if f != 0 or i in case.diffusing]
    pairs = [(i, j) for i, j in jacobian.dependencies(case) if j in steady]
    found = []
    for members in jacobian.feedback_loops(len(case.species), pairs):
        if members[0] not in steady:
            continue
        entries, unknowns = jacobian.of_reactions(case).local, list(map(sym.species, members))
        slopes = {(i, j): e for (i, j), e in entries.items() if i in members and j in members}
        terms = [term for i in members for _, term in case.species[i].terms()]
        frozen = [*slopes.values(), *case.diffusivities(tuple(members))]
        frozen += [part for term in terms for part in term.atoms(sym.Nonlocal, sym.Stepwise)]
        is_linear = not any(each.has(*unknowns) for each in frozen)
        found.append(_Loop(members, slopes, is_linear, has_free_level(case, members[0])))
    return found


def _size_of_terms(expression: Expr) -> Expr:
    """Returns what an expression would be if none of its terms cancelled."""
    if expression.is_Add or expression.is_Mul:
        return expression.func(*map(_size_of_terms, expression.args))
    return sym.Magnitude(expression)


def _expressions(case: Case, loop: _Loop) -> list[Expr]:
    """Returns the loop's reactions, then the sizes of their terms, and then its slopes."""
    reactions = [case.reactions[i] for i in loop.members]
    slopes = map(sym.finite_or_zero, loop.slopes.values())
    return [*reactions, *map(_size_of_terms, reactions), *slopes]


class _Linearisation:
    """Evaluates a loop's equation at a state s₀, and solves its linearisation there.

    That is (σ - J - L)s = f + (σ - J)s₀. With σ = 0 this is a step of Newton's method, and
    otherwise an implicit step of 1/σ along ds/dτ = L s + f. The solvers of implicit diffusion apply
    S = (I - γL)⁻¹. That solves the system at once if σ - J is the constant 1/γ, and otherwise
    preconditions GMRES. PETSc can also take one species' varying decay into its matrix.

    `point` (s₀), `reactions` (f) and `term_sizes` are indexed [member of the loop, cell].
    """

    def __init__(self, landscape: Landscape, start: Array, loop: _Loop, work: Array) -> None:
        case, self._block = landscape.case, landscape.block
        self._case, self._landscape, self._loop, self._work = case, landscape, loop, work
        # The nonlocal terms in the diffusivities must be kept up to date as well.
        expressions = [*map(landscape.where_live, _expressions(case, loop))]
        expressions += sym.nonlocal_terms(case.diffusivities(tuple(loop.members)))
        self._formulas = Formulas(landscape, start, expressions)
        self._values, count = self._block.allocate(Fields(len(expressions))), len(loop.members)
        self.reactions, self.term_sizes, slopes = np.split(self._values, [count, 2 * count])
        self._slopes = dict(zip(loop.slopes, slopes, strict=False))
        groups = [group for group in case.diffusion_groups if group[0] in loop.members]
        self.solvers = [choice.make_solver(landscape, group, start) for group in groups]
        self._right, self.point = np.zeros((2, count, self._block.size))
        self.evaluate(0.0, start)
        self.time_scales = {i: self._time_scale(i) for i in loop.members}
        self._gammas, self._shift = self.time_scales, 0.0
        # The preconditioner is the exact inverse only if γ is 1 over a decay rate that is not 0.
        decays = all(sym.is_constant(s) and case.value(s) < 0 for s in loop.slopes.values())
        self._is_direct = count == 1 and decays and not loop.has_free_level
        by_petsc = [solver.name for solver in self.solvers] == ["petsc"]
        self._may_assemble = by_petsc and count == 1 and loop.is_linear and not self._is_direct

    def _time_scale(self, i: int) -> float:
        """Returns γ for species i: 1 over its mean decay rate, or else a time of diffusion."""
        case, slope = self._case, self._loop.slopes.get((i, i))
        spread = max((s.largest_diffusivity for s in self.solvers if i in s.group), default=0.0)
        slowest = (spread or 1.0) / max(case.domain.lengths) ** 2
        if slope is None:
            return 1 / (
                slowest / (_FREE_LEVEL_CROSSINGS if self._loop.has_free_level else _ENDLESS)
            )
        if sym.is_constant(slope):
            return 1 / (abs(case.value(slope)) or slowest)
        return 1 / (self._mean(abs(self._slopes[i, i])) or slowest)

    def _mean(self, field: Array) -> float:
        return float(self._landscape.integrals([field])[0]) / self._landscape.area

    def _add_constant(self, field: Array, value: float) -> None:
        inside = self._landscape.inside
        field += value if inside is None else value * inside

    def evaluate(self, t: float, u: Array) -> None:
        """Makes the loop's rows of u the point s₀, and evaluates f and J there."""
        for i, row in zip(self._loop.members, self.point, strict=True):
            row[:] = u[i]
        self._formulas.fields(t, u, self._values)

    def add_slopes(self, rows: Array, sign: float, given: Array) -> None:
        """Adds sign·J·given to `rows`."""
        members = self._loop.members
        for (i, j), slope in self._slopes.items():
            arrays.add_product(rows[members.index(i)], sign, slope, given[members.index(j)])

    def solve(self, t: float, u: Array, shift: float = 0.0) -> Array:
        """Returns the solution s for σ = `shift`, or NaN if there is none. u must hold s₀."""
        self._shift, scales = shift, self.time_scales
        self._gammas = {i: 1 / (1 / each + shift) if shift else each for i, each in scales.items()}
        if not self.solvers:
            return self._solve_by_cell()
        for solver in self.solvers:
            solver.freeze(t, u)
        right = self._right
        right[:] = self.reactions + shift * self.point if shift else self.reactions
        self.add_slopes(right, -1.0, self.point)
        if self._loop.has_free_level:
            self._remove_mean_of_source(t, right[0])
        if self._may_assemble and self._decays_everywhere():
            return self._solve_assembled(right, u)
        self._precondition(right, u, density=True)
        if self._is_direct:
            return right
        x = self.point.copy()
        tolerance = _SOLVE_TOLERANCES * max(self._case.method.tolerance, _LEAST_TOLERANCE)
        if self._loop.has_free_level:
            x.fill(0.0)  # A guess could leave another constant on each island.
        outcome = krylov.gmres(self._arnoldi, self._operator, right.ravel(), x.ravel(), tolerance)
        is_solved = outcome is krylov.Convergence.REACHED
        if self._loop.has_free_level:
            self._add_constant(x[0], -self._mean(x[0]))
            found, given = self._block.global_max(np.array([*map(arrays.peak, (*x, *right))]))
            is_solved &= found <= _SINGULAR * given
        return x if is_solved else x * math.nan

    def _decays_everywhere(self) -> bool:
        (i,), live = self._loop.members, self._landscape.live
        if (slope := self._slopes.get((i, i))) is None:
            return False
        weak = slope * self.time_scales[i] > -_LEAST_DECAY
        count = np.count_nonzero(weak if live is None else weak * live)
        return not self._block.global_sum(np.array([float(count)]))[0]

    def _solve_assembled(self, right: Array, guess: Array) -> Array:
        """Solves for one species at once, as (I - γa - γL)s = γ·right with a = J + 1/γ - σ."""
        (i,), solver = self._loop.members, cast("PetscSolver", self.solvers[0])
        growth = self._slopes[i, i] + 1 / self.time_scales[i]
        np.multiply(right[0], self._gammas[i], out=self._work[i])
        solver.solve(self._gammas[i], self._work, guess, growth=growth)
        return self._work[i, None]

    def _remove_mean_of_source(self, t: float, source: Array) -> None:
        """Removes what rounding left of the mean. With any more than that, nothing balances."""
        mean = self._mean(source)
        if abs(mean) > _ZERO_MEAN * self._mean(self.term_sizes[0]):
            name = self._case.names[self._loop.members[0]]
            raise RunError(
                f"species.{name}.reaction has the mean {mean:.3g} at t = {t:.6g}. Nothing removes "
                "this steady species, so it has a balance only if that mean is 0. Subtract the "
                'mean, as in "u - mean(u)", or give it a decay or a wall that holds a value.'
            )
        self._add_constant(source, -mean)

    @functools.cached_property
    def _arnoldi(self) -> krylov.Arnoldi:
        return krylov.Arnoldi(self._block, self._right.size, _RESTART)

    def _precondition(self, rows: Array, guess: Array, density: bool) -> None:
        """Replaces `rows` by S·γ·rows."""
        for i, row in zip(self._loop.members, rows, strict=True):
            np.multiply(row, self._gammas[i], out=self._work[i])
        for solver in self.solvers:
            solver.solve(self._gammas[solver.group[0]], self._work, guess, density)
        for i, row in zip(self._loop.members, rows, strict=True):
            row[:] = self._work[i]

    def _operator(self, given: Array, out: Array) -> None:
        """Applies the preconditioned operator, S·γ·(σ - J - L)x = x - S·γ·(x/γ - σx + Jx).

        Since 1/γ - σ is 1 over the species' time scale, that is all that x is divided by.
        """
        x, rows = given.reshape(self._right.shape), out.reshape(self._right.shape)
        for i, row, own in zip(self._loop.members, rows, x, strict=True):
            np.divide(own, self.time_scales[i], out=row)
        self.add_slopes(rows, 1.0, x)
        self._precondition(rows, self._work, density=False)
        np.subtract(x, rows, out=rows)
        if self._loop.has_free_level:  # Adding the mean makes the operator regular.
            self._add_constant(rows[0], self._mean(x[0]))

    def _solve_by_cell(self) -> Array:
        """Solves a loop without diffusion, which is a small dense system in each cell."""
        members, count = self._loop.members, len(self._right)
        matrices = np.zeros((self._block.size, count, count))
        for (i, j), slope in self._slopes.items():
            matrices[:, members.index(i), members.index(j)] = -slope
        matrices += self._shift * np.eye(count)
        # Where the matrix is singular, as outside the habitat, an explicit step of γ moves on.
        singular = ~(abs(np.linalg.det(matrices)) > 0)
        matrices[singular] = np.diag([1 / self._gammas[i] for i in members])
        return self.point + np.linalg.solve(matrices, self.reactions.T[..., None])[..., 0].T


class _LoopSolver:
    """Solves one loop, by the strategy at the top of this module. All ranks call together."""

    def __init__(self, landscape: Landscape, start: Array, loop: _Loop, work: Array) -> None:
        self._linear = _Linearisation(landscape, start, loop, work)
        self._block, self._loop, self._members = landscape.block, loop, loop.members
        self._all_cells = np.array([[0, self._block.size]])

    def _peaks(self, *stacks: Array) -> Array:
        """Returns the largest magnitudes over all ranks, as [stack, member]. NaN gives infinity."""
        rows = stacks[0] if len(stacks) == 1 else np.concatenate(stacks)
        found = arrays.summarise(rows, self._all_cells, squares=False).max(axis=1)
        return self._block.global_max(found).reshape(len(stacks), -1)

    def settle(self, t: float, u: Array) -> bool:
        """Replaces the guess in the loop's rows of u by a solution. Returns whether it could."""
        found = self._solve_linear(t, u) if self._loop.is_linear else self._solve_nonlinear(t, u)
        if found is None:
            return False
        for solver in self._linear.solvers:  # Its error in an empty region could be amplified.
            (i,) = solver.group
            arrays.flush(u[i], solver.error_share * found[self._members.index(i)])
        return True

    # Each of these returns the peaks of the solution that it leaves in u, or None if it fails.

    def _solve_linear(self, t: float, u: Array) -> Array | None:
        linear = self._linear
        linear.evaluate(t, u)
        for i, row in zip(self._members, solution := linear.solve(t, u), strict=True):
            u[i] = row
        (peaks,) = self._peaks(solution)
        # Without diffusion, a cell whose decay is 0 has no solution unless its source is 0 too.
        is_sure = linear.solvers or all(map(sym.is_constant, self._loop.slopes.values()))
        is_solved = np.isfinite(peaks).all() and (is_sure or self._has_small_residual(t, u))
        return peaks if is_solved else None

    def _solve_nonlinear(self, t: float, u: Array) -> Array | None:
        guess = u[self._members]
        scales, dips = self._peaks(guess, np.minimum(guess, 0.0))
        non_negative = dips <= _NEGATIVE * scales
        attempts = [non_negative]
        if non_negative.any():  # If no such solution is found, one of any sign will do.
            attempts.append(np.zeros_like(non_negative))
        for keeps_sign in attempts:
            start, step = guess, min(self._linear.time_scales.values())
            for rounds_left in range(_ROUNDS, -1, -1):
                u[self._members] = start
                if (peaks := self._newton(t, u, keeps_sign, scales)) is not None:
                    return peaks
                if rounds_left:
                    start, step = self._relax(t, u, start, step, keeps_sign)
        return None

    def _newton(self, t: float, u: Array, keeps_sign: np.ndarray, scales: Array) -> Array | None:
        """Iterates from u. `keeps_sign` marks the members that must stay non-negative."""
        linear = self._linear
        for iteration in range(_MOST_ITERATIONS):
            linear.evaluate(t, u)
            new = linear.solve(t, u)
            u[self._members] = kept = self._non_negative(new, keeps_sign)
            peaks, newton_step, clipped_step, sizes = self._peaks(
                kept, new - linear.point, kept - linear.point, linear.term_sizes
            )
            if not iteration:
                least_sizes = _VANISHED * sizes
            small = _SETTLED * np.maximum(peaks, _VANISHED * scales)
            if not np.isfinite(newton_step).all():
                return None
            if (clipped_step <= small).all():
                if (newton_step > np.maximum(small, _NEGATIVE * peaks) + clipped_step).any():
                    return None  # Only the sign holds it back.
                if self._has_small_residual(t, u, least_sizes):
                    return peaks
        return None

    def _non_negative(self, new: Array, keeps_sign: np.ndarray) -> Array:
        crossed = keeps_sign[:, None] & (new < 0)
        return np.where(crossed, _KEPT_SHARE * np.maximum(self._linear.point, 0.0), new)

    def _nonlinear_remainder(self, t: float, u: Array) -> Array:
        """Returns f(s) - f(s₀) - J·(s - s₀) for the s in u, and makes s the new point."""
        linear = self._linear
        predicted = linear.reactions.copy()
        linear.add_slopes(predicted, 1.0, u[self._members] - linear.point)
        linear.evaluate(t, u)
        return linear.reactions - predicted

    def _has_small_residual(self, t: float, u: Array, least_sizes: Array | float = 0.0) -> bool:
        """Tests the result of a Newton step. A small step proves nothing where a slope is huge.

        The step solved the linearised equation, so its residual is the nonlinear remainder.
        """
        linear = self._linear
        remainder = self._nonlinear_remainder(t, u)
        residual = remainder if linear.solvers else linear.reactions
        residuals, sizes = self._peaks(residual, linear.term_sizes)
        return bool((residuals <= _RESIDUAL * np.maximum(sizes, least_sizes)).all())

    def _relax(
        self, t: float, u: Array, start: Array, step: float, keeps_sign: np.ndarray
    ) -> tuple[Array, float]:
        """Takes a round of implicit steps along ds/dτ = L s + f. Returns the state and next step.

        A step stands if the linearisation held over it: its remainder is no larger than ds/dτ.
        """
        linear = self._linear
        for _ in range(_STEPS_IN_A_ROUND):
            u[self._members] = start
            linear.evaluate(t, u)
            u[self._members] = new = self._non_negative(linear.solve(t, u, 1 / step), keeps_sign)
            remainder = self._nonlinear_remainder(t, u)
            remainders, rates = self._peaks(remainder, (new - start) / step).max(axis=1)
            if remainders <= rates < math.inf:
                start, step = new, step * _STEP_GROWTH
            else:
                step /= _STEP_CUT
        return start, step


class Balances:
    """Solves for all the steady species of a case. All ranks must call together."""

    @staticmethod
    def needs(case: Case, split: tuple[int, ...]) -> Iterator[Needs]:
        yield {"work": Fields(len(case.species))}
        yield from choice.needs(balances := case.balances, split)
        for loop in _loops(balances):
            count, constant = len(loop.members), all(map(sym.is_constant, loop.slopes.values()))
            # GMRES touches about half of its vectors, and none if the solve is direct.
            filled = 0.0 if constant and not loop.has_free_level else 0.5
            # Each member has its reaction, its term sizes, its point and its right side.
            yield {"values": Fields(4 * count + len(loop.slopes))}
            # This counts the temporary arrays of a Newton step, which NumPy allocates.
            yield {"iterates": Fields(0 if loop.is_linear else 9 * count)}
            yield {"Krylov vectors": Fields(count * _RESTART, filled=filled)}
            yield from Formulas.needs(case, split, _expressions(balances, loop))

    def __init__(self, landscape: Landscape, start: Array) -> None:
        """Also solves for the steady species of `start`, whose values there are the first guess."""
        self._case, balances = landscape.case, landscape.case.balances
        choice.check_available(balances)
        choice.prepare(landscape.with_own_nonlocal_fields(balances))
        work, self._loops = landscape.block.allocate(Fields(len(start))), []
        for loop in _loops(balances):
            self._loops.append(
                _LoopSolver(landscape.with_own_nonlocal_fields(balances), start, loop, work)
            )
            if not self._loops[-1].settle(0.0, start):
                raise self.failure(0.0, loop.members)

    def failure(self, t: float, members: list[int] | None = None) -> RunError:
        names = ", ".join(self._case.names[i] for i in members or self._case.steady)
        return RunError(
            f"No balance was found for the steady species {names} at t = {t:.6g}. There may be "
            "none: check that it decays, or else that its source has mean 0 on each island. If "
            "there is one, give a guess as its `initial`."
        )

    def settle(self, t: float, u: Array, guess: Array) -> None:
        """Solves for the steady species of u, starting from their values in `guess`.

        If there is no solution it leaves NaN, so that the step is retaken or reported.
        """
        for i in self._case.steady if guess is not u else ():
            u[i] = guess[i]
        if not all(loop.settle(t, u) for loop in self._loops):
            u[list(self._case.steady)] = math.nan
