"""This module presents the equation and its solvers to the stages of one step."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.fields.landscape import Landscape
from parsim.kernels import arrays
from parsim.kernels.pointwise import Pointwise
from parsim.model import laplacian
from parsim.model.case import Case
from parsim.operators.advection.transport import AT_REST
from parsim.operators.equation import Equation, StepTerms
from parsim.operators.noise import Noise
from parsim.parallel.block import Extremes
from parsim.parallel.needs import Needs
from parsim.solvers import choice
from parsim.stepping.balances import Balances
from parsim.stepping.timeline import Timeline

# A field that goes further below 0 than this share of its peak is not a density, so advection does
# not keep it positive.
SIGNED = 1e-4


class Stiffness(NamedTuple):
    """The largest magnitudes of the eigenvalues of L, and of the reactions' Jacobian."""

    diffusion: float
    reaction: float


class System:
    """Computes the rates of u' = L u + N(u, t) within a step, and holds the solvers for L.

    Call `begin_step`, and then a rate at each stage. Unlike those of `Equation`, these rates change
    the stage that they are given: they clear the solvers' rounding error from it, and solve for its
    steady species.

    Attributes:
        solvers: One for each group of species that diffuse together.
        error_shares: By species, its solver's error as a share of the species' peak.
        courant: The fastest current that the step has met.
        met_stiffness: The largest magnitude of L's eigenvalues that the step has met.
    """

    @staticmethod
    def needs(case: Case, split: tuple[int, ...]) -> Iterator[Needs]:
        yield from Equation.needs(case, split)
        yield Noise.needs(case)
        yield from Balances.needs(case, split) if case.steady else ()
        yield from choice.needs(case, split)

    def __init__(self, landscape: Landscape, start: Array, like: "System | None" = None) -> None:
        """A system for another scheme of the same run is `like` the first, and shares its parts."""
        self.landscape, self.case, self.block = landscape, landscape.case, landscape.block
        self.balances: Balances | None = like.balances if like else None
        if self.case.steady and not like:
            self.balances = Balances(landscape, start)
        self.equation: Equation = like.equation if like else Equation(landscape, start)
        self.solvers = choice.make_solvers(landscape, start)
        self.expected = Stiffness(0.0, 0.0)  # Step control sets this for the next step.
        self._unit_stiffness = laplacian.spectral_radius(self.case)
        self._noise = Noise(self.equation) if self.case.noisy else None
        self.error_shares = [0.0] * len(start)
        for solver in self.solvers:
            for i in solver.group:
                self.error_shares[i] = solver.error_share
        # A solver's error in an empty region matters only if a reaction can amplify it.
        reacting = sym.indices(self.case.amplifying_terms, sym.Density)
        self._floor_shares = [
            share if i in reacting else 0.0 for i, share in enumerate(self.error_shares)
        ]
        self._limited = [
            i
            for i, species in enumerate(self.case.species)
            if species.velocity and self.case.method.positivity
        ]
        self.courant, self.met_stiffness = AT_REST, 0.0
        self._forcing: dict[int, Array] = {}
        self._is_adaptive = self.case.time.dt is None
        self.timeline: Timeline = (
            like.timeline if like else Timeline(landscape, switches_only=not self._is_adaptive)
        )

    @property
    def has_jumps(self) -> bool:
        """Whether a cell's rate can jump within a step."""
        carried = any(species.velocity for species in self.case.species)
        return carried or self.equation.has_thresholds or self.timeline.has_moving_switches

    def floors(self, ranges: Sequence[Extremes]) -> list[float]:
        """Returns for each species the magnitude below which a value is only a solver's error."""
        if not any(self._floor_shares):
            return self._floor_shares
        return [share * each.peak for share, each in zip(self._floor_shares, ranges, strict=True)]

    def draw_noise(self, t: float, u: Array, dt: float, number: int, share: float = 1.0) -> None:
        """Sets the forcing for the steps that follow, as `Noise.draw` gives it."""
        if self._noise:
            self._choose_side(t, dt)
            self._forcing = self._noise.draw(t, u, dt, number, share)

    def _choose_side(self, t: float, h: float) -> None:
        """Makes the series and the history take the side of any jump that this step is on."""
        self.landscape.set_time(t)
        if self.landscape.history:
            self.landscape.history.reference_time = t + h / 2

    def settle(self, t: float, u: Array, guess: Array) -> None:
        """Solves for the steady species of u."""
        if self.balances:
            self.balances.settle(t, u, guess)

    def begin_step(self, t: float, u: Array, h: float, ranges: list[Extremes]) -> None:
        """Prepares for a step of h from the state u at time t. `ranges` are those of u."""
        self._start, self.courant, self.met_stiffness = u, AT_REST, 0.0
        self.window = self.timeline.window(t, h)
        self._choose_side(t, h)
        if self.balances and self.timeline.has_switches:
            self.balances.settle(self.within_step(t), u, u)
        floors = enumerate(self.floors(ranges))
        self._floors = [(i, floor) for i, floor in floors if floor and ranges[i].low < floor]
        span = h * self.case.scheme.euler_share
        limited = {i: span for i in self._limited if -ranges[i].low <= SIGNED * ranges[i].high}
        settling, middle = h if self._is_adaptive else 0.0, t + h / 2
        self._terms = StepTerms(limited, self._forcing, settling, t, middle)

    def within_step(self, t: float) -> float:
        """Returns a stage's time, moved if need be to the step's side of any switch."""
        return min(max(t, self.window[0]), self.window[1])

    def freeze(self, t: float, stage: Array) -> None:
        """Has the solvers take D at the stage whose rate was last asked for."""
        for solver in self.solvers:
            solver.freeze(self.within_step(t), stage)
            stiffness = self._unit_stiffness * solver.largest_diffusivity
            self.met_stiffness = max(self.met_stiffness, stiffness)

    def note_diffusion(self, t: float, u: Array) -> None:
        """Brings the stencil's D up to date. Any nonlocal terms in it must be current."""
        self.equation.diffusion.update(self.within_step(t), u)
        self.met_stiffness = max(self.met_stiffness, self.equation.diffusion.stiffness)

    def diffusion_stiffness(self, t: float, u: Array) -> float:
        """Returns a bound on the magnitude of the stencil's eigenvalues at this state."""
        if self.equation.diffusion.changes:
            self.equation.nonlocal_fields.update(self.within_step(t), u)
        self.note_diffusion(t, u)
        return self.equation.diffusion.stiffness

    def _prepare(self, t: float, stage: Array) -> None:
        if self.case.scheme.multistep:  # Its steps are not cut at the rows of a series.
            self.landscape.set_time(t)
            self._terms = self._terms._replace(series_time=t)
        if stage is not self._start:
            # In an empty region, a ratio of two rounding errors could be of any size.
            for i, floor in self._floors:
                arrays.flush(stage[i], floor)
            self.settle(self.within_step(t), stage, self._start)

    def rate(self, t: float, stage: Array, out: Array) -> None:
        """Sets out = L u + N(u, t), at u = `stage`."""
        self._prepare(t, stage)
        courant = self.equation.rate(self.within_step(t), stage, out, self._terms)
        self.courant = max(self.courant, courant)
        self.met_stiffness = max(self.met_stiffness, self.equation.diffusion.stiffness)

    def explicit_rate(
        self, t: float, stage: Array, out: Array, reaction: Pointwise | None = None
    ) -> None:
        """Sets out = N(u, t), with `reaction` in place of the case's own if it is given."""
        self._prepare(t, stage)
        courant = self.equation.explicit_rate(
            self.within_step(t), stage, out, self._terms, reaction
        )
        self.courant = max(self.courant, courant)
