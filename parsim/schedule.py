"""This module says when things are due in simulated time, allowing for rounding."""

import bisect
import math
from dataclasses import dataclass

# Two times that differ by less than this share are the same, since sums of steps are rounded.
SAME_TIME = 1e-12
# A product of two numbers is within this share, two rounding errors, of its true value.
_PRODUCT_ROUNDING = 4e-16


@dataclass(frozen=True)
class Schedule:
    """A list of times, made of the multiples of `every`, the listed `times`, and the end."""

    end: float
    every: float | None = None
    times: tuple[float, ...] = ()

    def after(self, t: float) -> float:
        """Returns the first time that is clearly later than t, or the end."""
        later = t * (1 + SAME_TIME)
        candidates = [self.end, *self.times[bisect.bisect_right(self.times, later) :][:1]]
        if self.every:
            candidates.append(tidy((math.floor(later / self.every) + 1) * self.every))
        soonest = min(candidates)
        return self.end if reached(soonest, self.end) else soonest

    def count(self) -> int:
        """Returns the number of times, counting 0 as one."""
        t, count = 0.0, 1
        while not reached(t, self.end):
            t, count = self.after(t), count + 1
        return count


def tidy(time: float) -> float:
    """Removes the rounding error of a product, so 3 × 0.1 becomes 0.3, but 1/3 keeps its digits."""
    short = float(f"{time:.12g}")
    return short if abs(short - time) <= _PRODUCT_ROUNDING * time else time


def reached(t: float, event: float) -> bool:
    """Returns whether t is at or after the time `event`, to within rounding."""
    return t >= event * (1 - SAME_TIME)
