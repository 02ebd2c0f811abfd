"""Finds the equilibria of the well-mixed model, and classifies each by its eigenvalues."""

from typing import Any

import numpy as np

from parsim.analysis.well_mixed import exact, search
from parsim.analysis.well_mixed.exponents import OSCILLATING
from parsim.analysis.well_mixed.model import NEARLY_ZERO, WellMixed
from parsim.array_types import Array

# Real parts below this share of the largest eigenvalue count as zero.
NEUTRAL = 1e-9
# A singular point is tested with disturbances of this relative size.
_NUDGE = 1e-6
# A disturbance is followed until it has changed by one of the first two factors. It counts as dying
# away if it ends below the third.
_RETURNED, _ESCAPED, _SHRUNK = 1e-2, 1e3, 0.1


def find(model: WellMixed, prove: bool = True) -> tuple[list[dict[str, Any]], bool]:
    """Returns each equilibrium's description, and whether the list is proven to be complete."""
    proven = exact.all_equilibria(model) if prove else None
    isolated, families = search.search(model) if proven is None else (proven, proven[:0])
    if len(families) and (reached := search.settled(model, np.maximum(model.start, 0))) is not None:
        families[((families > 0) == (reached > 0)).all(axis=1)] = reached
    marked = [(state, True) for state in isolated] + [(state, False) for state in families]
    marked.sort(key=lambda item: (np.count_nonzero(item[0]), tuple(-item[0])))
    return [describe(model, state, alone) for state, alone in marked], proven is not None


def is_flip(model: WellMixed, frequency: float) -> bool:
    """True for a mode that changes its sign with each generation."""
    return abs(abs(frequency) * (model.generation or 0.0) - np.pi) < 1e-6


def pairs(values: np.ndarray) -> list[list[float]]:
    """Writes complex numbers as [real, imaginary], with the largest real part first."""
    return [
        [float(z.real), float(z.imag)] for z in sorted(values, key=lambda z: (-z.real, -z.imag))
    ]


def describe(model: WellMixed, state: Array, isolated: bool) -> dict[str, Any]:
    """Returns the report's entry for one equilibrium, whose state is indexed [species]."""
    entry = {
        "state": model.named(state),
        "isolated": isolated,
        "singular": _is_singular(model, state),
    }
    if entry["singular"]:
        stable = _attracts(model, state) if model.is_plain else None
        nothing = dict.fromkeys(("jacobian", "eigenvalues", "routh_hurwitz"))
        return {**entry, "stable": stable, "type": "singular point", **nothing}
    jacobian = model.jacobian(state)
    values = model.eigenvalues(state)
    coefficients = np.atleast_1d(np.poly(values).real)
    criterion = {"coefficients": coefficients[1:].tolist(), "minors": _hurwitz_minors(coefficients)}
    if model.generation:
        entry["multipliers"] = pairs(np.exp(values * model.generation).round(14))
    return {
        **entry,
        "stable": bool((values.real < -NEUTRAL * abs(values).max(initial=0.0)).all()),
        "type": _kind(model, values) if values.size else "fixed by its totals",
        "jacobian": jacobian[model.shown][:, model.shown].tolist(),
        "eigenvalues": pairs(values),
        "routh_hurwitz": None if model.generation or model.delays else criterion,
    }


def _kind(model: WellMixed, values: np.ndarray) -> str:
    """Names the type of an equilibrium, such as "stable focus", from its eigenvalues."""
    if model.generation or model.delays:  # the leading mode tells what will be seen
        leading = values[values.real.argmax()]
        manner = "oscillating" if abs(leading.imag) > OSCILLATING * abs(leading) else "monotone"
        manner = "alternating" if is_flip(model, leading.imag) else manner
        if abs(leading.real) <= NEUTRAL * abs(values).max():
            return "non-hyperbolic"
        return f"{'unstable' if leading.real > 0 else 'stable'}, {manner}"
    small = NEUTRAL * abs(values).max()
    turns = abs(values.imag).max() > OSCILLATING * abs(values).max()
    grows, decays = (values.real > small).any(), (values.real < -small).any()
    if grows and decays:
        return "saddle-focus" if turns else "saddle"
    if (abs(values.real) <= small).any():
        if grows:
            return "unstable, non-hyperbolic"
        return "centre" if turns and not decays else "non-hyperbolic"
    return f"{'unstable' if grows else 'stable'} {'focus' if turns else 'node'}"


def _hurwitz_minors(coefficients: Array) -> list[float]:
    """Returns a polynomial's Hurwitz minors.

    All are positive exactly when every root has a negative real part.
    """
    n = len(coefficients) - 1
    index = 2 * np.arange(n)[None, :] - np.arange(n)[:, None] + 1
    matrix = np.where((index >= 0) & (index <= n), coefficients[index.clip(0, n)], 0.0)
    return [float(np.linalg.det(matrix[:k, :k])) for k in range(1, n + 1)]


def _approaches(state: Array, distance: Array) -> Array:
    """Returns states near an equilibrium, with its absent species in different proportions."""
    shares = np.vstack([np.ones(state.size), 0.1 + 0.9 * np.eye(state.size)])
    return np.where(state == 0, distance * shares, state)


def _is_singular(model: WellMixed, state: Array) -> bool:
    """True if the Jacobian is unbounded, or depends on the direction of approach."""
    near, nearer = (
        model.jacobian(_approaches(state, share * model.typical)) for share in (1e-30, NEARLY_ZERO)
    )
    limits = np.concatenate([nearer, model.jacobian(state)[None]])
    size, vanishing = abs(limits).max(axis=0), abs(near).max(axis=0)
    # Thirty decades nearer, an entry must not have grown, and must have one limit or be vanishing.
    bounded = np.isfinite(size) & (size <= 1.5 * vanishing)
    agreed = (np.ptp(limits, axis=0) <= 1e-9 * size) | (size <= 1e-3 * vanishing)
    return not (bounded & agreed).all()


def _attracts(model: WellMixed, state: Array) -> bool:
    """Tests the stability of a point that has no Jacobian, by following small
    disturbances in time.
    """
    nudge = _NUDGE * np.where(state > 0, state, model.typical)
    for start in _approaches(state, nudge)[:4] * (1 + _NUDGE):
        # The nudge has changed the totals a little, and with them the state to come back to.
        moved = (
            search.newton(model.with_totals_of(start), state[None])[0] if model.laws.size else state
        )
        aim = moved if np.isfinite(moved).all() else state
        rates = abs(np.diagonal(model.jacobian(start)))
        slowest = rates[rates > 0].min(initial=1.0)
        for _ in range(10):
            start = model.trajectory(
                start, 3 / slowest, most_steps=400, tolerance=1e-5, frozen=True
            )[1][-1]
            if not _RETURNED < (distance := (abs(start - aim) / nudge).max()) < _ESCAPED:
                break
        if not distance < _SHRUNK:
            return False
    return True
