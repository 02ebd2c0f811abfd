"""Runs the model, and gives its prediction for every row of the observations.

A row's prediction is a weighted sum of the model's expression over some *samples*. A sample is one
cell at one time. A point has a sample in each of the nearest cells, and a region in each cell that
it touches. A row that accumulates has each sample twice: at its own time, and with the opposite
weight at the time before. Each rank holds the samples in its own block.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from parsim.array_types import Array
from parsim.errors import RunError
from parsim.expressions import symbols as sym
from parsim.expressions.evaluate import evaluate, program
from parsim.fields.landscape import Landscape
from parsim.fitting.formulas import ColumnValue, ObservedModel
from parsim.fitting.observations import Observations
from parsim.fitting.problem import FitProblem
from parsim.fitting.stops import FitStopped
from parsim.operators.formulas import Formulas
from parsim.parallel.collective import Comm
from parsim.regions import cell_indices
from parsim.schedule import reached
from parsim.simulation.launching.launch import set_up
from parsim.simulation.loop import drive
from parsim.simulation.observer import Observer, Pace
from parsim.simulation.observers.warnings import Warnings
from parsim.simulation.progress import Reporter
from parsim.stepping.trajectory import Trajectory


@dataclass(frozen=True)
class Samples:
    """The samples of one table on one block, in the order of time.

    Those at the run's k-th time are from `starts[k]` up to `starts[k + 1]`.
    """

    rows: np.ndarray
    cells: np.ndarray
    weights: Array
    starts: list[int]
    columns: dict[Any, Array]

    @classmethod
    def of(cls, rows: Observations, weights: sparse.csr_matrix, times: Array) -> "Samples":
        """`weights` is indexed [place, cell of the block], and `times` are all the run's."""
        entries = weights[rows.place_numbers].tocoo()
        row, cell, weight, when = entries.row, entries.col, entries.data, rows.times[entries.row]
        if rows.since is not None:
            when, weight = np.append(when, rows.since[row]), np.append(weight, -weight)
            row, cell = np.tile(row, 2), np.tile(cell, 2)
        order = np.argsort(when, kind="stable")
        starts = [*np.searchsorted(when[order], times).tolist(), order.size]
        columns = {ColumnValue(name): each[row[order]] for name, each in rows.columns.items()}
        return cls(row[order], cell[order].astype(np.int64), weight[order], starts, columns)


def _weights_in_block(rows: Observations, landscape: Landscape) -> tuple[sparse.csr_matrix, Array]:
    """Returns the weights [place, cell of this block] in the habitat, and each place's whole sum.

    A model that is one number is read in a single cell. All ranks must call together.
    """
    block, domain = landscape.block, landscape.case.domain
    if rows.places.is_everywhere:
        live = np.ones(1) if landscape.live is None else landscape.live
        is_first = block.comm.allgather(bool(live.any())).index(True) == block.comm.rank
        weights = sparse.csr_matrix(([1.0 * is_first], ([0], [live.argmax()])), (1, block.size))
    else:
        own = np.ravel_multi_index(np.broadcast_arrays(*cell_indices(block.region)), domain.shape)
        weights = rows.places.weights(domain)[:, own.ravel()]
        if landscape.inside is not None:
            weights = weights @ sparse.diags(landscape.inside)
    weights.eliminate_zeros()
    sums = block.global_sum(np.asarray(weights.sum(axis=1), float).ravel())
    if rows.places.shapes is None:
        weights = sparse.diags(1 / np.where(sums > 0, sums, 1.0)) @ weights
    return weights.tocsr(), sums


class Readings(NamedTuple):
    """What one run gave: for each table an array [reading, sample], and the count of its steps."""

    model: ObservedModel
    values: list[Array]
    steps: int


class SampleReader(Observer):
    """Lands the run on each time of the observations, and keeps the readings of the samples."""

    def __init__(
        self,
        trajectory: Trajectory,
        times: Array,
        tables: Sequence[tuple[tuple[Any, ...], Samples]],
    ) -> None:
        super().__init__(trajectory)
        self._times, self._tables, self._next = times.tolist(), tables, 0
        self.values = [np.empty((len(readings), each.rows.size)) for readings, each in tables]
        landscape = self._integrator.system.landscape.with_own_nonlocal_fields()
        expressions = [reading for readings, _ in tables for reading in readings]
        self._formulas = Formulas(landscape, self._integrator.u, expressions)

    def next_time(self) -> float:
        return self._times[self._next] if self._next < len(self._times) else np.inf

    def begin(self) -> None:
        self.observe(None)

    def observe(self, pace: Pace | None) -> None:
        t, u, formulas = self._integrator.t, self._integrator.u, self._formulas
        while reached(t, self.next_time()):
            formulas.stand_at(t, after_events=True)
            formulas.nonlocal_fields.update(t, u)
            for (readings, samples), out in zip(self._tables, self.values, strict=True):
                due = slice(*samples.starts[self._next : self._next + 2])
                known = formulas.landscape.values_at(samples.cells[due], t, u)
                found = program(readings, tuple(known))(*known.values())
                for row, values in zip(out, found, strict=True):
                    row[due] = values
            self._next += 1


class StepBudget(Observer):
    """Fails a run that takes too many steps, and gives up one when the fit is to stop."""

    def __init__(self, trajectory: Trajectory, budget: int, must_stop: Callable[[], bool]) -> None:
        super().__init__(trajectory)
        self._budget, self._must_stop = budget, must_stop

    def most_steps(self) -> int:
        return self._budget + 1 - self._integrator.steps

    def observe(self, pace: Pace) -> None:
        if self._integrator.steps > self._budget:
            raise RunError(
                f"it used up its budget of {self._budget} steps by t = {self._integrator.t:.6g}."
            )
        if self._block.global_max(np.array([float(self._must_stop())]))[0]:
            raise FitStopped


class WarningList(Reporter):
    """Keeps a run's warnings, where a `Reporter` would print them."""

    def __init__(self) -> None:
        super().__init__(None, speaks=False, quiet=True)
        self.texts: list[str] = []

    def warn(self, text: str) -> None:
        self.texts.append(text)


class Predictor:
    """Predicts some tables of rows. All ranks of `comm` must call each method together.

    `settings` change the case's numerics. `observations` holds the rows that are in the habitat,
    and those alone are predicted. The last run is kept, and serves again if the parameters
    that have changed appear only in the formulas of the observations.
    """

    def __init__(
        self,
        problem: FitProblem,
        observations: Sequence[Observations],
        settings: Mapping[str, Any],
        comm: Comm,
        must_stop: Callable[[], bool],
    ) -> None:
        self._problem, self._settings, self._comm = problem, settings, comm
        self._must_stop, self._model = must_stop, problem.model_with(settings)
        self._samples: dict[str, list[Samples]] = {}
        self._last: tuple[dict[str, float], Readings] | None = None
        with ExitStack() as cleanup:
            landscape = set_up(self._model.case, comm, cleanup).integrator.system.landscape
            sums = [_weights_in_block(each, landscape)[1] for each in observations]
        self.observations = [
            each.only(own[each.place_numbers] > 0)
            for each, own in zip(observations, sums, strict=True)
        ]
        lists = (when for each in self.observations for when in (each.times, each.since))
        self._times = np.unique(np.concatenate([each for each in lists if each is not None]))

    def of_run(self, values: Mapping[str, float]) -> dict[str, float]:
        """Returns those of the values on which a run depends."""
        return {k: value for k, value in values.items() if k in self._model.parameters_of_run}

    def _model_at(self, values: Mapping[str, float]) -> ObservedModel:
        if self._model.frozen & set(values):
            changes = {f"parameters.{name}": value for name, value in values.items()}
            return self._problem.model_with({**self._settings, **changes})
        return self._model.with_parameters(values)

    def _samples_in(self, landscape: Landscape) -> list[Samples]:
        """A parameter can change how the grid is split, so the samples are kept for each split."""
        if (split := repr(landscape.block.layout.regions)) not in self._samples:
            self._samples[split] = [
                Samples.of(each, _weights_in_block(each, landscape)[0], self._times)
                for each in self.observations
            ]
        return self._samples[split]

    def run(
        self, values: Mapping[str, float], budget: int, warnings: WarningList | None = None
    ) -> Readings:
        """Returns the readings at these values. With `warnings`, the run checks itself as usual."""
        values = self.of_run(values)
        if self._last and self._last[0] == values and not warnings:
            return self._last[1]
        self._last, model = None, self._model_at(values)
        time = replace(model.case.time, end=float(self._times.max(initial=0.0)))
        with ExitStack() as cleanup:
            trajectory = set_up(replace(model.case, time=time, notes=()), self._comm, cleanup)
            self._in_use = self._samples_in(trajectory.integrator.system.landscape)
            readings = (model.formulas[each.name].readings for each in self.observations)
            tables = list(zip(readings, self._in_use, strict=True))
            reader = SampleReader(trajectory, self._times, tables)
            observers = [reader, StepBudget(trajectory, budget, self._must_stop)]
            drive(trajectory, observers + ([Warnings(trajectory, warnings)] if warnings else []))
        self._last = values, Readings(model, reader.values, trajectory.integrator.steps)
        return self._last[1]

    def predict(self, values: Mapping[str, float], budget: int) -> tuple[list[Array], dict]:
        """Returns each table's predictions, and the value of every parameter by its symbol."""
        model, readings, _ = self.run(values, budget)
        every = {**model.case.parameters, **values}.values()
        parameters = {sym.parameter(k): value for k, value in enumerate(every)}
        found = []
        for rows, samples, own in zip(self.observations, self._in_use, readings, strict=True):
            formulas = model.formulas[rows.name]
            known = parameters | samples.columns | dict(zip(formulas.readings, own, strict=True))
            terms = samples.weights * evaluate(formulas.model, known)
            sums = np.bincount(samples.rows, terms, rows.data.size).astype(float)
            found.append(self._comm.allreduce(sums) if self._comm.size > 1 else sums)
        return found, parameters
