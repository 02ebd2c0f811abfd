"""This stepper carries out Garvie's Scheme 1, for any model.

The reactions are written as A·u + b, where A and b depend only on what is inside old(...). A step
solves (I - hA - hL)·u_next = u + h·b.
"""

import itertools
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from parsim.array_types import Array
from parsim.errors import RunError
from parsim.kernels.arrays import add_product, combine, combine_products
from parsim.kernels.pointwise import Pointwise
from parsim.model.case import Case
from parsim.model.jacobian import feedback_loops
from parsim.model.linear import linear_reactions
from parsim.parallel.needs import Fields, Needs
from parsim.solvers import krylov
from parsim.stepping.steppers.base import Calls, Stepper
from parsim.stepping.system import System

_RESTART = 30  # GMRES restarts after this many vectors, which bounds its memory.


def blocks_in_order(case: Case, pairs: Iterable[tuple[int, int]]) -> list[list[int]]:
    """Returns the sets of species that must be solved together, each after those it depends on."""
    coupled = [pair for group in case.diffusion_groups for pair in itertools.product(group, group)]
    return feedback_loops(len(case.species), [*pairs, *coupled])


class SemiImplicitStepper(Stepper):
    """Solves for one block of coupled species after another. `_coupling[i, j]` is the field
    A_ij.
    """

    @staticmethod
    def needs(case: Case) -> Iterator[Needs]:
        yield {"coupling": Fields(len(linear_reactions(case).matrix)), "diagonal": Fields()}

    @staticmethod
    def calls(case: Case) -> Calls:
        return Calls(explicit_rates=1, solves=1)

    def __init__(self, system: System) -> None:
        super().__init__(system)
        entries, sources = linear_reactions(self._case)
        equation, inputs = system.equation, system.landscape.inputs
        fields = self._block.allocate(self._needs["coupling"])
        self._coupling = dict(zip(entries, fields, strict=True))
        self._sources = Pointwise(equation.masked(sources), inputs)
        self._kernel = Pointwise(equation.masked([*entries.values()]), inputs) if entries else None
        self._blocks = blocks_in_order(self._case, entries)
        (self._product,) = self._block.allocate(self._needs["diagonal"])
        self._spaces: dict[int, tuple[krylov.Arnoldi, Array, Array]] = {}

    def step(self, t: float, u: Array, h: float, out: Array) -> None:
        self._system.explicit_rate(t, u, out, self._sources)
        if self._kernel:
            self._kernel(u, self._system.within_step(t), list(self._coupling.values()))
        self._system.freeze(t, u)
        for members in self._blocks:
            for i in members:
                combine(out[i], [(1.0, u[i])], keep=h)
                for (row, j), a in self._coupling.items():
                    if row == i and j not in members:
                        add_product(out[i], h, a, out[j])
            self._solve(members, h, u, out)

    def _solve(self, members: list[int], h: float, u: Array, out: Array) -> None:
        """Replaces the rows b of `out` by the solution of (I - hA - hL)x = b among `members`."""
        solvers: list[Any] = [s for s in self._system.solvers if set(s.group) & set(members)]
        inner = {pair: a for pair, a in self._coupling.items() if set(pair) <= set(members)}
        if len(members) == 1 and inner and solvers[0].name != "transform":
            (growth,) = inner.values()
            if solvers[0].name == "petsc":
                solvers[0].solve(h, out, None, growth=growth)
            else:
                np.multiply(growth, -h, out=self._product)
                self._product += 1
                out[members[0]] /= self._product
            return
        for solver in solvers:
            solver.solve(h, out, u)
        if inner:
            self._iterate(members, inner, solvers, h, u, out)

    @cached_property
    def _work(self) -> Array:
        return np.zeros((len(self._case.species), self._block.size))

    def _iterate(
        self,
        members: list[int],
        inner: dict[tuple[int, int], Array],
        solvers: list[Any],
        h: float,
        u: Array,
        out: Array,
    ) -> None:
        """Solves x - S·hA·x = S·b by GMRES, where S = (I - hL)⁻¹. On entry, `out` holds S·b."""
        shape, work = (len(members), self._block.size), self._work
        if len(members) not in self._spaces:
            arnoldi = krylov.Arnoldi(self._block, shape[0] * shape[1], _RESTART)
            self._spaces[len(members)] = arnoldi, np.zeros(shape), np.zeros(shape)
        arnoldi, rhs, x = self._spaces[len(members)]

        def operator(given: Array, result: Array) -> None:
            fields = dict(zip(members, given.reshape(shape), strict=True))
            for i in members:
                terms = [(h, a, fields[j]) for (row, j), a in inner.items() if row == i]
                combine_products(work[i], terms or [(0.0, fields[i], fields[i])])
            for solver in solvers:
                solver.solve(h, work, work, density=False)
            for i, row in zip(members, result.reshape(shape), strict=True):
                np.subtract(fields[i], work[i], out=row)

        for a, i in enumerate(members):
            rhs[a], x[a] = out[i], u[i]
        tolerance = self._case.method.tolerance
        outcome = krylov.gmres(arnoldi, operator, rhs.reshape(-1), x.reshape(-1), tolerance)
        if outcome is krylov.Convergence.NOT_FINITE:
            x.fill(np.nan)  # Step control reports the blow-up.
        if outcome is krylov.Convergence.STALLED:
            names = ", ".join(self._case.names[i] for i in members)
            raise RunError(
                f"The semi-implicit solve for {names} did not converge. Use a smaller time.dt."
            )
        for a, i in enumerate(members):
            out[i] = x[a]
