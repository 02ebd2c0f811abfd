"""This module runs a case without a folder, and returns its snapshots."""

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
    """Runs a case in memory, and returns the dataset that `open(run(...))` would give.

    It writes no folder, and prints nothing but warnings. A second call with other parameter values
    compiles nothing, so it suits fitting and sensitivity studies. Under MPI, every rank of `comm`
    must call this.

    Args:
        case: The path of a case file, the name of a bundled case, a case from `load`, or a dict
            that is laid out like a case file.
        settings: Changes to the case, as a dict such as {"parameters.r": 2}, or a list such as
            ["parameters.r=2"].
        comm: The mpi4py communicator to run on. The default is all ranks.
        masked: Whether fields are NaN outside a habitat, and not 0. Zeros would bias a mean, so a
            case with a habitat warns if this is left unset.

    Returns:
        An `xarray.Dataset` on rank 0, and None on the other ranks. Each species and each entry of
            output.arrival is a variable indexed [time, x, y, z]. Each entry of output.track is
            indexed by time, or by totals_time if the case sets output.totals_every.

    Raises:
        InputError: The case cannot be used, or its snapshots would not fit in memory.
        RunError: The run could not go on, as when the solution blows up.

    Example:
        >>> case = {
        ...     "species": {"u": {"reaction": "u*(1 - u)", "diffusion": 1, "initial": "x < 5"}},
        ...     "domain": {"x": [0, 40], "cells": 100},
        ...     "time": {"end": 10},
        ...     "output": {"every": 2, "track": {"population": "total(u)"}},
        ... }
        >>> data = parsim.simulate(case)
        >>> data.u.shape, data.population.shape
        ((6, 100), (6,))
    """
    # The dataset is not returned through `launch`, which would send it to every rank.
    results = []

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
