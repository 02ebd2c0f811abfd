"""A validated case as immutable data, with the facts that follow from it symbolically.

`casefile/` builds a `Case`, and every other package reads one. Species are known by their index,
and formulas are SymPy expressions in the symbols of `expressions/symbols.py`. `Case.formulas` lists
all of them.
"""

import bisect
import html
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import ClassVar

import numpy as np
from sympy import Expr, S

from parsim.array_types import Array
from parsim.errors import InputError
from parsim.expressions import symbols as sym
from parsim.expressions.evaluate import evaluate
from parsim.expressions.piecewise import PiecewiseLinear
from parsim.expressions.scope import TAILS
from parsim.inputs.dates import Calendar
from parsim.inputs.files import content_name
from parsim.inputs.maps.request import MapFile
from parsim.inputs.place import Place
from parsim.model.equations import Equations
from parsim.model.roles import Role
from parsim.model.series import SeriesFile
from parsim.model.source import Key, Source
from parsim.model.walls import Side, Walls
from parsim.schedule import SAME_TIME, tidy
from parsim.schemes import automatic
from parsim.schemes.base import Scheme
from parsim.schemes.catalogue import SCHEMES

# The role of each key of a species that holds a term of its equation.
_TERM_ROLES = {
    "reaction": Role.REACTION,
    "noise": Role.NOISE,
    "diffusion": Role.COEFFICIENT,
    "motility": Role.COEFFICIENT,
    "velocity": Role.COEFFICIENT,
    "walls": Role.WALL,
}
# An eigenvalue whose imaginary part is below this share of it is real but for rounding.
_REAL_ENOUGH = 1e-6


@dataclass(frozen=True)
class Species:
    """One species, with the terms of its equation:

        ∂u/∂t + ∇·(u·velocity) = Σ_j ∇·(diffusion[j]·∇u_j) + ∇²(motility·u) + reaction + noise

    The right side also has `shear` and `wall_source`, which schemes take with the reaction. For a
    steady species all these terms are 0. Its real terms are those of `balance`, and they add up to
    0 at every instant.
    """

    name: str
    reaction: Expr  # with old(...) still marked
    diffusion: tuple[Expr, ...]  # this species' row of the matrix
    motility: Expr  # 0, or something that varies by place or density
    velocity: tuple[Expr, ...]  # empty if it is not carried
    initial: Expr
    walls: Walls
    noise: Expr
    noise_per_cell: bool

    shear: Expr = S.Zero  # the mixed derivatives that come from off the diagonal of a tensor
    wall_source: Expr = S.Zero  # see `wall_sources.py`
    lumped_coupling: Expr = S.Zero  # for a warning alone; see `WallValues.lumped_couplings`
    balance: "Species | None" = None
    wall_keys: tuple[tuple[Side, Key], ...] = field(default=(), compare=False)  # what set each wall

    def terms(self) -> Iterator[tuple[str, Expr]]:
        """Yields each term of the equation, with the key that sets it in a case file."""
        yield from {"reaction": self.reaction, "noise": self.noise}.items()
        yield from (("diffusion", entry) for entry in (*self.diffusion, self.shear))
        yield from {"motility": self.motility, "walls": self.wall_source}.items()
        yield from (("velocity", component) for component in self.velocity)

    def at_rest(self) -> "Species":
        """Returns a copy in which every term is 0."""
        terms = dict.fromkeys(("reaction", "motility", "noise", "shear", "wall_source"), S.Zero)
        return replace(self, **terms, diffusion=(S.Zero,) * len(self.diffusion), velocity=())


@dataclass(frozen=True)
class Event:
    """One table of [[events]].

    A timed event is due at `times`, or at `first` + k·`every` up to `last`. If it has a condition
    `when`, it fires only if that holds too. An event that is not timed fires at the moment when its
    condition becomes true, between `first` and `last`.
    """

    every: float | None
    times: tuple[float, ...]
    when: Expr | None
    changes: Mapping[int, Expr]  # the new density, by species
    first: float
    last: float
    once: bool
    stops: bool

    @property
    def is_timed(self) -> bool:
        return bool(self.every or self.times)

    def after(self, t: float) -> float:
        """Returns the first due time that is clearly later than t, or infinity if there is none."""
        later = t + SAME_TIME * abs(t)
        due = self.times[bisect.bisect_right(self.times, later) :][:1] or (math.inf,)
        if self.every:
            count = max(0, math.floor((later - self.first) / self.every) + 1)
            due = (tidy(self.first + count * self.every),)
        return due[0] if due[0] <= self.last * (1 + SAME_TIME) else math.inf


@dataclass(frozen=True)
class Domain:
    """A box divided into `cells` along each axis.

    The grid's points are the centres of the cells or, with `nodes`, their corners.
    """

    bounds: tuple[tuple[float, float], ...]
    cells: tuple[int, ...]
    boundary: tuple[str, ...]  # by axis, as the case file says it; operators ask a species' walls
    walls: Walls  # for what belongs to no one species: coefficients, and the operands of grad
    nodes: bool = False
    garvie_corners: bool = False
    habitat: Expr | None = None
    place: Place | None = None  # with domain.like or crs
    # A case with no [domain] has no space. It is solved in a single cell of size 1.
    has_space: bool = True

    @property
    def ndim(self) -> int:
        return len(self.cells)

    @property
    def lengths(self) -> tuple[float, ...]:
        return tuple(high - low for low, high in self.bounds)

    @cached_property
    def spacing(self) -> tuple[float, ...]:
        return tuple(length / n for length, n in zip(self.lengths, self.cells, strict=True))

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points along each axis.

        On a periodic axis the last node is the same as the first, and is left out.
        """
        return tuple(n + self.has_wall_nodes(axis) for axis, n in enumerate(self.cells))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def is_periodic(self, axis: int) -> bool:
        return not self.walls.sides[axis]

    def has_wall_nodes(self, axis: int) -> bool:
        return self.nodes and not self.is_periodic(axis)

    @property
    def has_held_nodes(self) -> bool:
        """True if some points lie on a wall that holds their values."""
        return self.nodes and any(wall.level is not None for wall in self.walls)

    def coordinates(self, axis: int, part: slice = slice(None)) -> Array:
        """Returns the coordinates of the points along an axis, or along a part of it."""
        index = np.arange(*part.indices(self.shape[axis])) + (0.0 if self.nodes else 0.5)
        return self.bounds[axis][0] + index * self.lengths[axis] / self.cells[axis]

    def widths(self, axis: int) -> Array:
        """Returns the share of a whole cell that each point along an axis stands for."""
        widths = np.ones(self.shape[axis])
        if self.has_wall_nodes(axis):
            widths[[0, -1]] = 0.5
        return widths


@dataclass(frozen=True)
class Time:
    """The settings of the table [time]."""

    end: float
    dt: float | None  # None: chosen by error control
    scheme: str
    tolerance: float
    calendar: Calendar | None = None

    TOLERANCE: ClassVar[float] = 1e-4

    def date(self, t: float) -> str:
        """Returns the date at time t as ISO text. The text is empty if the case has no origin."""
        when = self.calendar and self.calendar.date(t)
        return when.isoformat().removesuffix("T00:00:00") if when else ""


@dataclass(frozen=True)
class Method:
    """The settings of the table [method]."""

    laplacian_order: int
    spectral: bool  # the exact symbol k², with the limits of order 4
    solver: str
    tolerance: float
    petsc_options: str
    splitting_speed: float
    positivity: bool
    splits_winds: bool = False  # Winds too take the Lax-Friedrichs splitting, and are not upwinded.

    TOLERANCE: ClassVar[float] = 1e-12


@dataclass(frozen=True)
class Output:
    """The settings of the table [output]."""

    every: float | None
    times: tuple[float, ...]
    totals_every: float | None
    checkpoint_every: float | None
    checkpoint_minutes: float
    tracked: Mapping[str, Expr]  # further columns of the totals
    arrivals: Mapping[str, Expr]  # conditions, whose first times are further fields
    observed: tuple[tuple[Key, Expr], ...] = ()  # what a fit reads, each with its key


@dataclass(frozen=True)
class Map(MapFile):
    """One entry of [maps].

    For a map that changes, `clock` gives the share of the way from one slice to the next at any
    time. It has one piece for each slice.
    """

    clock: PiecewiseLinear | None = None
    delay: float = 0.0  # For `past` of a map, the clock is later than `times` by this much.


@dataclass(frozen=True, repr=False)
class Case:
    """A model with its domain, method and outputs.

    `parsim.load` makes one, and every function that takes a case accepts it. It cannot be changed:
    to vary it, pass `settings` to such a function. `names` lists the species, `parameters` gives
    the parameters' values, and `notes` holds the warnings from reading it.
    """

    title: str
    seed: int
    parameters: Mapping[str, float]  # in the order of their symbols
    species: tuple[Species, ...]
    weightings: tuple[Expr, ...]  # the radial kernels that the case file declares
    maps: tuple[Map, ...]
    series: tuple[SeriesFile, ...]
    events: tuple[Event, ...]
    domain: Domain
    time: Time
    method: Method
    output: Output
    new_infections: Mapping[int, Expr]  # by infected species
    period: float | None  # of the seasons
    source: Source = field(compare=False)
    notes: tuple[str, ...] = field(compare=False, default=())
    idle_parameters: frozenset[str] = field(compare=False, default=frozenset())  # reach no equation

    def __repr__(self) -> str:
        return f"<Case {self.title!r}: {', '.join(self.names)} on {self.domain.shape} points>"

    def _repr_html_(self) -> str:
        return f"<p><strong>{html.escape(self.title)}</strong></p>{self.equations.html()}"

    @property
    def equations(self) -> Equations:
        """The model, typeset. It has the methods `html` and `markdown`."""
        walls = {each.name: each.wall_keys for each in self.species}
        boundary = self.domain.boundary if self.domain.has_space else ()
        return Equations(self.source, self.parameters, walls, boundary)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(species.name for species in self.species)

    @cached_property
    def candidates(self) -> dict[str, str]:
        """The names of the schemes that a run may use, each with the reason.

        A run starts with the first of them.
        """
        if self.time.scheme != automatic.AUTO:
            return {self.time.scheme: "it is set"}
        method, groups = self.method, self.diffusion_groups
        matrices = (self.diffusion_matrix(group) for group in groups if len(group) > 1)
        spectra = (np.linalg.eigvals(matrix) for matrix in matrices if matrix is not None)
        by_transforms = bool(groups) and not any(map(self.why_no_transform, groups))
        traits = automatic.Traits(
            diffuses=bool(groups),
            is_advected=any(species.velocity for species in self.species),
            is_spectral=method.spectral,
            chooses_solver=method.solver != "auto" or bool(method.petsc_options),
            has_complex_diffusion=any((abs(d.imag) > _REAL_ENOUGH * abs(d)).any() for d in spectra),
            has_fast_transforms=by_transforms and self.domain.ndim > 1,
        )
        return automatic.candidates(traits)

    @cached_property
    def scheme(self) -> Scheme:
        return SCHEMES[next(iter(self.candidates))]

    def with_scheme(self, name: str) -> "Case":
        return (
            self
            if name == self.time.scheme
            else replace(self, time=replace(self.time, scheme=name))
        )

    @cached_property
    def parameter_values(self) -> dict[Expr, float]:
        return {sym.parameter(i): value for i, value in enumerate(self.parameters.values())}

    def value(self, constant: Expr) -> float:
        """Evaluates an expression that depends on the parameters alone."""
        return float(evaluate(constant, self.parameter_values))

    def error(self, key: str, problem: str) -> InputError:
        """Makes an error that names a dotted key, and the file and line that set it."""
        return self.source.error(tuple(key.split(".")), problem)

    def _list_formulas(self) -> Iterator[tuple[Role, Key, Expr]]:
        """Yields every expression of the case. A feature that brings new ones adds them here."""
        for each in self.species:
            yield Role.INITIAL, ("species", each.name, "initial"), each.initial
        for each in self.species:
            for key, term in each.terms():
                yield _TERM_ROLES[key], ("species", each.name, key), term
        for each in self.species:
            for key, term in each.balance.terms() if each.balance else ():
                yield Role.BALANCE, ("species", each.name, key), term
        for number, event in enumerate(self.events, 1):
            for i, density in event.changes.items():
                yield Role.EVENT_CHANGE, ("events", str(number), "set", self.names[i]), density
            if event.when is not None:
                yield Role.EVENT_CONDITION, ("events", str(number), "when"), event.when
        for name, tracked in self.output.tracked.items():
            yield Role.TRACKED, ("output", "track", name), tracked
        for name, condition in self.output.arrivals.items():
            yield Role.ARRIVAL, ("output", "arrival", name), condition
        for at, observed in self.output.observed:
            yield Role.OBSERVED, at, observed
        if self.domain.habitat is not None:
            yield Role.HABITAT, ("domain", "habitat"), self.domain.habitat
        for i, rate in self.new_infections.items():
            yield Role.NEW_INFECTIONS, ("analysis", "new_infections", self.names[i]), rate

    @cached_property
    def _formulas(self) -> tuple[tuple[Role, Key, Expr], ...]:
        return tuple(self._list_formulas())

    def formulas(self, roles: Role = Role.RUN) -> list[tuple[Key, Expr]]:
        """Returns the expressions that have one of these roles, each with its key in the file."""
        return [(key, formula) for role, key, formula in self._formulas if role in roles]

    def expressions_of(self, roles: Role) -> tuple[Expr, ...]:
        """Returns the expressions that have one of these roles, without their keys."""
        return tuple(formula for _, formula in self.formulas(roles))

    def terms(self) -> list[tuple[Key, Expr]]:
        """Returns the terms of the equations that a scheme steps, each with its key."""
        return self.formulas(Role.STEPPED)

    @cached_property
    def expressions(self) -> tuple[Expr, ...]:
        """The terms of the equations that a scheme steps, without their keys."""
        return self.expressions_of(Role.STEPPED)

    @property
    def fields(self) -> tuple[str, ...]:
        """The names of the fields in a snapshot, apart from the habitat."""
        return (*self.names, *self.output.arrivals)

    def slice_at(self, symbol: Expr, t: float) -> int:
        """Returns the number of the time slice that a map's symbol stands for at time t."""
        if (clock := (spec := self.maps[symbol.index]).clock) is None:
            return 0
        return (clock.index(t) + isinstance(symbol, sym.NextMapValue)) % len(spec.times)

    def nonlocal_terms(self, kind: type = sym.Nonlocal) -> list[Expr]:
        """Lists the nonlocal terms in all that a run evaluates, inner ones first."""
        return sym.nonlocal_terms(self.expressions_of(Role.RUN), kind)

    @cached_property
    def steady(self) -> tuple[int, ...]:
        """The indices of the steady species."""
        return tuple(i for i, species in enumerate(self.species) if species.balance)

    @cached_property
    def balances(self) -> "Case":
        """A copy of the case in which only the steady species have terms.

        Its scheme is implicit in diffusion, so that it gets the solvers that their equations need.
        """
        species = tuple(each.balance or each.at_rest() for each in self.species)
        time = replace(self.time, dt=None, scheme="imex-euler")
        return replace(self, species=species, time=time)

    @cached_property
    def with_balances_as_rates(self) -> "Case":
        """A copy of the case in which each steady species is an ordinary one with
        the same terms.
        """
        return replace(self, species=tuple(each.balance or each for each in self.species))

    @cached_property
    def has_rates(self) -> bool:
        """False if nothing changes between events."""
        return not self.events or any(term != 0 for _, term in self.terms())

    @cached_property
    def delays(self) -> dict[int, list[float]]:
        """For each species that `past` reads, its positive delays from the shortest up."""
        terms = sym.terms_reaching(self.expressions_of(Role.RUN), sym.Reach.PAST)
        pairs = sorted({(term.operand.index, self.value(term.delay)) for term in terms})
        return {i: [delay for j, delay in pairs if j == i and delay] for i, delay in pairs if delay}

    @cached_property
    def files(self) -> dict[Key, tuple[Path, str]]:
        """The files that the case reads. Each key gives the path, and the name of a run's copy."""
        paths: dict[Key, Path] = {}
        for each in self.maps:
            is_list = isinstance(self.source.get(at := ("maps", each.name, "file")), list)
            paths |= {(*at, str(k)) if is_list else at: p for k, p in enumerate(each.paths, 1)}
        paths |= {("series", each.name, "file"): each.path for each in self.series}
        return {key: (path, content_name(path)) for key, path in paths.items()}

    @cached_property
    def diffusion_groups(self) -> tuple[tuple[int, ...], ...]:
        """The diffusing species, grouped so that cross-diffusion acts only within a group."""
        groups: list[set[int]] = []
        for i in range(len(self.species)):
            if linked := {j for j in range(len(self.species)) if self.diffusivity(i, j) != 0}:
                touching = [group for group in groups if group & (linked | {i})]
                groups = [group for group in groups if group not in touching]
                groups.append(linked.union({i}, *touching))
        return tuple(sorted(tuple(sorted(group)) for group in groups))

    @cached_property
    def diffusing(self) -> tuple[int, ...]:
        return tuple(sorted(i for group in self.diffusion_groups for i in group))

    @cached_property
    def reactions(self) -> tuple[Expr, ...]:
        """For each species, all that schemes take as its reaction, with old(w) read as w."""
        return tuple(sym.without_old(s.reaction) + s.shear + s.wall_source for s in self.species)

    @cached_property
    def amplifying_terms(self) -> tuple[Expr, ...]:
        """The expressions that could make a rounding error grow: reactions, and events' results."""
        changes = self.expressions_of(Role.EVENT_CHANGE)
        return (*(species.reaction for species in self.with_balances_as_rates.species), *changes)

    @cached_property
    def noisy(self) -> tuple[int, ...]:
        """The indices of the species that have noise."""
        return tuple(i for i, species in enumerate(self.species) if species.noise != 0)

    def diffusivity(self, i: int, j: int) -> Expr:
        """Returns what multiplies ∇²u_j in the equation of species i, motility included."""
        entry, motility = self.species[i].diffusion[j], self.species[i].motility
        return entry + motility if i == j and motility != 0 else entry

    def tensor(self, i: int, j: int) -> list[list[Expr]]:
        """Returns `diffusivity(i, j)` as a matrix over the axes, with any off-diagonal entries."""
        axes = range(self.domain.ndim)
        rows = [[sym.along(self.diffusivity(i, j), a) * int(a == b) for b in axes] for a in axes]
        for u, entry, a, b in (term.args for term in self.species[i].shear.atoms(sym.Shear)):
            if u.index == j:
                rows[a][b] = rows[b][a] = entry
        return rows

    def diffusivities(self, group: tuple[int, ...]) -> list[Expr]:
        """Returns the group's block of the diffusion matrix, flattened row by row."""
        return [self.diffusivity(i, j) for i in group for j in group]

    def diffusion_key(self, group: tuple[int, ...]) -> str:
        """Returns the key that a message about the group's diffusion should point to."""
        at = ("species", self.names[group[0]])
        return ".".join(
            (*at, "diffusion" if self.source.get((*at, "motility")) is None else "motility")
        )

    @cached_property
    def diffusivity_changes(self) -> bool:
        return any(map(sym.varies_in_time, self.diffusivities(self.diffusing)))

    def diffusion_matrix(self, group: tuple[int, ...]) -> Array | None:
        """Returns the group's block of D as numbers, or None if it is not constant."""
        entries = self.diffusivities(group)
        plain = all(sym.is_constant(entry) and not entry.has(sym.ByAxis) for entry in entries)
        if not plain or any(self.species[i].motility != 0 for i in group):
            return None
        return np.reshape([self.value(entry) for entry in entries], (len(group), len(group)))

    def why_no_transform(self, group: tuple[int, ...]) -> str:
        """Names what keeps transforms from diagonalising the group's diffusion, if
        anything does.
        """
        if self.domain.habitat is not None:
            return "a habitat"
        if self.domain.garvie_corners:
            return 'corners = "garvie"'
        walls = [self.species[i].walls for i in group]
        bases = [{each.basis(axis) for each in walls} for axis in range(self.domain.ndim)]
        if any(len(found) > 1 or None in found for found in bases):
            return "walls of different kinds"
        if not all(each.homogeneous for each in walls):
            return "walls at different values"
        if any(entry.has(sym.ByAxis) for entry in self.diffusivities(group)):
            return "a diffusivity by axis"
        return "a diffusivity that varies" if self.diffusion_matrix(group) is None else ""

    def weighting(self, number: int) -> Expr:
        """Returns a radial kernel as an expression in r = distance/radius, before scaling.

        Number 0 is the default kernel of `average`. Negative numbers are the built-in kernels of
        `disperse`, and positive ones count through the table [kernels].
        """
        if number in TAILS:
            return TAILS[number][1]
        return self.weightings[number - 1] if number else (1 - sym.DISTANCE**2) ** 3

    def free_name(self, name: str) -> str:
        """Returns a name for an axis, the time or the habitat in output, which no species has."""
        while name in self.names:
            name += "_"
        return name

    @property
    def axis_names(self) -> tuple[str, ...]:
        return tuple(self.free_name(axis) for axis in "xyz"[: self.domain.ndim])
