"""This module estimates a case's memory from the arrays that its parts declare. It needs no MPI."""

import functools
import math
import os
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path

from parsim.fields.map_reader import MapReader
from parsim.model.case import Case
from parsim.parallel.partition import Parts, Split
from parsim.regions import shape_of

# Python, NumPy, SymPy, Numba, HDF5 and MPI take this much before any field exists.
BASE_BYTES = 250e6
_SURELY_FITS = 1 << 16  # A state of this many values is not worth the time of an estimate.


def _block_bytes(case: Case, parts: Parts, shape: tuple[int, ...]) -> float:
    """Returns the bytes of one block's arrays, under whichever of the case's schemes needs most."""
    from parsim.parallel.needs import total_bytes
    from parsim.stepping.assemble import needs

    return max(total_bytes(needs(case.with_scheme(name), parts), shape) for name in case.candidates)


def _even_block(case: Case, ranks: int) -> tuple[Parts, tuple[int, ...]]:
    """Returns the number of parts along each axis, and a block's shape if they are all equal."""
    from parsim.stepping import scaling

    parts = scaling.chosen_parts(case, ranks)
    return parts, tuple(-(-n // count) for n, count in zip(case.domain.shape, parts, strict=True))


def field_bytes(case: Case, ranks: int = 1) -> float:
    """Returns the bytes of one rank's arrays, if the blocks are equal."""
    return _block_bytes(case, *_even_block(case, ranks))


def bytes_per_cell(case: Case, ranks: int = 1) -> float:
    return field_bytes(case, ranks) / math.prod(_even_block(case, ranks)[1])


def bytes_of_largest(case: Case, split: Split, count: int = 1) -> float:
    """Returns the peak memory of the `count` largest ranks together.

    A rank's peak may come while it sets up, since it then has the maps open.
    """
    from parsim.fields.landscape import Landscape

    with ExitStack() as open_files:
        maps = sum(MapReader(case, i, open_files).reading_bytes for i in range(len(case.maps)))
    sampled = 8 * (len(case.species) + sum(each.count for each in Landscape.needs(case).values()))
    shapes = Counter(sorted(map(shape_of, split.regions), key=math.prod)[-count:])
    return sum(
        ranks
        * (BASE_BYTES + max(_block_bytes(case, split.parts, s), maps + sampled * math.prod(s)))
        for s, ranks in shapes.items()
    )


def bytes_per_rank(case: Case, ranks: int = 1) -> float:
    from parsim.stepping import scaling

    return bytes_of_largest(case, scaling.split(case, ranks))


@functools.cache
def installed_bytes() -> float:
    """Returns this machine's memory, or its container's limit if that is less."""
    limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    with suppress(OSError, ValueError):
        limits.append(float(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def readable(size: float) -> str:
    return f"{size / 1e6:.0f} MB" if size < 1e9 else f"{size / 1e9:,.2f} GB"


def check_countable(case: Case, ranks: int) -> None:
    """Refuses a grid with more unknowns than PETSc's indices can count."""
    from parsim.solvers.choice import check_index_range

    check_index_range(case, math.prod(_even_block(case, ranks)[1]))


def check_fits(case: Case, ranks: int, ranks_here: int, snapshots: int = 0) -> None:
    """Refuses a run whose ranks here, and `snapshots` of the whole grid, would not fit."""
    needed = 0.0
    if case.domain.size * len(case.species) > _SURELY_FITS or ranks > 1:
        check_countable(case, ranks)
        # Libraries are mostly shared between ranks, so only the fields count.
        needed = ranks_here * field_bytes(case, ranks)
    if needed > installed_bytes():
        raise case.error(
            "domain.cells",
            f"this grid needs about {readable(needed)} of memory here, and the machine has "
            f"{readable(installed_bytes())}. Use fewer cells, or spread it over more nodes "
            "(`parsim check --ranks N` shows the need per rank).",
        )
    kept = 8 * snapshots * len(case.fields) * case.domain.size
    if needed + kept > installed_bytes():
        raise case.error(
            "output",
            f"{snapshots} snapshots need {readable(kept)} of memory beside the run's "
            f"{readable(needed)}, and the machine has {readable(installed_bytes())}. Ask for "
            "fewer, or use parsim.run, which writes them to a folder.",
        )
