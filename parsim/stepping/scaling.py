"""Predicts how long a step takes on many ranks, and chooses how to split the grid among them.

This is a model and not a measurement, so the same case always gets the same split. A step takes

    time = work on the rank's own cells + overhead of the split + time in messages - hidden time.

`work.py` gives the work. Each operator declares its messages and its overhead for one call (see
`parallel/cost.py`), and the stepper declares how many calls a step makes. This module multiplies
and adds them, for a rank with the most neighbours. The hidden time is that of a stencil's halo
across rows, which travels while the rank computes.
"""

import math
import os
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

from parsim.errors import InputError
from parsim.fields.sampler import Sampler
from parsim.model.case import Case
from parsim.operators.advection.transport import Transport
from parsim.operators.diffusion.coefficients import Diffusion
from parsim.operators.diffusion.stencil import Stencil
from parsim.operators.equation import Equation
from parsim.operators.nonlocal_terms.base import operator_for
from parsim.operators.nonlocal_terms.nonlocal_fields import NonlocalFields
from parsim.parallel import partition
from parsim.parallel.cost import Cost, ModelBlock
from parsim.parallel.partition import Parts, Split
from parsim.parallel.traffic import Traffic
from parsim.solvers import choice
from parsim.stepping import work
from parsim.stepping.control.chooser import stepper_class

# Times are in nanoseconds. The network has this latency, and a rank's share of a link of 200 Gbit/s
# is a byte a nanosecond when 25 ranks use it.
LATENCY, PER_BYTE = 2e3, 1.0
_PER_MESSAGE = 3e3  # to pack and post a message from Python, which no computation hides
_PER_ROW = 30.0  # to begin a kernel's loop along a row, so a split into short rows costs more
# `work.py` overstates a step with transforms by about this factor, which would flatter its
# efficiency.
_OVERSTATED = 1.5
# Besides its stages, a fused step copies the state in and out and measures its error. That is
# about so many more passes. Other steppers touch each field about so often for each call.
_FUSED_EXTRA_PASSES, _PASSES_PER_CALL = 4, 4


class Forecast(NamedTuple):
    """The prediction for one step.

    `efficiency` is the time on one rank, over the time on all ranks multiplied by their number.
    """

    traffic: Traffic
    nanoseconds: float
    efficiency: float


def _is_fused(case: Case) -> bool:
    """True if one stencil kernel takes whole stages, and skips the cells outside the habitat."""
    return Equation.is_stencil(case) and not case.scheme.uses_solvers


def _is_balanced(case: Case) -> bool:
    """True if ranks should get equal numbers of habitat cells. Transforms need an even split."""
    transforms = any(operator_for(term).transform_pairs for term in case.nonlocal_terms())
    return case.domain.habitat is not None and _is_fused(case) and not transforms


def _work(case: Case, inside: float) -> float:
    """Returns the time of a step on one rank, if this share of the cells is in the habitat."""
    calls, cells = stepper_class(case).calls(case), inside * case.domain.size
    if _is_fused(case):
        passes = calls.rates + calls.sweeps + _FUSED_EXTRA_PASSES
        return passes * work.STAGE * cells * len(case.species)
    total = calls.rates * work.rate(case) + calls.explicit_rates * work.explicit_rate(case)
    total += (calls.rates + calls.explicit_rates + calls.sweeps) * work.passes(
        case, _PASSES_PER_CALL
    )
    total += (calls.solves + calls.transforms / 2) * work.transform_solve(case)
    return total / _OVERSTATED


def _busiest_block(case: Case, split: Split) -> ModelBlock:
    """Returns the largest block. In a balanced split it holds the busiest rank's habitat cells."""
    domain = case.domain
    shape: list[float] = [-(-n // k) for n, k in zip(domain.shape, split.parts, strict=True)]
    if split.is_balanced:
        cells = split.busiest * split.inside * domain.size
        shape = [n * (cells / math.prod(shape)) ** (1 / domain.ndim) for n in shape]
    return ModelBlock(domain, split.parts, shape)


def _cost_of_a_step(case: Case, block: ModelBlock) -> Cost:
    """Adds up what the operators declare, each as often as the stepper calls it."""
    calls = stepper_class(case).calls(case)
    rates = calls.rates + calls.explicit_rates
    before_a_rate = NonlocalFields.cost(case, block, case.expressions)
    before_a_rate += choice.cost_of_balances(case, block)
    total = (rates + calls.surveys) * before_a_rate + rates * Transport.cost(case, block)
    total += (calls.rates + calls.surveys) * Diffusion.cost(case, block)
    total += (calls.rates + calls.sweeps) * Stencil.cost(case, block)
    total += choice.cost_of_transforms(case, block, calls.solves, calls.transforms)
    # Automatic steps need one more reduction, to judge the step.
    return total + Cost(reductions=calls.reductions + (case.time.dt is None))


def _time_in_transit(sent: Traffic, ranks: int) -> float:
    """A reduction passes along a tree, so it takes log₂(ranks) latencies."""
    return LATENCY * (sent.messages + sent.reductions * math.log2(ranks)) + PER_BYTE * sent.bytes


def forecast(case: Case, split: Split) -> Forecast:
    """Predicts a step of the first scheme that the case may use.

    The traffic leaves out what PETSc sends, which a run cannot count. The time includes it.
    """
    domain, ranks = case.domain, math.prod(split.parts)
    block, calls = _busiest_block(case, split), stepper_class(case).calls(case)
    in_petsc, petsc_work = choice.cost_of_petsc(case, block, calls.solves, calls.transforms)
    serial_work = _work(case, split.inside) + petsc_work
    if ranks == 1:
        return Forecast(Traffic(), serial_work + work.CONTROL, 1.0)

    cost, stencils = _cost_of_a_step(case, block), calls.rates + calls.sweeps
    overlapped = stencils * Stencil.cost(case, block, axes=range(domain.ndim - 1))
    if split.is_balanced and max(split.parts[1:]) > 1:
        # The blocks of adjacent slabs do not line up, so each meets two across its rows.
        cost.messages += overlapped.messages
        overlapped.messages *= 2

    # Every rank pays in full for the calls from Python, which is all the work of a single cell.
    fixed_work = _work(replace(case, domain=replace(domain, cells=(1,) * domain.ndim)), 1.0)
    share = block.cells / (split.inside * domain.size)
    time = fixed_work + (serial_work - fixed_work) * share + cost.overhead + work.CONTROL
    extra_rows = math.prod(block.shape[:-1]) - share * domain.size / domain.shape[-1]
    time += (stencils + calls.explicit_rates + calls.solves) * _PER_ROW * extra_rows
    sent = cost + in_petsc
    hidden = min(_time_in_transit(overlapped, ranks), stencils * work.STAGE * block.cells)
    time += _time_in_transit(sent, ranks) - hidden + _PER_MESSAGE * sent.messages
    return Forecast(cost.traffic, time, (serial_work + work.CONTROL) / ranks / time)


def chosen_parts(case: Case, ranks: int) -> Parts:
    """Returns the number of ranks along each axis that suits the case's schemes best.

    The environment variable PARSIM_SPLIT overrides the choice.
    """
    options = partition.options(case, ranks)
    if len(options) == 1:
        return options[0]
    if text := os.environ.get("PARSIM_SPLIT"):
        by_name = {"x".join(map(str, parts)): parts for parts in options}
        if parts := by_name.get(text) or by_name.get(f"{text}x1"):
            return parts
        raise InputError(f"PARSIM_SPLIT={text}: give one of {', '.join(by_name)}, or unset it.")
    busiest = 1 / ranks if _is_balanced(case) else 0.0
    schemes = [case.with_scheme(name) for name in case.candidates]

    def efficiency(parts: Parts) -> float:
        return sum(forecast(each, Split(parts, (), 1.0, busiest)).efficiency for each in schemes)

    return max(options, key=efficiency)


def balanced_split(case: Case, parts: Parts) -> Split:
    """Returns a split that gives each rank about as many cells of the habitat."""
    with ExitStack() as open_files:
        return partition.balanced(case, parts, Sampler(case, open_files).inside)


def split(case: Case, ranks: int) -> Split:
    """Returns a run's split. It is balanced if the work follows the habitat, and otherwise even."""
    parts = chosen_parts(case, ranks)
    if math.prod(parts) > 1 and _is_balanced(case):
        return balanced_split(case, parts)
    return partition.even(case.domain.shape, parts)
