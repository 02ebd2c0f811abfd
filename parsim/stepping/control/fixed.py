"""This module takes steps of a given size. Step n ends at n·dt, so time cannot drift."""

import math
from typing import Any, NamedTuple

from parsim.array_types import Array, Region
from parsim.errors import RunError
from parsim.model import laplacian
from parsim.model.case import Case
from parsim.parallel.needs import Fields, Needs
from parsim.schedule import reached
from parsim.stepping.control.integrator import Integrator
from parsim.stepping.control.limits import ROUNDING
from parsim.stepping.control.ringing import LASTING_STIFFNESS
from parsim.stepping.steppers.base import Stepper, lattice
from parsim.stepping.steppers.euler import FusedEulerStepper
from parsim.stepping.system import System

# After a jump, steps are dt/2ᵏ and at most this share of the time since the jump. Each size is then
# used about three times, and Crank-Nicolson leaves about 1e-9 of each short wave. Using each once
# would leave 1e-3, which is as much as remains of a point that has spread over a thousand cells.
_SLOW_GROWTH = 0.35
# Where ringing cannot last, or the peak stays high, that remainder is harmless. The step may then
# double each time.
_FAST_GROWTH = 1.5
# The slight roughness of a start is left alone, unless it would ring for more steps than this. A
# start that is uniform can only be made rough by a source or a wall, and is always watched.
_LONG_RINGING = 100
_REMEDY = (
    'Use a smaller time.dt, or dt = "auto". If it happens at the same time again, the model itself '
    "blows up or divides by zero: ratio(a, b) is 0 where b is 0."
)


class _Damping(NamedTuple):
    """What the steps remember of the last jump.

    Attributes:
        watch_until: A step that starts before this time is tested for a jump.
        jumped_at: The time of the last jump that was found.
        first_piece: The length of the steps just after it, or 0 if none was found.
        growth: The longest later step, as a share of the time since the jump.
    """

    watch_until: float
    jumped_at: float = 0.0
    first_piece: float = 0.0
    growth: float = 0.0

    def longest_step(self, t: float) -> float:
        if not self.first_piece:
            return math.inf
        return max(self.growth * (t - self.jumped_at), self.first_piece)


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
        self._damping = _Damping(0.0)
        if self._ringing.damps_jumps:
            self._damp_start()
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
        damping = {"damping": list(self._damping)} if self._ringing.damps_jumps else {}
        return damping | ({"anchor_dt": self._dt} if self._is_anchored else {})

    def history(self, controller: dict[str, Any]) -> dict[str, tuple[Array, Region]]:
        anchor = {f"anchor_{i}": (field, self.block.region) for i, field in enumerate(self._anchor)}
        return super().history(controller) | (anchor if "anchor_dt" in controller else {})

    def restore(self, t: float, steps: int, controller: dict[str, Any]) -> None:
        super().restore(t, steps, controller)
        self._is_anchored = controller.get("anchor_dt") == self._dt
        if self._ringing.damps_jumps and "damping" in controller:
            self._damping = _Damping(*controller["damping"])
        else:
            self._watch(t)

    def _damp_start(self) -> None:
        """Plans the first steps. A resumed run sets up from the same start, and plans the same."""
        solvers, ranges = self.system.solvers, self.ranges
        diffusivity = max((solver.largest_diffusivity for solver in solvers), default=0.0)
        stiffness = diffusivity * laplacian.spectral_radius(self.case)
        # Ringing falls by a factor of e in about so many steps.
        ringing_steps = self._dt * stiffness / 4
        if self._ringing.is_rough(self.u, ranges):
            spread = diffusivity * self._dt * ringing_steps
            is_slow = self._dt * stiffness > LASTING_STIFFNESS and (
                self._ringing.will_collapse(self.u, ranges, spread)
            )
            growth = _SLOW_GROWTH if is_slow else _FAST_GROWTH
            self._damping = _Damping(0.0, 0.0, self._ringing.shortest_step(stiffness), growth)
        elif ringing_steps > _LONG_RINGING or not any(
            ranges[i].spread for i in self.case.diffusing
        ):
            self._watch(0.0)

    def after_jump(self) -> bool:
        self._watch(self.t)
        return super().after_jump()

    def _watch(self, t: float) -> None:
        """Has the steps from t on tested for a jump. The first may be too short to show one."""
        if self._ringing.damps_jumps:
            self._damping = self._damping._replace(watch_until=t + self._dt * (1 - ROUNDING))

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
            self._watch(stop)
            t, h = stop, end - stop
        self._piece(t, h)
        if reached(end, stop):
            self._watch(end)

    def _piece(self, t: float, h: float) -> None:
        """Takes one step of h, or two of half the length if it would ring."""
        if h > self._damping.longest_step(t):
            return self._halve(t, h)
        self._attempt(t, h, extinct_below={})
        self._trial_ranges = self.system.landscape.ranges_inside(self.trial)
        if t < self._damping.watch_until and self._met_jump(h):
            stiffness = self.system.met_stiffness
            growth = _SLOW_GROWTH if self._dt * stiffness > LASTING_STIFFNESS else _FAST_GROWTH
            self._damping = _Damping(0.0, t, self._ringing.shortest_step(stiffness), growth)
            return self._halve(t, h)
        if not self._is_finite():
            raise self._blow_up(t + h, _REMEDY)
        rate, fastest = self.system.courant
        rate /= self.case.scheme.cfl_limit
        if h * rate > 1 + ROUNDING:
            raise RunError(
                f"At t = {t:.6g}, {self.case.names[fastest]} would move too far in one "
                f"step: time.dt = {self._dt:g} is beyond the CFL limit {1 / rate:.4g}. Use a "
                'smaller time.dt, or dt = "auto".'
            )
        return self._halve(t, h) if self._rings(h) else self._accept()

    def _met_jump(self, h: float) -> bool:
        if h <= self._ringing.shortest_step(self.system.met_stiffness):
            return False
        pairs = zip(self.ranges, self._trial_ranges, strict=True)
        peaks = [max(old.peak, new.peak) for old, new in pairs]
        return self._is_finite() and self._ringing.met_jump(h, self.u, self.trial, peaks)

    def _halve(self, t: float, h: float) -> None:
        self.retaken += 1
        self._piece(t, h / 2)
        self._piece(t + h / 2, h / 2)
