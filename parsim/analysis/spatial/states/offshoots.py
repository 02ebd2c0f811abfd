"""Finds the first states of the branches that leave a branch point.

Each leaves along a mode that is neutral there. Where several modes cross at once, as stripes along
x and along y do in a square, mixtures of them are tried too.
"""

import itertools
import math
from contextlib import ExitStack

import numpy as np

from parsim.analysis.spatial.linear.petsc import NoSolution
from parsim.analysis.spatial.linear.spectrum import modes_near
from parsim.analysis.spatial.states import branch
from parsim.analysis.spatial.states.branch import BranchPoint
from parsim.analysis.spatial.states.newton import State, SteadySystem
from parsim.analysis.spatial.unknowns import peaks
from parsim.array_types import Array

# The first state of an offshoot lies so far from the branch point.
_DISTANCE = 0.01
_MIXTURES = 8
# A direction whose cosine with the old branch is above this has fallen back onto it.
_SAME_BRANCH = 0.9999


def _crossing_modes(system: SteadySystem, origin: State, multiplicity: int) -> Array:
    """Returns orthonormal rows that span the modes which cross at a branch point."""
    unknowns = system.unknowns(origin.u)
    with ExitStack() as cleanup:
        jacobian = branch.jacobian_at(system, origin, cleanup)
        count = multiplicity + system.neutral_modes(unknowns, origin.u)
        values, vectors = modes_near(jacobian, 1e-3 * jacobian.typical_rate, count)
    vectors = vectors[np.argsort(abs(values))[:count]]
    basis = unknowns.orthonormal([*vectors.real, *vectors.imag])[:count]
    # Of these, the wanted ones neither change a conserved total nor slide the pattern.
    fixed = system.constraint_rows(unknowns, origin.u)
    overlaps = np.array([unknowns.dots(fixed, x) for x in basis]).reshape(len(basis), -1)
    return np.linalg.svd(overlaps)[0].T[-multiplicity:] @ basis if len(fixed) else basis


def _directions(system: SteadySystem, origin: State, multiplicity: int) -> list[State]:
    """Returns the directions to try. The modes are mixed in the same way on any rank count."""
    unknowns, basis = system.unknowns(origin.u), _crossing_modes(system, origin, multiplicity)
    probes = (unknowns.dots(basis, unknowns.random(100 + k)) @ basis for k in range(multiplicity))
    first, *others = unknowns.orthonormal(list(probes))
    angles = np.linspace(0, np.pi, _MIXTURES, endpoint=False)[1:]
    mixed = [first * math.cos(a) + other * math.sin(a) for other in others for a in angles]
    return [State(unknowns.unpack(x, 0 * origin.u), 0.0) for x in (first, *mixed)]


def offshoots(
    system: SteadySystem, origin: State, along: State, multiplicity: int
) -> list[BranchPoint]:
    """Returns the first point of each new branch. The old one runs in the direction `along`.

    Mirror images are left out, and so are branches on which an absent species would be negative.
    """
    unknowns = system.unknowns(origin.u)
    found: dict[tuple[float, ...], BranchPoint] = {}
    absent = peaks(unknowns.block, origin.u) < 1e-3 * _DISTANCE * unknowns.scales
    along = system.unit(unknowns, along)
    for mode, sign in itertools.product(_directions(system, origin, multiplicity), (1, -1)):
        mode = system.unit(unknowns, mode)
        away = system.unit(unknowns, mode.moved(along, -system.dot(unknowns, mode, along)))
        away = State(sign * away.u, sign * away.value)
        try:
            # The second correction ends at a known distance, so that mirror images agree.
            for _ in range(2):
                point = branch.correct(system, origin.moved(away, _DISTANCE), away, is_damped=True)
                chord = point.state.moved(origin, -1)
                away = system.unit(unknowns, chord)
        except NoSolution:
            continue
        is_new = abs(system.dot(unknowns, away, along)) < _SAME_BRANCH
        is_near = system.dot(unknowns, chord, chord) < (2 * _DISTANCE) ** 2
        is_negative = (branch.negative_species(system, point.state.u).somewhere & absent).any()
        if not (is_new and is_near) or is_negative:
            continue
        # A reflection or a rotation of the domain keeps the moments of the change.
        change = unknowns.pack(away.u)
        moments = (unknowns.dots(change, change**k)[0] / unknowns.total for k in (0, 2, 3))
        signature = (away.value / system.span, *moments)
        if not any(np.allclose(signature, other, 0.03, 0.003) for other in found):
            found[signature] = point
    in_order = sorted(found, key=lambda signature: np.round(signature, 3).tolist())
    return [branch.with_modes(system, found[signature]) for signature in in_order]
