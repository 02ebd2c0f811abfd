"""What both commands do around their work: the ranks, the libraries, the options and warnings."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from parsim.analysis.spatial.linear.petsc import NoSolution
from parsim.analysis.spatial.problem import check_treatable, libraries
from parsim.analysis.well_mixed.report import strict
from parsim.casefile.build import CaseLike, load
from parsim.casefile.loading import Settings
from parsim.errors import RunError
from parsim.model.case import Case
from parsim.parallel.collective import Comm, failing_together
from parsim.simulation.launching import ranks
from parsim.simulation.launching.launch import launch, prepare
from parsim.solvers import petsc_setup

Report = dict[str, Any]


def on_ranks(
    command: str,
    case: CaseLike,
    settings: Settings,
    comm: Comm,
    work: Callable[[Case, Comm, ExitStack], Report],
) -> Report:
    """Loads and checks the case, and does the `work` on all ranks. A failure is one error."""

    def execute(loaded: Case, own: Comm) -> Report:
        with failing_together(own):
            check_treatable(loaded, command)
            libraries()
        with ExitStack() as cleanup:
            prepare(loaded, own, cleanup)
            petsc_setup.insert_options(loaded, own.size, cleanup)
            try:
                return strict(work(loaded, own, cleanup))
            except NoSolution as error:
                raise RunError(f"{loaded.source.name}: {command} failed: {error}.") from None

    return launch(lambda: load(case, settings), execute, ranks.world() if comm is None else comm)
