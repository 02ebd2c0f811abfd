"""Selects a table's rows by a condition, such as `station == 162 and depth < 5`.

Python's parser reads the condition, but nothing of it is ever run: only comparisons, `in`, `and`,
`or` and `not` are understood. Text stands in quotes, and a column's name with spaces in backticks.
"""

import ast
import itertools
import operator
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from parsim import limits
from parsim.inputs.tables.cells import TableError
from parsim.inputs.tables.layout import Table

_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_ISO = re.compile(r"\d{4}-\d\d|$")
_QUOTES = str.maketrans("‘’“”", "''\"\"")
_EXAMPLE = "Write it as in rows = \"station == 'Oxford' and depth < 5\"."
# Quoted text, a name in backticks, or a number with leading zeros, which Python would refuse.
_SPECIAL = re.compile(r"""('[^']*'|"[^"]*")|`([^`]*)`|(?<![\w.])0+(?=\d)""")


def names_in(condition: str) -> list[str]:
    """Returns the words of a condition that may name columns, in lower case."""
    quoted = [found[2] for found in _SPECIAL.finditer(condition) if found[2]]
    return [
        name.lower() for name in (*quoted, *re.findall(r"[^\W\d]\w*", _SPECIAL.sub(" ", condition)))
    ]


class _Condition:
    def __init__(self, table: Table, text: str) -> None:
        self._table, self._quoted = table, list[str]()
        source = _SPECIAL.sub(self._plain, text.translate(_QUOTES)).strip()
        try:
            if len(source) > limits.EXPRESSION_LENGTH:
                raise SyntaxError
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self.tree = ast.parse(source, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise TableError(f"`rows` cannot be read. {_EXAMPLE}") from None

    def _plain(self, found: re.Match[str]) -> str:
        if found[2] is None:
            return found[1] or ""
        self._quoted.append(found[2])
        return f"_quoted_{len(self._quoted) - 1}"

    def _column(self, node: ast.Name) -> int:
        numbered = re.fullmatch(r"_quoted_(\d+)", node.id)
        is_quoted = numbered and int(numbered[1]) < len(self._quoted)
        try:
            return self._table.find(
                self._quoted[int(numbered[1])] if numbered and is_quoted else node.id
            )
        except TableError as error:
            raise TableError(f"in `rows`, {error} Text goes in quotes.") from None

    def _operand(self, node: ast.expr, as_text: bool) -> Any:
        """Returns a constant, or a column as text or as numbers."""
        if isinstance(node, ast.Name):
            column = self._column(node)
            if as_text:
                return np.array([text for _, text in self._table.texts(column)], object)
            try:
                return self._table.numbers(column)
            except TableError as error:
                raise TableError(f"{error} To compare it as text, put quotes in `rows`.") from None
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub) and not as_text:
            return -self._operand(node.operand, False)
        if isinstance(node, ast.Constant) and type(node.value) in (
            (str,) if as_text else (int, float)
        ):
            return node.value if as_text else float(str(node.value))
        raise TableError(f"`rows` may compare only columns, numbers and quoted text. {_EXAMPLE}")

    def _compared(self, left: ast.expr, how: ast.cmpop, right: ast.expr) -> np.ndarray:
        if isinstance(how, ast.In | ast.NotIn) and isinstance(right, ast.List | ast.Tuple):
            is_among = np.zeros(len(self._table.rows), bool)
            for each in right.elts:
                is_among |= self._compared(left, ast.Eq(), each)
            return is_among if isinstance(how, ast.In) else ~is_among
        if type(how) not in _COMPARISONS:
            raise TableError(f"`rows` has a comparison that is not known. {_EXAMPLE}")
        as_text = any(
            isinstance(n, ast.Constant) and isinstance(n.value, str) for n in (left, right)
        )
        # A word without quotes is more likely meant as text than as a column that is not there.
        for name in (node for node in (left, right) if isinstance(node, ast.Name)):
            self._column(name)
        sides = [self._operand(node, as_text) for node in (left, right)]
        # Text is ordered by its characters, which is right for dates only if the year is first.
        is_ordered = as_text and not isinstance(how, ast.Eq | ast.NotEq)
        if is_ordered and not all(_ISO.match(text) for side in sides for text in np.ravel(side)):
            raise TableError(
                "`rows` can order text only if it is dates such as 2020-01-31. Compare numbers "
                "without quotes."
            )
        return np.broadcast_to(_COMPARISONS[type(how)](*sides), len(self._table.rows)).astype(bool)

    def holds(self, node: ast.expr) -> np.ndarray:
        if isinstance(node, ast.BoolOp):
            combine = np.all if isinstance(node.op, ast.And) else np.any
            return combine(list(map(self.holds, node.values)), axis=0)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            return ~self.holds(node.operand)
        if isinstance(node, ast.Compare):
            links = zip([node.left, *node.comparators], node.ops, node.comparators, strict=False)
            return np.all([self._compared(*link) for link in links], axis=0)
        raise TableError(f"`rows` must be a comparison. {_EXAMPLE}")


def select_rows(table: Table, condition: str) -> Table:
    """Returns the table with only the rows in which the condition holds. An empty one keeps all."""
    if not condition:
        return table
    parsed = _Condition(table, condition)
    try:
        kept = parsed.holds(parsed.tree)
    except RecursionError:
        raise TableError("`rows` is nested too deeply. Simplify it.") from None
    if not kept.any():
        line, row = table.rows[0]
        first = ", ".join(
            f"{name} = {cell[:20]}" for name, cell in zip(table.names[:8], row, strict=False)
        )
        raise TableError(
            f"`rows` holds in no row. Check it against line {line}, which has {first}."
        )
    return table._replace(rows=list(itertools.compress(table.rows, kept)))
