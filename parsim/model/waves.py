"""Plane waves, on which each nonlocal term acts as a multiplication.

A term gives its own factor through `wave_factor`. This module supplies what it may ask of the wave,
above all the Fourier transform of a radial kernel η(r) in n dimensions:

    η̂(z) = ∫ η(r)·S(z·r)·r^(n-1) dr / ∫ η(r)·r^(n-1) dr,    with z = k·radius.

S is the mean of the wave over a sphere: cos in 1D, the Bessel function J₀ in 2D, and sin(x)/x in
3D. For the profile exp(-μx) ahead of a front, k = iμ, and they become cosh, I₀ and sinh(x)/x.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import i0, j0
from sympy import Expr

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.model import tails
from parsim.model.case import Case

# Beyond this value of k·radius, the transform of any kernel is taken as 0.
_LARGEST_PHASE = 200.0
# Shells of a tail with less than this share of its mass are lost in rounding.
_NEGLIGIBLE_SHELL = 1e-15
# Beyond about this phase, a wave turns faster than the shells sample it. The true contributions
# cancel there, so the sampled ones are faded out.
_RESOLVED_PHASE = 300.0
# An integral converges if its integrand has fallen to this share of its peak at the last sample.
_DIED_AWAY = 1e-9
_GAUSS_POINTS, _MIDPOINTS = 200, 4000  # for a kernel that is cut at r = 1


class KernelTransforms:
    """The transforms η̂(z) of a case's kernels. Each is tabulated when it is first used."""

    def __init__(self, case: Case) -> None:
        self._case = case
        self._splines: dict[tuple[int, bool], CubicSpline] = {}

    def oscillating(self, term: sym.Convolution, phase: Array) -> Array:
        """Returns η̂ at real phases z ≥ 0."""
        if (key := (term.kernel, term.is_cut)) not in self._splines:
            tabulate = self._tabulate_cut if term.is_cut else self._tabulate_tailed
            self._splines[key] = tabulate(term.kernel)
        return self._splines[key](np.minimum(phase, _LARGEST_PHASE)) * (phase < _LARGEST_PHASE)

    def _sphere_mean(self, x: Array) -> Array:
        return (np.cos, j0, lambda x: np.sinc(x / np.pi))[self._case.domain.ndim - 1](x)

    def _tabulate_cut(self, kernel: int) -> CubicSpline:
        nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
        r = (nodes + 1) / 2
        weights = weights * tails.profile(self._case, kernel, r) * r ** (self._case.domain.ndim - 1)
        if tails.is_singular(self._case, kernel):
            shells = tails.tail(self._case, kernel, is_cut=True).shells
            r, weights = tails.RADII[shells > 0], shells[shells > 0]
        phases = np.linspace(0, _LARGEST_PHASE, 4001)
        values = np.array([self._sphere_mean(z * r) @ weights for z in phases]) / weights.sum()
        return CubicSpline(phases, values, bc_type="clamped")

    def _tabulate_tailed(self, kernel: int) -> CubicSpline:
        every = tails.tail(self._case, kernel).shells
        r, shells = tails.RADII[::2], every[::2].copy()
        # Every other shell is enough, but the first also stands for all that lies within it.
        shells[0] /= 2
        r, shells = r[shells > _NEGLIGIBLE_SHELL], shells[shells > _NEGLIGIBLE_SHELL]
        phases = np.append(0.0, np.geomspace(1e-6, _LARGEST_PHASE, 600))
        turns = np.minimum(np.outer(phases, r), 7 * _RESOLVED_PHASE)
        faded = self._sphere_mean(turns) * np.exp(-((turns / _RESOLVED_PHASE) ** 6))
        return CubicSpline(phases, faded @ shells / shells.sum())

    def exponential(self, term: sym.Convolution, decay: float) -> float:
        """Returns η̂ at z = i·decay, or infinity if the tail falls too slowly for it to exist."""
        case, ndim = self._case, self._case.domain.ndim
        if term.is_cut and not tails.is_singular(case, term.kernel):
            r = (np.arange(_MIDPOINTS) + 0.5) / _MIDPOINTS
            weights = tails.profile(case, term.kernel, r) * r ** (ndim - 1)
        else:
            r, weights = tails.RADII, tails.tail(case, term.kernel, term.is_cut).shells
        z = decay * r[weights > 0] + 1e-300
        with np.errstate(over="ignore"):
            tilted = weights[weights > 0] * (np.cosh, i0, lambda z: np.sinh(z) / z)[ndim - 1](z)
        ends = term.is_cut or case.weighting(term.kernel).has(sym.Stepwise, sym.Larger)
        # A kernel that only underflows has not ended, so the integrand must have died away there.
        if not ends and not tilted[-1] < _DIED_AWAY * tilted.max():
            return math.inf
        return float(tilted.sum() / weights.sum())


@dataclass
class PlaneWaves:
    """An implementation of `symbols.Wave`. Its wavenumbers are all real, or all imaginary."""

    k: np.ndarray
    direction: np.ndarray
    transforms: KernelTransforms
    evaluate: Callable[[Expr], Any]

    def value(self, expression: Expr) -> Any:
        return self.evaluate(expression)

    def kernel_transform(self, term: sym.Convolution) -> np.ndarray:
        phases = abs(self.k * self.value(term.length))
        if np.iscomplexobj(self.k):
            return np.vectorize(lambda decay: self.transforms.exponential(term, decay))(phases)
        return self.transforms.oscillating(term, phases)


def factor_on_front(case: Case, term: sym.Nonlocal, slope: float) -> float:
    """Returns what a term multiplies exp(-slope·x) by, or infinity if that does not converge.

    A front in unbounded space fills no share of it. So a term over the whole habitat does not feel
    the front, even in the limit of slope 0.
    """
    if term.reach is sym.Reach.HABITAT:
        return 0.0
    along_x = np.eye(case.domain.ndim)[0]
    wave = PlaneWaves(np.array([1j * slope]), along_x, KernelTransforms(case), case.value)
    with np.errstate(over="ignore", invalid="ignore"):
        factor = np.ravel(term.wave_factor(wave))[0]
    return float(factor.real) if np.isfinite(factor) else math.inf


def has_fat_tail(case: Case, term: sym.Nonlocal) -> bool:
    """True if the term's kernel falls more slowly than any exponential, so fronts accelerate."""
    if not isinstance(term, sym.Convolution) or term.is_cut:
        return False
    return tails.tail(case, term.kernel).is_fat
