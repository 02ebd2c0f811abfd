"""This kernel finds the largest magnitudes of several expressions, without storing their values."""

import functools
from collections.abc import Sequence

import numpy as np
from sympy import Expr

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.kernels import cache
from parsim.kernels.pointwise import Indices, Inputs, input_names, row_loop_source
from parsim.kernels.printer import Printer

# These are pairs of a symbol and its value. A value may use the symbols that come before it.
Definitions = tuple[tuple[Expr, Expr], ...]


@functools.lru_cache(64)
def _kernel(
    definitions: Definitions, results: tuple[Expr, ...], ndim: int, fields: tuple[Expr, ...]
) -> cache.Kernel:
    used = [*(value for _, value in definitions), *results]
    now, before = sym.indices(used, sym.Density), sym.indices(used, sym.Earlier)
    printer = Printer(
        {
            **input_names(ndim, fields, used),
            **{sym.species(i): f"u{i}[k]" for i in now},
            **{sym.earlier(i): f"e{i}[k]" for i in before},
        },
        by_reciprocals=True,
    )
    for symbol, value in definitions:
        printer.define(symbol, value)
    values = [printer.name(result) for result in results]
    views = {
        **{f"u{i}": f"u[{i}, cell:]" for i in now},
        **{f"e{i}": f"earlier[{i}, cell:]" for i in before},
        "tops": "tops",
    }
    source = row_loop_source(
        ndim,
        fields,
        views,
        ["earlier", "tops"],
        printer.lines
        + [f"top{i} = max(top{i}, magnitude_bits({v}))" for i, v in enumerate(values)],
        before=[f"top{i} = tops[{i}]" for i in range(len(values))],
        after=[f"tops[{i}] = top{i}" for i in range(len(values))],
        by_runs=True,
    )
    return cache.load(source).kernel


class Largest:
    """Computes max |results[i]| over a rank's cells. The results may use the defined symbols."""

    def __init__(
        self, definitions: Definitions, results: Sequence[Expr], inputs: Inputs, runs: Indices
    ) -> None:
        """`runs` lists the cells that count, as (row, first column, length)."""
        fields = inputs.fields_in([*(value for _, value in definitions), *results])
        self._kernel = _kernel(definitions, tuple(results), inputs.ndim, tuple(fields))
        self._rows, self._count = runs, len(results)
        self._inputs = (inputs.parameters, *inputs.coordinates, *map(inputs.fields.get, fields))

    def __call__(self, u: Array, before: Array, t: float) -> Array:
        """Returns one maximum for each result, over this rank's cells alone.

        `before` supplies the `Earlier` symbols. It and u are indexed [species, cell].
        """
        tops = np.zeros(self._count)
        self._kernel(u, t, self._rows, before, tops.view(np.int64), *self._inputs)
        return tops
