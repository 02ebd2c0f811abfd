"""Computes the advection term -∇·(u v), for every species that has a velocity."""

import math
import operator
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.fields.landscape import Landscape
from parsim.kernels import arrays
from parsim.kernels.cache import compiled
from parsim.kernels.pointwise import Indices, Pointwise
from parsim.kernels.scalars import at, magnitude_bits
from parsim.model.case import Case
from parsim.operators.advection.flux_divergence import FluxDivergence
from parsim.operators.advection.inflow import Inflow
from parsim.operators.advection.speeds import (
    is_wind,
    transport_field,
    transport_fields,
    wave_speeds,
)
from parsim.parallel.cost import Cost, ModelBlock
from parsim.parallel.halo import Halo, Padding
from parsim.parallel.needs import Fields, Needs
from parsim.parallel.partition import WENO_REACH


class Courant(NamedTuple):
    """The largest Σ speed/spacing over the axes, and the species that has it.

    For a step of dt, the Courant (CFL) number is dt·rate. A wind's sum is taken in each cell. The
    splitting acts everywhere at the largest speed along each axis, so it counts those.
    """

    rate: float
    species: int


AT_REST = Courant(0.0, 0)
# To get WENO's linear weights, a field's peak is overstated by this factor, so that all of it
# counts as smooth. A speed of 0 would switch the fluxes off, and hide their derivative.
_SMOOTHING, _LEAST_SPEED = 1e50, 1e-30


class _Carried(NamedTuple):
    """What transport keeps for one species.

    The two lists have an entry for each axis, which indexes the transport fields.
    """

    velocity_rows: list[int]
    speed_rows: list[int]
    is_wind: bool
    halo: Halo
    inflow: float  # the largest density that a wall lets in
    divergence: FluxDivergence


@compiled
def _fastest_cell(velocities: tuple, weights: tuple, starts: Indices, n: int) -> float:
    """Returns the largest Σ_axes weight·|velocity| in the rows of n cells from `starts`."""
    largest = 0
    for start in starts:
        for k in range(n):
            total = 0.0
            for axis in range(len(weights)):
                total += weights[axis] * abs(at(velocities[axis], start + k))
            largest = max(largest, magnitude_bits(total))
    return float(np.int64(largest).view(np.float64))


class Transport:
    """Evaluates the velocities, and hands each carried species to a `FluxDivergence`."""

    @staticmethod
    def needs(case: Case, split: tuple[int, ...]) -> Iterator[Needs]:
        yield Transport._own_needs(case)
        yield FluxDivergence.needs(case, split)

    @staticmethod
    def cost(case: Case, block: ModelBlock) -> Cost:
        """Declares the messages of one `add_to`."""
        carried = {i: each.velocity for i, each in enumerate(case.species) if each.velocity}
        if not carried:
            return Cost()
        # Each species sends its density and its limiter's shares. One reduction finds the speeds.
        total = len(carried) * (block.halo(WENO_REACH) + block.halo(1)) + Cost(reductions=1)
        if any(sym.varies_in_time(field.expression) for field in transport_fields(case)):
            for axis in range(case.domain.ndim):
                fields = {transport_field(case, i, axis, v[axis]) for i, v in carried.items()}
                total += block.halo(WENO_REACH * len(fields), [axis])
        return total

    @staticmethod
    def _own_needs(case: Case) -> Needs:
        return {
            "density": Fields(ghosts=WENO_REACH),
            "velocities": Fields(len(transport_fields(case)), ghosts=WENO_REACH),
        }

    def __init__(self, landscape: Landscape) -> None:
        self._case, self._block = case, block = landscape.case, landscape.block
        self._padding = padding = Padding(block, WENO_REACH)
        axes, keys, needs = range(case.domain.ndim), transport_fields(case), self._own_needs(case)
        (self._density,) = block.allocate(needs["density"])
        self._fields = list(block.allocate(needs["velocities"]))
        expressions = [landscape.where_inside(key.expression) for key in keys]
        self._kernel = Pointwise(expressions, landscape.inputs, padding.row_starts, measured=True)
        self._steady = not any(map(sym.varies_in_time, expressions))
        self._stale, self._is_linear = True, False
        self._speeds: dict[int, tuple[float, ...]] = {}
        self._cell_rates: list[float] = []

        bounds = [wave_speeds(case, axis) for axis in axes]
        by_closed_walls: dict[tuple[bool, ...], FluxDivergence] = {}
        self._carried: dict[int, _Carried] = {}
        for i in bounds[0]:
            velocity, walls = case.species[i].velocity, case.species[i].walls
            if (closed := tuple(wall.closed for wall in walls)) not in by_closed_walls:
                by_closed_walls[closed] = FluxDivergence(landscape, padding, walls)
            self._carried[i] = _Carried(
                [keys.index(transport_field(case, i, a, velocity[a])) for a in axes],
                [keys.index(transport_field(case, i, a, bounds[a][i])) for a in axes],
                is_wind(case, i),
                Halo(padding, [walls.rules(lambda wall: wall.transport)]),
                max((abs(wall.transport.b) for wall in walls), default=0.0),
                by_closed_walls[closed],
            )
        self._inflows = Inflow.at_walls(landscape, padding, keys)
        self._velocity_halos = []
        for axis in axes:
            rows = sorted({each.velocity_rows[axis] for each in self._carried.values()})
            halo = Halo(padding, [keys[row].ghosts for row in rows], [axis])
            self._velocity_halos.append((halo, [self._fields[row] for row in rows]))

    def use_linear_weights(self, landscape: Landscape) -> None:
        """Turns off WENO's nonlinear weights from now on, so that the rate can be
        differentiated.
        """
        self._is_linear = True
        for i, own in self._carried.items():
            own.divergence.treat_walls_as_coasts(
                landscape, self._padding, self._case.species[i].walls
            )

    def add_to(
        self,
        rate: Array,
        t: float,
        u: Array,
        limiter_steps: Mapping[int, float],
        same_speeds: bool = False,
    ) -> Courant:
        """Adds -∇·(u v) to rate[species, cell], and returns the fastest current.

        On entry `rate` holds the other terms, so that the limiter can allow for what they take.
        `limiter_steps` gives, by species, the time within which no cell may be emptied. With
        `same_speeds`, linear weights keep the splitting speeds of the last call.
        """
        first = next(iter(self._carried))
        self._send(first, u)  # it travels while the speeds are found
        peaks, densities, cell_rates = self._measure(t, u)
        fastest, least = AT_REST, self._case.method.splitting_speed
        for (i, own), peak, cell_rate in zip(
            self._carried.items(), densities, cell_rates, strict=True
        ):
            speeds = tuple(max(peaks[row], least) for row in own.speed_rows)
            peak = max(peak, own.inflow)
            if self._is_linear:
                speeds = tuple(max(speed, _LEAST_SPEED) for speed in speeds)
                speeds = self._speeds[i] = self._speeds[i] if same_speeds else speeds
                peak *= _SMOOTHING
            courant_rate = sum(map(operator.truediv, speeds, self._case.domain.spacing))
            if own.is_wind:
                courant_rate = cell_rate
            if courant_rate > fastest.rate:
                fastest = Courant(courant_rate, i)
            if i != first:
                self._send(i, u)
            own.halo.finish([self._density])
            velocities, dt = self._velocities(own), limiter_steps.get(i, 0.0)
            own.divergence.subtract_from(
                rate[i], self._density, velocities, own.is_wind, speeds, peak, dt
            )
        return fastest

    def _send(self, i: int, u: Array) -> None:
        self._padding.load(u[i], self._density)
        self._carried[i].halo.start([self._density])

    def _velocities(self, own: _Carried) -> tuple[Array, ...]:
        return tuple(self._fields[row] for row in own.velocity_rows)

    def _cell_rate(self, own: _Carried) -> float:
        """Returns a wind's largest Σ speed/spacing in this rank's cells, and 0 for no wind."""
        if not own.is_wind:
            return 0.0
        weights = tuple(1 / h for h in self._case.domain.spacing)
        rows = self._padding.row_starts, self._block.shape[-1]
        rate: float = _fastest_cell(self._velocities(own), weights, *rows)
        return rate

    def _measure(self, t: float, u: Array) -> tuple[list[float], list[float], list[float]]:
        """Updates the velocities, and finds three lists of maxima over all ranks.

        They are the magnitudes of the transport fields and of the carried densities, and each
        carried species' `_cell_rate`.
        """
        halos = self._velocity_halos if self._stale else []
        if self._stale:
            self._kernel(u, t, self._fields)
            self._cell_rates = list(map(self._cell_rate, self._carried.values()))
            self._stale = not self._steady
        for halo, fields in halos:
            halo.start(fields)
        speeds, densities = self._kernel.peaks.tolist(), [arrays.peak(u[i]) for i in self._carried]
        # MPI's maximum could drop a NaN.
        found = [x if x == x else math.inf for x in (*speeds, *densities, *self._cell_rates)]
        for inflow in self._inflows:
            inflow.measure(t, u, found)
        found, count = self._block.global_max(np.array(found)).tolist(), len(densities)
        for halo, fields in halos:
            halo.finish(fields)
        for inflow in self._inflows:
            inflow.fill(self._fields)
        return found[: len(speeds)], found[len(speeds) : -count], found[-count:]
