"""This module defines what a check on a running simulation looks like."""

import sys
from collections.abc import Iterable

from parsim.diagnostics.resolution import Cells
from parsim.kernels.pointwise import Indices
from parsim.stepping.trajectory import Trajectory


class RunCheck:
    """Looks at a run without changing it. Each of its three hooks gives the warnings so far.

    All ranks call the hooks together, so they may communicate.
    """

    def __init__(self, trajectory: Trajectory) -> None:
        self._trajectory, integrator = trajectory, trajectory.integrator
        self._integrator, self._case, self._block = integrator, integrator.case, integrator.block
        self._landscape = integrator.system.landscape

    def begin(self) -> Iterable[str]:
        """Is called before the first step, at t = 0 or at a checkpoint."""
        return ()

    def observe(self) -> Iterable[str]:
        """Is called after each batch of steps."""
        return ()

    def end(self) -> Iterable[str]:
        """Is called after the last step."""
        return ()

    def most_steps(self) -> int:
        """Returns how many steps may pass before the next call of `observe`."""
        return sys.maxsize

    def _values_at(self, cells: Indices, most: int) -> Cells:
        """Returns the values of all symbols in an even sample of up to `most` of these cells."""
        cells = cells[:: 1 + cells.size // most]
        return self._landscape.values_at(cells, self._integrator.t, self._integrator.u)
