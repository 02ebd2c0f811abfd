"""This check warns when a density goes negative."""

from collections.abc import Iterator

from parsim.diagnostics.run_check import RunCheck
from parsim.expressions import symbols as sym
from parsim.stepping.control.ringing import NON_NEGATIVE

# A dip counts only when it is well beyond the share of the peak that step control tolerates.
_CLEARLY_NEGATIVE = 100 * NON_NEGATIVE


class NegativeDensityCheck(RunCheck):
    """Warns once for each species that starts as a density and goes below zero."""

    def begin(self) -> list[str]:
        rooted = sym.under_roots(term for _, term in self._case.terms())
        ranges = enumerate(self._integrator.ranges)
        self._watched = {i for i, (low, high) in ranges if low >= 0 and (high > 0 or i in rooted)}
        return []

    def observe(self) -> Iterator[str]:
        for i in sorted(self._watched):
            low, high = self._integrator.ranges[i]
            if -low > _CLEARLY_NEGATIVE * high:
                self._watched.remove(i)
                key = "dt" if self._case.time.dt else "tolerance"
                yield (
                    f"{self._case.names[i]} is negative ({low:.3g}) at t = "
                    f"{self._integrator.t:.6g}. If the model does not allow that, use a smaller "
                    f"time.{key}."
                )
