"""This module finds the eigenvalues of the reactions' Jacobian in a sample of cells.

A long implicit step damps what should grow or oscillate, and would hold an unstable equilibrium.
Step control therefore limits the step by the fastest such eigenvalue.
"""

from collections.abc import Sequence

import numpy as np

from parsim.array_types import Array
from parsim.fields.landscape import Landscape
from parsim.model import jacobian

# A dozen eigenvalue problems cost little beside a step. The cells are the first live ones among
# this many candidates, which multiples of the golden ratio spread evenly over the grid.
_SAMPLES, _CANDIDATES = 12, 4096
_GOLDEN = (5**0.5 - 1) / 2
# A mode lasts if it decays at less than this share of its frequency.
_LASTING = 0.05
# A conserved quantity has the eigenvalue 0, which rounding leaves under this share of the largest.
_ROUNDING = 1e-12


class SampledModes:
    """Holds the sample of cells, which is the same for any number of ranks.

    `pairs` lists the (i, j) of the Jacobian's entries that are not 0.
    """

    def __init__(self, landscape: Landscape, pairs: Sequence[tuple[int, int]]) -> None:
        block, self._cells = landscape.block, np.empty(0, np.int64)
        self._count, self._pairs = len(landscape.case.species), tuple(np.transpose(pairs))
        loops = jacobian.feedback_loops(self._count, dict.fromkeys(pairs))
        if all(len(loop) <= 2 for loop in loops):  # `LinearRateTest` is exact enough for those.
            return
        domain = landscape.case.domain
        spread = (np.arange(_CANDIDATES) * _GOLDEN % 1 * domain.size).astype(np.int64)
        local = np.transpose(np.unravel_index(spread, domain.shape))
        local -= [axis.start for axis in block.region]
        is_own = ((local >= 0) & (local < block.shape)).all(axis=1)
        cells = np.ravel_multi_index(tuple(local.T), block.shape, mode="clip")
        if landscape.live is not None:
            is_own &= landscape.live[cells] != 0
        taken = np.flatnonzero(block.global_max(1.0 * is_own))[:_SAMPLES]
        self._cells = cells[taken[is_own[taken]]]

    def fastest(self, entries: Array) -> float:
        """Returns the largest magnitude of an eigenvalue that grows or is hardly damped, on this
        rank.

        `entries` holds the Jacobian's entries, indexed [pair, cell].
        """
        if not self._cells.size:
            return 0.0
        matrices = np.zeros((self._cells.size, self._count, self._count))
        matrices[:, *self._pairs] = entries[:, self._cells].T
        values = np.linalg.eigvals(matrices)
        sizes = abs(values)
        lasts = (values.real > -_LASTING * sizes) & (
            sizes > _ROUNDING * sizes.max(1, keepdims=True)
        )
        return float(sizes.max(where=lasts, initial=0))
