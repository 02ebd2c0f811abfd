"""The papers' schemes in plain NumPy and SciPy, formula by formula. Nothing here uses parsim."""

import itertools

import numpy as np
from scipy import fft, sparse


def weno5(a, b, c, d, e, epsilon):
    candidates = (2 * a - 7 * b + 11 * c) / 6, (-b + 5 * c + 2 * d) / 6, (2 * c + 5 * d - e) / 6
    smoothness = (
        13 / 12 * (a - 2 * b + c) ** 2 + (a - 4 * b + 3 * c) ** 2 / 4,
        13 / 12 * (b - 2 * c + d) ** 2 + (b - d) ** 2 / 4,
        13 / 12 * (c - 2 * d + e) ** 2 + (3 * c - 4 * d + e) ** 2 / 4,
    )
    weights = [g / (epsilon + s) ** 2 for g, s in zip((0.1, 0.6, 0.3), smoothness, strict=True)]
    return sum(w * q for w, q in zip(weights, candidates, strict=True)) / sum(weights)


def flux_divergence(u, velocity, spacing):
    """Section 3.3 of Bürger et al. (2018), between closed walls."""
    total = 0
    for axis, (v, h) in enumerate(zip(velocity, spacing, strict=True)):
        alpha = abs(v).max()
        pad = [(3, 3)] + [(0, 0)] * (u.ndim - 1)
        density, speed = (np.pad(np.moveaxis(f, axis, 0), pad, "symmetric") for f in (u, v))
        speed[:3] *= -1
        speed[-3:] *= -1
        plus, minus = density * (speed + alpha) / 2, density * (speed - alpha) / 2
        faces, epsilon = u.shape[axis] + 1, 1e-6 * (alpha * abs(u).max()) ** 2
        flux = weno5(*(plus[i : i + faces] for i in range(5)), epsilon)
        flux += weno5(*(minus[i : i + faces] for i in range(5, 0, -1)), epsilon)
        total = total + np.moveaxis(np.diff(flux, axis=0), 0, axis) / h
    return total


def limited_euler_step(u, velocity, spacing, dt, is_wind):
    """On a periodic grid. A cell's outgoing fluxes are scaled until it can afford them.

    A wind is split by each face's own speeds, and anything else by the largest along the axis.
    """
    fluxes = []
    for axis, v in enumerate(velocity):
        high = abs(v).max()
        low, epsilon = -high, 1e-6 * (2 * high * u.max()) ** 2
        if is_wind:
            pair = [v, np.roll(v, -1, axis), 0 * v]
            low, high, epsilon = np.min(pair, axis=0), np.max(pair, axis=0), epsilon / 4
        near = [(np.roll(u, -k, axis), np.roll(v, -k, axis)) for k in range(-2, 4)]
        plus = weno5(*(density * (speed - low) for density, speed in near[:5]), epsilon)
        minus = weno5(*(density * (speed - high) for density, speed in near[:0:-1]), epsilon)
        fluxes.append((high * plus - low * minus) / (high - low) * dt / spacing[axis])
    outflow = sum(np.maximum(f, 0) - np.minimum(np.roll(f, 1, a), 0) for a, f in enumerate(fluxes))
    share = np.minimum((1 - 1e-12) * u / np.maximum(outflow, 1e-300), 1)
    for axis, flux in enumerate(fluxes):
        flux = flux * np.where(flux > 0, share, np.roll(share, -1, axis))
        u = u - flux + np.roll(flux, 1, axis)
    return u, share


def kernels(radius, spacing):
    """The weights of the average, and of each component of its gradient."""
    reach = [int(radius / h) for h in spacing]
    x = np.meshgrid(
        *(np.arange(-r, r + 1) * h for r, h in zip(reach, spacing, strict=True)), indexing="ij"
    )
    base = np.maximum(1 - sum(c**2 for c in x) / radius**2, 0)
    slopes = [-c * base**2 for c in x]
    return base**3 / (base**3).sum(), [s / -(s * c).sum() for s, c in zip(slopes, x, strict=True)]


def direct_sum(w, weights, modes):
    """Equation (3.5): Σ β_pq w[i - p, j - q], with w extended along each axis by np.pad."""
    for axis, mode in enumerate(modes):
        pad = [(n // 2, n // 2) if a == axis else (0, 0) for a, n in enumerate(weights.shape)]
        w = np.pad(w, pad, mode)
    total = 0
    for offset in itertools.product(*map(range, weights.shape)):
        window = [
            slice(n - 1 - p, m - p) for p, n, m in zip(offset, weights.shape, w.shape, strict=True)
        ]
        total = total + weights[offset] * w[tuple(window)]
    return total


class Toward:
    """Equations (3.3) and (3.6): by FFT on the doubled grid."""

    def __init__(self, shape, radius, spacing):
        self.shape, self.doubled = shape, [2 * n for n in shape]
        self.spectra = []
        for weights in kernels(radius, spacing)[1]:
            wide = np.zeros(self.doubled)
            wide[tuple(map(slice, weights.shape))] = weights
            centred = np.roll(wide, [-(n // 2) for n in weights.shape], range(len(shape)))
            self.spectra.append(fft.rfftn(centred))

    def __call__(self, w):
        spectrum = fft.rfftn(np.pad(w, [(0, n) for n in self.shape], "symmetric"))
        inside = tuple(map(slice, self.shape))
        slopes = np.array([fft.irfftn(spectrum * s, self.doubled)[inside] for s in self.spectra])
        return slopes / np.sqrt(1 + (slopes**2).sum(axis=0))


def laplacian(u, spacing):
    total = 0
    for axis, h in enumerate(spacing):
        pad = [(1, 1) if a == axis else (0, 0) for a in range(u.ndim)]
        total = total + np.diff(np.pad(u, pad, "edge"), 2, axis) / h**2
    return total


def hdirk2_step(u, explicit, diffusivities, spacing, dt):
    """Algorithm 3.1, with (3.10) solved by cosine transforms."""
    shape = u.shape[1:]
    symbols = [
        (2 * np.sin(np.pi * np.arange(n) / (2 * n)) / h) ** 2
        for n, h in zip(shape, spacing, strict=True)
    ]
    symbol = sum(np.ix_(*symbols))

    def slope(stage):
        k = explicit(stage)
        for i, d in enumerate(diffusivities):
            if d:
                k[i] = fft.idctn(
                    fft.dctn(k[i] + d * laplacian(u[i], spacing)) / (1 + dt / 2 * d * symbol)
                )
        return k

    first = slope(u)
    return u + dt / 2 * (first + slope(u + dt * first))


def eco_epidemic(shape, spacing, dt):
    """One step of equations (2.5), with the parameters of Example 3."""
    toward = Toward(shape, 4, spacing)

    def explicit(u):
        S, I, Y = u
        infection = 42 * S * I**2
        return np.array(
            [
                1 - S - infection,
                infection - 2.8 * I - 5 * Y * I / (30 * Y + I),
                0.4 * Y * (1 - 0.1 * Y / I) - flux_divergence(Y, toward(I), spacing),
            ]
        )

    return lambda u: hdirk2_step(u, explicit, (6, 1, 0), spacing, dt)


def hantavirus_rates(u):
    Sm, Em, Im, Rm, Sf, Ef, If, Rf = u
    males, females = Sm + Em + Im + Rm, Sf + Ef + If + Rf
    births, death = 4 * males * females / (males + females), 0.01 + 1.99e-3 * (males + females)
    new_m, new_f = Sm * (0.002 * If + 0.01 * Im), Sf * 0.002 * (If + Im)
    gains = [
        births - new_m,
        new_m - 4 * Em,
        4 * Em - Im / 2,
        Im / 2,
        births - new_f,
        new_f - 4 * Ef,
        4 * Ef - If,
        If,
    ]
    return np.array(gains) - death * u


def hantavirus(shape, spacing, dt):
    """One step of Model 1 of Bürger et al. (2016)."""
    toward = Toward(shape, 0.1, spacing)

    def explicit(u):
        rates = hantavirus_rates(u)
        velocity = 0.1 * toward(u[4:].sum(axis=0)) - 0.05 * toward(u[:4].sum(axis=0))
        for i in range(4):
            rates[i] -= flux_divergence(u[i], velocity, spacing)
        return rates

    return lambda u: hdirk2_step(u, explicit, [0] * 4 + [0.05] * 4, spacing, dt)


def garvie_matrix(cells, h, ndim=2):
    """The matrix L of the report's Appendix B, from its blocks. It is minus the Laplacian."""
    n = cells + 1

    def band(diagonal, first, last):
        matrix = sparse.diags([-1.0, diagonal, -1.0], [-1, 0, 1], (n, n)).tolil()
        matrix[0, :2], matrix[-1, -2:] = first, last
        return matrix

    if ndim == 1:
        return band(2, (2, -2), (-2, 2)).tocsr() / h**2
    S, X, Z = band(4, (3, -1.5), (-3, 6)), band(4, (4, -2), (-2, 4)), band(4, (6, -3), (-1.5, 3))
    T, Y = (sparse.diags([a, *[-2.0] * (n - 2), b]) for a, b in ((-1.5, -3), (-3, -1.5)))
    blocks = [[None] * n for _ in range(n)]
    for j in range(1, n - 1):
        blocks[j][j - 1 : j + 2] = -sparse.eye(n), X, -sparse.eye(n)
    blocks[0][:2], blocks[-1][-2:] = (S, T), (Y, Z)
    return sparse.bmat(blocks, "csr") / h**2


def garvie_step(u, v, matrix, dt, response, b, c, scheme, solve):
    """Scheme 1 is the report's equation (11). `solve` takes a matrix, a right side and a guess."""
    h, identity = response(abs(u)), sparse.eye(u.size, format="csr")
    if scheme == 2:
        system = identity + dt * matrix
        return solve(system, u + dt * (u * (1 - abs(u)) - v * h), u), solve(
            system, v + dt * v * (b * h - c), v
        )
    v = solve(sparse.diags(1 + dt * (c - b * h)) + dt * matrix, v, v)
    return solve(sparse.diags(1 - dt + dt * abs(u)) + dt * matrix, u - dt * h * v, u), v
