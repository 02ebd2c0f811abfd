"""This module finds a case's stable equilibria, for `diagnostics.resolution` to test its grid."""

import numpy as np

from parsim.analysis.well_mixed import search
from parsim.analysis.well_mixed.dispersion import Dispersion
from parsim.analysis.well_mixed.model import WellMixed
from parsim.analysis.well_mixed.scope import BeyondAnalysis
from parsim.analysis.well_mixed.time_limit import OutOfTime, time_limit
from parsim.diagnostics import resolution
from parsim.expressions import symbols as sym
from parsim.model.case import Case

# These keep `parsim check` quick on large models.
_MOST_SPECIES, _MOST_STATES, _SECONDS = 12, 20, 15.0


def grid_warnings(case: Case) -> list[str]:
    """Warns of patterns and fronts that the grid cannot resolve, as far as a few seconds tell."""
    with np.errstate(all="ignore"):
        cells, has_edge = resolution.start_with_edges(case)
        peaks = [abs(cells[sym.species(i)]).max(initial=0.0) for i in range(len(case.species))]
        try:
            with time_limit(_SECONDS):
                fronts = resolution.invasion_warnings(case, cells, peaks, has_edge)
                if len(case.species) > _MOST_SPECIES:
                    return fronts
                patterns, bistable = _equilibrium_warnings(case, cells, has_edge)
        except BeyondAnalysis:
            return fronts
        except OutOfTime:
            return ["the equations are too large to check the grid against them."]
    return list(dict.fromkeys([*patterns, *(fronts or bistable)]))


def _equilibrium_warnings(
    case: Case, cells: resolution.Cells, has_edge: resolution.EdgeTest
) -> tuple[list[str], list[str]]:
    """Returns the warnings about Turing patterns, and those about fronts between stable states."""
    model = WellMixed(case)
    stable = [u for u in search.search(model)[0] if (model.eigenvalues(u).real < 0).all()]
    dispersion = Dispersion(model)
    patterns = [
        text
        for u in stable[:_MOST_STATES]
        for text in resolution.pattern_warnings(case, dispersion.describe(u, stable=True))
    ]
    if len(stable) < 2:
        return patterns, []
    rate = max(abs(model.eigenvalues(u)).max() for u in stable)
    return patterns, resolution.bistable_warnings(case, cells, rate, has_edge)
