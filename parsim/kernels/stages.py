"""Reaction, diffusion and a Runge-Kutta stage in one pass, over the runs of cells that are live."""

import functools
from typing import NamedTuple

from sympy import Expr

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.kernels import cache
from parsim.kernels.cache import compiled
from parsim.kernels.pointwise import Indices, field_views, input_names
from parsim.kernels.printer import Printer, indented
from parsim.kernels.scalars import inlined

# The columns of a table of runs. A run is part of one row, and starts at a column, a cell of the
# block, and a cell of the padded layout.
ROW, COLUMN, LENGTH, CELL, PADDED = range(5)
# The columns of a stage's route, by slots. OTHER is -1 where several other states enter.
SOURCE, TARGET, OTHER = range(3)
# The columns of a stage's numbers. The weights on the slots follow them.
OWN, RATE, TIME, WEIGHTS = range(4)


class Term(NamedTuple):
    """One entry of D. `faces` and `skews` number the arrays that it reads, or are None."""

    row: int
    column: int
    faces: int | None
    skews: int | None


@inlined
def _next_weighted(weights: Array, slot: int) -> int:
    while slot < weights.size and weights[slot] == 0:
        slot += 1
    return slot


@compiled
def blend(out: Array, states: Array, species: int, start: int, base: int, weights: Array) -> None:
    """out = Σ_slots weight·(state - the state `base`), on a run. Some weight must not be 0."""
    own, count = states[base, species, start:], weights.size
    first = i = _next_weighted(weights, 0)
    while i < count:  # three terms to a pass
        j = _next_weighted(weights, i + 1)
        k = _next_weighted(weights, j + 1)
        wa, a = weights[i], states[i, species, start:]
        wb, b = weights[j] if j < count else 0.0, states[j if j < count else i, species, start:]
        wc, c = weights[k] if k < count else 0.0, states[k if k < count else i, species, start:]
        if i == first:
            for n in range(out.size):
                out[n] = wa * (a[n] - own[n]) + wb * (b[n] - own[n]) + wc * (c[n] - own[n])
        else:
            for n in range(out.size):
                out[n] += wa * (a[n] - own[n]) + wb * (b[n] - own[n]) + wc * (c[n] - own[n])
        i = _next_weighted(weights, k + 1)


def _diffusion(number: int, term: Term, ndim: int, reach: int, views: dict[str, str]) -> str:
    """The source of one entry's net flux into a cell. The slices that it reads go to `views`."""
    j, parts = term.column, []
    for axis in range(ndim):
        for distance in range(1, reach + 1):
            sides = []
            for side, sign in (("below", "-"), ("above", "+")):
                # Through one slice, LLVM would pass values from cell to cell and stay scalar.
                name = f"s{j}_{axis}_{distance}_{side}"
                views[name] = f"states[source, {j}, at {sign} {distance} * strides[{axis}]:]"
                neighbour = f"{name}[k]"
                flux = f"({neighbour} - u{j})"
                face = f"at - strides[{axis}]" if side == "below" else "at"
                if term.faces is not None:
                    views[name := f"d{term.faces}_{axis}_{side}"] = (
                        f"d{term.faces}[{axis}, {face}:]"
                    )
                    flux = f"{name}[k] * {flux}"
                if term.skews is not None:
                    views[name := f"d{term.skews}_{axis}_{side}"] = (
                        f"d{term.skews}[{axis}, {face}:]"
                    )
                    flux += f" {sign} {name}[k] * ({neighbour} + u{j})"
                sides.append(flux)
            place = (number * ndim + axis) * reach + distance - 1
            parts.append(f"w[{place}] * ({sides[0]} + {sides[1]})")
    return " + ".join(parts)


@functools.lru_cache(64)
def stage_kernel(
    reactions: tuple[Expr, ...],
    terms: tuple[Term, ...],
    row_scale: Expr,
    fields: tuple[Expr, ...],
    ndim: int,
    reach: int,
) -> cache.Kernel:
    """For each stage: target = own·u + Σ weight·(state - u) + rate·h·F(u), with u its source.

    F_i is reactions[i] plus `row_scale` times the terms in its row. `states` is padded and indexed
    [slot, species, cell], and the kernel fills the ghosts behind walls. `out` is indexed alike, and
    `layout` names the column of the runs that gives places in it.
    """
    count, used = len(reactions), [*reactions, row_scale]
    printer = Printer(
        {**input_names(ndim, fields, used), **{sym.species(i): f"u{i}" for i in range(count)}}
    )
    axes, named_fields = [f"x{a}" for a in range(ndim - 1)], field_views(fields, f"run[{CELL}]")
    views = {
        **{name: name for name in ("t", "own", "weight", "less", "rate", "p", "w")},
        "columns": f"columns[run[{COLUMN}]:][:length]",
        **{axis: f"{axis}[run[{ROW}]]" for axis in axes},
        **named_fields,
    }
    reads, writes, others = [], [], []
    for i in range(count):
        views |= {f"s{i}": f"states[source, {i}, at:]", f"y{i}": f"y{i}"}
        views[f"out{i}"] = f"out[target, {i}, run[layout]:]"
        reads.append(f"u{i} = s{i}[k]")
        total = printer.name(reactions[i])
        if spread := [
            _diffusion(n, t, ndim, reach, views) for n, t in enumerate(terms) if t.row == i
        ]:
            total += f" + {printer.name(row_scale)} * ({' + '.join(spread)})"
        writes.append(
            f"out{i}[k] = own * u{i} + weight * (y{i}[k] - less * u{i}) + rate * ({total})"
        )
        others.append(f"y{i} = blends[{i}] if other < 0 else states[other, {i}, at:]")
    arrays = sorted({n for term in terms for n in (term.faces, term.skews) if n is not None})
    given = [*(f"d{n}" for n in arrays), "p", *axes, "columns", *named_fields]
    imports = [
        "from parsim.kernels.arrays import reflect",
        "from parsim.kernels.stages import blend",
    ]
    source = f"""
{indented(imports, 0)}

@compiled_part
def row({", ".join(views)}):
    for k in range(columns.size):
{indented([*reads, *printer.lines, *writes], 2)}

@compiled_in_place
def kernel(
    states, out, layout, routes, numbers, start, h, earliest, latest,
    runs, blends, strides, w, ghosts, images, a, b, {", ".join(given)}
):
    for stage in range(len(routes)):
        source, target = routes[stage, {SOURCE}], routes[stage, {TARGET}]
        other, weights = routes[stage, {OTHER}], numbers[stage, {WEIGHTS}:]
        own, rate = numbers[stage, {OWN}], h * numbers[stage, {RATE}]
        weight, less = (1.0, 0.0) if other < 0 else (weights[other], 1.0)
        t = min(max(start + h * numbers[stage, {TIME}], earliest), latest)
        for i in range({count}):
            reflect(states[source, i], ghosts, images, a[i], b[i])
        for number in range(len(runs)):
            run = runs[number]
            at, length = run[{PADDED}], run[{LENGTH}]
            if other < 0:
                for i in range({count}):
                    blend(blends[i, :length], states, i, at, source, weights)
{indented(others, 3)}            row({", ".join(views.values())})
"""
    return cache.load(source).kernel


@compiled
def load_runs(padded: Array, fields: Array, runs: Indices) -> None:
    """Both are indexed [species, cell]."""
    for i in range(len(fields)):
        for run in range(len(runs)):
            given, taken = fields[i, runs[run, CELL] :], padded[i, runs[run, PADDED] :]
            for k in range(runs[run, LENGTH]):
                taken[k] = given[k]


@compiled
def store_runs(fields: Array, padded: Array, runs: Indices) -> None:
    for i in range(len(fields)):
        for run in range(len(runs)):
            given, taken = padded[i, runs[run, PADDED] :], fields[i, runs[run, CELL] :]
            for k in range(runs[run, LENGTH]):
                taken[k] = given[k]


@compiled
def blend_runs(fields: Array, states: Array, base: int, weights: Array, runs: Indices) -> None:
    """`blend`, on every run of every species, into fields that are not padded."""
    for i in range(len(fields)):
        for run in range(len(runs)):
            out = fields[i, runs[run, CELL] :][: runs[run, LENGTH]]
            blend(out, states, i, runs[run, PADDED], base, weights)
