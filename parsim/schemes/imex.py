"""The engine of the implicit-explicit Runge-Kutta schemes."""

from collections.abc import Iterator

import numpy as np

from parsim.case.model import Array
from parsim.kernels import arrays
from parsim.kernels.arrays import combine, difference_quotient
from parsim.schemes.base import Stepper, System
from parsim.schemes.tables import ImexTableau, Row


class Imex(Stepper):
    def __init__(self, system: System, tableau: ImexTableau, adaptive: bool) -> None:
        self._system, self._tableau = system, tableau
        self.error_order = tableau.embedded_order + 1
        case = system.landscape.case
        stages = len(tableau.weights) if adaptive else tableau.solution_stages
        self._slopes = arrays.zeros((stages, len(case.species), system.landscape.block.size))
        self._diffusing = [i for group in case.diffusion_groups for i in group]
        # Later stages that take N at u itself reuse the first evaluation.
        self._repeats = [p for p in range(1, stages) if not any(tableau.explicit[p])]
        self._varying = case.diffusivity_changes

    def _terms(self, u: Array, h: float, row: Row) -> list[tuple[float, Array]]:
        return [(1.0, u), *((h * a, k) for a, k in zip(row, self._slopes, strict=False) if a)]

    def step(self, u: Array, t: float, h: float, out: Array) -> None:
        system, tableau = self._system, self._tableau
        for p, slope in enumerate(self._slopes):
            if p not in self._repeats or self._varying:
                row, stage = tableau.explicit[p], u
                if any(row):
                    combine(stage := out, self._terms(u, h, row))
                system.tendency(stage, t + h * sum(row), slope)
                for solver in system.solvers:
                    solver.freeze(stage, t + h * sum(row))
            for repeat in self._repeats if p == 0 else ():
                self._slopes[repeat] = slope
            self._diffuse(u, h, tableau.implicit[p], slope, out)
        combine(out, self._terms(u, h, tableau.weights))

    def _diffuse(self, u: Array, h: float, row: Row, slope: Array, work: Array) -> None:
        """Turns N into K = (Y - known)/γ, where (I - γL)Y = known + γN."""
        gamma, terms = h * row[-1], self._terms(u, h, row[:-1])
        known = work if len(terms) > 1 else u
        for solver in self._system.solvers:
            members = [i for i in solver.group if i in self._diffusing]
            for i in members:
                if known is work:
                    combine(work[i], [(weight, state[i]) for weight, state in terms])
                combine(slope[i], [(1.0, known[i]), (gamma, slope[i])])
            solver.solve(gamma, slope, guess=known)
            for i in members:
                difference_quotient(slope[i], known[i], gamma)

    def errors(self, h: float) -> Iterator[Array]:
        for embedded in self._tableau.embedded:
            gaps = h * np.subtract(self._tableau.weights, embedded)
            terms = [(gap, slope) for gap, slope in zip(gaps, self._slopes, strict=True) if gap]
            # Each estimate overwrites its last stage, which the later ones do not use.
            combine(terms[-1][1], terms)
            yield terms[-1][1]
