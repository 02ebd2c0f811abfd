"""This stepper carries out the implicit-explicit Runge-Kutta pairs of `schemes/imex.py`."""

import functools
from collections.abc import Iterator

import numpy as np

from parsim.array_types import Array
from parsim.kernels import arrays
from parsim.model.case import Case
from parsim.parallel.needs import Fields, Needs
from parsim.schemes.base import Row
from parsim.schemes.imex import ImexPair
from parsim.stepping import work
from parsim.stepping.steppers.base import Calls, Stepper
from parsim.stepping.system import Stiffness, System


def _copies(case: Case) -> list[int]:
    """Returns the later stages that take N at u itself, and so can copy the first stage's.

    None can if D changes, since it must then be evaluated again.
    """
    assert isinstance(case.scheme, ImexPair)
    later = range(1, case.scheme.stored_states(adaptive=case.time.dt is None))
    return [p for p in later if not any(case.scheme.explicit[p]) and not case.diffusivity_changes]


class ImexStepper(Stepper):
    """Takes IMEX steps without ever applying L.

    `_stages` is indexed [stage, species, cell]. A species that does not diffuse keeps its slope K
    there. One that diffuses keeps the result Y of the stage's implicit solve. With A the implicit
    tableau, Y - u = h·A·K, so any sum over slopes is also a sum over those changes.
    """

    @staticmethod
    def needs(case: Case) -> Iterator[Needs]:
        stages = case.scheme.stored_states(adaptive=case.time.dt is None)
        yield {"stages": Fields(stages * len(case.species))}

    @staticmethod
    def calls(case: Case) -> Calls:
        stages = case.scheme.stored_states(adaptive=case.time.dt is None)
        return Calls(explicit_rates=stages - len(_copies(case)), solves=stages)

    @staticmethod
    def work(case: Case, cells: float, h: float, stiffness: Stiffness) -> float:
        """Returns the nanoseconds for a step whose solves are by transforms."""
        stage = work.explicit_rate(case) + work.transform_solve(case) + 2 * work.passes(case, 4)
        return case.scheme.stored_states(adaptive=True) * stage

    def __init__(self, system: System) -> None:
        super().__init__(system)
        case = self._case
        assert isinstance(case.scheme, ImexPair)
        self._pair = pair = case.scheme
        stages = self._block.allocate(self._needs["stages"])
        self._stages = stages.reshape(-1, len(case.species), self._block.size)
        self._diffusing = case.diffusing
        self._solvers = [solver for solver in system.solvers if solver.group[0] in case.diffusing]
        self._copies = _copies(case)
        self._on_changes = functools.cache(pair.on_changes)

    def step(self, t: float, u: Array, h: float, out: Array) -> None:
        """Takes a step. Until the end, `out` serves as work space for each stage's state."""
        self._start = u
        for p, result in enumerate(self._stages):
            if p not in self._copies:
                self._evaluate(t, u, h, self._pair.explicit[p], out, result)
            if p == 0:
                for copy in self._copies:
                    self._stages[copy] = result
            self._solve(u, h, self._pair.implicit[p], out, result)
        self._sum(u, h, self._pair.weights, out)

    def _evaluate(self, t: float, u: Array, h: float, row: Row, spare: Array, rate: Array) -> None:
        """Sets `rate` to N at the explicit stage u + h Σ row[j]·K_j, and freezes D there."""
        stage, time = u, t + h * sum(row)
        if any(row):
            self._sum(u, h, row, stage := spare)
        self._system.explicit_rate(time, stage, rate)
        self._system.freeze(time, stage)

    def _solve(self, u: Array, h: float, row: Row, spare: Array, rate: Array) -> None:
        """Turns N into Y = u + h Σ row[j]·K_j, whose last slope is K = N + L·Y."""
        earlier, own, known = row[:-1], row[-1], u
        for solver in self._solvers:
            if any(earlier):
                known = spare
                for i in solver.group:
                    arrays.combine_changes(spare[i], u[i], 1.0, self._terms(i, h, earlier))
            solver.step_from(known, h * own, rate)

    def _terms(self, i: int, h: float, row: Row) -> list[tuple[float, Array]]:
        """Returns h Σ row[j]·K_j of species i, as weights on its stages or their changes from u."""
        weights = self._on_changes(row) if i in self._diffusing else [h * a for a in row]
        return [(a, self._stages[j, i]) for j, a in enumerate(weights) if a]

    def _sum(self, u: Array, h: float, row: Row, out: Array) -> None:
        """Sets out = u + h Σ row[j]·K_j."""
        for i, field in enumerate(out):
            if i in self._diffusing:
                arrays.combine_changes(field, u[i], 1.0, self._terms(i, h, row))
            else:
                arrays.combine(field, [(1.0, u[i]), *self._terms(i, h, row)])

    def errors(self, h: float) -> Iterator[Array]:
        for embedded in self._pair.embedded:
            gaps = tuple(b - e for b, e in zip(self._pair.weights, embedded, strict=True))
            # Each estimate overwrites its last stage, which the later ones do not use.
            last = self._stages[np.flatnonzero(gaps)[-1]]
            for i, field in enumerate(last):
                *others, (own, _) = self._terms(i, h, gaps)
                if i in self._diffusing:
                    arrays.combine_changes(field, self._start[i], 0.0, others, own)
                else:
                    arrays.combine(field, others, keep=own)
            yield last
