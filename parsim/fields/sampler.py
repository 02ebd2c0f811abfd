"""Samples the start, the habitat and the maps on any part of the grid.

A run samples each rank's block, and `check` samples the whole grid in slabs. Both therefore refuse
the same faults with the same words. Nothing here needs MPI.
"""

import functools
import itertools
import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray
from sympy import Expr

from parsim.array_types import Array, Region
from parsim.casefile.notes import conditions_on_place, missed_cells
from parsim.casefile.rules import check_runnable
from parsim.errors import InputError
from parsim.expressions import symbols as sym
from parsim.expressions.evaluate import evaluate
from parsim.fields import point_mass, random, wall_shares
from parsim.fields.map_reader import MapReader, MapsAt
from parsim.fields.sampled_integrals import integral
from parsim.model.case import Case
from parsim.model.linear import ill_posed
from parsim.model.roles import Role
from parsim.model.walls import Walls
from parsim.regions import cell_indices, slabs

Mask = NDArray[np.bool_]
# `check` samples about so many cells at most, to answer within seconds.
_CELLS_CHECKED = 1 << 26
# The habitat alone is sampled in so many rows at a time, which bounds the memory.
_ROWS_AT_ONCE = 64


@dataclass(frozen=True)
class Sample:
    """What was sampled in one region. Each array has the region's shape."""

    inside: Mask  # in the habitat
    live: Mask  # and not held by an absorbing wall
    maps: dict[Expr, Array]  # the maps and the point masses in the equations
    start: list[Array]
    values: dict[Expr, Any]  # all that a local expression may refer to, for `evaluate`
    conditions_met: list[bool]  # whether each of `Sampler.conditions` holds in a live cell

    def occupancy(self) -> list[Any]:
        """Tells whether any cell is inside, then has each species, then meets each condition."""
        return [self.inside.any(), *(field.any() for field in self.start), *self.conditions_met]


class Sampler:
    """Samples a case.

    All that it returns is finite: otherwise it refuses the case and says where.
    """

    def __init__(self, case: Case, open_files: ExitStack) -> None:
        self._case = case
        habitat, terms = case.expressions_of(Role.HABITAT), case.expressions_of(Role.RUN)
        self._in_habitat, self._in_equations = sym.maps(habitat), sym.maps(terms)
        self._used = sym.maps(case.expressions_of(Role.HABITAT | Role.INITIAL | Role.RUN))
        declared = map(sym.map_field, range(len(case.maps)))
        self._readers = MapsAt(
            case, dict.fromkeys([*declared, *self._used]), 0.0, open_files
        ).readers
        self._points: dict[Expr, dict[tuple[int, ...], float]] = {}
        self.conditions = list(dict.fromkeys(conditions_on_place(case)))
        self._in_terms = sym.points(terms)
        self._integrals: dict[Expr, float] = {}
        for key, term in case.formulas(Role.INITIAL | Role.RUN):
            for probe in sym.parts_of(term, sym.Probe):
                near = point_mass.shares(
                    case.domain, place := list(map(case.value, probe.args[1:]))
                )
                if not any(share and self._masks_at(cell)[0] for cell, share in near.items()):
                    raise case.source.error(
                        key,
                        f"the probe at {', '.join(f'{x:g}' for x in place)} is outside the domain "
                        "or the habitat. Move it inside.",
                    )
            for point in (each for each in sym.points([term]) if type(each) is sym.PointMass):
                place = list(map(case.value, point.args))
                self._points[point] = point_mass.densities(case.domain, place, self._is_live)
                if not self._points[point]:
                    raise case.source.error(
                        key,
                        f"point({', '.join(f'{x:g}' for x in place)}) is outside the domain or the "
                        "habitat, or on an absorbing wall. Move it inside.",
                    )

        for term in sym.nonlocal_terms(case.expressions_of(Role.INITIAL)):
            self._integrals[term] = integral(case, term, self._sampled)

    def _sampled(self, expression: Expr, region: Region) -> tuple[Array, Mask]:
        """Returns an expression's values over a region, and where that region is in the habitat."""
        values = self._places(region)
        inside, _ = self._masks(values, region)
        return self.field(expression, values | self._point_fields(region), region), inside

    def _point_fields(self, region: Region) -> dict[Expr, Any]:
        """Returns the point masses and the areas of walls and coasts, to broadcast
        over a region.
        """
        domain, cells = self._case.domain, cell_indices(region)
        found = {}
        for point, densities in self._points.items():
            found[point] = np.zeros(np.broadcast(*cells).shape)
            for cell, density in densities.items():
                found[point][functools.reduce(np.logical_and, map(np.equal, cells, cell))] = density
        for term in self._in_terms:
            if isinstance(term, sym.WallShare):
                found[term] = wall_shares.of_wall(domain, term, region)
        if coast := [term for term in self._in_terms if term not in found]:
            found |= wall_shares.of_coast(domain, coast, region, self.inside)
        return found

    def notes(self) -> list[str]:
        """Returns the warnings about the case's maps."""
        declared = sum(not spec.delay for spec in self._case.maps)
        readers = list(self._readers.values())[:declared]
        return [
            note
            for k, reader in enumerate(readers)
            for note in reader.notes(readers[:k], self.inside)
        ]

    def _places(self, region: Region) -> dict[Expr, Any]:
        """Returns the parameters, t = 0, the coordinates and the maps, to broadcast
        over a region.
        """
        case, domain = self._case, self._case.domain
        points = np.ix_(*(domain.coordinates(axis, part) for axis, part in enumerate(region)))
        return {
            **case.parameter_values,
            **self._integrals,
            sym.TIME: 0.0,
            sym.AREA: math.prod(domain.lengths),
            **dict(zip(sym.COORDINATES, points, strict=False)),
            **{symbol: self._readers[symbol].sample(region) for symbol in self._used},
        }

    def field(self, expression: Expr, values: dict[Expr, Any], region: Region) -> Array:
        """Evaluates an expression in the shape of a region, with its random draws."""
        draws = {
            each: random.drawn(self._case, each, region)
            for each in sym.parts_of(expression, sym.Draw)
        }
        shape = np.broadcast(*cell_indices(region)).shape
        return np.broadcast_to(evaluate(expression, {**values, **draws}), shape)

    def _masks(self, values: dict[Expr, Any], region: Region) -> tuple[Mask, Mask]:
        """Returns where cells are in the habitat, and where their densities are also free to
        change.
        """
        domain = self._case.domain
        habitat = sympy.S.One if domain.habitat is None else domain.habitat
        inside = np.nan_to_num(self.field(habitat, values, region)) != 0
        for symbol in self._in_habitat:
            inside &= ~np.isnan(values[symbol])
        return inside, inside & np.isnan(self._held_values(domain.walls, region))

    def inside(self, region: Region) -> Mask:
        """Samples the habitat alone, a few rows at a time. The region's slices may have steps."""
        rows, rest = range(*region[0].indices(self._case.domain.shape[0])), region[1:]
        batches = (rows[k : k + _ROWS_AT_ONCE] for k in range(0, len(rows), _ROWS_AT_ONCE))
        pieces = ((slice(each.start, each.stop, each.step), *rest) for each in batches)
        return np.concatenate([self._masks(self._places(piece), piece)[0] for piece in pieces])

    def _masks_at(self, cell: tuple[int, ...]) -> list[bool]:
        region = tuple(slice(i, i + 1) for i in cell)
        return [bool(mask.all()) for mask in self._masks(self._places(region), region)]

    def _is_live(self, cell: tuple[int, ...]) -> bool:
        return self._masks_at(cell)[1]

    def sample(self, region: Region) -> Sample:
        """Samples everything in a region, and checks it. The region's slices may have steps."""
        case, values = self._case, self._places(region)
        inside, live = self._masks(values, region)
        shape = inside.shape
        values |= self._point_fields(region)
        maps = {
            m: where_inside(case, self._readers[m], values[m], region, inside) for m in self._used
        }

        def field(expression: Expr) -> Array:
            return self.field(expression, values, region)

        first, start = functools.partial(_first_place, case, region), []
        for i, species in enumerate(case.species):
            held = np.where(inside, self._held_values(species.walls, region), 0.0)
            start.append(np.where(live, field(species.initial), held))
            values[sym.species(i)] = start[-1]
            if (fault := ~np.isfinite(start[-1])).any():
                raise case.error(
                    f"species.{species.name}.initial",
                    f"the start is not finite at {first(fault)}. Guard the formula with "
                    "where(...) or ratio(...).",
                )
        for key, term in case.terms():
            # Kernels take the root of a negative density as 0, which is meant for overshoots.
            rooted = sym.under_roots([term]) and not term.has(sym.Nonlocal)
            if rooted and (fault := np.isnan(field(term)) & live).any():
                raise case.source.error(
                    key,
                    f"this is not a number at the start, at {first(fault)}. Guard the formula "
                    "with max(..., 0) or ratio(...).",
                )
        _check_diffusion(case.with_balances_as_rates, lambda entry: field(entry)[inside])
        kept = {symbol: maps[symbol] for symbol in self._in_equations}
        kept |= {point: np.broadcast_to(values[point], shape) for point in self._in_terms}
        met = [bool(field(condition)[live].any()) for _, condition in self.conditions]
        return Sample(inside, live, kept, start, values, met)

    def _held_values(self, walls: Walls, region: Region) -> Array:
        """Returns the values of the nodes that walls hold, and NaN elsewhere, to be broadcast."""
        domain = self._case.domain
        held = np.full((1,) * domain.ndim, np.nan)
        for axis, index in enumerate(cell_indices(region)):
            for wall, position in zip(walls.sides[axis], (0, domain.cells[axis]), strict=False):
                if domain.nodes and wall.level is not None:
                    held = np.where(index == position, wall.level, held)
        return held


def _first_place(case: Case, region: Region, fault: Mask) -> str:
    """Returns the coordinates of the first cell that has the fault, as text."""
    cell = np.unravel_index(np.argmax(fault), fault.shape)
    places = (case.domain.coordinates(axis, region[axis])[i] for axis, i in enumerate(cell))
    return ", ".join(f"{name} = {x:g}" for name, x in zip("xyz", places, strict=False))


def where_inside(
    case: Case, reader: MapReader, values: Array, region: Region, inside: Mask
) -> Array:
    """Returns a map's values, with 0 outside the habitat. A gap inside it is refused."""
    if (gaps := np.isnan(values) & inside).any():
        raise reader.gap_error(_first_place(case, region, gaps))
    return np.where(inside, values, 0.0)


def _check_diffusion(case: Case, in_cells: Callable[[Expr], Array]) -> None:
    """Refuses diffusion that is ill-posed in any sampled cell.

    The matrices tested are those across the species of each group, and across the axes of each
    tensor.
    """
    varying = [g for g in case.diffusion_groups if case.diffusion_matrix(g) is None]
    matrices = [(group, case.diffusivities(group)) for group in varying]
    for i, species in enumerate(case.species):
        if species.shear != 0 or species.diffusion[i].has(sym.ByAxis):
            matrices.append(((i,), sum(case.tensor(i, i), [])))
    for group, entries in matrices:
        if not any(entry.has(sym.Nonlocal) for entry in entries):
            size = math.isqrt(len(entries))
            found = np.stack(list(map(in_cells, entries)), -1).reshape(-1, size, size)
            if reason := ill_posed(found[:1] if all(map(sym.is_constant, entries)) else found):
                raise case.error(
                    case.diffusion_key(group),
                    f"ill-posed diffusion in part of the domain: {reason}. Correct the formula.",
                )


def empty_habitat(case: Case) -> InputError:
    return case.error("domain.habitat", "the condition holds in no cell. Check it, and its maps.")


def check_start(case: Case) -> list[str]:
    """Samples the start as a run would, and returns the warnings about it and its maps."""
    check_runnable(case)
    whole = tuple(slice(0, n) for n in case.domain.shape)
    stride = math.ceil(case.domain.size / _CELLS_CHECKED)
    with ExitStack() as open_files:
        sampler = Sampler(case, open_files)
        pieces = itertools.islice(slabs(whole), 0, None, stride)
        found = [sampler.sample(piece).occupancy() for _, piece in pieces]
        if stride > 1:
            return [*sampler.notes(), f"the start was checked on 1/{stride} of this large grid."]
        inhabited, *occupied = np.any(found, axis=0)
        if not inhabited:
            raise empty_habitat(case)
        return [*sampler.notes(), *missed_cells(case, sampler.conditions, occupied)]
