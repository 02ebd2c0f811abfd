"""The observers that warn of a result that is not what the equations would give."""

import math
import time
from typing import Any

import numpy as np

from parsim.diagnostics import resolution
from parsim.expressions import symbols as sym
from parsim.kernels.pointwise import Indices
from parsim.kernels.scalars import NEGLIGIBLE
from parsim.model.case import Case
from parsim.parallel.halo import Padding
from parsim.regions import slabs
from parsim.simulation.observer import Observer, Pace
from parsim.simulation.progress import Reporter
from parsim.stepping.control.ringing import NON_NEGATIVE
from parsim.stepping.timeline import narrow_forcing
from parsim.stepping.trajectory import Trajectory

_SAMPLED_CELLS = 256
_LONG_RUN_SECONDS = 10.0  # after which a warning for the end is also given at once
# A difference across one face above this share of a field's range: under 8 points to a wave.
_STEEP = 0.4
_E_FOLDINGS_THAT_MATTER = 18.0  # from a transform's floor to a millionth of the peak


def observers(trajectory: Trajectory, reporter: Reporter) -> list[Observer]:
    kinds = (Settings, NegativeDensities, Resolution, Floor)
    return [kind(trajectory, reporter) for kind in kinds]


class _Warner(Observer):
    def __init__(self, trajectory: Trajectory, reporter: Reporter) -> None:
        super().__init__(trajectory)
        self._reporter, self._landscape = reporter, trajectory.integrator.system.landscape

    def observe(self, pace: Pace) -> None:
        pass

    def _values_at(self, cells: Indices, most: int = _SAMPLED_CELLS) -> dict[Any, Any]:
        """In an even sample of these cells of the block."""
        cells = cells[:: 1 + cells.size // most]
        return self._landscape.values_at(cells, self._integrator.t, self._integrator.u)


class Settings(_Warner):
    """What is known from the start, and the options that a solver turns out to ignore."""

    def begin(self) -> None:
        for text in (*self._case.notes, *self._landscape.notes, *narrow_forcing(self._landscape)):
            self._reporter.warn(text)
        events = self._trajectory.events
        for k in events.held_at_start if events and not self._integrator.t else ():
            self._reporter.warn(
                f"events.{k + 1}.when holds from the start, and fires only as it becomes true "
                "again. To act at the start too, add an event with at = 0."
            )

    def end(self) -> None:
        for solver in self._integrator.system.solvers:
            if texts := solver.warnings():
                for text in texts:
                    self._reporter.warn(text)
                return


class NegativeDensities(_Warner):
    """Warns once for each species that starts as a density and goes below zero."""

    def begin(self) -> None:
        rooted = sym.under_roots(term for _, term in self._case.terms())
        ranges = enumerate(self._integrator.ranges)
        self._watched = {i for i, (low, high) in ranges if low >= 0 and (high > 0 or i in rooted)}

    def observe(self, pace: Pace) -> None:
        for i in sorted(self._watched):
            low, high = self._integrator.ranges[i]
            if -low > 100 * NON_NEGATIVE * high:
                self._watched.remove(i)
                key = "dt" if self._case.time.dt else "tolerance"
                self._reporter.warn(
                    f"{self._case.names[i]} is negative ({low:.3g}) at t = "
                    f"{self._integrator.t:.6g}. If the model does not allow that, use a smaller "
                    f"time.{key}."
                )


def _jumps_by_place(case: Case) -> bool:
    """True if the landscape itself may put a sharp step into a field."""
    terms = [term for key, term in case.formulas() if key[-1] != "walls" and key[0] != "output"]
    switches = [switch for term in terms for switch in term.atoms(sym.Stepwise)]
    return (
        any(term.has(sym.MapValue, sym.PointMass) for term in terms)
        or any(switch.has(sym.Coordinate) for switch in switches)
        or any(species.noise_per_cell for species in case.species)
    )


class Resolution(_Warner):
    """Predicts a front that is too thin from the start, and looks for one in the last state."""

    def begin(self) -> None:
        self._found = self._invasions()
        self._early = time.monotonic() + _LONG_RUN_SECONDS

    def observe(self, pace: Pace) -> None:
        if time.monotonic() > self._early:
            self._early = math.inf
            for text in self._found:
                self._reporter.warn(text)

    def end(self) -> None:
        if self._integrator.t:
            for text in self._found or self._steep_fields() or self._invasions():
                self._reporter.warn(text)

    def _sample(self) -> dict[Any, Any]:
        """Live cells from all ranks."""
        block, live = self._block, self._landscape.live
        most = max(4, _SAMPLED_CELLS // block.comm.size)
        # An odd stride, so that it does not pick the same column of every row.
        cells = np.arange(0, block.size, (block.size // (4 * most)) | 1)
        own = self._values_at(cells if live is None else cells[live[cells] > 0], most)
        every = (
            block.comm.allgather(list(own.values())) if block.comm.size > 1 else [[*own.values()]]
        )
        parts = zip(own, zip(*every, strict=True), strict=True)
        return {key: np.concatenate(each) if np.ndim(each[0]) else each[0] for key, each in parts}

    def _invasions(self) -> list[str]:
        ranges = self._integrator.ranges
        if not self._case.diffusing or all(r.low > resolution.RARE * r.peak for r in ranges):
            return []
        return resolution.invasion_warnings(self._case, self._sample(), [r.peak for r in ranges])

    def _steepest_step(self, i: int) -> float:
        """The largest difference of a species across a face between live cells of one rank."""
        block, live = self._block, self._landscape.live
        field, steepest = self._integrator.u[i].reshape(block.shape), 0.0
        for rows, _ in slabs(block.region):
            rows = slice(max(rows.start - 1, 0), rows.stop)
            part = (
                field[rows]
                if live is None
                else np.where(live.reshape(block.shape)[rows], field[rows], np.nan)
            )
            for axis in range(part.ndim):
                steepest = np.fmax.reduce(abs(np.diff(part, axis=axis)), None, initial=steepest)
        return float(block.global_max(np.array([steepest]))[0])

    def _steep_fields(self) -> list[str]:
        case, spacing = self._case, resolution.coarsest_spacing(self._case)
        if not case.diffusing or _jumps_by_place(case):
            return []
        ranges = self._landscape.ranges_inside(self._integrator.u)
        shares = {
            i: self._steepest_step(i) / r.spread
            for i in case.diffusing
            if (r := ranges[i]).spread > 1e-2 * r.peak
        }
        if not (steep := [i for i, share in shares.items() if share > _STEEP]):
            return []
        matrices, diffusivities = resolution.linearised(case, self._sample())
        rate = abs(np.linalg.eigvals(matrices)).max(initial=0.0)
        for i in sorted(steep, key=shares.__getitem__, reverse=True):
            diffusivity = diffusivities[:, i].max(initial=0.0)
            width = math.sqrt(diffusivity / rate) if rate else math.inf
            # Otherwise it is what is left of a rough start, which diffusion is still smoothing.
            held = width < spacing and rate * self._integrator.t > 2
            carried = (
                case.species[i].velocity and diffusivity * self._integrator.t > 10 * spacing**2
            )
            if diffusivity and (held or carried):
                advised = min(spacing * _STEEP / 2 / shares[i], width)
                return [
                    f"the grid does not resolve {case.names[i]} at t = {self._integrator.t:g}: it "
                    f"changes by {shares[i]:.0%} of its range from one cell to the next, so the "
                    f"grid shapes its fronts and patterns. Raise domain.cells for a spacing of "
                    f"{advised:.2g} or less."
                ]
        return []


class Floor(_Warner):
    """Warns when a population that was cleared as rounding error could have grown back.

    `_peopled` marks the cells where a species has been seen. Ahead of a front the floor is crossed
    only on the way up, and it is the way down that can decide an outcome.
    """

    def begin(self) -> None:
        reacting = sym.indices([species.reaction for species in self._case.species], sym.Density)
        changed = {i for event in self._case.events for i in event.changes}  # perhaps to 0
        exempt = {*self._integrator.can_go_extinct, *self._case.steady, *changed}
        self._watched = [i for i in reacting if i not in exempt]
        self._peopled: dict[int, np.ndarray] = {}
        self._e_foldings, self._last_time = np.zeros(len(self._case.species)), self._integrator.t
        self._has_floor = any(self._integrator.system.floors(self._integrator.ranges))
        if not self._integrator.t:
            self._mark_faint_seeds()
        self._mark()

    def _floor(self, i: int) -> float:
        return max(NEGLIGIBLE, self._integrator.system.floors(self._integrator.ranges)[i])

    def _mark_faint_seeds(self) -> None:
        """Those under the floor from the start, but for the steep tails of larger populations."""
        block, case = self._block, self._case
        for i in self._watched:
            field, floor = self._integrator.u[i], self._floor(i)
            faint = np.flatnonzero((field > 0) & (field < floor))
            if not block.global_max(np.array([float(faint.size)]))[0]:
                continue
            padding = Padding(block, 1)
            padded, faint = padding.filled(field), faint[:: 1 + faint.size // (1 << 16)]
            rows, columns = np.divmod(faint, block.shape[-1])
            places = padding.row_starts[rows] + columns
            beside = [padded[places + side * s] for s in padding.strides for side in (-1, 1)]
            values = self._landscape.values_at(faint, 0.0, self._integrator.u)
            matrices, diffusivities = resolution.linearised(case, values)
            # A front overtakes a tail that is steeper than its own, √(r/D).
            slopes = np.sqrt(abs(matrices[:, i, i]) / diffusivities[:, i])
            gentle = np.max(beside, axis=0) <= field[faint] * np.exp(
                0.5 * slopes * min(case.domain.spacing)
            )
            self._peopled[i] = np.zeros(block.size, bool)
            self._peopled[i][faint[gentle & (diffusivities[:, i] > 0)]] = True

    def _mark(self) -> None:
        for i in self._watched:
            low, floor = self._integrator.ranges[i].low, self._floor(i)
            if low > 1e3 * floor:
                self._peopled[i] = np.ones(1, bool)
            elif low >= -1e3 * floor:
                self._peopled[i] = self._peopled.get(i, False) | (
                    self._integrator.u[i] > 1e3 * floor
                )
            else:
                self._peopled.pop(i, None)

    def most_steps(self) -> int:
        return (
            64
            if self._watched and (self._has_floor or not self._case.time.dt)
            else super().most_steps()
        )

    def observe(self, pace: Pace) -> None:
        u, n = self._integrator.u, len(self._case.species)
        emptied = [
            i for i in self._watched if i in self._peopled and self._integrator.ranges[i].low <= 0
        ]
        growth = np.full(n, -np.inf)
        for i in emptied:
            if (cells := np.flatnonzero(self._peopled[i] & (u[i] == 0))).size:
                values = self._values_at(cells, 16)
                matrices = resolution.linearised(self._case, values)[0]
                absent = np.stack([values[sym.species(j)] == 0 for j in range(n)], axis=-1)
                feeds = (matrices[:, i] != 0) | (np.arange(n) == i)
                growth[i] = resolution.growth_when_rare(matrices, absent & feeds).max()
        if emptied:
            gains = self._block.global_max(growth) * (self._integrator.t - self._last_time)
            self._e_foldings = np.fmax(self._e_foldings + gains, 0.0)
        self._last_time = self._integrator.t
        for i in [i for i in emptied if self._e_foldings[i] > _E_FOLDINGS_THAT_MATTER]:
            self._watched.remove(i)
            floor = self._floor(i)
            remedy = (
                'Use the scheme "rock4", which has no such floor'
                if floor > NEGLIGIBLE
                else "Solve for its logarithm, or add a small immigration"
            )
            self._reporter.warn(
                f"{self._case.names[i]} was under {floor:.1g} in some cells and was set to 0 as "
                f"rounding error, but by t = {self._integrator.t:.6g} it could have grown back "
                f"there. So that floor may decide the outcome. {remedy}."
            )
        self._mark()
