"""The linear spreading speed along x: the least λ(μ)/μ, where exp(λt - μx) is a rare wave."""

import math
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace

import numpy as np
import sympy
from scipy.optimize import minimize_scalar
from sympy import Expr

from parsim.analysis.spatial.invasion.groups import Group
from parsim.analysis.spatial.invasion.growth import Rare, RareAtRest, with_parameters
from parsim.analysis.spatial.linear import eigen
from parsim.analysis.spatial.linear.petsc import NoSolution
from parsim.analysis.spatial.states.neutral import is_uniform_along
from parsim.errors import ParsimError
from parsim.expressions import symbols as sym
from parsim.model import waves
from parsim.model.case import Case, Species
from parsim.model.walls import Walls
from parsim.parallel import mpi
from parsim.parallel.collective import Comm

MakeRare = Callable[[Case, Group, Comm, ExitStack], Rare]
_CELLS_ALONG = 16


class NoSpeed(Exception):
    """The message says why there is none."""


class NoGrowth(NoSpeed):
    """Of a wave, which knows no walls across x."""


def _periodic(case: Case, axes: range, cells: int, starts: list[Expr]) -> Case:
    """With so many cells along these axes, and without their walls."""
    shares = {sym.WallShare(axis, high): sympy.S.Zero for axis in axes for high in (0, 1)}

    def opened(walls: Walls) -> Walls:
        return replace(
            walls, sides=tuple(() if a in axes else own for a, own in enumerate(walls.sides))
        )

    def changed(species: Species, start: Expr) -> Species:
        own = {"walls": opened(species.walls), "wall_source": species.wall_source.xreplace(shares)}
        return replace(
            species,
            **own,
            initial=start,
            balance=species.balance and changed(species.balance, start),
        )

    domain = case.domain
    ends = [
        (low, low + cells * h) for (low, _), h in zip(domain.bounds, domain.spacing, strict=True)
    ]
    domain = replace(
        domain,
        bounds=tuple(ends[a] if a in axes else own for a, own in enumerate(domain.bounds)),
        cells=tuple(cells if a in axes else own for a, own in enumerate(domain.cells)),
        walls=opened(domain.walls),
        garvie_corners=False,
    )
    return replace(case, domain=domain, species=tuple(map(changed, case.species, starts)))


def _one_cell(case: Case, group: Group, slope: float, starts: list[Expr]) -> Case | None:
    """For a wave's height in a uniform landscape; None if a kernel has no such wave."""
    kernels = [t for t in case.nonlocal_terms() if t.has(*map(sym.species, group.members))]
    masses = [waves.factor_on_front(case, term, slope) for term in kernels]
    if not np.isfinite(masses).all() or max(map(abs, masses), default=0.0) > 1e12:
        return None
    area = math.prod(case.domain.lengths)
    case, (tilt, *factors) = with_parameters(case, [slope, *masses])
    mass, gone = (
        dict(zip(kernels, factors, strict=True)),
        {sym.species(i): 0 for i in group.members},
    )

    def tilted(part: Expr) -> Expr:
        if not part.has(sym.Nonlocal):
            return part
        if not isinstance(part, sym.Nonlocal):
            return part.func(*map(tilted, part.args))
        whole = tilted(part.args[0])
        resting = sympy.sympify(whole.xreplace(gone))
        factor = mass.get(part, 0)
        return part.on_uniform.subs(sym.AREA, area) * resting + factor * (whole - resting)

    def changed(i: int, species: Species) -> Species:
        own = species.balance or species
        reaction = tilted(sym.without_old(own.reaction))
        for j in group.members if i in group.members else ():
            reaction += (
                tilted(case.with_balances_as_rates.tensor(i, j)[0][0]) * tilt**2 * sym.species(j)
            )
        if own.velocity and i in group.members:
            reaction += tilted(own.velocity[0]) * tilt * sym.species(i)
        still = replace(own.at_rest(), reaction=reaction)
        return replace(species, balance=still) if species.balance else still

    events = [replace(e, changes={i: tilted(w) for i, w in e.changes.items()}) for e in case.events]
    species = [changed(i, each) for i, each in enumerate(case.species)]
    case = replace(case, species=tuple(species), events=tuple(events), new_infections={})
    return _periodic(case, range(case.domain.ndim), 1, starts)


def _least(growth: Callable[[float], float], first: float, steepest: float) -> float:
    """Of λ(μ)/μ, which falls and then rises. `first` is a slope to start from."""
    if not (at_rest := growth(0.0)) > 0:
        raise NoGrowth("it does not grow")
    found: dict[float, float] = {}

    def speed(logarithm: float) -> float:
        if logarithm not in found:
            found[logarithm] = 1e30
            with suppress(ParsimError, NoSolution):  # so steep a wave outgrows any rarity
                found[logarithm] = min(growth(math.exp(logarithm)) / math.exp(logarithm), 1e30)
        return found[logarithm]

    place, stride = math.log(first), 0.9
    for _ in range(100):
        if speed(place) >= 1e30 or speed(place - stride) < speed(place):
            place -= stride
        elif speed(place + stride) < speed(place) and math.exp(place) < steepest:
            place += stride
        elif abs(growth(math.exp(place)) - at_rest) < 1e-9 * at_rest:
            raise NoSpeed("it does not move")
        else:
            ends = place - stride, place + stride
            return float(minimize_scalar(speed, bounds=ends, options={"xatol": 1e-4}).fun)
    raise NoSpeed("its front keeps accelerating")


def spreading_speed(rare: Rare, make: MakeRare, comm: Comm) -> float:
    case, group, domain = rare.case, rare.group, rare.case.domain
    means = rare.landscape.integrals(rare.u) / rare.landscape.area
    starts = [sympy.Float(0.0 if i in group.absent else mean) for i, mean in enumerate(means)]
    everyone = [case.species[i].walls for i in (*group.members, *group.residents)]
    is_boundless = all(w.is_shut for walls in everyone for pair in walls.sides[1:] for w in pair)
    if (
        is_boundless
        and domain.habitat is None
        and all(is_uniform_along(case, a) for a in range(domain.ndim))
    ):
        kernels = [t for t in case.nonlocal_terms() if t.has(*map(sym.species, group.members))]
        if any(waves.has_fat_tail(case, term) for term in kernels):
            raise NoSpeed("its kernel has a fat tail, so a front keeps accelerating")

        def uniform_growth(slope: float) -> float:
            with ExitStack() as cleanup:
                if (wave := _one_cell(case, group, slope, starts)) is None:
                    return math.inf
                return (
                    make(wave, group._replace(is_infection=False), mpi.COMM_SELF, cleanup)
                    .principal()
                    .growth
                )

        return _least(uniform_growth, 1 / domain.lengths[0], 1e4 / domain.spacing[0])
    if not (domain.is_periodic(0) or is_uniform_along(case, 0)):
        raise NoSpeed("the landscape is neither uniform nor periodic along x")
    with ExitStack() as cleanup:
        if not domain.is_periodic(0):
            is_wide = any(each.velocity for each in case.species) or case.nonlocal_terms()
            cells = max(_CELLS_ALONG, 3 * comm.size) if is_wide else max(3, comm.size)
            strip = _periodic(case, range(1), cells, starts)
            rare = make(strip, group._replace(is_infection=False), comm, cleanup)
        if not isinstance(rare, RareAtRest) or rare.linearised(cleanup).has_far_terms:
            raise NoSpeed(
                "with seasons, events or kernels, it is found only in a uniform landscape"
            )
        if domain.is_periodic(0) and (shape := domain.shape[0]) < _CELLS_ALONG:
            raise NoSpeed(f"{shape} cells along x are too few to tell")

        def growth(slope: float, strip: RareAtRest = rare) -> float:
            with ExitStack() as own:
                jacobian = strip.linearised(own, slope)
                gain = strip.unknowns.peak(np.maximum(jacobian(np.ones(strip.unknowns.size)), 0))
                return eigen.principal(jacobian, above=gain).growth

        return _least(growth, 1 / domain.lengths[0], 1 / domain.spacing[0])
