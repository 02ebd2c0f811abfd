"""Reads the expressions of [observations], and adds to the case what a run must provide for them.

An expression such as `effort*q*u` mixes three things: columns of the file, parameters, and
*readings* of the run, such as a density, a map or a total. A run keeps only its readings. So a
parameter that stands outside them can change without another run.

To accumulate an expression, it is written as Σ factor·rate, where each factor is constant in time.
The case gets one more species for each rate, which does not move and grows at that rate.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple

import sympy
from sympy import Expr

from parsim.casefile import rules, schema
from parsim.casefile.build import build
from parsim.casefile.namespace import Namespace
from parsim.expressions import algebra
from parsim.expressions import symbols as sym
from parsim.model.case import Case, Species
from parsim.model.roles import Role
from parsim.model.source import Key, Source

# This stands for a row's prediction, which the key of its shape may use as `model`.
PREDICTION = sympy.Symbol("model")
_READINGS = (
    *(sym.Density, sym.Coordinate, sym.MapValue, sym.Changing),
    *(sym.Series, sym.PointMass, sym.Nonlocal),
)


class ColumnValue(sympy.Symbol):
    """A row's value in the column of this name. It never reaches generated code."""


class RowFormulas(NamedTuple):
    """The expressions of one table of observations.

    `shape` is the sd, size or trials, or None if the case gives none. `is_one_number` tells
    whether the model, as it was written, is the same everywhere.
    """

    model: Expr
    shape: Expr | None
    readings: tuple[Expr, ...]
    is_one_number: bool


def _readings(expression: Expr) -> Iterator[Expr]:
    if isinstance(expression, _READINGS) or expression == sym.TIME:
        yield expression
    else:
        for part in expression.args:
            yield from _readings(part)


def _read(raw: Source, names: Namespace, key: Key, further: Mapping[str, Expr]) -> Expr:
    """Reads one expression, in which the `further` names are known too."""
    scope = copy.copy(names.scope)
    scope.declared = {**names.scope.declared, **further}
    first, *others = algebra.components(names.value(key, scope=scope))
    if others:
        raise raw.error(key, "this is a vector. Give one number, as with norm(...) or dot(...).")
    if first.has(sym.Draw):
        raise raw.error(key, "the distribution supplies the randomness. Remove the draw.")
    expression = sym.without_old(first)
    if any(each.has(ColumnValue) for each in _readings(expression)):
        raise raw.error(
            key, "a column cannot stand inside total, average or the like. Move it outside."
        )
    return expression


def _without_columns(expression: Expr) -> Expr:
    return expression.xreplace(dict.fromkeys(expression.atoms(ColumnValue), sym.parameter(0)))


def _accumulated(raw: Source, key: Key, model: Expr, rates: dict[Expr, Key], first: int) -> Expr:
    """Returns the model's integral over time, in terms of species that count from `first`.

    It enters the rates of those species in `rates`.
    """
    terms = []
    for term in sympy.Add.make_args(model):
        parts = sympy.Mul.make_args(term)
        factors = [each for each in parts if sym.is_constant(_without_columns(each))]
        rate = sympy.Mul(*(each for each in parts if each not in factors))
        if rate.has(ColumnValue):
            raise raw.error(
                key,
                "with accumulate, a column can only multiply or divide a whole term. Write it as "
                'in "effort*(beta*S*I)".',
            )
        rates.setdefault(rate, key)
        terms.append(sympy.Mul(*factors) * sym.species(first + list(rates).index(rate)))
    return sympy.Add(*terms)


def _with_accumulators(case: Case, rates: Mapping[Expr, Key]) -> Case:
    """Adds a species for each rate, which starts at 0 and does not move."""
    zero, more = sympy.S.Zero, (sympy.S.Zero,) * len(rates)

    def widened(species: Species) -> Species:
        balance = species.balance and widened(species.balance)
        return replace(species, diffusion=species.diffusion + more, balance=balance)

    still = (zero,) * (len(case.species) + len(rates))
    added = (
        Species(".".join(key), rate, still, zero, (), zero, case.domain.walls, zero, False)
        for rate, key in rates.items()
    )
    return replace(case, species=(*map(widened, case.species), *added))


@dataclass(frozen=True)
class ObservedModel:
    """A case that provides the readings of all observations, with their `formulas` by name.

    `frozen` names the parameters that cannot be changed without reading the case again.
    """

    case: Case
    formulas: Mapping[str, RowFormulas]
    frozen: frozenset[str]

    @cached_property
    def parameters_of_run(self) -> frozenset[str]:
        """The parameters on which a run and its readings depend."""
        used = (*self.case.expressions_of(Role.ALL), *self.case.weightings)
        names = list(self.case.parameters)
        return self.frozen | {names[k] for k in sym.indices(used, sym.Parameter)}

    def with_parameters(self, values: Mapping[str, float]) -> "ObservedModel":
        """Returns the model with other values for parameters that are not frozen."""
        case = replace(self.case, parameters=MappingProxyType({**self.case.parameters, **values}))
        rules.check(case)
        return replace(self, case=case)


def read_model(raw: Source, columns: Mapping[str, Sequence[str]]) -> ObservedModel:
    """Builds the case. `columns` lists, for each table of observations, those that it may name."""
    case, names = build(raw)
    formulas, rates = {}, dict[Expr, Key]()
    for name, own in columns.items():
        at, further = ("observations", name), {column: ColumnValue(column) for column in own}
        model, shape = _read(raw, names, (*at, "model"), further), None
        is_one_number = sym.is_one_number(_without_columns(model))
        if raw.get((*at, "accumulate")):
            model = _accumulated(raw, (*at, "model"), model, rates, len(case.species))
        for key in ((*at, each) for each in schema.OBSERVED_FORMULAS[1:] if each in raw.get(at)):
            shape = _read(raw, names, key, {**further, "model": PREDICTION})
            if set(_readings(shape)) - {sym.TIME}:
                raise raw.error(
                    key, "this may use parameters, columns and t. For the prediction, write model."
                )
        readings = tuple(dict.fromkeys(_readings(model)))
        formulas[name] = RowFormulas(model, shape, readings, is_one_number)
    observed = tuple(
        (("observations", name, "model"), reading)
        for name, each in formulas.items()
        for reading in each.readings
    )
    output = replace(case.output, observed=observed)
    case = replace(case, output=output, series=names.all_series, maps=names.all_maps)
    rules.check(case := _with_accumulators(case, rates))
    return ObservedModel(case, formulas, frozenset(names.frozen))
