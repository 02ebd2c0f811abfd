"""This check warns of settings that have no effect, or not the one that was probably meant."""

from collections.abc import Iterator

from parsim.diagnostics.run_check import RunCheck
from parsim.stepping.control.ringing import undamped_jumps
from parsim.stepping.timeline import narrow_forcing


class SettingsCheck(RunCheck):
    """Reports what is known from the start, and at the end the options that a solver ignored."""

    def begin(self) -> Iterator[str]:
        yield from (*self._case.notes, *self._landscape.notes, *narrow_forcing(self._landscape))
        yield from undamped_jumps(self._integrator.system)
        events = self._trajectory.events
        for k in events.held_at_start if events and not self._integrator.t else ():
            yield (
                f"events.{k + 1}.when holds from the start, and fires only as it becomes true "
                "again. To act at the start too, add an event with at = 0."
            )

    def end(self) -> list[str]:
        # All solvers share their options, so the first that has a complaint speaks for them.
        return next(filter(None, (each.warnings() for each in self._integrator.system.solvers)), [])
