"""This module solves a drawn case as the manual describes it, with NumPy and SciPy alone.

It imports nothing from parsim. Python evaluates the formulas, finite volumes give the movement, and
`solve_ivp` takes the steps. Currents use the third-order upwind formula where parsim uses WENO, and
kernels are sampled where parsim averages them. So the two agree only as the grid is refined.
"""

import bisect
import functools
import re

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import splu

from drawn.mesh import Mesh

_TOLERANCE = 1e-6  # of the steps; the judges ask for 1e-3 at most
_NUDGE = 1e-7  # of the capacity K, in the finite differences of Newton's method
_MOST_EXPLICIT_STEPS = 150  # that diffusion may call for; beyond that, implicit steps cost less
_COLOURS = 8  # no cell shares (i + 2j + 3k) mod 8 with a neighbour, and no two neighbours do
_FUNCTIONS = {name: getattr(np, name) for name in ("sin", "cos", "exp", "where", "pi", "abs")}
_FUNCTIONS |= {"gaussian": "gaussian", "laplace": "laplace"}


@functools.cache
def _compiled(formula):
    text = re.sub(r"past\((\w+),", r"past('\1',", str(formula))
    if " or " in text:
        text = " | ".join(f"({part})" for part in text.split(" or "))
    return compile(text, "formula", "eval")


class Reference:
    """The solution of a case. `at(t)` gives its fields after `solve()`."""

    def __init__(self, case):
        self.case, self.tables, self.species = case, case.tables, case.tables["species"]
        self.constants = {**_FUNCTIONS, **case.parameters}
        domain, axes = self.tables.get("domain", {}), case.axes
        self.mesh = mesh = Mesh(
            [self.value(domain[axis][1]) for axis in axes],
            domain.get("cells", []),
            [domain.get("boundary", {}).get(axis) == "periodic" for axis in axes],
            domain.get("points") == "nodes",
            lambda at: self.value(domain.get("habitat", 1), dict(zip(axes, at, strict=True))),
        )
        self.coordinates = dict(zip(axes, mesh.centres, strict=True))
        self.constants |= self.coordinates | self._functions_of_space()
        self.steady = [name for name, table in self.species.items() if table.get("steady")]
        self.stepped = [name for name in self.species if name not in self.steady]
        self.nudge, self.ones = _NUDGE * case.parameters["K"], np.ones(mesh.size)
        self.held = {  # the nodes that a wall holds, and their value
            name: [
                (each.cells, self.value(self.wall(name, each.side)[1]))
                for each in mesh.boundaries
                if mesh.nodes and each.side != "coast" and self.wall(name, each.side)[0] == "value"
            ]
            for name in self.species
        }
        self.guesses = {name: self.initial(name, 0) for name in self.steady}
        self.factors, self.starts, self.pieces = {}, [], []
        self.maps = {file: self._on_cells(values) for file, values in case.maps.items()}

    def value(self, formula, names=None):
        return eval(_compiled(formula), self.constants, names or {})

    def initial(self, name, t):
        return self._with_held_nodes(name, self.value(self.species[name]["initial"], {"t": t}))

    def _with_held_nodes(self, name, field):
        field = field * self.ones
        for cells, value in self.held[name]:
            field[cells] = value
        return field

    def wall(self, name, side):
        """Returns "value", "flux" or "outflow", and the wall's formula."""
        walls = self.species[name].get("walls", {})
        wall = walls.get(side, walls.get(side[0], "zero-flux"))
        named = {"zero-flux": ("flux", 0), "absorbing": ("value", 0), "outflow": ("outflow", 0)}
        return named[wall] if isinstance(wall, str) else next(iter(wall.items()))

    def _functions_of_space(self):
        mesh = self.mesh
        sides = [f"{axis}_{end}" for axis in self.case.axes for end in ("low", "high")]
        mirrors = tuple(self.wall("u", side)[0] == "flux" for side in sides)

        def toward(field, radius):
            slope = mesh.gradient(mesh.averaging(radius)(field))
            return slope / np.sqrt(1 + (slope**2).sum(axis=0))

        return {
            "total": lambda field: np.sum(field * mesh.volumes),
            "mean": lambda field: np.average(field, weights=mesh.volumes),
            "maximum": np.max,
            "probe": mesh.interpolate,
            "grad": mesh.gradient,
            "average": lambda field, radius: mesh.averaging(radius)(field),
            "toward": toward,
            "disperse": lambda field, *kernel: mesh.dispersal(*kernel, mirrors)(field),
        }

    def _on_cells(self, values):
        """Stretches a map over the domain. Each cell takes the value of the pixel that it is in."""
        mesh = self.mesh
        axes = zip(mesh.indices, values.shape, self.tables["domain"]["cells"], strict=False)
        pixel = [np.minimum(i * n // count, n - 1) for i, n, count in axes]
        return values[pixel[0], pixel[1] if mesh.ndim > 1 else 0]

    def inputs(self, t):
        """Returns the time, and the series and maps at that time."""
        names = {"t": t}
        for name, entry in self.tables.get("series", {}).items():
            times, values = self.case.series[entry["file"]].T
            period = self.value(entry["period"])
            if entry["between"] == "steps":
                names[name] = values[np.searchsorted(times, t % period, "right") - 1]
            else:
                names[name] = np.interp(t, times, values, period=period)
        for name, entry in self.tables.get("maps", {}).items():
            if "times" not in entry:
                names[name] = self.maps[entry["file"]]
                continue
            period, shares = self.value(entry["period"]), np.eye(len(entry["times"]))
            names[name] = sum(
                np.interp(t, entry["times"], share, period=period) * self.maps[file]
                for share, file in zip(shares, entry["file"], strict=True)
            )
        return names

    def _state(self, t):
        piece = self.pieces[max(bisect.bisect_right(self.starts, t) - 1, 0)]
        return piece(t)

    def _past(self, t, name, delay):
        if name not in self.species:
            return self.inputs(t - delay)[name]
        if t <= delay or not self.pieces:
            return self.initial(name, t - delay)
        return self._state(t - delay).reshape(len(self.stepped), -1)[self.stepped.index(name)]

    def names(self, t, state):
        """Returns all that a formula may name at time t, with the steady species solved for."""
        names = self.inputs(t) | {"past": functools.partial(self._past, t)} | self.guesses
        names |= zip(self.stepped, state.reshape(len(self.stepped), -1), strict=True)
        for name in self.steady:
            self.guesses[name] = names[name] = self._balance(name, names)
        return names

    def _balance(self, name, names):
        """Solves 0 = rate by Newton's method. The Jacobian is kept for as long as it serves."""
        field, last = names[name], np.inf
        for iteration in range(100):
            now = names | {name: field}
            residual = self.rates(now, [name])[0]
            if name not in self.factors:
                self.factors[name] = splu(self._jacobian(now, [name]))
            step = self.factors[name].solve(residual)
            # The root that is wanted is the positive one. A trial stage of SciPy's may have none.
            least = np.minimum(field / 10, field) if iteration < 50 else -np.inf
            field, size = np.maximum(field - step, least), abs(step).max()
            if size < self.nudge:
                return field
            if size > 0.7 * last:
                del self.factors[name]
            last = size if name in self.factors else np.inf
        raise ArithmeticError(f"the reference cannot solve for {name}")

    def _jacobian(self, names, asked):
        """Returns the derivatives of rates by the densities in the same and the adjacent cells.

        Newton's method needs no more than that to converge. Cells of one colour are nudged at once.
        """
        mesh, own, blocks = self.mesh, np.arange(self.mesh.size), []
        colours = sum(((k + 1) * index for k, index in enumerate(mesh.indices)), 0 * own) % _COLOURS
        pairs = [(own, other) for other in (own, *mesh.neighbours.values())]
        rows, columns = np.unique(np.hstack(pairs), axis=1)
        unmoved = self.rates(names, asked)
        for name in asked:
            nudged = (names[name] + self.nudge * (colours == k) for k in range(colours.max() + 1))
            moved = np.array([self.rates(names | {name: field}, asked) for field in nudged])
            slopes = ((moved - unmoved) / self.nudge)[colours[columns], :, rows]
            blocks.append([sparse.coo_matrix((each, (rows, columns))) for each in slopes.T])
        return sparse.bmat(list(zip(*blocks, strict=True)), "csc")

    def _diffusivities(self, name, names):
        """Returns D by (the axis of the flux, the axis of the gradient, the species of that)."""
        given, axes = self.species[name].get("diffusion", {}), range(self.mesh.ndim)
        if isinstance(given, list) and isinstance(given[0], list):
            entries = {(a, b, name): given[a][b] for a in axes for b in axes if given[a][b]}
        elif isinstance(given, list):
            entries = {(a, a, name): given[a] for a in axes}
        else:
            row = given if isinstance(given, dict) else {name: given}
            entries = {(a, a, other): row[other] for other in row for a in axes}
        return {key: self.value(formula, names) * self.ones for key, formula in entries.items()}

    def _velocity(self, name, names):
        given = self.species[name].get("velocity")
        if isinstance(given, list):
            return [self.value(each, names) * self.ones for each in given]
        return given and self.value(given, names)

    def _inner_flux(self, name, names, axis, diffusivities, velocity):
        """Returns the flux from each cell into the next one along the axis."""
        mesh, u, h = self.mesh, names[name], self.mesh.spacing[axis]
        after, before, flux = mesh.neighbours[axis, 1], mesh.neighbours[axis, -1], 0
        for (a, b, other), D in diffusivities.items():
            if a == b == axis:
                on_face = (D + D[after]) / 2
                if self.case.has("by place"):  # The harmonic mean is exact across a jump.
                    on_face = D * D[after] / on_face
                flux = flux - on_face * (names[other][after] - names[other]) / h
            elif a == axis:
                skew = D * mesh.derivative(names[other], b)
                flux = flux - (skew + skew[after]) / 2
        if "motility" in self.species[name]:
            moving = self.value(self.species[name]["motility"], names) * u
            flux = flux - (moving[after] - moving) / h
        if velocity is not None:
            speed = (velocity[axis] + velocity[axis][after]) / 2
            forward = u + _limited(u - u[before], u[after] - u)
            backward = u[after] + _limited(u[after] - u[after[after]], u - u[after])
            flux = flux + speed * np.where(speed > 0, forward, backward)
        return flux * mesh.has_next[axis]

    def _boundary_fluxes(self, boundary, names, asked):
        """Returns the inward flux of each species that is `asked` for, through these faces."""
        cells, axis, half = boundary.cells, boundary.axis, self.mesh.spacing[boundary.axis] / 2
        walls = {name: self.wall(name, boundary.side) for name in self.species}
        if all(walls[name] == ("flux", 0) for name in asked):
            return {}
        in_cell = {"t": names["t"]} | {name: names[name][cells] for name in self.species}
        in_cell |= {name: values[cells] for name, values in self.coordinates.items()}
        if self.mesh.nodes and boundary.side != "coast":
            half = 0
        on_wall = in_cell | {"xyz"[axis]: in_cell["xyz"[axis]] + boundary.outward * half}
        for name, (kind, formula) in walls.items():
            if kind == "value":
                on_wall[name] = self.value(formula, on_wall)
        own = {name: self._own_diffusivity(name, axis) for name in self.species}
        inward = dict.fromkeys(self.species, 0.0)
        if (velocity := names.get("velocity of u")) is not None:
            inward["u"] = -boundary.outward * velocity[axis][cells]

        def carried(name, wall):
            """Returns the inward flux by diffusion over the half cell, and by the current."""
            flux = self.value(own[name], in_cell) * (wall[name] - in_cell[name]) / half
            if motility := self.species[name].get("motility"):
                outer, inner = (self.value(motility, at) * at[name] for at in (wall, in_cell))
                flux = flux + (outer - inner) / half
            return flux + inward[name] * np.where(inward[name] > 0, wall[name], in_cell[name])

        # A flux that depends on densities needs those on the wall, where it equals what is carried.
        unknown = [
            name
            for name, (kind, formula) in walls.items()
            if half and kind == "flux" and re.search(rf"\b{name}\b", str(formula))
        ]
        for _ in range(2 if "motility" in self.species["u"] else 1) if unknown else ():
            trials = np.eye(len(unknown) + 1)[1:, :, None] * self.nudge  # [species, trial, 1]
            wall = on_wall | {n: on_wall[n] + e for n, e in zip(unknown, trials, strict=True)}
            excess = np.array([carried(n, wall) - self.value(walls[n][1], wall) for n in unknown])
            slopes = (excess[:, 1:] - excess[:, :1]).transpose(2, 0, 1) / self.nudge
            steps = np.linalg.solve(slopes, excess[:, 0].T[..., None])[..., 0].T
            on_wall |= {n: on_wall[n] - step for n, step in zip(unknown, steps, strict=True)}
        fluxes = {}
        for name in asked:
            kind, formula = walls[name]
            if kind == "flux":
                fluxes[name] = self.value(formula, on_wall)
            elif kind == "value" and half:
                fluxes[name] = carried(name, on_wall)
            elif kind == "outflow":
                fluxes[name] = np.minimum(inward[name], 0) * in_cell[name]
        return fluxes

    def _own_diffusivity(self, name, axis):
        """Returns the formula of the diagonal entry of D for a species and an axis."""
        given = self.species[name].get("diffusion", 0)
        while isinstance(given, list):
            given = given[axis]
        return given[name] if isinstance(given, dict) else given

    def rates(self, names, asked):
        """Returns the rates of change [species, cell] of the species that are `asked` for."""
        mesh, rates = self.mesh, {}
        for name in asked:
            rates[name] = self.value(self.species[name]["reaction"], names) * self.ones
            velocity = names[f"velocity of {name}"] = self._velocity(name, names)
            diffusivities = self._diffusivities(name, names)
            for axis, h in enumerate(mesh.widths):
                flux = self._inner_flux(name, names, axis, diffusivities, velocity)
                entering = flux[mesh.neighbours[axis, -1]] * mesh.has_previous[axis]
                rates[name] += (entering - flux) / h
        for boundary in mesh.boundaries:
            for name, flux in self._boundary_fluxes(boundary, names, asked).items():
                rates[name][boundary.cells] += flux / mesh.widths[boundary.axis, boundary.cells]
        for name in asked:
            for cells, value in self.held[name]:
                rates[name][cells] = (value - names[name][cells]) / self.case.units.time
        return np.array(list(rates.values()))

    def _times_of(self, event, end):
        if "every" not in event:
            return event.get("at", [])
        every = self.value(event["every"])
        return list(every * np.arange(1, int(end / every) + 1))

    def margin(self, condition, names):
        """Returns by how much a condition "a > b" holds."""
        larger, smaller = condition.split(" > ")
        return self.value(larger, names) - self.value(smaller, names)

    def _fired(self, event, t, state):
        names = self.names(t, state)
        new = {name: self.value(event["set"].get(name, name), names) for name in self.stepped}
        return np.ravel([self._with_held_nodes(*each) for each in new.items()])

    def _method(self):
        """Returns the arguments of `solve_ivp` that choose explicit or implicit steps."""
        diffusivity = max(self.case.parameters.get(name, 0) for name in ("D", "Dv", "Dw"))
        steps = diffusivity * np.sum(self.mesh.spacing**-2.0) * self.tables["time"]["end"]
        if steps < _MOST_EXPLICIT_STEPS:
            return {"method": "RK45"}
        return {"method": "BDF", "jac": lambda *at: self._jacobian(self.names(*at), self.stepped)}

    def solve(self):
        """Steps to each event, each row of a series and each multiple of a delay in turn."""
        end, event = self.tables["time"]["end"], self.tables.get("events", [{}])[0]
        due = self._times_of(event, end)
        stops = {end, *due}
        if "tau" in self.constants:
            stops |= {*np.arange(0, end, self.constants["tau"])}
        for rows in self.case.series.values():
            stops |= {*(rows[:, :1] + np.arange(0, end, self.constants["P"])).ravel()}

        def crossing(t, state):
            return self.margin(event["when"], self.names(t, state))

        crossing.terminal, crossing.direction = True, 1
        is_watching = "when" in event and not due
        t, state = 0.0, np.ravel([self.initial(name, 0) for name in self.stepped])
        for stop in sorted(each for each in stops if each <= end):
            while stop - t > 1e-12 * end:
                result = solve_ivp(
                    lambda t, state: self.rates(self.names(t, state), self.stepped).ravel(),
                    (t, stop),
                    state,
                    **self._method(),
                    dense_output=True,
                    events=crossing if is_watching else None,
                    rtol=_TOLERANCE,
                    atol=1e-3 * _TOLERANCE * self._sizes(state),
                )
                if not result.success:
                    raise ArithmeticError(f"the reference failed: {result.message}")
                self.starts.append(t)
                self.pieces.append(result.sol)
                t, state = result.t[-1], result.y[:, -1]
                if result.status == 1:
                    state, is_watching = self._fired(event, t, state), False
            if stop in due and ("when" not in event or crossing(stop, state) > 0):
                state = self._fired(event, stop, state)
        return self

    def _sizes(self, state):
        """Returns each species' peak, in each of its cells.

        With daily rates a population can fall by many decades and recover. Only a purely relative
        error follows that.
        """
        peaks = abs(state).reshape(len(self.stepped), -1).max(axis=1)
        is_long = self.tables["time"]["end"] > 10 * self.case.units.time
        return np.repeat(peaks, self.mesh.size) * (1e-30 if is_long else 1)

    def at(self, t):
        """Returns all that a formula may name at time t."""
        return self.names(t, self._state(t))


def _limited(upwind, downwind):
    """Returns what the third-order upwind formula adds to a cell's value, with Koren's limiter."""
    size = np.minimum(np.minimum(abs(upwind), abs(downwind)), abs(upwind + 2 * downwind) / 6)
    return np.where(upwind * downwind > 0, np.sign(upwind) * size, 0)
