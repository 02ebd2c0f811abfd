"""Linearly implicit schemes, for stiff reactions."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parsim.schemes.base import Row, Scheme, Treatment


class Increments(NamedTuple):
    """The same scheme without products by A. For increments U_p, with lower triangular matrices:

    (I - γhA)·U_p = γh·F(u + Σ_j states[p, j]·U_j) + Σ_j carried[p, j]·U_j + drifts[p]·h²·∂F/∂t.
    """

    states: np.ndarray
    carried: np.ndarray
    times: np.ndarray
    drifts: np.ndarray
    weights: np.ndarray  # the result is u + Σ weights[p]·U_p
    error: np.ndarray


@dataclass(frozen=True, kw_only=True)
class RosenbrockW(Scheme):
    """K_p = h·F(u + Σ_j explicit[p][j]·K_j) + h·A·Σ_j implicit[p][j]·K_j, then u += Σ b K.

    The order holds for any matrix A, so A need only be near the Jacobian where that is stiff. The
    diagonal of `implicit` is one number γ. A scheme checks its conditions up to the third order.
    """

    explicit: tuple[Row, ...]
    implicit: tuple[Row, ...]
    weights: Row
    embedded: Row

    stepper = "parsim.stepping.steppers.rosenbrock:RosenbrockStepper"
    diffusion = Treatment.LINEARISED
    rings_only_a_little = True

    def _matrices(self) -> list[np.ndarray]:
        count = len(self.weights)
        tables = self.explicit, self.implicit
        return [np.array([row + (0,) * (count - len(row)) for row in rows]) for rows in tables]

    def __post_init__(self) -> None:
        explicit, implicit = self._matrices()
        c, g = explicit.sum(axis=1), implicit.sum(axis=1)
        third = [(c * c, 1 / 3), (explicit @ c, 1 / 6), (explicit @ g, 0), (implicit @ c, 0)]
        conditions = [[(c**0, 1.0)], [(c, 1 / 2), (g, 0)], [*third, (implicit @ g, 0)]]
        for weights, order in ((self.weights, self.order), (self.embedded, self.order - 1)):
            for vector, value in (each for level in conditions[:order] for each in level):
                if abs(np.dot(weights, vector) - value) > 1e-13:
                    raise ValueError(f"the tableau fails a condition for order {order}")

    @property
    def gamma(self) -> float:
        return self.implicit[0][0]

    @property
    def error_order(self) -> int:
        return self.order

    @functools.cached_property
    def increments(self) -> Increments:
        explicit, implicit = self._matrices()
        inverse = np.linalg.inv(implicit)
        return Increments(
            np.tril(explicit @ inverse, -1),
            -self.gamma * np.tril(inverse, -1),
            explicit.sum(axis=1),
            self.gamma * implicit.sum(axis=1),
            self.weights @ inverse,
            np.subtract(self.weights, self.embedded) @ inverse,
        )

    def stored_states(self, adaptive: bool) -> int:
        return len(self.weights)

    def amplification(self, x: np.ndarray, y: complex) -> np.ndarray:
        z = x + y
        slopes: list[np.ndarray] = []
        for row in np.add(*self._matrices()):
            slopes.append(
                z
                * (1 + sum(a * k for a, k in zip(row, slopes, strict=False)))
                / (1 - self.gamma * z)
            )
        return np.abs(1 + sum(b * k for b, k in zip(self.weights, slopes, strict=True)))
