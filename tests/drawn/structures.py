"""This module chooses sets of features, so that every pair that may go together meets in one.

A structure takes at most one feature of each kind. It fixes the formulas of a case, and so the
kernels that parsim compiles. The numbers are drawn later, and cost no compiling.
"""

import functools
import itertools
import random

KINDS = {
    "grid": ["1D", "2D", "3D", "1D nodes", "2D nodes", "no space"],
    "wall": [
        *("zero-flux", "absorbing", "value", "changing value", "flux", "leaky", "exchange"),
        *("outflow", "periodic"),
    ],
    "habitat": ["lake", "islands", "absorbing coast", "leaky coast", "coast with a value"],
    "spread": [
        *("constant", "by place", "by density", "by axis", "tensor", "cross-diffusion"),
        *("motility", "motility by density"),
    ],
    "current": ["river", "tide", "taxis", "toward"],
    "nonlocal": ["average", "disperse", "total", "mean", "probe", "maximum"],
    "event": ["pulse", "dispersal event", "release", "threshold", "conditional pulse"],
    "delay": ["delay", "history", "delayed series"],
    "forcing": ["seasons", "series", "series in steps", "map", "changing map"],
    "community": ["resource", "sessile host", "nursery", "steady resource", "steady spores"],
    "arrival": ["arrival"],
}
_SPATIAL = [
    *(name for kind in ("wall", "habitat", "spread", "current") for name in KINDS[kind]),
    *("average", "disperse", "probe", "dispersal event", "map", "changing map"),
]
# With nodes, the manual allows only constant values at walls, and for all species or none.
_NOT_ON_NODES = ["changing value"]
_NEEDS_A_PLANE = ["by axis", "tensor", "lake"]
_EXCLUDED = {
    "no space": _SPATIAL,
    "1D": _NEEDS_A_PLANE,
    "1D nodes": _NEEDS_A_PLANE + _NOT_ON_NODES,
    "2D nodes": _NOT_ON_NODES,
}
# A 3D grid or a steady species makes a case ten times as dear. So among features that cover equally
# many pairs, the cheap ones are preferred.
_PREFERENCE = {"1D": 0.9, "2D": 0.6, "1D nodes": 0.3, "resource": 0.9}
_CANDIDATES = 12  # structures that are tried for each one that is kept


def go_together(one, other):
    return other not in _EXCLUDED.get(one, ()) and one not in _EXCLUDED.get(other, ())


def pairs_in(features):
    return {frozenset(pair) for pair in itertools.combinations(features, 2)}


def possible_pairs():
    """Returns every pair of features of different kinds that a case may have together."""
    kinds = itertools.combinations(KINDS.values(), 2)
    pairs = (pair for two in kinds for pair in itertools.product(*two))
    return {frozenset(pair) for pair in pairs if go_together(*pair)}


def _candidate(missing, chance):
    """Starts from a missing pair, and adds the feature of each kind that covers most others."""
    chosen = list(chance.choice(sorted(map(sorted, missing))))
    others = [kind for kind in KINDS if kind != "grid"]
    for kind in ["grid", *chance.sample(others, len(others))]:
        options = [new for new in KINDS[kind] if all(go_together(new, old) for old in chosen)]
        if not options or set(KINDS[kind]) & set(chosen):
            continue
        gains = {new: sum(frozenset((new, old)) in missing for old in chosen) for new in options}
        best = max(options, key=lambda f: gains[f] + _PREFERENCE.get(f, chance.random() / 4))
        if gains[best] or kind in ("grid", "wall", "spread", "community"):
            chosen.append(best)
    return {kind: name for kind, names in KINDS.items() for name in names if name in chosen}


@functools.cache
def structures(seed=0):
    """Returns structures that cover all possible pairs. Each maps a kind to its feature."""
    chance, missing, found = random.Random(seed), possible_pairs(), []
    while missing:
        candidates = [_candidate(missing, chance) for _ in range(_CANDIDATES)]
        found.append(max(candidates, key=lambda each: len(pairs_in(each.values()) & missing)))
        missing -= pairs_in(found[-1].values())
    return found
