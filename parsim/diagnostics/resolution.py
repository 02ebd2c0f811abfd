"""This module judges whether the grid resolves the fronts and patterns of a case.

It holds every such test, with its threshold and its message:

- `invasion_warnings` compares the speed of an invasion on the grid with its true speed.
- `bistable_warnings` compares the cells with the width of a front between two stable states.
- `pattern_warnings` compares them with the wavelength of a Turing pattern.
- `steep_field_warnings` looks for what those missed, in a state that a run has reached.

The tests work on a sample of cells and need no MPI. `resolution_check.py` applies them during a
run, and `analysis/well_mixed/resolution.py` before one.
"""

import functools
import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from sympy import Expr

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.expressions.evaluate import program
from parsim.fields.sampler import Sampler
from parsim.model import jacobian, laplacian
from parsim.model.case import Case

# This maps each symbol that an expression may use to its values in a sample of cells.
Cells = dict[Expr, Any]
# Given some species and a level for each, this says whether a cell in which any is above its level
# touches a cell of the habitat in which none is. Between separate islands, no front can form.
EdgeTest = Callable[[Sequence[int], Sequence[float]], bool]

RARE = 1e-3  # A species is rare where it is under this share of its peak.
UNEVEN = 1e-2  # A field whose range is under this share of its peak has no fronts to speak of.
# A front's speed may err by the first share, which moves a diffusivity that is fitted to it by
# twice as much. The spacing that is advised meets the second.
_SPEED_ERROR, _ADVISED_SPEED_ERROR = 0.02, 0.005
_WIDTHS_TO_CURVE = (
    30  # In a channel that is narrower than this many of its widths, a front is flat.
)
# The search for that spacing shrinks it by this factor at a time.
_SPACING_FACTOR = 0.9
# With this many cells to a front's width, every Laplacian meets the advised error.
_AMPLE_CELLS_PER_WIDTH = 3
# A front's speed is minimised over this many decay rates κ, within this factor of 1/width. Beyond
# the last number, the sinh of κ·h would overflow.
_DECAY_RATES, _DECAY_RATE_RANGE, _LARGEST_DECAY_PER_CELL = 240, 5, 300
_MOST_CELLS = 24  # The median width of a front is taken over about this many cells.
# A front between stable states starts to be pinned at about this many widths to a cell. It is
# expected if a species varies at the start by the second share of its peak.
_PINNING_WIDTHS, _BISTABLE_SPREAD = 2, 0.2
# With fewer points to a wave than this, the grid decides a pattern's wavelength and direction.
_FEWEST_POINTS_PER_WAVE = 6
# A difference across one face above this share of a field's range means under 8 points to a wave.
_STEEP = 0.4
# A steep field may be left from a rough start, until the reactions have had this many time scales,
# or diffusion this many times h²/D.
_REACTION_TIMES, _DIFFUSION_TIMES = 2, 10
_MOST_START_POINTS = 1 << 16  # A sample of the start with this many points takes milliseconds.


def _evaluated(expressions: Sequence[Expr], cells: Cells) -> Array:
    """Returns the expressions' values as [cell, expression], with 0 for what is not finite.

    Nonlocal terms that `cells` lacks are taken as they would be on a uniform field.
    """
    shape = np.shape(cells[sym.species(0)])
    flat = [
        each
        if all(map(cells.__contains__, sym.parts_of(each, sym.Nonlocal)))
        else sym.on_uniform_state(each)
        for each in expressions
    ]
    values = program(tuple(flat), tuple(cells))(*cells.values())
    found = np.empty((*shape, len(values)))
    for k, value in enumerate(values):
        found[..., k] = value
    return np.nan_to_num(found, posinf=0.0, neginf=0.0)


def linearised(case: Case, cells: Cells) -> tuple[Array, Array]:
    """Returns the reactions' Jacobian as [cell, i, j], and each own diffusivity as [cell, i]."""
    n, (local, averaged) = len(case.species), jacobian.of_reactions(case)
    pairs, entries = [*local, *averaged], [*local.values(), *averaged.values()]
    values = _evaluated([*entries, *(case.diffusivity(i, i) for i in range(n))], cells)
    matrices = np.zeros((len(values), n, n))
    for k, (i, j) in enumerate(pairs):
        matrices[:, i, j] += values[:, k]
    return matrices, values[:, len(pairs) :]


def growth_when_rare(matrices: Array, rare: np.ndarray) -> Array:
    """Returns each cell's leading eigenvalue of the Jacobian among the species `rare` there."""
    return np.linalg.eigvals(matrices * (rare[:, :, None] & rare[:, None, :])).real.max(axis=1)


def coarsest_spacing(case: Case) -> float:
    domain = case.domain
    return max((h for h, n in zip(domain.spacing, domain.cells, strict=True) if n > 1), default=0.0)


def side_labels(
    fields: Any, species: Sequence[int], levels: Sequence[float], inside: np.ndarray
) -> np.ndarray:
    """Returns 1 where any of the species is above its level, -1 where none is, and 0 outside."""
    above = [abs(fields[i]) > level for i, level in zip(species, levels, strict=True)]
    return np.where(np.any(above, axis=0), np.int8(1), np.int8(-1)) * inside


def sides_meet(labels: np.ndarray) -> bool:
    """Returns whether a cell that is labelled 1 shares a face with one that is labelled -1."""
    return any((abs(np.diff(labels, axis=axis)) == 2).any() for axis in range(labels.ndim))


def _speed_error(
    case: Case, matrix: Array, diffusivities: Array, width: float, spacing: float
) -> float:
    """Returns the speed of a front on a grid of this spacing, over its true speed, less 1.

    A pulled front moves at c = min over κ of λ(κ)/κ. Here λ is the leading eigenvalue of
    J + q(κ)·D, J is `matrix`, and q is what the Laplacian multiplies exp(-κx) by. That is κ²
    exactly, and Σ_d c_d·(2·sinh(dκh/2)/h)² for a stencil. A spectral Laplacian counts as order 4.
    """
    least = min(1 / (_DECAY_RATE_RANGE * width), 1 / spacing)
    most = min(_DECAY_RATE_RANGE / width, _LARGEST_DECAY_PER_CELL / spacing)
    rates = np.geomspace(least, most, _DECAY_RATES)
    weights = laplacian.weights(case)[0] * (case.domain.spacing[0] / spacing) ** 2
    distances = spacing * np.arange(1, weights.size + 1)
    on_grid = (2 * np.sinh(np.outer(rates, distances) / 2)) ** 2 @ weights

    def speed(rates: Array, factors: Array) -> float:
        # A wide stencil's factor turns back down for tails that are too steep for it to carry.
        factors = factors[: factors.argmax() + 1]
        growth = np.linalg.eigvals(matrix + factors[:, None, None] * np.diag(diffusivities))
        return float((growth.real.max(axis=1) / rates[: factors.size]).min())

    true_rates = np.geomspace(1 / _DECAY_RATE_RANGE, _DECAY_RATE_RANGE, _DECAY_RATES) / width
    return speed(rates, on_grid) / speed(true_rates, np.square(true_rates)) - 1


def _mean_over_directions(case: Case, width: float) -> float:
    """Returns a round front's mean error in speed, as a share of its error along an axis.

    In the direction n the error goes as Σ n_a⁴, whose mean in d dimensions is 3/(d + 2). An axis
    counts only if it is long enough for a front to curve across it.
    """
    axes = zip(case.domain.lengths, case.domain.cells, strict=True)
    wide = sum(length > _WIDTHS_TO_CURVE * width and cells > 1 for length, cells in axes)
    return 3 / (max(wide, 1) + 2)


def _invading_groups(matrices: Array, rare: np.ndarray) -> list[list[int]]:
    """Returns the groups of species that would invade together, such as a disease's stages.

    They are the feedback loops that remain where one species, and all that are usually rare with
    it, are absent. `matrices` is the Jacobian by [cell, i, j], and `rare` is by [cell, species].
    """
    loops = set()
    for i in np.flatnonzero(rare.any(axis=0)):
        patterns, counts = np.unique(rare[rare[:, i]], axis=0, return_counts=True)
        usual = patterns[counts.argmax()]
        linked = matrices[(rare == usual).all(axis=1)].any(axis=0) & np.outer(usual, usual)
        found = jacobian.feedback_loops(len(usual), map(tuple, np.argwhere(linked)))
        loops |= {tuple(loop) for loop in found if i in loop}
    return [list(loop) for loop in sorted(loops)]


def invasion_warnings(
    case: Case, cells: Cells, peaks: Sequence[float], has_edge: EdgeTest
) -> list[str]:
    """Warns of each species that is about to spread at a speed that the grid makes wrong.

    Its front is √(D/r) wide, with r its growth rate where it is rare, in the median such cell.
    """
    spacing, levels = coarsest_spacing(case), RARE * np.array(peaks)
    u = np.stack([cells[sym.species(i)] for i in range(len(case.species))], axis=-1)
    rare = abs(u) <= levels
    if not spacing or not case.diffusing or not rare.any():
        return []
    matrices, diffusivities = linearised(case, cells)
    warnings = []
    for loop in (each for each in _invading_groups(matrices, rare) if levels[each].any()):
        invaded = np.flatnonzero(rare[:, loop].all(axis=1) & diffusivities[:, loop].any(axis=1))
        invaded = invaded[:: 1 + len(invaded) // _MOST_CELLS]
        blocks, spreads = matrices[invaded][:, loop][:, :, loop], diffusivities[invaded][:, loop]
        growth = np.linalg.eigvals(blocks).real.max(axis=1)
        if not (growth > 0).any():
            continue
        widths = np.sqrt(spreads.max(axis=1) / np.where(growth > 0, growth, np.nan))
        k = np.argsort(widths)[np.isfinite(widths).sum() // 2]
        width = widths[k]
        error = functools.partial(_speed_error, case, blocks[k], spreads[k], width)
        if spacing <= width / _AMPLE_CELLS_PER_WIDTH:
            continue
        excess = error(spacing)
        matters = abs(excess) * _mean_over_directions(case, width) > _SPEED_ERROR
        if not (matters and has_edge(loop, levels[loop])):
            continue
        advised = min(spacing, width)
        while (
            advised > width / _AMPLE_CELLS_PER_WIDTH and abs(error(advised)) > _ADVISED_SPEED_ERROR
        ):
            advised *= _SPACING_FACTOR
        warnings.append(
            f"the grid cannot resolve the front of {', '.join(case.names[i] for i in loop)}, "
            f"which is {width:.2g} wide where cells are {spacing:.3g}: it runs about "
            f"{abs(excess):.0%} too {'fast' if excess > 0 else 'slowly'}. Raise domain.cells for a "
            f"spacing of {advised:.2g} or less."
        )
    return warnings


def bistable_warnings(case: Case, cells: Cells, rate: float, has_edge: EdgeTest) -> list[str]:
    """Warns if the grid would slow or pin a front between two stable states.

    `rate` is the largest magnitude of the Jacobian's eigenvalues at those states.
    """
    if not case.diffusing or not cells[sym.species(0)].size:
        return []
    sizes = (abs(cells[sym.species(i)]) for i in range(len(case.species)))
    has_front = any(
        np.ptp(cells[sym.species(i)]) > _BISTABLE_SPREAD * size.max()
        and has_edge([i], [(size.min() + size.max()) / 2])
        for i, size in enumerate(sizes)
    )
    spacing, diffusivities = coarsest_spacing(case), linearised(case, cells)[1].mean(axis=0)
    width = math.sqrt(diffusivities[diffusivities > 0].min(initial=np.inf) / rate)
    if not has_front or spacing < _PINNING_WIDTHS * width:
        return []
    return [
        f"the grid cannot resolve a front between the stable states, which is about {width:.2g} "
        f"wide where cells are {spacing:.3g}; it may stall. Raise domain.cells for a spacing of "
        f"{width:.2g} or less."
    ]


def pattern_warnings(case: Case, turing: dict[str, Any]) -> list[str]:
    """Warns if the grid is too coarse, or the domain too small, for one equilibrium's pattern.

    `turing` is that equilibrium's entry in the report of `parsim analyse`.
    """
    if not turing["unstable"] or case.domain.size == 1:  # One cell is meant to be well mixed.
        return []
    domain, wavelength = case.domain, turing["wavelength"]
    if wavelength is None:
        return [
            "the shortest waves grow fastest, so no grid can resolve the pattern. Add "
            "some diffusion."
        ]
    found = []
    spacing = coarsest_spacing(case)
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


def jumps_by_place(case: Case) -> bool:
    """Returns whether the landscape itself may put a sharp step into a field."""
    terms = [term for key, term in case.formulas() if key[-1] != "walls" and key[0] != "output"]
    switches = [switch for term in terms for switch in sym.parts_of(term, sym.Stepwise)]
    return (
        any(term.has(sym.MapValue, sym.PointMass) for term in terms)
        or any(switch.has(sym.Coordinate) for switch in switches)
        or any(species.noise_per_cell for species in case.species)
    )


def steep_field_warnings(
    case: Case, t: float, shares: dict[int, float], sample: Callable[[], Cells]
) -> list[str]:
    """Warns of a field that reactions or currents keep steeper than the grid can hold.

    `shares` gives each species' largest difference across a face, as a share of its range. `sample`
    is called only if one of them is steep.
    """
    if not (steep := [i for i, share in shares.items() if share > _STEEP]):
        return []
    spacing, (matrices, diffusivities) = coarsest_spacing(case), linearised(case, sample())
    rate = abs(np.linalg.eigvals(matrices)).max(initial=0.0)
    for i in sorted(steep, key=shares.__getitem__, reverse=True):
        diffusivity = diffusivities[:, i].max(initial=0.0)
        width = math.sqrt(diffusivity / rate) if rate else math.inf
        by_reactions = width < spacing and rate * t > _REACTION_TIMES
        by_currents = case.species[i].velocity and diffusivity * t > _DIFFUSION_TIMES * spacing**2
        if diffusivity and (by_reactions or by_currents):
            advised = min(spacing * _STEEP / 2 / shares[i], width)
            return [
                f"the grid does not resolve {case.names[i]} at t = {t:g}: it changes by "
                f"{shares[i]:.0%} of its range from one cell to the next, so the grid shapes its "
                f"fronts and patterns. Raise domain.cells for a spacing of {advised:.2g} or less."
            ]
    return []


def start_with_edges(case: Case, most: int = _MOST_START_POINTS) -> tuple[Cells, EdgeTest]:
    """Samples the start on a lattice of up to about `most` points.

    Returns the values in its live cells, and the test for edges on it.
    """
    per_axis = round(most ** (1 / case.domain.ndim))
    lattice = tuple(slice(0, n, math.ceil(n / per_axis)) for n in case.domain.shape)
    with ExitStack() as open_files:
        sample = Sampler(case, open_files).sample(lattice)
    live = sample.live
    cells = {
        key: np.broadcast_to(value, live.shape)[live] if np.ndim(value) else value
        for key, value in sample.values.items()
    }

    def has_edge(species: Sequence[int], levels: Sequence[float]) -> bool:
        fields = {i: np.broadcast_to(sample.values[sym.species(i)], live.shape) for i in species}
        labels = side_labels(fields, species, levels, live)
        wrapped = [(0, int(case.domain.is_periodic(axis))) for axis in range(live.ndim)]
        return case.domain.habitat is None or sides_meet(np.pad(labels, wrapped, "wrap"))

    return cells, has_edge


def sampled_start(case: Case, most: int = _MOST_START_POINTS) -> Cells:
    """Returns the start in the live cells of a lattice of up to about `most` points."""
    return start_with_edges(case, most)[0]
