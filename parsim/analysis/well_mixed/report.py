"""Puts together the whole well-mixed analysis of a case. `parsim.analyse` is defined here."""

import math
import os
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from parsim.analysis import patterns
from parsim.analysis.well_mixed import equilibria, regions
from parsim.analysis.well_mixed.dispersion import Dispersion
from parsim.analysis.well_mixed.model import WellMixed
from parsim.analysis.well_mixed.next_generation import next_generation
from parsim.analysis.well_mixed.scope import BeyondAnalysis
from parsim.analysis.well_mixed.thresholds import Scan
from parsim.analysis.well_mixed.time_limit import within_limit
from parsim.casefile.build import CaseLike, load
from parsim.casefile.loading import Settings
from parsim.diagnostics import resolution
from parsim.errors import InputError
from parsim.expressions.syntax import canonical
from parsim.storage.folder import RunFolder
from parsim.storage.reading import SavedRun

Ranges = Mapping[str, tuple[float, float]]


def analyse(
    case: CaseLike, settings: Settings = (), *, vary: Ranges | None = None
) -> dict[str, Any]:
    """Finds a case's uniform equilibria, their stability, the patterns that they form, and R0.

    This analyses the equations and takes no steps, so it needs no MPI. Rates that vary by place or
    time are taken at one place and time, which the result lists under "assumptions". For a whole
    landscape, use `parsim.invasion` or `parsim.steady`.

    Args:
        case: Anything that `parsim.load` accepts. If it is a run's folder, the patterns in the
            run's last snapshot are measured too.
        settings: Keys to override, such as {"parameters.beta": 46}.
        vary: Ranges of parameters, such as {"beta": (0, 50)}. With one, the thresholds along it are
            found. With two, the plane is divided into regions by their behaviour.

    Returns:
        The dict that `parsim analyse --json` prints. docs/reports.md describes every key.

        - "equilibria" lists the non-negative equilibria. Each has its "state" by species, whether
          it is "stable", its "type", its "eigenvalues", and its fastest wave under "turing".
        - "complete" is true if that list is proven to be complete.
        - "R0" is the basic reproduction number, or None if the case lists no new infections.
        - "warnings" lists reasons to doubt or qualify the results.
        - "thresholds", "map" and "patterns" are there if the arguments ask for them.

    Raises:
        InputError: The case is not valid, or this analysis cannot treat its equations.

    Example:
        >>> report = parsim.analyse("examples/fisher-front")
        >>> [(each["state"], each["stable"]) for each in report["equilibria"]]
        [({'u': 0.0}, False), ({'u': 1.0}, True)]
    """
    return Analysis(case, settings, vary or {}).report()


class Analysis:
    """The analysis of one case. If the case is named by a run's folder, it holds that run too."""

    def __init__(self, case: CaseLike, settings: Settings = (), vary: Ranges | None = None) -> None:
        self.case, self._ranges = load(case, settings), _checked(vary or {})
        folder = RunFolder(case) if isinstance(case, str | os.PathLike) else None
        self.run = SavedRun(folder.path) if folder and folder.snapshots() else None

    @cached_property
    def model(self) -> WellMixed:
        with np.errstate(all="ignore"), within_limit(self.case):
            return WellMixed(self.case, [name for name, _, _ in self._ranges])

    @cached_property
    def dispersion(self) -> Dispersion:
        return Dispersion(self.model)

    @np.errstate(all="ignore")
    def report(self) -> dict[str, Any]:
        """Returns the report as plain data.

        If the equations are beyond the analysis but there is a run, it holds the run's patterns
        alone.
        """
        try:
            return self._whole_report()
        except BeyondAnalysis as reason:
            problem = (
                f"analyse cannot treat these equations: {reason}. Run the case; `parsim invasion` "
                "tells whether a species persists."
            )
            if self.run is None or self._ranges:
                raise self.case.error(
                    "events" if self.case.events else "species", problem
                ) from None
        report = {"title": self.case.title, "species": list(self.case.names), "warnings": [problem]}
        measured = {"patterns": patterns.measure(self.run), "predicted_wavelength": None}
        return strict(report | measured)

    def _whole_report(self) -> dict[str, Any]:
        """Runs each part of the analysis that applies, and collects the results and
        the warnings.
        """
        model, ranges = self.model, self._ranges
        with within_limit(self.case):
            found, complete = equilibria.find(model)
            for entry in found:
                entry["turing"] = {"unstable": False, "k": None, "growth": None}
                if not entry["singular"]:
                    state = model.state_of(entry["state"])
                    entry["turing"] = self.dispersion.describe(state, entry["stable"])
            generation = next_generation(model, found) if self.case.new_infections else None
        warnings = [
            text for e in found for text in resolution.pattern_warnings(self.case, e["turing"])
        ]
        if generation and (model.is_heterogeneous or not self.case.domain.walls.lose_nothing):
            warnings.append(
                "this R0 is local: it is for one place and one time. Rates vary here by place or "
                "time, or walls take a toll, so it does not decide whether the infection persists. "
                "That may happen with R0 below 1, or fail above it. `parsim invasion` gives the "
                "R0 of the landscape."
            )
        elif model.is_heterogeneous or not self.case.domain.walls.lose_nothing:
            warnings.append(
                "this is for one uniform place and time. For the landscape as it is, `parsim "
                "invasion` tells what persists, and `parsim steady` finds its steady states."
            )
        report = {
            "title": self.case.title,
            "species": list(self.case.names),
            "assumptions": self.model.assumptions,
            "conserved": [
                {"weights": {n: c for n, c in model.named(law).items() if c}, "total": float(total)}
                for law, total in zip(model.laws, model.totals, strict=True)
                if law[model.shown].any()
            ],
            "counters": [self.case.names[i] for i in model.counters],
            "generation": model.generation,
            "complete": complete,
            "equilibria": found,
            "R0": generation and generation["R0"],
            "next_generation": generation,
            "warnings": list(dict.fromkeys(warnings)),
        }
        if len(ranges) == 1:
            report["thresholds"] = Scan(self.dispersion, *ranges[0]).run()
        if len(ranges) == 2:
            report["map"] = regions.region_map(self.dispersion, *ranges)
        if self.run:
            report["patterns"] = patterns.measure(self.run)
            report["predicted_wavelength"] = self._predicted_wavelength(found, self.run)
        return strict(report)

    def _predicted_wavelength(self, found: list[dict[str, Any]], run: SavedRun) -> float | None:
        """Returns the wavelength for the Turing-unstable equilibrium nearest to the run's final
        means.
        """
        window, typical = run.window(200), self.model.typical
        means = np.array([np.nanmean(run.field(name, -1, window)) for name in self.case.names])

        def distance(entry: dict[str, Any]) -> float:
            gaps = (self.model.state_of(entry["state"]) - means) / np.maximum(abs(means), typical)
            return float(np.linalg.norm(gaps[self.model.shown]))

        nearest = min((e for e in found if e["turing"]["unstable"]), key=distance, default=None)
        return None if nearest is None else nearest["turing"]["wavelength"]


def _checked(vary: Ranges) -> list[regions.ParameterRange]:
    if len(vary) > 2:
        raise InputError("--vary: give one parameter for thresholds, or two for a region map.")
    for name, (low, high) in vary.items():
        if not -math.inf < low < high < math.inf:
            raise InputError(f"--vary {name}: give a finite range, with the lower end first.")
    return [
        (canonical(name).removeprefix("parameters."), low, high)
        for name, (low, high) in vary.items()
    ]


def strict(value: Any) -> Any:
    """Converts nested data to what JSON allows. A number that is not finite becomes None."""
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [strict(item) for item in value]
    if isinstance(value, float):
        return float(value) + 0.0 if math.isfinite(value) else None
    return value
