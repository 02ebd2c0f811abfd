"""How a part of a run declares its large arrays.

The block allocates from the declaration, and the memory estimate adds the same declarations up. So
the two cannot drift apart.
"""

import enum
import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass

from parsim.kernels.lanes import MOST_LANES


class Scratch(enum.Enum):
    """Work arrays that parts share. What a call puts in one is gone once that call returns."""

    OPERAND = "the expression that a nonlocal term acts on"
    SPECTRUM = "modes straight from a forward transform"
    PRODUCT = "modes on their way into an inverse transform"
    TRANSPOSE = "a field in the layouts that a transform passes through"
    PIVOTS = "the inverted pivots of a tridiagonal solve"


@dataclass(frozen=True)
class Fields:
    """Declares `count` flat arrays over a rank's block, each with `ghosts` layers around it.

    Declarations with the same `shared` key stand for the same memory. `filled` is the memory that
    each array really takes, in units of one field. It is below 1 if some pages are never touched,
    and may be any number for what a library holds.
    """

    count: int = 1
    ghosts: int = 0
    shared: Hashable = None
    filled: float = 1.0

    def length(self, shape: tuple[int, ...]) -> int:
        """Returns the entries in one array.

        A padded array ends in MOST_LANES spare entries, and is rounded up so that the next one
        starts on a cache line.
        """
        size = math.prod(n + 2 * self.ghosts for n in shape)
        return MOST_LANES * (1 + -(-size // MOST_LANES)) if self.ghosts else size


Needs = Mapping[str, Fields]  # a part's arrays, by what they hold


def total_bytes(parts: Iterable[Needs], shape: tuple[int, ...]) -> float:
    """Adds up the declarations for a block of this shape. Shared memory counts once."""
    sizes: dict[Hashable, float] = {}
    for fields in (fields for needs in parts for fields in needs.values()):
        key = object() if fields.shared is None else fields.shared
        size = 8 * fields.count * fields.filled * fields.length(shape)
        sizes[key] = max(size, sizes.get(key, 0.0))
    return sum(sizes.values())
