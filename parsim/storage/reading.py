"""This module reads a run's output piece by piece. It needs no MPI, and works during the run."""

import math
import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sympy import Expr

from parsim.array_types import Array, Region
from parsim.casefile.build import load
from parsim.casefile.namespace import Namespace
from parsim.errors import InputError
from parsim.expressions import symbols as sym
from parsim.expressions.evaluate import evaluate
from parsim.fields.map_reader import MapsAt
from parsim.fields.sampled_integrals import integral
from parsim.inputs import dates
from parsim.inputs.files import open_hdf5
from parsim.model.case import Case
from parsim.regions import slabs
from parsim.storage import snapshots, totals
from parsim.storage.folder import RunFolder


class SavedRun:
    """A run's folder, opened for reading.

    `files` and `times` list the snapshots that were there when it was opened. The folder may also
    hold the states of `steady` or `invasion`, whose snapshots name their own `fields`.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.folder = RunFolder(path)
        self.case = self.folder.load_case()
        self.files = self.folder.snapshots()
        if not self.files:
            raise InputError(f"{path}: the run has no snapshot yet. Wait for one, or resume it.")
        self.times = np.array([snapshots.time_of(file) for file in self.files])

        if "fields" in (labels := self._labels(0)):
            self.case = replace(self.case, time=replace(self.case.time, calendar=None))
            self.case = replace(
                self.case, output=replace(self.case.output, tracked={}, arrivals={})
            )
        self.fields = tuple(labels.get("fields", "").split()) or self.case.fields

    def _labels(self, snapshot: int) -> dict[str, Any]:
        with open_hdf5(self.files[snapshot]) as file:
            return dict(file.attrs)

    def case_at(self, snapshot: int) -> Case:
        """Returns the case of one snapshot.

        Along a branch, each state has its own value of a parameter, and perhaps its own domain.
        """
        if "parameter" not in (labels := self._labels(snapshot)):
            return self.case
        varied = load(self.case, {f"parameters.{labels['parameter']}": labels["value"]})
        return replace(varied, time=self.case.time, output=self.case.output)

    def nearest(self, time: float) -> int:
        return int(np.argmin(abs(self.times - time)))

    def at(self, wanted: Sequence[str]) -> list[int]:
        """Returns the numbers of the snapshots nearest to times or dates, as --times gives them."""
        found, calendar = [], self.case.time.calendar
        for text in wanted:
            try:
                when = dates.as_date(text)
                time = calendar.time(when) if calendar and when else float(text)
            except ValueError:
                raise InputError(
                    f"--times {text}: give numbers with commas between, or dates if the case has "
                    "time.origin."
                ) from None
            if not 0 <= time <= self.times[-1] * (1 + 1e-9):
                raise InputError(
                    f"--times {text}: {self.folder.path} has snapshots from 0 to "
                    f"{self.times[-1]:g}. Choose among those."
                )
            found.append(self.nearest(time))
        return found

    def label(self, snapshot: int) -> str:
        """Returns a snapshot's title: its date, its time, or the value of a branch's parameter."""
        if "fields" in (labels := self._labels(snapshot)):
            return (
                f"{labels['parameter']} = {labels['value']:.6g}" if "value" in labels else "at rest"
            )
        return self.case.time.date(time := self.times[snapshot])[:16] or f"t = {time:.6g}"

    def window(self, most_points: int | None = None) -> Region:
        """Returns the whole grid as a region, strided down to at most `most_points` along each
        axis.
        """
        return tuple(slice(0, n, math.ceil(n / (most_points or n))) for n in self.case.domain.shape)

    def read(self, name: str, snapshot: int, window: Region) -> Array:
        with open_hdf5(self.files[snapshot]) as file:
            return file[name][window]

    def inside(self, window: Region) -> NDArray[np.bool_] | bool:
        if self.case.domain.habitat is None:
            return True
        return self.read(self.case.free_name("habitat"), 0, window) > 0

    @cached_property
    def names(self) -> Namespace:
        """The names that a formula may use. Every field counts as a species here."""
        names = Namespace(self.case.source)
        names.scope.declared |= {name: sym.species(i) for i, name in enumerate(self.fields)}
        return names

    def field(self, formula: str, snapshot: int, window: Region) -> Array:
        """Evaluates a formula on a window of a snapshot, with NaN outside the habitat.

        The formula may use species, definitions, maps and totals, but no other nonlocal term.
        """
        expression = self.names.formula(formula)
        known: dict[Expr, float] = {}
        integrals = sym.nonlocal_terms([expression], sym.Integral)
        if expression.has(sym.Draw, sym.PointMass) or integrals != sym.nonlocal_terms([expression]):
            raise InputError(
                f"'{formula}' is not local. Leave out toward, average, grad, disperse, past, point "
                "and draws."
            )

        def sampled(operand: Expr, region: Region) -> tuple[Array, np.ndarray]:
            values = self._evaluated(operand, snapshot, region, known)
            return values, np.broadcast_to(self.inside(region), values.shape)

        for term in integrals:
            known[term] = integral(self.case_at(snapshot), term, sampled)
        field, inside = sampled(expression, window)
        return np.where(inside, field, np.nan)

    def _evaluated(
        self, expression: Expr, snapshot: int, window: Region, known: dict[Expr, float]
    ) -> Array:
        case = self.case_at(snapshot)
        points = np.ix_(*(case.domain.coordinates(axis, part) for axis, part in enumerate(window)))
        values = {
            **known,
            **case.parameter_values,
            sym.TIME: self.times[snapshot],
            **dict(zip(sym.COORDINATES, points, strict=False)),
        }
        for i in sym.indices([expression], sym.Density):
            values[sym.species(i)] = self.read(self.fields[i], snapshot, window)
        with ExitStack() as open_files:
            maps = MapsAt(case, sym.maps([expression]), self.times[snapshot], open_files)
            values |= maps.sample(window)
        return np.broadcast_to(evaluate(expression, values), np.broadcast(*points).shape)

    @cached_property
    def totals(self) -> dict[str, Array]:
        rows = totals.read(self.folder.totals, self.case)
        return dict(zip(totals.columns(self.case), rows.T, strict=True))

    @property
    def totals_times(self) -> Array:
        return self.totals[self.case.free_name("time")]

    @cached_property
    def area(self) -> float:
        """The habitat's size, which turns a total into a mean."""
        domain = self.case.domain
        if domain.habitat is None:
            return math.prod(domain.lengths)
        cells = 0.0
        for _, piece in slabs(self.window()):
            widths = np.ix_(*(domain.widths(axis)[part] for axis, part in enumerate(piece)))
            cells += float(np.sum(math.prod(widths) * self.inside(piece)))
        return cells * math.prod(domain.spacing)
