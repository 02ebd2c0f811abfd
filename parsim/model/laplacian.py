"""The weights and eigenvalues of the discrete Laplacian.

Stencils, matrices and transforms all take them from here, so that they solve the same problem.
"""

import math

import numpy as np

from parsim.array_types import Array
from parsim.model.case import Case

# By order: the weights c_d in Σ_d c_d·(u[i - d] - 2u[i] + u[i + d])/h², for d = 1, 2, …
_SECOND_DIFFERENCE = {2: (1.0,), 4: (4 / 3, -1 / 12)}
# Garvie's weights make two corners light. They hold a local mode that decays faster than any other,
# by less than this factor.
_CORNER_MODE = 1.125


def weights(case: Case) -> Array:
    """Returns the weights c_d/h², indexed [axis, d - 1]."""
    differences = _SECOND_DIFFERENCE[case.method.laplacian_order]
    return np.outer(np.power(case.domain.spacing, -2.0), differences)


def decay_rates(case: Case, axis: int, angles: Array) -> Array:
    """Returns the eigenvalues of -∂²/∂x² for waves that gain these phases per cell
    along an axis.
    """
    if case.method.spectral:
        return (angles / case.domain.spacing[axis]) ** 2
    terms = (4 * c * np.sin(d * angles / 2) ** 2 for d, c in enumerate(weights(case)[axis], 1))
    return sum(terms, np.zeros_like(angles))


def spectral_radius(case: Case) -> float:
    """Returns a bound on the magnitude of the discrete Laplacian's eigenvalues."""
    domain, shortest = case.domain, np.array([math.pi])
    corners = _CORNER_MODE if domain.garvie_corners and domain.ndim == 2 else 1.0
    return corners * sum(float(decay_rates(case, a, shortest)[0]) for a in range(domain.ndim))
