"""WENO5 fluxes (Jiang and Shu, 1996) through a row of faces, on flat padded fields.

Face c lies between cell c and its next neighbour along the axis. With the axis given by a stride,
one loop serves every axis in every dimension.
"""

from parsim.array_types import Array
from parsim.kernels.cache import compiled
from parsim.kernels.lanes import LANES, Lanes, all_below, load, prefetch, store, where_below
from parsim.kernels.scalars import at, inlined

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
def _thrice_carried(u: Array, v: Array, cell: int, step: int, a: float, b: Lanes) -> Lanes:
    """Returns three times u·(a·v + b) at the face between `cell` and `cell + step` downwind."""

    def part(distance: int) -> Lanes:
        return load(u, cell + distance * step) * (a * load(v, cell + distance * step) + b)

    return _thrice_reconstructed(part(-2), part(-1), part(0), part(1), part(2))


@inlined
def split_fluxes(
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
    a, b, scale = 0.5 / (speed * peak), 0.5 / peak, speed * peak / 3
    for k in range(0, flux.size, LANES):
        c = first + k
        prefetch(u, c + 3 * stride + _AHEAD)
        prefetch(v, c + 3 * stride + _AHEAD)
        prefetch(upcoming, k)
        rightward = _thrice_carried(u, v, c, stride, a, b)
        leftward = _thrice_carried(u, v, c + stride, -stride, a, -b)
        store(flux, k, scale * (rightward + leftward))


@compiled
def upwind_fluxes(
    u: Array, v: Array, first: int, stride: int, speed: float, peak: float, flux: Array
) -> None:
    """Does the same for a wind, which is a velocity that depends on no density.

    The split is that of Harten, Lax and van Leer. Let high and low be the greatest and the least of
    0 and the velocities in the face's two cells. Then

        u·v = (high·u·(v - low) - low·u·(v - high)) / (high - low),

    and the first part moves to the right. Unless the wind turns at the face, one part is 0 and the
    other is u·v, so one reconstruction does. Nothing crosses a face between two still cells.
    """
    a, scale = 1 / (speed * peak), speed * peak / 3
    for k in range(0, flux.size, LANES):
        c = first + k
        here, there = load(v, c), load(v, c + stride)
        low, high = where_below(here, there, here, there), where_below(there, here, here, there)
        if all_below(0.0, low):
            thrice = _thrice_carried(u, v, c, stride, a, -0.0)
        elif all_below(high, 0.0):
            thrice = _thrice_carried(u, v, c + stride, -stride, a, -0.0)
        else:
            low, high = where_below(low, 0.0, low, 0.0), where_below(0.0, high, high, 0.0)
            span = where_below(low, high, high - low, 1.0)
            rightward = _thrice_carried(u, v, c, stride, a, -a * low)
            leftward = _thrice_carried(u, v, c + stride, -stride, a, -a * high)
            thrice = high / span * rightward - low / span * leftward
        store(flux, k, scale * thrice)


@compiled
def correct_at_coasts(
    u: Array, v: Array, inside: Array, first: int, stride: int, speed: float, flux: Array
) -> None:
    """Sets the flux across a coast to 0, and makes it first order where WENO would read outside.

    Each cell's flux is split by its own speed, or by `speed` if that is larger. A wind passes 0.
    """
    for k in range(flux.size):
        left, right = first + k, first + k + stride
        seen = True
        for distance in range(-2, 4):
            seen &= at(inside, left + distance * stride)
        rightward = at(u, left) * (at(v, left) + max(speed, abs(at(v, left))))
        leftward = at(u, right) * (at(v, right) - max(speed, abs(at(v, right))))
        is_open = at(inside, left) & at(inside, right)
        flux[k] = flux[k] if seen else 0.5 * (rightward + leftward) if is_open else 0.0
