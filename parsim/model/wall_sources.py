"""Completes each wall's ghost rule with a source in the cells beside the wall.

Operators and solvers know a wall only by its ghost rule, which is linear and never changes (see
`walls.py`). That is all there is to a zero-flux wall or a constant value. For any other wall,

    source = (true inward flux - inward flux under the ghost rule) · area of wall / volume of cell.

At a wall that sets a value, both fluxes come from the formula of an ordinary face, `face_flux.py`.
The true one takes the densities of `wall_values.py` as the neighbour's. At a wall that sets a flux,
the true flux is the case's formula at those densities.

A source is a local expression. So every scheme, the Jacobian and step control take it as they take
a reaction, and mass balances to rounding.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import sympy
from sympy import Expr, S

from parsim.expressions import symbols as sym
from parsim.model.case import Species
from parsim.model.face_flux import mean_and_skew
from parsim.model.wall_values import (
    BoundaryFace,
    Densities,
    WallValues,
    positive_part,
    with_densities,
)
from parsim.model.walls import Side, WallCondition


def _face_flux(diffusivity: Expr, motility: Expr, u: Expr, beyond: Densities, level: Expr) -> Expr:
    """Returns h/2 times the flux of u that a face lets in from a wall where u is `level`.

    `face_flux.py` writes the flux between two points as (mean·difference + skew·sum)/distance. The
    mean is a diffusivity, and the skew is half the change of the motility between the points. Here
    the far point is the ghost cell, which holds 2·level - u at the distance h. So

        flux·h/2 = mean·(level - u) + 2·skew·level.

    The skew counts twice, because the coefficients see the densities `beyond`, which are those on
    the wall, and it changes as much again on the way to the ghost cell.
    """
    parts = [u, *sympy.Tuple(diffusivity, motility).atoms(sym.Density, sym.Nonlocal)]
    low, high = ({part: sympy.Dummy() for part in parts} for _ in range(2))
    values = {low[part]: part for part in parts}
    values |= {high[part]: beyond.get(part, part) for part in parts}
    mean, skew = (e.xreplace(values) for e in mean_and_skew(diffusivity, motility, u, low, high))
    # The term in u is kept apart, so that it cancels where two such fluxes share a mean.
    return (mean + 2 * skew) * level - mean * u


def _diffusion_at_wall(
    i: int,
    species: Species,
    conditions: Sequence[WallCondition],
    face: BoundaryFace,
    values: WallValues,
) -> Expr:
    """Returns the inward diffusive flux of species i that the ghost rules miss at a wall.

    For each species j whose gradient drives i, it subtracts the flux that the operators already
    give under j's ghost rule. If the wall sets the value of i, it then adds the true flux, with j
    at its density on the wall. Otherwise the caller adds the flux that the wall prescribes.
    """
    levels = {sym.species(j): conditions[j].level for j in values.diffusing}
    ghost_levels = {u: level for u, level in levels.items() if level is not None}
    total = S.Zero
    for j in values.diffusing:
        u, diffusivity = sym.species(j), face.diffusivity(species, j)
        motility = species.motility if i == j else S.Zero
        if diffusivity == 0 and motility == 0:
            continue
        if u in ghost_levels:
            total -= _face_flux(diffusivity, motility, u, ghost_levels, ghost_levels[u])
        if conditions[i].level is None:
            continue
        # An error of O(h) in a diffusivity keeps the second order, but one in m·u does not.
        beyond = dict(values.start)
        beyond |= {w: values.density(w.index) for w in motility.atoms(sym.Density)}
        total += _face_flux(diffusivity, motility, u, beyond, values.density(j))
        # The motility on the wall differs from that in the cell by its place as well.
        motility_change = face.motility_on_wall(species) - motility if i == j else S.Zero
        total += with_densities(motility_change, beyond) * values.density(j)
    return 2 * face.share * total


def _diffusion_at_coast(
    i: int, species: Species, conditions: Sequence[WallCondition], face: BoundaryFace
) -> Expr:
    """Returns the inward diffusive flux of species i that the ghost rules miss at a coast.

    A coast is only first order, so the coefficients keep their values in the cell.
    """
    total = S.Zero
    for j, condition in enumerate(conditions):
        if condition.level is None:
            continue
        entry = face.diffusivity(species, j) + (species.motility if i == j else S.Zero)
        if conditions[i].level is None:  # What the gradient of j drives must not cross.
            total -= entry * (condition.level - sym.species(j))
        else:
            total += entry * face.moved(condition.formula)
    return 2 * face.share * total


def _current(
    i: int,
    everyone: Sequence[Species],
    conditions: Sequence[WallCondition],
    face: BoundaryFace,
    entering: Expr,
) -> Expr:
    """Returns the upwind flux of a current, which enters at this density and leaves freely."""
    outside = {
        sym.species(j): face.moved(condition.value)
        for j, (each, condition) in enumerate(zip(everyone, conditions, strict=True))
        if condition.level is not None
        and (each.velocity or each.diffusion[j] != 0 or each.motility != 0)
    }
    inward = face.inward_velocity(everyone[i])
    comes = positive_part(with_densities(inward, outside)) * entering
    return comes - positive_part(-inward) * sym.species(i)


def _as_source(share: Expr, flux: Expr) -> Expr:
    """Returns share·flux beside the wall, and 0 elsewhere, where the flux may be undefined."""
    return sym.Where(share, share * flux, 0)


def _at_wall(
    everyone: Sequence[Species],
    conditions: Sequence[WallCondition],
    face: BoundaryFace,
    values: WallValues,
) -> list[Expr]:
    sources = []
    for i, (species, condition) in enumerate(zip(everyone, conditions, strict=True)):
        wall = condition.wall
        flux = S.Zero if face.nodes else _diffusion_at_wall(i, species, conditions, face, values)
        if wall.kind == "flux":
            flux += values.flux(i)
        elif wall.closed and not wall.reflects:
            # A current truly crosses here, but the transport operator has no rule for it.
            is_solved = sym.species(i) in values.start
            entering = values.density(i) if is_solved else face.moved(condition.value)
            flux += _current(i, everyone, conditions, face, entering)
        sources.append(_as_source(face.share, flux))
    return sources


def _at_coast(
    everyone: Sequence[Species], conditions: Sequence[WallCondition], ndim: int
) -> list[Expr]:
    ways = [(axis, high) for axis in range(ndim) for high in (0, 1)]
    faces, sources = [BoundaryFace(*way, sym.CoastShare(*way), False) for way in ways], []
    for i, (species, condition) in enumerate(zip(everyone, conditions, strict=True)):
        source = S.Zero
        for face in faces:
            flux = _diffusion_at_coast(i, species, conditions, face)
            if not condition.wall.reflects:
                flux += _current(i, everyone, conditions, face, face.moved(condition.value))
            source += _as_source(face.share, flux)
        if condition.wall.kind == "flux":
            source += _as_source(sym.CoastLength(0), condition.formula)
        sources.append(source)
    return sources


def with_wall_sources(
    everyone: Sequence[Species],
    walls: Sequence[Mapping[Side, WallCondition]],
    nodes: bool,
    ndim: int,
) -> list[Species]:
    """Gives each species its source from all walls and the coast. `walls` is by species."""
    totals, couplings = [S.Zero] * len(everyone), [S.Zero] * len(everyone)
    for side in walls[0]:
        conditions = [each[side] for each in walls]
        if all(each.wall.is_shut for each in conditions):
            continue
        if side is None:
            sources = _at_coast(everyone, conditions, ndim)
        else:
            face = BoundaryFace(*side, sym.WallShare(*side), nodes)
            values = WallValues(everyone, conditions, face)
            sources = _at_wall(everyone, conditions, face, values)
            for i, coupling in values.lumped_couplings().items():
                couplings[i] = sym.Larger(couplings[i], sym.Where(face.share, coupling, 0))
        totals = [total + source for total, source in zip(totals, sources, strict=True)]
    return [
        replace(species, wall_source=total, lumped_coupling=coupling)
        for species, total, coupling in zip(everyone, totals, couplings, strict=True)
    ]
