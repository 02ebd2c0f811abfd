"""Collects each parameter's estimate, interval and errors, and says what is amiss with them."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from parsim.analysis.spatial.second_grid import SecondGrid
from parsim.array_types import Array
from parsim.fitting.curvature import Curvature
from parsim.fitting.parameters import FittedParameter
from parsim.fitting.profiles import Z95, ProfileSide
from parsim.fitting.report import Estimate
from parsim.fitting.search import Optimum

# Two searches have ended at different optima if -log L differs by this much, or if they are so
# many standard errors apart and also this share of a value.
_OTHER_VALUE, _OTHER_PLACE, _OTHER_SHARE = 0.1, 4.0, 0.01
# A standard error is withheld if its profile's interval is this many times as wide as it implies.
_BELIED = 10.0
# A search has stalled if a Newton step would still gain this much log-likelihood.
_STALLED = 0.1
# The grid's error gets a warning if it is this share of half the interval.
_GRID_SHARE = 0.25
_ORDER_IN_SPACE = 2


class Estimates:
    """What the stages of a fit have found about the parameters.

    `profiles` is empty unless the intervals come from them. `second` is another grid with the best
    point on it, if there is one.
    """

    def __init__(
        self,
        parameters: Sequence[FittedParameter],
        best: Optimum,
        curvature: Curvature,
        method: str,
        profiles: Sequence[tuple[ProfileSide, ProfileSide]],
        second: tuple[SecondGrid, Array] | None,
    ) -> None:
        self._parameters, self._best, self._curvature = parameters, best, curvature
        self._method, self._profiles, self._second = method, profiles, second
        self.by_name = {each.name: self._estimate(k) for k, each in enumerate(parameters)}

    def _error(self, k: int) -> float | None:
        """Returns the standard error of a position."""
        if not self._curvature.has_error[k]:
            return None
        error = math.sqrt(self._curvature.covariance[k, k])
        ends = [side.end for side in self._profiles[k]] if self._profiles else []
        reach = max((abs(end - self._best.point[k]) for end in ends if end is not None), default=0)
        return error if reach < _BELIED * Z95 * error else None

    def _ends(self, k: int) -> list[float | None]:
        if self._profiles:
            # Within a combination, it is not the data that stop a profile at another's bound.
            is_combined = self._is_combined(k)
            return [None if is_combined and s.leans_on_range else s.end for s in self._profiles[k]]
        if self._method == "none" or (error := self._error(k)) is None:
            return [None, None]
        ends = (self._best.point[k] + sign * Z95 * error for sign in (-1, 1))
        return [end if 0 <= end <= 1 else None for end in ends]

    def _estimate(self, k: int) -> Estimate:
        own, position, error = self._parameters[k], self._best.point[k], self._error(k)
        value, grid_error = own.value(position), None
        is_told = not self._curvature.is_flat[k] and not self._is_combined(k)
        if self._second and is_told:
            grid, point = self._second
            grid_error = grid.error(value, own.value(point[k]), _ORDER_IN_SPACE)
        ends = [None if end is None else own.value(end) for end in self._ends(k)]
        sides = self._profiles[k] if self._profiles else ()
        profile = [(position, 0.0), *(each for side in sides for each in side.points)]
        return Estimate(
            value=value,
            interval=None if self._method == "none" else ends,
            standard_error=None if error is None else error * own.stretch(position),
            grid_error=grid_error,
            range=[own.low, own.high],
            profile=[[own.value(at), rise] for at, rise in sorted(profile)] if sides else [],
        )

    def _is_combined(self, k: int) -> bool:
        return any(k in group for group in self._curvature.combinations)

    def _listed(self, point: Array, among: Sequence[int]) -> str:
        own = [(self._parameters[k], point[k]) for k in among]
        return ", ".join(f"{each.name} = {each.value(position):.4g}" for each, position in own)

    def _own_warning(self, k: int) -> str:
        """Returns the first thing that is amiss with one parameter, or an empty text."""
        own, estimate = self._parameters[k], self.by_name[self._parameters[k].name]
        if self._curvature.is_flat[k]:
            return (
                f"{own.name} has no slope: a small change in it changes no prediction, so the "
                "search cannot move it, and its estimate is rough at best. If it stands in a "
                'condition such as "x < p", write a smooth step, such as "1/(1 + exp((x - p)/w))".'
            )
        if self._is_combined(k) or own.sd_of:
            return ""
        if self._best.at_end[k]:
            side = "upper" if self._best.point[k] > 0.5 else "lower"
            return (
                f"{own.name} is at its {side} bound, {estimate.value:g}, and the data would take "
                f"it further. Widen fit.{own.name}, unless that value is a true limit."
            )
        if self._profiles and any(side.is_cut_short for side in self._profiles[k]):
            return (
                f"the profile of {own.name} could not be followed to its end, as when runs fail "
                "there, so its interval is left open."
            )
        if estimate.interval and None in estimate.interval:
            ends = zip(("below", "above"), estimate.interval, strict=True)
            sides = " or ".join(side for side, end in ends if end is None)
            return (
                f"the data do not bound {own.name} from {sides}, within its range from "
                f"{own.low:g} to {own.high:g}. Widen it, unless that end is a true limit."
            )
        return ""

    def _grid_warnings(self) -> Iterator[str]:
        moved = []
        for k, (name, each) in enumerate(self.by_name.items()):
            halves = [abs(end - each.value) for end in each.interval or () if end is not None]
            half = np.mean(halves) if halves else Z95 * (each.standard_error or math.inf)
            if (each.grid_error or 0.0) > _GRID_SHARE * half and not self._parameters[k].sd_of:
                moved.append((k, f"{each.grid_error:.2g} for {name}"))
        if moved and self._second:
            grid, point = self._second
            yield (
                f"the grid moves the estimates by a good part of their intervals, or more. With "
                f"{' × '.join(map(str, grid.cells))} cells, the fit gives "
                f"{self._listed(point, [k for k, _ in moved])}. So the error of the case's grid "
                f"is about {', '.join(text for _, text in moved)}. Use a finer grid."
            )

    def _other_optima(self, ends: Sequence[Optimum]) -> Iterator[str]:
        """Compares the ends of the starts with the best of them, which had the same numerics."""
        first = min(ends, key=lambda each: each.value)
        told = np.flatnonzero(self._curvature.has_error)
        errors = np.sqrt(np.diag(self._curvature.covariance))[told]
        sizes = np.array([self._parameters[k].size(first.point[k]) for k in told])

        def is_elsewhere(end: Optimum, best: Optimum) -> bool:
            distances = abs(end.point - best.point)[told]
            return bool((distances > np.maximum(_OTHER_PLACE * errors, _OTHER_SHARE * sizes)).any())

        others = [
            each
            for each in ends
            if each.value > first.value + _OTHER_VALUE or is_elsewhere(each, first)
        ]
        if others:
            rival = min(others, key=lambda each: each.value)
            rise = rival.value - first.value
            verdict = f"is worse by {rise:.3g} in log-likelihood"
            if rise < Z95**2 / 2:
                verdict = "fits about as well, and the intervals may leave it out"
            listed = self._listed(rival.point, range(rival.point.size))
            yield (
                f"the starts end at different optima: {len(ends) - len(others)} of {len(ends)} "
                f"reached the best. The next, with {listed}, {verdict}. A better one may exist, "
                "so try more --starts."
            )

    def warnings(self, ends_of_starts: Sequence[Optimum]) -> Iterator[str]:
        if (gain := self._best.gain()) > _STALLED:
            yield (
                f"the search stalled with about {gain:.2g} of log-likelihood still to gain, so "
                "the estimates may not be the best. The model may not be smooth in its "
                "parameters, or runs may fail nearby. Try other starts, and give a rate whose "
                "size you do not know a positive range, which is searched by its logarithm."
            )
        if not (self._curvature.is_quadratic or self._profiles):
            yield (
                "the likelihood is far from quadratic at the estimate, as where it has a jump or "
                "a curved ridge, so the standard errors mislead. Use --intervals profile."
            )
        yield from self._other_optima(ends_of_starts)
        for group in self._curvature.combinations:
            *others, last = (self._parameters[k].name for k in group)
            yield (
                f"{', '.join(others)} and {last} can be told only together: a change in one is "
                "made up by the rest, so their single estimates mean little. Fix one of them, or "
                "add data that separate them."
            )
        yield from filter(None, map(self._own_warning, range(len(self._parameters))))
        yield from self._grid_warnings()
