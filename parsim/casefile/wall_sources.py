"""What crosses a wall beyond its ghost rule, as a source in the cells beside it.

A source is the inward flux times the wall's area over the cell's volume. It is a local expression,
so every scheme, the Jacobian and step control take it as they take a reaction, and mass balances.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import sympy
from sympy import Expr

from parsim.casefile.wall_keys import Side, WallCondition
from parsim.expressions import symbols as sym
from parsim.model.case import Species


class _Face(NamedTuple):
    """The faces that look one way along an axis. Between cell centres, 1/share is the spacing."""

    axis: int
    high: int
    share: Expr
    nodes: bool

    def on_wall(self, expression: Expr) -> Expr:
        """With the coordinate moved half a cell, out to the wall."""
        x, held = sym.COORDINATES[self.axis], {t: t for t in expression.atoms(sym.Nonlocal)}
        moved = x + (2 * self.high - 1) * sym.Ratio(1, 2 * self.share)
        return expression if self.nodes else expression.xreplace({**held, x: moved})

    def inward(self, species: Species) -> Expr:
        along = species.velocity[self.axis] if species.velocity else sympy.S.Zero
        return (1 - 2 * self.high) * self.on_wall(along)

    def diffusivity(self, species: Species, j: int, is_own: bool) -> Expr:
        entry = sym.along(species.diffusion[j], self.axis)
        return entry + species.motility if is_own else entry


def _positive(a: Expr) -> Expr:
    return max(a, sympy.S.Zero) if a.is_Number else sym.Larger(a, 0)


def _changes(
    everyone: Sequence[Species], asked: Sequence[WallCondition], face: _Face
) -> dict[Expr, Expr]:
    """By density, its value on the wall less that in the cell, from one step of Newton's method.

    On the wall, flux = inward·u + 2D·(that change)/spacing. Without this a flux that depends on
    densities would be first order.
    """
    changes = {}
    for j, (species, (wall, formula, _)) in enumerate(zip(everyone, asked, strict=True)):
        u, diffusivity = sym.species(j), face.diffusivity(species, j, True)
        if face.nodes or diffusivity == 0 or wall.kind == "outflow":
            continue
        formula, inward = face.on_wall(formula), face.inward(species)
        if wall.level is not None:
            changes[u] = formula + wall.level - u
            continue
        resistance = _positive(inward) + _positive(
            -sym.finite_or_zero(sym.local_derivative(formula, u))
        )
        change = sym.Ratio(formula - inward * u, 2 * diffusivity * face.share + resistance)
        changes[u] = sym.Where(diffusivity, change, 0)
    return changes


def _flux(formula: Expr, changes: Mapping[Expr, Expr]) -> Expr:
    slopes = {
        u: sym.finite_or_zero(sym.local_derivative(formula, u)) for u in changes if formula.has(u)
    }
    return formula + sympy.Add(*(slope * changes[u] for u, slope in slopes.items()))


def _from_values(
    i: int, species: Species, asked: Sequence[WallCondition], face: _Face, is_coast: bool
) -> Expr:
    """What diffuses in from values that vary. For those the ghost rule holds 0."""
    varying = [j for j, each in enumerate(asked) if each.wall.kind == "value" and each.formula != 0]
    values = {sym.species(j): face.on_wall(asked[j].formula) for j in varying}
    fixed = {sym.species(j): sympy.Float(a.wall.level) for j, a in enumerate(asked) if a.wall.level}
    total = sympy.S.Zero
    for j, each in enumerate(asked):
        if each.wall.level is None or (entry := face.diffusivity(species, j, i == j)) == 0:
            continue
        held = {term: term for term in entry.atoms(sym.Nonlocal)}
        true = taken = entry
        if not is_coast:  # a face has the mean of D in the cell and D at the wall's densities
            true = (entry + entry.xreplace({**held, **fixed, **values})) / 2
            taken = (entry + entry.xreplace({**held, **fixed, **dict.fromkeys(values, 0)})) / 2
        u = sym.species(j)
        total += 2 * face.share * (true * values.get(u, 0) + (true - taken) * (each.wall.level - u))
    return total


def _through(
    i: int, everyone: Sequence[Species], asked: Sequence[WallCondition], face: _Face, is_coast: bool
) -> Expr:
    species, (wall, formula, _) = everyone[i], asked[i]
    total, inward = _from_values(i, species, asked, face, is_coast), face.inward(species)
    if wall.kind == "flux" and not is_coast:
        total += _flux(face.on_wall(formula), _changes(everyone, asked, face))
    if not wall.reflects and (wall.closed or is_coast):
        entering = face.on_wall(formula) + (wall.level or 0)
        total += _positive(inward) * entering - _positive(-inward) * sym.species(i)
    return sym.Where(face.share, face.share * total, 0)


def wall_source(
    i: int,
    everyone: Sequence[Species],
    walls: Sequence[Mapping[Side, WallCondition]],
    nodes: bool,
    ndim: int,
) -> Expr:
    total = sympy.S.Zero
    for side in walls[i]:
        asked = [each[side] for each in walls]
        if all(each.wall.is_shut for each in asked):
            continue
        if side is not None:
            total += _through(i, everyone, asked, _Face(*side, sym.WallShare(*side), nodes), False)
            continue
        for way in ((axis, high) for axis in range(ndim) for high in (0, 1)):
            total += _through(i, everyone, asked, _Face(*way, sym.CoastShare(*way), False), True)
        if asked[i].wall.kind == "flux":
            length = sym.CoastLength(0)
            total += sym.Where(length, length * asked[i].formula, 0)
    return total
