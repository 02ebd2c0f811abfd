"""Finds the velocity beyond a wall that lets a species in, where that velocity depends on
densities.

It is the formula's value at the wall's densities. Mirroring the velocity from inside would not do:
in an empty domain that may be 0, and nothing would ever enter.
"""

from collections.abc import Sequence

import numpy as np

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.expressions.evaluate import Program
from parsim.fields.landscape import Landscape
from parsim.operators.advection.speeds import TransportField
from parsim.parallel.halo import Padding


class Inflow:
    """One such wall of this rank's block.

    `rows` are the indices of the transport fields that it fills.
    """

    @classmethod
    def at_walls(
        cls, landscape: Landscape, padding: Padding, fields: Sequence[TransportField]
    ) -> list["Inflow"]:
        """Makes one for each wall of the block that needs it."""
        case, found = landscape.case, []
        for axis, pair in enumerate(case.domain.walls.sides):
            own = [row for row, field in enumerate(fields) if field.axis == axis]
            rows = [row for row in own if fields[row].expression.has(sym.Density)]
            for high in range(len(pair)):
                enters = any(s.velocity and s.walls.sides[axis][high].level for s in case.species)
                if rows and enters and landscape.block.touches_wall(axis, high):
                    found.append(cls(landscape, padding, {r: fields[r] for r in rows}, high))
        return found

    def __init__(
        self, landscape: Landscape, padding: Padding, fields: dict[int, TransportField], high: int
    ) -> None:
        self._landscape, self.rows = landscape, list(fields)
        case, block, axis = landscape.case, landscape.block, fields[self.rows[0]].axis
        self._cells = np.arange(block.size).reshape(block.shape).take(-high, axis).ravel()
        beyond = np.arange(padding.width)
        ghosts = padding.layers(axis, block.shape[axis] + beyond if high else -1 - beyond)
        self._ghosts = ghosts.reshape(padding.width, -1)
        # A species that cannot move never meets the wall's value.
        self._levels = {
            sym.species(i): level
            for i, species in enumerate(case.species)
            if (species.velocity or i in case.diffusing)
            and (level := species.walls.sides[axis][high].level) is not None
        }
        self._expressions = [landscape.where_inside(each.expression) for each in fields.values()]
        self._program: Program | None = None

    def measure(self, t: float, u: Array, peaks: list[float]) -> None:
        """Evaluates the fields at the wall, and raises each row's entry of `peaks`
        to cover them.
        """
        inputs = self._landscape.values_at(self._cells, t, u) | self._levels
        if self._program is None:
            self._inputs, self._program = list(inputs), Program(self._expressions, list(inputs))
        self._values = self._program(*map(inputs.get, self._inputs))
        for row, values in zip(self.rows, self._values, strict=True):
            peaks[row] = max(peaks[row], np.nan_to_num(np.max(abs(values)), nan=np.inf))

    def fill(self, fields: Sequence[Array]) -> None:
        """Writes the values from the last `measure` into the ghost cells of the padded fields."""
        for row, values in zip(self.rows, self._values, strict=True):
            fields[row][self._ghosts] = values
