"""This module evaluates several expressions in one vectorised pass over a rank's cells.

It also holds what all generated kernels share: their inputs, and the source of the loop over rows.
"""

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
    """The values of everything that expressions refer to, except the species and the time.

    Attributes:
        parameters: The case's parameters, then room for a kernel's own scalars, and at the end the
            current linear piece of each time series (see `series_places`).
        coordinates: One array for each axis. The last has a value for each column, and the others
            have one for each row.
        fields: A flat array for each symbol that varies in space, stored as rows along the last
            axis. An integral over the domain is an array of one number.
        row_starts: The index at which each row starts in a field.
    """

    parameters: Array
    coordinates: tuple[Array, ...]
    fields: dict[Expr, Array]
    row_starts: Indices

    @classmethod
    def of_one_row(cls, parameters: Array, fields: dict[Expr, Array]) -> "Inputs":
        """Makes inputs from fields of equal length that are not on the grid and have no
        coordinates.
        """
        length_only = next(iter(fields.values()))
        return cls(parameters, (length_only,), fields, np.zeros(1, np.int64))

    def fields_in(self, expressions: Sequence[Expr]) -> list[Expr]:
        """Returns the keys of the fields that the expressions read."""
        return [key for key in self.fields if _any_has(tuple(expressions), key)]

    @property
    def ndim(self) -> int:
        return len(self.coordinates)


def input_names(ndim: int, fields: Sequence[Expr], expressions: Sequence[Expr]) -> dict[Expr, str]:
    """Returns the source by which generated code reads each input in column k."""
    return {
        **{term: _series_name(term) for each in expressions for term in each.atoms(sym.Series)},
        sym.TIME: "t",
        **{sym.parameter(i): f"p[{i}]" for i in sym.indices(expressions, sym.Parameter)},
        **{sym.COORDINATES[axis]: f"x{axis}" for axis in range(ndim - 1)},
        sym.COORDINATES[ndim - 1]: "columns[k]",
        **{key: f"f{i}[{0 if _is_number(key) else 'k'}]" for i, key in enumerate(fields)},
    }


def _is_number(key: Expr) -> bool:
    return sym.is_habitat_wide(key)


def field_views(fields: Sequence[Expr], cell: str) -> dict[str, str]:
    """Returns each field's argument name, with the source of its slice from `cell` on."""
    return {
        f"f{i}": f"f{i}" if _is_number(key) else f"f{i}[{cell}:]" for i, key in enumerate(fields)
    }


def series_places(slot: int) -> tuple[int, ...]:
    """Returns the indices in `Inputs.parameters` of a series' value, slope and starting time.

    Between two of its rows, a series is value + slope·(t - start).
    """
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
    """Returns the source of a function `kernel` that loops over rows, and within them over columns.

    Args:
        ndim: The number of axes.
        keys: The fields that the body reads.
        views: Names for slices of a row, with their source. Each becomes a separate argument of the
            row's function, so that LLVM knows that they do not overlap.
        extra_arguments: Further arguments of the kernel. Those whose names start with "c" are
            scalars that the body may read.
        body: The lines to run for column k.
        row: The source of the index of the row that is visited as number `count`.
        before: The lines to run at the start of each row.
        after: The lines to run at the end of each row.
        by_runs: If true, the kernel's `starts` lists parts of rows as (row, first column, length),
            and `cell` is the index at which such a part begins.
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
    tops = range(len(values) if measured else 0)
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
    """Sets outputs[i] = expressions[i] in every cell, for a state u indexed [species, cell]."""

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
        self.peaks = np.zeros(len(expressions) if measured else 0)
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
