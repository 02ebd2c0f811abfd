"""This module measures a step's estimated error, as a multiple of what the tolerance allows.

Each species is judged against itself alone, so units do not matter, and it is judged in two ways.
The 2-norm of its error is compared with that of the field. The spread of its error (greatest less
least) is compared with that of the field, which reveals a ripple on a large background, or a small
patch on a large grid.
"""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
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


class Measures(NamedTuple):
    """What a trial state and its error estimates come to, over all ranks.

    `errors` has two entries for each species, for its 2-norm and then for its spread. Each is the
    estimated error and the error that the tolerance allows.
    """

    ranges: list[Extremes]
    errors: list[tuple[float, float]]
    hidden_rate: float


class ErrorNorm:
    """Judges errors for one scheme. With `jumps`, a cell's rate can jump within a step."""

    def __init__(self, system: System, jumps: bool) -> None:
        self._spans, self._block = system.landscape.spans, system.block
        self._tolerance = system.case.time.tolerance
        self._jumps, self._steady = jumps, system.case.steady
        self._rounding = max(_ROUNDING, _SOLVER_ERRORS * max(system.error_shares))
        self._root_cells = math.sqrt(system.case.domain.size)
        self._hidden_rates = np.zeros((len(system.case.species), 3))

    def measure(
        self,
        state: Array,
        estimates: Iterable[Array],
        hidden_rate: float,
        least_sizes: Mapping[int, float],
    ) -> Measures:
        """Takes all norms in one reduction, which also finds the ranks' largest `hidden_rate`.

        No species counts as smaller than its entry in `least_sizes`. An error under the floor at
        which densities are set to 0 is always allowed.
        """
        self._hidden_rates.fill(hidden_rate)
        parts = [
            arrays.summarise(each, self._spans) for each in itertools.chain([state], estimates)
        ]
        table = self._block.summaries(np.array([self._hidden_rates, *parts]))
        hidden, own, first, *others = table.tolist()
        ranges, errors = [], []
        for i, (dip, top, squares) in enumerate(own):
            ranges.append(Extremes(-dip, top))
            below, above, error_squares = first[i]
            error_spread = below + above
            for other in others:
                error_spread = max(error_spread, other[i][0] + other[i][1])
                error_squares = max(error_squares, other[i][2])
            if i in self._steady:  # It is solved for, and not stepped.
                error_spread = error_squares = 0.0
            least, peak, spread = least_sizes.get(i, 0.0), max(dip, top), top + dip
            size = self._tolerance * max(math.sqrt(squares), least)
            errors.append((math.sqrt(error_squares), size + NEGLIGIBLE * self._root_cells))
            excused = self._jumps and spread > _RIPPLE * peak
            share = self._tolerance * (_SPREAD_WITH_JUMPS if excused else _SPREAD)
            allowed = share * max(spread, least) + self._rounding * peak + NEGLIGIBLE
            errors.append((error_spread, allowed))
        return Measures(ranges, errors, hidden[0][0])

    def ratios(self, measures: Measures, term_sizes: Sequence[float]) -> list[float]:
        """Returns each of the errors in `measures`, as a multiple of what is allowed.

        `term_sizes` is what each reaction's terms add up to over the step. Where they cancel, their
        rounding error is all that is left, so that much more error is allowed.
        """
        found = []
        for place, (error, allowed) in enumerate(measures.errors):
            rounding = self._rounding * term_sizes[place // 2]
            ratio = error / (allowed + (rounding if place % 2 else rounding * self._root_cells))
            found.append(ratio if ratio == ratio else math.inf)
        return found

    def apart_from_newcomers(self, ratios: list[float], before: Sequence[Extremes]) -> float:
        """Returns the worst of the `ratios`, leaving out any size or spread that was 0 before.

        What grows from nothing has a relative error near 1 at any step size.
        """
        worst = 0.0
        for of_size, of_spread, own in zip(ratios[::2], ratios[1::2], before, strict=True):
            worst = max(worst, of_size if own.peak else 0.0)
            worst = max(worst, of_spread if own.spread > self._rounding * own.peak else 0.0)
        return worst
