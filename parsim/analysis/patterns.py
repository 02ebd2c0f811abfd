"""Measures the pattern that a run made: its wavelength, spots or stripes, and the speed of a front.

These are measurements of the saved fields, to be set beside what the analyses predict.
"""

import math
from typing import Any

import numpy as np
from scipy import fft, ndimage

from parsim.array_types import Array
from parsim.model.case import Domain
from parsim.storage.reading import SavedRun

# A larger grid is read with a stride, to at most so many points on each axis in 1D, 2D and 3D.
_MOST_POINTS = {1: 1 << 20, 2: 2048, 3: 192}
# A field is uniform if its standard deviation is below this share of its mean magnitude.
_UNIFORM = 1e-4
# A patch is elongated if it is so many times the size of the largest ball inside it.
_ELONGATED = 2.5
# A wavelength stands out if its modes are so many times as strong as those of longer waves.
_CONTRAST = 3.0
# A front is where the species passes this share of its peak.
_FRONT_LEVEL = 0.1
# A speed needs so many snapshots, a front that crosses so many cells, and a pace that is steady to
# this share.
_FEWEST_POSITIONS, _FEWEST_CELLS, _STEADY = 4, 5, 0.08
# A steady front stays within this share of the distance travelled from its fitted line.
_STRAYING = 0.05
# A front that has gone this share of the farthest possible distance feels the walls.
_NEARLY_FILLED = 0.95
# The spectrum's peak spans this share of its wavenumber on each side. Longer waves are those below
# this share of it.
_PEAK_WIDTH, _LONGER_WAVES = 0.15, 0.6
# A pattern is spots below this share of its area in elongated patches, and stripes above that one.
_SPOTS, _STRIPES = 0.3, 0.7
# What is left of a species below this share of its start may be only rounding error.
_DIED_AWAY = 1e-12


def radial_spectrum(
    field: Array, domain: Domain, spacing: list[float]
) -> tuple[Array, Array, float, bool]:
    """Returns the field's power spectrum, summed over shells of equal wavenumber.

    The four results are the shells' wavenumbers, each shell's share of the variance, the dominant
    wavenumber, and whether that stands out. It does not in a lone patch or in noise, where longer
    waves are as strong.
    """
    modes, wavenumbers = np.nan_to_num(field - np.nanmean(field)), []
    for axis, (n, h) in enumerate(zip(field.shape, spacing, strict=True)):
        if domain.is_periodic(axis):
            modes = fft.fft(modes, axis=axis)
            wavenumbers.append(2 * np.pi * fft.fftfreq(n, h))
        else:
            modes = fft.dct(modes, 1 if domain.nodes else 2, axis=axis, norm="ortho")
            wavenumbers.append(np.pi * np.arange(n) / (max(n - domain.nodes, 1) * h))
    k = np.sqrt(sum(each**2 for each in np.ix_(*wavenumbers)))
    power, width = abs(modes) ** 2, np.pi / max(domain.lengths)
    shells = np.rint(k / width).astype(int)
    shares = np.bincount(shells.ravel(), power.ravel()) / power.sum()
    # The centre of the peak is finer than a shell, and steadier than the highest one.
    near = abs(shells - shares.argmax()) <= max(1, _PEAK_WIDTH * shares.argmax())
    dominant = float(np.average(k[near], weights=power[near]))
    longer = (k > 0) & (k < _LONGER_WAVES * dominant)
    distinct = longer.any() and power[near].mean() > _CONTRAST * power[longer].mean()
    return width * np.arange(shares.size), shares, dominant, bool(distinct)


def stripe_share(field: Array, spacing: list[float]) -> float:
    """Splits a field at its mean, and returns the share of the smaller side that is elongated."""
    above, below = field > np.nanmean(field), field < np.nanmean(field)
    phase = above if above.sum() < below.sum() else below
    labels, count = ndimage.label(phase)
    patches = np.arange(1, count + 1)
    sizes = ndimage.sum_labels(phase, labels, patches) * math.prod(spacing)
    radii = ndimage.maximum(ndimage.distance_transform_edt(phase, spacing), labels, patches)
    balls = (np.pi if field.ndim == 2 else 4 * np.pi / 3) * np.asarray(radii) ** field.ndim
    return float(sizes[sizes > _ELONGATED * balls].sum() / sizes.sum())


def _kind_of_patches(share: float) -> str:
    if share < _SPOTS:
        return "spots"
    return "stripes" if share > _STRIPES else "spots and stripes"


def _steady_speed(times: Array, positions: Array, spacing: float) -> float | None:
    """Fits a speed to the later half of a front's positions, if its pace is steady there.

    A species that only diffuses, that accelerates, or that comes up everywhere at once gets None.
    """
    if len(times) < _FEWEST_POSITIONS:
        return None
    half = min(len(times) // 2, len(times) - 3)
    t, x = times[half:], positions[half:]
    if x[-1] - x[0] < _FEWEST_CELLS * spacing:
        return None
    speed, offset = np.polyfit(t, x, 1)
    strays = abs(x - speed * t - offset).max() > _STRAYING * (x[-1] - x[0]) + spacing
    middle = len(t) // 2
    early, late = (
        np.polyfit(t[part], x[part], 1)[0] for part in (np.s_[: middle + 1], np.s_[middle:])
    )
    # Positions are whole cells, which the fits average over.
    slack = 4 * spacing / (t[-1] - t[0]) / math.sqrt(len(t))
    return None if strays or abs(late - early) > _STEADY * speed + slack else float(speed)


def front(
    run: SavedRun, name: str, window: tuple[slice, ...], spacing: list[float]
) -> dict[str, Any] | None:
    """Measures how far a species has spread from where it began, and the speed of that front.

    The result is None if there is no front with a steady speed.
    """
    chosen = np.unique(np.linspace(0, len(run.times) - 1, 100).astype(int))
    peaks = [np.nanmax(run.field(name, i, window)) for i in chosen]
    level, distance, times, positions = _FRONT_LEVEL * max(peaks), None, [], []
    for i in chosen:
        field = run.field(name, i, window)
        occupied = field > level
        if not occupied.any():
            continue
        if distance is None:
            if occupied.sum() > 0.5 * np.isfinite(field).sum():
                return None
            distance = ndimage.distance_transform_edt(~occupied, spacing)
            farthest = distance[np.isfinite(field)].max()
        if (position := distance[occupied].max()) > _NEARLY_FILLED * farthest:
            break
        times.append(float(run.times[i]))
        positions.append(float(position))
    speed = _steady_speed(np.array(times), np.array(positions), max(spacing))
    if speed is None:
        return None
    return {"speed": float(speed), "level": float(level), "times": times, "positions": positions}


def measure(run: SavedRun) -> dict[str, dict[str, Any]]:
    """Describes each species' pattern in the last snapshot, and its front over the whole run."""
    domain = run.case.domain
    window = run.window(_MOST_POINTS[domain.ndim])
    spacing = [h * part.step for h, part in zip(domain.spacing, window, strict=True)]
    result = {}
    for name in run.case.names:
        field = run.field(name, -1, window)
        greatest = abs(np.nan_to_num(run.field(name, 0, window))).max()
        entry: dict[str, Any] = {
            "time": float(run.times[-1]),
            "kind": "uniform",
            "wavelength": None,
        }
        if (
            np.nanstd(field) > _UNIFORM * np.nanmean(abs(field))
            and abs(np.nan_to_num(field)).max() > _DIED_AWAY * greatest
        ):
            k, shares, dominant, distinct = radial_spectrum(field, domain, spacing)
            entry |= {"kind": "smooth", "spectrum": {"k": k.tolist(), "share": shares.tolist()}}
            if dominant * max(domain.lengths) > 4 * np.pi and not distinct:
                entry["kind"] = "irregular"
            elif dominant * max(domain.lengths) > 4 * np.pi:
                entry |= {"kind": "periodic", "k": dominant, "wavelength": 2 * np.pi / dominant}
                if domain.ndim > 1:
                    entry["stripe_share"] = share = stripe_share(field, spacing)
                    entry["kind"] = _kind_of_patches(share)
        result[name] = {**entry, "front": front(run, name, window, spacing)}
    return result
