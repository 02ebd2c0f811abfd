"""This module holds all that expressions read on a rank's block, apart from the densities.

That is the parameters, coordinates, maps, series and habitat, and the history of delays.
"""

import copy
import functools
import math
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from parsim.array_types import Array
from parsim.casefile.notes import missed_cells
from parsim.expressions import piecewise
from parsim.expressions import symbols as sym
from parsim.fields import prehistory
from parsim.fields.changing_maps import ChangingMaps
from parsim.fields.history import History
from parsim.fields.sampler import Sampler, empty_habitat
from parsim.kernels.arrays import summarise
from parsim.kernels.pointwise import Indices, Inputs, series_places
from parsim.model.case import Case
from parsim.parallel.block import Block, Extremes
from parsim.parallel.collective import failing_together
from parsim.parallel.needs import Fields, Needs
from parsim.regions import slabs
from parsim.schedule import SAME_TIME

INSIDE, LIVE = sympy.symbols("inside live")
_SCALARS = 3  # Kernels have room for this many scalars of their own, plus one for each species.


class Landscape:
    """The inputs of a case, sampled on one block.

    Attributes:
        inputs: What kernels read.
        inside: A flat field that is 1 in the habitat and 0 outside, or None without a habitat.
        live: The same for the points whose densities can change, which leaves out any that a wall
            holds. It is None if all can.
        history: The past states, if the case has delays.
        notes: The warnings that sampling gave.
    """

    @staticmethod
    def _keys(case: Case) -> list[Expr]:
        """Returns the symbols of the fields that are sampled once and kept."""
        terms = [term for _, term in case.formulas()]
        places = [*sym.maps(terms), *sym.points(terms)]
        masks = [LIVE] if case.domain.has_held_nodes else []
        return [
            *places,
            *prehistory.formulas(case).parts,
            *(masks if case.domain.habitat is None else [INSIDE, LIVE]),
        ]

    @classmethod
    def needs(cls, case: Case) -> Needs:
        return {"maps and masks": Fields(len(cls._keys(case)))}

    def scalars(self, count: int) -> Array:
        """Returns room for a kernel's own scalars, which follow the case's parameters.

        All kernels share it, so set the values before each call.
        """
        return self.inputs.parameters[len(self.case.parameters) :][:count]

    def set_time(self, t: float) -> None:
        """Selects the linear piece of each series, and the slices of maps, that go on from t.

        All ranks must call together, since a slice may have to be read.
        """
        for slot, table in self._series.items():
            start, end = self._pieces[slot]
            if not start <= t * (1 + SAME_TIME) < end:
                *piece, end = table.piece(t)
                self.inputs.parameters[list(series_places(slot))] = piece
                self._pieces[slot] = piece[-1], end
                self._changing_maps.set_time(t)

    def with_own_nonlocal_fields(self, case: Case | None = None) -> "Landscape":
        """Returns a copy that shares all fields except those of nonlocal terms.

        Formulas that are evaluated apart from the equation need one, so as not to disturb its
        terms.
        """
        other = copy.copy(self)
        fixed = {k: f for k, f in self.inputs.fields.items() if not isinstance(k, sym.Nonlocal)}
        other.case, other.inputs = case or self.case, replace(self.inputs, fields=fixed)
        return other

    @functools.cached_property
    def area(self) -> float:
        """The habitat's length, area or volume. The first time, all ranks must ask together."""
        return float(
            self.integrals([np.ones(self.block.size) if self.inside is None else self.inside])[0]
        )

    def __init__(self, case: Case, block: Block, start: Array) -> None:
        """Samples the maps and the habitat, and with them fills `start` with the initial state."""
        self.case, self.block = case, block
        domain = case.domain
        arrays = block.allocate(self.needs(case)["maps and masks"])
        fields = dict(zip(self._keys(case), arrays, strict=True))
        with failing_together(block.comm), ExitStack() as open_files:
            sampler = Sampler(case, open_files)
            self.notes, found = sampler.notes(), []
            for rows, piece in slabs(block.region):
                sample = sampler.sample(piece)
                found.append(sample.occupancy())
                sampled = {**sample.maps, INSIDE: sample.inside, LIVE: sample.live}
                for symbol, part in prehistory.formulas(case).parts.items():
                    sampled[symbol] = sampler.field(part, sample.values, piece)
                for key, field in fields.items():
                    field.reshape(block.shape)[rows] = sampled[key]
                for target, values in zip(start, sample.start, strict=True):
                    target.reshape(block.shape)[rows] = values
        self.inside, self.live = fields.get(INSIDE), fields.get(LIVE)
        inhabited, *occupied = block.global_max(np.any(found, axis=0).astype(float))
        if not inhabited:
            raise empty_habitat(case)
        self.notes += missed_cells(case, sampler.conditions, occupied)
        points = [domain.coordinates(axis, part) for axis, part in enumerate(block.region)]
        by_row = [grid.ravel() for grid in np.meshgrid(*points[:-1], indexing="ij")]
        room = np.zeros(_SCALARS + len(case.species) + 3 * (len(case.series) + len(case.maps)))
        parameters = np.append(list(case.parameters.values()), room)
        self._series = piecewise.used_in(term for _, term in case.formulas())
        self._pieces = dict.fromkeys(self._series, (0.0, 0.0))
        self._changing_maps = ChangingMaps(case, block, fields, self.inside)
        self.history = None
        if case.delays:
            self.history = History(
                case, block, start, prehistory.Prehistory(case, fields, self.live)
            )
        self.multipliers: dict[object, Array] = {}  # Convolutions share their transforms here.
        self.inputs = Inputs(parameters, (*by_row, points[-1]), fields, block.row_starts)

    def runs(self, mask: Array | None) -> Indices:
        """Returns the parts of rows where a mask is not 0, as (row, first column, length)."""
        rows, n = len(self.block.row_starts), self.block.shape[-1]
        if mask is None:
            return np.column_stack([np.arange(rows), np.zeros(rows, np.int64), np.full(rows, n)])
        edges = np.diff(mask.reshape(rows, n) != 0, prepend=False, append=False)
        row, column = np.nonzero(edges)
        return np.column_stack([row[::2], column[::2], column[1::2] - column[::2]])

    @functools.cached_property
    def spans(self) -> Indices:
        """The stretches of the flat block that are inside, as (start, stop)."""
        if self.inside is None:
            return np.array([[0, self.block.size]])
        return np.flatnonzero(np.diff(self.inside != 0, prepend=False, append=False)).reshape(-1, 2)

    def for_scheme(self, name: str) -> "Landscape":
        """Returns a copy with the same arrays, whose case uses the named scheme."""
        other = copy.copy(self)
        other.case = self.case.with_scheme(name)
        return other

    def values_at(self, cells: Indices, t: float, u: Array) -> dict[Expr, Any]:
        """Returns the value of every symbol in some of the block's cells, as `evaluate` takes
        them.
        """
        domain, block = self.case.domain, self.block
        values: dict[Expr, Any] = {**self.case.parameter_values, sym.TIME: t}
        values[sym.AREA] = math.prod(domain.lengths)
        for axis, index in enumerate(np.unravel_index(cells, block.shape)):
            values[sym.COORDINATES[axis]] = domain.coordinates(axis, block.region[axis])[index]
        for slot, table in self._series.items():
            value, slope, start = self.inputs.parameters[list(series_places(slot))]
            values[piecewise.function(table, slot)(sym.TIME)] = value + slope * (t - start)
        for key, field in self.inputs.fields.items():
            values[key] = field[0] if sym.is_habitat_wide(key) else field[cells]
        return values | {sym.species(i): field[cells] for i, field in enumerate(u)}

    def where_live(self, expression: Expr) -> Expr:
        return expression if self.live is None else sym.Where(LIVE, expression, 0)

    def where_inside(self, expression: Expr) -> Expr:
        return expression if self.inside is None else sym.Where(INSIDE, expression, 0)

    def corner_factors(self) -> dict[int, float]:
        """Returns Garvie's factors on the Laplacian's rows, by the local index of each corner."""
        domain, block = self.case.domain, self.block
        if not domain.garvie_corners or domain.ndim == 1:
            return {}
        (rows, columns), (last_x, last_y) = block.region, domain.cells
        factors = {(0, 0): 0.75, (last_x, last_y): 0.75, (0, last_y): 1.5, (last_x, 0): 1.5}
        return {
            (i - rows.start) * block.shape[1] + j - columns.start: factor
            for (i, j), factor in factors.items()
            if rows.start <= i < rows.stop and columns.start <= j < columns.stop
        }

    def mass(self) -> Array:
        """Returns each point's share of a whole cell. Weighted by it, the Laplacian is
        symmetric.
        """
        block = self.block
        mass = np.ones(block.shape)
        for axis, part in enumerate(block.region):
            mass *= block.along(axis, block.domain.widths(axis)[part])
        for index, factor in self.corner_factors().items():
            mass.flat[index] /= factor
        return mass.reshape(-1)

    def ranges_inside(self, u: Array) -> list[Extremes]:
        """Returns each species' least and greatest value in the habitat, over all ranks."""
        found = summarise(u, self.spans, squares=False)
        return [Extremes(-dip, top) for dip, top, _ in self.block.summaries(found).tolist()]

    def integrals(self, u: Array | list[Array]) -> Array:
        """Returns the integral of each field over the whole domain. All ranks must call
        together.
        """
        domain = self.case.domain
        mass = self.mass() if domain.nodes else None
        sums = np.array([(field if mass is None else field * mass).sum() for field in u])
        return self.block.global_sum(sums) * math.prod(domain.spacing)
