"""These steppers carry out the explicit Runge-Kutta schemes."""

import math
from collections.abc import Iterator

import numpy as np

from parsim.array_types import Array
from parsim.casefile.rules import check_explicit_step
from parsim.kernels import arrays
from parsim.model.case import Case
from parsim.operators.diffusion.coefficients import Diffusion
from parsim.operators.diffusion.stencil import Stencil
from parsim.operators.equation import Equation
from parsim.parallel.needs import Fields, Needs
from parsim.schemes.explicit import ExplicitScheme
from parsim.schemes.stages import Stages
from parsim.stepping import work
from parsim.stepping.steppers.base import Calls, Stepper
from parsim.stepping.system import Stiffness, System

# A stiffness that can change may grow by this factor within a step.
_MARGIN = 1.1
# A fixed step that met a larger diffusivity than it allowed for is retaken, up to this many times
# in all. An unstable attempt can meet any value, so each raises the allowance by at most the
# second.
_MOST_ATTEMPTS, _MOST_RISE = 4, 8
# This bound on h·λ keeps the number of parts of a step finite.
_MOST_REACH = 1e9
# In the model of cost, loading, storing and the error estimate count as this many stages, and a
# stage has this many nanoseconds of overhead.
_OTHER_PASSES, _STAGE_OVERHEAD = 4, 100


def _reach(h: float, stiffness: Stiffness, changes: bool) -> float:
    """Returns how far h·λ reaches down the negative axis. `changes` says whether D can change."""
    return h * ((_MARGIN if changes else 1.0) * stiffness.diffusion + _MARGIN * stiffness.reaction)


class ExplicitStepper(Stepper):
    """Steps any equation, with one call of its rate and one sum for each stage."""

    @classmethod
    def suited_to(cls, case: Case) -> type[Stepper]:
        return StencilStepper if Equation.is_stencil(case) else cls

    @staticmethod
    def needs(case: Case) -> Iterator[Needs]:
        yield {"states": Fields(case.scheme.stored_states(True) * len(case.species))}
        yield from Equation.rate_needs(case)

    @staticmethod
    def calls(case: Case) -> Calls:
        assert isinstance(case.scheme, ExplicitScheme)
        surveys = case.time.dt is not None and case.diffusivity_changes
        return Calls(rates=case.scheme.stage_count(0.0), surveys=surveys)

    @staticmethod
    def work(case: Case, cells: float, h: float, stiffness: Stiffness) -> float:
        assert isinstance(case.scheme, ExplicitScheme)
        return case.scheme.stage_count(h * sum(stiffness)) * (
            work.rate(case) + work.passes(case, 2)
        )

    def __init__(self, system: System) -> None:
        super().__init__(system)
        scheme = self._case.scheme
        assert isinstance(scheme, ExplicitScheme)
        self._scheme, self._diffusion = scheme, system.equation.diffusion
        self._allocate()

    def _allocate(self) -> None:
        states = self._block.allocate(self._needs["states"])
        self._slots = list(states.reshape(-1, len(self._case.species) * self._block.size))

    def step(self, t: float, u: Array, h: float, out: Array) -> None:
        system, changes = self._system, self._diffusion.changes
        if self._case.time.dt is None:  # Step control keeps h within the stability limit.
            self._run(self._scheme.stages(_reach(h, system.expected, changes)), t, u, h, out)
            return
        stiffness = system.diffusion_stiffness(t, u)
        for _ in range(_MOST_ATTEMPTS):
            self._in_parts(_reach(h, Stiffness(stiffness, 0.0), changes), t, u, h, out)
            if not changes or system.met_stiffness <= _MARGIN * stiffness:
                break
            stiffness = min(system.met_stiffness, _MOST_RISE * stiffness or math.inf)

    def _in_parts(self, reach: float, t: float, u: Array, h: float, out: Array) -> None:
        """Takes a fixed step. If that is too long to be stable, it is divided or refused."""
        count = 1
        if self._scheme.divides_long_steps:
            count = max(1, math.ceil(min(reach, _MOST_REACH) / self._scheme.stability_limit))
        elif self._case.diffusing:
            check_explicit_step(
                self._case, np.array([self._diffusion.largest(self._case.diffusing)])
            )
        for part in range(count):
            start = out.copy() if part else u
            self._run(
                self._scheme.stages(reach / count), t + part * h / count, start, h / count, out
            )

    def _run(self, stages: Stages, t: float, u: Array, h: float, out: Array) -> None:
        self._stages = stages
        states = [
            u.reshape(-1),
            *(self._slots[slot] for slot in stages.slots[1:-1]),
            out.reshape(-1),
        ]
        for j, ((weights, rate), time) in enumerate(
            zip(stages.stages, stages.times.tolist(), strict=True)
        ):
            last, new = states[j], states[j + 1]
            self._system.rate(t + h * time, last.reshape(u.shape) if j else u, new.reshape(u.shape))
            arrays.combine_stage(new, h * rate, last, [(w, states[k]) for k, w in weights.items()])
        self._states, self._shape = states, u.shape

    def errors(self, h: float) -> Iterator[Array]:
        states, estimate = self._states, self._slots[self._stages.slots[-1]]
        terms = [(w, states[k]) for k, w in self._stages.error.items()]
        arrays.combine_changes(estimate, states[-1], 0.0, terms)
        yield estimate.reshape(self._shape)


class StencilStepper(ExplicitStepper):
    """Steps local reactions with a fixed diffusivity. Each stage is one pass over the live
    cells.
    """

    @staticmethod
    def needs(case: Case) -> Iterator[Needs]:
        yield {"estimate": Fields(0 if case.time.dt else len(case.species))}
        yield from Diffusion.needs(case, case.diffusing)
        yield Stencil.needs(case, case.scheme.stored_states(True))

    @staticmethod
    def work(case: Case, cells: float, h: float, stiffness: Stiffness) -> float:
        assert isinstance(case.scheme, ExplicitScheme)
        stages = case.scheme.stage_count(h * sum(stiffness))
        return (stages + _OTHER_PASSES) * (work.STAGE * cells * len(case.species) + _STAGE_OVERHEAD)

    def _allocate(self) -> None:
        self._estimate = self._block.allocate(self._needs["estimate"])
        self._stencil = self._system.equation.stencil(self._scheme.stored_states(True))

    def _run(self, stages: Stages, t: float, u: Array, h: float, out: Array) -> None:
        self._stages = stages
        self._system.note_diffusion(t, u)
        self._stencil.step(stages, t, u, h, out, self._system.window)

    def errors(self, h: float) -> Iterator[Array]:
        self._stencil.error(self._stages, self._estimate)
        yield self._estimate
