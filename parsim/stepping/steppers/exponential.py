"""These steppers carry out the exponential Runge-Kutta and exponential Adams schemes."""

import functools
from collections.abc import Iterator, Mapping, Sequence

from parsim.array_types import Array, Region
from parsim.model.case import Case
from parsim.parallel.needs import Fields, Needs
from parsim.schemes.base import Row
from parsim.schemes.exponential import ExponentialRungeKutta, adams_weights
from parsim.stepping.steppers.base import Calls, Stepper, lattice
from parsim.stepping.system import System

Modes = list[Array]  # A state or a rate has one array of modes for each solver.


@functools.lru_cache(32)
def _scaled(h: float, weights: Row) -> Row:
    return tuple(h * weight for weight in weights)


class _ExponentialStepper(Stepper):
    """Keeps states and rates as modes, in which the φ-functions of L act."""

    @staticmethod
    def needs(case: Case) -> Iterator[Needs]:
        species, stored = len(case.species), case.scheme.stored_states(case.time.dt is None)
        # Each solver allocates its share of the modes, in its own layout.
        yield {"rate": Fields(species), "modes": Fields(stored * species)}

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._rate = self._block.allocate(self._needs["rate"])

    def _new(self, count: int) -> list[Modes]:
        return [[solver.new_modes() for solver in self._system.solvers] for _ in range(count)]

    def _to_modes(self, state: Array, modes: Modes, density: bool = True) -> None:
        for solver, part in zip(self._system.solvers, modes, strict=True):
            solver.to_modes(state, part, density)

    def _evaluate(self, u: Array, t: float, modes: Modes) -> None:
        """Sets `modes` to those of N(u, t)."""
        self._system.explicit_rate(t, u, self._rate)
        self._to_modes(self._rate, modes, density=False)

    def _advance(
        self,
        start: Modes | None,
        tau: float,
        h: float,
        rates: Sequence[tuple[Row, Modes]],
        state: Array,
        kept: Modes | None = None,
    ) -> None:
        """Sets state = φ_0(τL)·start + h Σ_rates Σ_k weights[k]·φ_k(τL)·N.

        Each of `rates` is a pair of weights and the modes of an N. If `kept` is given, it receives
        the modes of the result. With no start, the result is a difference of two states.
        """
        terms = [(_scaled(h, weights), modes) for weights, modes in rates]
        if start is not None:
            terms.append(((1.0,) + (0.0,) * (len(rates[0][0]) - 1), start))
        for g, solver in enumerate(self._system.solvers):
            own = [(weights, modes[g]) for weights, modes in terms]
            if kept:
                solver.phi_sum(tau, own, kept[g], True)
                solver.from_modes(kept[g], state, True)
            else:
                solver.evolve(tau, own, state, start is not None)


class ExponentialRungeKuttaStepper(_ExponentialStepper):
    """Takes the stages of an `ExponentialRungeKutta` record.

    `_rates` holds the modes of N at each stage, and `_kept` those of the stages that others start
    from.
    """

    @staticmethod
    def calls(case: Case) -> Calls:
        assert isinstance(case.scheme, ExponentialRungeKutta)
        stages = len(case.scheme.stages)
        return Calls(explicit_rates=stages, transforms=1 + 2 * stages + (case.time.dt is None))

    def __init__(self, system: System) -> None:
        super().__init__(system)
        scheme = self._case.scheme
        assert isinstance(scheme, ExponentialRungeKutta)
        self._stages, self._error = scheme.stages, scheme.error
        self._rates = self._new(len(scheme.stages))
        self._kept = {index: self._new(1)[0] for index in scheme.starts}

    def _weighted(self, rates: Mapping[int, Row]) -> list[tuple[Row, Modes]]:
        return [(weights, self._rates[j]) for j, weights in rates.items()]

    def step(self, t: float, u: Array, h: float, out: Array) -> None:
        self._to_modes(u, self._kept[0])
        state, time = u, t
        for j, stage in enumerate(self._stages):
            self._evaluate(state, time, self._rates[j])
            start, rates = self._kept[stage.start], self._weighted(stage.rates)
            self._advance(start, stage.span * h, h, rates, out, self._kept.get(j + 1))
            state, time = out, t + stage.time * h

    def errors(self, h: float) -> Iterator[Array]:
        self._advance(None, h, h, self._weighted(self._error), self._rate)
        yield self._rate


class ExponentialAdamsStepper(_ExponentialStepper):
    """Takes exponential Adams steps. It keeps N at `order` whole steps, that of n in slot n %
    order.

    Each step solves the equation exactly with N replaced by the polynomial through those values. So
    a step that is cut in two by an output time ends where the whole step would have.
    """

    @staticmethod
    def calls(case: Case) -> Calls:
        return Calls(explicit_rates=1, transforms=3)

    def __init__(self, system: System) -> None:
        super().__init__(system)
        assert self._case.time.dt
        self._order, self._dt = self._case.scheme.order, self._case.time.dt
        self._history = self._new(self._order)
        (self._now,) = self._new(1)

    def _extrapolate(self, n: int, phase: float, h: float, out: Array, kept: Modes | None) -> None:
        """Advances `_now` by h from the time (n + phase)·dt, with the polynomial through the
        history.
        """
        newest = max(n, self._order - 1)
        known = range(newest - self._order + 1, newest + 1)
        weights = adams_weights(tuple((j - n - phase) * (self._dt / h) for j in known))
        rates = [
            (row, self._history[j % self._order]) for row, j in zip(weights, known, strict=True)
        ]
        self._advance(self._now, h, h, rates, out, kept)

    def _start(self, u: Array, work: Array) -> None:
        """Finds N at the first steps by fixed-point iteration; each iteration gains one order."""
        for modes in self._history:
            self._evaluate(u, 0.0, modes)
        (following,) = self._new(1)
        for _ in range(self._order):
            self._to_modes(u, self._now)
            for n in range(1, self._order):
                self._extrapolate(n - 1, 0.0, self._dt, work, following)
                self._evaluate(work, n * self._dt, self._history[n])
                self._now, following = following, self._now

    def step(self, t: float, u: Array, h: float, out: Array) -> None:
        n, phase = lattice(t, self._dt)
        if t == 0:
            self._start(u, out)
        elif phase == 0 and n >= self._order:
            self._evaluate(u, t, self._history[n % self._order])
        self._to_modes(u, self._now)
        self._extrapolate(n, phase, h, out, None)

    def history(self) -> dict[str, tuple[Array, Region]]:
        return {
            f"{solver.name}_{slot}_{i}": (row, solver.region)
            for slot, modes in enumerate(self._history)
            for solver, part in zip(self._system.solvers, modes, strict=True)
            for i, row in zip(solver.group, part, strict=True)
        }
