"""Growth when rare under seasons and events: the Floquet exponent.

The monodromy operator M takes a rare invader through one period T. It keeps densities positive, so
it has a principal eigenvalue μ, and the growth rate is log(μ)/T. As without seasons, μ is returned
only when Collatz-Wielandt bounds enclose it, and the unknowns are rescaled by place until they do.
"""

import math
from contextlib import ExitStack, suppress
from typing import NamedTuple

import numpy as np

from parsim.analysis.spatial.invasion.groups import Group
from parsim.analysis.spatial.invasion.period import PERIOD_KEY, TOLERANCE, PeriodMap
from parsim.analysis.spatial.invasion.rare import DIFFERENCE, Rare
from parsim.analysis.spatial.invasion.residents import invader_free_state
from parsim.analysis.spatial.linear import krylov, petsc
from parsim.analysis.spatial.linear.bounds import Bounds, collatz_wielandt, scaling_toward
from parsim.analysis.spatial.linear.jacobian import Jacobian
from parsim.analysis.spatial.linear.petsc import NoSolution
from parsim.analysis.spatial.linear.principal import (
    NotEnclosed,
    Principal,
    check_steady_species,
    principal,
)
from parsim.analysis.spatial.problem import Problem
from parsim.analysis.spatial.unknowns import Unknowns
from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.model.case import Case
from parsim.parallel.collective import Comm

# The rates are sampled at so many times in a period, to guess the eigenvector.
_SAMPLES = 8
# If the invader can span more than exp(this), its smallest values would be lost in a solver's
# error.
_WIDE_SPAN = 15.0
# Above so many e-foldings in a period, estimating the growth rate costs less than it saves in
# steps.
_WORTH_TAKING_OUT = 5.0
# Bounds on log μ may be so far apart, for each e-folding. The steps' error allows no better where
# the eigenvector is small. Ratios that agree to the second number need no search at all.
_ENCLOSED, _CONVERGED = 1e-3, 20 * TOLERANCE
# The steps' error leaves entries above this share of an eigenvector's peak nearly right.
_TRUSTED = 1e-4
_POWER_STEPS, _MOST_SEARCHES, _RESTARTS = 2, 4, 60


class _Guess(NamedTuple):
    """An estimate of the growth rate, and of the logarithm of its eigenvector."""

    growth: float
    logs: Array
    needs_explicit_steps: bool


class _Monodromy:
    """M/exp(`log_size`), in unknowns that are divided by exp(`logs`).

    `log_size` is set so that `image`, the product with a vector of ones, has a peak of 1.
    """

    def __init__(self, period_map: PeriodMap, unknowns: Unknowns, u: Array, logs: Array) -> None:
        self._map, self._unknowns, self._u = period_map, unknowns, u
        self.weights = np.maximum(np.exp(logs - unknowns.greatest(logs)), 1e-250)
        self.ones = np.ones(unknowns.size)
        image, logarithm = self._stepped(self.ones)
        self.peak = unknowns.peak(image)
        if self.peak == math.inf:
            raise NoSolution("a step through the period failed")
        self.log_size = logarithm + math.log(self.peak or 1.0)
        self.image = image / (self.peak or 1.0)

    def _stepped(self, x: Array) -> tuple[Array, float]:
        end, logarithm = self._map.rescaling(self._unknowns.unpack(self.weights * x, self._u))
        return self._unknowns.pack(end) / self.weights, logarithm

    def __call__(self, x: Array) -> Array:
        """Densities must stay positive, so a vector with both signs is taken as a difference."""
        if not (peak := self._unknowns.peak(x)):
            return x
        lift = 0.0 if self._unknowns.least(x) >= 0 else 2.0
        image, logarithm = self._stepped(x / peak + lift)
        return peak * (image * math.exp(min(logarithm - self.log_size, 700)) - lift * self.image)

    def log_bounds(self, x: Array, image: Array, y: Array | None = None) -> Bounds:
        """Returns the bounds on log μ that x gives, with the help of y."""
        found = collatz_wielandt(
            self._unknowns, self.ones, x, image, y, None if y is None else self(y)
        )
        return Bounds(*(self.log_size + math.log(end) if end > 0 else -math.inf for end in found))

    def supersolution(self, value: float) -> Array | None:
        """Returns y with (σ - M)·y near 1 in every entry, for σ a little above `value`."""
        unknowns = self._unknowns
        with ExitStack() as cleanup:
            y = petsc.gmres(
                lambda x: 1.1 * x - self(x) / value,
                unknowns.size,
                unknowns.block.comm,
                cleanup,
                0.1 / math.sqrt(unknowns.total),
                most=100,
            )(self.ones)
        return y if unknowns.least(y) > 0 else None


def _is_within(bounds: Bounds, share: float) -> bool:
    return bounds.width <= share * max(1.0, min(abs(bounds.low), abs(bounds.high))) < math.inf


class RareInSeasons(Rare):
    def __init__(
        self,
        case: Case,
        group: Group,
        comm: Comm,
        cleanup: ExitStack,
        period: float,
        given: Array | None = None,
    ) -> None:
        super().__init__(case, group, comm, cleanup, given)
        self._period = period
        self.times = ((np.arange(_SAMPLES) + 0.5) * period / _SAMPLES).tolist()
        self._map = PeriodMap(case, group, period, self.problem.block, cleanup)
        self._introduce(invader_free_state(self._family, group, self._map, given), self._response)
        if not self._map.repeats(self.u):
            raise case.error(
                PERIOD_KEY, f"the rates do not repeat after {period:g}. Give a time that they do."
            )
        with ExitStack() as own:
            self._check_rates(self.linearised(own, t=self.times[0]), self.times[0])
        self._map, self._monodromy = self._prepared(case, self.problem, cleanup)
        if given is None:
            self._check_linearity()

    def like(self, case: Case, comm: Comm, cleanup: ExitStack, residents: Array) -> Rare:
        return RareInSeasons(case, self.group, comm, cleanup, self._period, residents)

    def _response(self, u: Array) -> Array:
        """Returns the rates at a few times and the state after events, which are cheap to find."""
        if self.case.events:
            end, logarithm = self._map.rescaling(u)
            return end * math.exp(max(-200.0, min(logarithm, 200.0)))
        return np.mean([self.problem.rate(u, t) for t in self.times], axis=0)

    def _guess(self, problem: Problem) -> _Guess:
        """Returns what the Jacobian, averaged over the period, suggests of the answer."""
        unknowns, growth, logs = self.unknowns, 0.0, np.zeros(self.unknowns.size)
        with ExitStack() as cleanup:
            samples = [
                Jacobian(problem, unknowns, self.u, cleanup, DIFFERENCE, t=t) for t in self.times
            ]
            mean, fastest = samples[-1], max(abs(each.local_rates[0]) for each in samples)
            check_steady_species(mean)
            is_fast = fastest * self._period > _WORTH_TAKING_OUT
            if (is_fast or mean.has_current) and not mean.has_far_terms:
                mean.set_rows(sum(each.rows for each in samples) / len(samples))
                with suppress(NoSolution):
                    growth, right, *_ = principal(mean)
                    if mean.has_current:
                        logs = np.log(
                            np.maximum(right, _TRUSTED * np.exp(mean.log_weights)) + 1e-300
                        )
        is_wide = unknowns.greatest(logs) - unknowns.least(logs) > _WIDE_SPAN
        # In 1D the solvers are direct, and keep small values.
        may_grow_apart = fastest * self._period > _WIDE_SPAN and self.case.domain.ndim > 1
        return _Guess(growth, logs, is_wide or may_grow_apart)

    def _prepared(
        self, case: Case, problem: Problem, cleanup: ExitStack
    ) -> tuple[PeriodMap, _Monodromy]:
        """Returns the period map of a case, and its monodromy operator, both scaled by a guess."""
        guess, period_map = self._guess(problem), self._map
        if guess.growth or guess.needs_explicit_steps or case is not self.case:
            period_map = PeriodMap(
                case,
                self.group,
                self._period,
                problem.block,
                cleanup,
                guess.needs_explicit_steps,
                guess.growth,
            )
        return period_map, _Monodromy(period_map, self.unknowns, self.u, guess.logs)

    def _check_linearity(self) -> None:
        """Checks that a thousand times the invader at the start gives as much more at the end."""
        once, unknowns = self._monodromy, self.unknowns
        end, logarithm = self._map.rescaling(unknowns.unpack(1e3 * once.weights, self.u))
        more = unknowns.pack(end) * math.exp(min(logarithm - once.log_size, 700)) / 1e3
        expected = once.image * once.weights
        if not unknowns.peak(more - expected) <= 1e-3 * unknowns.peak(expected):
            raise self._not_linear()
        terms = sym.nonlocal_terms(formula for _, formula in self.case.formulas())
        if not all(term.is_linear for term in terms):
            self._check_additivity()

    def _check_additivity(self) -> None:
        """Checks that M·x + M·(1 - x) = M·1 for an uneven x.

        A term such as maximum(u) grows in proportion to the invader, and yet is not linear in it.
        """
        once, unknowns = self._monodromy, self.unknowns
        x = 0.5 + 0.4 * unknowns.random(0)
        if not unknowns.peak(once(x) + once(once.ones - x) - once.image) <= 1e-3:
            raise self._not_linear()

    def _result(
        self, monodromy: _Monodromy, logarithm: float, x: Array, bounds: Bounds
    ) -> Principal:
        rates = Bounds(*(end / self._period for end in bounds))
        return Principal(logarithm / self._period, x * monodromy.weights, rates)

    def _monodromy_of(self, case: Case, cleanup: ExitStack) -> tuple[PeriodMap, _Monodromy]:
        if case is self.case:
            return self._map, self._monodromy
        return self._prepared(case, Problem(case, self._comm, cleanup), cleanup)

    def _enclosed(self, case: Case, with_elasticity: bool) -> Principal:
        unknowns = self.unknowns
        with ExitStack() as cleanup:
            period_map, monodromy = self._monodromy_of(case, cleanup)
            if not monodromy.peak:
                return Principal(-math.inf, monodromy.ones, Bounds(-math.inf, -math.inf))
            x, image = monodromy.ones, monodromy.image
            for step in range(_POWER_STEPS + 1):
                if _is_within(bounds := monodromy.log_bounds(x, image), _CONVERGED):
                    return self._result(monodromy, sum(bounds) / 2, image, bounds)
                if not unknowns.peak(image):  # It dies out entirely within a few periods.
                    return Principal(-math.inf, monodromy.ones, Bounds(-math.inf, -math.inf))
                x = image / unknowns.peak(image)
                image = monodromy(x) if step < _POWER_STEPS else image
            for _ in range(_MOST_SEARCHES):
                with suppress(NoSolution):
                    value, x = krylov.perron(monodromy, unknowns, x, 10 * TOLERANCE, _RESTARTS)
                    bounds = monodromy.log_bounds(x, image := monodromy(x))
                    if not _is_within(bounds, _ENCLOSED) and abs(value) > 0:
                        bounds = monodromy.log_bounds(x, image, monodromy.supersolution(abs(value)))
                    if _is_within(bounds, _ENCLOSED):
                        logarithm = monodromy.log_size + math.log(abs(value))
                        return self._result(monodromy, logarithm, x, bounds)
                logs = np.log(monodromy.weights) + scaling_toward(unknowns, x, _TRUSTED)
                monodromy = _Monodromy(period_map, unknowns, self.u, logs)
                x = monodromy.image
        raise NotEnclosed("no eigenvector of one sign was found")

    def _without_bounds(self, case: Case) -> Principal:
        with ExitStack() as cleanup:
            monodromy = self._monodromy_of(case, cleanup)[1]
            start = 1 + self.unknowns.random(0) / 100
            value, x = krylov.perron(monodromy, self.unknowns, start, 10 * TOLERANCE, _RESTARTS)
        growth = (monodromy.log_size + math.log(abs(value))) / self._period
        return Principal(growth, x * monodromy.weights, None, doubt="no bounds enclose it")
