"""Draws from the posterior with emcee.

Most proposals are independent draws from a Student's t distribution that is fitted to the
posterior, since a likelihood from many rows is nearly normal. The others are steps of differential
evolution, which follow a posterior of any shape. The t distribution is adapted only while the
walkers settle, and those steps are then thrown away.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from parsim.array_types import Array
from parsim.errors import RunError
from parsim.fitting.parameters import FittedParameter
from parsim.fitting.search import Optimum

_FEWEST_WALKERS, _WALKERS_PER_PARAMETER = 16, 4
_SETTLING_ROUNDS, _SETTLING_STEPS = 3, 15
_DEGREES_OF_FREEDOM, _INDEPENDENT_SHARE = 5, 0.8
_UNIFORM_PRECISION = 12.0  # This is one over the variance of a flat prior on the unit interval.
# A chain has converged if it is so many autocorrelation times long, as emcee's authors advise, and
# if Gelman and Rubin's split R-hat is below the second number.
_AUTOCORRELATIONS, _R_HAT = 50, 1.05
# It goes on in blocks of so many steps, until the draws are worth this share of independent ones.
_BLOCK, _INDEPENDENT_ENOUGH = 50, 0.5
# It gives up after so many steps, or after so many for each draw that a walker is to give.
_MOST_STEPS, _MOST_STEPS_PER_DRAW = 1500, 10
_TRIES_TO_START = 50


class Chain(NamedTuple):
    """`draws` is indexed [draw, parameter], and the next two by parameter. All is by position."""

    draws: Array
    effective_sizes: Array
    r_hats: Array
    walkers: int
    steps: int
    has_converged: bool


class _StudentProposal:
    """A multivariate t distribution, as a proposal that does not depend on where a walker is."""

    def __init__(self, centre: Array, covariance: Array) -> None:
        self._centre, self._root = centre, np.linalg.cholesky(covariance)

    def draw(self, count: int, random: Any) -> Array:
        normal = random.standard_normal((count, self._centre.size))
        spread = np.sqrt(random.chisquare(_DEGREES_OF_FREEDOM, count) / _DEGREES_OF_FREEDOM)
        return self._centre + normal @ self._root.T / spread[:, None]

    def _log_density(self, points: Array) -> Array:
        squares = (np.linalg.solve(self._root, (points - self._centre).T) ** 2).sum(axis=0)
        power = (_DEGREES_OF_FREEDOM + self._centre.size) / 2
        return -power * np.log1p(squares / _DEGREES_OF_FREEDOM)

    def __call__(self, walkers: Array, random: Any) -> tuple[Array, Array]:
        proposed = self.draw(len(walkers), random)
        return proposed, self._log_density(walkers) - self._log_density(proposed)


def _split_r_hat(chain: Array) -> Array:
    """Compares the spread between the halves of all walkers' chains with that within them."""
    half = len(chain) // 2
    halves = np.concatenate([chain[:half], chain[-half:]], axis=1)
    within = halves.var(axis=0, ddof=1).mean(axis=0)
    return np.sqrt((half - 1) / half + halves.mean(axis=0).var(axis=0, ddof=1) / within)


def sample_posterior(
    parameters: Sequence[FittedParameter],
    best: Optimum,
    count: int,
    values_at: Callable[[Sequence[Array]], list],
    seed: int,
) -> Chain:
    """Returns `count` draws. `values_at` gives -log L at a list of points."""
    import emcee

    size, random = len(parameters), np.random.RandomState(seed % 2**32)
    walkers = max(_FEWEST_WALKERS, _WALKERS_PER_PARAMETER * size)

    def log_posterior(points: Array) -> Array:
        found, is_inside = np.full(len(points), -np.inf), (abs(points - 0.5) <= 0.5).all(axis=1)
        priors = [sum(map(FittedParameter.log_prior, parameters, p)) for p in points[is_inside]]
        found[is_inside] = np.subtract(priors, values_at(list(points[is_inside])))
        return found

    def sampler_with(proposal: _StudentProposal) -> Any:
        independent = emcee.moves.MHMove(proposal), _INDEPENDENT_SHARE
        moves = [independent, (emcee.moves.DEMove(), 1 - _INDEPENDENT_SHARE)]
        sampler = emcee.EnsembleSampler(walkers, size, log_posterior, moves=moves, vectorize=True)
        # emcee's own wrapper would print a traceback when the fit is asked to stop.
        sampler.log_prob_fn = log_posterior
        return sampler

    precision = best.slopes.information + _UNIFORM_PRECISION * np.eye(size)
    proposal = _StudentProposal(best.point, np.linalg.inv(precision))
    points, heights = np.zeros((walkers, size)), np.full(walkers, -np.inf)
    for _ in range(_TRIES_TO_START):
        if (is_missing := ~np.isfinite(heights)).any():
            # A draw beyond an end of the range is reflected into it.
            points[is_missing] = 1 - abs(1 - abs(proposal.draw(is_missing.sum(), random)))
            heights[is_missing] = log_posterior(points[is_missing])
    if not np.isfinite(heights).all():
        raise RunError(
            "--posterior: nearly all runs fail near the estimate, so no walker can start. Narrow "
            "the ranges in [fit] to values at which the model runs."
        )
    state = emcee.State(points, heights, random_state=random.get_state())
    for _ in range(_SETTLING_ROUNDS):
        sampler = sampler_with(proposal)
        state = sampler.run_mcmc(state, _SETTLING_STEPS, skip_initial_state_check=True)
        seen = sampler.get_chain(discard=_SETTLING_STEPS // 3, flat=True)
        proposal = _StudentProposal(seen.mean(axis=0), np.atleast_2d(np.cov(seen.T)))
    sampler = sampler_with(proposal)
    most_steps = max(_MOST_STEPS, _MOST_STEPS_PER_DRAW * count / walkers)
    while True:
        state = sampler.run_mcmc(state, _BLOCK, skip_initial_state_check=True)
        steps = len(chain := sampler.get_chain())
        with np.errstate(all="ignore"):
            # A walker that never moved gives NaN, and counts as having one independent draw.
            times = np.nan_to_num(emcee.autocorr.integrated_time(chain, tol=0), nan=steps).clip(1)
            r_hats = np.nan_to_num(_split_r_hat(chain), nan=steps, posinf=steps)
        sizes = walkers * steps / times
        has_converged = bool(steps >= _AUTOCORRELATIONS * times.max() and r_hats.max() < _R_HAT)
        is_enough = walkers * steps >= count and sizes.min() >= _INDEPENDENT_ENOUGH * count
        if (has_converged and is_enough) or steps >= most_steps:
            break
    # The chains are laid end to end, so that even spacing thins each of them alike.
    flat = chain.transpose(1, 0, 2).reshape(-1, size)
    draws = flat[np.linspace(0, len(flat) - 1, count).round().astype(int)]
    return Chain(draws, np.minimum(sizes, count), r_hats, walkers, steps, has_converged)
