"""This module defines what a time scheme's record says about it.

The equation is split as u' = L u + N(u, t), where L is diffusion and N is all the rest. Other code
asks a record about the scheme's properties, and never tests its name.
"""

import enum
import functools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

Row = tuple[float, ...]
# A tableau meets an order condition if it does so to this, which allows for rounded coefficients.
ORDER_TOLERANCE = 1e-13


class Treatment(enum.Enum):
    """What a scheme does with the diffusion operator L."""

    EXPLICIT = "applies it"
    IMPLICIT = "solves (I - γL)x = b"
    EXPONENTIAL = "applies φ-functions of it"
    LINEARISED = "solves with it and with the reactions' Jacobian"


@dataclass(frozen=True, kw_only=True)
class Scheme(ABC):
    """A time scheme. A subclass is a family that one stepper carries out, and an instance is a
    member.

    Attributes:
        name: The value of time.scheme that selects it.
        order: Its order of accuracy.
        summary: Its line in the manual's table.
        keeps_positive: Whether advection's limiter keeps densities non-negative under it.
        carries_noise: Whether it can take the Itô term.
        rings_above: Steps of more than this many decay times of the grid's shortest wave may ring,
            which is to flip that wave's sign and take a density below 0.
        stability_limit: How far h·λ may reach down the negative axis, for the terms that it treats
            explicitly.
        euler_share: The part of a step that one of its Euler stages spans.
        cfl_limit: The number of cells that a current may cross in a step.
        stepper: The "module:class" of its `Stepper`. It is given as text, because steppers are in a
            later layer.
        diffusion: What it does with L.
        implicit_reactions: Whether reactions must be linear outside old(...).
        multistep: Whether it keeps earlier rates, which are tied to the step size.
        divides_long_steps: Whether a fixed step past its limit is taken in parts, and not refused.
        rings_only_a_little: Whether its undershoots can be as small as rounding error. It has no
            solver whose floor would clear them, so step control does.
    """

    name: str
    order: int
    summary: str
    keeps_positive: bool = False
    carries_noise: bool = False
    rings_above: float = math.inf
    stability_limit: float = 2.0
    euler_share: float = 1.0
    cfl_limit: float = 1.0

    stepper: ClassVar[str]
    diffusion: ClassVar[Treatment]
    implicit_reactions: ClassVar[bool] = False
    multistep: ClassVar[bool] = False
    divides_long_steps: ClassVar[bool] = False
    rings_only_a_little: ClassVar[bool] = False

    @functools.cached_property
    def uses_solvers(self) -> bool:
        """Whether diffusion goes to transforms or to PETSc, as method.solver says."""
        return self.diffusion in (Treatment.IMPLICIT, Treatment.EXPONENTIAL)

    @property
    def error_order(self) -> int:
        """The power of the step with which the error estimate shrinks, or 0 if there is none."""
        return 0

    @property
    def implicit_share(self) -> float:
        """The largest γ/h in its solves with I - γL."""
        return 1.0

    @property
    def adaptive(self) -> bool:
        return self.error_order > 0

    @property
    def takes_changing_diffusivity(self) -> bool:
        """Whether D may change in time. φ-functions hold L fixed over a step, and would lose
        order.
        """
        return self.diffusion is not Treatment.EXPONENTIAL

    def longest_growth_step(self, error: float) -> float:
        """Returns the largest λ·h, up to 1, at which u' = ±λu errs by under `error` an
        e-folding.
        """
        z = np.geomspace(1e-4, 1, 100)
        worst = np.maximum(
            *(abs(np.log(self.amplification(x, 0.0) + 1e-300) / x - 1) for x in (z, -z))
        )
        return float(z[max(0, np.append(worst > error, True).argmax() - 1)])

    @abstractmethod
    def stored_states(self, adaptive: bool) -> int:
        """Returns how many arrays of shape [species, cell] its stages or history fill."""

    def stored_coefficients(self) -> tuple[int, int]:
        """Returns how many distinct sums of φ-functions a step applies, and of how many
        functions.
        """
        return 0, 0

    @abstractmethod
    def amplification(self, x: np.ndarray, y: complex) -> np.ndarray:
        """Returns |u_next/u| for u' = λu + Lu, where x = λ·h may be an array and y = L·h."""
