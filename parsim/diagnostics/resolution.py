"""Whether the grid resolves the fronts that a case will form, judged in a sample of its cells."""

import functools
import math
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from sympy import Expr

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.expressions.evaluate import Program
from parsim.fields.sampler import Sampler
from parsim.model import jacobian
from parsim.model.case import Case

Cells = dict[Expr, Any]  # all that an expression may refer to, by [cell]
RARE = 1e-3  # of a species' peak
_SPEED_ERROR, _ADVISED_SPEED_ERROR = 0.1, 0.02
_MOST_CELLS = 24


def _evaluated(expressions: Sequence[Expr], cells: Cells) -> Array:
    """By [cell, expression]. Nonlocal terms that `cells` lacks are taken as on a flat field."""
    shape = np.shape(cells[sym.species(0)])
    flat = [
        each
        if all(map(cells.__contains__, each.atoms(sym.Nonlocal)))
        else sym.on_uniform_state(each)
        for each in expressions
    ]
    values = Program(flat, list(cells))(*cells.values())
    found = np.empty((*shape, len(values)))
    for k, value in enumerate(values):
        found[..., k] = value
    return np.nan_to_num(found, posinf=0.0, neginf=0.0)


def linearised(case: Case, cells: Cells) -> tuple[Array, Array]:
    """The reactions' Jacobian by [cell, i, j], and each species' own diffusivity by [cell, i]."""
    n, (local, averaged) = len(case.species), jacobian.of_reactions(case)
    pairs, entries = [*local, *averaged], [*local.values(), *averaged.values()]
    values = _evaluated([*entries, *(case.diffusivity(i, i) for i in range(n))], cells)
    matrices = np.zeros((len(values), n, n))
    for k, (i, j) in enumerate(pairs):
        matrices[:, i, j] += values[:, k]
    return matrices, values[:, len(pairs) :]


def growth_when_rare(matrices: Array, rare: np.ndarray) -> Array:
    """By cell: the leading eigenvalue of the Jacobian among the species that are `rare` there."""
    return np.linalg.eigvals(matrices * (rare[:, :, None] & rare[:, None, :])).real.max(axis=1)


def coarsest_spacing(case: Case) -> float:
    domain = case.domain
    return max((h for h, n in zip(domain.spacing, domain.cells, strict=True) if n > 1), default=0.0)


def _speed_error(matrix: Array, diffusivities: Array, width: float, spacing: float) -> float:
    """How much faster than the true front the grid's runs, each at min over κ of λ(κ)/κ."""
    slopes = np.geomspace(min(0.2 / width, 1 / spacing), min(5 / width, 500 / spacing), 120)
    speeds = []
    for second_difference in ((2 * np.sinh(slopes * spacing / 2) / spacing) ** 2, slopes**2):
        growth = matrix + second_difference[:, None, None] * np.diag(diffusivities)
        speeds.append((np.linalg.eigvals(growth).real.max(axis=1) / slopes).min())
    return float(speeds[0] / speeds[1] - 1)


def invasion_warnings(case: Case, cells: Cells, peaks: Sequence[float]) -> list[str]:
    """Of a species that is present, and would spread into most places where it is rare."""
    spacing, n = coarsest_spacing(case), len(case.species)
    u = np.stack([cells[sym.species(i)] for i in range(n)], axis=-1)
    rare = abs(u) <= RARE * np.array(peaks)
    if not spacing or not case.diffusing or not rare.any():
        return []
    matrices, diffusivities = linearised(case, cells)
    # The loops that remain where one species and all that are usually rare with it are absent.
    loops, warnings = set(), []
    for i in np.flatnonzero(rare.any(axis=0)):
        patterns, counts = np.unique(rare[rare[:, i]], axis=0, return_counts=True)
        usual = patterns[counts.argmax()]
        linked = matrices[(rare == usual).all(axis=1)].any(axis=0) & np.outer(usual, usual)
        found = jacobian.feedback_loops(n, map(tuple, np.argwhere(linked)))
        loops |= {tuple(loop) for loop in found if i in loop}
    for loop in (list(loop) for loop in sorted(loops) if any(peaks[i] for i in loop)):
        invaded = np.flatnonzero(rare[:, loop].all(axis=1) & diffusivities[:, loop].any(axis=1))
        invaded = invaded[:: 1 + len(invaded) // _MOST_CELLS]
        blocks, spreads = matrices[invaded][:, loop][:, :, loop], diffusivities[invaded][:, loop]
        growth = np.linalg.eigvals(blocks).real.max(axis=1)
        if not (growth > 0).any():
            continue
        widths = np.sqrt(spreads.max(axis=1) / np.where(growth > 0, growth, np.nan))
        k = np.argsort(widths)[np.isfinite(widths).sum() // 2]
        error = functools.partial(_speed_error, blocks[k], spreads[k], widths[k])
        if spacing > widths[k] / 3 and (excess := error(spacing)) > _SPEED_ERROR:
            advised = widths[k] * math.sqrt(_ADVISED_SPEED_ERROR / max(error(widths[k]), 1e-2))
            warnings.append(
                f"the grid cannot resolve the front of {', '.join(case.names[i] for i in loop)}, "
                f"which is {widths[k]:.2g} wide where cells are {spacing:.3g}: it runs "
                f"{1 + excess:.2g} times as fast as it should. Raise domain.cells for a spacing "
                f"of {advised:.2g} or less."
            )
    return warnings


def sampled_start(case: Case, most: int = 1 << 16) -> Cells:
    """The start in the live cells of a lattice of at most about `most` points."""
    per_axis = round(most ** (1 / case.domain.ndim))
    lattice = tuple(slice(0, n, math.ceil(n / per_axis)) for n in case.domain.shape)
    with ExitStack() as open_files:
        sample = Sampler(case, open_files).sample(lattice)
    return {
        key: np.broadcast_to(value, sample.live.shape)[sample.live] if np.ndim(value) else value
        for key, value in sample.values.items()
    }
