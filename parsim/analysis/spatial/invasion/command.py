"""`parsim.invasion`: it finds the groups that can be rare, answers for each, and saves the maps."""

import os
from collections.abc import Mapping
from contextlib import ExitStack

import numpy as np

from parsim.analysis.spatial.invasion import answers
from parsim.analysis.spatial.invasion.grids import Solved
from parsim.analysis.spatial.invasion.groups import groups
from parsim.analysis.spatial.invasion.period import period_of
from parsim.analysis.spatial.invasion.report import GroupReport, InvasionReport
from parsim.analysis.spatial.linear.petsc import NoSolution
from parsim.analysis.spatial.problem import Problem, without_output
from parsim.analysis.spatial.results import Results
from parsim.analysis.spatial.session import Report, on_ranks
from parsim.analysis.spatial.states.family import checked_range
from parsim.casefile.build import CaseLike
from parsim.casefile.loading import Settings
from parsim.errors import InputError
from parsim.model.case import Case
from parsim.parallel.collective import Comm, on_root
from parsim.simulation.progress import Reporter
from parsim.storage.folder import RunFolder


def _answer_all(
    case: Case, comm: Comm, cleanup: ExitStack, report: InvasionReport, with_maps: bool
) -> list[Solved]:
    """Fills the report. A group without an answer is an error only if no other has one."""
    solved: list[Solved] = []
    failures: list[Exception] = []
    for group in on_root(comm, lambda: groups(case)):
        names = [case.names[i] for i in group.members]
        try:
            solved.append(answers.answer(case, group, comm, cleanup, report, with_maps))
        except (NoSolution, InputError) as error:
            if group.is_infection:
                raise
            failures.append(error)
            report.warnings.append(f"{names[0]} is left out: {error}")
            if isinstance(error, NoSolution):
                report.groups.append(GroupReport(names, no_growth=str(error), no_speed=str(error)))
    if not solved:
        raise failures[0]
    return solved


def _save_maps(results: Results, problem: Problem, solved: list[Solved]) -> None:
    fields = {name: f for each in solved for name, f in answers.maps(each, problem).items()}
    u = np.array([fields.pop(name, np.zeros(problem.block.size)) for name in problem.case.names])
    results.add(problem.landscape, u, fields)


def invasion(
    case: CaseLike,
    settings: Settings = (),
    *,
    output: str | os.PathLike[str] | None = None,
    vary: Mapping[str, tuple[float, float]] | None = None,
    overwrite: bool = False,
    comm: Comm = None,
) -> Report:
    """Says which species can invade the case's landscape, and how fast they grow and spread.

    Args:
        case: A path, the name of a bundled case, a dict laid out like a case file, or a `Case`.
        settings: Keys to override, as in `{"parameters.D": 2}` or `["parameters.D=2"]`.
        output: A folder for the report, and for maps of where each invader gathers.
        vary: One parameter and its range, as in `{"L": (0.5, 4)}`, to find critical values in.
        overwrite: Whether to replace a run that is in `output`.
        comm: An MPI communicator, by default all ranks. Each of its ranks must make this call.

    Returns:
        The report, as `parsim invasion --json` prints it. `species` has each one's `growth` when
        rare, its spreading `speed` and their `grid_error`. `R0` is there if `[analysis]` names the
        new infections. `checks` lists the tests that the numbers passed. Read the `warnings` too.

    Raises:
        InputError: The case is not valid, or has a feature that cannot be linearised.
        RunError: No species has a growth rate that passes its test.

    Example:
        >>> report = parsim.invasion("textbook/river", vary={"L": (0.5, 4)})
        >>> round(report["critical"][0]["value"], 2)
        1.21
    """

    def work(case: Case, comm: Comm, cleanup: ExitStack) -> Report:
        along = checked_range(case, vary)
        report = InvasionReport(case.title, period_of(case), along, [*case.notes])
        results = None if output is None else Results(RunFolder(output), comm, cleanup)
        replaces = overwrite or bool(results and results.earlier.get("command") == "invasion")
        if results:
            results.check_free(replaces)
        solved = _answer_all(case, comm, cleanup, report, bool(results))
        found = report.as_json()
        if results:
            results.create(without_output(case), replaces)
            _save_maps(results, Problem(case, comm, cleanup), solved)
            results.save(found)
        for text in found["warnings"]:
            Reporter(None, comm.rank == 0, quiet=True).warn(text)
        return found

    return on_ranks("invasion", case, settings, comm, work)
