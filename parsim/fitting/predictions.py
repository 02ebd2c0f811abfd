"""Predicts every row at the estimate, with bands, and makes the tables of those predictions.

The model's band is the estimates' covariance, carried to each row by the slopes of its link (the
delta method). The band of the observations adds their own scatter, by drawing from both.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from parsim.array_types import Array
from parsim.fitting.distributions import Distribution
from parsim.fitting.likelihood import Likelihood
from parsim.fitting.observations import Observations
from parsim.fitting.predictor import WarningList
from parsim.fitting.problem import FitProblem
from parsim.fitting.profiles import Z95
from parsim.model.case import Case

# A table with at most so many places gets curves for its picture, through so many times.
_MOST_CURVES, _CURVE_TIMES = 6, 150
# A row's band is taken from so many draws, and fewer if all rows would need more than the last.
_MOST_DRAWS, _FEWEST_DRAWS, _DRAWS_IN_ALL = 10_000, 400, 2_000_000
# The link's uncertainty is cut to this, beyond which its exponential would mean nothing.
_WIDEST_LOG = 20.0


class Predicted(NamedTuple):
    """One table's rows in the habitat, with their distributions at the estimate.

    The two bands hold 95%, are indexed [low or high, row], and are in the units of the data.
    """

    rows: Observations
    law: Distribution
    model_band: Array
    data_band: Array


def _curve_rows(rows: Observations) -> Observations:
    """Returns made-up rows at dense times, or none if the prediction needs a real row."""
    places = np.unique(rows.place_numbers, return_index=True)[1]
    is_series = np.unique(rows.times).size > 1 and places.size <= _MOST_CURVES
    if rows.columns or rows.since is not None or not is_series:
        return rows.only(np.zeros(0, int))
    times = np.linspace(0, rows.times.max(), _CURVE_TIMES)
    return replace(rows.only(places.repeat(times.size)), times=np.tile(times, places.size))


def chosen_rows(problem: FitProblem, which: str) -> list[Observations]:
    """Returns the rows that `Variant.rows` names."""
    if which == "fitted":
        return [each.only(each.is_fitted) for each in problem.observations]
    return problem.observations if which == "all" else list(map(_curve_rows, problem.observations))


def _bands(law: Distribution, spread: Array, seed: int) -> tuple[Array, Array]:
    """Returns the two bands. `spread` is the standard error of the centre's link in each row."""
    link, random = law.link(law.centre), np.random.default_rng(seed)
    if law.centre_range[0] == 0:
        spread = np.minimum(spread, _WIDEST_LOG)
    count = int(np.clip(_DRAWS_IN_ALL // max(link.size, 1), _FEWEST_DRAWS, _MOST_DRAWS))
    # All rows use the same draws of the link, so that neighbouring rows get alike bands.
    drawn = law.draw(random, law.unlink(link + random.standard_normal((count, 1)) * spread))
    ends = law.unlink(link + np.array([[-Z95], [Z95]]) * spread)
    ranks = [round(0.025 * count), round(0.975 * count) - 1]
    return law.in_units_of_data(ends), np.partition(drawn, ranks, axis=0)[ranks]


def predict_rows(
    likelihood: Likelihood, point: Array, covariance: Array
) -> tuple[list[Predicted], list[str]]:
    """Returns the predictions for the likelihood's rows, and the warnings of the run itself."""
    problem, predictor, warnings = likelihood.problem, likelihood.predictor, WarningList()
    predictor.run(problem.values(point), likelihood.variant.budget, warnings)
    found = []
    with np.errstate(all="ignore"):
        for rows, law, both in zip(
            predictor.observations, *likelihood.jacobians(point), strict=True
        ):
            spread = np.sqrt(((both[0] @ covariance) * both[0]).sum(axis=1).clip(0))
            found.append(Predicted(rows, law, *_bands(law, spread, problem.case.seed)))
    return found, warnings.texts


def _place_columns(rows: Observations) -> dict[str, Any]:
    places, numbers = rows.places, rows.place_numbers
    columns: dict[str, Any] = dict(zip("xyz", places.centres[numbers].T, strict=False))
    if places.degrees is not None:
        columns |= dict(zip(("lon", "lat"), places.degrees[numbers].T, strict=True))
    if places.labels:
        columns["region"] = np.array(places.labels)[numbers]
    return columns


def tables(case: Case, predicted: list[Predicted], are_real: bool) -> Iterator[dict[str, Any]]:
    """Yields the columns of predictions.csv for each table. Rows of curves are not real."""
    for rows, law, model_band, data_band in predicted:
        columns: dict[str, Any] = {"observations": np.full(rows.data.size, rows.name)}
        if are_real:
            columns |= {"line": rows.lines, "use": np.where(rows.is_fitted, "fitted", "forecast")}
        columns["time"] = rows.times
        if case.time.calendar:
            times, inverse = np.unique(rows.times, return_inverse=True)
            columns["date"] = np.array([case.time.date(t) for t in times.tolist()], str)[inverse]
        columns |= _place_columns(rows)
        if are_real:
            columns["observed"] = rows.data
        columns["predicted"] = law.in_units_of_data(law.centre)
        columns |= dict(zip(("predicted_low", "predicted_high"), model_band, strict=True))
        columns |= dict(zip(("observed_low", "observed_high"), data_band, strict=True))
        if are_real:
            columns["residual"] = law.residuals()
        yield columns
