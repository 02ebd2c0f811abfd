"""Reads the boundary conditions: domain.boundary, and each species' `walls`.

A condition may be given for all sides, for an axis or for one side. The most specific one holds,
and a species' own comes before the domain's.
"""

from collections.abc import Mapping
from typing import Any

import sympy

from parsim.casefile import schema
from parsim.casefile.namespace import Namespace
from parsim.errors import suggestion
from parsim.expressions import symbols as sym
from parsim.model.source import Key, Source
from parsim.model.walls import ODD, Side, Wall, WallCondition, Walls

_WORDS = ("zero-flux", "periodic", "absorbing", "outflow")
_DOMAIN = ("domain", "boundary")
# Names that users often try for a side, with the right ones.
_OTHER_NAMES = {"left": "x_low", "right": "x_high", "bottom": "y_low", "top": "y_high"}


def _check_sides(raw: Source, at: Key, ndim: int) -> None:
    """Refuses an unknown axis or side in a table of walls."""
    known = [f"{axis}{end}" for axis in "xyz"[:ndim] for end in ("", "_low", "_high")] + ["coast"]
    given = raw.get(at)
    for name in given if isinstance(given, dict) and not _is_formula(given) else ():
        if name not in known:
            hint = suggestion(_OTHER_NAMES.get(name) or name, known, "Use")
            raise raw.error((*at, name), f"unknown axis or side. {hint}")
        if name == "coast" and raw.get(("domain", "habitat")) is None:
            raise raw.error((*at, name), "there is no coast. Set domain.habitat, or remove this.")


def _is_formula(given: Any) -> bool:
    return isinstance(given, dict) and len(given) == 1 and set(given) <= {"value", "flux"}


def _key(raw: Source, tables: list[Key], side: Side) -> Key:
    """Returns the most specific key that sets a side, from the first of `tables` that has one.

    The coast is set only by its own name.
    """
    names = ["coast"] if side is None else [f"{'xyz'[side[0]]}_{('low', 'high')[side[1]]}"]
    names += [] if side is None else ["xyz"[side[0]]]
    for at in tables:
        if not isinstance(given := raw.get(at, {}), dict) or _is_formula(given):
            if side is not None:
                return at
        elif named := [name for name in names if name in given]:
            return (*at, named[0])
    return (*_DOMAIN, names[0], "")  # which is not there, and so gives the default


def _word(raw: Source, key: Key) -> str:
    """Returns the kind of wall under a key: one of `_WORDS`, or "value" or "flux"."""
    if not isinstance(given := raw.get(key), dict):
        return str(schema.choice(raw, key, _WORDS))
    if not _is_formula(given):
        raise raw.error(key, 'give { value = "..." } or { flux = "..." }, and only one of them.')
    return str(next(iter(given)))


def boundary_words(raw: Source, ndim: int) -> tuple[str, ...]:
    """Describes what domain.boundary says of each axis, such as "absorbing to zero-flux"."""
    _check_sides(raw, _DOMAIN, ndim)
    found = []
    for axis in range(ndim):
        keys = [_key(raw, [_DOMAIN], (axis, high)) for high in (0, 1)]
        words = [_word(raw, key) for key in keys]
        if words.count("periodic") == 1:
            key = keys[words.index("periodic")]
            raise raw.error(
                key, f'an axis is periodic as a whole. Write {"xyz"[axis]} = "periodic".'
            )
        found.append(" to ".join(dict.fromkeys(words)))
    return tuple(found)


def _condition(raw: Source, names: Namespace, key: Key, level: float) -> WallCondition:
    """Reads one wall. `level` is the species' boundary_value, which an absorbing wall holds."""
    word, nothing = _word(raw, key), sympy.S.Zero
    if word == "periodic":
        raise raw.error(key, "only a whole axis of domain.boundary can be periodic. Move it there.")
    if word in ("zero-flux", "outflow", "absorbing"):
        walls = {"zero-flux": Wall(), "outflow": Wall("outflow"), "absorbing": Wall.value(level)}
        return WallCondition(walls[word], nothing, key)
    formula = sym.without_old(names.scalar(key := (*key, word)))
    if formula.has(sym.Draw, sym.PointMass):
        raise raw.error(key, "a wall takes no draws and no point. Use a formula or a map.")
    if word == "flux":
        return WallCondition(Wall() if formula == 0 else Wall("flux"), formula, key)
    if sym.is_constant(formula):
        return WallCondition(Wall.value(names.constant(key)), nothing, key)
    return WallCondition(Wall("value", ODD), formula, key)


def read_walls(
    raw: Source, names: Namespace, name: str, boundary: tuple[str, ...]
) -> dict[Side, WallCondition]:
    """Reads one species' condition on every side that is not periodic, and on the coast."""
    own, held = ("species", name, "walls"), ("species", name, "boundary_value")
    _check_sides(raw, own, len(boundary))
    level, found = names.constant(held, raw.get(held, 0)), {}
    sides: list[Side] = [(axis, high) for axis in range(len(boundary)) for high in (0, 1)]
    for side in (*sides, None):
        key = _key(raw, [own, _DOMAIN], side)
        if side is None or boundary[side[0]] != "periodic":
            found[side] = _condition(raw, names, key, level)
        elif key[0] == "species" and len(key) > len(own) and raw.get(key) != "periodic":
            raise raw.error(key, "this axis is periodic, and has no walls. Change domain.boundary.")
    return found


def rules_of(conditions: Mapping[Side, WallCondition], ndim: int) -> Walls:
    """Collects the ghost rules of one species' conditions."""
    sides = (
        tuple(conditions[a, h].wall for h in (0, 1) if (a, h) in conditions) for a in range(ndim)
    )
    return Walls(tuple(sides), conditions[None].wall)


def shared_walls(
    raw: Source, everyone: list[dict[Side, WallCondition]], ndim: int, nodes: bool
) -> Walls:
    """Returns the walls for fields that belong to no one species, such as coefficients.

    There a side is zero-flux, or holds values, only if it does so for all species.
    """
    shared = {}
    for side in everyone[0]:
        conditions = [each[side] for each in everyone]
        holding = [each for each in conditions if each.wall.level is not None]
        varying = [each for each in holding if each.formula != 0]
        if nodes and side is not None and (varying or 0 < len(holding) < len(conditions)):
            raise raw.error(
                (varying or holding)[0].key,
                'with points = "nodes", a wall holds constant values, and for all species or for '
                'none. Use points = "centres".',
            )
        wall = Wall() if all(each.wall.is_shut for each in conditions) else Wall("flux")
        shared[side] = conditions[0]._replace(
            wall=Wall.value(0.0) if holding == conditions else wall
        )
    return rules_of(shared, ndim)
