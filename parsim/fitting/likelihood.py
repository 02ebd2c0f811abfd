"""The negative log-likelihood of the data, with its gradient and its Fisher information.

Both come from the slopes of each row's distribution by the parameters, which are taken by forward
differences. Let J be the slopes of the centre's link or of the shape's logarithm, as
[row, parameter], with the scores s and the information w. Then

    gradient = -Σ Jᵀs,    information = Σ Jᵀ·diag(w)·J,

summed over the centre and the shape, and over the tables. That costs one run for each parameter on
which a run depends.
"""

import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from parsim.array_types import Array
from parsim.errors import ParsimError, RunError
from parsim.expressions.evaluate import evaluate
from parsim.fitting.distributions import Distribution
from parsim.fitting.formulas import PREDICTION
from parsim.fitting.journal import Journal, JournalEntry, key_of
from parsim.fitting.observations import Observations
from parsim.fitting.predictor import Predictor
from parsim.fitting.problem import FitProblem, row_values

# A run with wild parameters can fail in these ways. It is then counted, and stepped back from.
_FAILURES = (ParsimError, ArithmeticError, np.linalg.LinAlgError)
# Slopes are taken over this share of a value. It is far above the jitter of automatic steps.
_DIFFERENCE = 1e-4
# For a value near 0 that is too short. So if no prediction changes by 1e-7 of itself, the
# difference is made 300 times longer, up to `_DIFFERENCE` of the range.
_MEASURABLE, _LONGER = 1e-7, 300.0


class Variant(NamedTuple):
    """How the likelihood is computed.

    Attributes:
        settings: Keys of the case's numerics, each with its value.
        budget: The most steps that one run may take.
        rows: "fitted" for the rows up to `until`, "all", or "curves" for a dense row of times.
    """

    settings: tuple[tuple[str, Any], ...]
    budget: int = sys.maxsize - 1
    rows: str = "fitted"

    def changed(self, key: str, value: Any) -> "Variant":
        return self._replace(settings=tuple({**dict(self.settings), key: value}.items()))


class Slopes(NamedTuple):
    """The gradient of -log L by the positions of the parameters, and the Fisher information."""

    gradient: Array
    information: Array


class Likelihood:
    """Evaluates the likelihood at points of the unit cube, or looks the result up in the journal.

    A position of NaN for an estimated sd stands for its best value, which the residuals give.
    `on_progress` is called after each new evaluation, and may raise `FitStopped`.
    """

    def __init__(
        self,
        problem: FitProblem,
        variant: Variant,
        predictor: Predictor,
        journal: Journal,
        on_progress: Callable[[], None],
    ) -> None:
        self.problem, self.variant, self.predictor = problem, variant, predictor
        self._journal, self._on_progress = journal, on_progress
        self._sd_index = {each.sd_of: k for k, each in enumerate(problem.parameters) if each.sd_of}
        self._runs: dict[str, str] = {}

    @property
    def rows(self) -> int:
        return sum(each.data.size for each in self.predictor.observations)

    def _shape(self, rows: Observations, prediction: Array, known: dict, point: Array) -> Any:
        """Returns the sd, size or trials of each row. It enters the best sd in `point`."""
        if (k := self._sd_index.get(rows.name)) is not None:
            sd = self.problem.parameters[k]
            if math.isnan(point[k]):
                widest = rows.kind(rows.data, prediction, sd.high)
                best = sd.high * np.sqrt(np.mean(widest.residuals() ** 2))
                point[k] = sd.position(min(max(best, sd.low), sd.high))
            return sd.value(point[k])
        if (formula := self.problem.model.formulas[rows.name].shape) is None:
            return 1.0
        return evaluate(formula, known | row_values(rows) | {PREDICTION: prediction})

    def distributions(self, point: Array) -> list[Distribution]:
        """Returns the distributions of each table's rows, and fills in any NaN of `point`."""
        values, found = self.problem.values(point), []
        predictions, known = self.predictor.predict(values, self.variant.budget)
        for rows, prediction in zip(self.predictor.observations, predictions, strict=True):
            _check_finite(rows, "model", prediction)
            shape = self._shape(rows, prediction, known, point)
            _check_finite(rows, rows.kind.shape_key, shape)
            found.append(rows.kind(rows.data, prediction, shape))
        return found

    def _attempt(self, point: Array) -> list[Distribution] | None:
        """Returns the distributions, or None if the run fails. Either way, the run is counted."""
        values = self.predictor.of_run(self.problem.values(point))
        run = key_of(self.variant.settings, values)
        try:
            self._runs.setdefault(run, "")
            return self.distributions(point)
        except _FAILURES as error:
            where = ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
            self._runs[run] = f"With {where or 'the given values'}: {error}"
            return None

    def recorded(self, kind: str, point: Array, compute: Callable[[Array], Any]) -> Any:
        """Returns compute(point), which must be plain lists and numbers, by way of the journal."""
        key = key_of(kind, self.variant, point.tolist())
        if key not in self._journal.entries:
            self._runs = {}
            with np.errstate(all="ignore"):
                self._journal.add(key, JournalEntry(compute(point.copy()), self._runs))
            self._on_progress()
        return self._journal.entries[key].result

    def value(self, point: Array) -> tuple[float, Array]:
        """Returns -log L, which is infinite if the run fails, and the point with no NaN left."""

        def compute(point: Array) -> list[Any]:
            found = self._attempt(point)
            total = -sum(float(each.log_likelihoods().sum()) for each in found or ())
            return [total if found and math.isfinite(total) else math.inf, point.tolist()]

        total, filled = self.recorded("value", point, compute)
        return total, np.array(filled)

    def _slopes_by(self, k: int, point: Array, base: list[Distribution]) -> list[Array]:
        """Returns each table's slopes by one parameter. The list is empty if the runs fail."""
        own = self.problem.parameters[k]
        difference = _DIFFERENCE * own.size(point[k])
        while True:
            moved, other = None, point.copy()
            for position in (point[k] + difference, point[k] - difference):
                if moved is None and 0 <= position <= 1:
                    other[k] = position
                    moved = self._attempt(other)
            if moved is None:
                return []
            changes = [a.natural() - b.natural() for a, b in zip(moved, base, strict=True)]
            share = max(
                each.share_changed(change) for each, change in zip(base, changes, strict=True)
            )
            if share > _MEASURABLE or own.is_logarithmic or difference >= _DIFFERENCE:
                return [change / (other[k] - point[k]) for change in changes]
            difference = min(_LONGER * difference, _DIFFERENCE)

    def jacobians(self, point: Array) -> tuple[list[Distribution], list[Array]]:
        """Returns the distributions, and the slopes of each as [centre or shape, row, parameter].

        Where the runs fail on both sides of the point, the slope is 0.
        """
        base, parameters = self.distributions(point), self.problem.parameters
        found = [np.zeros((2, each.data.size, len(parameters))) for each in base]
        of_run = self.predictor.of_run(self.problem.values(point))
        # Parameters that need no run come first, while the run at the point is still at hand.
        for k in sorted(range(len(parameters)), key=lambda k: parameters[k].name in of_run):
            for out, slopes in zip(found, self._slopes_by(k, point, base), strict=False):
                out[:, :, k] = slopes
        return base, [np.nan_to_num(each, posinf=0.0, neginf=0.0) for each in found]

    def slopes(self, point: Array) -> Slopes:
        """Returns the slopes at a point that has no NaN, and at which the run does not fail."""

        def compute(point: Array) -> list[Any]:
            gradient, information = np.zeros(point.size), np.zeros((point.size, point.size))
            for rows, both in zip(*self.jacobians(point), strict=True):
                for J, scores, weights in zip(both, rows.scores(), rows.information(), strict=True):
                    gradient -= (J.T * scores).sum(axis=1)
                    information += (J.T * weights) @ J
            is_finite = np.isfinite(gradient).all() and np.isfinite(information).all()
            return [np.where(is_finite, each, 0.0).tolist() for each in (gradient, information)]

        return Slopes(*map(np.array, self.recorded("slopes", point, compute)))


def _check_finite(rows: Observations, key: str, values: Any) -> None:
    if not (is_finite := np.isfinite(values)).all():
        raise RunError(
            f"observations.{rows.name}.{key} is not finite for line "
            f"{rows.lines[is_finite.argmin()]} of {rows.path.name}. Guard its formula; "
            "ratio(a, b) is 0 where b is 0."
        )
