"""The wait for a whole fit with its profiles: `parsim.fit` beside a SciPy script of the same fit.

The script has a sparse Laplacian under RK45, and solves again only when D, r or m changes. It
searches once, by L-BFGS-B on scaled parameters, and starts each point of a profile from the one
before. It draws no pictures and tries no second grid, which parsim's time includes.
"""

import contextlib
import functools
import io
import json
import subprocess
import sys
import tempfile
import time

import numpy as np
import pyproj
import shapely
from harness import print_row
from scipy import integrate, optimize, sparse

import parsim
from parsim.casefile import bundled

DATA = bundled.ROOT / "fitting"
H, X, Y = 15.0, np.arange(-592.5, 450, 15), np.arange(-472.5, 450, 15)
Z95 = 1.959964


def interpolation(x, y, land):
    """Returns the bilinear weights over land, as [point, land cell]."""
    i, j = ((at - axis[0]) / H for at, axis in ((x, X), (y, Y)))
    parts = []
    for di, dj in np.ndindex(2, 2):
        a, b = np.floor(i) + di, np.floor(j) + dj
        cells = a.clip(0, X.size - 1).astype(int) * Y.size + b.clip(0, Y.size - 1).astype(int)
        weights = (1 - abs(i - a)) * (1 - abs(j - b))
        parts.append(sparse.csr_matrix((weights, (range(x.size), cells)), (x.size, land.size)))
    weights = sum(parts)[:, land]
    sums = np.ravel(weights.sum(axis=1))
    return sparse.diags(1 / np.where(sums > 0, sums, np.inf)) @ weights


def lanternfly_cost():
    """Returns -log L as a function of log D, log r, log m, a and b."""
    project = pyproj.Proj("+proj=laea +lat_0=40.4 +lon_0=-75.7 +datum=WGS84 +units=km")
    features = json.loads((DATA / "northeast_states.geojson").read_text())["features"]
    centres = project(*np.meshgrid(X, Y, indexing="ij"), inverse=True)
    shapes = (shapely.geometry.shape(each["geometry"]) for each in features)
    land = np.any([shapely.intersects_xy(each, *centres) for each in shapes], axis=0).ravel()
    along = [sparse.diags([1.0, 1.0], [-1, 1], (n, n)) for n in (Y.size, X.size)]
    links = sparse.kronsum(*along).tocsr()[land][:, land]
    laplacian = ((links - sparse.diags(np.ravel(links.sum(axis=1)))) / H**2).tocsr()
    release = interpolation(np.zeros(1), np.zeros(1), land).toarray()[0] / H**2
    rows = np.genfromtxt(DATA / "lanternfly_10km.csv", delimiter=",", names=True)
    x, y = project(rows["lon"], rows["lat"])
    used = (rows["year"] <= 2021) & (abs(x + 75) <= 525) & (abs(y + 15) <= 465)
    used[used] = np.ravel(interpolation(x[used], y[used], land).sum(axis=1)) > 0
    years = [used & (rows["year"] == year) for year in range(2014, 2022)]
    reading = sparse.block_diag([interpolation(x[each], y[each], land) for each in years], "csr")
    found = np.concatenate([rows["established"][each] for each in years]) > 0

    @functools.lru_cache(8)
    def density(D, r, m):
        spread = D * laplacian
        solved = integrate.solve_ivp(
            lambda t, u: spread @ u + r * u * (1 - u),
            *((0, 8), m * release, "RK45", np.arange(1.0, 9)),
            rtol=1e-5,
            atol=1e-8,
        )
        return reading @ np.minimum(solved.y.T.ravel(), 1)

    def cost(p):
        chance = (p[3] + (p[4] - p[3]) * density(*np.exp(p[:3]))).clip(1e-12, 1 - 1e-12)
        return -np.log(np.where(found, chance, 1 - chance)).sum()

    return cost


def scipy_lanternfly():
    """Returns the estimate of D and its interval."""
    cost, scales = lanternfly_cost(), np.array([0.1, 0.05, 0.4, 0.003, 0.005])
    ranges = np.array([*np.log([[5, 1000], [0.2, 6], [0.01, 1e4]]), [0, 0.5], [0.5, 1]])

    def search(start, held=None):
        free = np.arange(5) != held

        def point(z):
            whole = start.copy()
            whole[free] = z * scales[free]
            return whole

        result = optimize.minimize(
            lambda z: cost(point(z)),
            start[free] / scales[free],
            method="L-BFGS-B",
            bounds=(ranges / scales[:, None])[free],
            options={"eps": 1e-4, "ftol": 1e-8},
        )
        return point(result.x), result.fun

    best, least = search(np.array([*np.log([50, 1.5, 10]), 0.05, 0.9]))
    ends = []
    for k, side in np.ndindex(5, 2):
        # The root of twice the rise is nearly linear, so the secant method needs few points.
        point, last, step = best.copy(), (0.0, 0.0), (2 * side - 1) * 1.5 * scales[k]
        for _ in range(12):
            point[k] = np.clip(best[k] + step, *ranges[k])
            point, value = search(point, k)
            root = np.sqrt(2 * max(value - least, 0))
            slope = (root - last[1]) / (step - last[0])
            last, step = (step, root), step + (Z95 - root) / slope
            if abs(root - Z95) < 0.03:
                break
        ends.append(best[k] + step)
    return np.exp([best[0], *ends[:2]])


def parsim_lanternfly(starts):
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        D = parsim.fit("fitting/lanternfly", folder, starts=starts, quiet=True)["estimates"]["D"]
    return np.array([D["value"], *D["interval"]])


def timed(job, *arguments):
    began = time.perf_counter()
    return job(*arguments), time.perf_counter() - began


def influenza_command():
    with tempfile.TemporaryDirectory() as folder:
        words = [sys.executable, "-m", "parsim", "fit", "fitting/influenza", "-o", folder]
        subprocess.run(words, check=True, capture_output=True)


def fits():
    parsim_lanternfly(1)  # This compiles the kernels.
    expected, theirs = timed(scipy_lanternfly)
    for starts in (1, 5):
        found, ours = timed(parsim_lanternfly, starts)
        work = f"the lanternfly with profiles, from {starts} start(s)"
        print_row(work, "SciPy, from one", theirs, ours, 3, abs(found / expected - 1).max())
    seconds = min(timed(influenza_command)[1] for _ in range(3))
    print(f"The command for influenza takes {seconds:.1f} s.")
