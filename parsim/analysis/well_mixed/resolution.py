"""Whether a case's grid can hold the pattern that its equations will form."""

import math
from typing import Any

import numpy as np

from parsim.analysis.well_mixed import search
from parsim.analysis.well_mixed.dispersion import Dispersion
from parsim.analysis.well_mixed.model import WellMixed
from parsim.analysis.well_mixed.scope import BeyondAnalysis
from parsim.analysis.well_mixed.time_limit import OutOfTime, time_limit
from parsim.array_types import Array
from parsim.diagnostics import resolution
from parsim.expressions import symbols as sym
from parsim.model.case import Case

_FEWEST_POINTS_PER_WAVE = 6
_MOST_SPECIES = 12
_SECONDS = 15.0


def warnings_for(case: Case, turing: dict[str, Any]) -> list[str]:
    """Where the grid is too coarse, or the domain too small, for one equilibrium's pattern."""
    if not turing["unstable"] or case.domain.size == 1:  # one cell is meant to be well mixed
        return []
    domain, wavelength = case.domain, turing["wavelength"]
    if wavelength is None:
        return [
            "the shortest waves grow fastest, so no grid can resolve the pattern. Add "
            "some diffusion."
        ]
    found = []
    spacing = resolution.coarsest_spacing(case)
    if spacing > wavelength / _FEWEST_POINTS_PER_WAVE:
        found.append(
            f"the grid cannot resolve the pattern: its wavelength {wavelength:.3g} spans only "
            f"{wavelength / spacing:.1f} cells. Raise domain.cells for a spacing of "
            f"{turing['spacing']:.2g} or less."
        )
    longest = max(n * (2 - domain.is_periodic(axis)) for axis, n in enumerate(domain.lengths))
    if longest * (1 + 1e-9) < wavelength or 2 * math.pi / longest > (turing["band"][1] or math.inf):
        found.append(
            f"the domain is too small for the pattern, whose wavelength is {wavelength:.3g}. Make "
            f"it about {turing['domain_length']:.3g} long."
        )
    return found


def grid_warnings(case: Case) -> list[str]:
    """Of the patterns and fronts that the grid cannot resolve, as far as a few seconds can tell."""
    with np.errstate(all="ignore"):
        cells = resolution.sampled_start(case)
        peaks = [abs(cells[sym.species(i)]).max(initial=0.0) for i in range(len(case.species))]
        try:
            with time_limit(_SECONDS):
                fronts = resolution.invasion_warnings(case, cells, peaks)
                if len(case.species) > _MOST_SPECIES:
                    return fronts
                patterns, bistable = _equilibrium_warnings(case, cells)
        except BeyondAnalysis:
            return fronts
        except OutOfTime:
            return ["the equations are too large to check the grid against them."]
    return list(dict.fromkeys([*patterns, *(fronts or bistable)]))


def _equilibrium_warnings(case: Case, cells: resolution.Cells) -> tuple[list[str], list[str]]:
    with np.errstate(all="ignore"):
        model = WellMixed(case)
        states = search.search(model)[0]
        stable = [u for u in states if (model.eigenvalues(u).real < 0).all()]
        dispersion = Dispersion(model)
        found = [
            text
            for u in stable[:20]
            for text in warnings_for(case, dispersion.describe(u, stable=True))
        ]
        return found, _bistable_warnings(model, stable, cells)


def _bistable_warnings(model: WellMixed, stable: list[Array], cells: resolution.Cells) -> list[str]:
    """A front between two stable states is slowed, and then pinned, by a coarse grid."""
    case, spacing = model.case, resolution.coarsest_spacing(model.case)
    uneven = any(
        np.ptp(cells[u]) > 0.2 * abs(cells[u]).max() for u in model.unknowns if cells[u].size
    )
    if len(stable) < 2 or not uneven or not case.diffusing:
        return []
    rate = max(abs(model.eigenvalues(u)).max() for u in stable)
    diffusivities = resolution.linearised(case, cells)[1].mean(axis=0)
    width = math.sqrt(diffusivities[diffusivities > 0].min(initial=np.inf) / rate)
    if spacing < 2 * width:
        return []
    return [
        f"the grid cannot resolve a front between the stable states, which is about {width:.2g} "
        f"wide where cells are {spacing:.3g}; it may stall. Raise domain.cells for a spacing of "
        f"{width:.2g} or less."
    ]
