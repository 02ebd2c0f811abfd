"""This module refines the step or the grid, to measure the order of the error and its cost."""

import itertools
import time
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from parsim.array_types import Array
from parsim.casefile.build import load
from parsim.errors import ParsimError
from parsim.expressions import symbols as sym
from parsim.model.case import Case, Domain
from parsim.schemes.base import Treatment
from parsim.schemes.catalogue import SCHEMES
from parsim.simulation.launching import ranks
from parsim.simulation.launching.launch import set_up

# These weights give the value midway between two points to sixth order, from three on each side.
_MIDPOINT = np.array([3, -25, 150, 150, -25, 3]) / 256
_ROUNDING = 5e-12  # A smaller difference between two levels is rounding, and gives no order.
_FEWEST_STEPS = 4  # The coarsest level takes at least this many steps.


def final_state(case: Case) -> tuple[Array, int, float]:
    """Runs a case on one rank, without files.

    Returns the last fields as [species, x, y, z], the number of steps, and the seconds that they
    took.
    """
    ranks.world()
    from mpi4py import MPI

    with ExitStack() as cleanup:
        trajectory = set_up(case, MPI.COMM_SELF, cleanup)
        began = time.perf_counter()
        trajectory.finish()
        seconds, integrator = time.perf_counter() - began, trajectory.integrator
        return integrator.u.reshape(-1, *case.domain.shape), integrator.steps, seconds


def coarsened(fields: Array, domain: Domain) -> Array:
    """Interpolates fields [species, x, y, z] to the points of a grid with half as many cells."""
    for axis in range(1, 1 + domain.ndim):
        lines = np.moveaxis(fields, axis, -1)
        if domain.nodes:
            lines = lines[..., ::2]
        else:
            pad = [(0, 0)] * (lines.ndim - 1) + [(2, 2)]
            wide = np.pad(lines, pad, "wrap" if domain.is_periodic(axis - 1) else "symmetric")
            if not all(wall.is_shut for wall in domain.walls.sides[axis - 1]):
                wide = np.pad(lines, pad, "reflect", reflect_type="odd")
            lines = sliding_window_view(wide, _MIDPOINT.size, axis=-1)[..., ::2, :] @ _MIDPOINT
        fields = np.moveaxis(lines, -1, axis)
    return fields


def _distance(a: Array, b: Array) -> float:
    """Returns the worst species' root-mean-square difference, relative to its size."""
    return max(
        float(np.linalg.norm(p - q) / (np.linalg.norm(q) or 1.0)) for p, q in zip(a, b, strict=True)
    )


def _check(case: Case, refine: str) -> None:
    """Refuses a case whose refinements would not converge to one solution."""
    if not case.time.end:
        raise case.error("time.end", "nothing happens by t = 0. Give a later end.")
    for species in case.species:
        at = f"species.{species.name}"
        if species.noise != 0:
            raise case.error(
                f"{at}.noise", "each refinement would draw another path. Set the noise to 0."
            )
        if refine == "grid" and any(draw.args[2] == 0 for draw in species.initial.atoms(sym.Draw)):
            raise case.error(
                f"{at}.initial",
                "each grid would get another random start. Give the draws a patch width, as "
                "in uniform(0, 1, 2.5).",
            )


def converge(
    case: Case, refine: str = "dt", levels: int = 4, schemes: Sequence[str] = ()
) -> dict[str, Any]:
    """Halves the step or the spacing `levels` times. Orders come from successive differences."""
    _check(case, refine)
    dt = case.time.dt or case.time.end / max(_FEWEST_STEPS, final_state(case)[1])
    studies = {}
    for scheme in schemes or [load(case, {"time.dt": dt}).time.scheme]:
        variants = []
        for level in range(levels + 1):
            settings: dict[str, Any] = {"time.scheme": scheme, "time.dt": dt / 2**level}
            if refine == "grid":
                # All grids take the same step, so that its error cancels in their differences.
                explicit = scheme in SCHEMES and SCHEMES[scheme].diffusion is Treatment.EXPLICIT
                settings["time.dt"] = dt / (4 if explicit else 2) ** levels
                settings["domain.cells"] = [n * 2**level for n in case.domain.cells]
            variants.append(settings)
        studies[scheme] = _study(case, variants, refine)
    return {"refine": refine, "schemes": studies}


def _study(case: Case, variants: list[dict[str, Any]], refine: str) -> list[dict[str, Any]]:
    """Runs each variant, and returns a row for each but the finest, with its error and order.

    Errors are measured from Richardson's extrapolation of the two finest levels, which must both
    work. A coarser level may be unstable, and is reported as such.
    """
    finest = load(case, variants[-1])
    final_state(load(finest, {"time.end": variants[-1]["time.dt"]}))  # This compiles, untimed.
    rows: list[dict[str, Any]] = []
    states: list[Any] = []  # A level that failed has None.
    for level, settings in enumerate(variants):
        step = (variants[0]["time.dt"] if refine == "dt" else max(case.domain.spacing)) / 2**level
        row = {"step": step, **dict.fromkeys(("seconds", "error", "order", "failure"))}
        try:
            state, _, row["seconds"] = final_state(load(case, settings))
            for _ in range(level if refine == "grid" else 0):
                state = coarsened(state, case.domain)
            states.append(state)
        except ParsimError as error:
            if level >= len(variants) - 2:
                raise
            row["failure"] = str(error)
            states.append(None)
        rows.append(row)
    gaps = [
        None if a is None or b is None else _distance(a, b) for a, b in itertools.pairwise(states)
    ]
    for row, (coarse, fine) in zip(rows[1:], itertools.pairwise(gaps), strict=False):
        if coarse and fine and fine > _ROUNDING:
            row["order"] = float(np.log2(coarse / fine))
    expected = finest.scheme.order if refine == "dt" else finest.method.laplacian_order
    limit = states[-1] + (states[-1] - states[-2]) / (2**expected - 1)
    for row, state in zip(rows, states, strict=True):
        row["error"] = None if state is None else _distance(state, limit)
    return rows[:-1]
