"""How many ranks split each axis. Plain arithmetic, so it can be asked without MPI."""

from parsim.case.model import Case

WENO_REACH = 3
_THICK = 32


def halo_width(case: Case) -> int:
    if any(species.velocity for species in case.species):
        return WENO_REACH
    return case.method.laplacian_order // 2


def _splits(case: Case, ranks: int) -> list[tuple[int, ...]]:
    """Ways to split the grid in which each block can fill its neighbours' halos."""
    shape, thinnest = case.domain.shape, halo_width(case)
    if len(shape) == 2:
        options: list[tuple[int, ...]] = [(ranks, 1)]
    else:
        options = [(ranks // p, p, 1) for p in range(1, min(ranks, shape[1]) + 1) if ranks % p == 0]
    # A transpose hands the split of each axis on to the next one.
    return [
        split
        for split in options
        if all(
            parts == 1 or (shape[axis] >= parts * thinnest and shape[axis + 1] >= parts)
            for axis, parts in enumerate(split)
        )
    ]


def split(case: Case, ranks: int) -> tuple[int, ...]:
    """Slabs in 2D, and pencils in 3D. 1D is never split.

    Splitting the first axis costs least, so it takes more than its share while blocks stay thick.
    """
    if case.domain.ndim == 1:
        return (1,)
    if options := _splits(case, ranks):
        thick = [each for each in options if case.domain.shape[0] >= _THICK * each[0]]
        return max([min(options, key=max), *thick])
    usable = next(count for count in range(ranks, 0, -1) if _splits(case, count))
    raise case.error(
        "domain.cells",
        f"{' x '.join(map(str, case.domain.shape))} points cannot be split over {ranks} ranks. "
        f"The largest usable rank count below that is {usable}. Use at most {usable} "
        f"rank{'s' * (usable > 1)}, or more cells.",
    )
