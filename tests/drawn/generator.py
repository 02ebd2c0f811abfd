"""This module turns a structure and a seed into a case.

Every case has a consumer u and its resource or host v. Some have a second stage w of the consumer:

    du/dt = r·(forcing)·(v/K)·(parents) - d·u - c·u·(crowd)/K + movement
    dv/dt = s·(K - v) - a·u·v/K + diffusion

The features decide what stands in the brackets. Every number is a parameter, so two cases of one
structure share their kernels. Numbers are drawn in natural units, in which the domain's length, the
capacity K and a typical rate are 1. They are then converted to the case's own units.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import tomli_w

# The powers of length, time and density in the unit of a quantity.
NUMBER, LENGTH, TIME, DENSITY = (0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)
RATE, SPEED, DIFFUSIVITY, FLUX = (0, -1, 0), (1, -1, 0), (2, -1, 0), (1, -1, 1)
# Coasts and jumps lie at eighths of the length, and so on the faces of every grid. The formulas
# are a thousandth off, so that rounding never decides on which side a node lies.
_CELLS = {1: [32], 2: [16, 8], 3: [8, 4, 4]}
_WIDTH = 0.6  # of the domain along y and z, which makes the cells oblong


class Units(NamedTuple):
    length: float
    time: float
    density: float


@dataclass
class DrawnCase:
    """A case as the tables of its file, and the series and maps that it names.

    A series is an array [row, (time, value)]. A map is an array [x, y] of whole numbers.
    """

    structure: dict
    seed: object
    units: Units
    tables: dict = field(default_factory=dict)
    series: dict = field(default_factory=dict)
    maps: dict = field(default_factory=dict)

    @property
    def parameters(self):
        return self.tables["parameters"]

    @property
    def axes(self):
        return [axis for axis in "xyz" if axis in self.tables.get("domain", {})]

    def has(self, *features):
        return any(name in features for name in self.structure.values())

    def files(self):
        """Returns the text of each file of the case, by name."""

        def lines(rows):
            return "".join(",".join(map(repr, row)) + "\n" for row in rows.tolist())

        return {
            "case.toml": tomli_w.dumps(self.tables),
            **{name: "t,value\n" + lines(rows) for name, rows in self.series.items()},
            **{name: lines(values.T[::-1]) for name, values in self.maps.items()},
        }

    def __str__(self):
        return "\n".join(f"# ---- {name}\n{text}" for name, text in self.files().items())


class _Writer:
    """Writes the tables of one case. Each public method adds the feature of one kind."""

    def __init__(self, structure, seed, units):
        self.chance, self.feature = np.random.default_rng(seed), structure.get
        own_units = Units(*(self.chance.choice(each).item() for each in _UNITS))
        self.case = DrawnCase(structure, seed, units or own_units)
        self.has, self.tables = self.case.has, self.case.tables
        self.ndim = 0 if self.has("no space") else int(structure["grid"][0])
        self.axes = "xyz"[: self.ndim]
        self.u, self.v, self.w = {}, {}, {}
        self.tables.update(title=", ".join(structure.values()), parameters={})
        # Daily rates over years are up to 100 e-foldings a period. The reference can afford that
        # only on a line, and not with a delay, which bounds its steps.
        self.is_daily = self.chance.random() < 0.25 and self.ndim < 2 and not self.feature("delay")
        period = self.between(20, 100) if self.is_daily else self.between(1, 2)
        self.period = self.convert(period, TIME)
        self.number("K", 1, unit=DENSITY)

    def between(self, low, high):
        return float(np.exp(self.chance.uniform(np.log(low), np.log(high))))

    def convert(self, value, unit):
        """Rounds to three digits in natural units, and converts to the case's own."""
        size = np.prod(np.power(self.case.units, unit, dtype=float))
        return float(f"{float(f'{value:.3g}') * size:.12g}")

    def number(self, name, low, high=None, unit=NUMBER):
        """Adds a parameter that is drawn evenly in its logarithm, and returns its name."""
        if name not in self.case.parameters:
            self.case.parameters[name] = self.convert(
                self.between(low, high) if high else low, unit
            )
        return name

    def wave(self):
        return f"sin(2*pi*t/{self.year()})"

    def year(self):
        self.case.parameters["P"] = self.period
        self.tables["analysis"] = {"period": "P"}
        return "P"

    def named_series(self, name, between):
        times = self.period * np.array([0, 0.25, 0.375, 0.75])
        values = self.chance.uniform(0.3, 1.7, len(times)).round(2)
        self.case.series[f"{name}.csv"] = np.column_stack([times, values])
        entry = {"file": f"{name}.csv", "between": between, "period": self.year()}
        self.tables.setdefault("series", {})[name] = entry
        return name

    def map_file(self, name):
        self.case.maps[name] = self.chance.integers(1, 4, (4, 2 if self.ndim > 1 else 1))
        return name

    def grid(self):
        if not self.ndim:
            return
        self.number("L", 1, unit=LENGTH)
        ends = {a: [0, "L" if a == "x" else f"{_WIDTH}*L"] for a in self.axes}
        self.tables["domain"] = {**ends, "cells": list(_CELLS[self.ndim])}
        if "nodes" in self.feature("grid"):
            self.tables["domain"]["points"] = "nodes"

    def forcing(self):
        """Returns the factor on the births."""
        match self.feature("forcing"):
            case "seasons":
                return f"(1 + {self.number('amplitude', 0.2, 0.9)}*{self.wave()})*"
            case "series":
                return self.named_series("rain", "linear") + "*"
            case "series in steps":
                return self.named_series("rain", "steps") + "*"
            case "map":
                self.tables["maps"] = {"cover": {"file": self.map_file("cover.csv")}}
            case "changing map":
                files = [self.map_file(name) for name in ("summer.csv", "winter.csv")]
                entry = {"file": files, "times": [0, self.period / 2], "period": self.year()}
                self.tables["maps"] = {"cover": entry}
            case _:
                return ""
        return "cover/2*"

    def parents(self):
        """Returns the density that gives birth at a place, half of which may be elsewhere."""
        match self.feature("nonlocal"):
            case "average":
                far = f"average(u, {self.number('R', 0.2, 0.3, LENGTH)})"
            case "disperse":
                far = self.dispersed()
            case "total":
                volume = self.number("V", _WIDTH ** max(self.ndim - 1, 0), unit=(self.ndim, 0, 0))
                far = f"total(u)/{volume}"
            case "probe":
                place = [self.number(f"p{a}", 0.1, 0.24, LENGTH) for a in self.axes]
                far = f"probe(u, {', '.join(place)})"
            case "mean" | "maximum" as name:
                far = f"{name}(u)"
            case _:
                return "u"
        return f"(u + {far})/2"

    def dispersed(self):
        kernel = "laplace" if self.ndim == 1 else "gaussian"
        return f"disperse(u, {self.number('sigma', 0.06, 0.2, LENGTH)}, {kernel})"

    def losses(self):
        death, crowd = self.number("d", 0.2, 1, RATE), "u"
        if self.has("delayed series"):
            death += f"*past({self.named_series('frost', 'linear')}, tau)"
        elif self.feature("delay"):
            crowd = "past(u, tau)"
        if self.feature("delay"):
            self.number("tau", 0.3, 1.2, TIME)
        return f"{death}*u + {self.number('c', 0.3, 1.5, RATE)}*u*{crowd}/K"

    def community(self):
        u, v, w, number = self.u, self.v, self.w, self.number
        gain = f"{number('r', 0.8, 2.5, RATE)}*{self.forcing()}v/K*"
        births, infected = gain + self.parents(), "u"
        number("s", 0.5, 2, RATE), number("a", 0.3, 2, RATE), number("u0", 0.02, 0.5, DENSITY)
        ripple = "".join(f"*cos({k}*pi*{a}/L)" for a, k in zip(self.axes, (2, 1, 1), strict=False))
        u["initial"] = f"u0*(1 + 0.8{ripple})"
        if self.has("history"):
            u["initial"] += "*exp(t/tau)"
        v.update(initial=f"K*(0.8 - 0.15{ripple})", reaction="s*(K - v) - a*u*v/K")
        needs_a_partner = self.has("cross-diffusion") and self.has("steady resource")
        if self.has("nursery", "steady spores", "exchange") or needs_a_partner:
            w.update(initial="u0/2", reaction=f"-{number('dw', 0.1, 0.8, RATE)}*w")
        arrivals = births
        match self.feature("community"):
            case "sessile host":
                v["reaction"] = "s*v*(1 - v/K) - a*u*v/K"
                v["initial"] += "*(x < 0.751*L)" if self.ndim else ""
            case "nursery":
                births += "*(x < 0.251*L)*3" if self.ndim else ""
                arrivals, infected = f"{number('g', 0.5, 2, RATE)}*w", "w"
                w["reaction"] += f" + {births} - g*w"
            case "steady resource":
                uptake = f"3*a*u*v/({number('H', 0.05, 0.5, DENSITY)} + v)"
                v.update(steady=True, reaction=f"s*(K - v) - {uptake}")
            case "steady spores":
                w.update(steady=True, reaction=f"{w['reaction']} + dw*{self.parents()}")
                arrivals = births = gain + "w"
        u["reaction"] = f"{arrivals} - ({self.losses()})"
        stages = ["u", "w"] if self.has("nursery", "exchange") and not w.get("steady") else ["u"]
        self.infection = {"infected": stages, "new_infections": {infected: births}}

    def spread(self):
        if not self.ndim:
            return
        for species, name in (self.v, "Dv"), (self.w, "Dw"):
            if species and not (species is self.v and self.has("sessile host")):
                species["diffusion"] = self.number(name, 0.003, 0.03, DIFFUSIVITY)
        if self.has("river"):
            speed, peclet = self.between(0.1, 0.4), self.between(10, 1000)
            self.number("flow", speed, unit=SPEED)
            self.number("D", speed / peclet, unit=DIFFUSIVITY)
        self.number("D", 0.003, 0.03, DIFFUSIVITY)
        tensor = [["D", "D/3", 0], ["D/3", "D/2", 0], [0, 0, "D"]]
        key, value = {
            "constant": ("diffusion", "D"),
            "by place": ("diffusion", "D*where(x < 0.251*L, 1, 0.3)"),
            "by density": ("diffusion", "D*(0.2 + 2*u/K)"),
            "by axis": ("diffusion", ["D", "D/4", "D/2"][: self.ndim]),
            "tensor": ("diffusion", [row[: self.ndim] for row in tensor[: self.ndim]]),
            "cross-diffusion": ("diffusion", {"u": "D", "v": "D*u/K"}),
            "motility": ("motility", "D*(1 + 0.6*sin(2*pi*x/L))"),
            "motility by density": ("motility", "D*(0.4 + u/K + v/K/2)"),
        }[self.feature("spread")]
        if self.has("cross-diffusion") and self.v.get("steady"):  # which may take no part in it
            value = {"u": "D", "w": "D*u/K"}
        self.u[key] = value

    def current(self):
        across = ["0"] * (self.ndim - 1)
        match self.feature("current"):
            case "river":
                self.u["velocity"] = ["flow", *across]
            case "tide":
                flow = self.number("flow", 0.03, 0.2, SPEED)
                along = f"{flow}*(0.3*cos(2*pi*x/L) + {self.wave()})"
                self.u["velocity"] = [along, *["flow/4"] * len(across)]
            case "taxis":
                self.u["velocity"] = f"{self.number('chi', 0.003, 0.03, DIFFUSIVITY)}*grad(v)/K"
            case "toward":
                radius = self.number("R", 0.2, 0.3, LENGTH)
                flow = self.number("flow", 0.02, 0.1, SPEED)
                self.u["velocity"] = f"{flow}*toward(v*L/K, {radius})"

    def wall(self):
        """Sets the wall at the low end of x. A river leaves freely at the other."""
        if not self.ndim:
            return
        if self.has("periodic"):
            self.tables["domain"]["boundary"] = {"x": "periodic"}
            return
        walls = self.u["walls"] = {"x_high": "outflow"} if self.has("river") else {}
        match self.feature("wall"):
            case "value":
                walls["x_low"] = {"value": self.number("held", 0.1, 1, DENSITY)}
            case "changing value":
                held = self.number("held", 0.1, 1, DENSITY)
                walls["x_low"] = {"value": f"{held}*(1 + 0.7*{self.wave()})"}
            case "flux":
                walls["x_low"] = {"flux": self.number("inflow", 0.005, 0.05, FLUX)}
            case "leaky":
                walls["x_low"] = {"flux": f"-{self.number('k', 0.01, 10, SPEED)}*u"}
            case "exchange":
                walls["x_low"] = {"flux": f"{self.number('k', 0.01, 10, SPEED)}*(w - u)"}
                self.w["walls"] = {"x_low": {"flux": "k*(u - w)"}}
            case "outflow":
                walls["x"] = "outflow"
                walls.pop("x_high", None)
            case name:
                walls["x_low"] = name
        if self.has("1D nodes", "2D nodes"):
            self._fit_walls_to_nodes()

    def _fit_walls_to_nodes(self):
        """On nodes a wall holds all species or none, and `disperse` needs both ends of x alike."""
        if self.has("absorbing", "value"):
            self.v["walls"] = {"x_low": {"value": "K"}}
            if self.w:
                self.w["walls"] = {"x_low": "absorbing"}
        if self.has("disperse", "dispersal event"):
            for species in self.u, self.v, self.w:
                if "x_low" in species.get("walls", {}):
                    species["walls"] = {"x": species["walls"]["x_low"]}

    def habitat(self):
        if not self.feature("habitat"):
            return
        land = "abs(x/L - 0.625) > 0.126"
        if self.ndim > 1 and not self.has("islands"):
            land += " or y/L < 0.299"
        self.tables["domain"]["habitat"] = land
        match self.feature("habitat"):
            case "absorbing coast":
                coast = "absorbing"
            case "leaky coast":
                coast = {"flux": f"-{self.number('leak', 0.005, 0.05, SPEED)}*u"}
            case "coast with a value":
                coast = {"value": self.number("shore", 0.1, 1, DENSITY)}
            case _:
                return
        self.u.setdefault("walls", {})["coast"] = coast

    def event(self):
        def cull():
            return {"u": f"{self.number('kept', 0.2, 0.8)}*u"}

        def crowded():
            return f"mean(u) > {self.number('limit', 0.1, 0.5, DENSITY)}"

        match self.feature("event"):
            case "pulse":
                event = {"every": self.year(), "set": cull()}
            case "dispersal event":
                event = {"every": self.year(), "set": {"u": self.dispersed()}}
            case "release":
                times = [0.3 * self.period, 1.45 * self.period]
                event = {"at": times, "set": {"u": "u + u0*v/K"}}
            case "threshold":
                event = {"when": crowded(), "set": cull(), "once": True}
            case "conditional pulse":
                event = {"every": self.period / 2, "when": crowded(), "set": cull()}
            case _:
                return
        self.tables["events"] = [event]

    def output(self):
        end = 2.2 * self.period
        self.tables["time"] = {
            "end": end,
            "tolerance": self.chance.choice([1e-4, 1e-4, 1e-5]).item(),
        }
        self.tables["output"] = {"times": [0.37 * end, 0.71 * end]}
        if self.has("arrival"):
            level = self.number("level", 0.1, 0.6, DENSITY)
            weather = "rain*" if "rain.csv" in self.case.series else ""
            self.tables["output"]["arrival"] = {"reached": f"{weather}u > {level}"}


# Lengths from millimetres to the kilometres of a map, times from years to days, and densities from
# shares to populations of a million.
_UNITS = [1, 0.05, 1000], [1, 0.02, 10], [1, 1e-3, 1e6]


def draw(structure, seed, units=None, infection=False):
    """Returns a case. With `infection`, it names the births of u as new infections, for R0."""
    writer = _Writer(structure, seed, units)
    for kind in ("grid", "community", "spread", "current", "wall", "habitat", "event", "output"):
        getattr(writer, kind)()
    species = {"u": writer.u, "v": writer.v, "w": writer.w}
    writer.tables["species"] = {name: table for name, table in species.items() if table}
    if infection:
        writer.tables.setdefault("analysis", {}).update(writer.infection)
    else:
        writer.tables.pop("analysis", None)
    return writer.case
