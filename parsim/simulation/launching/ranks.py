"""This module starts MPI, and makes sure that a failure on one rank ends them all."""

import math
import os
import sys
import time
import traceback
from collections.abc import Callable
from typing import TypeVar

from parsim.errors import ParsimError, RunError
from parsim.parallel.collective import Comm
from parsim.simulation.launching import launcher

Result = TypeVar("Result")
# A rank that fails waits this many seconds for the others to fail too, before it aborts the job.
_PATIENCE = 30.0
_POLL_SECONDS = 0.002  # A waiting rank sleeps this long between looks.


def world() -> Comm:
    """Starts MPI, and returns the communicator of all ranks."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise RunError(
            f"MPI cannot be loaded ({str(error).splitlines()[0]}). Install an MPI library and "
            "mpi4py; `parsim doctor` shows what is missing."
        ) from None
    if MPI.COMM_WORLD.size > 1:
        os.environ.setdefault("H5PY_ALWAYS_USE_MPI", "1")  # Debian's h5py does not detect srun.
    else:
        launcher.check_alone()
    return MPI.COMM_WORLD


def ranks_on_this_node(comm: Comm) -> int:
    from mpi4py import MPI

    if comm.size == 1:
        return 1
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    size: int = node.size
    node.Free()
    return size


def all_arrive(comm: Comm, patience: float = math.inf) -> bool:
    """Waits at a barrier, and returns whether all ranks came within `patience` seconds.

    It sleeps meanwhile, so that waiting ranks leave the cores to working ones.
    """
    request, give_up = comm.Ibarrier(), time.monotonic() + patience
    while not request.Test():
        if time.monotonic() > give_up:
            return False
        time.sleep(_POLL_SECONDS)
    return True


def all_or_none(comm: Comm, action: Callable[[], Result]) -> Result:
    """Runs `action` on every rank. An error that not all of them raise aborts the job."""
    if comm.size == 1:
        return action()
    failures = comm.Dup()
    try:
        result = action()
        failures.Free()
        return result
    except ParsimError as error:
        if all_arrive(failures, _PATIENCE):
            failures.Free()
            raise
        message = str(error)
    except (MemoryError, OSError) as error:
        message = f"rank {comm.rank} failed: {error!r}. Mend the cause, then resume."
    except BaseException:
        message = f"rank {comm.rank} failed:\n{traceback.format_exc()}"
    print(f"error: {message}", file=sys.stderr, flush=True)
    comm.Abort(1)
    raise AssertionError("MPI_Abort returned")


def on_first_rank(comm: Comm, action: Callable[[Comm], Result]) -> Result:
    """Runs `action` on rank 0 alone, and shares its result or its error."""
    from mpi4py import MPI

    outcome: Result | ParsimError | None = None
    if comm.rank == 0:
        try:
            outcome = action(MPI.COMM_SELF)
        except ParsimError as error:
            outcome = error
    all_arrive(comm)
    shared: Result | ParsimError = comm.bcast(outcome)
    if isinstance(shared, ParsimError):
        raise shared
    return shared
