from contextlib import ExitStack

import parsim  # isort: skip  (first, to limit the threads)
from protocol import serve

from parsim.simulation import ranks
from parsim.simulation.runs import set_up


def prepare(task, start):
    case = parsim.load(task["case"], {"time.dt": task["dt"]})
    integrator = set_up(case, ranks.world(), cleanup)

    def advance():
        integrator.advance(1e9 * task["dt"], task["steps"])
        return integrator.u.reshape(-1, *integrator.block.shape)

    if not task.get("from_the_start"):
        return advance
    first = integrator.u.copy()

    def again():
        """A multistep scheme pays for its start in every timed run."""
        integrator.u[:] = first
        integrator.restore(0.0, 0, {})
        return advance()

    return again


with ExitStack() as cleanup:
    serve(prepare, speaks=ranks.world().rank == 0)
