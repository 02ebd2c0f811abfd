"""Reads past(u, tau) from the history that a run keeps."""

from collections.abc import Iterator, Sequence

from sympy import Expr

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.fields.landscape import Landscape
from parsim.model.case import Case
from parsim.operators.nonlocal_terms.base import NonlocalOperator
from parsim.parallel.cost import Cost, ModelBlock
from parsim.parallel.needs import Fields, Needs


class PastDensities(NonlocalOperator):
    """Reads one density at each of its delays. Without a history, the past is the present."""

    computes = (sym.Past,)

    @staticmethod
    def needs(case: Case, split: tuple[int, ...], terms: Sequence[Expr]) -> Iterator[Needs]:
        yield {"results": Fields(len(terms))}

    @staticmethod
    def cost(case: Case, block: ModelBlock, terms: Sequence[Expr]) -> Cost:
        return Cost()

    def __init__(self, terms: Sequence[Expr], landscape: Landscape) -> None:
        self._history = landscape.history
        self.fields = dict(zip(terms, landscape.block.allocate(Fields(len(terms))), strict=True))
        self._delays = [landscape.case.value(term.delay) for term in terms]

    def update(self, field: Array, t: float, u: Array) -> None:
        for (term, out), delay in zip(self.fields.items(), self._delays, strict=True):
            if delay and self._history:
                self._history.read(term.operand.index, t, delay, out)
            else:
                out[:] = field
