from contextlib import ExitStack

import parsim  # isort: skip  (first, to limit the threads)
from protocol import serve

from parsim.kernels.arrays import combine, zeros
from parsim.simulation.launching import ranks
from parsim.simulation.launching.launch import set_up


def stream(task, cells):
    """No model: only sums of fields, as many as the eco-epidemic model holds."""
    comm = ranks.world()
    triples = zeros((6, 3, cells // comm.size))

    def advance():
        for _ in range(task["steps"]):
            for a, b, c in triples:
                combine(a, [(0.5, b), (0.5, c)])
        comm.Barrier()
        return triples

    triples[:] = 1.0
    return advance


def prepare(task, start):
    case = parsim.load(task["case"], {"time.dt": task["dt"]})
    if task.get("variant") == "stream":
        return stream(task, case.domain.size)
    integrator = set_up(case, ranks.world(), cleanup).integrator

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
