"""The distributions that observations can have about the model's prediction.

Each has two parameters in each row: the `centre`, which the model predicts, and the `shape`, which
a further key of the case gives. Slopes are taken by the `link` of the centre (the identity, the
logarithm or the logit) and by the logarithm of the shape. The Fisher information has no cross term
between those two.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
from scipy import special

from parsim.array_types import Array

# A mean, a probability or a shape is kept this far from 0, so that no likelihood is infinite.
FLOOR = 1e-12
_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


class Distribution(ABC):
    """The distributions of some rows, together with their `data`. All arrays are indexed by row.

    `prediction` is the model's value as it came, and `centre` is the nearest one that is allowed.
    """

    shape_key: ClassVar[str] = ""  # the key of the case that gives the shape
    is_count: ClassVar[bool] = False
    centre_range: ClassVar[tuple[float, float]] = (0.0, np.inf)

    def __init__(self, data: Array, prediction: Array, shape: Array | float) -> None:
        self.data, self.prediction, self.given_shape = data, prediction, shape
        self.centre = self._allowed(prediction)
        self.shape = np.maximum(np.broadcast_to(shape, data.shape), self._least_shape())

    def _allowed(self, prediction: Array) -> Array:
        return np.maximum(prediction, FLOOR)

    def _least_shape(self) -> float:
        return FLOOR

    @staticmethod
    def link(centre: Array) -> Array:
        return np.log(centre)

    @staticmethod
    def unlink(linked: Array) -> Array:
        return np.exp(linked)

    @classmethod
    def faults(cls, data: Array) -> tuple[np.ndarray, str]:
        """Returns which values this distribution cannot give, and the reason with a remedy."""
        why = 'is no count. Correct it, or use distribution = "normal" or "lognormal".'
        return cls.is_count & ((data < 0) | (data % 1 > 0)), why

    @abstractmethod
    def log_likelihoods(self) -> Array:
        """Returns the log of each row's density or probability, with all its constants."""

    @abstractmethod
    def scores(self) -> tuple[Any, Any]:
        """Returns the slopes of `log_likelihoods` by the centre's link and by the shape's log."""

    @abstractmethod
    def information(self) -> tuple[Any, Any]:
        """Returns the variances that the two `scores` have if the model is right."""

    @abstractmethod
    def cumulative(self, values: Array) -> Array:
        """Returns the chance of an observation up to and including `values`."""

    @abstractmethod
    def draw(self, random: np.random.Generator, centres: Array) -> Array:
        """Draws one observation about each of `centres`, which is indexed [draw, row]."""

    def in_units_of_data(self, centres: Array) -> Array:
        """Turns a probability into a count of successes. Any other centre stays as it is."""
        return centres

    def natural(self) -> Array:
        """Returns the centre's link and the shape's logarithm, as [2, row]."""
        return np.array([self.link(self.centre), np.log(self.shape)])

    def share_changed(self, change: Array) -> float:
        """Returns the largest relative change that a change of `natural` stands for."""
        is_identity = self.centre_range[0] < 0
        unit = (abs(self.centre).max(initial=0.0) or 1.0) if is_identity else 1.0
        return float(np.nan_to_num(abs(change) / [[unit], [1.0]]).max(initial=0.0))

    def residuals(self) -> Array:
        """Returns each row's distance from its centre, in standard deviations (Pearson's)."""
        spread = np.sqrt(self.information()[0])
        return np.divide(self.scores()[0], spread, out=np.zeros(spread.shape), where=spread > 0)


class Normal(Distribution):
    """The centre is the mean, and the shape is the standard deviation."""

    shape_key = "sd"
    centre_range = (-np.inf, np.inf)

    def _allowed(self, prediction: Array) -> Array:
        return prediction

    def _least_shape(self) -> float:
        return FLOOR * self.size_of(self.data)

    @staticmethod
    def size_of(data: Array) -> float:
        """Returns the magnitude of the data, on the scale on which the sd is measured."""
        return float(abs(data).max(initial=0.0)) or 1.0

    @staticmethod
    def link(centre: Array) -> Array:
        return centre

    @staticmethod
    def unlink(linked: Array) -> Array:
        return linked

    def residuals(self) -> Array:
        return (self.link(self.data) - self.link(self.centre)) / self.shape

    def log_likelihoods(self) -> Array:
        return -0.5 * self.residuals() ** 2 - np.log(self.shape) - _LOG_ROOT_TWO_PI

    def scores(self) -> tuple[Any, Any]:
        deviations = self.residuals()
        return deviations / self.shape, deviations**2 - 1

    def information(self) -> tuple[Any, Any]:
        return self.shape**-2.0, 2.0

    def cumulative(self, values: Array) -> Array:
        return special.ndtr((self.link(values) - self.link(self.centre)) / self.shape)

    def draw(self, random: np.random.Generator, centres: Array) -> Array:
        return self.unlink(random.normal(self.link(centres), self.shape))


class Lognormal(Normal):
    """The centre is the median, and the shape is the standard deviation of the logarithm."""

    centre_range = (0.0, np.inf)
    link, unlink = staticmethod(np.log), staticmethod(np.exp)  # type: ignore[assignment]

    def _allowed(self, prediction: Array) -> Array:
        return np.maximum(prediction, FLOOR * self.data)

    @staticmethod
    def size_of(data: Array) -> float:
        return 1.0

    @classmethod
    def faults(cls, data: Array) -> tuple[np.ndarray, str]:
        return data <= 0, "has no logarithm. Use a distribution that allows it, such as normal."

    def log_likelihoods(self) -> Array:
        return super().log_likelihoods() - np.log(self.data)


class Poisson(Distribution):
    """The centre is the mean. There is no shape."""

    is_count = True
    # NumPy cannot draw a count with a larger mean.
    _LARGEST_MEAN = 1e18

    def log_likelihoods(self) -> Array:
        return self.data * np.log(self.centre) - self.centre - special.gammaln(self.data + 1)

    def scores(self) -> tuple[Any, Any]:
        return self.data - self.centre, 0.0

    def information(self) -> tuple[Any, Any]:
        return self.centre, 0.0

    def cumulative(self, values: Array) -> Array:
        return special.gammaincc(values + 1, self.centre)

    def draw(self, random: np.random.Generator, centres: Array) -> Array:
        return 1.0 * random.poisson(np.minimum(centres, self._LARGEST_MEAN))


class NegativeBinomial(Poisson):
    """The centre is the mean μ, and the shape is the size k. The variance is μ + μ²/k."""

    shape_key = "size"

    def log_likelihoods(self) -> Array:
        y, mean, size = self.data, self.centre, self.shape
        # The beta function keeps its digits for a large size, where two gamma functions would not.
        ways = -np.log(y + size) - special.betaln(size, y + 1)
        return ways - size * np.log1p(mean / size) + y * np.log(mean / (size + mean))

    def scores(self) -> tuple[Any, Any]:
        y, mean, size = self.data, self.centre, self.shape
        by_mean = size * (y - mean) / (size + mean)
        by_size = special.digamma(y + size) - special.digamma(size) - np.log1p(mean / size)
        return by_mean, size * by_size - by_mean

    def information(self) -> tuple[Any, Any]:
        """The size's information has no closed form, so this is its limit for a large size."""
        share = self.centre / (self.shape + self.centre)
        return self.shape * share, share**2 / 2

    def cumulative(self, values: Array) -> Array:
        return special.betainc(self.shape, values + 1, self.shape / (self.shape + self.centre))

    def draw(self, random: np.random.Generator, centres: Array) -> Array:
        return super().draw(random, random.gamma(self.shape, centres / self.shape))


class Binomial(Distribution):
    """The centre is the probability, and the shape is the number of trials."""

    shape_key = "trials"
    is_count = True
    centre_range = (0.0, 1.0)
    link, unlink = staticmethod(special.logit), staticmethod(special.expit)

    def _allowed(self, prediction: Array) -> Array:
        return np.clip(prediction, FLOOR, 1 - FLOOR)

    def _least_shape(self) -> float:
        return 0.0

    def in_units_of_data(self, centres: Array) -> Array:
        return self.shape * centres

    def log_likelihoods(self) -> Array:
        y, chance, trials = self.data, self.centre, self.shape
        ways = -np.log(trials + 1) - special.betaln(trials - y + 1, y + 1)
        return ways + y * np.log(chance) + (trials - y) * np.log1p(-chance)

    def scores(self) -> tuple[Any, Any]:
        return self.data - self.shape * self.centre, 0.0

    def information(self) -> tuple[Any, Any]:
        return self.shape * self.centre * (1 - self.centre), 0.0

    def cumulative(self, values: Array) -> Array:
        failures = self.shape - values
        return np.where(failures > 0, special.betainc(failures, values + 1, 1 - self.centre), 1.0)

    def draw(self, random: np.random.Generator, centres: Array) -> Array:
        return 1.0 * random.binomial(self.shape.astype(np.int64), centres)


DISTRIBUTIONS: dict[str, type[Distribution]] = {
    "normal": Normal,
    "lognormal": Lognormal,
    "poisson": Poisson,
    "negative-binomial": NegativeBinomial,
    "binomial": Binomial,
}
