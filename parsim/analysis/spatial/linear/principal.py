"""The principal eigenvalue of a cooperative Jacobian: the growth rate of a rare species.

It solves J·x = λ·B·x, where B is diagonal, with 0 for a steady species and 1 for any other. The
method is shift and invert, with two safeguards.

1. A shift σ lies above the principal eigenvalue λ exactly when (σB - J)·y = 1 has a positive
   solution. Then λ is the eigenvalue nearest to σ. So every shift is tested before it is used.
2. The eigenvalue is returned only when Collatz-Wielandt bounds enclose it. Otherwise the shift
   moves closer, the unknowns are rescaled by y, and the search is made again.
"""

import math
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

import numpy as np

from parsim.analysis.spatial.linear import krylov, petsc
from parsim.analysis.spatial.linear.balancing import balancing_logs
from parsim.analysis.spatial.linear.bounds import Bounds, collatz_wielandt, scaling_toward
from parsim.analysis.spatial.linear.jacobian import Jacobian
from parsim.analysis.spatial.linear.petsc import NoSolution, Operator
from parsim.array_types import Array

# The bounds must agree to this share of the typical rate, plus rounding in the largest entries.
_TOLERANCE, _ROUNDING = 1e-6, 1e-13
_MOST_SHIFTS, _MOST_SEARCHES = 60, 12
# When modes are crowded, a nearer shift sets them apart sooner than more restarts would.
_RESTARTS = 4
# After a search fails, the next shift keeps this share of its distance from the estimate.
_APPROACH = 0.05
# Solvers that pivot or iterate give entries under this share of the peak as rounding error.
_TRUSTED = 1e-10
# Nonlocal terms that the sparse matrix lacks (far terms) are differences of the rate, which are
# lost where the weights are under exp(this).
_LEAST_LOG_WITH_FAR_TERMS = -14.0


class NotEnclosed(NoSolution):
    """No eigenvalue passed the test. The system may not be cooperative on this grid."""


class NoLinearProblem(NoSolution):
    """A steady species has no positive response to the others, so no growth rate exists."""


class Principal(NamedTuple):
    """A principal eigenvalue, with its vectors in the unknowns of its Jacobian.

    `right` is where the species gathers. `elasticity` is the product of the left and the right
    eigenvector, entry by entry, up to a factor. `bounds` is None if no bounds were found, and
    `doubt` then says what the user should know.
    """

    growth: float
    right: Array
    bounds: Bounds | None
    elasticity: Array | None = None
    doubt: str = ""


def _elasticity(jacobian: Jacobian, ksp: Any, right: Array, cleanup: ExitStack) -> Array | None:
    """Returns left·right, which a rescaling leaves alone. Far terms have no transpose."""
    if jacobian.has_far_terms:
        return None
    if jacobian.is_symmetric:
        return right**2
    back = petsc.solving(ksp, jacobian.matrix, cleanup, transposed=True)
    with suppress(NoSolution):
        return right * krylov.perron(lambda x: back(jacobian.mass * x), jacobian.unknowns, right)[1]
    return None


def _search(
    jacobian: Jacobian, shift: float, resolvent: Operator, y: Array
) -> tuple[float, Array, Bounds | None]:
    """Returns the eigenvalue nearest to the shift, its vector, and any bounds that enclose it."""
    unknowns, mass = jacobian.unknowns, jacobian.mass

    def inverted(x: Array) -> Array:
        """Its eigenvalues are 1/(shift - λ)."""
        return resolvent(mass * x)

    try:
        value, x = krylov.perron(inverted, unknowns, y, 1e-10, _RESTARTS)
    except NoSolution:  # A rough estimate still says where to put the next shift.
        value, x = krylov.perron(inverted, unknowns, y, 1e-3)
    if not value.real > 0:
        raise NotEnclosed("the nearest eigenvalue lies beyond the shift")
    # One more solve damps the rough part of the error, which J would amplify.
    growth, x = shift - (1 / value).real, inverted(x) / value.real
    rounding = _ROUNDING * jacobian.norm
    bounds = collatz_wielandt(unknowns, mass, x, jacobian(x), y, jacobian(y), rounding)
    allowed = _TOLERANCE * max(abs(growth), jacobian.typical_rate) + rounding
    is_enclosed = max(abs(end - growth) for end in bounds) <= allowed
    return growth, x, bounds if is_enclosed else None


def _rescale(jacobian: Jacobian, y: Array) -> None:
    logs = scaling_toward(jacobian.unknowns, y, _TRUSTED)
    if jacobian.has_far_terms:
        logs = np.maximum(logs, _LEAST_LOG_WITH_FAR_TERMS - jacobian.log_weights)
    jacobian.rescale(logs)


def check_steady_species(jacobian: Jacobian) -> None:
    """Raises `NoLinearProblem` unless a source of each steady species makes it positive.

    Under a very large shift the other species stay at 0, and only the balances are solved.
    """
    unknowns, is_steady = jacobian.unknowns, jacobian.mass == 0
    if unknowns.peak(1 - jacobian.mass):
        with ExitStack() as cleanup:
            shift = 1e6 * (jacobian.norm + jacobian.typical_rate)
            y = jacobian.resolvent(shift, cleanup)(1 - jacobian.mass)[is_steady]
        # Beyond a pole, the response is negative throughout, and not by a trace.
        if not unknowns.least(y) > -1e-3 * unknowns.peak(y):
            raise NoLinearProblem("a steady species that it feeds has no positive solution")


def principal(jacobian: Jacobian, with_elasticity: bool = False) -> Principal:
    """Returns the principal eigenvalue, enclosed by bounds, or raises `NotEnclosed`.

    This rescales the Jacobian. The eigenvector is returned for the unknowns as they were before.
    """
    unknowns, stride = jacobian.unknowns, jacobian.typical_rate
    if jacobian.has_current and not jacobian.has_far_terms:
        jacobian.rescale(balancing_logs(jacobian))
    check_steady_species(jacobian)
    shift, too_low, high_enough, searches = stride, -math.inf, math.inf, 0
    for _ in range(_MOST_SHIFTS):
        with ExitStack() as cleanup:
            ksp = jacobian.factorised(shift, cleanup)
            resolvent = jacobian.resolvent(shift, cleanup, ksp)
            y = resolvent(np.ones(unknowns.size))
            if not unknowns.least(y) > -_TRUSTED * unknowns.peak(y):
                # The shift is too low. It rises ever faster, or bisects once a bound is known.
                too_low, stride = shift, 3 * stride
                shift = min(shift + stride, (shift + high_enough) / 2)
            else:
                growth, x, bounds = _search(jacobian, shift, resolvent, y)
                if bounds:
                    elasticity = _elasticity(jacobian, ksp, x, cleanup) if with_elasticity else None
                    return Principal(growth, x * np.exp(jacobian.log_weights), bounds, elasticity)
                high_enough, searches = shift, searches + 1
                shift = max(growth + _APPROACH * (shift - growth), (too_low + shift) / 2)
                if searches > 1:
                    _rescale(jacobian, y)
        closeness = _TOLERANCE * jacobian.typical_rate
        if searches == _MOST_SEARCHES or high_enough - shift < closeness:
            break
    raise NotEnclosed("no eigenvector of one sign was found")
