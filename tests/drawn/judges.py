"""These judges compare a run with the reference, and with the runs of other spellings.

The gap between two solutions is the sum of |difference| over the cells, as a share of the sum of
|density|. It is taken for each species and output time, and the largest counts.
"""

import copy

import numpy as np

from drawn import verdicts
from drawn.reference import Reference
from drawn.verdicts import AGREED, FAILED, WARNED, Verdict

# The manual promises 1% at the default tolerance of 1e-4.
_ERROR_PER_TOLERANCE = 100
# Halving the cells halves a first-order error, and leaves a fault as it is. This lies between.
_SHRINKS_TO = 0.75
# A gap that shrinks is the grid's. But above this size it needs a warning, unless the reference on
# the same grid is as far from its own finer solution.
_LARGE_GAP = 0.1
_MOST_GRIDS, _MOST_CELLS = 4, 8200  # that the reference can afford
_WARNINGS_OF_THE_GRID = "cannot resolve", "does not resolve", "disperse", "a field that jumps"


def allowed_gap(case):
    return _ERROR_PER_TOLERANCE * case.tables["time"]["tolerance"]


def output_times(case):
    return [*case.tables["output"]["times"], case.tables["time"]["end"]]


def refined(case, factor=2):
    other = copy.deepcopy(case)
    if case.axes:
        other.tables["domain"]["cells"] = [factor * n for n in case.tables["domain"]["cells"]]
    return other


def gap(ours, theirs):
    """Takes arrays [species, time, x, y, z], in which NaN marks what is outside the habitat."""
    shape = *ours.shape[:2], -1
    difference = abs(ours - theirs).reshape(shape)
    sizes = np.where(np.isnan(difference), 0, abs(theirs).reshape(shape)).sum(axis=2)
    # parsim sets densities below 1e-100 to 0.
    return float((np.nansum(difference, axis=2) / (sizes + 1e-80)).max())


def _fields(case, data):
    chosen = data.sel(time=output_times(case), method="nearest")
    return np.array([chosen[name].values for name in case.tables["species"]]) / case.units.density


def _coarsened(fields, mesh):
    """Takes fields to the grid with half as many cells."""
    for axis in range(-mesh.ndim, 0):
        even = np.arange(0, fields.shape[axis], 2)
        fields = (fields.take(even, axis) + fields.take(even + (not mesh.nodes), axis)) / 2
    return fields


class _Comparison:
    """A run and the reference, on one grid."""

    def __init__(self, case):
        self.case = case
        self.data, self.warnings = verdicts.simulate(case)
        self.reference = reference = Reference(case).solve()
        states = [reference.at(t) for t in output_times(case)]
        boxes = [[reference.mesh.on_box(at[n]) for at in states] for n in case.tables["species"]]
        expected = np.array(boxes) / case.units.density
        self.pair = _fields(case, self.data), expected
        is_same_habitat = np.array_equal(*map(np.isfinite, self.pair))
        self.gap = gap(*self.pair) if is_same_habitat else np.inf
        self.is_warned = any(words in self.warnings for words in _WARNINGS_OF_THE_GRID)


def _changes(coarse, fine):
    """Returns how far halving the cells moves the run, and how far it moves the reference."""
    pairs = zip(coarse.pair, fine.pair, strict=True)
    return [gap(first, _coarsened(second, fine.reference.mesh)) for first, second in pairs]


def _is_the_grids(coarse, fine):
    """Returns whether a second grid shows that the two solutions have the same limit.

    It does if the gap shrinks. Beside a boundary layer that is thinner than a cell, it may not do
    so yet. Then the gap must be within what the grid adds to the two solutions. At first order, the
    error on the finer grid is the change between the grids.
    """
    return fine.gap <= max(_SHRINKS_TO * coarse.gap, sum(_changes(coarse, fine))) < np.inf


def _on_finer_grids(first):
    """Returns the comparisons on ever finer grids, and whether the last explains the gap."""
    case, found = first.case, [first]
    while found[-1].gap > allowed_gap(case) and not (found[1:] and _is_the_grids(*found[-2:])):
        finer = refined(case, 2 ** len(found))
        cells = np.prod(finer.tables["domain"]["cells"]) if case.axes else np.inf
        if len(found) == _MOST_GRIDS or cells > _MOST_CELLS:
            return found, False
        found.append(_Comparison(finer))
    return found, True


def against_the_reference(case):
    """Returns the verdicts on the fields and on any arrival times, and the run's dataset."""
    first = _Comparison(case)
    found, converges = _on_finer_grids(first)
    remark = "gaps on ever finer grids: " + ", ".join(f"{each.gap:.2g}" for each in found)
    outcome = AGREED
    if not converges:
        outcome = WARNED if found[-1].is_warned else FAILED
    elif first.gap > _LARGE_GAP:
        # A first-order error is twice the change that halving the cells makes.
        own_error = 2 * _changes(*found[:2])[1]
        remark += f"; the reference's own error is {own_error:.2g}"
        if first.is_warned or first.gap > _LARGE_GAP + own_error:
            outcome = WARNED if first.is_warned else FAILED
    name = "reference, same grid" if len(found) == 1 else "reference, finer grids"
    results = {name: Verdict(outcome, first.gap, remark, case)}
    if case.has("arrival"):
        results["reference, arrival"] = _arrival(found[-1])
    return results, first.data


def _arrival(comparison):
    """Checks that each arrival is after its condition nearly holds, and before it surely does.

    "Nearly" is by the largest difference between the run and the reference in any cell.
    """
    case, reference = comparison.case, comparison.reference
    end, condition = case.tables["time"]["end"], case.tables["output"]["arrival"]["reached"]
    edges = np.add.outer(reference.starts[1:], [-1e-9 * end, 1e-9 * end]).ravel()
    times = np.unique([*np.linspace(0, end, 120), *edges])
    margins = [reference.mesh.on_box(reference.margin(condition, reference.at(t))) for t in times]
    arrival = comparison.data["reached"].values[-1]
    margins = np.array(margins) / case.units.density
    ours, theirs = (each[0] for each in comparison.pair)
    # The series in a condition is below 2, and the difference is only known at three times.
    doubt = 4 * np.nanmax(abs(ours - theirs)) + allowed_gap(case) * np.nanmax(theirs)
    ends = np.append(times, np.inf)

    def first_index(holds):
        return np.where(holds.any(axis=0), holds.argmax(axis=0), len(times))

    nearly = first_index(margins > -doubt)
    earliest = np.where(nearly < len(times), ends[np.maximum(nearly - 1, 0)], end)
    latest = ends[first_index(margins > doubt)]
    arrival = np.nan_to_num(arrival, nan=np.inf)
    is_inside = ~np.isnan(margins[0])
    is_wrong = is_inside & ((arrival < earliest) | (arrival > latest))
    remark = f"{is_wrong.sum()} arrivals are out of bounds: {arrival[is_wrong][:3]}, "
    remark += f"from {earliest[is_wrong][:3]} to {latest[is_wrong][:3]}"
    return Verdict(FAILED if is_wrong.any() else AGREED, is_wrong.mean(), remark, case)


def against_a_spelling(case, data, other):
    """Compares the dataset of a case with a run of `other`. Each may be out by the allowed gap."""
    theirs = _fields(other, verdicts.simulate(other)[0])
    if other.tables.get("domain", {}).get("cells") != case.tables.get("domain", {}).get("cells"):
        theirs = theirs.swapaxes(2, 3)
    error = gap(_fields(case, data), theirs)
    remark = f"it differs by {error:.2g} from this spelling:\n{other}\nThe case itself:"
    return Verdict(AGREED if error <= 2 * allowed_gap(case) else FAILED, error, remark, case)
