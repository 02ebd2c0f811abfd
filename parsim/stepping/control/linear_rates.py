"""This module bounds how fast a small population or perturbation can change in any cell.

An error estimate cannot see a seed beside a large population, or a ripple on a large background.
Let J be the reactions' Jacobian, and M the matrix with J's diagonal and the magnitudes of its other
entries. The growth of anything small is bounded by the largest eigenvalue of M. That holds for any
diffusivities, covers oscillation, and does not depend on the species' units. The eigenvalue is
under m exactly if Gaussian elimination on mI - M meets only positive pivots, which is a test that
vectorises.

For a fast reaction of three species that is at rest, such as a binding, that bound is far too high.
So for schemes that are implicit in the reactions, only the rare species of such loops count as
coupled, and `SampledModes` looks at the eigenvalues themselves.

Ahead of a front, diffusion adds to the growth of a rare species. The front's speed is set by the
tail exp(-kx) with D·k² = r, which grows at the rate 2r. So in such cells m is halved.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.fields.landscape import Landscape
from parsim.kernels.largest import Definitions, Largest
from parsim.model import jacobian
from parsim.operators.nonlocal_terms.nonlocal_fields import NonlocalFields

# Below this share of its peak, a species is too rare for the error estimate to follow.
_RARE = 1e-2
# The tail of a front grows this many times as fast as its reaction alone would make it.
_TAIL_GROWTH = 2
# Where the Jacobian is singular at zero density, it is taken at no less than this share.
_LIFT = 1e-3
# Elimination needs n³ lines of code, so a loop of more species than this gets a cheaper estimate.
_LARGEST_ELIMINATION = 12
# No density is above this multiple of its peak, so with this share every species is coupled.
_ALL_COUPLED = 2.0


class LinearRates(NamedTuple):
    too_fast: bool  # Something small changes faster than the rate that was asked about.
    stiffness: float  # This estimates the largest magnitude of J's eigenvalues.
    sensitivities: list[float]  # For each species i, this is the largest Σ_j |J_ij·u_j|.


class _RateFormulas:
    """Writes the test as formulas without branches, for one kernel.

    The test's own scalars follow the case's `first` parameters. They are the limit m on rates, the
    share of a density that a step leaves if it declines at that rate, the share of its peak below
    which a species counts as coupled, and each species' peak.
    """

    def __init__(
        self,
        reactions: Sequence[Expr],
        singular: Sequence[int],
        diffusing: Sequence[int],
        first: int,
    ) -> None:
        self._reactions, self._diffusing, n = reactions, diffusing, len(reactions)
        self._limit, self._kept, self._coupled, *self._peaks = map(
            sym.parameter, range(first, first + 3 + n)
        )
        self.definitions: list[tuple[Expr, Expr]] = []
        lifted = {}
        for j in singular:
            u, least = sym.species(j), _LIFT * self._peaks[j]
            lifted[u] = sym.Where(sym.Less(sym.Magnitude(u), least), least, u)
        self._exact = exact = jacobian.of_expressions(tuple(reactions))

        def finite(entry: Expr) -> Expr:
            value = entry.xreplace({**{t: t for t in entry.atoms(sym.Nonlocal)}, **lifted})
            return self._named(sym.finite_or_zero(value))

        self._local = {pair: finite(entry) for pair, entry in exact.local.items()}
        self._bounds = {p: e if p[0] == p[1] else sym.Magnitude(e) for p, e in self._local.items()}
        for pair, entry in exact.averaged.items():
            self._bounds[pair] = self._bounds.get(pair, 0) + sym.Magnitude(finite(entry))
        self._loops = jacobian.feedback_loops(n, self._bounds)

    def _named(self, value: Expr) -> Expr:
        self.definitions.append((sympy.Symbol(f"w{len(self.definitions)}"), value))
        return self.definitions[-1][0]

    def _pair_sum(self, i: int) -> Expr:
        """Returns Σ_j √|M_ij·M_ji|, which is what loops of two add to species i's own rate."""
        bounds = self._bounds
        partners = [j for k, j in bounds if k == i != j and (j, i) in bounds]
        return sympy.Add(
            *(
                sympy.sqrt(bounds[min(i, j), max(i, j)] * bounds[max(i, j), min(i, j)])
                for j in partners
            )
        )

    def _is_rare(self, i: int) -> Expr:
        return sym.Less(sym.Magnitude(sym.species(i)), _RARE * self._peaks[i])

    def _local_limit(self, loop: list[int]) -> Expr:
        """Returns m for a loop, which is lower where one of its species may be ahead of a front."""
        if not (tails := [self._is_rare(i) for i in loop if i in self._diffusing]):
            return self._limit
        return self._named(sym.Where(sympy.Add(*tails), self._limit / _TAIL_GROWTH, self._limit))

    def _pivots(self, loop: list[int]) -> list[Expr]:
        """Returns the pivots of mI - M, for the species of one feedback loop."""
        limit = self._local_limit(loop)
        counts = {
            i: self._named(
                sym.LessEqual(sym.Magnitude(sym.species(i)), self._coupled * self._peaks[i])
            )
            for i in loop
            if len(loop) > 2
        }
        # A species that is 0 everywhere has nothing to follow, until a step brings some of it.
        bounds = {
            (i, j): sym.Less(0, self._peaks[i]) * (e if i == j else e * counts.get(i, 1))
            for (i, j), e in self._bounds.items()
        }
        if len(loop) > _LARGEST_ELIMINATION:
            return [limit - bounds.get((i, i), 0) - counts[i] * self._pair_sum(i) for i in loop]
        matrix = {pair: -bounds[pair] for pair in itertools.product(loop, loop) if pair in bounds}
        matrix |= {(i, i): limit - bounds.get((i, i), 0) for i in loop}
        for place, k in enumerate(loop):
            for i in (i for i in loop[place + 1 :] if (i, k) in matrix):
                factor = self._named(matrix[i, k] / matrix[k, k])
                for j in (j for j in loop[place + 1 :] if (k, j) in matrix):
                    matrix[i, j] = self._named(matrix.get((i, j), 0) - factor * matrix[k, j])
        return [matrix[k, k] for k in loop]

    def _declines(self, i: int) -> Expr:
        """Returns a formula that is 1 where a rare species is falling fast by its own death
        rate.
        """
        u = sym.species(i)
        return sympy.Mul(
            sym.Less(0, u),
            sym.Less(u, _RARE * self._peaks[i]),
            sym.Less(u, self._kept * sym.earlier(i)),
            sym.Less(self._reactions[i], -self._limit * u),
            sym.Less(self._local[i, i], -self._limit),
        )

    def results(self) -> list[Expr]:
        """Returns the formulas whose largest values are the fields of `LinearRates`, in order."""
        failures, n = [], len(self._reactions)
        for loop in self._loops:
            failures += [sym.LessEqual(pivot, 0) for pivot in self._pivots(loop)]
            for i in (i for i in loop if (i, i) in self._local):
                # A decline matters only if the species might come back from it.
                if len(loop) > 1 or not sym.is_constant(self._exact.local[i, i]):
                    failures.append(self._declines(i))
        rates = [
            sym.Magnitude(self._bounds.get((i, i), sympy.S.Zero)) + self._pair_sum(i)
            for i in range(n)
        ]
        sensitivities = [
            sympy.Add(
                *(sym.Magnitude(e * sym.species(j)) for (k, j), e in self._local.items() if k == i)
            )
            for i in range(n)
        ]
        return [sympy.Add(*failures), functools.reduce(sym.Larger, rates), *sensitivities]


@functools.lru_cache(16)
def _formulas(
    reactions: tuple[Expr, ...], singular: tuple[int, ...], diffusing: tuple[int, ...], first: int
) -> tuple[Definitions, list[Expr]]:
    formulas = _RateFormulas(reactions, singular, diffusing, first)
    results = formulas.results()
    return tuple(formulas.definitions), results


class LinearRateTest:
    def __init__(self, landscape: Landscape) -> None:
        case, self._block = landscape.case, landscape.block
        # The Jacobian of a total holds totals of its own.
        entries = list(jacobian.of_reactions(case).averaged.values())
        nothing = np.zeros((len(case.species), self._block.size))
        self._totals = NonlocalFields(landscape, nothing, entries, only_new=True)
        reactions = case.reactions
        singular = tuple(jacobian.singular_species(case))
        formulas = _formulas(reactions, singular, case.diffusing, len(case.parameters))
        inputs, self._scalars = landscape.inputs, landscape.scalars(3 + len(reactions))
        self._largest = Largest(*formulas, inputs, landscape.runs(landscape.live))

    def __call__(
        self,
        t: float,
        u: Array,
        before: Array,
        h: float,
        peaks: Sequence[float],
        limit: float,
        implicit: bool,
    ) -> LinearRates:
        """Tests whether anything small changes faster than `limit`, in the state u.

        A step of h led there from `before`. `peaks` gives each species' scale, and `implicit` says
        whether the scheme is implicit in the reactions. Nonlocal terms must be nearly up to date.
        """
        self._scalars[:] = limit, 1 / (1 + limit * h), _RARE if implicit else _ALL_COUPLED, *peaks
        self._totals.update(t, u)
        failed, stiffness, *rest = self._block.global_max(self._largest(u, before, t)).tolist()
        return LinearRates(failed > 0, stiffness, rest)
