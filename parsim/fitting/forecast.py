"""Scores the forecast of the rows after `until`, against what the mean of the data would give.

The score is the mean squared error. For "binomial" it is taken of the share of successes, which
for single trials is Brier's score.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from parsim.fitting.distributions import Binomial
from parsim.fitting.predictions import Predicted
from parsim.model.case import Time

# A time gets a score of its own if it has so many rows. The mean of fewer is too good a guess.
_ROWS_FOR_A_TIME = 20
# The later rows' own mean is known only in hindsight. So a forecast of at least so many rows is
# faulted against it only if its error is this many times as large.
_ROWS_FOR_HINDSIGHT, _HINDSIGHT = 5, 2.0
# The 95% bands get a warning if they hold significantly fewer than 85% of the later rows, by a
# binomial test at the 1% level.
_POOR_COVERAGE, _RARE = 0.85, 0.01


@dataclass(frozen=True)
class TimeScore:
    """The score at one time. `baseline` is the score of the mean of the data at that time."""

    time: float
    date: str
    rows: int
    error: float
    baseline: float


@dataclass(frozen=True)
class ForecastScore:
    """The scores of one table.

    Attributes:
        score: The name of the measure that `error` and the baselines are in.
        baseline: The score of forecasting the mean of the fitted rows.
        hindsight: The score of the mean of the later rows themselves.
        coverage: The share of the later rows that lie within their 95% bands.
    """

    rows: int
    score: str
    error: float
    baseline: float
    hindsight: float
    coverage: float
    negative_log_likelihood: float
    by_time: list[TimeScore]


def score_forecast(predicted: Predicted, time: Time) -> ForecastScore | None:
    """Returns the scores, or None if no row was kept back."""
    rows, law, _, (low, high) = predicted
    units = law.in_units_of_data(np.ones(rows.data.size))
    if not (later := ~rows.is_fitted & (units > 0)).any():
        return None
    data = np.divide(rows.data, units, out=np.zeros(units.size), where=units > 0)
    squares, by_time = (data - law.centre) ** 2, []
    for t, count in zip(*np.unique(rows.times[later], return_counts=True), strict=True):
        if count >= _ROWS_FOR_A_TIME:
            own = later & (rows.times == t)
            scores = float(squares[own].mean()), float(data[own].var())
            by_time.append(TimeScore(float(t), time.date(t), int(count), *scores))
    past_mean = rows.data[rows.is_fitted].sum() / max(units[rows.is_fitted].sum(), 1.0)
    return ForecastScore(
        rows=int(later.sum()),
        score="Brier score" if isinstance(law, Binomial) else "mean squared error",
        error=float(squares[later].mean()),
        baseline=float(((data[later] - past_mean) ** 2).mean()),
        hindsight=float(data[later].var()),
        coverage=float(((low <= rows.data) & (rows.data <= high))[later].mean()),
        negative_log_likelihood=-float(law.log_likelihoods()[later].sum()),
        by_time=by_time,
    )


def forecast_warning(name: str, found: ForecastScore) -> str:
    """Returns the first way in which the forecast has failed, or an empty text."""
    no_better = f"the forecast does no better than the mean of the data: its {found.score} is"
    against = f"{no_better} {found.error:.3g}, against"
    if poor := [each for each in found.by_time if each.error >= each.baseline > 0]:
        listed = ", and ".join(
            f"{each.error:.3g} against {each.baseline:.3g} at {each.date or f't = {each.time:g}'}"
            for each in poor[:3]
        )
        fault = f"{no_better} {listed}{f', and {len(poor) - 3} more' if poor[3:] else ''}"
    elif found.error >= found.baseline:
        fault = f"{against} {found.baseline:.3g} for the fitted rows' mean"
    elif found.rows >= _ROWS_FOR_HINDSIGHT and found.error > _HINDSIGHT * found.hindsight > 0:
        fault = f"{against} {found.hindsight:.3g} for the later rows' mean"
    elif special.bdtr(round(found.coverage * found.rows), found.rows, _POOR_COVERAGE) < _RARE:
        fault = f"the forecast's 95% bands hold only {found.coverage:.0%} of the later rows"
    else:
        return ""
    return f"observations.{name}: {fault}. Do not rely on this model to forecast."
