"""The term -∇·(u v), for every species that has a velocity."""

import numpy as np

from parsim.case import symbols as sym
from parsim.case.model import Array
from parsim.grid.halo import Halo, Padding, wall_signs
from parsim.grid.landscape import Landscape
from parsim.grid.partition import WENO_REACH
from parsim.kernels import arrays
from parsim.kernels.pointwise import Pointwise
from parsim.kernels.scalars import NEGLIGIBLE
from parsim.operators import weno
from parsim.operators.faces import Faces
from parsim.operators.speeds import transport_fields, wave_speeds

# A field that dips below this share of its peak is signed by nature, and is not limited.
SIGNED = 1e-4


class Transport:
    def __init__(self, landscape: Landscape) -> None:
        self._case = case = landscape.case
        self._block = block = landscape.block
        self._padding = padding = Padding(block, WENO_REACH)
        domain, axes = case.domain, range(case.domain.ndim)
        self._carried = [i for i, species in enumerate(case.species) if species.velocity]
        keys = transport_fields(case)
        bounds = [wave_speeds(case, axis) for axis in axes]
        self._velocity_rows = {
            i: [keys.index((a, case.species[i].velocity[a])) for a in axes] for i in self._carried
        }
        self._speed_rows = {i: [keys.index((a, bounds[a][i])) for a in axes] for i in self._carried}
        self._fields = arrays.zeros((len(keys), padding.size))
        expressions = [landscape.where_inside(expression) for _, expression in keys]
        self._kernel = Pointwise(expressions, landscape.inputs, padding.row_starts)
        self._steady = not any(map(sym.varies_in_time, expressions))
        self._field_peaks: Array | None = None
        self._velocity_halos = []
        for axis in axes:
            rows = sorted({rows[axis] for rows in self._velocity_rows.values()})
            # The normal velocity is odd about a closed wall, so the mirrored flux vanishes there.
            sign = -1.0 if domain.boundary[axis] == "zero-flux" else 1.0
            halo = Halo(padding, [sign if a == axis else None for a in axes], len(rows))
            self._velocity_halos.append((halo, [self._fields[row] for row in rows]))
        self._density_halo = Halo(padding, wall_signs(domain, absorbing=0.0))
        self._share_halo = Halo(padding, wall_signs(domain, absorbing=0.0), depth=1)
        self._density, self._share = arrays.zeros((2, padding.size))
        self._flux = arrays.zeros((domain.ndim, padding.size))
        self._faces = [Faces(landscape, padding, axis) for axis in axes]
        self._geometry = padding.row_starts, np.array(padding.strides), 1 / np.array(domain.spacing)
        self.courant_rate = 0.0  # the largest Σ speed/spacing since it was last reset
        self.fastest = self._carried[0]

    def begin_step(self, dt: float, peaks: Array) -> None:
        """`peaks` holds (-min, max) of each species."""
        self._dt, self.courant_rate = dt, 0.0
        wanted = self._case.method.positivity
        self._limited = [wanted and dip <= SIGNED * top for dip, top in peaks]

    def add_to(self, rate: Array, u: Array, t: float) -> None:
        """`rate` holds the reactions on entry; the limiter allows for what they take."""
        speeds, peaks = self._measure(u, t)
        padding = self._padding
        for i, peak in zip(self._carried, peaks, strict=True):
            level = self._case.species[i].boundary_value
            peak = max(peak, abs(level))
            speed = np.maximum(speeds[self._speed_rows[i]], self._case.method.splitting_speed)
            courant_rate = float(speed @ self._geometry[2])
            if courant_rate > self.courant_rate:
                self.courant_rate, self.fastest = courant_rate, i
            padding.load(u[i], self._density)
            self._density_halo.exchange([self._density], [level])
            for axis, row in enumerate(self._velocity_rows[i]):
                self._fill_flux(axis, self._fields[row], speed[axis], peak)
            if self._limited[i]:
                weno.outflow_shares(
                    u[i], rate[i], self._flux, self._share, *self._geometry, self._dt
                )
                self._share_halo.exchange([self._share], [1.0])
            else:
                self._share.fill(1.0)
            weno.subtract_divergence(rate[i], self._flux, self._share, *self._geometry)

    def _measure(self, u: Array, t: float) -> tuple[Array, Array]:
        """Updates the velocities. Gives their largest magnitudes, and those of the densities."""
        stale = self._field_peaks is None or not self._steady
        if stale:
            self._kernel(u, t, self._fields)
            # Ghosts still hold the last call's values, which must not count toward the speed.
            for halo, fields in self._velocity_halos:
                halo.clear(fields)
            self._field_peaks = arrays.signed_peaks(self._fields).max(axis=1)
            for halo, fields in self._velocity_halos:
                halo.start(fields)
        assert self._field_peaks is not None
        densities = arrays.signed_peaks([u[i] for i in self._carried]).max(axis=1)
        peaks = self._block.largest(np.concatenate([self._field_peaks, densities]))
        for halo, fields in self._velocity_halos if stale else ():
            halo.finish(fields)
        return peaks[: len(self._fields)], peaks[len(self._fields) :]

    def _fill_flux(self, axis: int, velocity: Array, speed: float, peak: float) -> None:
        flux, padding = self._flux[axis], self._padding
        if speed < NEGLIGIBLE or peak < NEGLIGIBLE:
            flux.fill(0.0)
            return
        stride = padding.strides[axis]
        first = padding.row_starts[0] - stride
        count = padding.row_starts[-1] + self._block.shape[-1] - first
        weno.fluxes(self._density, velocity, flux, first, count, stride, speed, peak)
        self._faces[axis].correct(flux, self._density, velocity, speed)
