"""Finds the Hopf, flip, Turing, fold and transcritical points along one parameter.

Every equilibrium is followed over a set of samples. Each kind of point has a test function that
changes sign there, and its root is then solved for. A fold is where a branch ends.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.optimize import brentq, root

from parsim.analysis.well_mixed import search
from parsim.analysis.well_mixed.dispersion import Dispersion
from parsim.analysis.well_mixed.equilibria import is_flip
from parsim.analysis.well_mixed.exponents import rate_scale
from parsim.array_types import Array

# Branches are followed over so many values. Two points between the same two can be missed.
_SAMPLES = 161
# At so many of the values, a full search looks for branches that are not yet known.
_FULL_SEARCHES = 5
# A positive range whose ends differ by more than this factor is sampled on a log scale.
_WIDE_RANGE = 50
# An eigenvalue is on the imaginary axis if its real part is below this share of the model's rates.
_ON_AXIS = 1e-6


class Scan:
    """Follows every equilibrium along a parameter, and solves for where its stability changes."""

    def __init__(self, dispersion: Dispersion, name: str, low: float, high: float) -> None:
        self._dispersion, self._model = dispersion, dispersion.model
        self._name, self._symbol = name, self._model.parameter(name)
        self._values = (np.geomspace if low > 0 and high > _WIDE_RANGE * low else np.linspace)(
            low, high, _SAMPLES
        )

    def _follow(self, states: Array, values: Any) -> Array:
        """Continues equilibria to other values of the parameter. A failure gives NaN."""
        return search.newton(self._model, states, {self._symbol: values})

    def _equilibria(self) -> list[Array]:
        """Returns the equilibria at each sample, continued both ways from the full searches."""
        found = [np.empty((0, self._model.size))] * _SAMPLES
        for i in np.linspace(0, _SAMPLES - 1, _FULL_SEARCHES).astype(int):
            found[i] = search.search(self._model, {self._symbol: self._values[i]})[0]
        for order in (range(_SAMPLES), range(_SAMPLES - 1, -1, -1)):
            for before, i in itertools.pairwise(order):
                found[i] = search.distinct(
                    np.vstack([found[i], self._follow(found[before], self._values[i])])
                )
        return found

    def _eigenvalues(self, states: Array, values: Any) -> np.ndarray:
        return self._model.eigenvalues(states, {self._symbol: values})

    def _determinant(self, states: Array, values: Any) -> Array:
        return self._model.determinant(states, {self._symbol: values})

    def _hopf(self, states: Array, values: Any) -> Array:
        """Returns a test function that changes sign where two eigenvalues add up to 0."""
        eigenvalues = self._eigenvalues(states, values)
        if self._model.generation or self._model.delays:  # Only the leading oscillation is known.
            none = -1e3  # Any negative number serves where nothing oscillates.
            return np.where(eigenvalues.imag != 0, eigenvalues.real, none).max(axis=1, initial=none)
        i, j = np.triu_indices(eigenvalues.shape[1], 1)
        return (eigenvalues[:, i] + eigenvalues[:, j]).prod(axis=1).real

    def _turing(self, states: Array, values: Any) -> Array:
        """Returns the growth rate of the fastest finite wave, or -1 where there is no such wave."""
        peak = self._dispersion.peak(states, {self._symbol: values}, coarse=len(states) > 1)[1]
        return np.nan_to_num(peak.real, nan=-1.0)

    def run(self) -> dict[str, Any]:
        """Returns the report's `thresholds`: the points in order, and the branches to draw."""
        found = self._equilibria()
        states = np.vstack(found)
        sample = np.repeat(np.arange(_SAMPLES), [len(each) for each in found])
        values, points = self._values[sample], []
        ways = [1, -1] if len(states) else []
        for way in ways:
            onward = self._values[np.clip(sample + way, 0, _SAMPLES - 1)]
            continued = self._follow(states, onward)
            # A branch ends if continuing it onward and back does not return to the same state.
            ends = ~search.same(self._follow(continued, values), states)
            for i in np.flatnonzero(ends):
                points += self._fold(states[i], values[i])
            if way == 1 and not ends.all():
                points += self._crossings(
                    states[~ends], values[~ends], continued[~ends], onward[~ends]
                )
        unique: list[dict[str, Any]] = []
        for point in sorted(points, key=lambda point: point["value"]):
            if not any(self._alike(point, other) for other in unique):
                unique.append(point)
        stable = self._eigenvalues(states, values).real.max(axis=1, initial=-np.inf) < 0
        return {
            "parameter": self._name,
            "points": unique,
            "branches": {
                "values": values.tolist(),
                "states": states[:, self._model.shown].tolist(),
                "stable": stable.tolist(),
            },
        }

    def _alike(self, a: dict[str, Any], b: dict[str, Any]) -> bool:
        """True if two points are the same one, found twice."""
        near = abs(a["value"] - b["value"]) <= 1e-7 * np.ptp(self._values)
        first, second = (self._model.state_of(point["state"]) for point in (a, b))
        close = abs(first - second) <= 1e-4 * second + 1e-9 * self._model.typical
        return a["kind"] == b["kind"] and near and bool(close.all())

    def _point(self, kind: str, value: float, state: Array, **details: float) -> dict[str, Any]:
        return {"kind": kind, "value": float(value), "state": self._model.named(state), **details}

    def _crossings(
        self, states: Array, values: Array, continued: Array, onward: Array
    ) -> Iterator[dict[str, Any]]:
        """Yields the points at which a test changes sign between a state and its continuation."""
        stable = (
            np.minimum(
                *(
                    self._eigenvalues(*side).real.max(axis=1, initial=-np.inf)
                    for side in ((states, values), (continued, onward))
                )
            )
            < 0
        )
        for kind, test, rows in (
            ("transcritical", self._determinant, np.arange(len(states))),
            ("hopf", self._hopf, np.arange(len(states))),
            ("turing", self._turing, np.flatnonzero(stable)),
        ):
            if not rows.size:
                continue
            changed = (test(states[rows], values[rows]) > 0) != (
                test(continued[rows], onward[rows]) > 0
            )
            for i in rows[changed]:
                yield from self._refine(kind, test, states[i], values[i], onward[i])

    def _refine(
        self, kind: str, test: Callable[[Array, Any], Array], start: Array, low: float, high: float
    ) -> Iterator[dict[str, Any]]:
        """Solves test = 0 along a branch, and keeps the root if it is truly of this kind."""

        def along(value: float) -> float:
            state = self._follow(start[None], value)
            return float(test(state, value)[0]) if np.isfinite(state).all() else 0.0

        if along(low) * along(high) > 0:  # the coarse test was a sample off
            low, high = 2 * low - high, 2 * high - low
            if along(low) * along(high) > 0:
                return
        value = brentq(along, low, high, xtol=1e-13 * abs(high - low), rtol=1e-14)
        state = self._follow(start[None], value)
        eigenvalues = self._eigenvalues(state, value)[0]
        small = _ON_AXIS * rate_scale(self._model.jacobian(start, {self._symbol: low}))
        on_axis = eigenvalues[abs(eigenvalues.real) < small]
        if not np.isfinite(state).all():
            return
        if kind == "transcritical" and (abs(on_axis) < small).any():
            yield self._point(kind, value, state[0])
        elif kind == "hopf" and (abs(on_axis.imag) > small).any():
            frequency = float(abs(on_axis.imag).max())
            kind = "flip" if is_flip(self._model, frequency) else kind
            yield self._point(kind, value, state[0], frequency=frequency)
        elif kind == "turing" and (eigenvalues.real < 0).all():
            k, rate = (x[0] for x in self._dispersion.peak(state, {self._symbol: value}))
            if abs(rate.real) < small:
                yield self._point(
                    kind, value, state[0], k=float(k), frequency=abs(float(rate.imag))
                )

    def _fold(self, start: Array, near: float) -> list[dict[str, Any]]:
        """Where a branch ends, solves f = 0 and det J = 0 together for the state and the value."""
        model, present = self._model, start > 0
        step = np.diff(self._values)[min(np.searchsorted(self._values, near), _SAMPLES - 2)]
        # Each conserved total takes the place of the rate of its first species that is present.
        laws = [
            (np.flatnonzero(c * present), c, total)
            for c, total in zip(model.laws, model.totals, strict=True)
        ]
        replaced: dict[int, tuple[Array, float]] = {}
        for members, law, total in laws:
            if unused := [i for i in members if i not in replaced]:
                replaced[unused[0]] = law, total
        scale = model.term_sizes(start, {self._symbol: near})
        for i, (law, _) in replaced.items():
            scale[i] = abs(law) @ start
        scale = scale[present] + 1e-300

        def unpack(x: Array) -> tuple[Array, float]:
            """x holds each density over its start, and last the parameter in steps, plus 1."""
            state = start.copy()
            state[present] *= x[:-1]
            return state, near + step * (x[-1] - 1)

        def equations(x: Array) -> Array:
            state, value = unpack(x)
            block, rates = (f(state, {self._symbol: value}) for f in (model.jacobian, model.rates))
            for i, (law, total) in replaced.items():
                block[i], rates[i] = law, law @ state - total
            block, rates = block[np.ix_(present, present)], rates[present]
            return np.append(rates / scale, np.linalg.det(block * start[present] / scale[:, None]))

        solution = root(equations, np.ones(present.sum() + 1), tol=1e-13)
        state, value = unpack(solution.x)
        turned = abs(solution.fun).max() < 1e-10 and (solution.x[:-1] > 1e-3).all()
        nearby = abs(value - near) < 2 * step and self._values[0] <= value <= self._values[-1]
        return [self._point("fold", value, state)] if turned and nearby else []
