"""Finds the basic reproduction number R0 of the well-mixed model.

It uses the next-generation matrix of van den Driessche and Watmough (2002).
"""

import itertools
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from parsim.analysis.well_mixed import search
from parsim.analysis.well_mixed.model import Batched, WellMixed
from parsim.array_types import Array
from parsim.expressions import symbols as sym

# Infected classes are scaled down by this factor, so that their effect is linear.
_RARE = 1e-9
# A class may be the source of new infections if it loses between so many hosts for each.
_LOSS_PER_INFECTION = 0.2, 5


def _has_term_of(gain: Expr, loss: Expr) -> bool:
    """True if a term of one reaction is minus a term of the other, as when a class moves on."""
    small = [sympy.expand(f) if sympy.count_ops(f) < 100 else f for f in (gain, -loss)]
    return bool(set(sympy.Add.make_args(small[0])) & set(sympy.Add.make_args(small[1])))


def counted_back(model: WellMixed, infected: list[int]) -> Array:
    """Returns, by [healthy j, infected i], how much of j one unit of i was before its infection.

    A class that no host enters, such as free particles, has a column of zeros.
    """
    start, rates = np.maximum(model.start, 0), model.case.new_infections
    healthy = [i for i in model.shown if i not in infected]
    probe = np.where(start > 0, start, model.typical)
    probe[infected] *= _RARE
    slopes = np.nan_to_num(model.jacobian(probe))[:, infected] @ probe[infected]
    created = np.nan_to_num(
        Batched(model, [sym.on_uniform_state(rates[i]) for i in infected], (len(infected),))(probe)
    )
    origins: dict[int, int] = {}
    for i, gain in zip(infected, created, strict=True):
        if gain > 0 and healthy:
            # The class whose losses answer these new infections most nearly. Recoveries may hide
            # them, so a term that both reactions share comes first.
            shared = [
                j
                for j in healthy
                if _has_term_of(sym.on_uniform_state(rates[i]), model.reactions[j])
            ]
            least, most = _LOSS_PER_INFECTION
            losing = [j for j in healthy if least < -slopes[j] / gain < most]
            if fitting := shared or losing:
                origins[i] = min(fitting, key=lambda j: abs(slopes[j] + gain))
    for i, k in itertools.product(infected * len(infected), infected):
        if (
            i not in origins
            and k in origins
            and _has_term_of(model.reactions[i], model.reactions[k])
        ):
            origins[i] = origins[k]
    shares = np.zeros((model.size, model.size))
    for i in infected:
        laws = [law for law in model.laws if law[i] and (law[healthy] * law[i] > 0).any()]
        if laws:
            members = [j for j in healthy if laws[0][j] * laws[0][i] > 0]
            known = [j for j in (origins.get(i), *origins.values()) if j in members]
            origin = known[0] if known else max(members, key=lambda j: abs(laws[0][j]) * start[j])
            shares[origin, i] = laws[0][i] / laws[0][origin]
        elif i in origins:
            shares[origins[i], i] = 1.0
    return shares


def _disease_free(
    model: WellMixed, infected: list[int], equilibria: list[dict[str, Any]]
) -> Array | None:
    """Returns the state that the start settles to without the infection.

    If it settles to none, the nearest infection-free equilibrium serves, and a stable one is
    preferred.
    """
    start = np.maximum(model.start, 0)
    start += counted_back(model, infected) @ start
    start[infected] = 0.0
    found = search.settled(model.with_totals_of(start), start)
    if found is not None and not found[infected].any() and start.any():
        return found
    healthy = np.setdiff1d(model.shown, infected)
    ranked: list[tuple[bool, float, int, Array]] = []
    for entry in equilibria:
        state = model.state_of(entry["state"])
        if not state[infected].any():
            block = np.nan_to_num(model.jacobian(state))[np.ix_(healthy, healthy)]
            unstable = entry["singular"] or (np.linalg.eigvals(block).real >= 0).any()
            distance = (abs(state - start) / np.maximum(state, model.typical)).sum()
            ranked.append((bool(unstable), distance, len(ranked), state))
    return min(ranked)[-1] if ranked else None


def next_generation(model: WellMixed, equilibria: list[dict[str, Any]]) -> dict[str, Any]:
    """Returns R0, with the matrix and the infection-free state that it comes from.

    R0 is the spectral radius of F·V⁻¹. At that state, F is the Jacobian of the new infections, and
    F - V is that of the infected species' whole rates.
    """
    case = model.case
    infected = list(case.new_infections)
    state = _disease_free(model, infected, equilibria)
    if state is None:
        raise case.error(
            "analysis.infected",
            "R0 needs an equilibrium at which these species are 0, and none was found. "
            "Check the list.",
        )
    births = model.derivatives(
        [sym.on_uniform_state(rate) for rate in case.new_infections.values()]
    )(state)[:, infected]
    transitions = births - model.jacobian(state)[np.ix_(infected, infected)]
    if not (np.isfinite(transitions).all() and np.linalg.eigvals(transitions).real.min() > 0):
        raise case.error(
            "analysis.new_infections",
            "with these rates taken out, the infection does not die away, so R0 is not defined. "
            "List every term that creates new infections.",
        )
    matrix = births @ np.linalg.inv(transitions)
    return {
        "R0": float(abs(np.linalg.eigvals(matrix)).max()),
        "infected": [case.names[i] for i in infected],
        "disease_free": model.named(state),
        "matrix": matrix.tolist(),
    }
