"""The implicit solve along the first axis, which is cheaper than transforming it and back."""

from parsim.case.model import Array
from parsim.kernels.cache import compiled
from parsim.kernels.scalars import flushed

PANEL = 128


@compiled
def solve_columns(
    values: Array, shifts: Array, coupling: float, leak: float, edge: float, work: Array
) -> None:
    """Solves shifts[j]·x_i + coupling·(2x_i - x_{i-1} - x_{i+1}) = values[i, j], in place.

    The first and last rows have one neighbour, of weight `edge`·coupling, and lose `leak`·coupling
    to the wall. Elimination tracks each pivot's excess over its coupling: it never subtracts.
    """
    n, columns = values.shape
    excess = work[n]
    for first in range(0, columns, PANEL):
        width = min(PANEL, columns - first)
        shift = shifts[first:]
        for i in range(n):
            at_walls = (i == 0) + (i == n - 1)
            weight = coupling * (edge if at_walls else 1.0)
            down, up = weight * (i > 0), weight * (i < n - 1)
            loss = at_walls * leak * coupling
            row, gain = values[i, first:], work[i]
            if i == 0:
                for j in range(width):
                    surplus = shift[j] + loss
                    inverse = 1.0 / (surplus + up)
                    excess[j], gain[j], row[j] = surplus * inverse, up * inverse, row[j] * inverse
                continue
            above = values[i - 1, first:]
            for j in range(width):
                surplus = shift[j] + loss + down * excess[j]
                inverse = 1.0 / (surplus + up)
                excess[j], gain[j] = surplus * inverse, up * inverse
                row[j] = flushed((row[j] + down * above[j]) * inverse)
        for i in range(n - 2, -1, -1):
            row, below, gain = values[i, first:], values[i + 1, first:], work[i]
            for j in range(width):
                row[j] = flushed(row[j] + gain[j] * below[j])
