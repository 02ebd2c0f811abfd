"""The λ for which a linear model has solutions exp(λt), with its delays and its generations.

A model is its matrices by [..., term, i, j]. Term 0 acts on the present state, and each further one
on the state a delay before.
"""

import functools
import math

import numpy as np

from parsim.analysis.well_mixed.scope import BeyondAnalysis
from parsim.array_types import Array

_FEWEST_POINTS, _MOST_POINTS = 20, 160


def rate_scale(jacobians: Array) -> Array:
    """How fast matrices [..., i, j] act, in a way that does not depend on the species' units."""
    magnitudes = np.nan_to_num(abs(jacobians), posinf=0.0)
    return abs(np.linalg.eigvals(magnitudes)).max(axis=-1, initial=0.0)


def without_steady(matrices: np.ndarray, steady: np.ndarray) -> np.ndarray:
    """Among the other species, when those that `steady` marks follow them at once."""
    if not steady.any():
        return matrices
    own, free = matrices[..., :1, :, :][..., steady], matrices[..., ~steady]
    followers = np.linalg.pinv(own[..., steady, :]) @ free[..., steady, :]
    return free[..., ~steady, :] - own[..., ~steady, :] @ followers


@functools.cache
def _chebyshev(count: int) -> tuple[Array, Array, Array]:
    """Points from 0 back to -1, their barycentric weights, and the derivative there."""
    points = (np.cos(np.linspace(0, np.pi, count)) - 1) / 2
    weights = (-1.0) ** np.arange(count)
    weights[[0, -1]] /= 2
    derivative = weights / weights[:, None] / (points[:, None] - points + np.eye(count))
    return points, weights, derivative - np.diag(derivative.sum(axis=1))


def _characteristic_roots(matrices: np.ndarray, delays: Array) -> np.ndarray:
    """The rightmost, by collocating the history (Breda, Maset and Vermiglio, 2005)."""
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
    """By [..., mode]. With a `generation`, the matrix is the change over one."""
    if delays.shape[-1] and matrices.shape[-1]:
        return _characteristic_roots(matrices, delays)
    values = np.linalg.eigvals(matrices[..., 0, :, :])
    if generation is None:
        return values
    multipliers = 1.0 + 0j + values
    return np.log(np.where(abs(multipliers) < 1e-15, 1e-15, multipliers)) / generation
