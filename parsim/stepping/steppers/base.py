"""What step control may ask of a scheme."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

from parsim.array_types import Array, Region
from parsim.model.case import Case
from parsim.parallel.needs import Needs
from parsim.stepping.system import Stiffness, System


class Calls(NamedTuple):
    """What a typical step asks for, which the model of scaling counts."""

    rates: int = 0  # of the whole equation
    explicit_rates: int = 0
    sweeps: int = 0  # of L alone
    surveys: int = 0  # of a changing D alone
    solves: int = 0
    transforms: int = 0  # to modes or back
    reductions: int = 1  # to judge a fixed step


class Stepper(ABC):
    """Carries out the schemes of one family. States are arrays indexed [species, cell].

    A step depends only on its arguments and on `history`, so a restart repeats it bit for bit.
    """

    @classmethod
    def suited_to(cls, case: Case) -> type["Stepper"]:
        """This class, or another that takes the same steps faster for this case."""
        return cls

    @staticmethod
    @abstractmethod
    def needs(case: Case) -> Iterator[Needs]:
        """Its own arrays first, then those of any parts that only it builds."""

    @staticmethod
    @abstractmethod
    def calls(case: Case) -> Calls:
        """Where the count follows the stiffness, it is the least."""

    @staticmethod
    def work(case: Case, cells: float, h: float, stiffness: Stiffness) -> float:
        """Nanoseconds for a step of h with so many live cells, by the model in `work.py`.

        Only for schemes that "auto" may choose among.
        """
        raise NotImplementedError(f"{case.scheme.name} has no model of its cost")

    def __init__(self, system: System) -> None:
        self._system, self._case, self._block = system, system.case, system.block
        self._needs = next(self.needs(system.case))

    @abstractmethod
    def step(self, t: float, u: Array, h: float, out: Array) -> None:
        """Puts the state at t + h in `out`. `u` stays as it is, so the step can be retaken."""

    def errors(self, h: float) -> Iterator[Array]:
        """Estimates of the last step's error, each valid until the next. For adaptive schemes."""
        raise NotImplementedError(f"{self._case.scheme.name} has no error estimate")

    def hidden_rate(self) -> float:
        """The fastest lasting change on this rank that the last step may have damped unnoticed."""
        return 0.0

    def history(self) -> dict[str, tuple[Array, Region]]:
        """Flat arrays that carry over between steps, by name, each with its place in the grid."""
        return {}


def lattice(t: float, dt: float) -> tuple[int, float]:
    """t as n + phase steps from 0. A time within rounding of a whole step has the phase 0."""
    steps = t / dt
    if abs(steps - round(steps)) <= 1e-9 + 1e-15 * steps:
        return round(steps), 0.0
    return int(steps), steps % 1
