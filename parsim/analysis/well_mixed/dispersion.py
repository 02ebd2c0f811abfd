"""Finds the dispersion relation: the growth rate λ of a small wave exp(λt + ik·x) on a uniform
state.

An equilibrium that is stable when well mixed, but on which a wave with k > 0 grows, is
Turing-unstable. The equations are linearised as they are written, with no grid.
"""

import functools
from typing import Any

import numpy as np
import sympy
from scipy.optimize import brentq
from sympy import Expr

from parsim.analysis.well_mixed.exponents import OSCILLATING, rate_scale, without_steady
from parsim.analysis.well_mixed.model import Batched, Changes, WellMixed
from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.model.jacobian import derivative
from parsim.model.waves import KernelTransforms, PlaneWaves

# The report advises a grid with so many points to a wavelength, and so many wavelengths long.
POINTS_PER_WAVE = 10
WAVES_PER_DOMAIN = 5
# λ(k) is sampled at so many wavenumbers. Delays make each sample costly, and scans need many
# curves.
_SAMPLES, _FEWER_SAMPLES, _COARSE_SAMPLES = 500, 100, 70
# The samples reach this factor beyond the model's longest length, and that beyond its shortest.
_LONGER, _SHORTER = 100, 30
# A growth rate below this share of the model's rates is rounding error.
_NO_GROWTH = 1e-11


class Dispersion:
    """The dispersion relation of one model, at any of its uniform states.

    λ(k) is the leading eigenvalue of J - ik·F - k²D. Here J is the reactions' Jacobian, F is the
    derivative of the advective flux u·v, and D is the diffusion matrix. In J and F, each nonlocal
    term is multiplied by its own factor at k.
    """

    def __init__(self, model: WellMixed) -> None:
        self.model = model
        case, n = model.case.with_balances_as_rates, model.size
        self._ndim = ndim = case.domain.ndim
        # ∇²(m·u) is diffusion at m with the velocity -∇m.
        velocities = [
            (s.velocity[a] if s.velocity else sympy.S.Zero)
            - (sym.Gradient(s.motility, a) if s.motility != 0 else 0)
            for a in range(ndim)
            for s in case.species
        ]
        rows = [
            f if i in model.shown else sympy.S.Zero for i, f in enumerate(model.written)
        ] + velocities
        found = {term for row in rows for term in row.atoms(sym.Nonlocal)}
        self._terms = sorted(found, key=lambda term: (len(term.atoms(sym.Nonlocal)), str(term)))
        rows += [term.operand for term in self._terms]
        # Each nonlocal term is a further unknown, tied to its operand by its own multiplier.
        stand_ins = {term: sympy.Dummy() for term in self._terms}
        at_rest = {dummy: sym.on_uniform_state(term) for term, dummy in stand_ins.items()}
        unknowns = [*model.unknowns, *stand_ins.values()]
        slopes = [
            derivative(row, x).xreplace(at_rest)
            for row in (each.xreplace(stand_ins) for each in rows)
            for x in unknowns
        ]
        self._slopes = Batched(model, slopes, (len(rows), len(unknowns)))
        self._drift = Batched(model, [sym.on_uniform_state(v) for v in velocities], (ndim, n))
        self._diffusion = Batched(
            model, [sym.on_uniform_state(d) for d in case.diffusivities(tuple(range(n)))], (n, n)
        )
        entries = [e for i, j in np.ndindex(n, n) for row in case.tensor(i, j) for e in row]
        self._tensors = Batched(model, list(map(sym.on_uniform_state, entries)), (n, n, ndim, ndim))
        self._is_anisotropic = any(term.has(sym.ByAxis, sym.Shear) for term in case.expressions)
        radii = [term.length for term in self._terms]
        self._radii = Batched(model, radii, (len(radii),))
        self._delays = Batched(model, model.delays, (len(model.delays),))
        self._transforms = KernelTransforms(case)
        self._constant = functools.cache(lambda constant: Batched(model, [constant], (1,)))
        # An integral acts on the uniform mode alone, so the longest wave that fits stands apart.
        self._longest = 0.0
        if any(term.reach is sym.Reach.HABITAT for term in self._terms):
            spans = enumerate(case.domain.lengths)
            self._longest = min(np.pi * (1 + case.domain.is_periodic(a)) / n for a, n in spans)

    def rates(
        self,
        states: Array,
        k: Array,
        changes: Changes | None = None,
        direction: Array | None = None,
    ) -> np.ndarray:
        """Returns the leading λ by [state, k], for waves that travel in `direction`.

        `states` is indexed [state, species], and k is indexed [state or 1, k].
        """
        model, direction = self.model, np.eye(self._ndim)[0] if direction is None else direction
        k = np.broadcast_to(k, (len(states), k.shape[-1]))
        now, *delayed = (
            self._matrix(states, k, changes, direction, d) for d in (None, *model.delays)
        )
        matrices = np.stack([now, *(each - now for each in delayed)], -3)
        matrices = without_steady(matrices, model.is_steady[model.shown])
        delays = self._delays(states, changes)[:, None]
        values = model.exponents(matrices if matrices.imag.any() else matrices.real, delays)
        if not values.shape[-1]:  # every species is steady
            return np.full(k.shape, -np.inf)
        return np.take_along_axis(values, values.real.argmax(axis=-1)[..., None], -1)[..., 0]

    def _matrix(
        self, states: Array, k: Array, changes: Changes | None, direction: Array, delay: Expr | None
    ) -> np.ndarray:
        """Returns J - ik·F - k²D, indexed [state, k, i, j].

        Past densities are held fixed, except those that have this `delay`.
        """
        n, m = self.model.size, len(self._terms)
        slopes = self._slopes(states, changes)[:, None]
        waves = PlaneWaves(
            k, direction, self._transforms, lambda each: self._constant(each)(states, changes)
        )
        # How each unknown answers to a wave in each species.
        response = np.zeros((*k.shape, n + m, n), complex)
        response[..., :n, :] = np.eye(n)
        for i, term in enumerate(self._terms):
            operand = (slopes[..., i - m, None, :] @ response)[..., 0, :]
            if term.reach is not sym.Reach.PAST or term.delay == delay:
                response[..., n + i, :] = term.wave_factor(waves)[..., None] * operand
        along = sum(
            direction[a] * slopes[..., (a + 1) * n : (a + 2) * n, :] for a in range(self._ndim)
        )
        drift = (direction @ self._drift(states, changes))[:, None, :, None] * np.eye(n)
        flux = states[:, None, :, None] * (along @ response) + drift
        wave = k[..., None, None]
        matrix = (
            slopes[..., :n, :] @ response
            - 1j * wave * flux
            - wave**2 * (self._tensors(states, changes) @ direction @ direction)[:, None]
        )
        shown = self.model.shown
        return np.nan_to_num(matrix, posinf=0.0, neginf=0.0)[..., shown, :][..., shown]

    def wavenumbers(
        self, states: Array, changes: Changes | None = None, count: int = _SAMPLES
    ) -> Array:
        """Returns wavenumbers that cover all of the model's own lengths, whatever its grid.

        Those lengths are √(D/rate), speed/rate, and the radii of kernels.
        """
        rate = rate_scale(self.model.jacobian(states, changes))
        matrices = np.nan_to_num(self._diffusion(states, changes), posinf=0.0, neginf=0.0)
        spread = np.hstack([abs(np.linalg.eigvals(matrices)), abs(np.diagonal(matrices, 0, 1, 2))])
        speed = abs(self._drift(states, changes)).reshape(len(states), -1)
        with np.errstate(all="ignore"):
            spread = np.where(spread > 1e-6 * spread.max(axis=1, keepdims=True), spread, 0)
            own = [
                np.sqrt(rate[:, None] / spread),
                rate[:, None] / speed,
                3 / self._radii(states, changes),
            ]
        scales = np.concatenate([scale.ravel() for scale in own])
        scales = scales[np.isfinite(scales) & (scales > 0)]
        if not scales.size:
            scales = np.array([np.pi / max(self.model.case.domain.lengths)])
        least = self._longest or scales.min() / _LONGER
        return np.geomspace(least, max(scales.max(), least) * _SHORTER, count)

    def peak(
        self,
        states: Array,
        changes: Changes | None = None,
        direction: Array | None = None,
        coarse: bool = False,
    ) -> tuple[Array, np.ndarray]:
        """Returns k and λ at the highest local maximum of Re λ away from k = 0, for each state.

        Both are NaN where there is no such maximum.
        """
        count = _COARSE_SAMPLES if coarse or self.model.delays else _SAMPLES
        k = self.wavenumbers(states, changes, count)
        width, k = k[1] / k[0], np.append(0.0, k) if self._longest else k
        growth = self.rates(states, k[None], changes, direction).real
        rate = rate_scale(self.model.jacobian(states, changes))
        # A rise within rounding error makes no peak.
        rises = np.diff(growth, axis=1) > 1e-13 * abs(growth[:, 1:]) + 1e-14 * rate[:, None]
        tops = rises & np.pad(~rises[:, 1:], ((0, 0), (0, 1)), constant_values=True)
        best = k[1 + np.where(tops, growth[:, 1:], -np.inf).argmax(axis=1)]
        rows = np.arange(len(states))
        # Each round samples nine points around the best, and narrows the interval fourfold.
        for _ in range(2 if coarse else 8):
            trial = np.clip(best[:, None] * width ** np.linspace(-1, 1, 9), self._longest, k[-1])
            values = self.rates(states, trial, changes, direction)
            chosen = values.real.argmax(axis=1)
            best, value, width = trial[rows, chosen], values[rows, chosen], width**0.25
        found = tops.any(axis=1)
        return np.where(found, best, np.nan), np.where(found, value, np.nan)

    def _directions(self, state: Array) -> Array:
        """Lists the directions in which to try waves.

        They differ only under a wind, a tensor, or a term that singles out an axis.
        """
        if self._is_anisotropic:
            lattice = np.array(list(np.ndindex((9 if self._ndim == 2 else 3,) * self._ndim)))
            lattice = (lattice - lattice.max() // 2)[len(lattice) // 2 + 1 :]
            lattice = lattice[np.gcd.reduce(lattice, axis=1) == 1]
            return lattice / np.linalg.norm(lattice, axis=1, keepdims=True)
        winds = [v / np.linalg.norm(v) for v in self._drift(state).T if v.any()]
        return np.array([*np.eye(self._ndim)[: self._ndim if self._terms else 1], *winds[:3]])

    def describe(self, state: Array, stable: bool) -> dict[str, Any]:
        """Returns the report's `turing` entry for an equilibrium: its fastest wave and growing
        band.
        """
        states = state[None]
        peaks = [
            (*(x[0] for x in self.peak(states, direction=d)), d) for d in self._directions(state)
        ]
        k_peak, value, direction = max(
            peaks, key=lambda p: float(f"{np.nan_to_num(p[1].real, nan=-1e300):.10e}")
        )

        def leading(k: Array) -> np.ndarray:
            return self.rates(states, np.atleast_2d(k), direction=direction)[0]

        count = _FEWER_SAMPLES if self.model.delays else _SAMPLES
        k = np.append(0.0, self.wavenumbers(states, count=count))
        unbounded = k_peak > 0.99 * k[-1]
        if np.isfinite(k_peak):
            k = np.sort(np.append(k, k_peak))
        curve = leading(k)
        if not value.real > curve[0].real:
            k_peak, value, unbounded = 0.0, curve[0], False
        floor = _NO_GROWTH * (rate_scale(self.model.jacobian(state)) + abs(curve[:50]).max())
        grows = curve.real > floor
        band = None
        if value.real > floor:
            top = int(np.searchsorted(k, k_peak))
            edges = np.flatnonzero(np.diff(grows))
            crossings = {
                i: brentq(lambda x: leading(x)[0].real - floor, k[i], k[i + 1], xtol=1e-300)
                if i or not self._longest
                else self._longest
                for i in edges
            }
            below, above = (
                [x for i, x in crossings.items() if i < top],
                [x for i, x in crossings.items() if i >= top],
            )
            band = [max(below, default=0.0), min(above, default=None)]
        wavelength = 2 * np.pi / k_peak if k_peak and not unbounded else None
        # A member of a family is neutral at k = 0, and waves can still grow on it.
        settled = stable or abs(curve[0]) <= floor
        return {
            "unstable": bool(settled and band is not None and k_peak > 0),
            "k": float(k_peak),
            "growth": float(value.real),
            "frequency": abs(float(value.imag)),
            "kind": "oscillatory" if abs(value.imag) > OSCILLATING * abs(value) else "stationary",
            "wavelength": wavelength,
            "band": band,
            "direction": direction.tolist(),
            "spacing": wavelength and wavelength / POINTS_PER_WAVE,
            "domain_length": wavelength and wavelength * WAVES_PER_DOMAIN,
        }
