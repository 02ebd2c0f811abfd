"""This module computes the φ-functions of exponential integrators, accurately at and near zero.

They are φ_0(z) = exp(z) and φ_{k+1}(z) = (φ_k(z) - 1/k!)/z.
"""

import functools
from math import factorial

import numpy as np

# Taylor series are used within these radii, where this many terms reach rounding error.
_SERIES_RADIUS, _SERIES_TERMS = 3.0, 30
_MATRIX_RADIUS, _MATRIX_TERMS = 0.5, 14


def phi(z: np.ndarray, highest: int) -> np.ndarray:
    """Returns φ_0(z) to φ_highest(z), stacked along a new first axis."""
    result = np.empty((highest + 1, *z.shape), z.dtype)
    result[0] = np.exp(z)
    # The recurrence cancels for small z going up, and amplifies for large z going down.
    for_series = abs(z) < min(_SERIES_RADIUS, max(highest, 1))
    divisor = np.where(for_series, 1.0, z)
    for k in range(highest):
        result[k + 1] = (result[k] - 1 / factorial(k)) / divisor
    small = z[for_series]
    series = np.zeros_like(small)
    for k in range(highest + _SERIES_TERMS, 0, -1):
        series *= small
        series += 1 / factorial(k)
        if k <= highest:
            result[k][for_series] = series
    return result


@functools.lru_cache(64)
def factored(weights: tuple[float, ...]) -> tuple[float, tuple[float, ...]]:
    """Splits the weights of Σ weights[k]·φ_k into the largest of them and their ratios to it.

    Sums that are multiples of each other can then share their coefficients.
    """
    lead = float(max(weights, key=abs))
    return lead, tuple(weight / (lead or 1.0) for weight in weights)


def matrix_phi(scales: np.ndarray, matrix: np.ndarray, highest: int) -> np.ndarray:
    """Returns φ_k(s·matrix) for each s in `scales`, indexed [k, row, column, s].

    It uses scaling and squaring, which needs no eigenvectors, and so also holds for a defective
    matrix.
    """
    n = len(matrix)
    sizes = abs(scales) * np.linalg.norm(matrix, 1)
    halvings = np.ceil(np.log2(np.maximum(sizes / _MATRIX_RADIUS, 1.0))).astype(int)
    powers = np.stack([np.linalg.matrix_power(matrix, j) for j in range(_MATRIX_TERMS)])
    result = np.empty((highest + 1, n, n, scales.size))
    for count in np.unique(halvings):
        chosen = halvings == count
        monomials = np.vander(scales[chosen] / 2.0**count, _MATRIX_TERMS, increasing=True).T
        values = []
        for k in range(highest + 1):
            weights = [1 / factorial(j + k) for j in range(_MATRIX_TERMS)]
            values.append(np.einsum("j,jab,js->abs", weights, powers, monomials, optimize=True))
        for _ in range(count):
            values = [
                (
                    np.einsum("abs,bcs->acs", values[0], values[k])
                    + sum(values[j] / factorial(k - j) for j in range(1, k + 1))
                )
                / 2**k
                for k in range(highest + 1)
            ]
        result[..., chosen] = values
    return result
