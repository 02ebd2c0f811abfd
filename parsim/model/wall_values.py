"""Finds the densities on a wall from those in the cell beside it, for all species together.

The wall lies half a cell from the cell's centre. Write u for the densities in the cell, w for those
on the wall, and h for the spacing. Each species that diffuses has one equation for w:

    value (Dirichlet)         w_i = g_i(w)
    flux (Neumann or Robin)   v_i·w_i + q_i(w) = g_i(w)
    outflow                   q_i(w) = 0

Here g_i is the case's formula, which is 0 for a zero-flux wall, and v_i is the inward velocity. The
inward diffusive flux is q_i(w) = (Σ_j D_ij·(w_j - u_j) + (m_i·w_i on the wall) - m_i·u_i)/(h/2).

One step of Newton's method solves these equations, symbolically. That is exact if they are linear,
however fast an exchange between species is. Otherwise its error is O(h²), since w - u is O(h).
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import sympy
from sympy import Expr, S

from parsim.expressions import symbols as sym
from parsim.model.case import Species
from parsim.model.jacobian import feedback_loops
from parsim.model.walls import WallCondition

Densities = Mapping[Expr, Expr]  # a value for each of some density symbols
# Symbolic elimination grows exponentially with the couplings between species. This many allow four
# species that all depend on each other, or a chain of seven.
_MOST_COUPLINGS = 12


def with_densities(expression: Expr, densities: Densities) -> Expr:
    """Substitutes densities. Nonlocal terms keep the values that they have in the cell."""
    return expression.xreplace({**{t: t for t in expression.atoms(sym.Nonlocal)}, **densities})


def positive_part(a: Expr) -> Expr:
    return max(a, S.Zero) if a.is_Number else sym.Larger(a, 0)


class BoundaryFace(NamedTuple):
    """The faces of a wall or a coast that look toward one end of an axis.

    `share` is their area over the volume of the cell beside them, which is 1/h between cell
    centres. It is 0 in all other cells. With `nodes`, the grid's points lie on the wall itself.
    """

    axis: int
    high: int
    share: Expr
    nodes: bool

    def moved(self, expression: Expr, kept: tuple[type, ...] = (sym.Nonlocal,)) -> Expr:
        """Moves the coordinate from the cell's centre to the wall, except in parts to be `kept`."""
        if self.nodes:
            return expression
        x = sym.COORDINATES[self.axis]
        on_wall = x + (2 * self.high - 1) * sym.Ratio(1, 2 * self.share)
        return expression.xreplace({**{t: t for t in expression.atoms(*kept)}, x: on_wall})

    def inward_velocity(self, species: Species) -> Expr:
        along = species.velocity[self.axis] if species.velocity else S.Zero
        return (1 - 2 * self.high) * self.moved(along)

    def diffusivity(self, species: Species, j: int) -> Expr:
        return sym.along(species.diffusion[j], self.axis)

    def motility_on_wall(self, species: Species) -> Expr:
        """Returns the motility on the wall. A jump that lies exactly there is not crossed."""
        return self.moved(species.motility, kept=(sym.Nonlocal, sym.Stepwise))


class _NewtonRow(NamedTuple):
    """One row of Newton's linear system, Σ_j row[j]·change_j = residual.

    `conductance` is the part of the diagonal entry that does not come from the wall's formula.
    Where `active` is 0, nothing carries the species to the wall, and its change is 0.
    """

    row: dict[int, Expr]
    residual: Expr
    conductance: Expr
    active: Expr


class WallValues:
    """The densities on one wall. `conditions` holds each species' condition there.

    `start` is where Newton's method starts: at the formula's value for a species whose value the
    wall sets, and otherwise at the value in the cell, which it leaves out.
    """

    def __init__(
        self, everyone: Sequence[Species], conditions: Sequence[WallCondition], face: BoundaryFace
    ) -> None:
        self._everyone, self._conditions, self._face = everyone, conditions, face
        self.diffusing = [
            j
            for j, each in enumerate(everyone)
            if each.motility != 0
            or any(entry != 0 for entry in each.diffusion)
            or any(other.diffusion[j] != 0 for other in everyone)
        ]
        self._unknowns = [] if face.nodes else self.diffusing
        self.start = {
            sym.species(j): face.moved(conditions[j].value)
            for j in self._unknowns
            if conditions[j].wall.level is not None
        }

    def _slopes(self, expression: Expr) -> dict[int, Expr]:
        """Differentiates by each unknown density, at the start."""
        present = (j for j in self._unknowns if expression.has(sym.species(j)))
        slopes = {j: sym.local_derivative(expression, sym.species(j)) for j in present}
        return {
            j: sym.finite_or_zero(with_densities(slope, self.start)) for j, slope in slopes.items()
        }

    def _equation(self, i: int) -> _NewtonRow:
        """Linearises the equation of species i about the start.

        The cell's own densities stay in the diffusivities and the velocity, which keeps the second
        order.
        """
        species, condition, face = self._everyone[i], self._conditions[i], self._face
        u, per_distance = sym.species(i), 2 * face.share
        formula = face.moved(condition.value)
        residual = with_densities(formula, self.start)
        if condition.wall.level is not None:
            row, active = {i: S.One}, S.One
            residual -= self.start[u]
        else:
            row = {j: face.diffusivity(species, j) for j in self._unknowns}
            for other, value in self.start.items():
                residual -= per_distance * row[other.index] * (value - other)
            moving = face.motility_on_wall(species) * u
            residual -= per_distance * (with_densities(moving, self.start) - species.motility * u)
            for j, slope in self._slopes(moving).items():
                row[j] += slope
            active, row = row[i], {j: per_distance * entry for j, entry in row.items()}
            if condition.wall.kind != "outflow":
                inward = face.inward_velocity(species)
                residual -= inward * u
                # A current toward the wall is left out of the matrix, which it could make singular.
                row[i] += positive_part(inward)
        conductance = row[i]
        for j, slope in self._slopes(formula).items():
            row[j] = row.get(j, S.Zero) - slope
        return _NewtonRow({j: e for j, e in row.items() if e != 0}, residual, conductance, active)

    @cached_property
    def _systems(self) -> list[dict[int, _NewtonRow]]:
        """Newton's equations, in groups of the species that the wall couples."""
        equations = {i: self._equation(i) for i in self._unknowns}
        pairs = [(i, j) for i, each in equations.items() for j in each.row if j != i]
        groups = feedback_loops(len(self._everyone), [*pairs, *(p[::-1] for p in pairs)])
        return [{i: equations[i] for i in group if i in equations} for group in groups]

    @cached_property
    def _changes(self) -> dict[int, Expr]:
        """Newton's step, by species."""
        changes: dict[int, Expr] = {}
        for system in self._systems:
            if _is_too_large(system):
                system = {i: _lumped(i, each) for i, each in system.items()}
            changes |= _solve(system)
        return changes

    def lumped_couplings(self) -> dict[int, Expr]:
        """Returns k·h/2D for each species whose step is shortened, and not solved for exactly.

        Here k is the sum of the rates at which the others act on it at the wall. The flux through
        the wall is wrong by a share of about the square of that number, while it is small.
        """
        lumped = (
            each for system in filter(_is_too_large, self._systems) for each in system.items()
        )
        return {i: sym.Ratio(_coupling(i, each), each.conductance) for i, each in lumped}

    def density(self, j: int) -> Expr:
        """Returns the density of species j on the wall."""
        return self.start.get(sym.species(j), sym.species(j)) + self._changes.get(j, S.Zero)

    def flux(self, i: int) -> Expr:
        """Returns the inward flux that the formula of species i gives on the wall.

        The formula is linearised as in Newton's step. So the flux agrees with what diffuses into
        the cell, and formulas that add up to 0 give fluxes that do.
        """
        formula = self._face.moved(self._conditions[i].formula)
        corrections = (slope * self._changes[j] for j, slope in self._slopes(formula).items())
        return with_densities(formula, self.start) + sympy.Add(*corrections)


def _is_too_large(system: Mapping[int, _NewtonRow]) -> bool:
    return sum(j != i for i, each in system.items() for j in each.row) > _MOST_COUPLINGS


def _coupling(i: int, equation: _NewtonRow) -> Expr:
    """Returns the sum of the magnitudes of the entries off the diagonal in row i."""
    return sympy.Add(*(sym.Magnitude(entry) for j, entry in equation.row.items() if j != i))


def _lumped(i: int, equation: _NewtonRow) -> _NewtonRow:
    """Replaces a row by the sum of its magnitudes, for a system too large to eliminate.

    The step is then too short, but never unstable. It is still second order once the grid resolves
    the wall's rates, so that they are small beside the conductance.
    """
    return equation._replace(row={i: equation.row.get(i, S.Zero) + _coupling(i, equation)})


def _solve(system: Mapping[int, _NewtonRow]) -> dict[int, Expr]:
    """Solves by Gaussian elimination, with each pivot kept at or above its row's conductance.

    Losses and exchanges never lower a pivot that far, so they are solved exactly. A wall that
    amplifies densities could bring a pivot to 0 on a coarse grid. Raising it changes the step by a
    relative O(h), which keeps the second order.
    """
    rows = {i: dict(each.row) for i, each in system.items()}
    right = {i: each.residual for i, each in system.items()}
    order, inverses = list(system), {}
    for place, k in enumerate(order):
        least = system[k].conductance
        pivot = least + positive_part(rows[k].pop(k, S.Zero) - least)
        inverses[k] = sym.Where(system[k].active, sym.Ratio(1, pivot), 0) if pivot != 1 else S.One
        for i in (i for i in order[place + 1 :] if k in rows[i]):
            factor = rows[i].pop(k) * inverses[k]
            right[i] -= factor * right[k]
            for j, entry in rows[k].items():
                rows[i][j] = rows[i].get(j, S.Zero) - factor * entry
    solution: dict[int, Expr] = {}
    for k in reversed(order):
        known = sympy.Add(*(entry * solution[j] for j, entry in rows[k].items()))
        solution[k] = inverses[k] * (right[k] - known)
    return solution
