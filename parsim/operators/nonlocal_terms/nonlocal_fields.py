"""Keeps the nonlocal terms of some expressions up to date, and computes each of them only once.

Terms are grouped by their operand. The operand is evaluated once, and handed to each operator that
needs it. A term whose operand holds other terms comes after them.
"""

from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sympy import Expr

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.fields.landscape import Landscape
from parsim.kernels.pointwise import Pointwise
from parsim.model.case import Case
from parsim.operators.nonlocal_terms.base import NonlocalOperator, operator_for
from parsim.parallel.cost import Cost, ModelBlock
from parsim.parallel.needs import Fields, Needs, Scratch

_OPERAND = Fields(shared=Scratch.OPERAND)


class Job(NamedTuple):
    """An operand, and the terms that act on it, by the operator that computes them."""

    operand: Expr
    terms: dict[type[NonlocalOperator], list[Expr]]

    @property
    def changes(self) -> bool:
        """False if the terms need be computed only once in a run."""
        return any(
            sym.varies_in_time(t) or t.has(sym.Draw) for ts in self.terms.values() for t in ts
        )


def jobs(expressions: Sequence[Expr], known: Container[Expr] = ()) -> list[Job]:
    """Groups the terms by operand, inner ones first, in the same order on every rank."""
    found: dict[tuple[int, Expr], Job] = {}
    for term in (each for each in sym.nonlocal_terms(expressions) if each not in known):
        key = len(term.atoms(sym.Nonlocal)), term.operand
        job = found.setdefault(key, Job(term.operand, {}))
        job.terms.setdefault(operator_for(term), []).append(term)
    return list(found.values())


@dataclass(frozen=True)
class _Operand:
    """A function that evaluates one operand, and the operators that take its values."""

    values: Callable[[Array, float], Array]
    operators: list[NonlocalOperator]

    def update(self, u: Array, t: float, near_only: bool = False) -> None:
        field = self.values(u, t)
        for operator in self.operators:
            if not (near_only and next(iter(operator.fields)).reach.is_far):
                operator.update(field, t, u)


class NonlocalFields:
    """The nonlocal terms of some expressions. Kernels find them among the landscape's inputs.

    With `only_new`, terms that the landscape already has are left to whoever put them there.
    """

    @staticmethod
    def needs(case: Case, split: tuple[int, ...], expressions: Sequence[Expr]) -> Iterator[Needs]:
        for operand, terms in jobs(expressions):
            if not isinstance(operand, sym.Density):
                yield {"operand": _OPERAND}
            for operator, own in terms.items():
                yield from operator.needs(case, split, own)

    @staticmethod
    def cost(case: Case, block: ModelBlock, expressions: Sequence[Expr]) -> Cost:
        """Declares the messages of one `update`."""
        groups = (each for job in jobs(expressions) if job.changes for each in job.terms.items())
        return sum((operator.cost(case, block, terms) for operator, terms in groups), Cost())

    def __init__(
        self,
        landscape: Landscape,
        start: Array,
        expressions: Sequence[Expr],
        only_new: bool = False,
    ) -> None:
        self._landscape = landscape
        self._changing: list[_Operand] = []
        landscape.set_time(0.0)
        for job in jobs(expressions, landscape.inputs.fields if only_new else ()):
            operators = [operator(own, landscape) for operator, own in job.terms.items()]
            entry = _Operand(self._evaluator(job.operand), operators)
            for operator in operators:
                landscape.inputs.fields.update(operator.fields)
            entry.update(start, 0.0)
            if job.changes:
                self._changing.append(entry)

    def _evaluator(self, operand: Expr) -> Callable[[Array, float], Array]:
        landscape = self._landscape
        if isinstance(operand, sym.Density):
            return lambda u, t: u[operand.index]
        kernel = Pointwise([landscape.where_inside(operand)], landscape.inputs)
        (out,) = landscape.block.borrow(_OPERAND)

        def values(u: Array, t: float) -> Array:
            kernel(u, t, [out])
            return out

        return values

    def update(self, t: float, u: Array, near_only: bool = False) -> None:
        """Recomputes the terms for this state. With `near_only`, far ones keep their values."""
        for operand in self._changing:
            operand.update(u, t, near_only)
