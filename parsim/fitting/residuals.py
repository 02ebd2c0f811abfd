"""Tests whether the data scatter about the fitted model as their distribution says they should.

If they scatter more, or if neighbours err in the same direction, the data hold less information
than the likelihood assumes, and every interval is too narrow.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from parsim.array_types import Array
from parsim.fitting.distributions import FLOOR, Binomial, Distribution, Normal
from parsim.fitting.observations import Observations
from parsim.fitting.predictions import Predicted

# A test warns if a right model would give its result this seldom, and if the effect is large
# enough to matter: a variance this many times too large, or a correlation of this much.
_RARE, _MUCH_DISPERSION, _MUCH_CORRELATION = 0.005, 1.3, 0.1
# A residual counts as at most this in a correlation, so that one outlier cannot decide it.
_LARGEST_RESIDUAL = 4.0
# A prediction may leave its range by this share of the largest one, as the error of steps does.
_STRAY_SHARE = 1e-3
# Data that the model matches to this share of their size have no scatter but that of its steps.
_EXACT = 1e-4
# A scatter that is estimated from fewer spare rows than this is much too uncertain.
_FEW_SPARE_ROWS = 5
_REMEDIES = {
    "poisson": 'Use distribution = "negative-binomial"',
    "negative-binomial": "Fit `size`, or let it be smaller",
    "binomial": "Look for a missing cause, or for trials that are not independent",
}


class Scatter(NamedTuple):
    """The measures of one table's residuals. Each is None where it cannot be taken.

    `dispersion` is the variance of the data over that of their distribution, by Pearson's
    residuals. The correlations are between a row and the next at its place, or its nearest
    neighbour at its time.
    """

    dispersion: float | None
    correlation_in_time: float | None
    correlation_in_space: float | None


def _normal_scores(law: Distribution) -> Array:
    """Returns residuals that are standard normal if the model is right, even for small counts.

    These are the randomised quantile residuals of Dunn and Smyth (1996).
    """
    chance = law.cumulative(law.data)
    if law.is_count:
        below = np.where(law.data > 0, law.cumulative(np.maximum(law.data - 1, 0)), 0.0)
        chance = below + np.random.default_rng(0).random(chance.size) * (chance - below)
    return special.ndtri(chance.clip(FLOOR, 1 - FLOOR))


def _pairs_in_time(rows: Observations) -> np.ndarray:
    order = np.lexsort((rows.times, rows.place_numbers))
    follows = (np.diff(rows.place_numbers[order]) == 0) & (np.diff(rows.times[order]) > 0)
    return np.column_stack([order[:-1], order[1:]])[follows]


def _pairs_in_space(rows: Observations) -> np.ndarray:
    pairs, order = [np.zeros((0, 2), int)], np.argsort(rows.times, kind="stable")
    for together in np.split(order, np.flatnonzero(np.diff(rows.times[order])) + 1):
        together = together[np.unique(rows.place_numbers[together], return_index=True)[1]]
        if together.size > 1:
            centres = rows.places.centres[rows.place_numbers[together]]
            pairs.append(together[KDTree(centres).query(centres, k=2)[1]])
    return np.unique(np.sort(np.concatenate(pairs), axis=1), axis=0)


def _correlation(residuals: Array, pairs: np.ndarray) -> tuple[float | None, bool]:
    """Returns the correlation within the pairs, and whether it is large and beyond chance."""
    first, second = residuals.clip(-_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)[pairs].T
    products = first * second
    if len(pairs) < 3 or not products.any():
        return None, False
    correlation = float(products.sum() / math.sqrt((first @ first) * (second @ second)))
    chance = special.ndtr(-products.sum() / np.linalg.norm(products))
    return correlation, bool(correlation > _MUCH_CORRELATION and chance < _RARE)


def _range_warnings(rows: Observations, law: Distribution) -> Iterator[str]:
    """Warns of predictions that the distribution cannot have, and of rows that they rule out."""
    low, high = law.centre_range
    slack = _STRAY_SHARE * min(abs(law.prediction).max(), high)
    if (is_stray := (law.prediction < low - slack) | (law.prediction > high + slack)).any():
        yield (
            f"the model is {law.prediction[is_stray][0]:.3g} for line {rows.lines[is_stray][0]}, "
            f'which "{rows.distribution}" does not allow. {is_stray.sum()} row(s) were given the '
            "nearest value that it does. Change `model` so that it stays in range."
        )
    is_ruled_out = (law.centre > law.prediction) & (law.data > 0)
    if isinstance(law, Binomial):
        is_ruled_out |= (law.centre < law.prediction) & (law.data < law.shape)
    if (is_ruled_out := is_ruled_out & ~is_stray).any():
        yield (
            f"the model rules out what {is_ruled_out.sum()} row(s) observed, such as line "
            f"{rows.lines[is_ruled_out][0]}. They count as nearly impossible, and can drive the "
            'estimates. Add a background to `model`, as in "u + background", and fit it.'
        )
    if (is_void := law.shape > law.given_shape).any():
        yield (
            f"`{law.shape_key}` is 0 or less for {is_void.sum()} row(s), such as line "
            f"{rows.lines[is_void][0]}, which then outweigh all others. Add a positive constant."
        )


def examine(predicted: Predicted, unknowns: float, fits_scatter: bool) -> tuple[Scatter, list[str]]:
    """Returns the measures and the warnings of the fitted rows of one table.

    `unknowns` is this table's share of the number of fitted parameters. `fits_scatter` tells
    whether its sd or its size is among them.
    """
    rows, whole = predicted.rows.only(used := predicted.rows.is_fitted), predicted.law
    shape = np.broadcast_to(whole.given_shape, used.shape)[used]
    law = rows.kind(rows.data, whole.prediction[used], shape)
    residuals, freedom = law.residuals(), rows.data.size - unknowns
    warnings, dispersion = list(_range_warnings(rows, law)), None
    # One trial can only succeed or fail, so its variance cannot be other than the binomial one.
    if freedom >= 1 and not (isinstance(law, Binomial) and law.shape.max() <= 1):
        dispersion = float(residuals @ residuals / freedom)
        chance = special.chdtrc(freedom, (_normal_scores(law) ** 2).sum())
        if dispersion > _MUCH_DISPERSION and chance < _RARE:
            remedy = "Fit `sd`" if isinstance(law, Normal) else _REMEDIES[rows.distribution]
            warnings.append(
                f"the data are overdispersed: they vary {dispersion:.3g} times as much as "
                f'"{rows.distribution}" allows, so the intervals are too narrow. {remedy}.'
            )
    if fits_scatter and freedom < _FEW_SPARE_ROWS:
        warnings.append(
            f"its scatter is estimated from only {rows.data.size} row(s), so the intervals are far "
            f"too narrow. Add data, or give `{law.shape_key}` from other knowledge."
        )
    is_exact = isinstance(law, Normal) and bool(
        abs(residuals * law.shape).max() < _EXACT * law.size_of(rows.data)
    )
    if is_exact and fits_scatter and freedom >= _FEW_SPARE_ROWS:
        warnings.append(
            "the model matches the data as closely as it is solved, so the intervals show only the "
            "solver's error. To see what real data could tell, give `sd`."
        )
    correlations = []
    for where, pairs in (("time", _pairs_in_time(rows)), ("space", _pairs_in_space(rows))):
        correlation, is_notable = _correlation(residuals, pairs)
        correlations.append(correlation)
        if is_notable and not is_exact:
            warnings.append(
                f"the residuals are correlated in {where}, by {correlation:.2f} between "
                "neighbours, so the intervals are too narrow. The model misses a pattern; look "
                "for it in the picture of the residuals."
            )
    named = [f"observations.{rows.name}: {text}" for text in warnings]
    return Scatter(dispersion, *correlations), named
