"""This module evaluates the expressions of events, steady species, arrivals and tracked numbers."""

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
    """Evaluates a list of expressions at a time and a state. All ranks must call together.

    It keeps their nonlocal terms up to date, so it needs a `landscape` that it does not share with
    the equation: see `Landscape.with_own_nonlocal_fields`.
    """

    @staticmethod
    def needs(case: Case, split: tuple[int, ...], expressions: Sequence[Expr]) -> Iterator[Needs]:
        return NonlocalFields.needs(case, split, expressions)

    def __init__(
        self,
        landscape: Landscape,
        start: Array,
        expressions: Sequence[Expr],
        symbols: Sequence[Expr] = (),
    ) -> None:
        """`symbols` are further ones in the expressions, whose values are given to `numbers`."""
        self.landscape, self._expressions, self._symbols = landscape, list(expressions), symbols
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
        program = Program(self._expressions, [sym.TIME, *self._symbols, *known, *integrals])
        return program, list(known.values()), [self.landscape.inputs.fields[k] for k in integrals]

    def fields(self, t: float, u: Array, out: Sequence[Array] | Array) -> None:
        """Writes each expression's value in every cell to `out`, which is [expression, cell].

        Within a step, the step has chosen the side of any jump in the forcing. Between steps, call
        `stand_at` first.
        """
        self.nonlocal_fields.update(t, u)
        self._kernel(u, t, out)

    def stand_at(self, t: float, after_events: bool) -> None:
        """Sets the forcing for time t, and has the past read before or after any event at t -
        delay.
        """
        self.landscape.set_time(t)
        if history := self.landscape.history:
            history.stand_at(t, after_events)

    def numbers(
        self, t: float, u: Array, after_events: bool = False, given: Sequence[float] = ()
    ) -> list[float]:
        """Returns the values between steps of expressions that are each one number."""
        self.stand_at(t, after_events)
        self.nonlocal_fields.update(t, u)
        program, parameters, integrals = self._program
        return list(map(float, program(t, *given, *parameters, *(each[0] for each in integrals))))
