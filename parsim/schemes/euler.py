"""These are the two first-order schemes that do not split the equation."""

from dataclasses import dataclass

import numpy as np

from parsim.schemes.base import Scheme, Treatment


@dataclass(frozen=True, kw_only=True)
class ExplicitEuler(Scheme):
    """The scheme u_next = u + h·(L u + N(u, t))."""

    stepper = "parsim.stepping.steppers.euler:EulerStepper"
    diffusion = Treatment.EXPLICIT

    def stored_states(self, adaptive: bool) -> int:
        return 0

    def amplification(self, x: np.ndarray, y: complex) -> np.ndarray:
        return abs(1 + x + y)


@dataclass(frozen=True, kw_only=True)
class SemiImplicitEuler(Scheme):
    """The scheme (I - hA - hL)·u_next = u + h·b, for reactions A·u + b with A and b taken at u."""

    stepper = "parsim.stepping.steppers.semi_implicit:SemiImplicitStepper"
    diffusion = Treatment.IMPLICIT
    implicit_reactions = True

    def stored_states(self, adaptive: bool) -> int:
        return 0

    def amplification(self, x: np.ndarray, y: complex) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return 1 / abs(1 - x - y)
