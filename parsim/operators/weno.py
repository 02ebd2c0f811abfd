"""WENO5 fluxes (Jiang and Shu, 1996) and the positivity limiter, on flat padded fields.

flux[c] belongs to the face between cell c and its next neighbour along the axis. With the axis
given by a stride, one loop serves every axis in every dimension.
"""

from parsim.case.model import Array
from parsim.kernels.cache import compiled
from parsim.kernels.pointwise import Indices
from parsim.kernels.scalars import inlined

# Applies to fluxes scaled by their bound, so results do not depend on the units.
EPSILON = 1e-6
# A drained cell keeps this much, so that rounding cannot take it below zero.
RESERVE = 1e-12


@inlined
def _reconstruct(a: float, b: float, c: float, d: float, e: float) -> float:
    """The value at the face between c and d, for a flux moving from a toward e."""
    ab, bc, cd, de = b - a, c - b, d - c, e - d
    # Four times the usual smoothness, which the weights do not notice.
    rough0 = (4 * EPSILON + 13 / 3 * (bc - ab) ** 2 + (3 * bc - ab) ** 2) ** 2
    rough1 = (4 * EPSILON + 13 / 3 * (cd - bc) ** 2 + (bc + cd) ** 2) ** 2
    rough2 = (4 * EPSILON + 13 / 3 * (de - cd) ** 2 + (de - 3 * cd) ** 2) ** 2
    # The weights 1, 6, 3 over roughness, on a common denominator: one division in place of four.
    w0, w1, w2 = rough1 * rough2, 6 * rough0 * rough2, 3 * rough0 * rough1
    blend = w0 * (5 * bc - 2 * ab) + w1 * (bc + 2 * cd) + w2 * (4 * cd - de)
    return c + blend / (6 * (w0 + w1 + w2))


@compiled
def fluxes(
    u: Array, v: Array, flux: Array, first: int, count: int, stride: int, speed: float, peak: float
) -> None:
    """Lax-Friedrichs splitting u·(v ± speed)/2, for `count` faces from `first`."""
    u0, v0 = u[first - 2 * stride :], v[first - 2 * stride :]
    u1, v1 = u0[stride:], v0[stride:]
    u2, v2 = u1[stride:], v1[stride:]
    u3, v3 = u2[stride:], v2[stride:]
    u4, v4 = u3[stride:], v3[stride:]
    u5, v5 = u4[stride:], v4[stride:]
    out = flux[first:]
    bound = speed * peak
    a, b = 0.5 / bound, 0.5 / peak
    for k in range(count):
        rightward = _reconstruct(
            u0[k] * (a * v0[k] + b),
            u1[k] * (a * v1[k] + b),
            u2[k] * (a * v2[k] + b),
            u3[k] * (a * v3[k] + b),
            u4[k] * (a * v4[k] + b),
        )
        leftward = _reconstruct(
            u5[k] * (a * v5[k] - b),
            u4[k] * (a * v4[k] - b),
            u3[k] * (a * v3[k] - b),
            u2[k] * (a * v2[k] - b),
            u1[k] * (a * v1[k] - b),
        )
        out[k] = bound * (rightward + leftward)


@compiled
def outflow_shares(
    u: Array,
    reaction: Array,
    flux: Array,
    share: Array,
    rows: Indices,
    strides: Indices,
    inverse_spacing: Array,
    dt: float,
) -> None:
    """The part of its outgoing fluxes that each cell can afford in an Euler step of dt."""
    n = u.size // rows.size
    for r in range(rows.size):
        row, held, rate = share[rows[r] :], u[r * n :], reaction[r * n :]
        for axis in range(strides.size):
            upper, lower = flux[axis, rows[r] :], flux[axis, rows[r] - strides[axis] :]
            weight = dt * inverse_spacing[axis]
            for k in range(n):
                so_far = row[k] if axis else 0.0
                row[k] = so_far + weight * (max(upper[k], 0.0) - min(lower[k], 0.0))
        for k in range(n):
            budget = (1 - RESERVE) * max(held[k] + dt * min(rate[k], 0.0), 0.0)
            row[k] = budget / row[k] if row[k] > budget else 1.0


@compiled
def subtract_divergence(
    rate: Array, flux: Array, share: Array, rows: Indices, strides: Indices, inverse_spacing: Array
) -> None:
    """Each face's flux is scaled by the share of the cell it leaves, so mass is conserved."""
    n = rate.size // rows.size
    for r in range(rows.size):
        out, here = rate[r * n :], share[rows[r] :]
        for axis in range(strides.size):
            stride, weight = strides[axis], inverse_spacing[axis]
            upper, lower = flux[axis, rows[r] :], flux[axis, rows[r] - stride :]
            above, below = share[rows[r] + stride :], share[rows[r] - stride :]
            for k in range(n):
                leaving = max(upper[k], 0.0) * here[k] + min(upper[k], 0.0) * above[k]
                entering = max(lower[k], 0.0) * below[k] + min(lower[k], 0.0) * here[k]
                out[k] -= weight * (leaving - entering)
