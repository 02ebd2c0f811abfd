"""Cases whose growth rate is that of the leading edge of a front.

Far ahead of a front that moves along x, the invader is rare and has the form φ·exp(λt - μx). If the
landscape does not change along x, neither does φ. Each derivative by x then becomes a factor -μ, so
that diffusion and a current add (D·μ² + v·μ)·φ to the reaction. The case that results lives on a
short periodic strip, or on a single cell if nothing changes across x either.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import sympy
from sympy import Expr

from parsim.analysis.spatial.invasion.groups import Group
from parsim.analysis.spatial.problem import with_parameters
from parsim.expressions import symbols as sym
from parsim.model.case import Case, Species
from parsim.model.walls import Walls


def periodic(case: Case, axes: range, cells: int) -> Case:
    """Returns the case with so many cells along these axes, and without their walls or a start."""
    shares = {sym.WallShare(axis, high): sympy.S.Zero for axis in axes for high in (0, 1)}

    def opened(walls: Walls) -> Walls:
        sides = tuple(() if axis in axes else own for axis, own in enumerate(walls.sides))
        return replace(walls, sides=sides)

    def changed(species: Species) -> Species:
        return replace(
            species,
            walls=opened(species.walls),
            wall_source=species.wall_source.xreplace(shares),
            initial=sympy.S.Zero,
            balance=species.balance and changed(species.balance),
        )

    domain = case.domain
    ends = [
        (low, low + cells * h) for (low, _), h in zip(domain.bounds, domain.spacing, strict=True)
    ]
    domain = replace(
        domain,
        bounds=tuple(ends[a] if a in axes else own for a, own in enumerate(domain.bounds)),
        cells=tuple(cells if a in axes else own for a, own in enumerate(domain.cells)),
        walls=opened(domain.walls),
        garvie_corners=False,
    )
    return replace(case, domain=domain, species=tuple(map(changed, case.species)))


def _movement_along_x(case: Case, group: Group, i: int, slope: Expr) -> Expr:
    """Returns (D·μ² + v·μ)·φ for member i, with any cross-diffusion among the members."""
    rates = case.with_balances_as_rates
    terms = [rates.tensor(i, j)[0][0] * slope**2 * sym.species(j) for j in group.members]
    if velocity := rates.species[i].velocity:
        terms.append(velocity[0] * slope * sym.species(i))
    return sympy.Add(*terms)


def _with_species(case: Case, change: Callable[[int, Species], Species]) -> Case:
    """Changes each species' equation, which for a steady species is its balance."""
    species = [
        replace(each, balance=change(i, each.balance)) if each.balance else change(i, each)
        for i, each in enumerate(case.species)
    ]
    return replace(case, species=tuple(species), new_infections={})


def on_strip(strip: Case, group: Group, slope: float) -> Case:
    """Returns the case for φ on a periodic strip. The invader may have no nonlocal term."""
    strip, (tilt,) = with_parameters(strip, [slope])

    def tilted(i: int, species: Species) -> Species:
        if i not in group.members:
            return species
        reaction = species.reaction + _movement_along_x(strip, group, i, tilt)
        return replace(species, reaction=reaction)

    return _with_species(strip, tilted)


def on_one_cell(case: Case, group: Group, slope: float, factors: Mapping[Expr, float]) -> Case:
    """Returns the case for φ in a uniform landscape.

    `factors` gives what each nonlocal term of the invader multiplies exp(-μx) by.
    """
    area = math.prod(case.domain.lengths)
    case, (tilt, *symbols) = with_parameters(case, [slope, *factors.values()])
    factor_of = dict(zip(factors, symbols, strict=True))
    absent = {sym.species(i): 0 for i in group.members}

    def local(part: Expr) -> Expr:
        """Replaces each nonlocal term by its effect on the uniform residents and on the wave."""
        if not part.has(sym.Nonlocal):
            return part
        if not isinstance(part, sym.Nonlocal):
            return part.func(*map(local, part.args))
        whole = local(part.args[0])
        resting = sympy.sympify(whole.xreplace(absent))
        on_residents = part.on_uniform.subs(sym.AREA, area) * resting
        return on_residents + factor_of.get(part, 0) * (whole - resting)

    def tilted(i: int, species: Species) -> Species:
        movement = _movement_along_x(case, group, i, tilt) if i in group.members else 0
        reaction = local(sym.without_old(species.reaction) + movement)
        return replace(species.at_rest(), reaction=reaction)

    events = [replace(e, changes={i: local(w) for i, w in e.changes.items()}) for e in case.events]
    return periodic(
        replace(_with_species(case, tilted), events=tuple(events)), range(case.domain.ndim), 1
    )
