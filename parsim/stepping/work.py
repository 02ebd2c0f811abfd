"""A model of what the parts of a step cost, in nanoseconds on one core, for choosing a scheme.

The numbers are fixed, and count the whole grid. So a choice depends on no timing and no rank count.
"""

from parsim.expressions import symbols as sym
from parsim.model.case import Case

CALL = 4e3  # from Python into a kernel
CONTROL = 12 * CALL  # judging a step, beside its passes
STAGE = 0.8  # a fused stage, for one species in one cell
_TRANSFORMS = {sym.Average: 1, sym.AverageGradient: 1, sym.Dispersal: 8}  # there and back


def passes(case: Case, count: float) -> float:
    """One call that reads or writes each species' field so many times."""
    return CALL + 0.3 * count * case.domain.size * len(case.species)


def explicit_rate(case: Case) -> float:
    size, ndim = case.domain.size, case.domain.ndim
    terms = sym.nonlocal_terms(case.expressions)
    convolutions = sum(_TRANSFORMS.get(type(term), 0) for term in terms) + len(case.steady)
    carried = sum(bool(species.velocity) for species in case.species)
    total = passes(case, 2) + len(terms) * (2 * CALL + size) + convolutions * (4 * CALL + 6 * size)
    return total + carried * (12 * CALL + (2 + 2 * ndim) * size)


def rate(case: Case) -> float:
    faces = (2 + case.domain.ndim) * passes(case, 3) if case.diffusivity_changes else 0.0
    return explicit_rate(case) + passes(case, 2) + faces


def transform_solve(case: Case) -> float:
    """Lengths with a large prime factor take about three times as long."""
    n = case.domain.cells[-1]
    for prime in (2, 3, 5, 7):
        while n % prime == 0:
            n //= prime
    per_cell = 2.5 * case.domain.ndim * (1 if n < 30 else 3)
    return len(case.diffusing) * (6 * CALL + per_cell * case.domain.size)
