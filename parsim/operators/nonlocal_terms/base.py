"""The base class of the operators that compute nonlocal terms on the grid.

A nonlocal term has two halves. Its subclass of `symbols.Nonlocal` says what it means, and needs no
MPI. Its subclass of `NonlocalOperator` computes it, and says what that costs. Defining the two is
enough: tests/operators/test_new_nonlocal_term.py adds a term in that way.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar

from sympy import Expr

from parsim.array_types import Array
from parsim.fields.landscape import Landscape
from parsim.model.case import Case
from parsim.parallel.cost import Cost, ModelBlock
from parsim.parallel.needs import Needs

_OPERATORS: dict[type, type["NonlocalOperator"]] = {}


class NonlocalOperator(ABC):
    """Computes some terms that share one operand, so that they can share work and messages.

    `fields` maps each term to a flat array over the rank's block, or to an array of length 1 if
    its reach is the whole habitat. Kernels keep these arrays, so `update` must fill them in place.
    """

    computes: ClassVar[tuple[type, ...]]  # the classes of terms, with their subclasses
    # The work for one term, beyond a pass over the cells, in transforms there and back.
    transform_pairs: ClassVar[int] = 0

    fields: Mapping[Expr, Array]

    def __init_subclass__(cls) -> None:
        _OPERATORS.update(dict.fromkeys(cls.computes, cls))

    @staticmethod
    @abstractmethod
    def needs(case: Case, split: tuple[int, ...], terms: Sequence[Expr]) -> Iterator[Needs]:
        """Declares the large arrays that the operator allocates."""

    @staticmethod
    @abstractmethod
    def cost(case: Case, block: ModelBlock, terms: Sequence[Expr]) -> Cost:
        """Declares the messages of one `update`."""

    @abstractmethod
    def __init__(self, terms: Sequence[Expr], landscape: Landscape) -> None: ...

    @abstractmethod
    def update(self, field: Array, t: float, u: Array) -> None:
        """Fills `fields`. All ranks call this together.

        `field[cell]` is the operand at time t and the state u[species, cell]. It is 0 outside the
        habitat, and must not be changed.
        """


def operator_for(term: Expr) -> type[NonlocalOperator]:
    """Returns the operator that computes the term's class, or else the nearest class above it."""
    return next(_OPERATORS[kind] for kind in type(term).__mro__ if kind in _OPERATORS)
