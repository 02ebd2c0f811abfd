"""Computes the advective fluxes, limits them to keep densities positive, and takes their
divergence.

The limiter gives each cell a share: the part of its outgoing fluxes that it can afford in a step,

    share = min(1, density left after the reaction / (dt·Σ outgoing flux/spacing)).

Each flux is scaled by the share of the cell that it leaves, which conserves mass.

All of this is one pass over the block's rows. Fluxes and shares go to a ring buffer of a few
layers, which stays in the cache. Only rows at the block's edges keep theirs, and are finished once
the shares from the next rank arrive. Where a row continues in another rank, each rank limits what
leaves it, and the other adds that.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from parsim.array_types import Array
from parsim.fields.landscape import Landscape
from parsim.kernels import arrays
from parsim.kernels.cache import compiled
from parsim.kernels.lanes import LANES
from parsim.kernels.pointwise import Indices
from parsim.kernels.scalars import NEGLIGIBLE, at, inlined
from parsim.model.case import Case
from parsim.model.walls import MIRROR, Ghost, Walls
from parsim.operators.advection import weno
from parsim.parallel.halo import Halo, Padding, images
from parsim.parallel.needs import Fields, Needs

# A drained cell keeps this share of its density, so that rounding cannot take it below zero.
RESERVE = 1e-12
# A row's divergence needs the layer below it, its own, and the one above.
_RING = 3
_KEPT_AT_EDGE = 3  # the block's outermost row, and one on each side of it
# The bits of a row's mark: it is the block's first along an axis, or touches a closed wall.
_FIRST, _LOWER_WALL, _UPPER_WALL = 1, 2, 4
# The indices of a row and its two neighbours along an axis, in `places`.
_BELOW, _HERE, _ABOVE = 0, 1, 2
# A row ends at the image of a cell, at an open wall, or at a seam with another rank.
_OPEN, _SEAM = -1, -2


class _RowLayout(NamedTuple):
    """Where the rows of a block lie, in the padded fields and in the work arrays."""

    starts: Indices  # of each row in the padded fields
    places: Indices  # by row and axis: where the work arrays hold the row, and those beside it
    marks: Indices  # by row and axis
    at_edge: np.ndarray
    strides: Indices
    images: Indices  # the cells whose shares the ghosts at a row's two ends take, if any
    wall_factor: float
    lag: int  # the rows in a layer: after so many more, all of a row's neighbours have their shares


@compiled
def _shares(
    u: Array, rate: Array, flux: Array, places: Indices, weights: tuple, dt: float, share: Array
) -> None:
    """Finds the share of its outflow that each cell of a row can afford in an Euler step of dt.

    `weights` holds 1/spacing by axis, and `flux` is indexed [axis, place].
    """
    for k in range(u.size):
        outflow = 0.0
        for axis in range(len(weights)):
            lower = at(flux[axis], places[axis, _BELOW] + k)
            upper = at(flux[axis], places[axis, _HERE] + k)
            outflow += dt * weights[axis] * (max(upper, 0.0) - min(lower, 0.0))
        budget = (1 - RESERVE) * max(u[k] + dt * min(rate[k], 0.0), 0.0)
        share[k] = budget / outflow if outflow > budget else 1.0


@compiled
def _subtract_divergence(
    rate: Array, flux: Array, share: Array, places: Indices, weights: tuple
) -> None:
    """Subtracts the divergence of the limited fluxes from one row's rate."""
    for k in range(rate.size):
        total, own = rate[k], at(share, places[0, _HERE] + k)
        for axis in range(len(weights)):
            below, above = places[axis, _BELOW] + k, places[axis, _ABOVE] + k
            lower, upper = at(flux[axis], below), at(flux[axis], places[0, _HERE] + k)
            leaving = max(upper, 0.0) * own + min(upper, 0.0) * at(share, above)
            entering = max(lower, 0.0) * at(share, below) + min(lower, 0.0) * own
            total -= weights[axis] * (leaving - entering)
        rate[k] = total


@inlined
def _row_fluxes(
    u: Array, v: Array, inside: Array, speed: float, peak: float, flux: Array, row: tuple
) -> None:
    """Computes the fluxes through the upper faces of a row's cells along one axis.

    The block's first row also gets those through its lower faces. At a closed wall, the flux is
    `wall_factor` times the one through the opposite face.
    """
    rate, start, stride, places, marks, wall_factor, is_wind = row
    n = rate.size
    across = 1 if stride == 1 else n  # the faces that the row has on a wall
    # Along the row itself, the lower face and the upper ones form a single run.
    for side in range(_BELOW if marks & _FIRST else _HERE, _HERE if stride == 1 else _ABOVE):
        count = -(-(n + (stride == 1)) // LANES) * LANES
        first, out = start + (side - _HERE) * stride, flux[places[side] : places[side] + count]
        if speed < NEGLIGIBLE or peak < NEGLIGIBLE:
            out[:] = 0.0
        elif is_wind:
            weno.upwind_fluxes(u, v, first, stride, speed, peak, out)
        else:
            weno.split_fluxes(u, v, first, stride, speed, peak, out, rate)
        if inside.size:
            weno.correct_at_coasts(u, v, inside, first, stride, 0.0 if is_wind else speed, out)
    below, here = places[_BELOW], places[_HERE]
    for k in range(across if marks & _LOWER_WALL else 0):
        flux[below + k] = wall_factor * flux[here + k]
    for k in range(n - across if marks & _UPPER_WALL else n, n):
        flux[here + k] = wall_factor * flux[below + k]


@compiled
def _limited_divergence(
    rate: Array,
    u: Array,
    velocities: tuple,
    is_wind: bool,
    inside: Array,
    speeds: tuple,
    peak: float,
    dt: float,
    flux: Array,
    share: Array,
    leaving: Array,
    weights: tuple,
    *fields: Any,
) -> None:
    """Does rate -= Σ_axes (flux above - flux below)/spacing, for all rows but those at the edges.

    `leaving[end, row]` gets the limited flux out of each end of a row, divided by the spacing.
    `fields` are those of a `_RowLayout`.
    """
    layout = _RowLayout(*fields)
    rows, places = layout.starts.size, layout.places
    n, lag = rate.size // rows, layout.lag
    for r in range(rows):
        own, start, here = rate[r * n : (r + 1) * n], layout.starts[r], places[r, 0, _HERE]
        for axis in range(len(weights)):
            stride, marks = layout.strides[axis], layout.marks[r, axis]
            row = own, start, stride, places[r, axis], marks, layout.wall_factor, is_wind
            _row_fluxes(u, velocities[axis], inside, speeds[axis], peak, flux[axis], row)
        _shares(u[start : start + n], own, flux, places[r], weights, dt, share[here:])
        for ghost, image in ((-1, layout.images[0]), (n, layout.images[1])):
            share[here + ghost] = share[here + image] if image >= 0 else 1.0 * (image == _OPEN)
        leaving[0, r] = weights[-1] * max(-flux[-1, here - 1], 0.0) * share[here]
        leaving[1, r] = weights[-1] * max(flux[-1, here + n - 1], 0.0) * share[here + n - 1]
        if r >= lag and not layout.at_edge[r - lag]:
            done = rate[(r - lag) * n : (r - lag + 1) * n]
            _subtract_divergence(done, flux, share, places[r - lag], weights)


@compiled
def _finish_edges(
    rate: Array, flux: Array, share: Array, places: Indices, at_edge: np.ndarray, weights: tuple
) -> None:
    """Does the same for the rows at the edges, once their neighbours' shares are known."""
    n = rate.size // at_edge.size
    for r in range(at_edge.size):
        if at_edge[r]:
            _subtract_divergence(rate[r * n : (r + 1) * n], flux, share, places[r], weights)


class FluxDivergence:
    """Computes ∇·(u v) for any species that has these walls.

    The padded fields that it is given need LANES spare entries at their end.
    """

    @staticmethod
    def needs(case: Case, split: tuple[int, ...]) -> Needs:
        """Fluxes and shares are held for the ring's layers, and for those at a block's edges."""
        thickness = [n / parts for n, parts in zip(case.domain.shape[:-1], split, strict=False)]
        layers = (_RING + 2 * _KEPT_AT_EDGE, 2 * _KEPT_AT_EDGE)
        held = sum(count / n for count, n in zip(layers, thickness, strict=False))
        return {"fluxes and shares": Fields(case.domain.ndim + 1, filled=min(held or 1, 1))}

    def __init__(self, landscape: Landscape, padding: Padding, walls: Walls) -> None:
        block, domain = landscape.block, landscape.case.domain
        self._weights = tuple(1 / h for h in domain.spacing)
        self._inside = np.empty(0, bool)
        if landscape.inside is not None:
            self._inside = np.pad(padding.filled(landscape.inside) > 0, (0, LANES))
        n, width, last = block.shape[-1], padding.width, domain.ndim - 1
        slots, pitch = _slots(padding), LANES * (2 + (n + LANES - 1) // LANES)

        def relocate(padded: Indices) -> Indices:
            row, column = np.divmod(padded, padding.shape[-1])
            return slots[row] * pitch + LANES + column - width

        self._flux = arrays.zeros((domain.ndim, (slots.max() + 1) * pitch))
        self._share = arrays.zeros(self._flux.shape[1])
        # What enters through an open wall is never limited.
        share_rules = walls.rules(lambda wall: MIRROR if wall.closed else Ghost(0.0, 1.0))
        self._halo = Halo(padding, [share_rules], range(last), depth=1, relocate=relocate)
        offset = block.region[last].start
        ends = images(domain, last, np.array([-1, n]) + offset) - offset
        ends[[high for high, wall in enumerate(walls.sides[last]) if not wall.closed]] = _OPEN
        ends[[bool(block.neighbours(last, side)) for side in (-1, 1)]] = _SEAM
        self._block, self._seams = block, np.zeros((2, 2, block.row_starts.size))
        starts, strides = padding.row_starts, np.array(padding.strides)
        position = np.indices((*block.shape[:-1], 1)).reshape(domain.ndim, -1).T
        is_first, is_last = position == 0, position == np.subtract(block.shape, 1)
        is_last[:, last] = True
        lower_walls, upper_walls = np.array(
            [
                [
                    block.touches_wall(a, high) and pair[high].closed
                    for a, pair in enumerate(walls.sides)
                ]
                for high in (0, 1)
            ]
        )
        marks = (
            is_first * (_FIRST + _LOWER_WALL * lower_walls) + is_last * _UPPER_WALL * upper_walls
        )
        self._layout = _RowLayout(
            starts,
            relocate(np.add.outer(starts, np.outer(strides, [-1, 0, 1]))),
            np.ascontiguousarray(marks),  # Numba 0.60 can confuse two array orders among *fields
            (is_first | is_last)[:, :last].any(axis=1),
            strides,
            ends,
            # A node on the wall owns half a cell, as the mirror image of its inner flux expresses.
            -1.0 if domain.nodes else 0.0,
            math.prod(block.shape[1:-1]) if last else 0,
        )

    def treat_walls_as_coasts(self, landscape: Landscape, padding: Padding, walls: Walls) -> None:
        """Uses first-order fluxes beside closed walls from now on.

        WENO's linear weights would reach across the jump in the flux that such a wall mirrors.
        """
        if any(wall.closed for wall in walls) and not landscape.case.domain.nodes:
            inside = np.ones(self._block.size) if landscape.inside is None else landscape.inside
            rules = walls.rules(lambda wall: Ghost(0.0) if wall.closed else MIRROR)
            self._inside = np.pad(padding.filled(inside, rules) > 0, (0, LANES))

    def subtract_from(
        self,
        rate: Array,
        u: Array,
        v: tuple[Array, ...],
        is_wind: bool,
        speeds: tuple[float, ...],
        peak: float,
        dt: float,
    ) -> None:
        """Does rate -= ∇·(u v), for a padded density u and one padded velocity for each axis.

        `speeds` bound the wave speeds by axis, and `peak` bounds |u|. A wind takes upwind fluxes,
        and any other velocity is split by those speeds. The limiter allows for a step of dt, and
        dt = 0 turns it off.
        """
        layout, inside, work = self._layout, self._inside, (self._flux, self._share)
        block, (leaving, entering) = self._block, self._seams
        _limited_divergence(
            rate, u, v, is_wind, inside, speeds, peak, dt, *work, leaving, self._weights, *layout
        )
        self._halo.start([self._share])
        if block.split[-1] > 1:
            moves = (-1, leaving[0], entering[1]), (1, leaving[1], entering[0])
            block.shift(block.domain.ndim - 1, *moves)
        self._halo.finish([self._share])
        _finish_edges(rate, *work, layout.places, layout.at_edge, self._weights)
        if block.split[-1] > 1:
            rate[:: block.shape[-1]] += entering[0]
            rate[block.shape[-1] - 1 :: block.shape[-1]] += entering[1]


def _slots(padding: Padding) -> Indices:
    """Returns the row of the work arrays that holds each padded row.

    Rows within one of the block's edge get a place of their own. All others share the ring.
    """
    shape = padding.shape[:-1] or (1,)
    position = np.indices(shape).reshape(len(shape), -1)
    margin = np.minimum(position, np.subtract(shape, 1)[:, None] - position).min(axis=0)
    kept = abs(margin - padding.width) <= _KEPT_AT_EDGE // 2
    ring = _RING * math.prod(shape[1:])
    slots = np.arange(margin.size) % ring
    slots[kept] = ring + np.arange(kept.sum())
    return slots
