"""This judge compares what a fit predicts for its rows with the tracked numbers of a run."""

import copy
import sys

import numpy as np

import parsim
from drawn import verdicts
from drawn.judges import allowed_gap
from drawn.verdicts import AGREED, FAILED, Verdict
from parsim.fitting.predictor import Predictor
from parsim.fitting.problem import FitProblem
from parsim.simulation.launching import ranks

_ROWS, _SAMPLES_PER_ROW = 4, 50


def _predictions(path, times, place):
    """Returns the predictions of u at a point, of its total, and of the integral of each."""
    rows = "".join(",".join(map(repr, [t, *place.values(), 1])) + "\n" for t in times)
    (path.parent / "rows.csv").write_text(",".join(["t", *place, "n"]) + "\n" + rows)
    tables = {
        f"{name}{accumulate}": {"file": path.parent / "rows.csv", "model": model, "sd": 1}
        | {"accumulate": accumulate}
        for accumulate in (False, True)
        for name, model in (("point", "seen*u"), ("whole", "seen*total(u)"))
    }
    settings = {"parameters.seen": 1, "fit.seen": [0.1, 10], "observations": tables}
    problem = FitProblem(parsim.load(path, settings).source)
    predictor = Predictor(problem, problem.observations, {}, ranks.world(), lambda: False)
    return np.array(predictor.predict({"seen": 2.0}, sys.maxsize - 1)[0]) / 2


def against_tracked_numbers(case):
    """The run gives the integrals by the midpoint rule, on many more times."""
    case, end = copy.deepcopy(case), case.tables["time"]["end"]
    inside = verdicts.simulate(case)[0].u.isel(time=-1).stack(cell=case.axes) if case.axes else None
    cell = inside.argmax("cell").item() if case.axes else 0
    place = {}
    for axis in case.axes:
        # The point lies off the grid's own points, toward the middle of the domain.
        at, middle = inside[axis].values[cell].item(), np.mean(inside[axis].values).item()
        place[axis] = at + 0.03 * (middle - at)
    point = f"probe(u, {', '.join(map(repr, place.values()))})" if place else "u"
    step = end / (_ROWS * _SAMPLES_PER_ROW)
    case.tables["output"] = {"totals_every": step / 2, "track": {"at": point, "all": "total(u)"}}
    run = verdicts.simulate(case)[0]
    tracked = np.array([run["at"].values, run["all"].values])
    # The rows avoid the times of events, at which rounding would decide between before and after.
    last = 2 * _SAMPLES_PER_ROW * np.arange(1, _ROWS + 1) - 6
    sums = np.cumsum(tracked[:, 1::2], axis=1)[:, last // 2 - 1] * step
    expected = np.vstack([tracked[:, last], np.diff(sums, prepend=0)])
    times = run.totals_time.values[last].tolist()
    found = verdicts.call(case, lambda path: _predictions(path, times, place))[0]
    # The midpoint rule errs by at most a share of the second differences, as it does at a jump.
    bends = np.cumsum(abs(np.diff(tracked, 2)[:, ::2]), axis=1)[:, last // 2 - 1] * step / 2
    slack = np.vstack([0 * bends, np.diff(bends, prepend=0)])
    gaps = (abs(found - expected) - slack).clip(0).max(axis=1)
    error = float((gaps / (abs(expected).max(axis=1) + 1e-80)).max())
    outcome = AGREED if error <= allowed_gap(case) else FAILED
    return Verdict(outcome, error, f"at {place}, a fit gives {found} and a run {expected}", case)
