"""This module writes a drawn case in other ways that mean the same model.

Each spelling takes a case and returns another, or None if it does not apply to that case.
"""

import copy
import json
import re

import numpy as np

from drawn.generator import Units, draw

_FAST = 1e6  # times its own rates; a species so fast lags its balance by far less than is judged


def _rewritten(case, pattern, replacement):
    other = copy.deepcopy(case)
    text, count = re.subn(pattern, replacement, json.dumps(case.tables))
    other.tables = json.loads(text)
    return other if count else None


def other_units(case):
    length, time, density = case.units
    return draw(case.structure, case.seed, Units(length * 40, time / 365, density * 1e4))


def other_output_times(case):
    other = copy.deepcopy(case)
    other.tables["output"]["every"] = case.tables["time"]["end"] / 16.5
    return other


def swapped_axes(case):
    if len(case.axes) != 2:
        return None
    swap = {"x": "y", "y": "x"}
    other = _rewritten(case, r"\b[xy](?=\b|_low|_high)", lambda found: swap[found[0]])
    other = _rewritten(other, "px, py", "py, px") or other
    other.tables["domain"]["cells"].reverse()
    other.maps = {name: values.T for name, values in case.maps.items()}
    u = other.tables["species"]["u"]
    for key in ("velocity", "diffusion"):
        if isinstance(u.get(key), list):
            u[key] = [each[::-1] if isinstance(each, list) else each for each in u[key][::-1]]
    return other


def motility_as_diffusion_and_drift(case):
    if not case.has("motility"):
        return None
    other = copy.deepcopy(case)
    u = other.tables["species"]["u"]
    u["diffusion"], velocity = u.pop("motility"), u.get("velocity", "")
    if isinstance(velocity, list):
        velocity = f"[{', '.join(velocity)}]"
    u["velocity"] = f"{velocity} - grad({u['diffusion']})"
    return other


def constant_as_a_series(case):
    """Reads a wall's value from a file, or else the rate of crowding."""
    name = next(each for each in ("held", "inflow", "k", "shore", "c") if each in case.parameters)
    if name == "held" and "nodes" in case.structure["grid"]:
        name = "c"
    other = copy.deepcopy(case)
    value, end = other.parameters.pop(name), case.tables["time"]["end"]
    other.series["constant.csv"] = np.array([[0, value], [0.6 * end, value], [2 * end, value]])
    other.tables.setdefault("series", {})[name] = {"file": "constant.csv"}
    return other


def seasons_of_amplitude_zero(case):
    other = copy.deepcopy(case)
    other.parameters.update(calm=0.0, cycle=case.tables["time"]["end"] / 3)
    u = other.tables["species"]["u"]
    u["reaction"] = f"({u['reaction']})*(1 + calm*cos(2*pi*t/cycle))"
    return other


def total_as_mean(case):
    return _rewritten(case, r"total\(u\)", "(mean(u)*total(1))") or _rewritten(
        case, r"mean\(u\)", "(total(u)/total(1))"
    )


def steady_as_very_fast(case):
    other = copy.deepcopy(case)
    for table in other.tables["species"].values():
        if table.pop("steady", False):
            for key in {"reaction", "diffusion"} & set(table):
                table[key] = f"{_FAST}*({table[key]})"
            for wall in table.get("walls", {}).values():
                if "flux" in wall and isinstance(wall, dict):
                    wall["flux"] = f"{_FAST}*({wall['flux']})"
            return other
    return None


# The first two change only numbers. Each of the others compiles kernels of its own.
OF_NUMBERS = [other_units, other_output_times]
OF_FORMULAS = [
    motility_as_diffusion_and_drift,
    total_as_mean,
    swapped_axes,
    steady_as_very_fast,
    constant_as_a_series,
    seasons_of_amplitude_zero,
]
