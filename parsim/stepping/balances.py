"""Steady species: 0 = L s + f(s, u, t), solved for s before each rate and after each step."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from sympy import Expr

from parsim.array_types import Array
from parsim.errors import RunError
from parsim.expressions import symbols as sym
from parsim.fields.landscape import Landscape
from parsim.kernels import arrays
from parsim.model import jacobian
from parsim.model.case import Case
from parsim.operators.formulas import Formulas
from parsim.parallel.needs import Fields, Needs
from parsim.solvers import choice, krylov

_MOST_ITERATIONS, _RESTART, _SETTLED = 60, 30, 1e-10
# With no decay, γ is this many times the time that diffusion takes to cross the domain.
_ENDLESS = 1e14


class _Loop(NamedTuple):
    """Steady species that depend on each other, with their reactions' slopes in each other."""

    members: list[int]
    slopes: dict[tuple[int, int], Expr]
    is_linear: bool


def _loops(case: Case) -> list[_Loop]:
    """Each after those that it depends on. `case` holds the balances alone."""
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
        found.append(_Loop(members, slopes, not any(each.has(*unknowns) for each in frozen)))
    return found


def _expressions(case: Case, loop: _Loop) -> list[Expr]:
    return [
        *(case.reactions[i] for i in loop.members),
        *map(sym.finite_or_zero, loop.slopes.values()),
    ]


class _Newton:
    """For one loop. With J the slopes, an iteration solves (-J - L)s = f - J·(the last s).

    S = (I - γL)⁻¹ does that at once if J is the constant -1/γ, and else preconditions GMRES.
    """

    def __init__(self, landscape: Landscape, start: Array, loop: _Loop, work: Array) -> None:
        case, self._block = landscape.case, landscape.block
        self._case, self._loop, self._work, count = case, loop, work, len(loop.members)
        expressions = [*map(landscape.where_live, _expressions(case, loop))]
        self._formulas = Formulas(
            landscape, start, [*expressions, *self._diffusivities(case, loop)]
        )
        self._landscape = landscape
        self._values = self._block.allocate(
            Fields(len(expressions) + len(self._diffusivities(case, loop)))
        )
        self._slopes = dict(zip(loop.slopes, self._values[count:], strict=False))
        groups = [group for group in case.diffusion_groups if group[0] in loop.members]
        self._solvers = [choice.make_solver(landscape, group, start) for group in groups]
        self._formulas.fields(0.0, start, self._values)
        self._gammas = dict.fromkeys(loop.members, 0.0)
        for i in loop.members:
            slope = self._slopes.get((i, i))
            decay = 0.0 if slope is None else landscape.integrals([abs(slope)])[0] / landscape.area
            if (i, i) in loop.slopes and sym.is_constant(loop.slopes[i, i]):
                decay = abs(case.value(loop.slopes[i, i]))
            spread = max(
                (s.largest_diffusivity for s in self._solvers if i in s.group), default=0.0
            )
            slowest = (spread or 1.0) / max(case.domain.lengths) ** 2
            self._gammas[i] = 1 / (decay or slowest / (_ENDLESS if slope is None else 1))
        self._is_direct = count == 1 and all(
            sym.is_constant(slope) and case.value(slope) <= 0 for slope in loop.slopes.values()
        )
        self._right, self._last = np.zeros((2, count, self._block.size))

    @staticmethod
    def _diffusivities(case: Case, loop: _Loop) -> list[Expr]:
        """Their nonlocal terms, which must be kept up to date as well."""
        return sym.nonlocal_terms(case.diffusivities(tuple(loop.members)))

    @functools.cached_property
    def _arnoldi(self) -> krylov.Arnoldi:
        return krylov.Arnoldi(self._block, self._right.size, _RESTART)

    def _precondition(self, rows: Array, guess: Array, density: bool) -> None:
        """rows = S·γ·rows."""
        for i, row in zip(self._loop.members, rows, strict=True):
            np.multiply(row, self._gammas[i], out=self._work[i])
        for solver in self._solvers:
            solver.solve(self._gammas[solver.group[0]], self._work, guess, density)
        for i, row in zip(self._loop.members, rows, strict=True):
            row[:] = self._work[i]

    def _add_slopes(self, rows: Array, sign: float, given: Array) -> None:
        members = self._loop.members
        for (i, j), slope in self._slopes.items():
            arrays.add_product(rows[members.index(i)], sign, slope, given[members.index(j)])

    def _operator(self, given: Array, out: Array) -> None:
        """x - S·(x + γJx)."""
        x, rows = given.reshape(self._right.shape), out.reshape(self._right.shape)
        for i, row, own in zip(self._loop.members, rows, x, strict=True):
            np.divide(own, self._gammas[i], out=row)
        self._add_slopes(rows, 1.0, x)
        self._precondition(rows, self._work, density=False)
        np.subtract(x, rows, out=rows)

    def _by_cell(self) -> Array:
        members, count = self._loop.members, len(self._right)
        matrices = np.zeros((self._block.size, count, count))
        for (i, j), slope in self._slopes.items():
            matrices[:, members.index(i), members.index(j)] = -slope
        # Where a slope is 0, as outside the habitat, a step of γ moves on from there.
        flat = ~(abs(np.linalg.det(matrices)) > 0)
        matrices[flat] = np.diag([1 / self._gammas[i] for i in members])
        return self._last + np.linalg.solve(matrices, self._values[:count].T[..., None])[..., 0].T

    def _iterate(self, t: float, u: Array) -> Array:
        self._formulas.fields(t, u, self._values)
        if not self._solvers:
            return self._by_cell()
        for solver in self._solvers:
            solver.freeze(t, u)
        self._right[:] = self._values[: len(self._right)]
        self._add_slopes(self._right, -1.0, self._last)
        self._precondition(self._right, u, density=True)
        if self._is_direct:
            return self._right
        x, tolerance = self._last.copy(), max(self._case.method.tolerance, 1e-13)
        outcome = krylov.gmres(
            self._arnoldi, self._operator, self._right.reshape(-1), x.reshape(-1), 10 * tolerance
        )
        return x if outcome is krylov.Convergence.REACHED else x * math.nan

    def settle(self, t: float, u: Array) -> bool:
        members = self._loop.members
        for _ in range(_MOST_ITERATIONS):
            for i, row in zip(members, self._last, strict=True):
                row[:] = u[i]
            for i, row in zip(members, self._iterate(t, u), strict=True):
                u[i] = row
            self._last -= [u[i] for i in members]
            found = [arrays.peak(row) for row in (*self._last, *(u[i] for i in members))]
            changes, peaks = self._block.global_max(np.array(found)).reshape(2, -1)
            if not np.isfinite(peaks).all():
                return False
            if self._loop.is_linear or (changes <= _SETTLED * peaks).all():
                for solver in self._solvers:  # its error in an empty region could be amplified
                    (i,) = solver.group
                    arrays.flush(u[i], solver.error_share * peaks[members.index(i)])
                return True
        return False


class Balances:
    @staticmethod
    def needs(case: Case, split: tuple[int, ...]) -> Iterator[Needs]:
        yield {"work": Fields(len(case.species))}
        yield from choice.needs(balances := case.balances, split)
        for loop in _loops(balances):
            count, constant = len(loop.members), all(map(sym.is_constant, loop.slopes.values()))
            yield {"values": Fields(3 * count + len(loop.slopes))}
            yield {"Krylov vectors": Fields(count * _RESTART, filled=0.0 if constant else 0.5)}
            yield from Formulas.needs(case, split, _expressions(balances, loop))

    def __init__(self, landscape: Landscape, start: Array) -> None:
        """Also settles `start`."""
        self._case, balances = landscape.case, landscape.case.balances
        choice.check_available(balances)
        choice.prepare(landscape.with_own_nonlocal_fields(balances))
        work, self._loops = landscape.block.allocate(Fields(len(start))), []
        for loop in _loops(balances):
            self._loops.append(
                _Newton(landscape.with_own_nonlocal_fields(balances), start, loop, work)
            )
            if not self._loops[-1].settle(0.0, start):
                raise self.failure(0.0, loop.members)

    def failure(self, t: float, members: list[int] | None = None) -> RunError:
        names = ", ".join(self._case.names[i] for i in members or self._case.steady)
        return RunError(
            f"No balance was found for the steady species {names} at t = {t:.6g}. There may be "
            "none: check that it decays. If there is one, give a guess as its `initial`."
        )

    def settle(self, t: float, u: Array, guess: Array) -> None:
        """Where there is no balance it leaves NaN, so that a step is retaken or reported."""
        for i in self._case.steady if guess is not u else ():
            u[i] = guess[i]
        if not all(loop.settle(t, u) for loop in self._loops):
            u[list(self._case.steady)] = math.nan
