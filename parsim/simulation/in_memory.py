"""Running without a folder."""

from contextlib import ExitStack
from typing import TYPE_CHECKING

from parsim.casefile.build import CaseLike, load
from parsim.casefile.loading import Settings
from parsim.model.case import Case
from parsim.parallel.collective import Comm, on_root
from parsim.schedule import Schedule
from parsim.simulation import memory
from parsim.simulation.launching import ranks
from parsim.simulation.launching.launch import launch, set_up
from parsim.simulation.loop import drive
from parsim.simulation.observers.memory_output import MemoryOutput
from parsim.simulation.observers.warnings import Warnings
from parsim.simulation.progress import Reporter

if TYPE_CHECKING:
    import xarray


def simulate(
    case: CaseLike, settings: Settings = (), *, comm: Comm = None, masked: bool | None = None
) -> "xarray.Dataset | None":
    """The dataset of `open(run(...))`, with no folder and nothing printed but warnings.

    Under MPI, every rank of `comm` must call this. Rank 0 gets the dataset, and the others None.
    """
    results = []  # not returned through `launch`, which would send it to every rank

    def execute(loaded: Case, own: Comm) -> None:
        snapshots = Schedule(loaded.time.end, loaded.output.every, loaded.output.times).count()
        here = ranks.ranks_on_this_node(own)
        on_root(own, lambda: memory.check_fits(loaded, own.size, here, snapshots))
        with ExitStack() as cleanup:
            trajectory = set_up(loaded, own, cleanup)
            reporter = Reporter(None, speaks=own.rank == 0, quiet=True)
            output = MemoryOutput(trajectory, snapshots)
            drive(trajectory, [output, Warnings(trajectory, reporter)])
            results.append(output.dataset(masked))

    launch(lambda: load(case, settings), execute, ranks.world() if comm is None else comm)
    return results[0] if results else None
