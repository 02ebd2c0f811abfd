"""Measures where a rank's wall time goes, for --profile."""

from time import perf_counter

PARTS = ("compute", "halo", "transpose", "solve", "output")


class Timer:
    """Adds up seconds by part.

    `with timer("halo"):` charges its body to that part alone, even when such statements nest.
    """

    def __init__(self) -> None:
        self._stack = ["compute"]
        self.reset()

    def reset(self) -> None:
        self.seconds = dict.fromkeys(PARTS, 0.0)
        self._since = perf_counter()

    def __call__(self, part: str) -> "Timer":
        self._charge()
        self._stack.append(part)
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, *exception: object) -> None:
        self._charge()
        self._stack.pop()

    def _charge(self) -> None:
        now = perf_counter()
        self.seconds[self._stack[-1]] += now - self._since
        self._since = now
