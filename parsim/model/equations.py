"""Typesets a whole model: its equations, start, walls, events and parameters.

The result is HTML with MathML, for a notebook or a page, or Markdown with LaTeX, for a manual.
"""

import html
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from parsim.expressions import syntax, typeset
from parsim.expressions.syntax import Node
from parsim.expressions.typeset import THIN_SPACE, Math, fenced, name, operator, row, upright
from parsim.model.source import Key, Source
from parsim.model.walls import Side

_NABLA, _ZERO = upright("∇"), typeset.number("0")
_NO_FLUX = "has no flux"
_LAPLACIAN = typeset.raised(_NABLA, typeset.number("2"))


class Statement(NamedTuple):
    """One line of a model. It may break between its `pieces`, and a `remark` follows them."""

    pieces: Sequence[Math]
    remark: str = ""


def _tree(given: Any) -> Node:
    if isinstance(given, list):
        return Node("vector", 0, parts=tuple(map(_tree, given)))
    return syntax.parse(str(given))


def _is_zero(node: Node) -> bool:
    if node.kind == "vector":
        return all(map(_is_zero, node.parts))
    return node.kind == "number" and float(node.text) == 0


def _stated(left: Math, given: Any, remark: str = "", sign: str = "=") -> Statement:
    tree = _tree(given)
    right = [typeset.formula(tree)] if tree.kind == "call" else typeset.signed(typeset.terms(tree))
    return Statement([row(left, operator(sign)), *right], remark)


def _divergence(*flux: Math) -> Math:
    return row(_NABLA, operator("·"), fenced(row(*flux)))


def _side_name(side: Side) -> str:
    return "coast" if side is None else f"{'xyz'[side[0]]}_{('low', 'high')[side[1]]}"


@dataclass(frozen=True)
class Equations:
    """A case's model in its user's names. `walls` gives, by species, the key that set each side."""

    source: Source
    parameters: Mapping[str, float]
    walls: Mapping[str, Sequence[tuple[Side, Key]]]
    boundary: Sequence[str]  # by axis, as in `Domain`; a model without space has none

    def _table(self, *key: str) -> Any:
        return self.source.get(key, {})

    def _diffusion(self, given: Any, density: Math) -> Math:
        tree = _tree(given)
        if tree.kind == "number" and float(tree.text) == 1:
            return row(_LAPLACIAN, density)
        if tree.kind != "vector":
            factor = typeset.formula(tree, typeset.PRODUCT)
            is_plain = tree.kind == "number" or tree.kind == "name"
            if is_plain and set(tree.names()) <= set(self._table("parameters")):
                return row(factor, THIN_SPACE, _LAPLACIAN, density)
        elif tree.parts[0].kind == "vector":
            rows = [list(map(typeset.formula, each.parts)) for each in tree.parts]
            factor = fenced(typeset.table(rows))
        else:
            factor = row(upright("diag"), typeset.formula(tree))
        return _divergence(factor, THIN_SPACE, _NABLA, density)

    def _equation(self, species: str) -> Statement:
        keys, density = self._table("species", species), name(species)
        summands, remark = [], ""

        def factor(key: str) -> Math | None:
            tree = _tree(keys.get(key, 0))
            return None if _is_zero(tree) else typeset.formula(tree, typeset.PRODUCT)

        diffusion = keys.get("diffusion", 0)
        entries = diffusion if isinstance(diffusion, dict) else {species: diffusion}
        for other, entry in entries.items():
            if not _is_zero(_tree(entry)):
                summands.append(("+", self._diffusion(entry, name(other))))
        if motility := factor("motility"):
            summands.append(("+", row(_LAPLACIAN, fenced(row(motility, THIN_SPACE, density)))))
        if velocity := factor("velocity"):
            if "∇" in velocity.mathml:  # so that the gradient does not seem to take in the density
                velocity = fenced(typeset.formula(_tree(keys["velocity"])))
            summands.append(("-", _divergence(velocity, THIN_SPACE, density)))
        if factor("reaction"):
            summands += typeset.terms(_tree(keys["reaction"]))
        if noise := factor("noise"):
            white = typeset.fraction(row(upright("d"), name("W")), row(upright("d"), name("t")))
            summands.append(("+", row(noise, THIN_SPACE, white)))
            shared = "in each cell" if keys.get("noise_kind") == "per-cell" else "for all places"
            remark = f"with one Itô noise {shared}"
        d = upright("∂" if self.boundary else "d")
        rate = typeset.fraction(row(d, density), row(d, name("t")))
        if keys.get("steady"):
            rate, remark = _ZERO, f"which gives {species} at every instant"
        right = typeset.signed(summands or [("+", _ZERO)])
        return Statement([row(rate, operator("=")), *right], remark)

    def _definitions(self) -> Iterator[Statement]:
        for defined, given in self._table("definitions").items():
            yield _stated(name(defined), given)
        for kernel, given in self._table("kernels").items():
            yield _stated(row(name(kernel), fenced(name("r"))), given, "scaled to integrate to 1")
        for table, kind in (("maps", "a map"), ("series", "a series in time")):
            yield from (Statement([name(each)], f"is {kind}") for each in self._table(table))
        if (habitat := self.source.get(("domain", "habitat"))) is not None:
            yield Statement([typeset.formula(_tree(habitat))], "marks the habitat")

    def _wall(self, species: str, key: Key) -> Statement:
        given, density = self.source.get(key, "zero-flux"), name(species)
        inflow = typeset.subscripted(upright("inflow"), density)
        if given == "outflow" and key[-1] not in ("value", "flux"):
            return Statement([density], "leaves only with its current")
        if key[-1] in ("value", "flux"):
            return _stated(density if key[-1] == "value" else inflow, given)
        if given == "absorbing":
            return _stated(density, self.source.get(("species", species, "boundary_value"), 0))
        return Statement([density], _NO_FLUX)

    def _walls(self) -> Iterator[Statement]:
        """Yields each distinct condition once, with the sides on which it holds."""
        has_coast = self.source.get(("domain", "habitat")) is not None
        for species, keys in self.walls.items():
            sides: dict[Statement, list[str]] = {}
            for side, key in keys:
                if side is not None or has_coast:
                    pieces, remark = self._wall(species, key)
                    sides.setdefault(Statement(tuple(pieces), remark), []).append(_side_name(side))
            for (pieces, remark), names in sides.items():
                where = "any wall" if len(sides) == 1 and remark else ", ".join(names)
                yield Statement(pieces, f"{remark} at {where}".strip())

    def _boundary(self) -> list[Statement]:
        walls = list(self._walls())
        if walls and all(each.remark == f"{_NO_FLUX} at any wall" for each in walls):
            walls = [Statement([], "No species crosses any wall (zero flux).")]
        axes = [a for a, word in zip("xyz", self.boundary, strict=False) if word == "periodic"]
        periodic = Statement([], f"The domain is periodic along {' and '.join(axes)}.")
        return [*walls, periodic] if axes else walls

    def _events(self) -> Iterator[Statement]:
        for event in self.source.get(("events",), []):
            timing = [
                f"{key} {', '.join(map(str, when)) if isinstance(when, list) else when}"
                for key in ("every", "at", "from", "until")
                if (when := event.get(key)) is not None
            ]
            remark = ", ".join(timing + ["only once"] * bool(event.get("once")))
            condition = []
            if "when" in event:
                condition = [row(typeset.keyword("when"), typeset.formula(_tree(event["when"])))]
            for species, given in event.get("set", {}).items():
                change = _stated(name(species), given, sign="←")
                yield Statement([*change.pieces, *condition], remark)
            if event.get("stop"):
                yield Statement([upright("stop"), *condition], remark)

    def _parameters(self) -> Iterator[Statement]:
        """Yields each parameter's value, or its formula if it follows from others."""
        for each, given in self._table("parameters").items():
            value = self.parameters.get(each)
            yield _stated(name(each), given if value is None else f"{value:.7g}")

    def groups(self) -> dict[str, list[Statement]]:
        """Returns the statements under their headings. No heading is without one."""
        species = self._table("species")
        starts = [
            _stated(name(each), keys["initial"])
            for each, keys in species.items()
            if not keys.get("steady")
        ]
        found = {
            "Equations": list(map(self._equation, species)),
            "Definitions": list(self._definitions()),
            "Parameters": list(self._parameters()),
            "At the start": starts,
            "At the walls": self._boundary() if self.boundary else [],
            "Events": list(self._events()),
        }
        return {heading: statements for heading, statements in found.items() if statements}

    def html(self) -> str:
        """Returns HTML. Each piece is a formula of its own, since browsers break none."""

        def line(statement: Statement) -> str:
            pieces = (f'<math displaystyle="true">{p.mathml}</math>' for p in statement.pieces)
            remark = statement.remark and f" <span>{html.escape(statement.remark)}</span>"
            return f"<p>{'<wbr>'.join(pieces)}{remark}</p>"

        return "".join(
            f'<div class="{heading.split()[-1].lower()}"><h4>{heading}</h4>'
            f"{''.join(map(line, statements))}</div>"
            for heading, statements in self.groups().items()
        )

    def markdown(self) -> str:
        """Returns Markdown, with a list of LaTeX formulas under each heading."""

        def line(statement: Statement) -> str:
            latex = "".join(piece.latex for piece in statement.pieces).strip()
            remark = html.escape(statement.remark, quote=False).replace("*", r"\*")
            return " ".join(filter(None, ["-", latex and rf"$\displaystyle {latex}$", remark]))

        return "\n".join(
            f"**{heading}**\n\n" + "".join(f"{line(each)}\n" for each in statements)
            for heading, statements in self.groups().items()
        )
