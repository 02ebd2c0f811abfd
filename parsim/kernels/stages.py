"""These kernels do reaction, diffusion and a Runge-Kutta stage in one pass.

They work on runs: stretches of adjacent cells within one row. A table of runs lists the cells to be
updated, so cells outside a habitat cost nothing. A step's intermediate states are kept in one array
with ghost cells, indexed [slot, species, cell]. A slot is reused once no later stage needs its
state.
"""

import functools
from typing import NamedTuple

from sympy import Expr

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.kernels import cache
from parsim.kernels.cache import compiled
from parsim.kernels.differences import ValueAt, slice_name, stencil_source
from parsim.kernels.pointwise import Indices, field_views, input_names
from parsim.kernels.printer import Printer, indented
from parsim.kernels.scalars import inlined

# These are the columns of a table of runs. CELL and PADDED are the index of the run's first cell in
# a field without ghost cells and in one with them.
ROW, COLUMN, LENGTH, CELL, PADDED = range(5)
# A stage's route names the slot that it evaluates, the slot that it writes, and one other slot that
# enters its sum. OTHER is -1 where several other states enter.
SOURCE, TARGET, OTHER = range(3)
# A stage's numbers are the weights of its source and of the rate, its time as a share of the step,
# and from WEIGHTS on the weight of each slot.
OWN, RATE, TIME, WEIGHTS = range(4)


class Term(NamedTuple):
    """One entry of the diffusion matrix, by which species `column` drives a flux of species `row`.

    `faces` and `skews` are the numbers of the arrays that hold its coefficients on the cell faces.
    Each is None if the term has no such array.
    """

    row: int
    column: int
    faces: int | None
    skews: int | None


@inlined
def _next_weighted(weights: Array, slot: int) -> int:
    """Returns the first slot from `slot` on whose weight is not 0, or the number of slots."""
    while slot < weights.size and weights[slot] == 0:
        slot += 1
    return slot


@compiled
def blend(out: Array, states: Array, species: int, start: int, base: int, weights: Array) -> None:
    """Sets out = Σ_slot weights[slot]·(states[slot] - states[base]), on the run from `start`.

    At least one weight must differ from 0.
    """
    own, count = states[base, species, start:], weights.size
    first = i = _next_weighted(weights, 0)
    while i < count:  # Each pass over the run adds three terms.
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
    """Returns the source of one term's net flux, and adds the slices that it reads to `views`."""

    def neighbour(axis: int, sign: str, distance: int) -> str:
        name = slice_name(f"s{term.column}", axis, sign, distance)
        views[name] = f"states[source, {term.column}, at {sign} {distance} * strides[{axis}]:]"
        return f"{name}[k]"

    def on_faces(array: int | None) -> ValueAt | None:
        def value(axis: int, sign: str, distance: int) -> str:
            # Each cell stores the value on its upper face.
            cell = f"at - strides[{axis}]" if sign == "-" else "at"
            name = slice_name(f"d{array}", axis, sign, 1)
            views[name] = f"d{array}[{axis}, {cell}:]"
            return f"{name}[k]"

        return None if array is None else value

    weights = [
        [f"w[{(number * ndim + axis) * reach + k}]" for k in range(reach)] for axis in range(ndim)
    ]
    return stencil_source(
        f"u{term.column}", neighbour, weights, on_faces(term.faces), on_faces(term.skews)
    )


@functools.lru_cache(64)
def stage_kernel(
    reactions: tuple[Expr, ...],
    terms: tuple[Term, ...],
    row_scale: Expr,
    fields: tuple[Expr, ...],
    ndim: int,
    reach: int,
) -> cache.Kernel:
    """Generates the kernel that takes a list of Runge-Kutta stages.

    With u the state in a stage's source slot, the stage computes

        target = own·u + Σ_slot weight·(state - u) + rate·h·F(u),
        F_i = reactions[i] + row_scale·(the diffusion terms in row i).

    `fields` are the sampled fields that the expressions read, and `reach` is the stencil's radius.

    The kernel first fills the ghost cells behind walls, as ghost = a·image + b. It writes to `out`,
    which is indexed [slot, species, cell] and may be `states` itself. Its argument `layout` is
    PADDED if `out` has ghost cells, and CELL if it has none. The stages' times are clamped between
    `earliest` and `latest`, so that none falls across a jump in the forcing.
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
    """Copies the runs from `fields` to `padded`. Both are indexed [species, cell]."""
    for i in range(len(fields)):
        for run in range(len(runs)):
            given, taken = fields[i, runs[run, CELL] :], padded[i, runs[run, PADDED] :]
            for k in range(runs[run, LENGTH]):
                taken[k] = given[k]


@compiled
def store_runs(fields: Array, padded: Array, runs: Indices) -> None:
    """Copies the runs from `padded` to `fields`. Both are indexed [species, cell]."""
    for i in range(len(fields)):
        for run in range(len(runs)):
            given, taken = padded[i, runs[run, PADDED] :], fields[i, runs[run, CELL] :]
            for k in range(runs[run, LENGTH]):
                taken[k] = given[k]


@compiled
def blend_runs(fields: Array, states: Array, base: int, weights: Array, runs: Indices) -> None:
    """Applies `blend` to every run of every species, and writes to fields without ghost cells."""
    for i in range(len(fields)):
        for run in range(len(runs)):
            out = fields[i, runs[run, CELL] :][: runs[run, LENGTH]]
            blend(out, states, i, runs[run, PADDED], base, weights)
