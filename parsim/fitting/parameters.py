"""Reads the table [fit]: the parameters to estimate, with their ranges and priors.

All searches work in the unit cube. A parameter's position there is 0 at the low end of its range
and 1 at the high end. It is linear in the logarithm if the range is positive, and otherwise in the
value.
"""

import math
import re
from dataclasses import dataclass
from typing import NamedTuple

from parsim.casefile.namespace import Namespace
from parsim.errors import suggestion
from parsim.model.source import Key, Source

# A value is the low end plus an offset, so one within this share of that end is 0 but for rounding.
_ROUNDING = 1e-14
_PRIOR_ARGUMENTS = {"normal": 2, "lognormal": 2, "exponential": 1}
_PRIOR = re.compile(r"\s*(\w+)\s*\((.*)\)\s*")


class Prior(NamedTuple):
    """A prior density of a parameter's own value, which is cut off at the ends of its range."""

    family: str
    arguments: tuple[float, ...]

    def log_density(self, value: float) -> float:
        """Returns the logarithm of the density, up to a constant."""
        if self.family == "exponential":
            return -self.arguments[0] * value
        centre, sd = self.arguments
        if self.family == "normal":
            return -0.5 * ((value - centre) / sd) ** 2
        if value <= 0:
            return -math.inf
        return -0.5 * ((math.log(value) - centre) / sd) ** 2 - math.log(value)


@dataclass(frozen=True)
class FittedParameter:
    """One unknown of a fit.

    `sd_of` names the observations whose standard deviation this is, if the case gives them none.
    Such an unknown has no start, since its best value follows from the residuals.
    """

    name: str
    low: float
    high: float
    start: float = math.nan
    prior: Prior | None = None
    sd_of: str = ""

    @property
    def is_logarithmic(self) -> bool:
        return self.low > 0

    @property
    def _span(self) -> float:
        return math.log(self.high / self.low) if self.is_logarithmic else self.high - self.low

    def value(self, position: float) -> float:
        if position == 1:
            return self.high
        offset = float(position) * self._span
        return self.low * math.exp(offset) if self.is_logarithmic else self.low + offset

    def position(self, value: float) -> float:
        offset = math.log(value / self.low) if self.is_logarithmic else value - self.low
        return offset / self._span

    def stretch(self, position: float) -> float:
        """Returns the derivative of the value by the position."""
        return self._span * (self.value(position) if self.is_logarithmic else 1.0)

    def size(self, position: float) -> float:
        """Returns the change of position that would about double the value, but at most 1.

        It is the unit in which a change is small or large. A rate of 10⁻⁸ in the range from 0 to 1
        has a tiny one. The value 0 has none of its own, and gets that of its start, or else 1.
        """
        magnitude = 1.0 if self.is_logarithmic else abs(self.value(position))
        if magnitude <= _ROUNDING * abs(self.low) and not self.is_logarithmic:
            magnitude = abs(self.start)
        return min(1.0, magnitude / self._span) or 1.0

    def log_prior(self, position: float) -> float:
        """Returns the log of the prior's density by position. Without a prior, that is flat."""
        if not self.prior:
            return 0.0
        return self.prior.log_density(self.value(position)) + math.log(self.stretch(position))


def _read_prior(raw: Source, names: Namespace, key: Key, low: float) -> Prior:
    written = _PRIOR.fullmatch(str(raw.get(key)))
    if not written or len(written[2].split(",")) != _PRIOR_ARGUMENTS.get(written[1]):
        raise raw.error(
            key, 'write "normal(mean, sd)", "lognormal(mean of log, sd)" or "exponential(rate)".'
        )
    prior = Prior(written[1], tuple(names.constant(key, each) for each in written[2].split(",")))
    if prior.arguments[-1] <= 0:
        raise raw.error(key, f"its last argument is {prior.arguments[-1]:g}. Make it positive.")
    if low < 0 and prior.family != "normal":
        raise raw.error(key, "this prior has no negative values. Start the range at 0 or above.")
    return prior


def _read_range(raw: Source, names: Namespace, key: Key) -> tuple[float, float]:
    if not isinstance(ends := raw.get(key), list) or len(ends) != 2:
        raise raw.error(key, f"give the two ends of a range, as in {key[-1]} = [0.5, 5].")
    low, high = (names.constant(key, end) for end in ends)
    if not low < high:
        raise raw.error(key, f"the range runs from {low:g} to {high:g}. Put the lower end first.")
    return low, high


def _read_parameter(raw: Source, names: Namespace, name: str) -> FittedParameter:
    at = ("fit", name)
    if raw.get(("parameters", name)) is None:
        hint = suggestion(name, raw.get(("parameters",), {})) or "Give it a start in [parameters]."
        raise raw.error(at, f"there is no parameter '{name}'. {hint}")
    if name not in names.parameters:
        raise raw.error(
            at, f"{name} follows from other parameters. Fit those, or give it a number."
        )
    is_table = isinstance(raw.get(at), dict)
    for key in raw.get(at) if is_table else ():
        if key not in ("range", "prior"):
            raise raw.error((*at, key), "unknown key. The keys here are range and prior.")
    low, high = _read_range(raw, names, (*at, "range") if is_table else at)
    if not low <= (start := names.parameters[name]) <= high:
        raise raw.error(
            at,
            f"its start, parameters.{name} = {start:g}, is outside the range from {low:g} to "
            f"{high:g}. Change the start, or widen the range.",
        )
    has_prior = raw.get((*at, "prior")) is not None
    prior = _read_prior(raw, names, (*at, "prior"), low) if has_prior else None
    return FittedParameter(name, low, high, start, prior)


def read_parameters(raw: Source, names: Namespace) -> list[FittedParameter]:
    if not raw.get(("fit",)):
        raise raw.error(
            ("fit",), "nothing is to be fitted. Add a table [fit], with ranges as in r = [0.1, 5]."
        )
    return [_read_parameter(raw, names, name) for name in raw.table["fit"]]
