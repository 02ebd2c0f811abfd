"""The well-mixed model u' = f(u), which is the case's reactions on a uniform state.

Every function here takes batches. States are indexed [..., species], and `changes` maps the symbols
of parameters to values that replace the case's own, and may be arrays.
"""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import sympy
from scipy.integrate import LSODA
from sympy import Expr

from parsim.analysis.well_mixed import exponents, invariants, scope
from parsim.array_types import Array
from parsim.errors import suggestion
from parsim.expressions import symbols as sym
from parsim.expressions.evaluate import Program
from parsim.fields.sampler import Sampler, empty_habitat
from parsim.model import jacobian
from parsim.model.case import Case
from parsim.regions import slabs

Changes = Mapping[Expr, Any]
# This share of a species' typical size stands in for 0 where a ratio is singular.
NEARLY_ZERO = 1e-60
# The means of the start and of the maps are taken over about so many cells at most.
_CELLS_AVERAGED = 1 << 21


def _term_sizes(expression: Expr) -> Expr:
    """Returns the expression with every term made positive, as a scale for judging a residual."""
    if expression.is_Add or expression.is_Mul:
        return expression.func(*map(_term_sizes, expression.args))
    if expression.is_Pow and expression.exp.is_positive:
        return _term_sizes(expression.base) ** expression.exp
    return abs(expression) if expression.is_Number else sym.Magnitude(expression)


class Batched:
    """An array of expressions, as a function of states and parameter changes.

    The result is indexed [..., *shape]. Where an expression is undefined because a species is 0, it
    takes its value just above 0.
    """

    def __init__(
        self, model: "WellMixed", expressions: Sequence[Expr], shape: tuple[int, ...]
    ) -> None:
        self._constants, self._shape, self._typical = model.constants, shape, model.typical
        self._program = Program(expressions, [*model.unknowns, *model.constants])

    def _raw(self, u: Array, changes: Changes) -> Array:
        constants = {**self._constants, **changes}.values()
        values = self._program(*np.moveaxis(u, -1, 0), *constants)
        result = np.empty((*u.shape[:-1], len(values)))
        for i, value in enumerate(values):
            result[..., i] = value
        return result.reshape(u.shape[:-1] + self._shape)

    def __call__(self, u: Array, changes: Changes | None = None) -> Array:
        result = self._raw(u, changes or {})
        if (undefined := ~np.isfinite(result)).any():
            limit = self._raw(np.where(u == 0, NEARLY_ZERO * self._typical, u), changes or {})
            result = np.where(undefined, limit, result)
        return result


class WellMixed:
    """The well-mixed model of a case.

    `rates` gives f by [..., species], and `jacobian` gives ∂f_i/∂u_j by [..., i, j]. `start` is the
    mean of the case's start, and `typical` is a positive size for each species.

    Each row c of `laws` keeps c·u at its entry of `totals`, for any values of the `varying`
    parameters. The `counters` feed back on nothing, and are held at their start except in a
    trajectory. `shown` lists the other species.
    """

    def __init__(self, case: Case, varying: Sequence[str] = ()) -> None:
        self.case, self.size = case, len(case.species)
        self.unknowns = [sym.species(i) for i in range(self.size)]
        self.generation, self.written = scope.generation_time(case), scope.rates(case)
        self.reactions = list(map(sym.on_uniform_state, self.written))
        terms = [
            *self.written,
            *(term for key, term in case.with_balances_as_rates.terms() if key[-1] != "walls"),
        ]
        self.start, map_means, area = self._means()
        map_means = {key: mean for key, mean in map_means.items() if any(t.has(key) for t in terms)}
        largest = abs(self.start).max() or 1.0
        self.typical = np.where(self.start != 0, abs(self.start), largest)
        centre = [(low + high) / 2 for low, high in case.domain.bounds]
        self.constants = {
            **case.parameter_values,
            sym.TIME: 0.0,
            sym.AREA: area,
            **dict(zip(sym.COORDINATES, centre, strict=False)),
            **map_means,
        }
        frozen = {
            "coordinates are taken at the domain's centre": sym.indices(terms, sym.Coordinate),
            "maps and point sources are taken at their means": map_means,
            "t is taken as 0, but for the time series": any(term.has(sym.TIME) for term in terms),
            "a term that is not linear, such as maximum, answers to uniform changes alone": any(
                not term.is_linear for term in sym.nonlocal_terms(terms)
            ),
            "noise is left out": any(species.noise != 0 for species in case.species),
            "what crosses the walls is left out": not case.domain.walls.lose_nothing,
            "events that end are left out": len(scope.lasting_events(case))
            < sum(bool(event.changes) for event in case.events),
        }
        self.assumptions = [text for text, applies in frozen.items() if applies]
        self.is_heterogeneous = bool(map_means) or any(
            t.has(sym.TIME, sym.Coordinate) for t in terms
        )
        self._all_rates = Batched(self, self.reactions, (self.size,))
        self.term_sizes = Batched(self, list(map(_term_sizes, self.reactions)), (self.size,))
        laws_without = self._law_finder(list(map(self.parameter, varying)))
        depends = jacobian.dependencies(case)
        for i, rate in enumerate(self.written):
            depends |= {(i, j) for j in sym.indices([rate], sym.Density)}
        self.counters = invariants.counters(case, depends, laws_without)
        self.laws = laws_without(self.counters)
        self.totals = self.laws @ self.start
        self.shown = [i for i in range(self.size) if i not in self.counters]
        self.reactions = [
            f if i in self.shown else sympy.S.Zero for i, f in enumerate(self.reactions)
        ]
        self.rates = Batched(self, self.reactions, (self.size,))
        self.jacobian = self.derivatives(self.reactions)
        self.is_steady = np.isin(range(self.size), list(set(case.steady) & set(self.shown)))
        pasts = sym.terms_reaching([*(self.written[i] for i in self.shown), *terms], sym.Reach.PAST)
        self.delays = list(dict.fromkeys(term.delay for term in pasts))
        self._delay_values = Batched(self, self.delays, (len(self.delays),))
        self._delayed = [self._delayed_jacobian(delay) for delay in self.delays]
        for slopes in (each(1.234 * self.typical) for each in self._delayed):
            if (abs(self.laws @ slopes) > 1e-9 * abs(self.laws) @ abs(slopes)).any():
                raise scope.BeyondAnalysis("a conserved total includes what a delay holds back")

    @property
    def is_plain(self) -> bool:
        """True if u' = f(u) is the whole well-mixed model."""
        return not (self.generation or self.delays or self.is_steady.any())

    def _delayed_jacobian(self, delay: Expr) -> Batched:
        """Returns the part of the Jacobian that acts through this delay."""
        earlier = {sym.Past(u, delay): sympy.Dummy() for u in self.unknowns}
        at_rest = dict(zip(earlier.values(), self.unknowns, strict=True))
        rates = [
            sym.on_uniform_state(f.xreplace(earlier)) * int(i in self.shown)
            for i, f in enumerate(self.written)
        ]
        entries = [jacobian.derivative(f, u).xreplace(at_rest) for f in rates for u in at_rest]
        return Batched(self, entries, (self.size, self.size))

    def _law_finder(self, varying: list[Expr]) -> Callable[[list[int]], Array]:
        """Returns a function that finds the conservation laws, with some species left out.

        The rates are sampled once, over many decades of density and over the case's places and
        times.
        """
        generator, count, case = np.random.default_rng(0), 200 + 8 * self.size, self.case
        decades = generator.choice([0.3, 1, 3], (count, 1)) * generator.normal(
            size=(count, self.size)
        )
        states = self.typical * 10.0**decades
        uneven = [
            key for key in self.constants if key not in case.parameter_values or key in varying
        ]
        changes = {k: (self.constants[k] or 1) * generator.uniform(0, 2, count) for k in uneven}
        for axis, (low, high) in zip(sym.COORDINATES, case.domain.bounds, strict=False):
            changes[axis] = generator.uniform(low, high, count)
        changes[sym.TIME] = generator.uniform(0, case.time.end, count)
        rates, sizes = self._all_rates(states, changes), self.term_sizes(states, changes)
        for i in case.steady:  # a balance is no rate, and is part of no total
            rates[:, i] = sizes[:, i] = generator.uniform(1, 2, count) * (sizes[:, i] + 1e-100)
        # A rate that is 0 in every sample may still act somewhere, as above a distant threshold.
        unseen = ~sizes.any(axis=0) & np.array([f != 0 for f in self.reactions])
        unseen &= np.array([f.has(sym.Stepwise, sym.Larger, sym.Smaller) for f in self.reactions])

        def laws_without(left_out: list[int]) -> Array:
            kept = ~np.isin(np.arange(self.size), left_out)
            laws = invariants.conservation_laws(np.where(kept, rates, 0), np.where(kept, sizes, 0))
            return laws[~laws[:, unseen & kept].any(axis=1)]

        return laws_without

    def with_totals_of(self, state: Array) -> "WellMixed":
        """Returns a copy of the model whose conserved totals are those of this state."""
        other = copy.copy(self)
        other.totals = self.laws @ state
        return other

    def eigenvalues(self, states: Array, changes: Changes | None = None) -> np.ndarray:
        """Returns the growth rates, by [..., mode], of uniform disturbances that
        keep the totals.
        """
        delayed = [each(states, changes) for each in self._delayed]
        matrices = np.stack([self.jacobian(states, changes) - sum(delayed), *delayed], -3)
        reduced = self._reduced(np.nan_to_num(matrices))
        return self.exponents(reduced, self._delay_values(states, changes))

    def exponents(self, matrices: np.ndarray, delays: Array) -> np.ndarray:
        return exponents.exponents(matrices, delays, self.generation)

    def determinant(self, states: Array, changes: Changes | None = None) -> Array:
        """Returns the determinant of the reduced Jacobian, which is 0 where an eigenvalue is."""
        jacobians = np.nan_to_num(self.jacobian(states, changes))[..., None, :, :]
        return np.linalg.det(self._reduced(jacobians)[..., 0, :, :])

    def _reduced(self, matrices: Array) -> Array:
        """Reduces Jacobians to the disturbances that keep the totals.

        Each law gives its first species in terms of the others. Steady species are eliminated too.
        """
        first = (self.laws != 0).argmax(axis=1)
        free = np.setdiff1d(np.arange(self.size), first)
        rows = matrices[..., free, :]
        reduced = rows[..., free] - rows[..., first] @ self.laws[:, free]
        return exponents.without_steady(reduced, self.is_steady[free])

    def _means(self) -> tuple[Array, dict[Expr, float], float]:
        """Returns the means of the start and of the maps over the habitat, and the
        habitat's size.
        """
        domain = self.case.domain
        pieces = [piece for _, piece in slabs(tuple(slice(0, n) for n in domain.shape), 1 << 17)]
        sums, count, sampled = 0.0, 0, 0
        with ExitStack() as open_files:
            sampler = Sampler(self.case, open_files)
            for piece in pieces[:: math.ceil(domain.size / _CELLS_AVERAGED)]:
                sample = sampler.sample(piece)
                sums += np.array(
                    [f[sample.inside].sum() for f in (*sample.start, *sample.maps.values())]
                )
                count, sampled = count + sample.inside.sum(), sampled + sample.inside.size
        if not count:
            raise empty_habitat(self.case)
        means = np.divide(sums, count)
        maps = dict(zip(sample.maps, means[self.size :], strict=True))
        return means[: self.size], maps, math.prod(domain.lengths) * count / sampled

    def derivatives(self, expressions: Sequence[Expr]) -> Batched:
        """Returns the Jacobian of some expressions, by [..., expression, species]."""
        entries = [
            jacobian.derivative(expression, u) for expression in expressions for u in self.unknowns
        ]
        return Batched(self, entries, (len(expressions), self.size))

    def parameter(self, name: str) -> Expr:
        """Returns the symbol of a parameter that is to be varied, and refuses one
        that cannot be.
        """
        names = list(self.case.parameters)
        if name not in names:
            hint = suggestion(name, names, "The ones that can be varied are")
            raise self.case.error(
                "parameters", f"'{name}' is not a parameter with a plain value. {hint}"
            )
        symbol = sym.parameter(names.index(name))
        if any(shape.has(symbol) for shape in self.case.weightings):
            raise self.case.error(
                f"parameters.{name}", "a kernel's shape cannot be scanned. Use --set."
            )
        return symbol

    def named(self, state: Array) -> dict[str, float]:
        return {self.case.names[i]: float(state[i]) for i in self.shown}

    def state_of(self, named: Mapping[str, float]) -> Array:
        return np.array([named.get(n, u) for n, u in zip(self.case.names, self.start, strict=True)])

    def trajectory(
        self,
        start: Array,
        end: float,
        most_steps: int = 20_000,
        tolerance: float = 1e-10,
        frozen: bool = False,
    ) -> tuple[Array, Array]:
        """Integrates the model, and returns the times and the states by [time, species].

        It stops short if the solution blows up. If `frozen`, t stays at 0 and the counters stand
        still.
        """

        def rates(t: float, u: Array) -> Array:
            return self.rates(u) if frozen else self._all_rates(u, {sym.TIME: t})

        least = abs(start[start != 0]).min() if start.any() else self.typical.min()
        floor = 1e-6 * tolerance * np.where(start != 0, abs(start), least)
        longest = end / 200 or np.inf
        solver = LSODA(rates, 0.0, start, end, rtol=tolerance, atol=floor, max_step=longest)
        times, states = [0.0], [start]
        while solver.status == "running" and len(times) < most_steps:
            solver.step()
            if solver.t <= times[-1] or not abs(solver.y).max() < 1e100:
                break
            times.append(solver.t)
            states.append(solver.y.copy())
        return np.array(times), np.array(states)
