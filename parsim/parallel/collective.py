"""Makes all ranks fail together, so that none is left waiting for one that has raised an error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from parsim.errors import ParsimError

Comm = Any  # mpi4py.MPI.Comm; not imported, so that this module loads without MPI
Result = TypeVar("Result")


@contextmanager
def failing_together(comm: Comm) -> Iterator[None]:
    """If any rank raises a ParsimError in the block, all do. The block must not communicate."""
    failure = None
    try:
        yield
    except ParsimError as error:
        failure = error
    for each in comm.allgather(failure):
        if each is not None:
            raise each


def on_root(comm: Comm, action: Callable[[], Result]) -> Result:
    """Runs `action` on rank 0, and gives every rank its result or its error."""
    result = None
    with failing_together(comm):
        if comm.rank == 0:
            result = action()
    return comm.bcast(result)
