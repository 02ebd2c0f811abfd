"""This is the main loop. It steps in batches, and shows each batch's result to the observers."""

import time
from collections.abc import Sequence

import numpy as np

from parsim.simulation.observer import Observer, Pace
from parsim.stepping.trajectory import Trajectory

# Ranks agree on whether to stop once a batch. This is often enough to write a checkpoint between
# mpirun's SIGTERM and its kill.
BATCH_SECONDS = 0.25
# A few steps say little about the pace, so a batch is at most this many times the one before.
_BATCH_GROWTH = 8


def drive(trajectory: Trajectory, observers: Sequence[Observer] = ()) -> str:
    """Runs to the end and returns "", unless an observer stops it. It then returns the cause."""
    integrator = trajectory.integrator
    end, batch, cause = integrator.case.time.end, 1, ""
    for observer in observers:
        observer.begin()
    while not trajectory.is_over and not cause:
        target = min([end, *(observer.next_time() for observer in observers)])
        most_steps = min([batch, *(observer.most_steps() for observer in observers)])
        began, steps_before = time.monotonic(), integrator.steps
        with integrator.counting_traffic():
            trajectory.advance(target, most_steps)
        own_seconds = (time.monotonic() - began) / max(1, integrator.steps - steps_before)
        step_seconds = float(integrator.block.global_max(np.array([own_seconds]))[0])
        batch = max(1, min(_BATCH_GROWTH * batch, int(BATCH_SECONDS / (step_seconds + 1e-9))))
        for observer in observers:
            cause = observer.observe(Pace(step_seconds, batch)) or cause
    for observer in observers:
        observer.end()
    return "" if trajectory.is_over else cause
