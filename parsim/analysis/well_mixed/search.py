"""Searches for non-negative equilibria by Newton's method from many starts.

All starts are iterated together, as one batch. The search can miss equilibria, which the proof in
`exact.py` cannot, but it works for any model.
"""

import itertools

import numpy as np
from numpy.typing import NDArray

from parsim.analysis.well_mixed.exponents import rate_scale
from parsim.analysis.well_mixed.model import Changes, WellMixed
from parsim.array_types import Array

# A step changes a density at most tenfold, so this many can cross all the decades of the starts.
_ITERATIONS = 80
# Two states are the same if every species agrees to this share. A double root is no sharper.
_SAME_STATE = 1e-5
# One step multiplies or divides a density by at most this.
_LARGEST_FACTOR = 10.0
# An attempt is given up once a density is so many decades from its typical size.
_LOST_DECADES = 45
# An attempt ends at a relative step below the first. After the last iteration, the second will do.
_FINISHED, _CLOSE_ENOUGH = 1e-12, 1e-6
# This is added to the normal equations, so that equilibria with a singular Jacobian can be reached.
_DAMPING = 1e-14
# At an equilibrium, the rates and the conserved totals must be right to these shares of their
# terms.
_RESIDUAL, _TOTAL_ERROR = 1e-10, 1e-9
# A periodic rate has endless equilibria, so at most this many are kept with the same species
# present.
_MOST_ISOLATED = 200
# The number of starts grows with the species, until their Jacobians have so many entries in all.
_FEWEST_STARTS, _STARTS_PER_SPECIES, _MOST_ENTRIES = 64, 400, 300_000
# Every pattern of absent species is tried for up to so many species.
_MOST_LISTED = 10
# A rate such as u/(u + v) is 0/0 where both are absent, and is evaluated at `NEARLY_ZERO` instead.
# What that leaves of a rate, even under a square root, is below this share of its usual size.
_TRACE = 1e-25
# The Jacobian of a family is singular to this share. States that are nudged by the second share
# then fall back to different members of it.
_SINGULAR, _NUDGE = 1e-7, 0.01
# A state is the end of a family if a start so far toward a member settles within the second share.
_TOWARD_MEMBER, _BESIDE_END = 1e-4, 1e-2
# A species that dies out in a trajectory never quite reaches 0. It is cleared below each of these
# shares of its size in turn.
_DYING = (1e-13, 1e-7)


def newton(model: WellMixed, starts: Array, changes: Changes | None = None) -> Array:
    """Iterates from starts [attempt, species] to equilibria with the same species absent.

    An attempt that fails gives NaN. Steps are relative to each density, so they keep it positive
    and do not depend on its units. The conserved totals are further equations, which are solved
    with the rest by least squares. `changes` gives other values for some parameters, by their
    symbols: one value for all attempts, or one for each.
    """
    u = np.array(starts, float)
    changes = {key: np.broadcast_to(value, len(u)) for key, value in (changes or {}).items()}
    identity = np.eye(model.size)
    moving = np.flatnonzero(np.isfinite(u).all(axis=1))
    with np.errstate(all="ignore"):
        for _ in range(_ITERATIONS):
            here, given = u[moving], {key: value[moving] for key, value in changes.items()}
            present = here > 0
            both = present[:, :, None] & present[:, None, :]
            rates = np.where(present, model.rates(here, given), 0.0)
            matrix = np.where(both, model.jacobian(here, given) * here[:, None, :], 0.0)
            # Solving f/u = 0 keeps the search away from the roots where a species vanishes. For the
            # relative step δ, Newton's equation is then (J·diag(u) - diag(f))·δ = -f.
            matrix -= rates[:, :, None] * identity
            if model.laws.size:
                matrix = np.concatenate([matrix, model.laws * here[:, None, :]], axis=1)
                rates = np.concatenate([rates, here @ model.laws.T - model.totals], axis=1)
            scale = abs(matrix).max(axis=2)
            scale[scale == 0] = np.inf
            matrix /= scale[:, :, None]
            residual = rates / scale
            usable = np.isfinite(matrix).all(axis=(1, 2)) & np.isfinite(residual).all(axis=1)
            matrix[~usable], residual[~usable] = 0.0, 0.0
            transposed = matrix.transpose(0, 2, 1)
            step = -np.linalg.solve(
                transposed @ matrix + _DAMPING * identity, transposed @ residual[..., None]
            )[..., 0]
            u[moving] = here * np.clip(1 + step, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
            lost = ~usable | (present & (abs(np.log10(here / model.typical)) > _LOST_DECADES)).any(
                axis=1
            )
            u[moving[lost]] = np.nan
            last_step = abs(step).max(axis=1)
            unfinished = ~lost & (last_step > _FINISHED)
            moving, last_step = moving[unfinished], last_step[unfinished]
            if not moving.size:
                break
        u[moving[last_step > _CLOSE_ENOUGH]] = np.nan
        sensitivity = (abs(np.nan_to_num(model.jacobian(u, changes))) @ u[..., None])[..., 0]
        allowed = _RESIDUAL * (model.term_sizes(u, changes) + sensitivity)
        allowed += _TRACE * (u == 0) * model.term_sizes(model.typical).clip(0, 1e200)
        balanced = (abs(model.rates(u, changes)) <= allowed).all(axis=1)
        conserved = abs(u @ model.laws.T - model.totals) <= _TOTAL_ERROR * u @ abs(model.laws.T)
    u[~(balanced & conserved.all(axis=1))] = np.nan
    return u


def same(a: Array, b: Array) -> NDArray[np.bool_]:
    """Tells whether states are the same, along their last axis."""
    return (abs(a - b) <= _SAME_STATE * np.maximum(a, b)).all(axis=-1)


def distinct(states: Array) -> Array:
    """Returns the finite states without their repeats."""
    remaining, kept = states[np.isfinite(states).all(axis=1)], []
    while len(remaining):
        kept.append(remaining[0])
        remaining = remaining[~same(remaining, remaining[0])]
    return np.reshape(kept, (-1, states.shape[1]))


def _starts(model: WellMixed) -> Array:
    """Returns starts as [attempt, species], with many patterns of absent species and many sizes."""
    n, generator = model.size, np.random.default_rng(0)
    count = max(_FEWEST_STARTS, min(_STARTS_PER_SPECIES * n, _MOST_ENTRIES // n**2))
    # Two thirds of the starts lack some species: every pattern in turn, or drawn ones if there are
    # too many to list. The rest have all species.
    patterns = np.array(list(itertools.product((1, 0), repeat=min(n, _MOST_LISTED))))
    present = np.ones((count, n), int)
    listed = np.resize(patterns, (2 * count // 3, patterns.shape[1]))
    present[: len(listed)] = (
        listed if n <= _MOST_LISTED else generator.integers(0, 2, (len(listed), n))
    )
    # Each start is scattered about its base by a third of a decade, one decade or three. Part of
    # the scatter is common to its species, and part is their own.
    spread = generator.choice([0.3, 1.0, 3.0], (count, 1))
    decades = spread * (generator.normal(size=(count, 1)) + 0.7 * generator.normal(size=(count, n)))
    # The base is the species' typical sizes for 60% of the starts, and 1 for 15%. For the other 25%
    # it lies up to 20 decades from those sizes, and in half of them the species lie far apart too.
    far = generator.uniform(-20, 20, (count, 1))
    far = far + generator.choice([0, 6], (count, 1)) * generator.normal(size=(count, n))
    kind = generator.random((count, 1))
    bases = np.where(
        kind < 0.6, model.typical, np.where(kind < 0.75, 1.0, model.typical * 10.0**far)
    )
    # A species that is conserved by itself keeps its value at the start.
    alone = (model.laws != 0).sum(axis=1) == 1
    fixed = model.laws[alone].any(axis=0)
    bases, present[:, fixed], decades[:, fixed] = np.where(fixed, model.start, bases), 1, 0
    return np.vstack([np.zeros(n), np.maximum(model.start, 0), present * bases * 10.0**decades])


def is_family(model: WellMixed, state: Array, changes: Changes | None = None) -> bool:
    """True if other equilibria with the same species present lie arbitrarily close to this one."""
    present = state > 0
    if not present.any():
        return False
    rows = np.vstack([np.nan_to_num(model.jacobian(state, changes))[present], model.laws])
    block = (rows * state)[:, present]
    block /= abs(block).max(axis=1, keepdims=True) + 1e-300
    if np.linalg.matrix_rank(block, tol=_SINGULAR) == present.sum():
        return False
    nudges = 1 + _NUDGE * np.random.default_rng(0).uniform(-1, 1, (4, model.size))
    found = newton(model, state * nudges, changes)
    return len(distinct(found)) == len(nudges)


def search(model: WellMixed, changes: Changes | None = None) -> tuple[Array, Array]:
    """Returns the isolated equilibria that have the start's totals, and one member of each family.

    A family is a continuum of equilibria, such as an epidemic without births leaves.
    """
    found = newton(model, _starts(model), changes)
    found = found[np.isfinite(found).all(axis=1)]
    found = found[np.argsort((abs(found - model.start) / model.typical).sum(axis=1))]
    isolated, families = [np.empty((0, model.size))], [np.empty((0, model.size))]
    for pattern in np.unique(found > 0, axis=0):
        states = distinct(found[((found > 0) == pattern).all(axis=1)])
        # A family gives a new state from nearly every start, so a few states cannot be one.
        if len(states) > 3 and is_family(model, states[0], changes):
            families.append(states[:1])
        else:
            isolated.append(states[:_MOST_ISOLATED])
    members, alone = np.vstack(families), np.vstack(isolated)
    return _not_edges(model, alone, members, changes), _not_edges(model, members, members, changes)


def _not_edges(model: WellMixed, states: Array, members: Array, changes: Changes | None) -> Array:
    """Leaves out each state that is only the end of a family, where one of its species runs out."""
    kept = np.ones(len(states), bool)
    for k, state in enumerate(states):
        for member in members:
            if (member > 0)[state > 0].all() and (member > 0).sum() > (state > 0).sum():
                near = newton(model, (state + _TOWARD_MEMBER * (member - state))[None], changes)[0]
                kept[k] &= not (abs(near - state) <= _BESIDE_END * np.maximum(member, state)).all()
    return states[kept]


def settled(model: WellMixed, start: Array) -> Array | None:
    """Returns the equilibrium that a trajectory from `start` comes to, or None if there is none."""
    state, rate = start, float(rate_scale(model.jacobian(start)))
    # Each attempt runs thirty times as long as the one before.
    for attempt in range(4 if rate else 0):
        _, states = model.trajectory(state, 30.0 ** (attempt + 1) / rate, 1500, 1e-9, frozen=True)
        state = states[-1]
        for share in _DYING:
            cleared = np.where(state > share * np.maximum(model.typical, start), state, 0.0)
            found = newton(model, cleared[None])[0]
            if (abs(found - cleared) <= _SAME_STATE * cleared).all():
                return found
    found = newton(model, start[None])[0]
    return found if same(found, start) else None
