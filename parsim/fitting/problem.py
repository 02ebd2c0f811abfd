"""Reads all that a fit needs from a case, and refuses a case that cannot be fitted."""

import copy
import hashlib
import json
from collections.abc import Mapping
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from parsim.array_types import Array
from parsim.casefile import loading
from parsim.casefile.build import build
from parsim.errors import InputError
from parsim.expressions import symbols as sym
from parsim.expressions.evaluate import evaluate
from parsim.fields.sampler import Sampler
from parsim.fitting.distributions import Binomial, Normal
from parsim.fitting.formulas import PREDICTION, ColumnValue, ObservedModel, read_model
from parsim.fitting.observations import ObservationFile, Observations
from parsim.fitting.parameters import FittedParameter, read_parameters
from parsim.inputs.files import content_name
from parsim.inputs.tables.cells import TableError
from parsim.model.case import Case
from parsim.model.roles import Role
from parsim.model.source import Key, Source

# An sd that the case does not give is sought between these multiples of the data's magnitude.
_SD_RANGE = (1e-10, 1e6)
_MOST_OUTLINED = 4_000_000  # A picture shows the coast of a grid with up to so many cells.


def _refuse_chance(case: Case) -> None:
    """Refuses what makes one run a sample among many, or ends it before the last row."""
    remedy = (
        "A fit needs a model without chance. Remove it, and let `distribution` carry the noise."
    )
    for i in case.noisy:
        raise case.error(f"species.{case.names[i]}.noise", f"noise cannot be fitted. {remedy}")
    for key, formula in case.formulas(Role.EVENT):
        if formula.has(sym.Draw):
            raise case.source.error(key, f"a random draw cannot be fitted. {remedy}")
    for number, event in enumerate(case.events, 1):
        if event.stops:
            raise case.error(f"events.{number}.stop", "a fit must reach every row. Remove this.")


def row_values(rows: Observations) -> dict[Any, Any]:
    """Returns the rows' columns and times by their symbols, for `sd`, `size` or `trials`."""
    columns = {ColumnValue(name): values for name, values in rows.columns.items()}
    return {**columns, sym.TIME: rows.times}


class FitProblem:
    """A case with its unknowns and its data.

    Attributes:
        case: The case as its user wrote it.
        parameters: The unknowns. A *point* is an array with the position of each of them.
        observations: The tables of data.
        model: The case as a fit runs it, at the starting values.
    """

    def __init__(self, source: Source) -> None:
        self.case, names = build(copy.deepcopy(source))
        raw = self.case.source
        self.parameters = read_parameters(raw, names)
        if not raw.get(("observations",)):
            raise raw.error(
                ("observations",),
                "there are no data. Add a table such as [observations.counts], with a `file`, a "
                "`column` and a `model`.",
            )
        _refuse_chance(self.case)
        files = {
            name: ObservationFile(self.case, names, name) for name in raw.table["observations"]
        }
        self._columns = {name: each.columns for name, each in files.items()}
        # A fit writes no snapshots, so it spares its runs the work for them.
        self._source = copy.deepcopy(raw)
        self._source.added_by_settings.clear()
        for table in ("output", "analysis"):
            self._source.table.pop(table, None)
        self.model = self.model_with({})
        self.observations = [
            each.rows(self.model.formulas[name].is_one_number) for name, each in files.items()
        ]
        self._refuse_moving_domain()
        for rows in self.observations:
            if rows.kind is Binomial:
                with files[rows.name].reporting():
                    self._check_trials(rows)
            elif issubclass(rows.kind, Normal) and self.model.formulas[rows.name].shape is None:
                low, high = (each * rows.kind.size_of(rows.data) for each in _SD_RANGE)
                name = f"observations.{rows.name}.sd"
                self.parameters.append(FittedParameter(name, low, high, sd_of=rows.name))

    def model_with(self, settings: Mapping[str, Any]) -> ObservedModel:
        """Reads the case anew, with some keys changed."""
        return read_model(loading.overridden(self._source, settings), self._columns)

    def _symbol(self, parameter: FittedParameter) -> Any:
        return sym.parameter(list(self.case.parameters).index(parameter.name))

    def _has_fitted_parameter(self, formula: Any) -> bool:
        return formula.has(*(self._symbol(each) for each in self.parameters if not each.sd_of))

    def _refuse_moving_domain(self) -> None:
        """The same rows must count in every run, so the domain and the habitat must stay put."""
        domain = self.case.domain
        for each in self.parameters:
            moves = domain.habitat is not None and domain.habitat.has(self._symbol(each))
            for end in (each.low, each.high) if each.name in self.model.frozen else ():
                try:
                    other = self.model_with({f"parameters.{each.name}": end}).case.domain
                except InputError:
                    continue
                moves |= (other.bounds, other.cells) != (domain.bounds, domain.cells)
            if moves:
                raise self.case.source.error(
                    ("fit", each.name),
                    "this parameter changes the domain or the habitat, and so which rows count. "
                    "Fix its value, or let it act through a rate.",
                )

    def _check_trials(self, rows: Observations) -> None:
        formula, trials = self.model.formulas[rows.name].shape, np.ones(rows.data.size)
        if formula is not None:
            if formula.has(PREDICTION) or self._has_fitted_parameter(formula):
                raise self.case.source.error(
                    ("observations", rows.name, "trials"),
                    "the number of trials must be known. Use a column or a fixed number.",
                )
            trials *= evaluate(formula, self.model.case.parameter_values | row_values(rows))
        if (is_faulty := ~(rows.data <= trials) | (trials % 1 != 0)).any():
            k = is_faulty.argmax()
            raise TableError(
                f"line {rows.lines[k]}: {rows.data[k]:g} successes in {trials[k]:g} trial(s) "
                "cannot be. Correct the row, or set `trials` to the column with their number."
            )

    def fits_scatter(self, name: str) -> bool:
        """Returns whether the sd or the size of a table is estimated."""
        if (shape := self.model.formulas[name].shape) is None:
            return any(each.sd_of == name for each in self.parameters)
        return self._has_fitted_parameter(shape)

    @property
    def start(self) -> Array:
        return np.array([each.position(each.start) for each in self.parameters])

    def values(self, point: Array) -> dict[str, float]:
        """Returns the values that a point gives to the case's parameters."""
        pairs = zip(self.parameters, point, strict=True)
        return {each.name: each.value(position) for each, position in pairs if not each.sd_of}

    def outline(self) -> np.ndarray | None:
        """Returns where the habitat is, for a map. It is None if there is no such map to draw."""
        domain = self.case.domain
        if domain.ndim != 2 or domain.habitat is None or domain.size > _MOST_OUTLINED:
            return None
        with ExitStack() as open_files:
            return Sampler(self.case, open_files).inside(tuple(slice(0, n) for n in domain.shape))

    @property
    def notes(self) -> list[str]:
        return [*self.case.notes, *(note for each in self.observations for note in each.notes)]

    @cached_property
    def files(self) -> dict[Key, tuple[Path, str]]:
        """The files that the fit reads, in the form of `Case.files`."""
        keys = [
            ("observations", each.name, *key)
            for each in self.observations
            for key in (("file",), ("regions", "file"))
        ]
        paths = {key: Path(path) for key in keys if (path := self.case.source.get(key))}
        return self.case.files | {key: (path, content_name(path)) for key, path in paths.items()}

    @cached_property
    def fingerprint(self) -> str:
        """A digest of all that the likelihood depends on. Files count by their content."""
        tables = {k: v for k, v in self._source.table.items() if k not in ("title", "fit")}
        ranges = [(each.name, each.low, each.high) for each in self.parameters]
        text = json.dumps([tables, ranges], default=str)
        for path, name in self.files.values():
            text = text.replace(json.dumps(str(path)), name)
        return hashlib.sha256(text.encode()).hexdigest()
