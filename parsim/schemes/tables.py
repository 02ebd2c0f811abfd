"""The schemes' coefficients, as data that check themselves. Needs no MPI."""

import functools
from dataclasses import dataclass
from math import factorial

import numpy as np
from numpy.polynomial import polynomial

Row = tuple[float, ...]


@dataclass(frozen=True)
class ImexTableau:
    """K_p = N(u + h Σ_j explicit[p][j] K_j) + L(u + h Σ_j implicit[p][j] K_j), then u += h Σ b K.

    This form (Boscarino, Filbet and Russo, 2016) keeps steady states exactly. Each row of
    `embedded` gives a result of order `embedded_order`, and so an estimate of the error. Stages
    past the last nonzero weight serve only those.
    """

    explicit: tuple[Row, ...]
    implicit: tuple[Row, ...]
    weights: Row
    embedded: tuple[Row, ...]
    order: int
    embedded_order: int

    def __post_init__(self) -> None:
        stages = len(self.weights)
        if [(len(e), len(i)) for e, i in zip(self.explicit, self.implicit, strict=True)] != [
            (p, p + 1) for p in range(stages)
        ]:
            raise ValueError("the tableau is not triangular")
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
                if abs(np.dot(weights, vector) - value) > 1e-13:
                    raise ValueError(f"the tableau fails a condition for order {order}")

    def on_changes(self, row: Row) -> Row:
        """From weights on h·K to weights on the implicit stages' changes from u."""
        weights = list(row)
        for p in reversed(range(len(row))):
            weights[p] /= self.implicit[p][p]
            for j in range(p):
                weights[j] -= weights[p] * self.implicit[p][j]
        return tuple(weights)

    @property
    def solution_stages(self) -> int:
        return 1 + max(p for p, weight in enumerate(self.weights) if weight)


_A = 0.24169426078820838  # the root that makes the third-order scheme L-stable
_B, _C = _A / 4, (1 - 2 * _A) / 4

IMEX = {
    # H-DIRK2(2,2,2). Its two stages differ only in N, so a third shows the error in L. The two
    # estimates stay apart: in a sum they would cancel wherever growth balances diffusion.
    "imex": ImexTableau(
        explicit=((), (1,), (0, 0)),
        implicit=((0.5,), (0, 0.5), (0.5, 0, 0.5)),
        weights=(0.5, 0.5, 0),
        embedded=((1, 0, 0), (1.5, 0.5, -1)),
        order=2,
        embedded_order=1,
    ),
    # SSP3(4,3,3) of Pareschi and Russo (2005). The explicit part keeps the limiter's positivity.
    "imex3": ImexTableau(
        explicit=((), (0,), (0, 1), (0, 0.25, 0.25)),
        implicit=((_A,), (-_A, _A), (0, 1 - _A, _A), (_B, _C, 0.5 - _A - _B - _C, _A)),
        weights=(0, 1 / 6, 1 / 6, 2 / 3),
        embedded=((0, 0.5, 0.5, 0),),
        order=3,
        embedded_order=2,
    ),
    "imex-euler": ImexTableau(
        explicit=((), (1,), (0, 0)),
        implicit=((1,), (0, 1), (1, 0, 1)),
        weights=(1, 0, 0),
        embedded=((0.5, 0.5, 0), (0.5, 0, 0.5)),
        order=1,
        embedded_order=1,
    ),
}


@dataclass(frozen=True)
class ExponentialStage:
    """φ_0(τL)·U_start + h Σ_j Σ_k rates[j][k]·φ_k(τL)·N(U_j), where τ = span·h and U_0 = u."""

    start: int
    span: float
    time: float
    rates: dict[int, Row]

    def __post_init__(self) -> None:
        total = np.sum(list(self.rates.values()), axis=0)
        if not np.allclose(total, self.span * np.eye(total.size)[1]):
            raise ValueError("the stage does not keep steady states")


_FOURTH_ORDER_RESULT = ExponentialStage(
    0, 1.0, 1.0, {0: (0, 1, -3, 4), 1: (0, 0, 2, -4), 2: (0, 0, 2, -4), 3: (0, 0, -1, 4)}
)
# The last stage is the new state.
EXPONENTIAL = {
    # Cox and Matthews (2002).
    "etdrk4": (
        ExponentialStage(0, 0.5, 0.5, {0: (0, 0.5)}),
        ExponentialStage(0, 0.5, 0.5, {1: (0, 0.5)}),
        ExponentialStage(1, 0.5, 1.0, {0: (0, -0.5), 2: (0, 1)}),
        _FOURTH_ORDER_RESULT,
    ),
    # Krogstad (2005): the inner stages take N as linear in time, not as constant.
    "etd-krogstad": (
        ExponentialStage(0, 0.5, 0.5, {0: (0, 0.5, 0)}),
        ExponentialStage(0, 0.5, 0.5, {0: (0, 0.5, -1), 1: (0, 0, 1)}),
        ExponentialStage(0, 1.0, 1.0, {0: (0, 1, -2, 0), 2: (0, 0, 2, 0)}),
        _FOURTH_ORDER_RESULT,
    ),
}
# The result's difference from the exponential trapezoid rule on the same stages, which has order 2.
EXPONENTIAL_ERROR: dict[int, Row] = {
    0: (0, 0, -2, 4),
    1: (0, 0, 2, -4),
    2: (0, 0, 2, -4),
    3: (0, 0, -2, 4),
}
ADAMS_ORDERS = {"etd-adams4": 4, "etd-adams5": 5, "etd-adams6": 6}


@functools.lru_cache(16)
def adams_weights(nodes: Row) -> list[Row]:
    """For each node, the weights of φ_0, φ_1, … on h·N there.

    Nodes are times in units of the step h, from its start. The polynomial through them is
    integrated exactly, by ∫ exp((1 - θ)z)·θ^k dθ = k!·φ_{k+1}(z).
    """
    rows = []
    for node in nodes:
        others = [other for other in nodes if other != node]
        lagrange = polynomial.polyfromroots(others) / np.prod([node - other for other in others])
        rows.append((0.0, *(factorial(k) * float(c) for k, c in enumerate(lagrange))))
    return rows


def design_order(scheme: str) -> int:
    orders = {name: tableau.order for name, tableau in IMEX.items()}
    return {**orders, **dict.fromkeys(EXPONENTIAL, 4), **ADAMS_ORDERS}.get(scheme, 1)
