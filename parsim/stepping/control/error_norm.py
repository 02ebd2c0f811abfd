"""This module measures a step's estimated error, as a multiple of what the tolerance allows.

Each species is judged against itself alone, so units do not matter, and it is judged in two ways.
The 2-norm of its error is compared with that of the field. The spread of its error (greatest less
least) is compared with that of the field, which reveals a ripple on a large background, or a small
patch on a large grid.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from parsim.array_types import Array
from parsim.kernels import arrays
from parsim.kernels.scalars import NEGLIGIBLE
from parsim.parallel.block import Extremes
from parsim.stepping.system import System

# The spread measures the worst cells and not the typical one, so it may err by this many
# tolerances.
_SPREAD = 10.0
# A cell that a shock or a switch passes errs far more than the rest, but only that once. A field
# whose spread is under _RIPPLE of its peak has no such excuse.
_SPREAD_WITH_JUMPS, _RIPPLE = 100.0, 0.1
# An error under this share of a field is taken as rounding. So is one within this factor of the
# error that a solver leaves, since the stages of a step add theirs up.
_ROUNDING, _SOLVER_ERRORS = 1e-12, 100


class SpeciesError(NamedTuple):
    """The two measures of one species' error, each as a multiple of what is allowed."""

    of_size: float
    of_spread: float


class Measures(NamedTuple):
    """Norms of a trial state and of its error estimates, over all ranks and by species."""

    ranges: list[Extremes]
    sizes: list[float]  # Sizes are 2-norms.
    error_sizes: list[float]
    error_spreads: list[float]
    hidden_rate: float


class ErrorNorm:
    """Judges errors for one scheme. With `jumps`, a cell's rate can jump within a step."""

    def __init__(self, system: System, jumps: bool) -> None:
        self._landscape, self._block = system.landscape, system.block
        self._tolerance = system.case.time.tolerance
        self._jumps, self._steady = jumps, system.case.steady
        self._rounding = max(_ROUNDING, _SOLVER_ERRORS * max(system.error_shares))
        self._root_cells = math.sqrt(system.case.domain.size)

    def measure(self, state: Array, estimates: Iterable[Array], hidden_rate: float) -> Measures:
        """Takes all norms in one reduction, which also finds the ranks' largest `hidden_rate`."""
        parts = [np.full((len(state), 3), hidden_rate)]
        for fields in itertools.chain([state], estimates):
            parts.append(arrays.summarise(fields, self._landscape.spans))
        hidden, own, *errors = self._block.summaries(np.array(parts)).tolist()
        found = Measures([], [], [], [], hidden[0][0])
        for (dip, top, squares), *estimated in zip(own, *errors, strict=True):
            found.ranges.append(Extremes(-dip, top))
            found.sizes.append(math.sqrt(squares))
            found.error_sizes.append(math.sqrt(max([each[2] for each in estimated])))
            found.error_spreads.append(max([each[0] + each[1] for each in estimated]))
        return found

    def __call__(
        self, measures: Measures, least_sizes: Sequence[float], term_sizes: Sequence[float]
    ) -> list[SpeciesError]:
        """Returns each species' error. No species counts as smaller than its entry in
        `least_sizes`.

        `term_sizes` is what each reaction's terms add up to over the step. Where they cancel, their
        rounding error is all that is left, so that much error is allowed. So is an error under the
        floor at which densities are set to 0.
        """
        ranges, sizes, errors, spreads, _ = measures
        found = []
        for i, own in enumerate(ranges):
            least, peak, own_spread = least_sizes[i], own.peak, own.spread
            rounding = self._rounding * term_sizes[i] + NEGLIGIBLE
            size = self._tolerance * max(sizes[i], least) + rounding * self._root_cells
            excused = self._jumps and own_spread > _RIPPLE * peak
            spread = self._tolerance * (_SPREAD_WITH_JUMPS if excused else _SPREAD)
            spread = spread * max(own_spread, least) + rounding + self._rounding * peak
            error = SpeciesError(errors[i] / size, spreads[i] / spread)
            if i in self._steady:  # It is solved for, and not stepped.
                error = SpeciesError(0.0, 0.0)
            elif math.isnan(error.of_size + error.of_spread):
                error = SpeciesError(*(math.inf if math.isnan(r) else r for r in error))
            found.append(error)
        return found

    def apart_from_newcomers(self, errors: list[SpeciesError], before: Sequence[Extremes]) -> float:
        """Returns the worst error, leaving out any size or spread that was 0 before the step.

        What grows from nothing has a relative error near 1 at any step size.
        """
        worst = 0.0
        for error, own in zip(errors, before, strict=True):
            worst = max(worst, error.of_size if own.peak else 0.0)
            worst = max(worst, error.of_spread if own.spread > self._rounding * own.peak else 0.0)
        return worst
