"""Typesets the parsed tree of an expression, as MathML and as LaTeX at once.

It works from the tree and not from SymPy's form, because the tree still has the user's names and
order of terms. Brackets follow from the tree alone, so they show how the text was understood.
"""

import html
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from parsim.expressions.syntax import COMPARISONS, Node

# How tightly each kind of expression binds. An operand that binds less than needed gets brackets.
OR, AND, NOT, COMPARISON, MODULO, SUM, PRODUCT, POWER, ATOM = range(9)

_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
_GREEK = {
    name: unicodedata.lookup(
        f"GREEK {'SMALL' if name.islower() else 'CAPITAL'} LETTER {name.replace('mbd', 'md')}"
    )
    for name in _GREEK_NAMES.split()
}
_LATEX = {
    **{letter: rf"\{name} " for name, letter in _GREEK.items()},
    "−": "-",
    "·": r"\cdot ",
    "×": r"\times ",
    "≤": r"\leq ",
    "≥": r"\geq ",
    "≠": r"\neq ",
    "∂": r"\partial ",
    "∇": r"\nabla ",
    "←": r"\leftarrow ",
    "_": r"\_",
    "{": r"\{",
    "⌊": r"\lfloor ",
    "⌋": r"\rfloor ",
    "⌈": r"\lceil ",
    "⌉": r"\rceil ",
}
_SIGNS = {"-": "−", "<=": "≤", ">=": "≥", "==": "=", "!=": "≠"}
_FENCES = {"abs": "||", "floor": "⌊⌋", "ceil": "⌈⌉"}
_NAME_AND_INDEX = re.compile(r"([^\W\d_]+)(?:_(\w+)|(\d+))")


class Math(NamedTuple):
    """One piece of a formula in both notations. `mathml` is always a single element."""

    mathml: str
    latex: str


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def row(*parts: Math) -> Math:
    return Math(f"<mrow>{''.join(p.mathml for p in parts)}</mrow>", "".join(p.latex for p in parts))


def operator(sign: str, form: str = "infix") -> Math:
    sign = _SIGNS.get(sign, sign)
    return Math(f'<mo form="{form}">{html.escape(sign)}</mo>', _latex(sign))


def upright(text: str) -> Math:
    latex = rf"\mathrm{{{_latex(text)}}}" if text[0].isalnum() else _latex(text)
    return Math(f'<mi mathvariant="normal">{html.escape(text)}</mi>', latex)


THIN_SPACE = Math('<mspace width="0.17em"></mspace>', r"\,")
_WORD_SPACE = Math('<mspace width="0.3em"></mspace>', r"\;")


def keyword(word: str) -> Math:
    return row(_WORD_SPACE, upright(word), _WORD_SPACE)


def fraction(top: Math, bottom: Math) -> Math:
    return Math(
        f"<mfrac>{top.mathml}{bottom.mathml}</mfrac>", rf"\frac{{{top.latex}}}{{{bottom.latex}}}"
    )


def raised(base: Math, power: Math) -> Math:
    return Math(f"<msup>{base.mathml}{power.mathml}</msup>", f"{{{base.latex}}}^{{{power.latex}}}")


def subscripted(base: Math, index: Math) -> Math:
    return Math(f"<msub>{base.mathml}{index.mathml}</msub>", f"{base.latex}_{{{index.latex}}}")


def fenced(inner: Math, fences: str = "()") -> Math:
    """Puts brackets around a formula. They grow only around one that is taller than a line."""
    is_tall = "<mfrac>" in inner.mathml or "<mtable" in inner.mathml
    marks = [
        f'<mo stretchy="{str(is_tall).lower()}" lspace="0" rspace="0">{f}</mo>' for f in fences
    ]
    left, right = _latex(fences[0]), _latex(fences[1:]) or "."
    return Math(
        f"<mrow>{marks[0]}{inner.mathml}{''.join(marks[1:])}</mrow>",
        rf"\left{left}{inner.latex}\right{right}" if is_tall else left + inner.latex + right,
    )


def table(rows: Sequence[Sequence[Math]]) -> Math:
    mathml = "".join(f"<mtr>{''.join(f'<mtd>{c.mathml}</mtd>' for c in r)}</mtr>" for r in rows)
    latex = r" \\ ".join(" & ".join(cell.latex for cell in cells) for cells in rows)
    return Math(f"<mtable>{mathml}</mtable>", rf"\begin{{matrix}}{latex}\end{{matrix}}")


def listed(items: Iterable[Math]) -> Math:
    """Typesets items in round brackets, with commas between."""
    return fenced(row(*[part for item in items for part in (operator(","), item)][1:]))


def number(text: str) -> Math:
    digits, _, exponent = text.lower().partition("e")
    plain = Math(f"<mn>{html.escape(digits.replace('-', '−'))}</mn>", digits)
    if not exponent:
        return plain
    scale = raised(number("10"), number(str(int(exponent))))
    return scale if digits == "1" else row(plain, operator("×"), scale)


def _is_letter(text: str) -> bool:
    """True if a name is set as one letter, with or without an index."""
    stem = match[1] if (match := _NAME_AND_INDEX.fullmatch(text)) else text
    return len(_GREEK.get(stem, stem)) == 1


def name(text: str) -> Math:
    """Typesets a name: beta as β, N_m and R0 with an index, and any longer word upright."""
    if text.isdecimal():
        return number(text)
    if not _is_letter(text):
        return upright(text)
    if match := _NAME_AND_INDEX.fullmatch(text):
        index = match[2] or match[3]
        return subscripted(name(match[1]), upright(index) if "_" in index else name(index))
    letter = _GREEK.get(text, text)
    return Math(f"<mi>{html.escape(letter)}</mi>", _latex(letter))


def _is_signed(node: Node) -> bool:
    return node.kind == "prefix" and node.text != "not"


def _binding(node: Node) -> int:
    if node.kind == "chain":
        if "%" in node.operators:
            return MODULO
        if node.operators[0] in "*/" and _is_signed(node.parts[0]):
            return SUM  # -a*b is set as the negative of a product.
        levels = {"or": OR, "and": AND, "+": SUM, "-": SUM} | dict.fromkeys(COMPARISONS, COMPARISON)
        return levels.get(node.operators[0], PRODUCT)
    if node.kind == "prefix":
        return NOT if node.text == "not" else SUM
    if node.kind == "number":
        return SUM if node.text[0] == "-" else PRODUCT if "e" in node.text.lower() else ATOM
    if node.kind == "call" and node.text in ("where", "grad"):
        return OR if node.text == "where" else PRODUCT
    return POWER if node.kind == "power" else ATOM


def formula(node: Node, needed: int = OR) -> Math:
    """Typesets a tree, in brackets if it binds less tightly than is `needed` where it stands."""
    bare = _unbracketed(node)
    return fenced(bare) if _binding(node) < needed else bare


def terms(node: Node) -> list[tuple[str, Math]]:
    """Splits a sum into its terms, each with its sign, so that a long line can break there."""
    if _is_signed(node):
        return [(node.text, formula(node.parts[0], PRODUCT))]
    if node.kind != "chain" or _binding(node) != SUM:
        return [("+", formula(node, PRODUCT))]
    first, *rest = node.parts
    if node.operators[0] in "*/":
        return [(first.text, _product((first.parts[0], *rest), node.operators))]
    later = zip(node.operators, rest, strict=True)
    return [*terms(first), *((sign, formula(part, PRODUCT)) for sign, part in later)]


def signed(summands: Sequence[tuple[str, Math]]) -> list[Math]:
    """Puts each term behind its sign. The first has none if it is positive."""
    (sign, first), *rest = summands
    lead = first if sign == "+" else row(operator(sign, "prefix"), first)
    return [lead, *(row(operator(sign), term) for sign, term in rest)]


def _unbracketed(node: Node) -> Math:
    if node.kind in ("number", "name"):
        return number(node.text) if node.kind == "number" else name(node.text)
    if node.kind == "vector":
        return listed(map(formula, node.parts))
    if node.kind == "call":
        return _call(node)
    if node.kind == "power":
        return raised(formula(node.parts[0], ATOM), formula(node.parts[1]))
    if (binding := _binding(node)) == NOT:
        return row(upright("not"), _WORD_SPACE, formula(node.parts[0], ATOM))
    if binding == SUM:
        return row(*signed(terms(node)))
    if binding in (PRODUCT, MODULO):
        return _product(node.parts, node.operators)
    pieces = [formula(node.parts[0], binding + 1)]
    for sign, part in zip(node.operators, node.parts[1:], strict=True):
        pieces += [keyword(sign) if sign.isalpha() else operator(sign), formula(part, binding + 1)]
    return row(*pieces)


def _has_word_at_edge(node: Node) -> bool:
    """True if a factor may begin or end in a name of several letters, which needs a dot."""
    if node.kind == "power":
        return _has_word_at_edge(node.parts[0])
    return _binding(node) == PRODUCT or node.kind == "name" and not _is_letter(node.text)


def _product(parts: Sequence[Node], operators: Sequence[str]) -> Math:
    """Reads from the left, so that a*b/c*d has a·b above c, and d beside the fraction."""
    whole = formula(parts[0], OR if operators[0] == "/" else PRODUCT)
    for sign, before, part in zip(operators, parts, parts[1:], strict=False):
        if sign == "/":
            whole = fraction(whole, formula(part))
        elif sign == "%":
            whole = row(upright("mod"), listed([whole, formula(part)]))
        else:
            is_number = (part.parts[0] if part.kind == "power" else part).kind == "number"
            # A dot before a gradient would read as a scalar product.
            has_word = _has_word_at_edge(before) or _has_word_at_edge(part)
            has_dot = is_number or (has_word and (part.kind, part.text) != ("call", "grad"))
            whole = row(whole, operator("·") if has_dot else THIN_SPACE, formula(part, PRODUCT))
    return whole


def _call(node: Node) -> Math:
    function, first = node.text, node.parts[0]
    arguments = [formula(part) for part in node.parts]
    if function in _FENCES:
        return fenced(arguments[0], _FENCES[function])
    if function == "sqrt":
        return Math(f"<msqrt>{arguments[0].mathml}</msqrt>", rf"\sqrt{{{arguments[0].latex}}}")
    if function == "grad":
        return row(upright("∇"), formula(first, ATOM))
    if function == "past" and first.kind == "name":
        earlier = row(name("t"), operator("-"), formula(node.parts[1], PRODUCT))
        return row(arguments[0], fenced(earlier))
    if function == "where":
        condition, if_true, if_false = arguments
        cases = [[if_true, row(keyword("if"), condition)], [if_false, keyword("otherwise")]]
        return fenced(table(cases), "{")
    return row(upright(function), listed(arguments))
