"""Evaluates the reactions and the diffusion together, in one pass over the cells.

It gives either one rate, or all the stages of an explicit step. The states are kept with their
ghost cells from one stage to the next, so that nothing is copied between stages.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr

from parsim.array_types import Array
from parsim.kernels import arrays, stages
from parsim.kernels.pointwise import Indices, Inputs
from parsim.model import laplacian
from parsim.model.case import Case
from parsim.operators.diffusion.coefficients import Diffusion
from parsim.parallel.cost import Cost, ModelBlock
from parsim.parallel.halo import Halo, Padding
from parsim.parallel.needs import Fields, Needs
from parsim.schemes.stages import Stage, Stages

_ROW_SCALE = sympy.Symbol("row_scale")


class _StageTable(NamedTuple):
    """The stages of a step, as arrays that the kernel reads.

    `kernels/stages.py` names the columns.
    """

    routes: Indices
    numbers: Array
    error: Array  # weights by slot


@functools.lru_cache(128)
def _table(step: Stages, own: float = 1.0) -> _StageTable:
    """Converts stages to a table. `own` is the weight of the state that each stage starts from."""
    routes = np.empty((len(step.stages), 3), np.int64)
    numbers = np.zeros((len(step.stages), stages.WEIGHTS + step.slot_count))
    for j, (weights, rate) in enumerate(step.stages):
        others = [step.slots[k] for k in weights] or [step.slots[j]]
        routes[j] = step.slots[j], step.slots[j + 1], others[0] if len(others) == 1 else -1
        numbers[j, : stages.WEIGHTS] = own, rate, step.times[j]
        for k, weight in weights.items():
            numbers[j, stages.WEIGHTS + step.slots[k]] = weight
    error = np.zeros(step.slot_count)
    error[[step.slots[k] for k in step.error]] = list(step.error.values())
    return _StageTable(routes, numbers, error)


_ONE_RATE = _table(Stages([Stage({}, 1.0)], {}), own=0.0)
_ONE_RATE.routes[:] = 0


class Stencil:
    """Evaluates F(u, t) = reactions + L u in the live cells, with D as it was last evaluated.

    It holds `slots` padded states. With `differences`, the states are differences of densities, so
    the walls' values count as 0. Cells outside the habitat cost no work. If `species` are given,
    states have rows for those alone, and the reactions may read no density.
    """

    @staticmethod
    def needs(case: Case, slots: int, species: Sequence[int] = ()) -> Needs:
        count = len(species or case.species)
        return {"states": Fields(slots * count, laplacian.weights(case).shape[1])}

    @staticmethod
    def cost(case: Case, block: ModelBlock, axes: Sequence[int] | None = None) -> Cost:
        """Declares the messages of one rate or stage, along these axes or by default along all."""
        return block.halo(laplacian.weights(case).shape[1] * len(case.species), axes)

    def __init__(
        self,
        diffusion: Diffusion,
        reactions: Sequence[Expr],
        slots: int = 1,
        differences: bool = False,
        inputs: Inputs | None = None,
        species: Sequence[int] = (),
    ) -> None:
        landscape, padding = diffusion.landscape, diffusion.padding
        case, block, count = landscape.case, landscape.block, len(reactions)
        self._has_dead_cells = landscape.live is not None
        members = list(species or range(len(case.species)))
        states = block.allocate(self.needs(case, slots, members)["states"])
        self._states = states.reshape(slots, count, -1)
        walls = [case.species[i].walls for i in members]
        for i, each in enumerate(walls):
            if (offshore := each.coast.diffusion.fixed_point) and not differences:
                self._states[:, i] = offshore
        rules = [w.for_differences if differences else w.for_diffusion for w in walls]
        only = None
        if landscape.inside is not None and block.comm.size > 1:
            only = padding.filled(landscape.inside) != 0
        self._halo = Halo(padding, rules, only=only)
        self._inside, self._live = (
            _located(landscape.runs(mask), padding) for mask in (landscape.inside, landscape.live)
        )
        # The rows that wait for other ranks' rows, and those that are done meanwhile.
        sent = np.zeros(padding.size, bool)
        sent[self._halo.across.sent] = True
        waits = padding.shifted(sent).any(axis=-1).ravel()[self._live[:, stages.ROW]]
        self._rim, self._core = self._live[waits], self._live[~waits]
        self._is_held = case.domain.has_held_nodes

        inputs, row_scale = inputs or landscape.inputs, sympy.S.One
        available = inputs.fields
        if diffusion.corner_scale is not None:
            available, row_scale = {**available, _ROW_SCALE: diffusion.corner_scale}, _ROW_SCALE
        fields = [*inputs.fields_in(reactions), *row_scale.free_symbols]
        coefficients: dict[int, Array] = {}

        def number(array: Array | None) -> int | None:
            if array is None:
                return None
            coefficients.setdefault(id(array), array)
            return list(coefficients).index(id(array))

        terms = tuple(
            stages.Term(
                members.index(i),
                members.index(j),
                *(map(number, (f.values, f.skews)) if f else (None, None)),
            )
            for i, j, _, f in diffusion.couplings
        )
        shape = diffusion.weights.shape
        self._kernel = stages.stage_kernel(
            tuple(reactions), terms, row_scale, tuple(fields), *shape
        )
        self._fixed = (
            arrays.zeros((count, block.shape[-1])),
            np.array(padding.strides),
            np.ravel([each.scale[:, None] * diffusion.weights for each in diffusion.couplings]),
            *self._halo.reflections,
            *coefficients.values(),
            inputs.parameters,
            *inputs.coordinates,
            *map(available.get, fields),
        )

    def _sweep(self, source: int, *arguments: Any) -> None:
        """Runs the kernel on all live cells, while the ghosts of the slot `source`
        are exchanged.
        """
        halo = self._halo
        if not halo.has_neighbours:
            self._kernel(self._states, *arguments, self._live, *self._fixed)
            return
        halo.start(fields := self._states[source])
        halo.along.finish(fields)
        self._kernel(self._states, *arguments, self._core, *self._fixed)
        halo.across.finish(fields)
        if self._rim.size:
            self._kernel(self._states, *arguments, self._rim, *self._fixed)

    def rate(self, t: float, u: Array, out: Array) -> None:
        """Sets out = F(u, t), and 0 where cells are not live. Both are indexed [species, cell]."""
        stages.load_runs(self._states[0], u, self._inside)
        if self._has_dead_cells:
            out.fill(0.0)
        routes, numbers, _ = _ONE_RATE
        self._sweep(0, out[None], stages.CELL, routes, numbers, t, 1.0, t, t)

    def step(
        self,
        step: Stages,
        t: float,
        u: Array,
        h: float,
        out: Array,
        window: tuple[float, float] = (-math.inf, math.inf),
    ) -> None:
        """Takes the stages of a step h from u, with their times kept within `window`.

        Only the cells inside the habitat are written to `out`, which may be u itself.
        """
        states, (routes, numbers, _) = self._states, _table(step)
        for slot in range(len(states) if self._is_held else 1):
            stages.load_runs(states[slot], u, self._inside)
        # With no other rank to hear from, one call takes all stages.
        at_once = 1 if self._halo.has_neighbours else len(routes)
        for first in range(0, len(routes), at_once):
            part = routes[first : first + at_once], numbers[first : first + at_once]
            self._sweep(routes[first, stages.SOURCE], states, stages.PADDED, *part, t, h, *window)
        stages.store_runs(out, states[step.slots[-1]], self._inside)

    def error(self, step: Stages, out: Array) -> None:
        """Writes the error estimate of the step just taken into the live cells of `out`."""
        stages.blend_runs(out, self._states, step.slots[-1], _table(step).error, self._live)


def _located(runs: Indices, padding: Padding) -> Indices:
    """Adds to each run of cells its first index in the block, and in the padded layout."""
    row, column, _ = runs.T
    starts = padding.block.row_starts, padding.row_starts
    return np.column_stack([runs, *(each[row] + column for each in starts)])
