"""The velocities, and bounds on the wave speeds, as expressions."""

import sympy
from sympy import Expr

from parsim.case import symbols as sym
from parsim.case.model import Case


def wave_speeds(case: Case, axis: int) -> dict[int, Expr]:
    """A bound on each carried species' wave speed along an axis.

    Where velocities depend on the carried densities at the same point, the waves move at the
    eigenvalues of ∂(u_i v_i)/∂u_j, and the largest column sum of magnitudes bounds those.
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


def transport_fields(case: Case) -> list[tuple[int, Expr]]:
    """The distinct velocity components and speed bounds, each with its axis."""
    axes = range(case.domain.ndim)
    velocities = [(a, s.velocity[a]) for s in case.species if s.velocity for a in axes]
    bounds = [(a, bound) for a in axes for bound in wave_speeds(case, a).values()]
    return list(dict.fromkeys(velocities + bounds))
