"""A model of how long the parts of a step take on one core, for choosing a scheme and a split.

Times are in nanoseconds, and count the whole grid. The numbers are fixed, so a choice depends on no
timing and no rank count. Only their ratios matter, and they need be right only roughly.
"""

from parsim.expressions import symbols as sym
from parsim.model.case import Case
from parsim.operators.nonlocal_terms.base import operator_for

CALL = 4e3  # one call from Python into a kernel
CONTROL = 12 * CALL  # judging a step, apart from its passes over the cells
STAGE = 0.8  # a fused stage, for one species in one cell
_ACCESS = 0.3  # reading or writing one value
# A convolution by transforms, transport of one species, and a solve for one species by transforms
# each make so many calls.
_CONVOLUTION_CALLS, _TRANSPORT_CALLS, _SOLVE_CALLS = 4, 12, 6
_CONVOLUTION = 6.0  # for one cell
_TRANSPORT = 2.0  # for one cell, once for each axis and once more for the velocities
_SOLVE = 2.5  # for one cell and axis
# A transform is slower by about this factor if its length has a large prime factor.
_SLOW_TRANSFORM, _LARGE_FACTOR = 3, 30


def passes(case: Case, count: float) -> float:
    """Returns the time of one call that reads or writes each species' field `count` times."""
    return CALL + _ACCESS * count * case.domain.size * len(case.species)


def explicit_rate(case: Case) -> float:
    """Returns the time to evaluate reactions, nonlocal terms, steady species and transport once."""
    size, ndim = case.domain.size, case.domain.ndim
    terms = sym.nonlocal_terms(case.expressions)
    # Solving for a steady species costs about as much as a convolution.
    convolutions = sum(operator_for(term).transform_pairs for term in terms) + len(case.steady)
    carried = sum(bool(species.velocity) for species in case.species)
    total = passes(case, 2) + len(terms) * (2 * CALL + size)
    total += convolutions * (_CONVOLUTION_CALLS * CALL + _CONVOLUTION * size)
    return total + carried * (_TRANSPORT_CALLS * CALL + _TRANSPORT * (1 + ndim) * size)


def rate(case: Case) -> float:
    """Returns the time to evaluate the whole right side once, diffusion included."""
    faces = (2 + case.domain.ndim) * passes(case, 3) if case.diffusivity_changes else 0.0
    return explicit_rate(case) + passes(case, 2) + faces


def transform_solve(case: Case) -> float:
    """Returns the time of one implicit solve by transforms, for all species that diffuse."""
    n = case.domain.cells[-1]
    for prime in (2, 3, 5, 7):
        while n % prime == 0:
            n //= prime
    per_cell = _SOLVE * case.domain.ndim * (1 if n < _LARGE_FACTOR else _SLOW_TRANSFORM)
    return len(case.diffusing) * (_SOLVE_CALLS * CALL + per_cell * case.domain.size)
