"""These are the implicit-explicit Runge-Kutta pairs, which are implicit in diffusion alone."""

from dataclasses import dataclass

import numpy as np

from parsim.schemes.base import ORDER_TOLERANCE, Row, Scheme, Treatment


@dataclass(frozen=True, kw_only=True)
class ImexPair(Scheme):
    """A pair of tableaus, in the form of Boscarino, Filbet and Russo (2016).

        K_p = N(u + h Σ_j explicit[p][j]·K_j) + L(u + h Σ_j implicit[p][j]·K_j),
        u_next = u + h Σ_p weights[p]·K_p.

    This form keeps steady states exactly. Row p of `explicit` has p entries, and that of `implicit`
    has p + 1. Each row of `embedded` gives a result of order `embedded_order`, and so an estimate
    of the error. Stages past the last nonzero weight serve only those estimates. A pair checks its
    own order conditions, up to the third order.
    """

    explicit: tuple[Row, ...]
    implicit: tuple[Row, ...]
    weights: Row
    embedded: tuple[Row, ...]
    embedded_order: int

    stepper = "parsim.stepping.steppers.imex:ImexStepper"
    diffusion = Treatment.IMPLICIT

    def __post_init__(self) -> None:
        stages = len(self.weights)
        lengths = [(len(e), len(i)) for e, i in zip(self.explicit, self.implicit, strict=True)]
        if lengths != [(p, p + 1) for p in range(stages)]:
            raise ValueError("the tableau is not triangular")
        if not all(row[-1] > 0 for row in self.implicit):
            raise ValueError("every implicit stage needs a positive diagonal entry")
        matrices = [
            np.array([row + (0,) * (stages - len(row)) for row in rows])
            for rows in (self.explicit, self.implicit)
        ]
        times = [matrix.sum(axis=1) for matrix in matrices]
        conditions = [
            [(np.ones(stages), 1.0)],
            [(c, 1 / 2) for c in times],
            [(c * d, 1 / 3) for c in times for d in times]
            + [(matrix @ c, 1 / 6) for matrix in matrices for c in times],
        ]
        lower = [(row, self.embedded_order) for row in self.embedded]
        for weights, order in ((self.weights, self.order), *lower):
            for vector, value in (condition for level in conditions[:order] for condition in level):
                if abs(np.dot(weights, vector) - value) > ORDER_TOLERANCE:
                    raise ValueError(f"the tableau fails a condition for order {order}")

    @property
    def error_order(self) -> int:
        return self.embedded_order + 1 if self.embedded else 0

    @property
    def implicit_share(self) -> float:
        return max(row[-1] for row in self.implicit)

    def stored_states(self, adaptive: bool) -> int:
        needed = 1 + max(p for p, weight in enumerate(self.weights) if weight)
        return len(self.weights) if adaptive else needed

    def on_changes(self, row: Row) -> Row:
        """Converts weights on the slopes h·K to weights on the implicit stages' changes from u."""
        weights = list(row)
        for p in reversed(range(len(row))):
            weights[p] /= self.implicit[p][p]
            for j in range(p):
                weights[j] -= weights[p] * self.implicit[p][j]
        return tuple(weights)

    def amplification(self, x: np.ndarray, y: complex) -> np.ndarray:
        slopes: list[np.ndarray] = []

        def state(row: Row) -> np.ndarray:
            return sum((a * k for a, k in zip(row, slopes, strict=False)), np.ones_like(x))

        for explicit, implicit in zip(self.explicit, self.implicit, strict=True):
            slopes.append((x * state(explicit) + y * state(implicit)) / (1 - y * implicit[-1]))
        return abs(state(self.weights))
