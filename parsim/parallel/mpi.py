"""Stands in for mpi4py's MPI module, and imports it only on first use.

Importing it starts MPI. Commands that only plan a run, such as `check`, import a run's parts to ask
what they need, and must work where MPI does not.
"""

from typing import Any


def __getattr__(name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    from mpi4py import MPI

    globals()[name] = getattr(MPI, name)
    return globals()[name]
