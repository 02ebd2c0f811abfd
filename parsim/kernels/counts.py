"""Poisson and binomial counts inside a kernel, each as a function of one standard normal draw.

A count is found by inversion. The draw gives a uniform number, and the probabilities of the values
are taken from it in turn, outward from the mode, until none is left. That takes about as many steps
as the standard deviation. For a very wide distribution, the Cornish-Fisher expansion serves
instead.
"""

import math

from parsim.kernels.cache import compiled_part

# Above this variance, the expansion's error is less than the rounding of the probabilities.
_WIDE = 1e6
# A mean or a probability may lie so far outside its range by rounding, as after `disperse`.
_ROUNDING = 1e-9


@compiled_part
def _count(z: float, mean: float, p: float, trials: float) -> float:
    """Returns a binomial count with p ≤ 1/2, or a Poisson count if p is 0."""
    variance = mean * (1 - p)
    if variance > _WIDE:
        return (mean + math.sqrt(variance) * z + (1 - 2 * p) * (z * z - 1) / 6 + 0.5) // 1.0
    mode = (mean + p) // 1.0
    logarithm = mode * math.log(mean) - math.lgamma(mode + 1)
    if p == 0:
        logarithm -= mean
    else:
        # The product n·(n - 1)·…/nᵏ loses its digits in lgamma when n is large, so Stirling's
        # series gives it there.
        rest = trials - mode
        if rest > 1e4:
            logarithm -= (rest + 0.5) * math.log1p(-mode / trials) + mode
            logarithm += (1 / trials - 1 / rest) / 12
        else:
            logarithm += math.lgamma(trials + 1) - math.lgamma(rest + 1) - mode * math.log(trials)
        logarithm += rest * math.log1p(-p)
    above = below = math.exp(logarithm)
    high = low = mode
    left = 0.5 * math.erfc(z / math.sqrt(2.0)) - above
    # P(k + 1)/P(k) is (mean - p·k)/((1 - p)·(k + 1)) for both distributions.
    while left > 0 and above + below > 1e-30:
        above *= max(mean - p * high, 0.0) / ((1 - p) * (high + 1))
        high, left = high + 1, left - above
        if left <= 0:
            return high
        below *= (1 - p) * low / (mean - p * (low - 1))
        low, left = max(low - 1, 0.0), left - below
        if left <= 0:
            return low
    return mode


@compiled_part
def poisson_count(z: float, mean: float) -> float:
    """Returns the count for the normal draw z, or NaN if the mean is negative."""
    if not -_ROUNDING <= mean < math.inf:
        return math.nan
    return _count(z, mean, 0.0, 0.0) if mean > 0 else 0.0


@compiled_part
def binomial_count(z: float, trials: float, p: float) -> float:
    """Returns the count for the normal draw z, or NaN if an argument is out of its range."""
    if trials == 0:
        return 0.0
    if not (0 < trials < math.inf and -_ROUNDING <= p <= 1 + _ROUNDING):
        return math.nan
    rarer = min(p, 1 - p)
    count = _count(z, trials * rarer, rarer, trials) if rarer > 0 else 0.0
    return count if p <= 0.5 else trials - count
