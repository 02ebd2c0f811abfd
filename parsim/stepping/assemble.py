"""This module builds an integrator at t = 0 from a case."""

from collections.abc import Iterator
from contextlib import ExitStack

from parsim.casefile.rules import check_runnable
from parsim.fields.history import History
from parsim.fields.landscape import Landscape
from parsim.model.case import Case
from parsim.operators.formulas import Formulas
from parsim.parallel.block import Block
from parsim.parallel.collective import Comm, on_root
from parsim.parallel.needs import Needs
from parsim.parallel.partition import Split
from parsim.solvers import choice
from parsim.stepping import scaling
from parsim.stepping.control.adaptive import AdaptiveSteps
from parsim.stepping.control.chooser import stepper_class
from parsim.stepping.control.fixed import FixedSteps
from parsim.stepping.control.integrator import Integrator
from parsim.stepping.events.arrivals import Arrivals
from parsim.stepping.events.firing import Events
from parsim.stepping.system import System


def _control(case: Case) -> type[Integrator]:
    return FixedSteps if case.time.dt else AdaptiveSteps


def needs(case: Case, split: tuple[int, ...]) -> Iterator[Needs]:
    """Yields the arrays that all parts need under the case's first scheme, without starting MPI."""
    yield _control(case).needs(case)
    yield Landscape.needs(case)
    yield History.needs(case)
    yield from Events.needs(case, split)
    yield from Formulas.needs(case, split, list(case.output.tracked.values()))
    yield from Arrivals.needs(case, split)
    yield from System.needs(case, split)
    yield from stepper_class(case).needs(case)


def assemble(case: Case, comm: Comm, cleanup: ExitStack, split: Split | None = None) -> Integrator:
    """Returns the integrator for this rank's block. All ranks of `comm` must call together.

    Closing `cleanup` frees its MPI and PETSc objects. Without a `split`, the best one is chosen.
    """
    check_runnable(case)
    choice.check_available(case)
    split = split or on_root(comm, lambda: scaling.split(case, comm.size))
    block = Block(case.domain, comm, split, cleanup)
    start = block.allocate(Integrator.needs(case)["state"])
    system = System(Landscape(case, block, start), start)
    return _control(case)(system, stepper_class(case)(system), start)
