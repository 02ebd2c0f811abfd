"""Keeps the nonlocal terms of some expressions up to date, each computed once."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from sympy import Expr

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.fields.landscape import Landscape
from parsim.kernels.pointwise import Pointwise
from parsim.model.case import Case
from parsim.operators.nonlocal_terms.convolution import Convolutions
from parsim.operators.nonlocal_terms.dispersal import Dispersals
from parsim.operators.nonlocal_terms.gradient import Gradients
from parsim.operators.nonlocal_terms.integrals import Integrals
from parsim.operators.nonlocal_terms.past import PastDensities
from parsim.operators.nonlocal_terms.shear import Shears
from parsim.parallel.needs import Fields, Needs, Scratch

_OPERAND = Fields(shared=Scratch.OPERAND)


class Operator(Protocol):
    """Computes some nonlocal terms of one operand into `fields`, by term."""

    @staticmethod
    def needs(case: Case, split: tuple[int, ...], terms: Sequence[Expr]) -> Iterator[Needs]: ...

    def __init__(self, terms: Sequence[Expr], landscape: Landscape) -> None: ...

    @property
    def fields(self) -> Mapping[Expr, Array]: ...

    def update(self, field: Array, t: float, u: Array) -> None:
        """`field` is the operand, at this time and state."""


_OPERATORS: dict[tuple[type, ...], type[Operator]] = {
    (sym.Past,): PastDensities,
    (sym.Average, sym.AverageGradient): Convolutions,
    (sym.Gradient,): Gradients,
    (sym.Dispersal,): Dispersals,
    (sym.Integral,): Integrals,
    (sym.Shear,): Shears,
}


# These reach beyond any stencil.
FAR = (sym.Average, sym.AverageGradient, sym.Dispersal, sym.Integral)


class Job(NamedTuple):
    """An operand w, and its terms by the operator that gives them."""

    operand: Expr
    terms: dict[type[Operator], list[Expr]]

    @property
    def changes(self) -> bool:
        return any(
            sym.varies_in_time(t) or t.has(sym.Draw) for ts in self.terms.values() for t in ts
        )


def jobs(expressions: Sequence[Expr]) -> list[Job]:
    """Inner terms come before the ones that contain them, in the same order on every rank."""
    found: dict[tuple[int, Expr], Job] = {}
    for term in sym.nonlocal_terms(expressions):
        key = len(term.atoms(sym.Nonlocal)), term.args[0]
        operator = next(each for kinds, each in _OPERATORS.items() if isinstance(term, kinds))
        found.setdefault(key, Job(term.args[0], {})).terms.setdefault(operator, []).append(term)
    return list(found.values())


@dataclass(frozen=True)
class _Operand:
    values: Callable[[Array, float], Array]
    operators: list[Operator]

    def update(self, u: Array, t: float, near_only: bool = False) -> None:
        field = self.values(u, t)
        for operator in self.operators:
            if not (near_only and isinstance(next(iter(operator.fields)), FAR)):
                operator.update(field, t, u)


class NonlocalFields:
    """Adds its fields to the landscape's inputs, where kernels find them."""

    @staticmethod
    def needs(case: Case, split: tuple[int, ...], expressions: Sequence[Expr]) -> Iterator[Needs]:
        for operand, terms in jobs(expressions):
            if not isinstance(operand, sym.Density):
                yield {"operand": _OPERAND}
            for operator, own in terms.items():
                yield from operator.needs(case, split, own)

    def __init__(self, landscape: Landscape, start: Array, expressions: Sequence[Expr]) -> None:
        self._landscape = landscape
        self._changing: list[_Operand] = []
        landscape.set_time(0.0)
        for job in jobs(expressions):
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
        for operand in self._changing:
            operand.update(u, t, near_only)
