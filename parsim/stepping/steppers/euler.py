"""These steppers carry out explicit Euler: in one pass where they can, and else term by term."""

from collections.abc import Iterator

import numpy as np

from parsim.array_types import Array
from parsim.casefile.rules import check_explicit_step
from parsim.kernels import arrays
from parsim.kernels.euler import FusedEuler
from parsim.model import laplacian
from parsim.model.case import Case
from parsim.operators.equation import Equation
from parsim.parallel.halo import Halo, Padding
from parsim.parallel.needs import Fields, Needs
from parsim.stepping.steppers.base import Calls, Stepper
from parsim.stepping.system import System


class EulerStepper(Stepper):
    """Computes u + h·rate(t, u), for any case."""

    @classmethod
    def suited_to(cls, case: Case) -> type[Stepper]:
        domain, groups = case.domain, case.diffusion_groups
        plain_box = domain.habitat is None and not (domain.garvie_corners or domain.has_held_nodes)
        uniform = all(case.diffusion_matrix(group) is not None for group in groups)
        return FusedEulerStepper if plain_box and uniform and Equation.is_stencil(case) else cls

    @staticmethod
    def needs(case: Case) -> Iterator[Needs]:
        yield {}
        yield from Equation.rate_needs(case)

    @staticmethod
    def calls(case: Case) -> Calls:
        return Calls(rates=1)

    def __init__(self, system: System) -> None:
        super().__init__(system)
        case = self._case
        # The step was checked against constant diffusivities when the case was read.
        varying = [group for group in case.diffusion_groups if case.diffusion_matrix(group) is None]
        self._unchecked = sum(varying, ())

    def step(self, t: float, u: Array, h: float, out: Array) -> None:
        self._system.rate(t, u, out)
        if self._unchecked:
            diffusion = self._system.equation.diffusion
            check_explicit_step(self._case, np.array([diffusion.largest(self._unchecked)]))
        arrays.combine(out, [(1.0, u)], keep=h)


class FusedEulerStepper(Stepper):
    """Takes Euler steps by the kernel of `kernels/euler.py`, for uniform diffusion on a plain box.

    It works in a padded copy of the state, so it pays to take many steps in one call.
    """

    @staticmethod
    def needs(case: Case) -> Iterator[Needs]:
        # It is allocated a few rows longer, for the field to move in.
        yield {"padded state": Fields(len(case.species), ghosts=laplacian.weights(case).shape[1])}

    @staticmethod
    def calls(case: Case) -> Calls:
        return Calls(rates=1, reductions=0)

    def __init__(self, system: System) -> None:
        super().__init__(system)
        case, state = self._case, self._needs["padded state"]
        self._padding = padding = Padding(self._block, reach := state.ghosts)
        strides = padding.strides[:-1] if case.domain.ndim > 1 else (padding.size,)
        matrix = [species.diffusion for species in case.species]
        self._kernel = FusedEuler(system.equation.reactions, matrix, system.landscape.inputs, reach)
        self._kernel.place(padding.row_starts, strides, laplacian.weights(case))
        shift = reach * strides[0]
        self._buffer = arrays.zeros((state.count, padding.size + shift))
        # For even and for odd steps, this holds where the field starts, the direction of the pass,
        # and a view of each species.
        self._frames = [(at, way, list(self._buffer[:, at:])) for at, way in ((shift, 1), (0, -1))]
        self._halo = Halo(padding, [species.walls.for_diffusion for species in case.species])

    def step(self, t: float, u: Array, h: float, out: Array) -> None:
        self.run([self._system.within_step(t)], u, h, out)

    def run(self, times: list[float], u: Array, h: float, out: Array) -> None:
        """Takes one step of h from each of `times` in turn, starting at u."""
        for field, padded in zip(u, self._frames[0][2], strict=True):
            self._padding.load(field, padded)
        for count, t in enumerate(times):
            origin, way, fields = self._frames[count & 1]
            self._halo.exchange(fields)
            self._kernel(self._buffer, t, h, origin, way)
        for field, padded in zip(out, self._frames[len(times) & 1][2], strict=True):
            self._padding.store(padded, field)
