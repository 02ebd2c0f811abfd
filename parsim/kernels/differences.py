"""This module writes the source of the diffusion stencil, for every kernel that applies it.

The stencil is in flux form. With n running over the neighbours of a cell, it is

    Σ_n weight_n · (D_n·(u_n - u) ± S_n·(u_n + u)),

where D_n is the diffusivity on the face toward n. S_n is the face's skew, which turns Fickian
diffusion into a motility; its sign is that of the direction of n. Where the diffusivity is uniform,
both are left out and the caller puts it into the weights.
"""

from collections.abc import Callable, Sequence

# Given an axis, a sign ("-" or "+") and a distance in cells, this returns the source of a value.
ValueAt = Callable[[int, str, int], str]


def stencil_source(
    centre: str,
    neighbour: ValueAt,
    weights: Sequence[Sequence[str]],
    diffusivity: ValueAt | None = None,
    skew: ValueAt | None = None,
    sum_first: bool = False,
) -> str:
    """Returns the source of the net flux into one cell.

    `centre` is the source of u, and `weights` those of the weights, as [axis][distance - 1]. Each
    neighbour should be read through a slice of its own. Given one slice for a whole row, LLVM would
    pass values on from cell to cell and leave the loop scalar.

    With `sum_first`, a uniform stencil is written as a + b - 2u. That saves an operation on each
    axis, but rounds at the size of u and not at that of its differences.
    """

    def flux(axis: int, sign: str, distance: int) -> str:
        other = neighbour(axis, sign, distance)
        source = f"({other} - {centre})"
        if diffusivity:
            source = f"{diffusivity(axis, sign, distance)} * {source}"
        if skew:
            source += f" {sign} {skew(axis, sign, distance)} * ({other} + {centre})"
        return source

    def both_sides(axis: int, distance: int) -> str:
        if sum_first and not (diffusivity or skew):
            below, above = (neighbour(axis, sign, distance) for sign in "-+")
            return f"{below} + {above} - 2.0 * {centre}"
        return f"{flux(axis, '-', distance)} + {flux(axis, '+', distance)}"

    return " + ".join(
        f"{weight} * ({both_sides(axis, distance)})"
        for axis, by_distance in enumerate(weights)
        for distance, weight in enumerate(by_distance, start=1)
    )


def slice_name(array: str, axis: int, sign: str, distance: int) -> str:
    """Returns the name under which a kernel's row function receives a shifted slice of `array`."""
    return f"{array}_{axis}_{distance}_{'below' if sign == '-' else 'above'}"
