"""This module defines what step control may ask of a stepper."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

from parsim.array_types import Array, Region
from parsim.model.case import Case
from parsim.parallel.needs import Needs
from parsim.stepping.system import Stiffness, System

# A time counts as a whole number of steps to within this much of a step, plus its rounding error.
_STEP_SHARE, _ROUNDING = 1e-9, 1e-15


class Calls(NamedTuple):
    """How often a typical step asks for each costly operation. The model of scaling counts these.

    Attributes:
        rates: Evaluations of the whole equation, L u + N.
        explicit_rates: Evaluations of N alone.
        sweeps: Applications of L alone.
        surveys: Evaluations of a changing diffusivity alone.
        solves: Implicit solves.
        transforms: Transforms to modes or back.
        reductions: Reductions over all ranks, to judge a fixed step.
    """

    rates: int = 0
    explicit_rates: int = 0
    sweeps: int = 0
    surveys: int = 0
    solves: int = 0
    transforms: int = 0
    reductions: int = 1


class Stepper(ABC):
    """Carries out the schemes of one family. States are arrays indexed [species, cell].

    A step depends only on its arguments and on `history`, so a restart repeats it bit for bit.
    """

    @classmethod
    def suited_to(cls, case: Case) -> type["Stepper"]:
        """Returns this class, or another that takes the same steps faster for this case."""
        return cls

    @staticmethod
    @abstractmethod
    def needs(case: Case) -> Iterator[Needs]:
        """Yields its own arrays first, and then those of any parts that only it builds."""

    @staticmethod
    @abstractmethod
    def calls(case: Case) -> Calls:
        """Returns the operations of one step. A count that grows with stiffness is at its least."""

    @staticmethod
    def work(case: Case, cells: float, h: float, stiffness: Stiffness) -> float:
        """Returns the nanoseconds for a step of h on so many cells, by the model in `work.py`.

        Only the schemes that "auto" may choose among need this.
        """
        raise NotImplementedError(f"{case.scheme.name} has no model of its cost")

    def __init__(self, system: System) -> None:
        self._system, self._case, self._block = system, system.case, system.block
        self._needs = next(self.needs(system.case))

    @abstractmethod
    def step(self, t: float, u: Array, h: float, out: Array) -> None:
        """Puts the state at t + h in `out`. `u` stays as it is, so the step can be retaken."""

    def errors(self, h: float) -> Iterator[Array]:
        """Yields estimates of the last step's error, as [species, cell], for adaptive schemes.

        Each is valid only until the next is asked for.
        """
        raise NotImplementedError(f"{self._case.scheme.name} has no error estimate")

    def hidden_rate(self) -> float:
        """Returns the fastest growing or oscillating rate that the last step may have damped.

        An error estimate cannot see such damping. The value is for this rank alone.
        """
        return 0.0

    def history(self) -> dict[str, tuple[Array, Region]]:
        """Returns the flat arrays that carry over between steps, each with its place in the
        grid.
        """
        return {}


def lattice(t: float, dt: float) -> tuple[int, float]:
    """Returns (n, phase) such that t = (n + phase)·dt. Within rounding of a whole step, phase is
    0.
    """
    steps = t / dt
    if abs(steps - round(steps)) <= _STEP_SHARE + _ROUNDING * steps:
        return round(steps), 0.0
    return int(steps), steps % 1
