"""past(u, tau), from the run's history."""

from collections.abc import Iterator, Sequence

from sympy import Expr

from parsim.array_types import Array
from parsim.fields.landscape import Landscape
from parsim.model.case import Case
from parsim.parallel.needs import Fields, Needs


class PastDensities:
    """One density, at each of its delays."""

    @staticmethod
    def needs(case: Case, split: tuple[int, ...], terms: Sequence[Expr]) -> Iterator[Needs]:
        yield {"results": Fields(len(terms))}

    def __init__(self, terms: Sequence[Expr], landscape: Landscape) -> None:
        self._history = landscape.history
        self.fields = dict(zip(terms, landscape.block.allocate(Fields(len(terms))), strict=True))
        self._delays = [landscape.case.value(term.args[1]) for term in terms]

    def update(self, field: Array, t: float, u: Array) -> None:
        for (term, out), delay in zip(self.fields.items(), self._delays, strict=True):
            if delay and self._history:
                self._history.read(term.args[0].index, t, delay, out)
            else:
                out[:] = field
