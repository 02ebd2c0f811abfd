"""Reads the table [domain]."""

import math

from parsim import limits
from parsim.casefile import frame, schema, wall_keys
from parsim.casefile.namespace import Namespace
from parsim.casefile.species_keys import read_habitat
from parsim.casefile.wall_keys import Side, WallCondition
from parsim.expressions import symbols as sym
from parsim.expressions.scope import NEEDS_SPACE
from parsim.model.case import Domain
from parsim.model.source import Key, Source

_CELLS, _SPACING = ("domain", "cells"), ("domain", "spacing")
_SPATIAL_KEYS = ("diffusion", "motility", "velocity", "walls", "boundary_value")
# A projection that changes lengths by more than this share gets a warning.
_DISTORTION = 0.05


def _interval(raw: Source, names: Namespace, axis: str) -> tuple[float, float]:
    key = ("domain", axis)
    ends = raw.get(key)
    if not isinstance(ends, list) or len(ends) != 2:
        raise raw.error(key, f"give the two ends of the axis, as in {axis} = [0, 100].")
    low, high = (names.constant(key, end) for end in ends)
    if not 1e-100 < high - low < 1e100:
        raise raw.error(key, f"the axis runs from {low:g} to {high:g}. Put the lower end first.")
    return low, high


def _by_axis(raw: Source, key: tuple[str, ...], ndim: int) -> list[object]:
    """Returns a key's value for each axis. A single value serves all of them."""
    given = raw.get(key)
    if isinstance(given, list) and len(given) != ndim:
        raise raw.error(key, f"the domain is {ndim}D. Give one count, or one per axis.")
    return given if isinstance(given, list) else [given] * ndim


def _axis(
    raw: Source, names: Namespace, axis: int, spacing: object, cells: object
) -> tuple[tuple[float, float], int]:
    """Returns the two ends of an axis, and its number of cells.

    Ends that come from a map move outward, so that a whole number of cells has the given spacing.
    """
    like, step = names.frame, None if spacing is None else names.positive(_SPACING, spacing)
    step = step or (like.spacing[axis] if axis < len(like.spacing) else None)
    if raw.get(("domain", "xyz"[axis])) is not None or axis >= len(like.bounds):
        low, high = _interval(raw, names, "xyz"[axis])
    else:
        low, high = map(float, like.bounds[axis])
        if (
            step
            and (extra := math.ceil((high - low) / step - 1e-6) * step - high + low) > 1e-6 * step
        ):
            low, high = (
                (low - extra / 2, high + extra / 2) if like.is_warped else (low, high + extra)
            )
    if step and cells is None:
        return (low, high), max(1, round(min((high - low) / step, 1e18)))
    if cells is None and like.bounds:
        raise raw.error(_SPACING, "the map has no cells along this axis. Give a spacing or cells.")
    return (low, high), names.whole(_CELLS, cells, least=1)


def _without_space(
    raw: Source, boundary: tuple[str, ...], walls: list[dict[Side, WallCondition]]
) -> Domain:
    """Returns the single cell of a case with no [domain], and refuses the keys that need space."""
    everyone = raw.table["species"]
    keys: list[Key] = [("species", name, key) for name in everyone for key in _SPATIAL_KEYS]
    # `start_from` makes a map of each species' start, which the cell can take.
    starts = {f"start_{name}" for name in everyone}
    keys += [("maps", name) for name in raw.get(("maps",), {}) if name not in starts]
    for key in keys:
        if raw.get(key, 0) != 0:
            raise raw.error(key, f"this needs space, {NEEDS_SPACE}")
    closed = wall_keys.shared_walls(raw, walls, ndim=1, nodes=False)
    return Domain(((0.0, 1.0),), (1,), boundary, closed, has_space=False)


def read_domain(
    raw: Source, names: Namespace, boundary: tuple[str, ...], walls: list[dict[Side, WallCondition]]
) -> Domain:
    """Reads the grid and the habitat. `walls` holds each species' conditions."""
    if not names.scope.has_space:
        return _without_space(raw, boundary, walls)
    ndim = names.scope.ndim
    given = zip(_by_axis(raw, _SPACING, ndim), _by_axis(raw, _CELLS, ndim), strict=True)
    bounds, cells = zip(*(_axis(raw, names, a, *each) for a, each in enumerate(given)), strict=True)
    if math.prod(cells) > limits.CELLS:
        raise raw.error(_CELLS, f"over {limits.CELLS:.0e} cells cannot fit in memory. Use fewer.")
    nodes = schema.choice(raw, ("domain", "points"), ("centres", "nodes", "centers")) == "nodes"
    habitat = read_habitat(raw, names)
    if habitat is None and names.frame.is_warped:  # the corners lie beyond the map
        covered = sym.map_field(list(names.maps).index(frame.like(raw)))
        habitat = sym.Equal(covered, covered)
    return Domain(
        bounds=bounds,
        cells=cells,
        boundary=boundary,
        walls=wall_keys.shared_walls(raw, walls, ndim, nodes),
        nodes=nodes,
        garvie_corners=schema.choice(raw, ("domain", "corners"), ("mirror", "garvie")) == "garvie",
        habitat=habitat,
        place=names.frame.place,
    )


def distortion_notes(domain: Domain) -> list[str]:
    """Warns if the domain's projection distorts lengths much."""
    place = domain.place
    if not place or not place.crs or (error := place.distortion(domain.bounds)) < _DISTORTION:
        return []
    return [
        f"the domain's projection distorts lengths by up to {error:.0%}. Set domain.crs to one "
        "that suits the region, or model a smaller one."
    ]
