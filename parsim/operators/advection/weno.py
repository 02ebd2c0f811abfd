"""WENO5 fluxes (Jiang and Shu, 1996) through a row of faces, on flat padded fields.

Face c lies between cell c and its next neighbour along the axis. With the axis given by a stride,
one loop serves every axis in every dimension.
"""

from parsim.array_types import Array
from parsim.kernels.cache import compiled
from parsim.kernels.lanes import LANES, Lanes, load, prefetch, store
from parsim.kernels.scalars import NEGLIGIBLE, at, inlined

# WENO's ε. It applies to fluxes that are scaled by their bound, so results do not depend on units.
EPSILON = 1e-6
# Values so many cells ahead are fetched into the cache.
_AHEAD = 256


@inlined
def _roughness(bend: Lanes, slope: Lanes) -> Lanes:
    """Returns 16·(ε + β)², where β is a stencil's smoothness indicator.

    The factor 16 saves work, and cancels in the weights.
    """
    root = 4 * EPSILON + 13 / 3 * bend * bend + slope * slope
    return root * root


@inlined
def _thrice_reconstructed(a: Lanes, b: Lanes, c: Lanes, d: Lanes, e: Lanes) -> Lanes:
    """Returns three times the value at the face between c and d, for a flux from a toward e."""
    ab, bc, cd, de = b - a, c - b, d - c, e - d
    bend0, bend1, bend2 = bc - ab, cd - bc, de - cd
    rough0 = _roughness(bend0, bend0 + 2.0 * bc)
    rough1 = _roughness(bend1, bc + cd)
    rough2 = _roughness(bend2, bend2 - 2.0 * cd)
    # The weights 1, 6, 3 over roughness, on a common denominator: one division in place of four.
    w0, w1, w2 = rough1 * rough2, rough0 * rough2, rough0 * rough1
    departures = w0 * (bend0 - bend1) + 1.5 * w2 * (bend1 - bend2)  # from the middle stencil
    return 3.0 * c + (cd + 0.5 * bc) + departures / (w0 + 6.0 * w1 + 3.0 * w2)


@inlined
def fluxes(
    u: Array,
    v: Array,
    first: int,
    stride: int,
    speed: float,
    peak: float,
    flux: Array,
    upcoming: Array,
) -> None:
    """Fills `flux` for a run of faces from `first`, whose length is a multiple of LANES.

    The flux u·v is split into u·(v + speed)/2 and u·(v - speed)/2 (Lax-Friedrichs), and each part
    is reconstructed from its upwind side. `peak` bounds |u|. Meanwhile the same length of
    `upcoming` is fetched into the cache.
    """
    if speed < NEGLIGIBLE or peak < NEGLIGIBLE:
        flux[:] = 0.0
        return
    a, b, scale = 0.5 / (speed * peak), 0.5 / peak, speed * peak / 3
    for k in range(0, flux.size, LANES):
        c = first + k
        prefetch(u, c + 3 * stride + _AHEAD)
        prefetch(v, c + 3 * stride + _AHEAD)
        prefetch(upcoming, k)
        u0, v0 = load(u, c - 2 * stride), load(v, c - 2 * stride)
        u1, v1 = load(u, c - stride), load(v, c - stride)
        u2, v2 = load(u, c), load(v, c)
        u3, v3 = load(u, c + stride), load(v, c + stride)
        u4, v4 = load(u, c + 2 * stride), load(v, c + 2 * stride)
        u5, v5 = load(u, c + 3 * stride), load(v, c + 3 * stride)
        rightward = _thrice_reconstructed(
            u0 * (a * v0 + b),
            u1 * (a * v1 + b),
            u2 * (a * v2 + b),
            u3 * (a * v3 + b),
            u4 * (a * v4 + b),
        )
        leftward = _thrice_reconstructed(
            u5 * (a * v5 - b),
            u4 * (a * v4 - b),
            u3 * (a * v3 - b),
            u2 * (a * v2 - b),
            u1 * (a * v1 - b),
        )
        store(flux, k, scale * (rightward + leftward))


@compiled
def correct_at_coasts(
    u: Array, v: Array, inside: Array, first: int, stride: int, speed: float, flux: Array
) -> None:
    """Sets the flux across a coast to 0, and makes it first order where WENO would read outside."""
    for k in range(flux.size):
        left, right = first + k, first + k + stride
        seen = True
        for distance in range(-2, 4):
            seen &= at(inside, left + distance * stride)
        rightward = at(u, left) * (at(v, left) + speed)
        leftward = at(u, right) * (at(v, right) - speed)
        is_open = at(inside, left) & at(inside, right)
        flux[k] = flux[k] if seen else 0.5 * (rightward + leftward) if is_open else 0.0
