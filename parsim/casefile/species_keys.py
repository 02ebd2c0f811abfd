"""Reads the terms of each species' equation, and checks what each kind of term may contain.

The habitat and the rates of new infections are read here too, since the same checks serve them.
"""

import functools
import itertools
from dataclasses import replace

import sympy
from sympy import Expr

from parsim.casefile import schema
from parsim.casefile.namespace import Namespace
from parsim.casefile.wall_keys import rules_of
from parsim.errors import suggestion
from parsim.expressions import algebra
from parsim.expressions import symbols as sym
from parsim.model.case import Domain, Species
from parsim.model.motility import from_recipe
from parsim.model.source import Key, Source
from parsim.model.wall_sources import with_wall_sources
from parsim.model.walls import Side, WallCondition


def read_species(
    raw: Source, names: Namespace, domain: Domain, walls: list[dict[Side, WallCondition]]
) -> tuple[Species, ...]:
    """Reads all species. `walls` holds the conditions of each, which have been read already."""
    initial = _initial_values(raw, names)
    species = []
    for name, asked in zip(raw.table["species"], walls, strict=True):
        at = ("species", name)
        kind = schema.choice(raw, (*at, "noise_kind"), ("environmental", "per-cell"))
        row, shear = _diffusion_row(raw, names, name)
        diffusion, motility, velocity = _movement(raw, names, name, row)
        species.append(
            Species(
                name=name,
                reaction=_term(raw, names, (*at, "reaction")),
                diffusion=diffusion,
                motility=motility,
                velocity=velocity,
                initial=initial[name],
                walls=rules_of(asked, domain.ndim),
                shear=shear,
                noise=sym.without_old(_term(raw, names, (*at, "noise"))),
                noise_per_cell=kind == "per-cell",
                wall_keys=tuple((side, condition.key) for side, condition in asked.items()),
            )
        )
    sourced = with_wall_sources(species, walls, domain.nodes, domain.ndim)
    return tuple(replace(s.at_rest(), balance=s) if is_steady(raw, s.name) else s for s in sourced)


def is_steady(raw: Source, name: str) -> bool:
    return bool(schema.choice(raw, ("species", name, "steady"), (False, True)))


def _deterministic(raw: Source, key: Key, expression: Expr) -> Expr:
    """Returns the expression, after refusing one that has random draws."""
    if expression.has(sym.Draw):
        raise raw.error(
            key,
            "random draws belong in initial values and events. For randomness in a rate use the "
            "key 'noise'; for a random landscape use a map.",
        )
    return expression


def _term(raw: Source, names: Namespace, key: Key) -> Expr:
    return _deterministic(raw, key, names.scalar(key, raw.get(key, 0)))


def species_index(raw: Source, key: Key, name: object) -> int:
    """Returns the index of a species that the value under `key` names."""
    known = list(raw.table["species"])
    if name not in known:
        hint = suggestion(str(name), known, "The species are")
        raise raw.error(key, f"unknown species '{name}'. {hint}")
    return known.index(name)


def _movement(
    raw: Source, names: Namespace, name: str, row: list[Expr]
) -> tuple[tuple[Expr, ...], Expr, tuple[Expr, ...]]:
    """Returns the species' row of D, its motility and its velocity.

    A uniform motility is the same as diffusion, so it is moved into D.
    """
    at, own = ("species", name), list(raw.table["species"]).index(name)
    motility = sym.without_old(_term(raw, names, (*at, "motility")))
    velocity = _velocity(raw, names, (*at, "velocity"))
    if (rest := from_recipe(row[own], velocity)) is not None:
        row[own], motility, velocity = sympy.S.Zero, motility + row[own], rest
    if sym.is_uniform(motility):
        row[own], motility = row[own] + motility, sympy.S.Zero
    return tuple(row), motility, velocity


def _tensor(raw: Source, names: Namespace, key: Key) -> list[list[Expr]]:
    """Reads a diffusivity as a matrix over the axes.

    The case may give one value, one for each axis, or the rows of a symmetric matrix.
    """
    given, axes = raw.get(key, 0), range(names.scope.ndim)
    if isinstance(given, list) and any(isinstance(row, list) for row in given):
        rows = [list(algebra.components(names.value(key, row))) for row in given]
        square = [len(row) for row in rows] == [len(axes)] * len(axes)
        if not square or any(rows[a][b] != rows[b][a] for a in axes for b in axes):
            raise raw.error(
                key, "a tensor is symmetric, with a row per axis. Write it as [[a, b], [b, c]]."
            )
    else:
        diagonal = algebra.components(names.value(key, given))
        rows = [[diagonal[a % len(diagonal)] * int(a == b) for b in axes] for a in axes]
    return [[sym.without_old(_deterministic(raw, key, entry)) for entry in row] for row in rows]


def _diffusion_row(raw: Source, names: Namespace, name: str) -> tuple[list[Expr], Expr]:
    """Returns the species' row of D, and the mixed derivatives that any tensors in it add.

    An entry of the row holds only the diagonal of its tensor.
    """
    key = ("species", name, "diffusion")
    given = raw.get(key)
    entries = {other: (*key, other) for other in given} if isinstance(given, dict) else {name: key}
    row, shear = [sympy.S.Zero] * len(raw.table["species"]), sympy.S.Zero
    for other, at in entries.items():
        j, tensor = species_index(raw, at, other), _tensor(raw, names, at)
        diagonal = [entries[axis] for axis, entries in enumerate(tensor)]
        row[j] = diagonal[0] if len(set(diagonal)) == 1 else sym.ByAxis(*diagonal)
        for a, b in itertools.combinations(range(len(tensor)), 2):
            shear += sym.Shear(sym.species(j), tensor[a][b], a, b) if tensor[a][b] != 0 else 0
    return row, shear


def _velocity(raw: Source, names: Namespace, key: Key) -> tuple[Expr, ...]:
    """Reads a velocity. The result is empty if the species is not carried."""
    components = algebra.components(names.value(key, raw.get(key, 0)))
    if all(component == 0 for component in components):
        return ()
    if len(components) != names.scope.ndim:
        raise raw.error(
            key,
            'a velocity is a vector. Give one expression per axis, as in ["0.5", "0"], or use '
            "toward(...) or grad(...).",
        )
    return tuple(sym.without_old(_deterministic(raw, key, each)) for each in components)


def _at_start(raw: Source, key: Key, expression: Expr) -> Expr:
    """Checks an expression that is sampled before a run, when no operators exist yet."""
    if not all(isinstance(term, sym.Integral) for term in expression.atoms(sym.Nonlocal)):
        raise raw.error(
            key,
            "toward, average, grad, disperse and past cannot be used here. Use a formula or a map.",
        )
    return sym.without_old(expression)


def _initial_values(raw: Source, names: Namespace) -> dict[str, Expr]:
    """Reads each species' start.

    One may name another species, which stands for that one's start.
    """
    order = list(raw.table["species"])
    keys = {name: ("species", name, "initial") for name in order}
    given = {name: raw.get(keys[name], 0 if is_steady(raw, name) else None) for name in order}
    starts = {n: _at_start(raw, key, names.scalar(key, given[n])) for n, key in keys.items()}
    needs = {
        name: {order[i] for i in sym.indices([start], sym.Density)}
        for name, start in starts.items()
    }
    for name in names.in_order(needs, keys):
        for other in filter(functools.partial(is_steady, raw), needs[name]):
            raise raw.error(keys[name], f"{other} is steady, and has no start. Leave it out here.")
        known = {sym.species(order.index(other)): starts[other] for other in needs[name]}
        starts[name] = names.within_limits(keys[name], starts[name].xreplace(known))
    return starts


def read_habitat(raw: Source, names: Namespace) -> Expr | None:
    key = ("domain", "habitat")
    if raw.get(key) is None:
        return None
    condition = _at_start(raw, key, names.scalar(key))
    if sym.varies_in_time(condition) or condition.has(sym.PointMass, sym.Nonlocal):
        raise raw.error(key, "a habitat is fixed. Use coordinates, maps and parameters only.")
    return condition


def read_new_infections(raw: Source, names: Namespace) -> dict[int, Expr]:
    """Reads the rate of new infections into each infected species, by its index."""
    listed_at, rates_at = ("analysis", "infected"), ("analysis", "new_infections")
    rates = raw.get(rates_at, {})
    if not isinstance(rates, dict) or (raw.get(listed_at) and not rates):
        raise raw.error(rates_at, 'R0 needs a table of rates. Write it as { I = "beta*S*I" }.')
    listed = raw.get(listed_at, list(rates))
    listed = listed if isinstance(listed, list) else [listed]
    found = {species_index(raw, listed_at, name): sympy.S.Zero for name in listed}
    for name in rates:
        key = (*rates_at, name)
        if (index := species_index(raw, key, name)) not in found:
            raise raw.error(key, f"'{name}' is not infected. Add it to analysis.infected.")
        found[index] = sym.without_old(_term(raw, names, key))
    return found
