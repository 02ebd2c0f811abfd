"""These are the explicit Runge-Kutta schemes that have an error estimate.

They need only halos from other ranks. They use no solver, so no solver's error hides a small
density.
"""

import functools
import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from parsim.schemes import rock
from parsim.schemes.base import ORDER_TOLERANCE, Row, Scheme, Treatment
from parsim.schemes.stages import (
    EXACT,
    NEGLIGIBLE_WEIGHT,
    TREES_UP_TO,
    Stages,
    from_butcher,
    on_changes,
)

# Above this many stages, only even counts are used, so that fewer tables have to be built.
_EVERY_COUNT_UP_TO = 12


@dataclass(frozen=True, kw_only=True)
class ExplicitScheme(Scheme):
    """An explicit scheme whose error estimate is its difference from a result of one order less."""

    stepper = "parsim.stepping.steppers.explicit:ExplicitStepper"
    diffusion = Treatment.EXPLICIT
    rings_only_a_little = True

    @property
    def error_order(self) -> int:
        return self.order

    @abstractmethod
    def stages(self, stiffness: float) -> Stages:
        """Returns the stages for a step in which h·λ reaches down to -stiffness, if it can."""

    def stage_count(self, stiffness: float) -> int:
        return len(self.stages(stiffness).stages)

    def stored_states(self, adaptive: bool) -> int:
        return self.stages(0.0).slot_count

    def amplification(self, x: np.ndarray, y: complex) -> np.ndarray:
        return abs(self.stages(abs(y)).amplification(x + y))


@dataclass(frozen=True, kw_only=True)
class ExplicitPair(ExplicitScheme):
    """An embedded Runge-Kutta pair, which checks its own order conditions up to the fourth order.

    `rows` is Butcher's matrix from its second row on, followed by the weights b. No row may end in
    0. `embedded` holds the weights of the result of lower order.
    """

    rows: tuple[Row, ...]
    embedded: Row

    def __post_init__(self) -> None:
        *states, result = (stages := self.stages(0.0)).elementary_weights()
        error = sum(w * (states[k] - result) for k, w in stages.error.items())
        for found, order in ((result, self.order), (result - error, self.order - 1)):
            if abs(found - EXACT)[: TREES_UP_TO[min(order, 4)]].max(initial=0) > ORDER_TOLERANCE:
                raise ValueError(f"the tableau fails a condition for order {order}")

    @functools.cached_property
    def _stages(self) -> Stages:
        changes = on_changes(self.rows, np.subtract(self.rows[-1], self.embedded).tolist())
        error = dict(enumerate([-changes.sum(), *changes[:-1]]))
        return Stages(
            from_butcher(self.rows), {k: w for k, w in error.items() if abs(w) > NEGLIGIBLE_WEIGHT}
        )

    def stages(self, stiffness: float) -> Stages:
        return self._stages


@dataclass(frozen=True, kw_only=True)
class Rock4(ExplicitScheme):
    """The stabilised scheme of `rock.py`. It takes about 1.7·√stiffness stages, to be stable."""

    stability_limit: float = rock.reach(rock.MOST_STAGES)
    divides_long_steps = True

    def stage_count(self, stiffness: float) -> int:
        needed = math.ceil(rock.stages_to_reach(min(stiffness, self.stability_limit)) - 1e-9)
        if needed > _EVERY_COUNT_UP_TO:
            needed += needed % 2
        return max(rock.FEWEST_STAGES, needed)

    def stages(self, stiffness: float) -> Stages:
        return rock.stages(self.stage_count(stiffness))

    def stored_states(self, adaptive: bool) -> int:
        return rock.SLOTS
