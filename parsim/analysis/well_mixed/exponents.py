"""Finds the exponents λ for which a linear model has solutions exp(λt).

The model may have delays, u'(t) = A_0·u(t) + Σ_k A_k·u(t - τ_k), or may step from one generation to
the next. It is given as its matrices A, indexed [..., k, i, j].
"""

import functools
import math

import numpy as np

from parsim.analysis.well_mixed.scope import BeyondAnalysis
from parsim.array_types import Array

# The history of a delay is collocated at a number of points between these. The cost is its cube.
_FEWEST_POINTS, _MOST_POINTS = 20, 160
# An exponent oscillates if its imaginary part is above this share of its size, and so not rounding.
OSCILLATING = 1e-7
# A smaller multiplier is taken as this, so that its logarithm is finite.
_LEAST_MULTIPLIER = 1e-15


def rate_scale(jacobians: Array) -> Array:
    """Returns how fast matrices [..., i, j] can act: the spectral radius of their magnitudes.

    Unlike a norm, that does not depend on the species' units.
    """
    magnitudes = np.nan_to_num(abs(jacobians), posinf=0.0)
    return abs(np.linalg.eigvals(magnitudes)).max(axis=-1, initial=0.0)


def without_steady(matrices: np.ndarray, steady: np.ndarray) -> np.ndarray:
    """Eliminates the species that `steady` marks, which follow the others at once.

    The result is the Schur complement, among the other species.
    """
    if not steady.any():
        return matrices
    own, free = matrices[..., :1, :, :][..., steady], matrices[..., ~steady]
    followers = np.linalg.pinv(own[..., steady, :]) @ free[..., steady, :]
    return free[..., ~steady, :] - own[..., ~steady, :] @ followers


@functools.cache
def _chebyshev(count: int) -> tuple[Array, Array, Array]:
    """Returns Chebyshev points from 0 to -1, their barycentric weights, and the
    derivative matrix.
    """
    points = (np.cos(np.linspace(0, np.pi, count)) - 1) / 2
    weights = (-1.0) ** np.arange(count)
    weights[[0, -1]] /= 2
    derivative = weights / weights[:, None] / (points[:, None] - points + np.eye(count))
    return points, weights, derivative - np.diag(derivative.sum(axis=1))


def _characteristic_roots(matrices: np.ndarray, delays: Array) -> np.ndarray:
    """Returns the rightmost roots of a delay equation's characteristic equation.

    They are eigenvalues of the operator that advances the history, which is collocated at Chebyshev
    points (Breda, Maset and Vermiglio, 2005).
    """
    n, batch = matrices.shape[-1], matrices.shape[:-3]
    longest = np.maximum(delays.max(axis=-1, keepdims=True), 1e-9)
    # Roots near the imaginary axis turn no faster than the delayed terms and the present ones do.
    turning = abs(np.linalg.eigvals(matrices[..., 0, :, :]).imag).max(axis=-1, initial=0.0)
    pace = (turning + rate_scale(abs(matrices[..., 1:, :, :]).sum(axis=-3))) * longest[..., 0]
    count = _FEWEST_POINTS + math.ceil(np.median(pace)) if pace.size else _FEWEST_POINTS
    if count > _MOST_POINTS:
        raise BeyondAnalysis("a delay spans too many of the model's time scales")
    points, weights, derivative = _chebyshev(count)
    gaps = -(delays / longest)[..., None] - points
    shares = weights / np.where(gaps == 0, 1e-200, gaps)
    shares /= shares.sum(axis=-1, keepdims=True)
    generator = np.zeros((*batch, count * n, count * n), matrices.dtype)
    generator[...] = np.kron(derivative, np.eye(n)) / longest[..., None]
    delayed = np.einsum("...tp,...tij->...ipj", shares, matrices[..., 1:, :, :])
    generator[..., :n, :] = delayed.reshape(*batch, n, count * n)
    generator[..., :n, :n] += matrices[..., 0, :, :]
    roots = np.linalg.eigvals(generator)
    # Those that the points cannot resolve are no roots of the model.
    rank = np.where(abs(roots.imag) * longest > count, np.inf, -roots.real)
    return np.take_along_axis(roots, rank.argsort(axis=-1), -1)[..., : 2 * n]


def exponents(matrices: np.ndarray, delays: Array, generation: float | None) -> np.ndarray:
    """Returns λ by [..., mode]. With a `generation` time, the matrix is the change over one."""
    if delays.shape[-1] and matrices.shape[-1]:
        return _characteristic_roots(matrices, delays)
    values = np.linalg.eigvals(matrices[..., 0, :, :])
    if generation is None:
        return values
    multipliers = 1.0 + 0j + values
    return (
        np.log(np.where(abs(multipliers) < _LEAST_MULTIPLIER, _LEAST_MULTIPLIER, multipliers))
        / generation
    )
