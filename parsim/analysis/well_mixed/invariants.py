"""Finds the totals that the reactions conserve, and the species that only count something.

Both make the Jacobian singular, so they are taken out before equilibria are sought. The laws are
found numerically, from the rates at many random states.
"""

from collections.abc import Callable

import numpy as np

from parsim.array_types import Array
from parsim.model.case import Case

# A singular value below this, for entries of order 1, counts as 0.
_ROUNDING = 1e-12
# A weight in a law, or a law's error in a sample, counts as 0 below this relative size.
_NEGLIGIBLE = 1e-9


def _null_space(matrix: Array) -> Array:
    """Returns the rows c with matrix·c = 0, in reduced echelon form.

    The entries must be of order 1.
    """
    singular, directions = np.linalg.svd(matrix)[1:]
    laws = directions[(singular > _ROUNDING * np.sqrt(matrix.size)).sum() :].copy()
    for row in range(len(laws)):
        # The first column that can be a pivot, so that the laws come out the same in any units.
        column = np.argmax(abs(laws[row:]).max(axis=0) > _NEGLIGIBLE)
        best = row + abs(laws[row:, column]).argmax()
        laws[[row, best]] = laws[[best, row]]
        laws[row] /= laws[row, column]
        others = np.arange(len(laws)) != row
        laws[others] -= np.outer(laws[others, column], laws[row])
    return laws


def conservation_laws(rates: Array, term_sizes: Array) -> Array:
    """Returns the rows c for which c·f = 0 in every sample of the rates f.

    Both arguments are indexed [sample, species]. `term_sizes` is f without cancellation, which sets
    the rounding error that c·f may have.
    """
    usable = np.isfinite(rates).all(axis=1) & np.isfinite(term_sizes).all(axis=1)
    rates, term_sizes, n = rates[usable], term_sizes[usable], rates.shape[1]
    if len(rates) < 2 * n:
        return np.empty((0, n))
    units = np.array([np.median(each[each > 0]) if each.any() else 1.0 for each in term_sizes.T])
    by_sample = (term_sizes / units).max(axis=1, keepdims=True) + 1e-300
    laws = _null_space(rates / units / by_sample)
    laws = np.where(abs(laws) > _NEGLIGIBLE, laws, 0.0) / units
    laws /= laws[np.arange(len(laws)), (laws != 0).argmax(axis=1), None]
    holds = (abs(rates @ laws.T) <= _NEGLIGIBLE * term_sizes @ abs(laws.T)).all(axis=0)
    return np.vectorize(lambda c: float(f"{c:.12g}"), otypes=[float])(laws[holds])


def counters(
    case: Case, depends: set[tuple[int, int]], laws_without: Callable[[list[int]], Array]
) -> list[int]:
    """Lists the species that feed back on nothing, and whose value no conservation law settles.

    An example is a tally of deaths. `depends` has (i, j) if species j acts on species i.
    `laws_without` gives the laws of the model in which some species' reactions are left out.
    """
    found: list[int] = []
    while True:
        others = [i for i in range(len(case.species)) if i not in found]
        idle = [j for j in others if not any((i, j) in depends for i in others)]
        idle = [j for j in idle if j not in case.new_infections]
        involved = laws_without(found)[:, idle]
        involved = involved / (abs(involved).max(axis=0, initial=0.0) + 1e-300)
        rank = np.linalg.matrix_rank(involved) if involved.size else 0
        unsettled = []
        for k, j in enumerate(idle):
            rest = np.delete(involved, k, axis=1)
            if (np.linalg.matrix_rank(rest) if rest.size else 0) == rank:
                unsettled.append(j)
        if not unsettled or len(unsettled) == len(others):
            return sorted(found)
        found += unsettled
