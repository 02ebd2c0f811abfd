"""This module takes steps of a given size. Step n ends at n·dt, so time cannot drift."""

from typing import Any

from parsim.array_types import Array, Region
from parsim.errors import RunError
from parsim.model import laplacian
from parsim.model.case import Case
from parsim.parallel.needs import Fields, Needs
from parsim.schedule import reached
from parsim.stepping.control.integrator import Integrator
from parsim.stepping.control.limits import ROUNDING
from parsim.stepping.steppers.base import Stepper, lattice
from parsim.stepping.steppers.euler import FusedEulerStepper
from parsim.stepping.system import System

# After a start with a jump, no step is longer than this many times the time gone by. Steps that
# grow so gradually damp every short wave, where one long step would flip it.
_ROUGH_START_GROWTH = 1.5
_REMEDY = (
    'Use a smaller time.dt, or dt = "auto". If it happens at the same time again, the model itself '
    "blows up or divides by zero: ratio(a, b) is 0 where b is 0."
)


class FixedSteps(Integrator):
    """Advances the state by steps of time.dt.

    A step is taken in pieces at a switch in time, and in halves if it would ring. An output time
    between two whole steps cuts that one step in two. With noise, that would change the random
    path. So the state at the last whole step is then kept as the anchor, and the run goes on from
    it.
    """

    @staticmethod
    def needs(case: Case) -> Needs:
        return {**Integrator.needs(case), "anchor": Fields(len(case.species) if case.noisy else 0)}

    def __init__(self, system: System, stepper: Stepper, start: Array) -> None:
        super().__init__(system, stepper, start)
        assert self.case.time.dt
        self._dt = self.case.time.dt
        # A resumed run sets up from the same start, so it finds the same answers here.
        diffusivity = max((solver.largest_diffusivity for solver in system.solvers), default=0.0)
        self._first_piece = self._ringing.shortest_step(
            diffusivity * laplacian.spectral_radius(self.case)
        )
        self._rough_start = self._ringing.is_rough(start, self.ranges)
        self._anchor, self._is_anchored = (
            self.block.allocate(self.needs(self.case)["anchor"]),
            False,
        )
        # Only single steps can settle an extinction.
        batched = isinstance(stepper, FusedEulerStepper) and not self._extinction.species
        self._fused = stepper if batched and isinstance(stepper, FusedEulerStepper) else None

    @property
    def is_between_steps(self) -> bool:
        return self._is_anchored

    def controller(self) -> dict[str, Any]:
        return {"anchor_dt": self._dt} if self._is_anchored else {}

    def history(self, controller: dict[str, Any]) -> dict[str, tuple[Array, Region]]:
        anchor = {f"anchor_{i}": (field, self.block.region) for i, field in enumerate(self._anchor)}
        return super().history(controller) | (anchor if "anchor_dt" in controller else {})

    def restore(self, t: float, steps: int, controller: dict[str, Any]) -> None:
        super().restore(t, steps, controller)
        self._is_anchored = controller.get("anchor_dt") == self._dt

    def advance(self, target: float, most_steps: int) -> None:
        dt = self._dt
        last, last_phase = lattice(target, dt)
        while most_steps > 0 and self.t < target:
            n, phase = lattice(self.t, dt)
            if self._is_anchored:
                self.u[:], self._is_anchored, phase = self._anchor, False, 0.0
                self.ranges = self.system.landscape.ranges_inside(self.u)
            start, taken = self.t if phase else n * dt, 1
            if n == last and not last_phase:  # The target differs from t only by rounding.
                self.t = target
                return
            if n == last and self.case.noisy and not phase:
                self._anchor[:], self._is_anchored = self.u, True
                self.system.draw_noise(start, self.u, dt, self.steps, last_phase)
                self._cross(start, target - start)
                self.t = target
                return
            if n == last or phase:
                self._step(start, (target if n == last else (n + 1) * dt) - start)
            elif self._fused and (count := self._unswitched_steps(n, min(most_steps, last - n))):
                taken = self._run_fused(self._fused, n, count)
            else:
                self._step(start, dt)
            arrived = n == last or (n + taken == last and not last_phase)
            self.t = target if arrived else (n + taken) * dt
            self.steps += taken
            most_steps -= taken

    def steps_until(self, time: float) -> int:
        return max(1, round((time - self.t) / self._dt))

    def _unswitched_steps(self, first: int, most: int) -> int:
        """Returns how many whole steps from number `first` come before a switch, up to `most`."""
        stop = self.system.timeline.after(first * self._dt)
        return most if stop > (first + most) * self._dt else lattice(stop, self._dt)[0] - first

    def _run_fused(self, stepper: FusedEulerStepper, first: int, count: int) -> int:
        """Takes up to `count` steps at once. On a blow-up it halves them, to find its time."""
        dt, timeline = self._dt, self.system.timeline
        self.system.landscape.set_time(first * dt)
        while True:
            times = [n * dt for n in range(first, first + count)]
            if timeline.has_switches:
                times = [t + timeline.margin(t + dt) for t in times]
            stepper.run(times, self.u, dt, self.trial)
            self._trial_ranges = self.system.landscape.ranges_inside(self.trial)
            if self._is_finite():
                self._accept()
                return count
            if count == 1:
                raise self._blow_up((first + 1) * dt, _REMEDY)
            count //= 2

    def _step(self, t: float, h: float) -> None:
        self.system.draw_noise(t, self.u, h, self.steps)
        self._cross(t, h)

    def _cross(self, t: float, h: float) -> None:
        """Steps from t to t + h, in one piece for each stretch between switches."""
        end = t + h
        while not reached(stop := self.system.timeline.after(t), end):
            self._piece(t, stop - t)
            t, h = stop, end - stop
        self._piece(t, h)

    def _piece(self, t: float, h: float) -> None:
        """Takes one step of h, or two of half the length if it would ring."""
        if self._rough_start and h > max(_ROUGH_START_GROWTH * t, self._first_piece):
            return self._halve(t, h)
        self._attempt(t, h, extinct_below={})
        self._trial_ranges = self.system.landscape.ranges_inside(self.trial)
        if not self._is_finite():
            raise self._blow_up(t + h, _REMEDY)
        rate, fastest = self.system.courant
        rate /= self.case.scheme.cfl_limit
        if h * rate > 1 + ROUNDING:
            raise RunError(
                f"At t = {t:.6g}, {self.case.names[fastest]} would move too far in one "
                f"step: time.dt = {h:g} is beyond the CFL limit {1 / rate:.4g}. Use a smaller "
                'time.dt, or dt = "auto".'
            )
        return self._halve(t, h) if self._rings(h) else self._accept()

    def _halve(self, t: float, h: float) -> None:
        self.retaken += 1
        self._piece(t, h / 2)
        self._piece(t + h / 2, h / 2)
