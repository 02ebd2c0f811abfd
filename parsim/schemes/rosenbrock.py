"""These are the linearly implicit schemes, for stiff reactions."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parsim.schemes.base import ORDER_TOLERANCE, Row, Scheme, Treatment


class Increments(NamedTuple):
    """A Rosenbrock scheme rewritten so that it needs no products by the matrix A.

    Stage p is at the time t + times[p]·h, and solves for an increment U_p:

        (I - γhA)·U_p = γh·F(u + Σ_j states[p, j]·U_j) + Σ_j carried[p, j]·U_j + drifts[p]·h²·∂F/∂t.

    The result is u + Σ weights[p]·U_p, and Σ error[p]·U_p estimates its error.
    """

    states: np.ndarray
    carried: np.ndarray
    times: np.ndarray
    drifts: np.ndarray
    weights: np.ndarray
    error: np.ndarray


@dataclass(frozen=True, kw_only=True)
class RosenbrockW(Scheme):
    """A W-method for u' = F(u), which checks its own order conditions up to the third order.

        K_p = h·F(u + Σ_j explicit[p][j]·K_j) + h·A·Σ_j implicit[p][j]·K_j,
        u_next = u + Σ_p weights[p]·K_p.

    The order holds for any matrix A, so A need only be near the Jacobian where that is stiff. All
    entries on the diagonal of `implicit` are one number γ.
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
                if abs(np.dot(weights, vector) - value) > ORDER_TOLERANCE:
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
