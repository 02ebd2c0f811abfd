"""Pseudo-arclength steps along a branch, the special points between them, and its offshoots."""

import itertools
import math
from collections.abc import Iterator
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from parsim.analysis.spatial.linear import eigen
from parsim.analysis.spatial.linear.eigen import Spectrum
from parsim.analysis.spatial.linear.jacobian import Jacobian
from parsim.analysis.spatial.linear.petsc import NoSolution
from parsim.analysis.spatial.problem import peaks
from parsim.analysis.spatial.states.newton import Newton, State, SteadySystem
from parsim.array_types import Array
from parsim.errors import ParsimError

FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP = 0.03, 0.25, 1e-7
_MOST_OF_RANGE = 1 / 16
_LEAST_COSINE = 0.94
MOST_UNSTABLE = 12  # beyond so many growing modes, points are not located
_OFFSHOOT = 0.01


class BranchPoint(NamedTuple):
    """A steady state. `neutral` counts the modes that its spectrum leaves out."""

    state: State
    tangent: State
    spectrum: Spectrum | None
    neutral: int
    iterations: int

    @property
    def modes(self) -> Spectrum:
        assert self.spectrum is not None
        return self.spectrum


class Special(NamedTuple):
    kind: str
    point: BranchPoint
    multiplicity: int = 1
    frequency: float = 0.0


def correct(
    system: SteadySystem,
    guess: State,
    normal: State | None,
    modes: int = 3,
    is_damped: bool = False,
) -> BranchPoint:
    """With at least so many eigenvalues; with 0, none."""
    try:
        with ExitStack() as cleanup:
            newton = Newton(system, guess, normal, cleanup)
            state = newton.solve(is_damped)
            tangent = newton.tangent() if system.family.along else State(0 * state.u, 0.0)
            neutral = len(system.neutral_rows(newton.unknowns, state.u))
            spectrum = eigen.rightmost(newton.jacobian, neutral, modes) if modes else None
            return BranchPoint(state, tangent, spectrum, neutral, newton.iterations)
    except ParsimError as error:
        raise NoSolution(str(error)) from None


def negative_species(system: SteadySystem, u: Array) -> np.ndarray:
    """By species: if it starts as a density, whether it is below 0 anywhere, and everywhere."""
    first = system.family.first
    starts, ranges = (np.array(first.landscape.ranges_inside(each)) for each in (first.start, u))
    least = 1e-7 * system.unknowns(u).scales
    dips = (starts[:, 0] >= 0) & (ranges[:, 0] < -least)
    return np.array([dips, dips & (ranges[:, 1] < least)])


def step(system: SteadySystem, last: BranchPoint, size: float) -> tuple[BranchPoint, float]:
    """The next point, and the size of the step after it. It lands on the ends of the range."""
    along, unknowns = system.family.along, system.unknowns(last.state.u)
    assert along
    tangent, reason = system.unit(unknowns, last.tangent), "it turns too sharply"
    size = min(size, _MOST_OF_RANGE * along.span / (abs(tangent.value) or 1e-300))
    while size > _SHORTEST_STEP:
        guess = last.state.moved(tangent, size)
        try:
            if (edge := along.clip(guess.value)) == guess.value:
                found = correct(system, guess, tangent, 0)
                guess, edge = found.state, along.clip(found.state.value)
            if edge != guess.value:
                share = (edge - last.state.value) / (guess.value - last.state.value)
                found = correct(
                    system, State(last.state.u + share * (guess.u - last.state.u), edge), None, 0
                )
                found = oriented(system, found, tangent)
            chord = system.unit(unknowns, found.state.moved(last.state, -1))
            cosine = min(
                system.dot(unknowns, tangent, system.unit(unknowns, d))
                for d in (found.tangent, chord)
            )
            if cosine > _LEAST_COSINE:
                is_easy = found.iterations <= 4 and cosine > (3 + _LEAST_COSINE) / 4
                return with_modes(system, found), min(size * (1.7 if is_easy else 1), _LONGEST_STEP)
        except NoSolution as error:
            reason = str(error)
        size /= 2
    raise NoSolution(reason)


def oriented(system: SteadySystem, point: BranchPoint, direction: State) -> BranchPoint:
    tangent = point.tangent
    if system.dot(system.unknowns(point.state.u), tangent, direction) >= 0:
        return point
    return point._replace(tangent=State(-tangent.u, -tangent.value))


def with_modes(system: SteadySystem, point: BranchPoint, count: int = 3) -> BranchPoint:
    with ExitStack() as cleanup:
        u, value = point.state
        jacobian = Jacobian(system.family.at(value), system.unknowns(u), u, cleanup)
        return point._replace(spectrum=eigen.rightmost(jacobian, point.neutral, count))


class _Stretch:
    """The points between two, by their share of the way."""

    def __init__(self, system: SteadySystem, first: BranchPoint, last: BranchPoint) -> None:
        self._system, self.points = system, {0.0: first, 1.0: last}
        self._chord = system.unit(system.unknowns(first.state.u), last.state.moved(first.state, -1))

    def at(self, share: float, modes: int = 0) -> BranchPoint:
        if share not in self.points:
            below = max(s for s in self.points if s < share)
            above = min(s for s in self.points if s > share)
            low, high = self.points[below].state, self.points[above].state
            guess = low.moved(high.moved(low, -1), (share - below) / (above - below))
            try:
                self.points[share] = correct(self._system, guess, self._chord, 0)
            except NoSolution:  # on a branch point itself, where the guess is as good
                if above - below > 0.1:
                    raise
                self.points[share] = self.points[below]._replace(state=guess, spectrum=None)
        point = self.points[share]
        if modes and (point.spectrum is None or len(point.spectrum.values) < modes):
            self.points[share] = with_modes(self._system, point, modes)
        return self.points[share]

    def turn(self) -> float:
        return float(brentq(lambda s: self.at(s).tangent.value, 0.0, 1.0, xtol=1e-4))

    def crossing(self, index: int) -> float:
        """Where the real part of this eigenvalue, counted from the right, passes 0."""

        def excess(share: float) -> float:
            spectrum = self.at(share, index + 2).modes
            parts = spectrum.values.real - spectrum.zero
            return float(parts[min(index, len(parts) - 1)])

        return float(brentq(excess, 0.0, 1.0, xtol=1e-6))


def special_points(
    system: SteadySystem, first: BranchPoint, last: BranchPoint
) -> Iterator[Special]:
    """In their order along the branch. A "junction" is where it meets another, and turns back."""
    stretch, counts = _Stretch(system, first, last), (first.modes.unstable, last.modes.unstable)
    turns = first.tangent.value * last.tangent.value < 0
    if turns and abs(counts[0] - counts[1]) <= 1:
        kind = "fold" if counts[0] != counts[1] else "junction"
        yield Special(kind, stretch.at(stretch.turn(), 3))
        return
    if min(counts) >= MOST_UNSTABLE:
        return
    found, index = [], min(counts)
    while index < min(max(counts), MOST_UNSTABLE):
        point = stretch.at(share := stretch.crossing(index), index + 2)
        values = point.modes.values
        value, scale = (
            values[index],
            abs(
                np.ptp(
                    [
                        p.modes.values.real[min(index, len(p.modes.values) - 1)]
                        for p in (first, last)
                    ]
                )
            ),
        )
        alike = max(
            1, int((abs(values[index : max(counts)].real - value.real) < 1e-4 * scale).sum())
        )
        if abs(value.imag) > 100 * point.modes.zero + 1e-4 * scale:
            special = Special("hopf", point, max(1, alike // 2), abs(value.imag))
        else:
            is_fold = turns and abs(point.tangent.value) < 1e-3 * system.span and alike == 1
            special = Special("fold" if is_fold else "branch", point, alike)
        found.append((share, index, special))
        index += alike
    yield from (special for *_, special in sorted(found, key=lambda each: each[:2]))


def _directions(system: SteadySystem, point: BranchPoint, multiplicity: int) -> list[State]:
    """Among the modes that cross there. They are combined in the same way on any ranks."""
    unknowns, spectrum = system.unknowns(point.state.u), point.modes
    vectors = spectrum.vectors[np.argsort(abs(spectrum.values))[:multiplicity]]
    basis = unknowns.orthonormal([*vectors.real, *vectors.imag])[:multiplicity]
    probes = (unknowns.dots(basis, unknowns.random(100 + k)) @ basis for k in range(multiplicity))
    first, *others = unknowns.orthonormal(list(probes))
    angles = np.linspace(0, np.pi, 8, endpoint=False)[1:]
    mixed = [
        first * math.cos(angle) + other * math.sin(angle) for other in others for angle in angles
    ]
    return [State(unknowns.unpack(x, 0 * point.state.u), 0.0) for x in (first, *mixed)]


def offshoots(
    system: SteadySystem, origin: BranchPoint, along: State, multiplicity: int
) -> list[BranchPoint]:
    """First points of the branches that leave one with the direction `along`, but for mirror
    images.
    """
    unknowns = system.unknowns(origin.state.u)
    found: dict[tuple[float, ...], BranchPoint] = {}
    absent = peaks(unknowns.block, origin.state.u) < 1e-3 * _OFFSHOOT * unknowns.scales
    along = system.unit(unknowns, along)
    for mode, sign in itertools.product(_directions(system, origin, multiplicity), (1, -1)):
        mode = system.unit(unknowns, mode)
        away = system.unit(unknowns, mode.moved(along, -system.dot(unknowns, mode, along)))
        away = State(sign * away.u, sign * away.value)
        try:
            for _ in range(2):  # the second at a known distance, so that images agree
                point = correct(
                    system, origin.state.moved(away, _OFFSHOOT), away, 0, is_damped=True
                )
                chord = point.state.moved(origin.state, -1)
                away = system.unit(unknowns, chord)
        except NoSolution:
            continue
        is_new = abs(system.dot(unknowns, away, along)) < 0.9999
        is_near = system.dot(unknowns, chord, chord) < 4 * _OFFSHOOT**2
        if not (is_new and is_near) or (negative_species(system, point.state.u)[0] & absent).any():
            continue
        change = unknowns.pack(away.u)
        mark = np.array(
            [
                away.value / system.span,
                *(unknowns.dots(change, change**k)[0] / unknowns.total for k in (0, 2, 3)),
            ]
        )
        if not any(np.allclose(mark, other, 0.03, 0.003) for other in found):
            found[tuple(mark)] = point
    return [
        with_modes(system, found[mark])
        for mark in sorted(found, key=lambda m: np.round(m, 3).tolist())
    ]
