"""The linear spreading speed along x: the least λ(μ)/μ, where exp(λt - μx) is a rare wave.

λ(μ) is convex, so the speed falls and then rises with μ. A value is returned only if it is a
minimum between two slopes at which the wave exists. A steady species or a kernel allows no wave
beyond some slope, and λ counts as infinite there.
"""

import functools
import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from parsim.analysis.spatial.invasion import fronts
from parsim.analysis.spatial.invasion.at_rest import RareAtRest, without_bounds
from parsim.analysis.spatial.invasion.groups import Group, moves
from parsim.analysis.spatial.invasion.rare import Rare
from parsim.analysis.spatial.linear.principal import NoLinearProblem, NotEnclosed, principal
from parsim.analysis.spatial.problem import Problem
from parsim.analysis.spatial.second_grid import values_at
from parsim.analysis.spatial.states.neutral import conserved, is_uniform_along
from parsim.analysis.spatial.unknowns import Unknowns, peaks, typical_sizes
from parsim.array_types import Array, Region
from parsim.expressions import symbols as sym
from parsim.model import waves
from parsim.model.case import Case, Species
from parsim.parallel import mpi

Growth = Callable[[float], float]
# A strip needs so many cells along x to hold the stencil of a current, or a kernel.
_CELLS_ALONG = 16
# The residents' profile across x is the median of so many columns.
_COLUMNS = 33
# Residents count as uniform along an axis if they vary by less than this share of their peak.
_UNIFORM = 1e-3
# A seed reaches as far as it exceeds this share of its peak, which covers any dent in its hosts.
_SEEDED = _UNIFORM / 2
# The search for the minimum moves in log μ by this stride, which is less than a factor of 2.5.
_STRIDE, _MOST_STRIDES = 0.9, 100
# A kernel that multiplies a wave by more than this is beyond any minimum.
_LARGEST_FACTOR = 1e12
# This stands for the speed of a wave that does not exist. Brent's method cannot take infinity.
_NO_WAVE = 1e30
# The minimum is located to this in log μ, which gives the speed to about its square.
_LOCATED = 1e-3
# A speed is near its limit once a stride changes it by less than this share.
_NEAR_LIMIT = 1e-3
# A wave that no grid has to hold is tried until it falls by exp(this) across one cell of the case.
_STEEPEST_WITHOUT_GRID = 1e4
_IF_IT_REPEATS = 'If it repeats, make the boundary along x "periodic"'


class NoSpeed(Exception):
    """The message says why there is none."""


class NoGrowth(NoSpeed):
    """The invader does not grow once the walls across x are taken away."""


class Speed(NamedTuple):
    """The least speed, and the `slope` μ of its wave. `is_on_grid` if the grid adds an error."""

    value: float
    slope: float
    is_on_grid: bool


def _least(growth: Growth, length: float, steepest: float) -> tuple[float, float]:
    """Returns the least speed c(μ) = λ(μ)/μ, and its μ.

    It walks downhill in log μ, from a wave as long as the domain, until both neighbours are faster.
    Brent's method then finds the minimum between them. No wave is tried beyond `steepest`.
    """
    if not (at_rest := growth(0.0)) > 0:
        raise NoGrowth("it does not grow")

    @functools.cache
    def speed(logarithm: float) -> float:
        try:
            return min(growth(math.exp(logarithm)) / math.exp(logarithm), _NO_WAVE)
        except NoLinearProblem:
            return _NO_WAVE

    def at(strides: int) -> float:
        return speed(strides * _STRIDE - math.log(length))

    k = 0
    for _ in range(_MOST_STRIDES):
        may_steepen = (slope := math.exp(k * _STRIDE) / length) < steepest
        if at(k) < _NO_WAVE and may_steepen and at(k + 1) < at(k):
            k += 1
        elif at(k) == _NO_WAVE or at(k - 1) < at(k):
            k -= 1
        else:
            break
    else:
        raise NoSpeed("its front keeps accelerating")
    if math.isclose(at(k) * slope, at_rest):  # λ(μ) = λ(0), so nothing carries it.
        raise NoSpeed("it does not move")
    if may_steepen:
        return _minimum_near(speed, math.log(slope))
    # The last two speeds may be alike only because the minimum lies between them.
    if speed(math.log(slope) - _STRIDE / 2) < at(k):
        return _minimum_near(speed, math.log(slope) - _STRIDE)
    # A current without diffusion is slowest in the limit of a sharp front. There c(μ) = c∞ + a/μ,
    # so the last two speeds give c∞, if they are close enough to trust that.
    if (fall := at(k - 1) - at(k)) < _NEAR_LIMIT * abs(at(k)):
        return at(k) - fall / math.expm1(_STRIDE), slope
    raise NoSpeed("its front is too steep for these cells")


def _minimum_near(speed: Callable[[float], float], logarithm: float) -> tuple[float, float]:
    """Returns the least speed within a stride of this log μ, and its μ. Waves must lie beyond."""
    ends = logarithm - _STRIDE, logarithm + _STRIDE
    found = minimize_scalar(speed, bounds=ends, options={"xatol": _LOCATED})
    if speed(ends[1]) == _NO_WAVE and speed(found.x + 5 * _LOCATED) == _NO_WAVE:
        raise NoSpeed("its slowest wave is the steepest that its kernel or its signal allows")
    return float(found.fun), math.exp(found.x)


def _median_along_x(rare: Rare, u: Array, region: Region) -> Array:
    """Returns u as [species, cell] on a `region`, with each line along x set to its median."""
    block = rare.problem.block
    columns = np.linspace(0, block.domain.shape[0] - 1, _COLUMNS).round().astype(int)
    across = (np.arange(part.start, part.stop) for part in region[1:])
    places = np.meshgrid(columns, *across, indexing="ij")
    sample = values_at(block, u, places).reshape(len(u), _COLUMNS, -1)
    return np.tile(np.median(sample, axis=1), (1, region[0].stop - region[0].start))


def _varying_along_x(rare: Rare, u: Array, allowed: float = 0.0) -> set[int]:
    """Returns the residents that vary along x in u, apart from where the invader was seeded.

    A seed may displace its hosts, but a front leaves that place behind. It cannot do so if the seed
    covers half of the habitat, or if the hosts live nowhere else. A resident may also differ in an
    `allowed` share of the habitat.
    """
    block, seed = rare.problem.block, rare.written_start[rare.group.absent]
    is_seeded = (abs(seed) > _SEEDED * peaks(block, seed)[:, None]).any(axis=0)
    seeded, whole = rare.landscape.integrals(np.array([is_seeded, np.ones(block.size)]))
    is_ahead = ~is_seeded | (2 * seeded >= whole)
    median = _median_along_x(rare, u, block.region)
    # What is left of a resident that has died out is measured against its start.
    sizes = np.maximum(peaks(block, u), _UNIFORM * peaks(block, rare.written_start))
    is_unlike = is_ahead & (abs(u - median) > _UNIFORM * sizes[:, None])
    varies = np.array(rare.landscape.integrals(is_unlike.astype(float))) > allowed * whole
    least = _UNIFORM * sizes
    is_confined = (peaks(block, median) < least) & (peaks(block, u) > least)
    return {i for i in rare.group.residents if varies[i] or is_confined[i]}


def _feels_walls_across_x(species: Species) -> bool:
    """Whether these walls change the species near them, by an exchange or by stopping a current."""
    is_carried = any(sym.on_uniform_state(velocity) != 0 for velocity in species.velocity[:1])
    walls = species.walls.sides[0]
    return bool(walls) and (is_carried or not all(wall.is_shut for wall in walls))


def _conserved_on(strip: Case, rare: Rare) -> set[int]:
    """Returns the residents that count in a total which the strip conserves."""
    with ExitStack() as cleanup:
        problem = Problem(strip, rare.problem.comm, cleanup)
        sizes = typical_sizes(rare.problem.block, rare.u)
        unknowns = Unknowns(problem.landscape, rare.group.residents, sizes)
        laws = conserved(problem, unknowns, problem.start)
    return {i for i in rare.group.residents if laws[:, i].any()}


def _check_residents_along_x(rare: Rare, strip: Case) -> None:
    """Raises `NoSpeed` if the residents would vary along x even without the walls across it."""
    case, residents = rare.case, rare.group.residents
    varying = _varying_along_x(rare, rare.u)
    if varying and any(
        _feels_walls_across_x(case.with_balances_as_rates.species[i]) for i in residents
    ):
        # The walls may be the cause, except in a resident that has kept an uneven start.
        still = {i for i in residents if not moves(case, [i]) and i not in case.steady}
        varying &= still & _varying_along_x(rare, rare.written_start)
        # On the strip, a conserved resident keeps any level that it is given. So it must show its
        # own level, in most of the habitat.
        if sloping := _varying_along_x(rare, rare.u, allowed=0.5):
            varying |= sloping & _conserved_on(strip, rare)
    if varying:
        raise NoSpeed(f"{case.names[min(varying)]} is not uniform along x. {_IF_IT_REPEATS}")


def _in_uniform_landscape(rare: Rare, case: Case, residents: Array) -> Growth:
    """Returns λ(μ) for a landscape with the same `residents` everywhere."""
    members = list(map(sym.species, rare.group.members))
    terms = [term for term in case.nonlocal_terms() if term.has(*members)]

    def growth_with(slope: float, factors: list[float]) -> float:
        cell = fronts.on_one_cell(case, rare.group, slope, dict(zip(terms, factors, strict=True)))
        with ExitStack() as cleanup:
            return rare.like(cell, mpi.COMM_SELF, cleanup, residents[:, None]).principal().growth

    def growth(slope: float) -> float:
        factors = [waves.factor_on_front(case, term, slope) for term in terms]
        if not all(abs(factor) < _LARGEST_FACTOR for factor in factors):
            return math.inf
        return growth_with(slope, factors)

    def matters(is_chosen: list[bool]) -> bool:
        """Whether the chosen terms act on a rare invader, and do not only crowd a common one.

        It raises the factor of each by 1, and sees whether the growth rate changes.
        """
        if not any(is_chosen):
            return False
        plain = [waves.factor_on_front(case, term, 0.0) for term in terms]
        changed = [factor + float(chosen) for factor, chosen in zip(plain, is_chosen, strict=True)]
        return not math.isclose(growth_with(0.0, changed), growth(0.0), rel_tol=1e-5)

    if matters([waves.has_fat_tail(case, term) for term in terms]):
        raise NoSpeed("its kernel has a fat tail, so a front keeps accelerating")
    if matters([term.reach is sym.Reach.HABITAT for term in terms]):
        raise NoSpeed("it acts on the whole habitat at once, so it has no front")
    return growth


def _by_tilted_matrix(rare: Rare) -> Growth:
    """Returns λ(μ) for a landscape that is periodic along x, from the Jacobian's own entries."""
    with ExitStack() as cleanup:
        if not isinstance(rare, RareAtRest) or rare.linearised(cleanup).has_far_terms:
            raise NoSpeed("with seasons, events or kernels, it needs a landscape uniform along x")
    if (cells := rare.case.domain.shape[0]) < _CELLS_ALONG:
        raise NoSpeed(f"{cells} cells along x are too few to tell")

    def growth(slope: float) -> float:
        with ExitStack() as cleanup:
            try:
                return principal(rare.linearised(cleanup, slope)).growth
            except NotEnclosed:
                return without_bounds(rare.linearised(cleanup, slope)).growth

    return growth


def _is_uniform(rare: Rare, u: Array) -> bool:
    """Whether each resident has the same value in all of u."""
    unknowns = rare.unknowns
    spreads = (
        (unknowns.greatest(u[i]) - unknowns.least(u[i]), unknowns.peak(u[i]))
        for i in rare.group.residents
    )
    return all(spread <= _UNIFORM * peak for spread, peak in list(spreads))


def _is_homogeneous(case: Case, group: Group) -> bool:
    """Whether nothing tells one place from another, once the walls across x are gone."""
    everyone = [case.with_balances_as_rates.species[i] for i in (*group.members, *group.residents)]
    # The banks are the walls that run along x.
    banks = (wall for each in everyone for pair in each.walls.sides[1:] for wall in pair)
    # A current toward a bank piles a species up there. Taxis has no gradient to follow.
    toward_banks = (
        velocity
        for each in everyone
        for velocity, pair in zip(each.velocity[1:], each.walls.sides[1:], strict=False)
        if pair
    )
    return (
        case.domain.habitat is None
        and all(is_uniform_along(case, axis) for axis in range(case.domain.ndim))
        and all(wall.is_shut for wall in banks)
        and all(sym.on_uniform_state(velocity) == 0 for velocity in toward_banks)
    )


def spreading_speed(rare: Rare, case: Case) -> Speed:
    """Returns the speed toward larger x, with the walls across x taken away.

    `case` is that of `rare`, but without any smoothing of its current, which a wave does not need.
    The growth rate λ(μ) of a wave is found in the first of these ways that applies:

    1. If the landscape is periodic along x, the entries of its own Jacobian are tilted.
    2. If it is the same everywhere, the wave's equation is solved on one cell.
    3. If it varies only across x, a strip is cut from it. A nonlocal term of the invader then needs
       the strip's Jacobian to be tilted. Otherwise the wave's equation is solved on the strip.
    """
    group, domain, comm = rare.group, rare.case.domain, rare.problem.comm
    length, spacing = domain.lengths[0], domain.spacing[0]
    is_patchy = not is_uniform_along(case, 0)
    if domain.is_periodic(0) and (is_patchy or not _is_uniform(rare, rare.u)):
        return Speed(*_least(_by_tilted_matrix(rare), length, 1 / spacing), True)
    if is_patchy:
        raise NoSpeed(f"the landscape is neither uniform nor periodic along x. {_IF_IT_REPEATS}")
    is_wide = case.nonlocal_terms() or any(s.velocity for s in case.with_balances_as_rates.species)
    cells = max(_CELLS_ALONG, 3 * comm.size) if is_wide else max(3, comm.size)
    strip = fronts.periodic(case, range(1), cells)
    if group.residents:
        _check_residents_along_x(rare, strip)
    with ExitStack() as cleanup:
        # In 1D the profile is one number a species, which every rank needs.
        is_line = domain.ndim == 1
        region = (slice(0, 1),) if is_line else Problem(strip, comm, cleanup).block.region
        residents = _median_along_x(rare, rare.u, region)
        residents[group.absent] = 0.0
        if is_line or (_is_homogeneous(case, group) and _is_uniform(rare, residents)):
            levels = np.array([rare.unknowns.greatest(field) for field in residents])
            return Speed(
                *_least(
                    _in_uniform_landscape(rare, case, levels),
                    length,
                    _STEEPEST_WITHOUT_GRID / spacing,
                ),
                False,
            )
        members = list(map(sym.species, group.members))
        if any(term.has(*members) for term in case.nonlocal_terms()):
            growth = _by_tilted_matrix(rare.like(strip, comm, cleanup, residents))
            return Speed(*_least(growth, length, 1 / spacing), True)

        def on_strip(slope: float) -> float:
            with ExitStack() as own:
                tilted = fronts.on_strip(strip, group, slope)
                return rare.like(tilted, comm, own, residents).principal().growth

        return Speed(*_least(on_strip, length, _STEEPEST_WITHOUT_GRID / spacing), True)
