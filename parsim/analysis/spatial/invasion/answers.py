"""All that `invasion` says about one group: its numbers, their checks, and the warnings."""

import math
from contextlib import ExitStack, suppress

from parsim.analysis.spatial.invasion import grids
from parsim.analysis.spatial.invasion.critical import GrowthCurve
from parsim.analysis.spatial.invasion.grids import Solved
from parsim.analysis.spatial.invasion.groups import Group, moves
from parsim.analysis.spatial.invasion.report import GroupReport, InvasionReport
from parsim.analysis.spatial.invasion.speed import NoGrowth, NoSpeed, spreading_speed
from parsim.analysis.spatial.linear.petsc import NoSolution
from parsim.analysis.spatial.problem import Problem
from parsim.analysis.spatial.second_grid import NOTABLE_SHARE, transferred
from parsim.analysis.spatial.unknowns import peaks
from parsim.array_types import Array
from parsim.errors import ParsimError
from parsim.model.case import Case
from parsim.parallel.collective import Comm

# An eigenvector changes sign if it dips below this share of its peak.
_SIGNED = 0.01
_NUMBERS = {"growth": "the growth rate", "speed": "the speed", "R0": "R0"}


def maps(solved: Solved, onto: Problem) -> dict[str, Array]:
    """Returns the fields for a snapshot, by name, on the grid of `onto`.

    Each member has its part of the eigenfunction, whose peak is 1. Its sensitivity is the change of
    the growth rate per change of the member's own rate, per unit of space.
    """
    rare, mode, case = solved.rare, solved.mode, solved.rare.case
    unknowns, landscape = rare.unknowns, rare.landscape
    shape = unknowns.unpack(mode.right, 0 * rare.u)
    fields = {"": shape / peaks(landscape.block, shape).max()}
    if mode.elasticity is not None:
        weights = unknowns.unpack(mode.elasticity, 0 * rare.u) / unknowns.scales[:, None]
        weights /= landscape.mass()
        totals = landscape.integrals(weights)
        fields["_sensitivity"] = weights / sum(
            v for i, v in enumerate(totals) if i not in case.steady
        )
    found = {}
    for suffix, u in fields.items():
        u = transferred(u, landscape.block, onto.block)
        for i in rare.group.members:
            found[case.free_name(case.names[i] + suffix) if suffix else case.names[i]] = u[i]
    return found


def _report_growth(solved: Solved, entry: GroupReport, report: InvasionReport) -> None:
    rare, mode, name = solved.rare, solved.mode, entry.group[0]
    entry.growth = mode.growth
    if mode.growth == -math.inf:
        report.checks.append(f"growth of {name}: none of it is left after a period")
    elif mode.bounds:
        report.checks.append(
            f"growth of {name}: its vector has one sign, and Collatz-Wielandt bounds put it "
            f"between {min(mode.bounds):.7g} and {max(mode.bounds):.7g}"
        )
    elif mode.doubt:
        report.warnings.append(
            f"the growth rate of {name} is in doubt: {mode.doubt}. Compare it with a run from a "
            "small start."
        )
    else:
        report.checks.append(f"growth of {name}: no other mode grows faster")
    is_signed = rare.unknowns.least(mode.right) < -_SIGNED * rare.unknowns.peak(mode.right)
    if is_signed and not mode.bounds and moves(rare.case, rare.group.members):
        report.warnings.append(
            f"the fastest mode of {name} is negative in places, so its growth rate is in doubt. "
            "Use more cells, or give it some diffusion."
        )


def _report_r0(solved: Solved, report: InvasionReport) -> None:
    try:
        report.R0 = solved.rare.reproduction_number(solved.mode.growth)
    except NoSolution as error:
        report.no_R0 = str(error)
        report.warnings.append(f"R0 was not found: {error}.")
    if report.R0:
        report.checks.append("R0: with new infections divided by it, growth is 0")


def _report_speed(solved: Solved, entry: GroupReport, report: InvasionReport) -> bool:
    """Returns whether the grid adds an error to the speed."""
    try:
        speed = spreading_speed(solved.rare, solved.unsmoothed)
    except (NoSpeed, NoSolution, ParsimError) as reason:
        entry.no_speed = str(reason)
        if solved.mode.growth > 0 and isinstance(reason, NoGrowth):
            entry.no_speed += " without the walls across x"
        return False
    entry.speed = speed.value
    report.checks.append(
        f"speed of {entry.group[0]}: it is the least over the waves that exist, at a decay rate of "
        f"{speed.slope:.4g} along x"
    )
    return speed.is_on_grid


def _report_grid_errors(
    solved: Solved, firsts: dict[str, float], entry: GroupReport, report: InvasionReport
) -> None:
    def answers(second: Solved) -> dict[str, float]:
        found = {"growth": second.mode.growth}
        if "R0" in firsts:
            found["R0"] = second.rare.reproduction_number(second.mode.growth) or math.nan
        if "speed" in firsts:
            with suppress(NoSpeed):
                found["speed"] = spreading_speed(second.rare, second.unsmoothed).value
        return found

    errors, name = grids.grid_errors(solved, firsts, answers), entry.group[0]
    if "R0" in errors:
        report.grid_error["R0"] = errors["R0"]
    entry.grid_error = {
        "growth": errors["growth"],
        "speed": errors.get("speed", None if entry.speed is None else 0.0),
    }
    # A growth rate of 0, as of a conserved species, differs between grids by rounding.
    bounds = solved.mode.bounds
    negligible = 1e-9 + (bounds.width if bounds and firsts["growth"] > -math.inf else 0.0)
    for key, error in errors.items():
        what = "R0" if key == "R0" else f"{_NUMBERS[key]} of {name}"
        if error is None:
            report.warnings.append(f"no second grid gave {what}, so the grid's error is unknown.")
        elif error > NOTABLE_SHARE * abs(firsts[key]) + (negligible if key == "growth" else 0.0):
            report.warnings.append(
                f"the grid may move {what} by {error:.2g}, from {firsts[key]:.4g}. Use more cells."
            )


def answer(
    case: Case,
    group: Group,
    comm: Comm,
    cleanup: ExitStack,
    report: InvasionReport,
    with_maps: bool,
) -> Solved:
    """Adds one group to the report. With `with_maps`, the result can be passed to `maps`."""
    solved = grids.solve(case, group, comm, cleanup, with_maps)
    entry = GroupReport([case.names[i] for i in group.members])
    report.warnings += [*solved.rare.landscape.notes, *solved.rare.warnings]
    report.warnings += filter(None, [solved.note(case)])
    _report_growth(solved, entry, report)
    firsts = {"growth": solved.mode.growth}
    if group.is_infection:
        _report_r0(solved, report)
        firsts |= {"R0": report.R0} if report.R0 else {}
    if _report_speed(solved, entry, report) and entry.speed is not None:
        firsts["speed"] = entry.speed
    _report_grid_errors(solved, firsts, entry, report)
    if with_maps and not moves(case, group.members):
        report.warnings.append(
            f"{entry.group[0]} does not move, so its maps show only its best cells, and cannot "
            "tell equal ones apart."
        )
    if report.vary:
        curve = GrowthCurve(case, group, report.vary, comm)
        report.critical += curve.critical_values()
        entry.curve = [list(pair) for pair in sorted(curve.known.items())]
        report.warnings += [
            own for text, own in curve.warnings.items() if text not in report.warnings
        ]
    report.groups.append(entry)
    return solved
