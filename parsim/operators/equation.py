"""This module computes the right side of the whole equation, discretised in space."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import sympy
from sympy import Expr

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.fields.landscape import Landscape
from parsim.kernels import arrays
from parsim.kernels.pointwise import Pointwise
from parsim.model.case import Case
from parsim.operators.advection.transport import AT_REST, Courant, Transport
from parsim.operators.diffusion.coefficients import Diffusion
from parsim.operators.diffusion.spectral import SpectralDiffusion
from parsim.operators.diffusion.stencil import Stencil
from parsim.operators.nonlocal_terms.nonlocal_fields import NonlocalFields
from parsim.operators.thresholds import MOVEMENT, blended, thresholds
from parsim.parallel.needs import Fields, Needs


class StepTerms(NamedTuple):
    """What a time step changes in the equation. The defaults leave the equation as it is.

    Attributes:
        limiter_steps: By species, a time within which advection may not empty a cell.
        forcing: By species, the noise, which is held constant over the step.
        settling: The time in which a density is brought onto a threshold that holds it.
        series_time: Series and changing maps continue their linear pieces from this time, so that a
            stage at the end of a step does not see the next piece. By default it is t.
        history_time: Delays read the smooth stretch of the past that they read at this time. By
            default it is t.
    """

    limiter_steps: Mapping[int, float] = {}
    forcing: Mapping[int, Array] = {}
    settling: float = 0.0
    series_time: float | None = None
    history_time: float | None = None


_NO_STEP = StepTerms()


def _movement_needs(case: Case) -> Needs:
    return {"movement": Fields(len(case.species))}


class Equation:
    """Computes u' = L u + N(u, t), where L is diffusion and N = reaction - ∇·(u v).

    States and rates are indexed [species, cell]. A rate depends on its arguments alone, and on the
    history if there are delays. It writes only to `out`, and earlier calls leave no trace in it.
    All ranks must call together.
    """

    @staticmethod
    def needs(case: Case, split: tuple[int, ...]) -> Iterator[Needs]:
        """Yields the arrays that `explicit_rate` needs."""
        yield from NonlocalFields.needs(case, split, case.expressions)
        if any(species.velocity for species in case.species):
            yield from Transport.needs(case, split)
        if case.time.dt is None and thresholds(case.reactions):
            yield _movement_needs(case)

    @staticmethod
    def is_stencil(case: Case) -> bool:
        """Returns whether the equation is only local reactions and diffusion that never changes."""
        blends = case.time.dt is None and thresholds(case.reactions)
        local = not (sym.nonlocal_terms(case.expressions) or case.steady)
        carried = any(species.velocity for species in case.species)
        return local and not (carried or blends or case.noisy or case.diffusivity_changes)

    @staticmethod
    def rate_needs(case: Case) -> Iterator[Needs]:
        """Yields the arrays that `rate` needs beyond those of `needs`."""
        yield from Diffusion.needs(case, case.diffusing)
        yield Stencil.needs(case, 1)

    def __init__(self, landscape: Landscape, start: Array) -> None:
        self.landscape, self.case = landscape, landscape.case
        species = self.case.species
        self.nonlocal_fields = NonlocalFields(landscape, start, self.case.expressions)
        self.reactions = self.masked(self.case.reactions)
        self.has_thresholds = bool(thresholds(self.reactions))
        self._transport = Transport(landscape) if any(each.velocity for each in species) else None

    @functools.cached_property
    def _reaction(self) -> Pointwise:
        return Pointwise(self.reactions, self.landscape.inputs)

    def masked(self, rates: Sequence[Expr]) -> list[Expr]:
        """Returns expressions that are the rates where densities can change, and 0 elsewhere."""
        return [self.landscape.where_live(sym.without_old(rate)) for rate in rates]

    @functools.cached_property
    def diffusion(self) -> Diffusion:
        """The coefficients of the stencil. It holds no species if the Laplacian is spectral."""
        return Diffusion(self.landscape, () if self.case.method.spectral else self.case.diffusing)

    def stencil(self, slots: int = 1) -> Stencil:
        """Makes a kernel for the reactions and L, which is the whole equation if `is_stencil`."""
        return Stencil(self.diffusion, self.case.reactions, slots)

    @functools.cached_property
    def _reaction_and_diffusion(self) -> Stencil:
        return self.stencil()

    @functools.cached_property
    def _diffusion_alone(self) -> Stencil:
        return Stencil(self.diffusion, [sympy.S.Zero] * len(self.reactions))

    @functools.cached_property
    def _spectral(self) -> SpectralDiffusion | None:
        return SpectralDiffusion(self.landscape) if self.case.method.spectral else None

    def _diffuse(self, stencil: Stencil, t: float, u: Array, out: Array) -> None:
        self.diffusion.update(t, u)
        stencil.rate(t, u, out)
        if self._spectral:
            self._spectral.add_to(out, u)

    @functools.cached_property
    def _blended(self) -> tuple[Pointwise, Array, Array]:
        """The kernel for `thresholds.blended`, the array of movement that it reads, and its
        step.
        """
        movement = self.landscape.block.allocate(_movement_needs(self.case)["movement"])
        self.landscape.inputs.fields.update({MOVEMENT(i): f for i, f in enumerate(movement)})
        inputs, scalars = self.landscape.inputs, self.landscape.scalars(1)
        rates = blended(self.case.reactions, sym.parameter(len(self.case.parameters)))
        return Pointwise(self.masked(rates), inputs), movement, scalars

    def rate(self, t: float, u: Array, out: Array, step: StepTerms = _NO_STEP) -> Courant:
        """Sets out = L u + N(u, t), and returns the speed of the fastest current."""
        self._set_time(t, step)
        if self.has_thresholds and step.settling:
            self._react(t, u, out, step, None)
            movement = self._blended[1]
            if self._transport:  # Advection is left out here, and added below with its limiter.
                self._diffuse(self._diffusion_alone, t, u, movement)
            out += movement
        else:
            self.nonlocal_fields.update(t, u)
            self._diffuse(self._reaction_and_diffusion, t, u, out)
        # Advection comes last, so that its limiter can allow for the other terms.
        return self._add_noise_and_advection(t, u, out, step)

    def use_linear_weights(self) -> None:
        """Turns off WENO's nonlinear weights, so that the rate has a derivative at any state."""
        if self._transport:
            self._transport.use_linear_weights(self.landscape)

    def nearby_rate(self, t: float, u: Array, out: Array) -> None:
        """Computes `rate`, but keeps the long-range terms and the splitting speeds as they were.

        Each cell then depends only on its stencil, as a sparse Jacobian by differences needs.
        """
        self._set_time(t, _NO_STEP)
        self.nonlocal_fields.update(t, u, near_only=True)
        self._diffuse(self._reaction_and_diffusion, t, u, out)
        if self._transport:
            self._transport.add_to(out, t, u, {}, same_speeds=True)

    def explicit_rate(
        self,
        t: float,
        u: Array,
        out: Array,
        step: StepTerms = _NO_STEP,
        reaction: Pointwise | None = None,
    ) -> Courant:
        """Sets out = N(u, t), with `reaction` in place of the case's own if it is given."""
        self._set_time(t, step)
        self._react(t, u, out, step, reaction)
        return self._add_noise_and_advection(t, u, out, step)

    def _set_time(self, t: float, step: StepTerms) -> None:
        self.landscape.set_time(t if step.series_time is None else step.series_time)
        if history := self.landscape.history:
            history.reference_time = t if step.history_time is None else step.history_time

    def _react(
        self, t: float, u: Array, out: Array, step: StepTerms, reaction: Pointwise | None
    ) -> None:
        self.nonlocal_fields.update(t, u)
        if self.has_thresholds and step.settling:
            reaction, movement, scalars = self._blended
            scalars[0] = step.settling
            self._diffuse(self._diffusion_alone, t, u, movement)
            self._add_noise_and_advection(t, u, movement, _NO_STEP)
        (reaction or self._reaction)(u, t, out)

    def _add_noise_and_advection(self, t: float, u: Array, rate: Array, step: StepTerms) -> Courant:
        """Adds noise - ∇·(u v) to `rate`. The nonlocal terms must be up to date."""
        for i, forcing in step.forcing.items():
            arrays.combine(rate[i], [(1.0, forcing)], keep=1.0)
        if self._transport is None:
            return AT_REST
        courant = self._transport.add_to(rate, t, u, step.limiter_steps)
        if self.landscape.live is not None:
            rate *= self.landscape.live
        return courant
