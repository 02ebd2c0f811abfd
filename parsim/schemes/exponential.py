"""These are the exponential schemes, which take diffusion exactly through φ-functions of L."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from math import factorial

import numpy as np
from numpy.polynomial import polynomial

from parsim.schemes.base import Row, Scheme, Treatment
from parsim.schemes.phi import factored, phi


@dataclass(frozen=True)
class ExponentialStage:
    """One stage of an exponential Runge-Kutta scheme, which stands for the state at t + time·h.

    With τ = span·h and U_0 = u, its value is

        φ_0(τL)·U_start + h Σ_j Σ_k rates[j][k]·φ_k(τL)·N(U_j).
    """

    start: int
    span: float
    time: float
    rates: Mapping[int, Row]

    def __post_init__(self) -> None:
        total = np.sum(list(self.rates.values()), axis=0)
        if not np.allclose(total, self.span * np.eye(total.size)[1]):
            raise ValueError("the stage does not keep steady states")


@dataclass(frozen=True, kw_only=True)
class ExponentialRungeKutta(Scheme):
    """An exponential Runge-Kutta scheme. The last of its `stages` is the new state.

    `error` gives the difference from a result of order `embedded_order`. It is laid out like the
    `rates` of a stage whose span is 1.
    """

    stages: tuple[ExponentialStage, ...]
    error: Mapping[int, Row]
    embedded_order: int

    stepper = "parsim.stepping.steppers.exponential:ExponentialRungeKuttaStepper"
    diffusion = Treatment.EXPONENTIAL

    @property
    def error_order(self) -> int:
        return self.embedded_order + 1

    @property
    def starts(self) -> list[int]:
        """The stages that later ones start from, whose modes are therefore kept."""
        return sorted({stage.start for stage in self.stages})

    def stored_states(self, adaptive: bool) -> int:
        return len(self.stages) + len(self.starts)

    def stored_coefficients(self) -> tuple[int, int]:
        sums = {(s.span, factored(row)[1]) for s in self.stages for row in s.rates.values()}
        exponentials = {(span, len(row)) for span, row in sums}
        return len(sums) + len(exponentials), max(len(row) for _, row in sums)

    def amplification(self, x: np.ndarray, y: complex) -> np.ndarray:
        states = [np.ones_like(x)]
        for stage in self.stages:
            phis = phi(np.array([stage.span * y]), max(map(len, stage.rates.values())) - 1)[:, 0]
            forcing = sum(np.dot(w, phis[: len(w)]) * states[j] for j, w in stage.rates.items())
            states.append(phis[0] * states[stage.start] + x * forcing)
        return abs(states[-1])


@dataclass(frozen=True, kw_only=True)
class ExponentialAdams(Scheme):
    """Solves the equation exactly, with N replaced by the polynomial through `order` steps."""

    stepper = "parsim.stepping.steppers.exponential:ExponentialAdamsStepper"
    diffusion = Treatment.EXPONENTIAL
    multistep = True

    def stored_states(self, adaptive: bool) -> int:
        return self.order + 1

    def stored_coefficients(self) -> tuple[int, int]:
        return self.order + 1, self.order + 1

    def amplification(self, x: np.ndarray, y: complex) -> np.ndarray:
        """Returns the largest root of the recurrence, as an eigenvalue of its companion matrix."""
        order, phis = self.order, phi(np.array([y]), self.order)[:, 0]
        weights = np.array(adams_weights(tuple(-float(j) for j in range(order)))) @ phis
        companion = np.zeros((*x.shape, order, order), complex) + np.eye(order, k=-1)
        companion[..., 0, :] = x[..., None] * weights
        companion[..., 0, 0] += phis[0]
        return abs(np.linalg.eigvals(companion)).max(axis=-1)


@functools.lru_cache(16)
def adams_weights(nodes: Row) -> list[Row]:
    """Returns for each node the weights of φ_0, φ_1, … on h·N at that node.

    Nodes are times in units of the step h, from its start. The polynomial through them is
    integrated exactly, by ∫ exp((1 - θ)z)·θ^k dθ = k!·φ_{k+1}(z).
    """
    rows = []
    for node in nodes:
        others = [other for other in nodes if other != node]
        lagrange = polynomial.polyfromroots(others) / np.prod([node - other for other in others])
        rows.append((0.0, *(factorial(k) * float(c) for k, c in enumerate(lagrange))))
    return rows
