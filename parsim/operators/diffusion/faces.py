"""Evaluates a diffusivity or a motility that varies, on the faces between cells.

`model/face_flux.py` gives the formulas. Stencils and matrices both take the values from here.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.fields.landscape import INSIDE, Landscape
from parsim.kernels.cache import compiled
from parsim.kernels.pointwise import Indices, Inputs, Pointwise
from parsim.kernels.scalars import magnitude_bits
from parsim.model.case import Case
from parsim.model.face_flux import mean_and_skew
from parsim.model.walls import Ghost, GhostRules
from parsim.parallel.cost import Cost, ModelBlock
from parsim.parallel.halo import Halo, Padding
from parsim.parallel.needs import Fields, Needs


class Profile(NamedTuple):
    """All that decides the values of a `FaceCoefficient`. Entries of D that agree on it share one.

    With `clamp`, negative values become 0, since a stage may dip just below zero density.
    """

    diffusivity: Expr
    motility: Expr
    coast: Ghost
    clamp: bool
    density: Expr = sympy.S.NaN  # the one that the motility moves


def _cell_values(expression: Expr) -> Iterator[Expr]:
    """Yields the parts of an expression that must be known in the cells on both sides of a face.

    They are the densities, the nonlocal terms, and the largest parts that depend on the place
    alone.
    """
    if sym.is_uniform(expression):
        return
    of_place = not expression.has(sym.Density, sym.ByAxis)
    if isinstance(expression, sym.Density | sym.Nonlocal) or of_place:
        yield expression
        return
    for part in expression.args:
        yield from _cell_values(part)


def _inputs(case: Case, profile: Profile) -> list[Expr]:
    habitat = [] if case.domain.habitat is None else [INSIDE]
    values = [*_cell_values(profile.diffusivity), *_cell_values(profile.motility)]
    values += [profile.density] if profile.motility.has(profile.density) else []
    return list(dict.fromkeys([*habitat, *values]))


@compiled
def _measure(faces: Array, starts: Indices, n: int, clamp: bool, bits: Indices) -> None:
    """Finds the faces' largest magnitude, and that of their negative values, before clamping.

    The results raise bits[0] and bits[1]. They are compared as integers, which vectorises.
    """
    largest, deepest = bits[0], bits[1]
    for start in starts:
        row = faces[start : start + n]
        for k in range(row.size):
            value = row[k]
            largest = max(largest, magnitude_bits(value))
            deepest = max(deepest, magnitude_bits(value if value < 0 else 0.0))
            row[k] = 0.0 if clamp and value < 0 else value
    bits[0], bits[1] = largest, deepest


class FaceCoefficient:
    """A diffusivity on the faces of one block.

    `values[axis, c]` is D on the face between the padded cell c and the next one along the axis.
    `skews` is indexed alike, and is None without a motility. At a coast D is scaled by 1 - a of the
    coast's ghost rule. After `update`, `largest` is the largest magnitude on any rank, and
    `deepest` is that of a negative value before clamping.
    """

    @staticmethod
    def needs(case: Case, profile: Profile) -> Needs:
        return {
            "cell values": Fields(len(_inputs(case, profile)), ghosts=1),
            "faces": Fields(case.domain.ndim, ghosts=1),
            "skews": Fields(0 if profile.motility == 0 else case.domain.ndim, ghosts=1),
        }

    @staticmethod
    def cost(case: Case, block: ModelBlock, profile: Profile) -> Cost:
        """Declares the messages of each `update` after the first."""
        changing = sum(map(sym.varies_in_time, _inputs(case, profile)))
        return block.halo(changing) + Cost(reductions=1) if changing else Cost()

    def __init__(self, landscape: Landscape, profile: Profile) -> None:
        case, self._block = landscape.case, landscape.block
        needs, padding = self.needs(case, profile), Padding(landscape.block, 1)
        inputs, clamp = _inputs(case, profile), profile.clamp
        cells = dict(zip(inputs, self._block.allocate(needs["cell values"]), strict=True))
        self.values = self._block.allocate(needs["faces"])
        self.skews = None if profile.motility == 0 else self._block.allocate(needs["skews"])
        self.changes = any(map(sym.varies_in_time, (profile.diffusivity, profile.motility)))
        self.largest = self.deepest = 0.0
        # A wall's value is half a cell away, so a motility changes twice as fast toward it. No skew
        # acts across a wall that mirrors, even if another species makes the motility differ there.
        moved = None if self.skews is None else case.species[profile.density.index].walls
        self._wall_factors = [
            (
                axis,
                padding.layers(axis, np.array([self._block.shape[axis] - 1 if high else -1])),
                1 - wall.diffusion.a,
            )
            for axis, pair in enumerate(moved.sides if moved and not case.domain.nodes else ())
            for high, wall in enumerate(pair)
            if self._block.touches_wall(axis, high)
        ]
        self._clamp, self._evaluated = clamp, False

        # The fixed inputs, then the changing ones, each with its kernel and its halo.
        self._batches: list[tuple[bool, Pointwise, Halo, list[Array]]] = []
        for changing in (False, True):
            if batch := [each for each in inputs if sym.varies_in_time(each) == changing]:
                masked = [landscape.where_inside(each) for each in batch]
                kernel = Pointwise(masked, landscape.inputs, padding.row_starts)
                halo = Halo(padding, [_ghost_rules(case, each) for each in batch])
                self._batches.append((changing, kernel, halo, [cells[each] for each in batch]))

        low, high = (
            {each: sympy.Symbol(f"{side}{k}") for k, each in enumerate(inputs)}
            for side in ("low", "high")
        )
        self._axes = []
        for axis, stride in enumerate(padding.strides):
            along = profile._replace(diffusivity=sym.along(profile.diffusivity, axis))
            formulas = _on_a_face(along, tuple(low.items()), tuple(high.items()))
            length = padding.size - stride
            views = {low[each]: field[:length] for each, field in cells.items()}
            views |= {high[each]: field[stride:][:length] for each, field in cells.items()}
            views = views or {INSIDE: np.empty(length)}  # D depends on the time alone
            kernel = Pointwise(formulas, Inputs.of_one_row(landscape.inputs.parameters, views))
            outputs = [each[axis] for each in (self.values, self.skews) if each is not None]
            self._axes.append((kernel, outputs, *padding.face_rows(axis)))

    def update(self, t: float, u: Array) -> None:
        """Evaluates D. Any nonlocal terms in it must be current."""
        if self._evaluated and not self.changes:
            return
        for changing, kernel, halo, fields in self._batches:
            if changing or not self._evaluated:
                kernel(u, t, fields)
                halo.exchange(fields)
        found = np.zeros(2)
        for kernel, outputs, starts, n in self._axes:
            kernel(u, t, outputs)
            _measure(outputs[0], starts, n, self._clamp, found.view(np.int64))
        if self.skews is not None:
            for axis, faces, factor in self._wall_factors:
                self.skews[axis, faces] *= factor
        found[np.isnan(found)] = np.inf  # MPI's maximum could drop a NaN
        self.largest, self.deepest = self._block.global_max(found).tolist()
        self._evaluated = True


def _ghost_rules(case: Case, cell_value: Expr) -> GhostRules:
    """Returns the rules for one cell value.

    A wall sets the density only of a species that diffuses.
    """
    if isinstance(cell_value, sym.Density) and cell_value.index in case.diffusing:
        return case.species[cell_value.index].walls.rules(lambda wall: wall.on_wall)
    return case.domain.walls.mirrors


@functools.lru_cache(64)
def _on_a_face(
    profile: Profile, lows: tuple[tuple[Expr, Expr], ...], highs: tuple[tuple[Expr, Expr], ...]
) -> list[Expr]:
    """Returns the formulas of the face value and of any skew.

    `lows` and `highs` pair each cell value with its symbol on that side of the face.
    """
    low, high = dict(lows), dict(highs)
    face, skew = mean_and_skew(profile.diffusivity, profile.motility, profile.density, low, high)
    if INSIDE in low:
        whole = profile.diffusivity + profile.motility
        inland = sympy.Add(*(sym.Where(s[INSIDE], whole.xreplace(s), 0) for s in (low, high)))
        both, leak = low[INSIDE] * high[INSIDE], 1 - profile.coast.a
        face, skew = sym.Where(both, face, leak * inland if leak else 0), sym.Where(both, skew, 0)
    return [face] if profile.motility == 0 else [face, skew]
