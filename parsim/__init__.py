"""Reaction, diffusion and advection for spatial ecology and epidemiology, in parallel.

A model is a case: a TOML file, the name of a bundled one, or a dict that is laid out like a file.

    load      reads a case and validates it.
    simulate  runs it in memory, and returns an xarray dataset.
    run       runs it into a folder, with checkpoints.
    resume    continues such a run, or extends it.
    open      reads a run's folder as an xarray dataset.
    analyse   finds the equilibria, patterns and thresholds of the well-mixed model.
    invasion  finds growth rates, R0 and speeds of spread on the landscape.
    steady    finds steady states on the landscape, and follows their branches.
    fit       estimates parameters from field data, with their intervals.

Example:
    >>> import parsim
    >>> data = parsim.simulate("examples/fisher-front", {"time.end": 5})
    >>> float(data.time[-1])
    5.0
"""

import importlib
import os
from typing import TYPE_CHECKING, Any

from parsim.errors import InputError, ParsimError, RunError

if TYPE_CHECKING:
    from parsim.analysis.spatial.invasion.command import invasion
    from parsim.analysis.spatial.states.command import steady
    from parsim.analysis.well_mixed.report import analyse
    from parsim.casefile.build import load
    from parsim.fitting.command import fit
    from parsim.simulation.in_memory import simulate
    from parsim.simulation.runs import resume, run
    from parsim.storage.dataset import open

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "ParsimError",
    "RunError",
    "analyse",
    "fit",
    "invasion",
    "load",
    "open",
    "resume",
    "run",
    "simulate",
    "steady",
]

# Ranks already fill the cores. BLAS libraries read this when NumPy is first imported.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Where colorama is installed, Numba would write an escape code at exit, after any JSON.
os.environ.setdefault("NUMBA_DISABLE_ERROR_MESSAGE_HIGHLIGHTING", "1")

# These are imported on first use, so that analysis and plotting work without MPI.
_HOMES = {
    "analyse": "analysis.well_mixed.report",
    "fit": "fitting.command",
    "invasion": "analysis.spatial.invasion.command",
    "load": "casefile.build",
    "open": "storage.dataset",
    "resume": "simulation.runs",
    "run": "simulation.runs",
    "simulate": "simulation.in_memory",
    "steady": "analysis.spatial.states.command",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'parsim' has no attribute {name!r}")
    return getattr(importlib.import_module(f"parsim.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
