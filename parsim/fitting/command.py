"""This module holds `parsim.fit`, which checks a request, claims the folder and starts the team."""

import os
from contextlib import ExitStack

from parsim.casefile.build import CaseLike, load
from parsim.casefile.loading import Settings
from parsim.errors import InputError
from parsim.fitting.problem import FitProblem
from parsim.fitting.report import FitReport
from parsim.fitting.session import FitRequest, FitSession
from parsim.fitting.stops import FitStopped
from parsim.fitting.team import gathered
from parsim.parallel.collective import Comm, failing_together, on_root
from parsim.simulation import stopping
from parsim.simulation.launching import ranks
from parsim.simulation.progress import Reporter
from parsim.storage.fit_folder import FitFolder

DEFAULT_STARTS = 5
_MOST = 10**7  # No count of starts, draws or jobs is larger.


def fit(
    case: CaseLike,
    output: str | os.PathLike[str],
    settings: Settings = (),
    *,
    starts: int | None = None,
    intervals: str = "profile",
    posterior: int = 0,
    jobs: int = 1,
    overwrite: bool = False,
    walltime: str | float | None = None,
    quiet: bool = False,
    comm: Comm = None,
) -> FitReport:
    """Estimates the parameters in the case's [fit] from its [observations], by maximum likelihood.

    If the folder holds the same fit, this goes on from what is there. Under MPI, every rank of
    `comm` must call this, and all get the same report or error.

    Args:
        case: The path of a case file, the name of a bundled case, a case from `load`, or a dict
            that is laid out like a case file.
        output: The folder for fitted.toml, predictions.csv, the pictures and the report.
        settings: Changes to the case, as a dict such as {"fit.r": [1, 3]}, or a list such as
            ["fit.r=[1, 3]"].
        starts: The number of searches, by default 5. The first begins at the case's values.
        intervals: "profile" for 95% intervals by profile likelihood, "wald" for quicker ones from
            the standard errors, or "none".
        posterior: The number of draws from the posterior to write to draws.csv.
        jobs: The number of processes to share the work among. Under MPI, the ranks share it.
        overwrite: Whether to replace another fit that is in the folder.
        walltime: The longest that this call may take, in seconds or as text such as "2:00:00".
        quiet: Whether to print only warnings.
        comm: The mpi4py communicator to run on. The default is all ranks.

    Returns:
        The report as a dict. "estimates" has each parameter's "value", "interval",
            "standard_error" and "grid_error". There are also "negative_log_likelihood", "aic",
            "forecast", "posterior" and "warnings". "finished" is False if the fit stopped early.

    Raises:
        InputError: The case, its data or the folder cannot be used.
        RunError: The model fails at every start.

    Example:
        >>> report = parsim.fit("fitting/influenza", "out", starts=1, intervals="wald", quiet=True)
        >>> round(report["estimates"]["beta"]["value"], 2)
        1.73
    """
    starts = DEFAULT_STARTS if starts is None else starts
    request = FitRequest(starts, intervals, posterior, jobs, overwrite, walltime, quiet)
    return fit_as_requested(case, output, settings, request, comm)


def _check(request: FitRequest, comm: Comm) -> None:
    for name, least in (("starts", 1), ("posterior", 0), ("jobs", 1)):
        if (given := getattr(request, name)) not in range(least, _MOST) or isinstance(given, float):
            raise InputError(f"{name} = {given!r}: give a whole number from {least} up.")
    if request.intervals not in ("profile", "wald", "none"):
        raise InputError(f"intervals = {request.intervals!r}: choose profile, wald or none.")
    if request.jobs > 1 and comm.size > 1:
        raise InputError(
            "--jobs cannot be used on several ranks, which share the fit. Leave it out."
        )
    if isinstance(request.walltime, str):
        stopping.seconds(request.walltime)


def fit_as_requested(
    case: CaseLike,
    output: str | os.PathLike[str],
    settings: Settings,
    request: FitRequest,
    comm: Comm = None,
) -> FitReport:
    """Does what `fit` describes. The command line also chooses the pictures' format."""

    def everywhere() -> FitReport:
        _check(request, comm)
        with failing_together(comm):
            problem = FitProblem(load(case, settings).source)
        folder = FitFolder(output)
        with ExitStack() as cleanup:
            claim = folder.claimed(problem.fingerprint, request.overwrite)
            on_root(comm, lambda: cleanup.enter_context(claim))
            reporter = Reporter(folder.log, comm.rank == 0, request.quiet)
            unknowns = ", ".join(each.name for each in problem.parameters)
            reporter.say(f"fitting {unknowns} in {problem.case.source.name}")
            with gathered(problem, folder, comm, request.jobs, request.walltime) as team:
                session = FitSession(problem, request, team, reporter)
                try:
                    session.complete()
                except FitStopped:
                    session.record.estimates.clear()
            return on_root(comm, lambda: _conclude(problem, session, folder, reporter, request))

    with stopping.listening():
        comm = ranks.world() if comm is None else comm
        return ranks.all_or_none(comm, everywhere)


def _conclude(
    problem: FitProblem,
    session: FitSession,
    folder: FitFolder,
    reporter: Reporter,
    request: FitRequest,
) -> FitReport:
    """Writes the folder, and prints the report."""
    from parsim.plot import fitting

    session.write(folder)
    report = session.record.as_report()
    for line in report.lines():
        reporter.say(line)
    for warning in report["warnings"]:
        reporter.warn(warning)
    if report["finished"]:
        fitting.draw_all(folder, problem.case, problem.outline(), request.picture_format)
        reporter.say(f"wrote {folder.path}")
    return report
