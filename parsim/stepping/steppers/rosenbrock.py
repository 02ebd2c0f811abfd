"""This stepper carries out the linearly implicit schemes of `schemes/rosenbrock.py`."""

import functools
from collections.abc import Iterator

import numpy as np
from sympy import Expr

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.kernels import arrays
from parsim.kernels.pointwise import Pointwise
from parsim.model import jacobian
from parsim.model.case import Case
from parsim.operators.equation import Equation
from parsim.operators.modes import SampledModes
from parsim.parallel.needs import Fields, Needs
from parsim.schemes.rosenbrock import RosenbrockW
from parsim.solvers.linearised import LinearisedSolver
from parsim.stepping import work
from parsim.stepping.steppers.base import Calls, Stepper
from parsim.stepping.system import Stiffness, System


@functools.lru_cache(16)
def _drifts(reactions: tuple[Expr, ...]) -> dict[int, Expr]:
    """Returns ∂f/∂t for each species whose reaction depends on the time."""
    slopes = {i: jacobian.derivative(f, sym.TIME) for i, f in enumerate(reactions)}
    return {i: slope for i, slope in slopes.items() if slope != 0}


def _slopes(case: Case) -> tuple[jacobian.Entries, dict[int, Expr]]:
    """Returns the entries of the reactions' Jacobian, and their derivatives in time."""
    return jacobian.of_reactions(case).local, _drifts(case.reactions)


class RosenbrockStepper(Stepper):
    """Takes Rosenbrock steps, with A the reactions' Jacobian plus L at the start of the step.

    Advection, nonlocal terms and the change of D with density stay out of A, and so are explicit.
    """

    @staticmethod
    def needs(case: Case) -> Iterator[Needs]:
        entries, drifts = _slopes(case)
        yield {
            "increments": Fields(case.scheme.stored_states(True) * len(case.species)),
            "slopes": Fields(len(entries) + len(drifts)),
        }
        yield from Equation.rate_needs(case)
        yield from LinearisedSolver.suited_to(case).needs(case)

    @staticmethod
    def calls(case: Case) -> Calls:
        stages = case.scheme.stored_states(True)
        return Calls(rates=stages, sweeps=stages if case.diffusing else 0)

    @staticmethod
    def work(case: Case, cells: float, h: float, stiffness: Stiffness) -> float:
        assert isinstance(case.scheme, RosenbrockW)
        spread, stages = case.scheme.gamma * h * stiffness.diffusion, len(case.scheme.weights)
        factorise, solve = LinearisedSolver.suited_to(case).work(case, cells, spread)
        sums = 2 * work.passes(case, 2)
        return (
            factorise
            + work.passes(case, len(case.species))
            + stages * (work.rate(case) + solve + sums)
        )

    def __init__(self, system: System) -> None:
        super().__init__(system)
        scheme = self._case.scheme
        assert isinstance(scheme, RosenbrockW)
        self._gamma, self._table = scheme.gamma, scheme.increments
        increments = self._block.allocate(self._needs["increments"])
        self._increments = list(increments.reshape(-1, len(self._case.species), self._block.size))
        self._state_terms = list(map(self._terms, self._table.states))
        self._carried_terms = list(map(self._terms, self._table.carried))
        entries, drifts = _slopes(self._case)
        self._slopes = self._block.allocate(self._needs["slopes"])
        self._entries = self._slopes[: len(entries)]
        self._drifts = dict(zip(drifts, self._slopes[len(entries) :], strict=True))
        slopes = system.equation.masked(
            [sym.finite_or_zero(e) for e in (*entries.values(), *drifts.values())]
        )
        self._kernel = Pointwise(slopes, system.landscape.inputs) if slopes else None
        self._modes = SampledModes(system.landscape, list(entries))
        self._solver = LinearisedSolver.suited_to(self._case)(
            system.equation.diffusion, list(entries)
        )

    def _terms(self, weights: np.ndarray) -> list[tuple[float, Array]]:
        return [(w, each) for w, each in zip(weights.tolist(), self._increments, strict=True) if w]

    def step(self, t: float, u: Array, h: float, out: Array) -> None:
        """Takes a step. Until the end, `out` serves as work space for each stage's state."""
        system, table, stage = self._system, self._table, u
        for p, increment in enumerate(self._increments):
            if p:
                arrays.combine(stage := out, [(1.0, u), *self._state_terms[p]])
            system.rate(t + h * float(table.times[p]), stage, increment)
            if p == 0:
                if self._kernel:
                    self._kernel(u, system.within_step(t), self._slopes)
                self._solver.factorise(self._gamma * h, self._entries)
            arrays.combine(increment, self._carried_terms[p], keep=self._gamma * h)
            for i, drift in self._drifts.items():
                arrays.combine(increment[i], [(table.drifts[p] * h * h, drift)], keep=1.0)
            self._solver.solve(increment)
        arrays.combine(out, [(1.0, u), *self._terms(table.weights)])

    def hidden_rate(self) -> float:
        return self._modes.fastest(self._entries)

    def errors(self, h: float) -> Iterator[Array]:
        *others, (own, last) = self._terms(self._table.error)
        arrays.combine(last, others, keep=own)
        yield last
