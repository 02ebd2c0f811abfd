"""Several expressions evaluated in one vectorised pass over a rank's cells."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from sympy import Expr

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.kernels import cache
from parsim.kernels.printer import Printer, indented

Indices = NDArray[np.int64]


@functools.lru_cache(1024)
def _any_has(expressions: tuple[Expr, ...], part: Expr) -> bool:
    return any(each.has(part) for each in expressions)


@dataclass(frozen=True)
class Inputs:
    """All that expressions refer to, but for the species and the time.

    Fields are flat, as rows along the last axis. The last coordinate has one value per column, and
    each other coordinate one per row. An integral's field is one number.

    `parameters` holds the case's, then room for a kernel's own scalars, and at its end the present
    piece of each series.
    """

    parameters: Array
    coordinates: tuple[Array, ...]
    fields: dict[Expr, Array]
    row_starts: Indices

    @classmethod
    def of_one_row(cls, parameters: Array, fields: dict[Expr, Array]) -> "Inputs":
        """For fields of one length that have no place on the grid, and so no coordinates."""
        length_only = next(iter(fields.values()))
        return cls(parameters, (length_only,), fields, np.zeros(1, np.int64))

    def fields_in(self, expressions: Sequence[Expr]) -> list[Expr]:
        return [key for key in self.fields if _any_has(tuple(expressions), key)]

    @property
    def ndim(self) -> int:
        return len(self.coordinates)


def input_names(ndim: int, fields: Sequence[Expr], expressions: Sequence[Expr]) -> dict[Expr, str]:
    """How generated code spells each input in column k."""
    return {
        **{term: _series_name(term) for each in expressions for term in each.atoms(sym.Series)},
        sym.TIME: "t",
        **{sym.parameter(i): f"p[{i}]" for i in sym.indices(expressions, sym.Parameter)},
        **{sym.COORDINATES[axis]: f"x{axis}" for axis in range(ndim - 1)},
        sym.COORDINATES[ndim - 1]: "columns[k]",
        **{key: f"f{i}[{0 if _is_number(key) else 'k'}]" for i, key in enumerate(fields)},
    }


def _is_number(key: Expr) -> bool:
    return isinstance(key, sym.Integral)


def field_views(fields: Sequence[Expr], cell: str) -> dict[str, str]:
    """The arguments for the fields, each with its slice from a cell on."""
    return {f"f{i}": f"f{i}" + f"[{cell}:]" * (not _is_number(key)) for i, key in enumerate(fields)}


def series_places(slot: int) -> tuple[int, ...]:
    """Where the parameters hold the value, the slope and the start of a series' piece."""
    return tuple(-3 * slot - k for k in (1, 2, 3))


def _series_name(term: Expr) -> str:
    value, slope, start = (f"p[{place}]" for place in series_places(term.slot))
    return slope if term.is_slope else f"({value} + {slope} * (t - {start}))"


def row_loop_source(
    ndim: int,
    keys: Sequence[Expr],
    views: dict[str, str],
    extra_arguments: list[str],
    body: list[str],
    row: str = "count",
    before: Sequence[str] = (),
    after: Sequence[str] = (),
    by_runs: bool = False,
) -> str:
    """Source of `kernel`: for each row `before`, then `body` for each column, then `after`.

    `views` names slices of the row; they become separate arguments, known not to overlap. With
    `by_runs`, `starts` lists (row, first column, length), and `cell` is where such a run begins.
    """
    axes = [f"x{axis}" for axis in range(ndim - 1)]
    fields = field_views(keys, "cell")
    scalars = [name for name in extra_arguments if name.startswith("c")]
    passed = {
        **{name: name for name in ["t", "p", "columns", *scalars]},
        **{axis: f"{axis}[r]" for axis in axes},
        **fields,
        **({"columns": "columns[starts[count, 1]:][:starts[count, 2]]"} if by_runs else {}),
        **views,
    }
    outer = ["u", "t", "starts", *extra_arguments, "p", *axes, "columns", *fields]
    return (
        f"@compiled_part\ndef row({', '.join(passed)}):\n{indented(before, 1)}"
        f"    for k in range(columns.size):\n{indented(body, 2)}{indented(after, 1)}\n\n"
        f"@compiled\ndef kernel({', '.join(outer)}):\n"
        f"    n = columns.size\n"
        f"    for count in range(len(starts)):\n"
        f"        r = {'starts[count, 0]' if by_runs else row}\n"
        f"        cell = r * n{' + starts[count, 1]' if by_runs else ''}\n"
        f"        row({', '.join(passed.values())})\n"
    )


@functools.lru_cache(256)
def _kernel(
    expressions: tuple[Expr, ...], ndim: int, fields: tuple[Expr, ...], measured: bool
) -> cache.Kernel:
    """Generates the loop. It is the same for any parameter values, and for any grid size."""
    species = sym.indices(expressions, sym.Density)
    densities = {sym.species(i): f"u{i}[k]" for i in species}
    printer = Printer({**input_names(ndim, fields, expressions), **densities})
    values = [printer.name(expression) for expression in expressions]
    outputs = [f"out{i}" for i in range(len(values))]
    body = printer.lines + [f"out{i}[k] = {value}" for i, value in enumerate(values)]
    views = {
        **{f"u{i}": f"u[{i}, r * n:]" for i in species},
        **{out: f"{out}[starts[r]:]" for out in outputs},
        "tops": "tops",
    }
    tops = range(len(values) * measured)
    source = row_loop_source(
        ndim,
        fields,
        views,
        [*outputs, "tops"],
        body + [f"top{i} = max(top{i}, magnitude_bits({values[i]}))" for i in tops],
        before=[f"top{i} = tops[{i}]" for i in tops],
        after=[f"tops[{i}] = top{i}" for i in tops],
    )
    return cache.load(source).kernel


class Pointwise:
    """outputs[i] = expressions[i] in every cell, for a state u indexed [species, cell]."""

    def __init__(
        self,
        expressions: Sequence[Expr],
        inputs: Inputs,
        output_rows: Indices | None = None,
        measured: bool = False,
    ) -> None:
        """`output_rows` gives where each row starts in the outputs, if those have ghost cells.

        If `measured`, a call leaves each output's largest magnitude in `peaks`.
        """
        fields = inputs.fields_in(expressions)
        self.peaks = np.zeros(len(expressions) * measured)
        self._kernel = _kernel(tuple(expressions), inputs.ndim, tuple(fields), measured)
        self._rows = inputs.row_starts if output_rows is None else output_rows
        self._inputs = (
            self.peaks.view(np.int64),
            inputs.parameters,
            *inputs.coordinates,
            *(inputs.fields[key] for key in fields),
        )

    def __call__(self, u: Array, t: float, outputs: Sequence[Array] | Array) -> None:
        self.peaks.fill(0.0)
        self._kernel(u, t, self._rows, *outputs, *self._inputs)
