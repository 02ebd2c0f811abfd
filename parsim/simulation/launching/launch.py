"""This module gets from a case to a run at t = 0, on the ranks that will carry it."""

import functools
import os
from collections.abc import Callable
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import numpy as np

from parsim.model.case import Case
from parsim.parallel.collective import Comm, Result, failing_together
from parsim.simulation import memory
from parsim.simulation.launching import ranks

if TYPE_CHECKING:
    from parsim.stepping.trajectory import Trajectory


def launch(
    read_case: Callable[[], Case], action: Callable[[Case, Comm], Result], comm: Comm
) -> Result:
    """Reads the case on every rank, and calls `action` on the ranks that it can use.

    A 1D case uses only the first. All ranks get the result.
    """

    def everywhere() -> Result:
        with failing_together(comm):
            case = read_case()
        if case.domain.ndim == 1 and comm.size > 1:
            return ranks.on_first_rank(comm, functools.partial(action, case))
        return action(case, comm)

    return ranks.all_or_none(comm, everywhere)


@functools.cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()  # It is cached, since making one outlasts a small run.


def prepare(case: Case, comm: Comm, cleanup: ExitStack) -> None:
    """Refuses a case that cannot fit, and sets the libraries up until `cleanup` closes."""
    here = ranks.ranks_on_this_node(comm)
    with failing_together(comm):
        memory.check_fits(case, comm.size, here)
    # A program may have imported NumPy before parsim could set OMP_NUM_THREADS.
    chosen = {"OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"} & set(os.environ)
    if os.environ.get("OMP_NUM_THREADS") == "1" and not chosen:
        cleanup.enter_context(_thread_pools().limit(limits=1))
    cleanup.enter_context(np.errstate(all="ignore"))  # Step control reports what is not finite.


def set_up(case: Case, comm: Comm, cleanup: ExitStack) -> "Trajectory":
    """Returns a run at t = 0, which may be used until `cleanup` closes."""
    from parsim.stepping.assemble import assemble
    from parsim.stepping.trajectory import Trajectory

    prepare(case, comm, cleanup)
    return Trajectory(assemble(case, comm, cleanup))
