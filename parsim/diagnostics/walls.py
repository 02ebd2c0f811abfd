"""This check warns of a wall that couples too many species for the grid.

The densities on such a wall are not solved for exactly: see `model/wall_values.py`. That does no
harm while diffusion crosses half a cell much faster than the wall exchanges the species.
"""

import numpy as np

from parsim.diagnostics.run_check import RunCheck
from parsim.expressions import symbols as sym
from parsim.expressions.evaluate import evaluate

# The flux through the wall is wrong by about the square of k·h/2D, so this allows 1%.
_LARGEST_COUPLING = 0.1


class WallCheck(RunCheck):
    """Looks at the first state, and also at the last, since the rates may change."""

    def begin(self) -> list[str]:
        self._found = self._warnings()
        return self._found

    def end(self) -> list[str]:
        return self._found or self._warnings()

    def _warnings(self) -> list[str]:
        case, landscape = self._case, self._landscape
        couplings = [(each.balance or each).lumped_coupling for each in case.species]
        shares = {share for each in couplings for share in each.atoms(sym.WallShare)}
        if not shares:
            return []
        cells = np.unique(np.hstack([np.flatnonzero(landscape.inputs.fields[s]) for s in shares]))
        if landscape.live is not None:
            cells = cells[landscape.live[cells] > 0]
        values = landscape.values_at(cells, self._integrator.t, self._integrator.u)
        own = [np.fmax.reduce(np.ravel(evaluate(each, values)), initial=0.0) for each in couplings]
        largest = self._block.global_max(np.array(own))
        if largest.max() <= _LARGEST_COUPLING:
            return []
        spacing = max(case.domain.spacing[int(share.args[0])] for share in shares)
        return [
            f"species.{case.names[largest.argmax()]}.walls couples too many species to be solved "
            "exactly, and the grid does not resolve its rates, so the flux through it is only "
            "first order. Raise domain.cells for a spacing of "
            f"{spacing * _LARGEST_COUPLING / largest.max():.2g} or less."
        ]
