"""This module holds explicit Runge-Kutta steps in the form that a stepper runs, Shu and Osher's.

State 0 is u. Each stage makes the next state from the last one, Y, as

    Y + Σ_k weights[k]·(state k - Y) + rate·h·F(Y).

So only states are stored, never slopes, and a field that nothing changes stays exactly as it is.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

# A state's elementary weights are the coefficients of its Taylor series, one for each rooted tree
# (Butcher). These are the exact solution's, on the eight trees up to order 4.
EXACT = np.array([1, 1 / 2, 1 / 3, 1 / 6, 1 / 4, 1 / 8, 1 / 12, 1 / 24])
TREES_UP_TO = (0, 1, 2, 4, 8)  # This is how many of the trees each order must match.
NEGLIGIBLE_WEIGHT = 1e-14  # A smaller weight is only the rounding error of a conversion.


def slope_weights(state: np.ndarray) -> np.ndarray:
    """Returns the elementary weights of h·F(Y), given those of Y."""
    c, ac, acc, aac = state[:4]
    return np.array([1, c, c * c, ac, c**3, c * ac, acc, aac])


class Stage(NamedTuple):
    """One stage, as in the formula at the top of this module."""

    weights: Mapping[int, float]
    rate: float


class Stages:
    """The stages of a step. The last state is the result.

    Attributes:
        error: Weights such that Σ_k error[k]·(state k - the result) estimates the step's error.
        times: The time of each stage, as a share of the step.
        slots: For each state, the number of the array that holds it.
        slot_count: The number of those arrays.
    """

    def __init__(self, stages: Sequence[Stage], error: Mapping[int, float]) -> None:
        self.stages, self.error = tuple(stages), error
        self.times = np.array(self._run(0.0, lambda c: 1.0)[:-1])
        # States share slots of memory: one is free again after the last stage that reads it.
        last_read = {k: j for j, stage in enumerate(stages) for k in (j, *stage.weights)}
        last_read |= dict.fromkeys(error, len(stages))
        self.slots, holders = [0], {0: 0}
        free: list[int] = []
        for j in range(len(stages)):
            self.slots.append(free.pop() if free else len(holders))
            holders[self.slots[-1]] = j + 1
            free += [slot for slot, k in holders.items() if last_read.get(k) == j]
        self.slot_count = len(holders)

    def _run(self, start: Any, slope: Callable[[Any], Any]) -> list[Any]:
        """Takes the stages from any kind of value, with `slope` in place of h·F. Returns all
        states.
        """
        states = [start]
        for weights, rate in self.stages:
            last = states[-1]
            changes = sum(w * (states[k] - last) for k, w in weights.items())
            states.append(last + changes + rate * slope(last))
        return states

    def amplification(self, z: np.ndarray) -> np.ndarray:
        """Returns u_next/u for u' = λu, with z = λh."""
        result: np.ndarray = self._run(np.ones_like(z), lambda y: z * y)[-1]
        return result

    def elementary_weights(self) -> list[np.ndarray]:
        """Returns the elementary weights of each state. The result's are EXACT up to its order."""
        states: list[np.ndarray] = self._run(np.zeros(EXACT.size), slope_weights)
        return states


def from_butcher(rows: Sequence[Sequence[float]], first: int = 0) -> list[Stage]:
    """Converts the rows of Butcher's tableau to stages that follow the state numbered `first`.

    State first + j + 1 is then state `first` + h Σ_k rows[j][k]·F(state first + k).
    """
    stages = []
    for j, row in enumerate(rows):
        on_states = on_changes(rows[:j], row[:j])
        weights = {
            first: 1 - on_states.sum(),
            **{first + 1 + k: w for k, w in enumerate(on_states)},
        }
        kept = {
            k: float(w) for k, w in weights.items() if k != first + j and abs(w) > NEGLIGIBLE_WEIGHT
        }
        stages.append(Stage(kept, float(row[j])))
    return stages


def on_changes(rows: Sequence[Sequence[float]], on_slopes: Sequence[float]) -> np.ndarray:
    """Converts weights on the slopes h·F to weights on the changes of the states that `rows`
    make.
    """
    matrix = np.array([[*row, *[0.0] * (len(rows) - len(row))] for row in rows])
    return np.linalg.solve(matrix.T, on_slopes) if len(rows) else np.empty(0)
