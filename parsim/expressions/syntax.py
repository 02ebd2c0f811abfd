"""Parses the text of an expression into a tree. Nothing here evaluates anything.

From the loosest to the tightest, the operators are: or, and, not, comparisons, + and -, * / and %,
a sign, and ^. Symbols pasted from a paper, such as × and ², are read as they look.
"""

import functools
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from parsim import limits
from parsim.inputs.text import MINUS_SIGNS

KEYWORDS = ("and", "or", "not")
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_NAME = rf"[^\W\d{_SUPERSCRIPTS}](?:[^\W{_SUPERSCRIPTS}]|[\u0300-\u036f])*"
_RESPELLED = {
    "**": "^",
    "÷": "/",
    "≤": "<=",
    "≥": ">=",
    "≠": "!=",
    **dict.fromkeys("×·⋅∙∗", "*"),
    **dict.fromkeys(MINUS_SIGNS, "-"),
}
_TOKEN = re.compile(
    rf"(?P<space>[\s\u200b\ufeff]+)"
    rf"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+{MINUS_SIGNS}]?[0-9]+)?)"
    rf"|(?P<superscript>⁻?[{_SUPERSCRIPTS}]+)"
    rf"|(?P<name>{_NAME})"
    rf"|(?P<operator>\*\*|[<>=!]=|[-+*/^%<>(),\[\]÷≤≥≠×·⋅∙∗{MINUS_SIGNS}])"
)
_STRAY_HINTS = {
    "=": "Write == to compare.",
    "&": "Write 'and'.",
    "|": "Write 'or', or abs(...) for a magnitude.",
    "!": "Write 'not'.",
    "√": "Write sqrt(...).",
    "{": "Use round brackets.",
    "∇": "Diffusion goes under the key 'diffusion', and a gradient is grad(...).",
}


class ExpressionError(Exception):
    """A fault in one expression, at a column if there is one to point to."""

    def __init__(self, message: str, column: int | None = None) -> None:
        super().__init__(message)
        self.column = column


@dataclass(frozen=True)
class Token:
    kind: str
    text: str
    column: int


@dataclass(frozen=True)
class Node:
    """A node of the tree. `kind` is number, name, call, vector, prefix, power or chain.

    A chain is a run of operators of equal precedence. Its `operators` stand between its `parts`.
    """

    kind: str
    column: int
    text: str = ""
    parts: tuple["Node", ...] = ()
    operators: tuple[str, ...] = ()

    def names(self) -> Iterator[str]:
        if self.kind == "name":
            yield self.text
        for part in self.parts:
            yield from part.names()


def canonical(name: str) -> str:
    """Returns one spelling for names that look alike, such as the micro sign and mu."""
    return unicodedata.normalize("NFKC", name)


def is_name(text: str) -> bool:
    return re.fullmatch(_NAME, text) is not None and text not in KEYWORDS


@functools.lru_cache(4096)
def parse(text: str) -> Node:
    if len(text) > limits.EXPRESSION_LENGTH:
        raise ExpressionError(
            f"longer than {limits.EXPRESSION_LENGTH} characters. Move parts to [definitions]."
        )
    tokens = list(_tokens(text))
    _check_brackets(tokens)
    return _Parser(tokens).whole()


def _tokens(text: str) -> Iterator[Token]:
    column = 0
    while column < len(text):
        match = _TOKEN.match(text, column)
        if match is None:
            hint = _STRAY_HINTS.get(text[column], "Remove it.")
            raise ExpressionError(f"unexpected character {text[column]!r}. {hint}", column)
        kind, word = str(match.lastgroup), match.group()
        if kind == "superscript":
            yield Token("operator", "^", column)
            kind, word = "number", canonical(word)
        if kind == "number":
            yield Token(kind, re.sub(f"[{MINUS_SIGNS}]", "-", word), column)
        elif kind == "name" and word not in KEYWORDS:
            yield Token(kind, canonical(word), column)
        elif kind != "space":
            yield Token("operator", _RESPELLED.get(word, word), column)
        column = match.end()
    yield Token("end", "", column)


def _check_brackets(tokens: list[Token]) -> None:
    opened: list[Token] = []
    for token in tokens:
        if token.text in ("(", "["):
            opened.append(token)
        elif token.text in (")", "]"):
            partner = "(" if token.text == ")" else "["
            if not opened or opened.pop().text != partner:
                raise ExpressionError(
                    f"unbalanced bracket: this '{token.text}' closes nothing. "
                    f"Remove it or add a '{partner}'.",
                    token.column,
                )
    if opened:
        raise ExpressionError(
            f"unbalanced bracket: this '{opened[-1].text}' is never closed. Add the closing one.",
            opened[-1].column,
        )


class _Parser:
    """Parses by recursive descent, from the loosest operator to the tightest."""

    def __init__(self, tokens: list[Token]) -> None:
        self._tokens = tokens
        self._position = 0
        self._depth = 0

    @property
    def _next(self) -> Token:
        return self._tokens[self._position]

    def _take(self) -> Token:
        self._position += 1
        return self._tokens[self._position - 1]

    def whole(self) -> Node:
        node = self._disjunction()
        if self._next.kind != "end":
            raise self._unexpected()
        return node

    def _unexpected(self) -> ExpressionError:
        token, before = self._next, self._tokens[self._position - 1]
        if token.kind in ("name", "number") or token.text in ("(", "["):
            message = f"an operator is missing. To multiply, write {before.text}*{token.text}."
        elif token.text == ",":
            message = "unexpected comma. Decimals take a point, as in 0.5."
        else:
            message = f"unexpected '{token.text}'. Remove it or complete the expression."
        return ExpressionError(message, token.column)

    def _nested(self, rule: Callable[[], Node]) -> Node:
        self._depth += 1
        if self._depth > limits.EXPRESSION_DEPTH:
            raise ExpressionError(
                f"nested more than {limits.EXPRESSION_DEPTH} deep. Simplify it.", self._next.column
            )
        node = rule()
        self._depth -= 1
        return node

    def _chain(self, operators: tuple[str, ...], rule: Callable[[], Node]) -> Node:
        parts, between = [rule()], []
        while self._next.text in operators:
            between.append(self._take().text)
            parts.append(rule())
        if not between:
            return parts[0]
        return Node("chain", parts[0].column, parts=tuple(parts), operators=tuple(between))

    def _prefix(self, rule: Callable[[], Node]) -> Node:
        token = self._take()
        return Node("prefix", token.column, token.text, (self._nested(rule),))

    def _disjunction(self) -> Node:
        return self._chain(("or",), lambda: self._chain(("and",), self._negation))

    def _negation(self) -> Node:
        if self._next.text == "not":
            return self._prefix(self._negation)
        return self._chain(COMPARISONS, self._sum)

    def _sum(self) -> Node:
        return self._chain(("+", "-"), lambda: self._chain(("*", "/", "%"), self._signed))

    def _signed(self) -> Node:
        if self._next.text in ("+", "-"):
            return self._prefix(self._signed)
        base = self._atom()
        if self._next.text != "^":
            return base
        return Node("power", self._take().column, parts=(base, self._nested(self._signed)))

    def _atom(self) -> Node:
        token = self._take()
        if token.kind == "name" and self._next.text == "(":
            self._take()
            return Node("call", token.column, token.text, self._items(")"))
        if token.kind in ("number", "name"):
            return Node(token.kind, token.column, token.text)
        if token.text == "[":
            return Node("vector", token.column, parts=self._items("]"))
        if token.text == "(":
            node = self._nested(self._disjunction)
            self._close(")")
            return node
        where = f"before '{token.text}'" if token.text else "at the end"
        raise ExpressionError(f"a number or a name is missing {where}. Add one.", token.column)

    def _items(self, closer: str) -> tuple[Node, ...]:
        items = [] if self._next.text == closer else [self._nested(self._disjunction)]
        while self._next.text == ",":
            self._take()
            items.append(self._nested(self._disjunction))
        self._close(closer)
        return tuple(items)

    def _close(self, closer: str) -> None:
        if self._next.text != closer:
            raise self._unexpected()
        self._take()
