"""When things happen in simulated time."""

import bisect
import math
from dataclasses import dataclass

SAME_TIME = 1e-12


@dataclass(frozen=True)
class Schedule:
    """The multiples of `every`, the listed times, and the end."""

    end: float
    every: float | None = None
    times: tuple[float, ...] = ()

    def after(self, t: float) -> float:
        later = t * (1 + SAME_TIME)
        candidates = [self.end, *self.times[bisect.bisect_right(self.times, later) :][:1]]
        if self.every:
            candidates.append(tidy((math.floor(later / self.every) + 1) * self.every))
        soonest = min(candidates)
        return self.end if reached(soonest, self.end) else soonest

    def count(self) -> int:
        """How many times there are, with 0."""
        t, count = 0.0, 1
        while not reached(t, self.end):
            t, count = self.after(t), count + 1
        return count


def tidy(time: float) -> float:
    """3 × 0.1 is recorded as 0.3, but 1/3 keeps all its digits."""
    short = float(f"{time:.12g}")
    return short if abs(short - time) <= 4e-16 * time else time


def reached(t: float, event: float) -> bool:
    return t >= event * (1 - SAME_TIME)
