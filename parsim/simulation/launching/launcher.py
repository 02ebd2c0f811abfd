"""This module reads what mpirun or srun has put in the environment. It never starts MPI."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from parsim.errors import RunError

_RANKS = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
# An MPI library finds the other ranks through variables whose names begin like this.
_MPI_VARIABLES = (
    *(f"OMPI_{rest}" for rest in ("APP", "COMM_", "FIRST", "NUM_APP", "UNIVERSE")),
    *(f"OMPI_MCA_{rest}" for rest in ("ess", "orte", "pmix")),
    *("PMI_", "PMIX_", "I_MPI_PMI", "MPI_LOCAL", "SLURM_STEP", "SLURM_PMI"),
)


class LaunchError(RunError):
    """Several ranks were launched, but each started MPI alone. So each raises this by itself."""

    @property
    def is_first(self) -> bool:
        return any(name in os.environ for name in _RANKS) or os.getenv("SLURM_PROCID", "0") == "0"


def is_first_rank() -> bool:
    return all(os.environ.get(name, "0") == "0" for name in _RANKS)


def size() -> int:
    """Returns the number of ranks that were launched.

    `srun --pty` starts one shell, whatever its count of tasks.
    """
    names = _SIZES if "SLURM_PTY_PORT" in os.environ else (*_SIZES, "SLURM_STEP_NUM_TASKS")
    return next((int(text) for name in names if (text := os.getenv(name, "")).isdecimal()), 1)


def check_alone() -> None:
    """Raises `LaunchError` if several ranks were launched. Call it when MPI has found only one."""
    if size() == 1:
        return
    cause = (
        "srun and this MPI library share no PMI. Give srun one that both have, as in --mpi=pmi2 or "
        "--mpi=pmix (`srun --mpi=list` shows its own), or launch with the library's mpirun. If "
        "separate copies are meant, unset SLURM_STEP_NUM_TASKS."
    )
    if any(name in os.environ for name in _SIZES):
        cause = (
            "the launcher and mpi4py come from different MPI libraries. Use the mpirun that mpi4py "
            "was built with, or give srun another --mpi."
        )
    raise LaunchError(f"{size()} ranks were launched, but each is alone: {cause}")


@contextmanager
def apart() -> Iterator[None]:
    """Hides the launcher, so that MPI starts with one rank, here and in child processes.

    Otherwise a rank that works by itself would wait for the others, if only on importing h5py.
    """
    hidden = {
        name: os.environ.pop(name) for name in list(os.environ) if name.startswith(_MPI_VARIABLES)
    }
    try:
        yield
    finally:
        os.environ.update(hidden)
