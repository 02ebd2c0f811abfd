"""This module finds the moments in an expression's time dependence that a step must not pass over.

It expresses them as markers: step functions of the time, whose jumps are those moments. A switch,
such as `t > 5`, is its own marker. A smooth part gets markers that jump at its extremes, so between
their jumps it is monotonic. A step between two jumps therefore shows any bump at one of its ends.
`stepping/timeline.py` locates the jumps.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import sympy
from sympy import Expr

from parsim.expressions import symbols as sym

# The times of a series are known, and need no search.
_WITHOUT_MARKERS = sym.Where | sym.Ratio | sym.ByAxis | sym.Series


class Marker(NamedTuple):
    """A step function of the time, and perhaps of the place, but of no density.

    With `is_switch`, the expression itself jumps when the marker does.
    """

    steps: Expr
    is_switch: bool


def is_forcing(expression: Expr) -> bool:
    """Returns whether an expression changes with the time in a way that is known in advance."""
    return expression.has(sym.TIME) and not expression.has(sym.Density, sym.Nonlocal, sym.Changing)


def _moves(expression: Expr) -> bool:
    """Returns whether an expression changes in time between the jumps of its step functions."""
    if isinstance(expression, sym.Stepwise):
        return False
    return expression == sym.TIME or any(map(_moves, expression.args))


def _own_markers(node: Expr) -> Iterator[Marker]:
    """Yields the markers that one node of an expression adds to those of its arguments."""
    moving = [part for part in node.args if is_forcing(part) and _moves(part)]
    if node.is_Add or node.is_Mul:
        if len(moving) > 1:
            yield Marker(sym.Less(0, node.func(*moving).diff(sym.TIME)), False)
    elif not moving or not is_forcing(node) or isinstance(node, _WITHOUT_MARKERS):
        return
    elif isinstance(node, sym.Stepwise):
        yield Marker(node, True)
    elif isinstance(node, sym.Larger | sym.Smaller):
        yield Marker(sym.Less(*node.args), False)
    elif isinstance(node, sympy.sin | sympy.cos | sympy.tan):
        crests = node.args[0] / float(sympy.pi) + (0.5 if isinstance(node, sympy.sin) else 0)
        yield Marker(sym.Floor(crests), False)
    else:  # A bump has its top, and a sigmoid its middle, where its argument is 0.
        yield from (Marker(sym.Less(0, part), False) for part in moving)


@functools.lru_cache(16)
def markers(terms: tuple[Expr, ...]) -> list[Marker]:
    """Returns the markers of all terms, inner ones first, in the same order on every rank."""
    forced = [sym.without_old(term) for term in terms if term.has(sym.TIME)]
    nodes = dict.fromkeys(node for term in forced for node in sympy.postorder_traversal(term))
    found = (marker for node in nodes for marker in _own_markers(node))
    return list(dict.fromkeys(marker for marker in found if marker.steps.has(sym.TIME)))


def place_parts(expression: Expr) -> list[Expr]:
    """Returns the largest parts that depend on the place and not on the time."""
    if sym.is_uniform(expression):
        return []
    if not expression.has(sym.TIME):
        return [expression]
    return list(dict.fromkeys(part for each in expression.args for part in place_parts(each)))


def forcing_parts(expression: Expr) -> list[Expr]:
    """Returns the largest parts that depend on the time and on nothing else that varies."""
    if sym.is_uniform(expression):
        return [expression] if expression.has(sym.TIME) else []
    return [part for each in expression.args for part in forcing_parts(each)]
