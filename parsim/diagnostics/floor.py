"""This check warns when a population that was cleared as rounding error could have grown back.

After each step, values under a floor are set to 0. Ahead of a front that is harmless, because the
floor is crossed only on the way up. But a population that falls through it stays extinct, where the
equations would let it recover. So the check adds up the growth that it would have had since.
"""

from collections.abc import Iterator

import numpy as np

from parsim.diagnostics import resolution
from parsim.diagnostics.run_check import RunCheck
from parsim.expressions import symbols as sym
from parsim.kernels.scalars import NEGLIGIBLE
from parsim.parallel.halo import Padding

# This much growth takes a density from the floor of a transform to a millionth of the peak.
_E_FOLDINGS_THAT_MATTER = 18.0
# A value of this many times the floor is a real population, and not rounding error.
_CLEAR_OF_FLOOR = 1e3
# A tail is a seed of its own if it falls off at under this share of a front's steepness.
_GENTLE_SHARE = 0.5
# These keep the check cheap: it looks this seldom, at this many emptied cells and faint seeds.
_STEPS_BETWEEN_LOOKS, _SAMPLED_CELLS, _MOST_SEEDS = 64, 16, 1 << 16


class FloorCheck(RunCheck):
    """Follows the species that can react. `_occupied` marks the cells where each has been seen."""

    def begin(self) -> list[str]:
        reacting = sym.indices([species.reaction for species in self._case.species], sym.Density)
        # An event may set a species to 0 on purpose.
        changed = {i for event in self._case.events for i in event.changes}
        exempt = {*self._integrator.can_go_extinct, *self._case.steady, *changed}
        self._watched = [i for i in reacting if i not in exempt]
        self._occupied: dict[int, np.ndarray] = {}
        self._e_foldings, self._last_time = np.zeros(len(self._case.species)), self._integrator.t
        self._has_floor = any(self._integrator.system.floors(self._integrator.ranges))
        if not self._integrator.t:
            self._mark_faint_seeds()
        self._mark()
        return []

    def _floor(self, i: int) -> float:
        return max(NEGLIGIBLE, self._integrator.system.floors(self._integrator.ranges)[i])

    def _mark_faint_seeds(self) -> None:
        """Marks the cells that start under the floor, except in steep tails of larger
        populations.
        """
        block, case = self._block, self._case
        for i in self._watched:
            field, floor = self._integrator.u[i], self._floor(i)
            faint = np.flatnonzero((field > 0) & (field < floor))
            if not block.global_max(np.array([float(faint.size)]))[0]:
                continue
            padding = Padding(block, 1)
            padded, faint = padding.filled(field), faint[:: 1 + faint.size // _MOST_SEEDS]
            rows, columns = np.divmod(faint, block.shape[-1])
            places = padding.row_starts[rows] + columns
            beside = [padded[places + side * s] for s in padding.strides for side in (-1, 1)]
            values = self._landscape.values_at(faint, 0.0, self._integrator.u)
            matrices, diffusivities = resolution.linearised(case, values)
            # A front overtakes a tail that is steeper than its own, √(r/D).
            slopes = np.sqrt(abs(matrices[:, i, i]) / diffusivities[:, i])
            gentle = np.max(beside, axis=0) <= field[faint] * np.exp(
                _GENTLE_SHARE * slopes * min(case.domain.spacing)
            )
            self._occupied[i] = np.zeros(block.size, bool)
            self._occupied[i][faint[gentle & (diffusivities[:, i] > 0)]] = True

    def _mark(self) -> None:
        for i in self._watched:
            low, floor = self._integrator.ranges[i].low, self._floor(i)
            if low > _CLEAR_OF_FLOOR * floor:
                self._occupied[i] = np.ones(1, bool)
            elif low >= -_CLEAR_OF_FLOOR * floor:
                self._occupied[i] = self._occupied.get(i, False) | (
                    self._integrator.u[i] > _CLEAR_OF_FLOOR * floor
                )
            else:
                self._occupied.pop(i, None)

    def most_steps(self) -> int:
        return (
            _STEPS_BETWEEN_LOOKS
            if self._watched and (self._has_floor or not self._case.time.dt)
            else super().most_steps()
        )

    def observe(self) -> Iterator[str]:
        u, n = self._integrator.u, len(self._case.species)
        emptied = [
            i for i in self._watched if i in self._occupied and self._integrator.ranges[i].low <= 0
        ]
        growth = np.full(n, -np.inf)
        for i in emptied:
            if (cells := np.flatnonzero(self._occupied[i] & (u[i] == 0))).size:
                values = self._values_at(cells, _SAMPLED_CELLS)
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
            yield (
                f"{self._case.names[i]} was under {floor:.1g} in some cells and was set to 0 as "
                f"rounding error, but by t = {self._integrator.t:.6g} it could have grown back "
                f"there. So that floor may decide the outcome. {remedy}."
            )
        self._mark()
