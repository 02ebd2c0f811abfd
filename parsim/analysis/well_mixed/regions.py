"""Divides a plane of two parameters into regions, by the stability of one equilibrium.

That equilibrium is the one with the most species present. Of several, it is the most stable.
"""

from typing import Any

import numpy as np
from contourpy import contour_generator

from parsim.analysis.well_mixed import search
from parsim.analysis.well_mixed.dispersion import Dispersion
from parsim.array_types import Array
from parsim.errors import InputError

ParameterRange = tuple[str, float, float]
REGIONS = ("absent", "stable", "turing", "hopf", "hopf and turing", "unstable")
# The map has so many points along each parameter.
_POINTS = 61
# Dispersion relations are found for so many points at a time, which bounds the memory.
_CELLS_AT_ONCE = 240


def _rank(dispersion: Dispersion, states: Array, changes: dict[Any, Array]) -> Array:
    """Scores equilibria: more species present come first, then no saddle, then faster decay.

    The weights are such that no later criterion can outweigh an earlier one.
    """
    values = dispersion.model.eigenvalues(states, changes)
    saddle = (values.real > 0).sum(axis=1) % 2
    rank = (
        10 * (states > 0).sum(axis=1)
        - 4 * saddle
        - np.arctan(values.real.max(axis=1, initial=-np.inf))
    )
    return np.where(np.isfinite(states).all(axis=1), rank, -np.inf)


def _fullest(dispersion: Dispersion, changes: dict[Any, Array]) -> Array:
    """Returns the best-ranked equilibrium at each point of the map, by [point, species].

    A full search runs at nine points. Its results are continued to their neighbours by Newton's
    method, until no point improves.
    """
    model = dispersion.model
    best, rank = np.full((_POINTS**2, model.size), np.nan), np.full(_POINTS**2, -np.inf)

    def offer(cells: np.ndarray, starts: Array) -> np.ndarray:
        given = {symbol: values[cells] for symbol, values in changes.items()}
        states = search.newton(model, starts, given)
        ranks = _rank(dispersion, states, given)
        better = ranks > rank[cells] + 1e-6
        best[cells[better]], rank[cells[better]] = states[better], ranks[better]
        return cells[better]

    index = np.arange(_POINTS**2).reshape(_POINTS, _POINTS)
    for cell in index[:: _POINTS // 2, :: _POINTS // 2].ravel():
        for state in search.search(
            model, {symbol: values[cell] for symbol, values in changes.items()}
        )[0]:
            offer(np.array([cell]), state[None])
    changed = np.flatnonzero(np.isfinite(rank))
    while changed.size:
        i, j = np.divmod(changed, _POINTS)
        moves = [
            (changed[ok], by)
            for ok, by in (
                (i > 0, -_POINTS),
                (i < _POINTS - 1, _POINTS),
                (j > 0, -1),
                (j < _POINTS - 1, 1),
            )
        ]
        changed = np.unique(np.concatenate([offer(cells + by, best[cells]) for cells, by in moves]))
    return best


def region_map(
    dispersion: Dispersion, first: ParameterRange, second: ParameterRange
) -> dict[str, Any]:
    """Returns the report's `map` entry. Its fields are indexed [first, second].

    The region "absent" is where fewer species coexist than elsewhere on the map.
    """
    model = dispersion.model
    if model.delays or model.generation:
        raise InputError("--vary: a map cannot treat delays or generations. Vary one parameter.")
    axes = [np.linspace(low, high, _POINTS) for _, low, high in (first, second)]
    grids = np.meshgrid(*axes, indexing="ij")
    changes = {
        model.parameter(r[0]): grid.ravel() for r, grid in zip((first, second), grids, strict=True)
    }
    states = _fullest(dispersion, changes)
    present = np.where(np.isfinite(states).all(axis=1), (states > 0).sum(axis=1), -1)
    exists = present == max(present.max(), 0)
    uniform_growth, wave_growth = np.full((2, len(states)), np.nan)
    paired = np.zeros(len(states), bool)
    present_cells = np.flatnonzero(exists)
    for at in range(0, present_cells.size, _CELLS_AT_ONCE):
        cells = present_cells[at : at + _CELLS_AT_ONCE]
        given = {symbol: values[cells] for symbol, values in changes.items()}
        values = model.eigenvalues(states[cells], given)
        uniform_growth[cells], paired[cells] = (
            values.real.max(axis=1) if values.size else -1.0,
            (values.real > 0).sum(axis=1) % 2 == 0,
        )
        wave_growth[cells] = dispersion.peak(states[cells], given, coarse=True)[1].real
    codes = exists * np.where(paired, 1 + (wave_growth > 0) + 2 * (uniform_growth > 0), 5)
    wave_growth[exists & np.isnan(wave_growth)] = -np.nanmax(abs(uniform_growth), initial=1.0)
    levels = {
        "hopf": np.where(paired, uniform_growth, np.nan),
        "turing": wave_growth,
        "existence": exists - 0.5,
    }
    curves = {}
    for name, level in levels.items():
        field = np.ma.masked_invalid(level.reshape(grids[0].shape))
        curves[name] = [
            np.asarray(line).tolist()
            for line in contour_generator(grids[0], grids[1], field).lines(0)
        ]
    return {
        "parameters": [first[0], second[0]],
        "values": [axis.tolist() for axis in axes],
        "regions": np.array(REGIONS)[codes].reshape(grids[0].shape).tolist(),
        "curves": curves,
    }
