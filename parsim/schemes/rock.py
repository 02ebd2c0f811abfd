"""This module constructs the coefficients of a stabilised scheme of order 4, after Abdulle (2002).

With s stages, its stability polynomial is w(z)·P(z). P has degree s - 4 and is orthogonal with the
weight w²/√(1 - x²) on the stiff interval, so the product oscillates evenly there. P's three-term
recurrence gives the first stages. The quartic w makes the product agree with exp(z). Four finishing
stages realise w, and meet the other conditions for order 4.
"""

import functools
import math

import numpy as np

from parsim.schemes.stages import EXACT, Stage, Stages, from_butcher, slope_weights

# The finishing stages amplify rounding error by about reach⁴/100, which is 10⁸ at the most.
FEWEST_STAGES, MOST_STAGES = 5, 32
SLOTS = 6  # The error estimate needs the start and the last five states at once.
# The stable interval of s stages is _REACH_FACTOR·s² - _REACH_OFFSET long. Abdulle's optimum is
# 0.35·s², and the difference buys stronger damping.
_REACH_FACTOR, _REACH_OFFSET = 0.335, 2.8
# P and w each depend on the other. From w = exp(0.7·z), they settle within this many rounds.
_ROUNDS, _FIRST_SHARE_OF_W = 8, 0.7
# Gauss-Chebyshev quadrature with s plus this many nodes integrates their products exactly.
_EXTRA_NODES = 8
# Newton's method for the finishing stages starts from these entries of Butcher's rows.
_FINISH_GUESS = np.array([0.35, -0.4, 0.8, -0.2, 0.15, 1.1, -0.08, 0.55, 0.36, 0.17])
_MOST_ITERATIONS, _CONVERGED = 20, 1e-15
_COMPLEX_STEP = 1e-30  # An imaginary step gives a derivative without cancellation.
# The error estimate is scaled to be this multiple of (λh)⁴/24 for u' = λu.
_ESTIMATE = 0.5
_EXPONENTIAL = np.array([1 / math.factorial(k) for k in range(5)])


def reach(count: int) -> float:
    """Returns the length of the negative axis on which `count` stages damp modes to 0.8 or less."""
    return _REACH_FACTOR * count**2 - _REACH_OFFSET


def stages_to_reach(length: float) -> float:
    return math.sqrt((length + _REACH_OFFSET) / _REACH_FACTOR)


def _recurrence(count: int) -> list[Stage]:
    """Returns the first count - 4 stages, which realise P, by Stieltjes' procedure.

    `values` holds the latest polynomial at the quadrature nodes, and `series` its first five Taylor
    coefficients. Those then give the quartic w for the next round.
    """
    points = count + _EXTRA_NODES
    nodes = -reach(count) * np.sin(np.pi * (np.arange(points) + 0.5) / (2 * points)) ** 2
    quartic = _EXPONENTIAL * _FIRST_SHARE_OF_W ** np.arange(5)
    for _ in range(_ROUNDS):
        weight, stages = np.polyval(quartic[::-1], nodes) ** 2, []
        before, values = np.zeros(nodes.size), np.ones(nodes.size)
        series_before, series = np.zeros(5), np.eye(5)[0]
        for j in range(count - 4):
            weighted = weight * values * nodes
            own = weighted @ values / (weight * values @ values)
            lag = weighted @ before / (weight * before @ before) if j else 0.0
            rate = -1 / (own + lag)
            back = -lag * rate
            stages.append(Stage({j - 1: back} if j else {}, rate))
            before, values = values, values + back * (before - values) + rate * nodes * values
            shifted = np.concatenate([[0.0], series[:4]])
            series_before, series = (
                series,
                series + back * (series_before - series) + rate * shifted,
            )
        for k in range(5):
            quartic[k] = _EXPONENTIAL[k] - quartic[:k] @ series[k:0:-1]
    return stages


def _finish(start: np.ndarray) -> list[np.ndarray]:
    """Returns Butcher's rows for four stages from a state with these elementary weights.

    Newton's method finds a solution with small entries, near the classical scheme's. Its last slope
    lies 5% past the step's end. Other solutions stop 15% short, and would miss a jump there.
    """

    def residual(entries: np.ndarray) -> np.ndarray:
        slopes, states = [], [start]
        for row in np.split(entries, [1, 3, 6]):
            slopes.append(slope_weights(states[-1]))
            states.append(start + row @ slopes)
        return np.asarray(states[4] - EXACT)

    entries = (1 - start[0]) * _FINISH_GUESS
    for _ in range(_MOST_ITERATIONS):
        if abs(gaps := residual(entries)).max() < _CONVERGED:
            break
        jacobian = [
            residual(entries + 1j * _COMPLEX_STEP * unit).imag / _COMPLEX_STEP
            for unit in np.eye(10)
        ]
        entries = entries - np.linalg.lstsq(np.transpose(jacobian), gaps, rcond=None)[0]
    return np.split(entries, [1, 3, 6])


@functools.cache
def stages(count: int) -> Stages:
    """Returns the whole scheme with `count` stages, and its error estimate."""
    first = _recurrence(count)
    start = Stages(first, {}).elementary_weights()[-1]
    every = [*first, *from_butcher([row.tolist() for row in _finish(start)], first=count - 4)]
    # The error estimate is the one sum of the start and the last five states that vanishes to the
    # third order.
    *states, result = Stages(every, {}).elementary_weights()
    used = [0, *range(count - 4, count)]
    conditions = np.transpose([states[k] - result for k in used])[[0, 1, 2, 3, 7]]
    error = np.linalg.solve(conditions, [0, 0, 0, 0, _ESTIMATE / 24])
    return Stages(every, dict(zip(used, error.tolist(), strict=True)))
