"""The interface through which schemes use the diffusion operator L of one group of species.

An implicit scheme needs solves with I - γL. An exponential one needs the φ-functions of τL, where
φ_0(z) = exp(z) and φ_(k+1)(z) = (φ_k(z) - 1/k!)/z.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from math import factorial, prod

import numpy as np

from parsim.array_types import Array, Region
from parsim.fields.landscape import Landscape
from parsim.kernels import arrays
from parsim.model.case import Case
from parsim.parallel.needs import Fields, Needs
from parsim.regions import shape_of

# (w, v) stands for Σ_k w[k]·φ_k(τL)·v.
PhiTerm = tuple[tuple[float, ...], Array]
# However loose the tolerance, values above this share of a field's peak are never cleared as error.
_LARGEST_ERROR_SHARE = 1e-10


def iterative_error_share(case: Case) -> float:
    """Returns the `error_share` of a solver that iterates to method.tolerance."""
    return min(case.method.tolerance, _LARGEST_ERROR_SHARE)


class Solver(ABC):
    """Gives implicit solves and φ-functions of L, for the rows `group` of a state.

    States are indexed [species, cell] and hold every species. Modes are indexed [member, mode], lie
    over `region`, and hold the group in whatever basis suits the solver. A density is measured from
    the level of its walls, which makes L linear. A rate or a difference is not shifted, and is
    passed with `density=False`.

    A result depends only on the arguments and on the last `freeze`. That keeps restarts exact.
    """

    name: str  # in the log, and in the names of a checkpoint's history
    error_share = 0.0  # the share of a field's peak below which results are the solver's own error
    largest_diffusivity = 0.0  # at the start, or at the last `freeze`

    def __init__(self, landscape: Landscape, group: tuple[int, ...]) -> None:
        self.group = group
        self.landscape, self.block = landscape, landscape.block
        self.region: Region = self.block.region
        self._levels = [landscape.case.species[i].walls.level for i in group]

    def freeze(self, t: float, u: Array) -> None:  # noqa: B027  (most diffusivities are fixed)
        """Evaluates a D that depends on density or time. Nonlocal terms must be current."""

    @abstractmethod
    def solve(self, gamma: float, state: Array, guess: Array, density: bool = True) -> None:
        """Replaces the group's rows b of `state` by the solution of (I - γL)x = b."""

    def step_from(self, known: Array, gamma: float, rate: Array) -> None:
        """Replaces the group's rows N of `rate` by the solution of (I - γL)x = known + γN."""
        for i in self.group:
            arrays.combine(rate[i], [(1.0, known[i])], keep=gamma)
        self.solve(gamma, rate, guess=known)

    def new_modes(self) -> Array:
        return arrays.zeros((len(self.group), prod(shape_of(self.region))))

    @abstractmethod
    def to_modes(self, state: Array, modes: Array, density: bool) -> None:
        """Fills `modes` from the group's rows of `state`."""

    @abstractmethod
    def from_modes(self, modes: Array, state: Array, density: bool) -> None:
        """Fills the group's rows of `state` from `modes`."""

    @abstractmethod
    def phi_sum(self, tau: float, terms: Sequence[PhiTerm], out: Array, density: bool) -> None:
        """Fills the modes `out`, which must be none of the terms', with the sum of the terms."""

    @abstractmethod
    def evolve(self, tau: float, terms: Sequence[PhiTerm], state: Array, density: bool) -> None:
        """Does `phi_sum` and then `from_modes`, for a sum whose modes are not needed afterwards."""

    def warnings(self) -> list[str]:
        """Returns warnings about the settings that are known by now to have had no effect."""
        return []

    def report(self) -> str:
        """Returns a line for the log at the end of a run. It may be empty."""
        return ""


class GridSolver(Solver):
    """A solver whose modes are simply the values on the grid."""

    @staticmethod
    def evolve_needs(group: tuple[int, ...]) -> Needs:
        return {"sum": Fields(len(group))}

    def to_modes(self, state: Array, modes: Array, density: bool) -> None:
        for row, i, level in zip(modes, self.group, self._levels, strict=True):
            np.subtract(state[i], level * density, out=row)

    def from_modes(self, modes: Array, state: Array, density: bool) -> None:
        for row, i, level in zip(modes, self.group, self._levels, strict=True):
            np.add(row, level * density, out=state[i])

    def evolve(self, tau: float, terms: Sequence[PhiTerm], state: Array, density: bool) -> None:
        self.phi_sum(tau, terms, self._sum, density)
        self.from_modes(self._sum, state, density)

    @cached_property
    def _sum(self) -> Array:
        return self.block.allocate(self.evolve_needs(self.group)["sum"])


class NoDiffusion(GridSolver):
    """The solver for the species that do not diffuse, for which L = 0."""

    name = "none"

    def __init__(self, landscape: Landscape, group: tuple[int, ...]) -> None:
        super().__init__(landscape, group)
        self._levels = [0.0] * len(group)

    def solve(self, gamma: float, state: Array, guess: Array, density: bool = True) -> None:
        """Does nothing, since x = b."""

    def phi_sum(self, tau: float, terms: Sequence[PhiTerm], out: Array, density: bool) -> None:
        at_zero = [sum(w / factorial(k) for k, w in enumerate(weights)) for weights, _ in terms]
        arrays.combine(out, [(w, modes) for w, (_, modes) in zip(at_zero, terms, strict=True)])
