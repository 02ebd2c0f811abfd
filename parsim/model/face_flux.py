"""The diffusive flux across the face between two points, as expressions.

Stencils, matrices and walls all take it from here. From the high point into the low one, it is

    flux = (mean·(u_high - u_low) + skew·(u_high + u_low)) / distance.

For a diffusivity D, the skew is 0. Write p for what belongs to a place and q for the state. Each
side of the face averages D over the two states, D̄(p) = (D(p, q_low) + D(p, q_high))/2, which lets
a front move into empty ground. The face takes the harmonic mean of D̄(p_low) and D̄(p_high). That
is exact across a jump, and makes a place where D is 0 a barrier. Only values of D enter, so the way
it is spelt cannot matter.

For a motility m, the flux is ((m·u)_high - (m·u)_low)/distance. So `mean` is the mean of m, and
`skew` is half its difference.
"""

from collections.abc import Mapping

import sympy
from sympy import Expr

from parsim.expressions import symbols as sym


def _harmonic_mean(a: Expr, b: Expr) -> Expr:
    return a if a == b else sym.Where(sym.LessEqual(a * b, 0), 0, 2 * a * b / (a + b))


def mean_and_skew(
    diffusivity: Expr,
    motility: Expr,
    density: Expr,
    low: Mapping[Expr, Expr],
    high: Mapping[Expr, Expr],
) -> tuple[Expr, Expr]:
    """Returns the two coefficients of the flux of `density`.

    `low` and `high` have the same keys: the parts of the diffusivity and the motility that differ
    between the two points. They map each part to a symbol for its value at that point.
    """

    def at(place: Mapping[Expr, Expr], state: Mapping[Expr, Expr]) -> Expr:
        return diffusivity.xreplace({k: (state if k.has(sym.Density) else place)[k] for k in low})

    below, above = (motility.xreplace(side) for side in (low, high))
    mean = _harmonic_mean(*((at(side, low) + at(side, high)) / 2 for side in (low, high)))
    mean, skew = mean + (below + above) / 2, (above - below) / 2
    if not motility.has(density):
        return mean, skew
    # A motility that depends on the density itself acts as the diffusivity m + u·∂m/∂u. Moving that
    # part from the skew to the mean leaves the flux as it is, and lets schemes take it implicitly.
    middle = {each: (low[each] + high[each]) / 2 for each in low if each.has(sym.Density)}
    slopes = (motility.xreplace(side).diff(side[density]) for side in (low, high))
    to_middle = {side[each]: value for side in (low, high) for each, value in middle.items()}
    slope = sym.finite_or_zero(sympy.Add(*slopes).xreplace(to_middle) / 2)
    return mean + slope * middle[density], skew - slope * (high[density] - low[density]) / 2
