"""`parsim.steady`: it finds the first state, checks it, and hands any range to a `Diagram`."""

import os
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np

from parsim.analysis.spatial.linear.petsc import NoSolution
from parsim.analysis.spatial.problem import without_output
from parsim.analysis.spatial.results import Results
from parsim.analysis.spatial.second_grid import NOTABLE_SHARE
from parsim.analysis.spatial.session import Report, on_ranks
from parsim.analysis.spatial.states import branch
from parsim.analysis.spatial.states.branch import BranchPoint
from parsim.analysis.spatial.states.diagram import LISTED_MODES, Diagram, record_state
from parsim.analysis.spatial.states.family import Family, checked_range
from parsim.analysis.spatial.states.grid_error import GridErrors
from parsim.analysis.spatial.states.newton import State, SteadySystem
from parsim.analysis.spatial.states.report import BranchRecord, StateRecord, SteadyReport
from parsim.analysis.spatial.states.settling import first_point
from parsim.casefile.build import CaseLike
from parsim.casefile.loading import Settings
from parsim.casefile.resolved import identity
from parsim.errors import InputError, RunError
from parsim.expressions import symbols as sym
from parsim.model.case import Case
from parsim.parallel.collective import Comm, on_root
from parsim.simulation import stopping
from parsim.simulation.progress import Reporter
from parsim.storage.folder import RunFolder


def _check_autonomous(case: Case) -> None:
    remedy = "`parsim invasion` treats seasons and events."
    if any(event.changes for event in case.events):
        raise case.error("events", f"a model with events has no steady state. {remedy}")
    for key, term in case.with_balances_as_rates.terms():
        if term.has(sym.TIME):
            raise case.source.error(key, f"this changes in time, so no state is steady. {remedy}")


def _first_point(system: SteadySystem) -> BranchPoint:
    first, along = system.family.first, system.family.along
    try:
        point = first_point(system, State(first.start.copy(), along.first if along else 0.0))
    except NoSolution as error:
        where = f" at {along.name} = {along.first:g}" if along else ""
        raise RunError(
            f"{first.case.source.name}: no steady state was found{where}: {error}. There may be "
            "none. Start nearer to one, as with start_from and a run."
        ) from None
    return branch.with_modes(system, point, LISTED_MODES, is_thorough=True)


def _checks(system: SteadySystem, point: BranchPoint) -> Iterator[str]:
    unknowns = system.unknowns(point.state.u)
    residual = unknowns.peak(unknowns.pack(system.family.first.rate(point.state.u)))
    yield f"the state: no rate is above {residual:.1e} of its species' size per unit of time"
    if point.modes.evidence.is_proof:
        yield f"stability: {point.modes.evidence.value}"
    if system.family.along:
        yield "special points: they account for each step's change in the number of growing modes"


def _warnings(
    system: SteadySystem, point: BranchPoint, state: StateRecord, errors: dict[str, Any]
) -> Iterator[str]:
    first, evidence = system.family.first, point.modes.evidence
    yield from (*first.case.notes, *first.landscape.notes)
    if not evidence.is_proof:
        verdict = (
            "no growing mode was found, but one may exist"
            if state.stable
            else "more modes may grow"
        )
        yield f"{verdict}: {evidence.value}. Try a run from this state, with a small ripple."
    if (dips := branch.negative_species(system, point.state.u).somewhere).any():
        yield f"{first.case.names[dips.argmax()]} is negative in this state."
    if errors["eigenvalues"] is None:
        yield "a second grid has no such state, so it may be an artefact. Use more cells."
        return
    if (
        state.eigenvalues
        and errors["eigenvalues"] > abs(rate := state.eigenvalues[0][0]) > point.modes.zero
    ):
        yield (
            f"the grid may move the leading eigenvalue by {errors['eigenvalues']:.2g}, from "
            f"{rate:.2g}, and so change the verdict. Use more cells."
        )
    for name, error in errors["mean"].items():
        size = max(abs(state.mean[name]), 0.1 * max(map(abs, state.range[name])))
        if size and error > NOTABLE_SHARE * size:
            yield (
                f"the grid may move the mean of {name} by {error:.2g}, from "
                f"{state.mean[name]:.4g}. Use more cells."
            )


def _first_report(
    system: SteadySystem,
    point: BranchPoint,
    results: Results,
    grid_errors: GridErrors,
    asked: Report,
) -> SteadyReport:
    case, along = system.family.case, system.family.along
    state, errors = record_state(system, results, point), grid_errors.of_state(point)
    laws = [zip(case.names, law, strict=True) for law in system.laws.tolist()]
    return SteadyReport(
        title=case.title,
        vary=asked["vary"],
        identity=asked["identity"],
        first=state,
        conserved=[{name: weight for name, weight in law if weight} for law in laws],
        warnings=list(_warnings(system, point, state, errors)),
        checks=list(_checks(system, point)),
        grid_error=errors,
        branches=[BranchRecord(None, [state], branch.FIRST_STEP)] if along else [],
        finished=not along,
    )


def steady(
    case: CaseLike,
    output: str | os.PathLike[str],
    settings: Settings = (),
    *,
    vary: Mapping[str, tuple[float, float]] | None = None,
    overwrite: bool = False,
    walltime: str | float | None = None,
    quiet: bool = False,
    comm: Comm = None,
) -> Report:
    """Finds a steady state near the case's start, says if it is stable, and follows its branches.

    Args:
        case: A path, the name of a bundled case, a dict laid out like a case file, or a `Case`.
        output: A folder for the report. Each state is a snapshot there, whose time is its number.
        settings: Keys to override, as in `{"parameters.D": 2}` or `["parameters.D=2"]`.
        vary: One parameter and its range, as in `{"L": (12, 3)}`, to follow the branches over.
        overwrite: Whether to replace what is in `output`. Otherwise, the same call goes on with a
            continuation that was stopped.
        walltime: When to save and stop, in seconds or as "H:MM:SS".
        quiet: Whether to leave out the lines of progress.
        comm: An MPI communicator, by default all ranks. Each of its ranks must make this call.

    Returns:
        The report, as `parsim steady --json` prints it. `stable`, `eigenvalues`, `mean` and
        `grid_error` describe the first state. `points` has the folds, branch points and Hopf
        points, and `branches` the states along each branch. Read the `warnings` too.

    Raises:
        InputError: The case is not valid, or has events, delays, noise or rates that change.
        RunError: No steady state was found.

    Example:
        >>> report = parsim.steady("textbook/river", "river", {"species.u.initial": 0}, quiet=True)
        >>> report["stable"], report["unstable_modes"]
        (False, 1)
    """

    def work(case: Case, comm: Comm, cleanup: ExitStack) -> Report:
        _check_autonomous(case)
        along, results = checked_range(case, vary), Results(RunFolder(output), comm, cleanup)
        case = along.case_at(case, along.first) if along else case
        asked: Report = {"command": "steady", "vary": along and list(along)}
        asked["identity"] = on_root(comm, lambda: identity(case))
        goes_on = along and not overwrite and asked.items() <= results.earlier.items()
        replaces = overwrite or bool(results.earlier and not results.earlier.get("branches"))
        if results.earlier and not (goes_on or replaces):
            raise InputError(
                f"{output}: this folder holds the branches of another case or range. Replace them "
                "with --overwrite, or choose another folder."
            )
        results.check_free(replaces or bool(goes_on))
        system = SteadySystem(Family(case, along, comm, cleanup), list(range(len(case.species))))
        grid_errors = GridErrors(system, cleanup)
        reporter = Reporter(results.folder.log, comm.rank == 0, quiet)
        if goes_on:
            report = SteadyReport.from_json(results.earlier)
            results.reopen(without_output(case), report.snapshots)
        else:
            point = _first_point(system)
            results.create(without_output(case), replaces)
            report = _first_report(system, point, results, grid_errors, asked)
            results.save(report.as_json())
        for text in report.warnings:
            reporter.warn(text)
        if not along:
            return report.as_json()
        deadline = stopping.deadline(listener, walltime)

        def must_stop() -> bool:
            asks = listener.received or stopping.request_by_file() or time.monotonic() > deadline
            return bool(system.family.first.block.global_max(np.array([float(asks)]))[0])

        diagram = Diagram(system, results, report, grid_errors, reporter, must_stop)
        report.finished = diagram.complete()
        results.save(report.as_json())
        for number, each in enumerate(report.branches):
            if each.failed:
                reporter.warn(
                    f"branch {number} ends at {along.name} = {each.states[-1].value:.8g}, where "
                    f"{each.end}. Its states so far are in {output}."
                )
        return report.as_json()

    with stopping.listening() as listener:
        return on_ranks("steady", case, settings, comm, work)
