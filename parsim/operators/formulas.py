"""Expressions outside the equations: those of events, balances and tracked numbers."""

from collections.abc import Iterator, Sequence
from functools import cached_property

from sympy import Expr

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.expressions.evaluate import Program
from parsim.fields.landscape import Landscape
from parsim.kernels.pointwise import Pointwise
from parsim.model.case import Case
from parsim.operators.nonlocal_terms.nonlocal_fields import NonlocalFields
from parsim.parallel.needs import Needs


class Formulas:
    """With nonlocal terms of their own, in a `landscape` of their own. All ranks call together."""

    @staticmethod
    def needs(case: Case, split: tuple[int, ...], expressions: Sequence[Expr]) -> Iterator[Needs]:
        return NonlocalFields.needs(case, split, expressions)

    def __init__(self, landscape: Landscape, start: Array, expressions: Sequence[Expr]) -> None:
        self.landscape, self._expressions = landscape, list(expressions)
        self.nonlocal_fields = NonlocalFields(landscape, start, expressions)

    @cached_property
    def _kernel(self) -> Pointwise:
        return Pointwise(self._expressions, self.landscape.inputs)

    @cached_property
    def _program(self) -> tuple[Program, list[float], list[Array]]:
        known, integrals = (
            self.landscape.case.parameter_values,
            sym.terms_reaching(self._expressions, sym.Reach.HABITAT),
        )
        program = Program(self._expressions, [sym.TIME, *known, *integrals])
        return program, list(known.values()), [self.landscape.inputs.fields[k] for k in integrals]

    def fields(self, t: float, u: Array, out: Sequence[Array] | Array) -> None:
        self.nonlocal_fields.update(t, u)
        self._kernel(u, t, out)

    def stand_at(self, t: float, after_events: bool) -> None:
        """Between steps. The past is read on that side of any jump."""
        self.landscape.set_time(t)
        if history := self.landscape.history:
            history.stand_at(t, after_events)

    def numbers(self, t: float, u: Array, after_events: bool = False) -> list[float]:
        """Between steps, for expressions that are each one number."""
        self.stand_at(t, after_events)
        self.nonlocal_fields.update(t, u)
        program, parameters, integrals = self._program
        return list(map(float, program(t, *parameters, *(each[0] for each in integrals))))
