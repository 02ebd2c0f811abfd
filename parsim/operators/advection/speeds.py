"""Lists the velocities and the bounds on the wave speeds that transport evaluates,
as expressions.
"""

from typing import NamedTuple

import sympy
from sympy import Expr

from parsim.expressions import symbols as sym
from parsim.model.case import Case
from parsim.model.walls import MIRROR, ODD, GhostRules


def is_wind(case: Case, species: int) -> bool:
    """Returns whether a species' velocity depends on no density, so that it is simply upwinded.

    A case that sets a splitting speed has asked for the splitting.
    """
    depends = any(part.has(sym.Density) for part in case.species[species].velocity)
    return not (depends or case.method.splitting_speed or case.method.splits_winds)


def wave_speeds(case: Case, axis: int) -> dict[int, Expr]:
    """Returns a bound on each carried species' wave speed along an axis.

    Where velocities depend on the carried densities at the same point, the waves move at the
    eigenvalues of ∂(u_i v_i)/∂u_j. The largest column sum of that matrix's magnitudes bounds those.
    """
    velocity = {i: s.velocity[axis] for i, s in enumerate(case.species) if s.velocity}
    speeds = dict(velocity)
    slopes = {
        (i, j): sym.local_derivative(v, sym.species(j))
        for i, v in velocity.items()
        for j in velocity
    }
    coupled = sorted({index for pair, slope in slopes.items() if slope != 0 for index in pair})
    columns = [
        sympy.Add(
            sym.Magnitude(velocity[j]),
            *(sym.Magnitude(sym.species(i) * slopes[i, j]) for i in coupled if slopes[i, j] != 0),
        )
        for j in coupled
    ]
    if coupled:
        bound, *others = dict.fromkeys(columns)
        for column in others:
            bound = sym.Larger(bound, column)
        speeds.update(dict.fromkeys(coupled, bound))
    return speeds


class TransportField(NamedTuple):
    """A velocity component or a bound on a speed, with its ghost rules.

    Species that agree on the axis, the expression and the rules share one field.
    """

    axis: int
    expression: Expr
    ghosts: GhostRules


def transport_field(case: Case, species: int, axis: int, expression: Expr) -> TransportField:
    # The normal velocity is odd about a closed wall, so the mirrored flux vanishes there.
    ghosts = case.species[species].walls.rules(lambda wall: ODD if wall.closed else MIRROR)
    return TransportField(axis, expression, ghosts)


def transport_fields(case: Case) -> list[TransportField]:
    """Lists the distinct velocity components, then the speed bounds that differ from them."""
    axes = range(case.domain.ndim)
    velocities = [(i, a, v) for i, s in enumerate(case.species) for a, v in enumerate(s.velocity)]
    bounds = [(i, a, bound) for a in axes for i, bound in wave_speeds(case, a).items()]
    return list(dict.fromkeys(transport_field(case, *each) for each in velocities + bounds))
