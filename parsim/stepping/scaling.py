"""A model, not a measurement, of a step on many ranks. It chooses the split.

A rank computes for as long as `work.py` says of its cells, and pays for each message and each byte
that it sends. Only a stencil's halo across rows travels while it computes. The counts are those of
a rank with the most neighbours.
"""

import math
import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

from sympy import Expr

from parsim.errors import InputError
from parsim.expressions import symbols as sym
from parsim.fields.sampler import Sampler
from parsim.model import laplacian
from parsim.model.case import Case
from parsim.operators.advection.speeds import transport_field, transport_fields
from parsim.operators.diffusion import faces
from parsim.operators.diffusion.coefficients import profiles
from parsim.operators.equation import Equation
from parsim.operators.nonlocal_terms import convolution, dispersal, nonlocal_fields, weighting
from parsim.operators.nonlocal_terms.gradient import Gradients
from parsim.operators.nonlocal_terms.integrals import Integrals
from parsim.operators.nonlocal_terms.shear import Shears
from parsim.operators.nonlocal_terms.tail_modes import band_count
from parsim.parallel import partition, pencils, window
from parsim.parallel.partition import WENO_REACH, Parts, Split
from parsim.parallel.traffic import Traffic
from parsim.solvers import choice, transform, tridiagonal
from parsim.stepping import work
from parsim.stepping.control.chooser import stepper_class

# In nanoseconds. A byte a nanosecond is a rank's share when 25 of them fill a link of 200 Gbit/s.
LATENCY, PER_BYTE = 2e3, 1.0
# `work.py` overstates a step with transforms by about this, which would flatter its efficiency.
_OVERSTATED = 1.5
_PER_ROW, _PER_COPY, _PER_WINDOW_CELL, _PER_POST = 30.0, 0.5, 1.5, 3e3
_KRYLOV_ITERATIONS, _KRYLOV_WORK = 20, 10.0


class Forecast(NamedTuple):
    """For one step. `efficiency` is one rank's time over that of all the ranks together."""

    traffic: Traffic
    nanoseconds: float
    efficiency: float


class _Counter:
    """The traffic of each operation, for a block of `shape`. `extra` sums the work they add."""

    def __init__(self, case: Case, parts: Parts, shape: Sequence[float]) -> None:
        self._case, self._parts, self._shape = case, parts, shape
        self._axes, self._cells = range(case.domain.ndim), math.prod(shape)
        self.extra = 0.0

    def _sides(self, axis: int) -> int:
        count = self._parts[axis]
        return 2 if count > 1 and self._case.domain.is_periodic(axis) else min(count - 1, 2)

    def halo(self, layers: float, axes: Sequence[int] | None = None) -> Traffic:
        sides = {axis: self._sides(axis) for axis in (self._axes if axes is None else axes)}
        cells = sum(count * self._cells / self._shape[axis] for axis, count in sides.items())
        return Traffic(sum(sides.values()), 8 * layers * cells)

    def transposes(self, first_axis: int = 0) -> Traffic:
        """Of one transform."""
        trips = 1 if pencils.can_pass_on(self._case.domain.shape, self._parts) else 2
        parts = self._parts[first_axis:]
        moved = sum(self._cells * (1 - 1 / count) for count in parts)
        return trips * Traffic(sum(parts) - len(parts), 8 * moved)

    def _across(self, margin: int, inverses: int, times: float) -> tuple[Traffic, float]:
        """Of a transform without the first axis and its inverses; and the modes over the cells."""
        domain = self._case.domain
        if not window.fits(domain, self._parts, margin):
            return (1 + inverses) * self.transposes(1), 1.0
        points = window.width(domain, math.ceil(self._shape[1]) + self._sides(1) * margin)
        growth = points / self._shape[1]
        per_cell = _PER_COPY + _PER_WINDOW_CELL * (growth - 1)
        self.extra += times * (1 + inverses) * per_cell * self._cells
        return self.halo(margin, [1]), growth

    def _convolutions(self, terms: Sequence[Expr], times: float) -> Traffic:
        outputs = convolution.computed_terms(self._case, terms)
        total = Traffic(reductions=sum(isinstance(term, sym.Average) for term in outputs))
        if not (reach := weighting.direct_reach(self._case, terms, self._parts[0])):
            return total + (1 + len(outputs)) * self.transposes()
        across, growth = self._across(convolution.margin(self._case, terms), len(outputs), times)
        return total + across + self.halo(reach * growth, [0])

    def transport(self) -> Traffic:
        case = self._case
        carried = {i: each.velocity for i, each in enumerate(case.species) if each.velocity}
        total = len(carried) * (self.halo(WENO_REACH) + self.halo(1))
        if any(sym.varies_in_time(field.expression) for field in transport_fields(case)):
            for axis in self._axes:
                fields = {transport_field(case, i, axis, v[axis]) for i, v in carried.items()}
                total += self.halo(WENO_REACH * len(fields), [axis])
        return total + Traffic(reductions=bool(carried))

    def neighbourhoods(self, times: float) -> Traffic:
        total = Traffic()
        case = self._case
        for job in (each for each in nonlocal_fields.jobs(case.expressions) if each.changes):
            if smoothed := job.terms.get(convolution.Convolutions):
                total += self._convolutions(smoothed, times)
            total += ((Gradients in job.terms) + (Shears in job.terms)) * self.halo(1)
            total += Traffic(reductions=Integrals in job.terms)
            for term in job.terms.get(Shears, ()):
                total += self.halo(2, list(map(int, term.args[2:])))
            for term in job.terms.get(dispersal.Dispersals, ()):
                count = 2 * band_count(case, term) * len(dispersal.images(case, term))
                total += count * self.transposes() + Traffic(reductions=2)
        return times * total + times * len(case.steady) * (
            2 * self.transposes(1) + Traffic(2, 0, 1)
        )

    def faces(self) -> Traffic:
        counts = [faces.changing_inputs(self._case, each) for each in profiles(self._case)]
        return sum((self.halo(n) + Traffic(reductions=1) for n in counts if n), Traffic())

    def stencil(self, axes: Sequence[int] | None = None) -> Traffic:
        return self.halo(laplacian.weights(self._case).shape[1] * len(self._case.species), axes)

    def solves(self, group: tuple[int, ...], times: float) -> Traffic:
        case = self._case
        if not transform.uses_tridiagonal(case, group):
            return times * 2 * len(group) * self.transposes()
        total, growth = self._across(transform.solve_reach(case, group, 1), 1, times)
        if (count := self._parts[0]) > 1:
            felt = transform.solve_reach(case, group, 0) or case.domain.shape[0]
            distances = tridiagonal.scan_distances(felt, case.domain.shape[0], count)
            row = 8 * growth * self._cells / self._shape[0]
            for distance, rows in [*((each, 2) for each in distances), (1, 1)]:
                total += (1 + (count > 2 * distance)) * Traffic(1, rows * row)
            self.extra += times * 2 * _PER_COPY * min(felt, self._shape[0]) * row / 8
        return times * total


def _is_fused(case: Case) -> bool:
    return Equation.is_stencil(case) and not case.scheme.uses_solvers


def _is_balanced(case: Case) -> bool:
    transforms = any(
        case.nonlocal_terms(k) for k in (sym.Average, sym.AverageGradient, sym.Dispersal)
    )
    return case.domain.habitat is not None and _is_fused(case) and not transforms


def _work(case: Case, inside: float) -> float:
    """Nanoseconds for a step on one rank, with this share of the cells inside the habitat."""
    calls, cells = stepper_class(case).calls(case), inside * case.domain.size
    if _is_fused(case):
        return (calls.rates + calls.sweeps + 4) * (work.STAGE * cells * len(case.species))
    total = calls.rates * work.rate(case) + calls.explicit_rates * work.explicit_rate(case)
    total += (calls.rates + calls.explicit_rates + calls.sweeps) * work.passes(case, 4)
    total += (calls.solves + calls.transforms / 2) * work.transform_solve(case)
    return total / _OVERSTATED


def forecast(case: Case, split: Split) -> Forecast:
    """For the first of the schemes that the case may use."""
    (parts, _, inside, busiest), domain, ranks = split, case.domain, math.prod(split.parts)
    shape: list[float] = [-(-n // count) for n, count in zip(domain.shape, parts, strict=True)]
    if busiest:  # a block of that many cells, all inside
        shrink = (busiest * inside * domain.size / math.prod(shape)) ** (1 / domain.ndim)
        shape = [n * shrink for n in shape]
    counter, calls = _Counter(case, parts, shape), stepper_class(case).calls(case)
    rates, stencils = calls.rates + calls.explicit_rates, calls.rates + calls.sweeps
    traffic = counter.neighbourhoods(rates + calls.surveys) + rates * counter.transport()
    traffic += stencils * counter.stencil() + (calls.rates + calls.surveys) * counter.faces()
    overlapped = stencils * counter.stencil(range(domain.ndim - 1))
    traffic += Traffic(reductions=calls.reductions + (case.time.dt is None))
    whole, unseen = _work(case, inside), Traffic()
    for group in choice.solved_groups(case):
        if choice.why_petsc(case, group, installed=lambda: True):
            iterations = _KRYLOV_ITERATIONS * (calls.solves + 10 * calls.transforms)
            unseen += iterations * (counter.halo(len(group)) + Traffic(reductions=2))
            whole += iterations * _KRYLOV_WORK * len(group) * domain.size
        else:
            traffic += counter.solves(group, calls.solves) if calls.solves else Traffic()
            traffic += calls.transforms * len(group) * counter.transposes()
    if ranks == 1:
        return Forecast(Traffic(), whole + work.CONTROL, 1.0)
    if busiest and max(parts[1:]) > 1:  # blocks do not line up, so each meets two across rows
        traffic.messages += overlapped.messages
        overlapped.messages *= 2
    one_cell = replace(case, domain=replace(domain, cells=(1,) * domain.ndim))
    fixed, share = _work(one_cell, 1.0), math.prod(shape) / (inside * domain.size)
    passes = rates + calls.sweeps + calls.solves
    own = fixed + (whole - fixed) * share + counter.extra + work.CONTROL
    own += passes * _PER_ROW * (math.prod(shape[:-1]) - share * domain.size / domain.shape[-1])
    hidden = min(_on_the_wire(overlapped, ranks), stencils * work.STAGE * math.prod(shape))
    own += _on_the_wire(traffic + unseen, ranks) - hidden + _PER_POST * (traffic + unseen).messages
    return Forecast(traffic, own, (whole + work.CONTROL) / ranks / own)


def _on_the_wire(sent: Traffic, ranks: int) -> float:
    return LATENCY * (sent.messages + sent.reductions * math.log2(ranks)) + PER_BYTE * sent.bytes


def chosen_parts(case: Case, ranks: int) -> Parts:
    """Those that serve the schemes of the case best, unless PARSIM_SPLIT names others."""
    options = partition.options(case, ranks)
    if len(options) == 1:
        return options[0]
    if text := os.environ.get("PARSIM_SPLIT"):
        by_name = {"x".join(map(str, parts)): parts for parts in options}
        if parts := by_name.get(text) or by_name.get(f"{text}x1"):
            return parts
        raise InputError(f"PARSIM_SPLIT={text}: give one of {', '.join(by_name)}, or unset it.")
    busiest = _is_balanced(case) / ranks
    schemes = [case.with_scheme(name) for name in case.candidates]
    return max(
        options,
        key=lambda parts: sum(
            forecast(c, Split(parts, (), 1.0, busiest)).efficiency for c in schemes
        ),
    )


def balanced_split(case: Case, parts: Parts) -> Split:
    """A split that gives each rank about as many cells of the habitat."""
    with ExitStack() as open_files:
        return partition.balanced(case, parts, Sampler(case, open_files).inside)


def split(case: Case, ranks: int) -> Split:
    """Balanced where the work follows the cells inside a habitat, and else even."""
    parts = chosen_parts(case, ranks)
    if math.prod(parts) > 1 and _is_balanced(case):
        return balanced_split(case, parts)
    return partition.even(case.domain.shape, parts)
