"""These judges compare the answers of `invasion` with runs, and with `steady`.

`invasion` takes only a part of the language, so each judge first leaves out the features that it
cannot take. All errors are in natural units, in which rates are about 1.
"""

import copy

import numpy as np

from drawn import verdicts
from drawn.generator import draw
from drawn.verdicts import AGREED, FAILED, REFUSED, UNDECIDED, WARNED, Verdict

_TINY = 1e-45  # of the capacity; midway between 1 and the 1e-100 at which parsim clears a density
_HORIZON = 80  # natural units of time, in which the slowest river crosses its domain eight times
_ALLOWED = 0.01  # of a rate or a speed; it is the 1% that the manual promises for a run
# Making up for a faster decline would lift a river's transient from the tiny start to the capacity.
_FASTEST_DECLINE = -3
_NOT_PERIODIC = {"delay", "history", "delayed series", "release", "threshold", "conditional pulse"}
_IN_TIME = {"seasons", "series", "series in steps", "changing map", "tide"}
_IN_TIME |= {"pulse", "dispersal event"}
_BY_PLACE = {"map", "changing map", "tide", "total", "mean", "probe", "maximum"}
# A wall that brings the invader in would leave no state without it.
_WITHOUT_SOURCES = {
    "value": "absorbing",
    "changing value": "absorbing",
    "flux": "leaky",
    "coast with a value": "absorbing coast",
}


def _for_invasion(structure, seed, left_out=frozenset()):
    left_out = left_out | _NOT_PERIODIC | {"arrival"}
    kept = {k: _WITHOUT_SOURCES.get(f, f) for k, f in structure.items() if f not in left_out}
    case = draw(kept, seed, infection=True)
    case.tables["time"]["tolerance"] = 1e-4
    if case.has("river") and len(case.axes) == 1:
        # A cell Peclet number of 2 is the least that a user who reads the manual would choose.
        p = case.parameters
        case.tables["domain"]["cells"] = [8 * max(4, int(p["flow"] * p["L"] / p["D"] / 16) + 1)]
    return case


def _sampled(case, horizon):
    """Returns a copy that starts tiny, and has eight snapshots at multiples of any period."""
    other = copy.deepcopy(case)
    period = case.parameters.get("P", horizon / 8)
    every = period * np.ceil(horizon / 8 / period)
    other.parameters["u0"] = _TINY * case.units.density
    # The snapshots come just after the events, so that rounding cannot put one before them.
    times = every * np.arange(1, 9) + 1e-6 * period
    other.tables["time"]["end"] = float(times[-1])
    other.tables["output"] = {"times": times[:-1].tolist()}
    return other


def _growth_in_a_run(case, shift):
    """Returns the growth rate from a tiny start, and how much it still changes.

    The death rates of the invader's stages are raised by `shift`, which lowers the growth rate by
    exactly that. So the right shift keeps the invader tiny for as long as the run lasts.
    """
    other, unit = _sampled(case, _HORIZON * case.units.time), case.units.time
    other.parameters["d"] += shift / unit
    if "w" in case.tables["analysis"]["infected"]:
        other.parameters["dw"] += shift / unit
    data, _ = verdicts.simulate(other)
    sizes = np.nanmax(abs(data.u.values).reshape(data.time.size, -1), axis=1) / case.units.density
    logs, times = np.log(np.maximum(sizes, 1e-100)), data.time.values / unit
    if sizes.max() > 1e-6 or sizes.min() < 1e-85:
        return (np.inf if sizes[-1] > _TINY else -np.inf), 0.0
    early, late = ((logs[b] - logs[a]) / (times[b] - times[a]) for a, b in ((2, 4), (4, 8)))
    return shift + late, abs(late - early)


def _compared(case, report, error, doubt, remark, grid_error=0.0):
    """Gives the verdict on an `error`, of which the judge's own measurement may explain `doubt`.

    A second grid's estimate of a first-order error can be half of the truth.
    """
    remark += f" (doubt {doubt:.2g}, grid error {grid_error:.2g}); warnings: {report['warnings']}"
    if error <= _ALLOWED + 2 * doubt:
        return Verdict(AGREED if doubt <= 5 * _ALLOWED else UNDECIDED, error, remark, case)
    is_said = error <= _ALLOWED + 2 * doubt + 2 * abs(grid_error)
    is_said |= any("resolve" in each or "grid" in each for each in report["warnings"])
    return Verdict(WARNED if is_said else FAILED, error, remark, case)


def _answer(case, report, key):
    """Returns a number of the invader u, and its grid error. A null ends the judging."""
    entry = report if key == "R0" else report["species"].get("u", {})
    if entry.get(key) is None:
        reason = entry.get(f"no_{key}", "")
        raise verdicts.Stopped(Verdict(REFUSED if reason else FAILED, 0, f"{key}: {reason}", case))
    return entry[key], entry.get("grid_error", {}).get(key) or 0.0


def _growth(case, report):
    growth, grid_error = np.multiply(_answer(case, report, "growth"), case.units.time)
    measured, doubt = _growth_in_a_run(case, max(growth, _FASTEST_DECLINE))
    remark = f"growth is {growth:.4g} by invasion, and {measured:.4g} in a run"
    if growth < _FASTEST_DECLINE and measured < _FASTEST_DECLINE:
        return Verdict(UNDECIDED, 0, remark, case)
    return _compared(case, report, abs(growth - measured), doubt, remark, grid_error)


def _reproduction_number(case, report):
    """With new infections divided by R0, a run from a tiny start neither grows nor declines."""
    number, grid_error = _answer(case, report, "R0")
    other = copy.deepcopy(case)
    other.parameters["r"] /= max(number, 1e-100)
    if other.parameters["r"] * case.units.time > -2 * _FASTEST_DECLINE:
        return Verdict(UNDECIDED, 0, f"R0 is {number:.4g}", case)
    measured, doubt = _growth_in_a_run(other, 0.0)
    remark = f"R0 is {number:.4g}, and with births divided by it a run grows at {measured:.4g}"
    return _compared(case, report, abs(measured), doubt, remark, grid_error / number)


def _eigenvalue(case, report):
    """The growth rate is an eigenvalue at the state without the invader, and leads if positive."""
    growth, grid_error = np.multiply(_answer(case, report, "growth"), case.units.time)
    other = copy.deepcopy(case)
    other.parameters["u0"] = 0.0
    state = verdicts.steady(other)
    rates = np.array([real for real, _ in state["eigenvalues"]]) * case.units.time
    remark = f"growth is {growth:.4g} by invasion, and steady has eigenvalues {rates[:4]}"
    if growth < min(rates.min(), 0) - _ALLOWED and rates.max() < 0:
        return Verdict(UNDECIDED, 0, remark, other)  # The residents' own modes hide it.
    error = abs(rates.max() - growth) if max(growth, rates.max()) > 0 else abs(rates - growth).min()
    both = {"warnings": report["warnings"] + state["warnings"]}
    return _compared(other, both, error, 0.0, remark, grid_error)


def _speed(case, report):
    """Follows the place where an invader that stays tiny has its starting density."""
    growth, speed = _answer(case, report, "growth")[0], _answer(case, report, "speed")[0]
    # Forty e-foldings bring the front's speed within 1% of its limit, and keep the invader tiny.
    if growth * case.units.time < 0.1 or growth * case.parameters.get("P", 0) > 8:
        return Verdict(UNDECIDED, 0, "it grows too slowly or too fast for a run's front", case)
    other, p = _sampled(case, 40 / growth), case.parameters
    drift = p["flow"] if case.has("river") else 0.0
    end, spread = other.tables["time"]["end"], abs(speed - drift)
    reach = 1.5 * spread * end
    spacing = min(spread / growth / 12, p.get("sigma", np.inf) / 3, p.get("R", np.inf) / 4)
    cells = min(int((2 * reach + drift * end) / spacing), 6000)
    other.tables["domain"] = {"x": [-reach, reach + drift * end], "cells": [cells]}
    other.parameters["width"] = spread / growth
    for name, table in other.tables["species"].items():
        table["initial"] = "K" if name == "v" else "u0*exp(-(x/width)^2)"
    data, warnings = verdicts.simulate(other)
    x, times = data.x.values, data.time.values

    def front(index):
        logs = np.log(np.maximum(data.u.values[index] / other.parameters["u0"], 1e-300))
        last = min(np.flatnonzero(logs > 0).max(initial=0), len(x) - 2)
        return x[last] + (x[1] - x[0]) * logs[last] / (logs[last] - logs[last + 1] + 1e-300)

    early, late = ((front(b) - front(a)) / (times[b] - times[a]) for a, b in ((2, 4), (4, 8)))
    remark = f"the speed is {speed:.4g} by invasion, and {late:.4g} in a run"
    both = {"warnings": [*report["warnings"], *warnings.splitlines()]}
    return _compared(case, both, abs(late / speed - 1), abs((late - early) / speed), remark)


def _judged(case, **judges):
    report = verdicts.verdict_of(verdicts.invasion, case)
    if isinstance(report, Verdict):
        return {"invasion, whole command": report}
    return {
        f"invasion, {name}": verdicts.verdict_of(judge, case, report)
        for name, judge in judges.items()
    }


def with_seasons(structure, seed):
    return _judged(_for_invasion(structure, seed), growth=_growth, R0=_reproduction_number)


def at_rest(structure, seed):
    case = _for_invasion(structure, seed, _IN_TIME)
    return _judged(case, growth=_growth, R0=_reproduction_number, eigenvalue=_eigenvalue)


def on_a_uniform_line(structure, seed):
    line = {kind: name for kind, name in structure.items() if kind != "habitat"}
    line |= {"grid": "1D", "wall": "periodic"}
    if line.get("spread") not in ("by density", "cross-diffusion", "motility by density"):
        line["spread"] = "constant"
    if line["community"] in ("sessile host", "nursery"):
        line["community"] = "resource"
    return _judged(_for_invasion(line, seed, _BY_PLACE), speed=_speed)
