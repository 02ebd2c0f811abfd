"""The second difference along an axis. Stencils, matrices and transforms all take it from here."""

import math

import numpy as np

from parsim.array_types import Array
from parsim.model.case import Case

# By order: the weights c_d in Σ_d c_d·(u[i - d] - 2u[i] + u[i + d])/h², for d = 1, 2, …
_SECOND_DIFFERENCE = {2: (1.0,), 4: (4 / 3, -1 / 12)}


def weights(case: Case) -> Array:
    """c_d/h², indexed [axis, d - 1]."""
    differences = _SECOND_DIFFERENCE[case.method.laplacian_order]
    return np.outer(np.power(case.domain.spacing, -2.0), differences)


def decay_rates(case: Case, axis: int, angles: Array) -> Array:
    """The eigenvalues of -∂²/∂x², for waves that gain these phases per cell along the axis."""
    if case.method.spectral:
        return (angles / case.domain.spacing[axis]) ** 2
    terms = (4 * c * np.sin(d * angles / 2) ** 2 for d, c in enumerate(weights(case)[axis], 1))
    return sum(terms, np.zeros_like(angles))


def spectral_radius(case: Case) -> float:
    """A bound on the magnitude of the discrete Laplacian's eigenvalues."""
    domain, shortest = case.domain, np.array([math.pi])
    # Garvie's two light corners hold a local mode about a tenth faster than the rest.
    corners = 1.125 if domain.garvie_corners and domain.ndim == 2 else 1.0
    return corners * sum(float(decay_rates(case, a, shortest)[0]) for a in range(domain.ndim))
