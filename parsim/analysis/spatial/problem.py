"""A case's equation on its grid, u' = F(u), without any time scheme.

`invasion` and `steady` both start from a `Problem`. Its rate is the one that a run steps, so their
answers hold for the same walls, maps and habitat.
"""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from sympy import Expr

from parsim.array_types import Array
from parsim.casefile.rules import check_runnable
from parsim.errors import RunError
from parsim.expressions import symbols as sym
from parsim.fields.landscape import Landscape
from parsim.model.case import Case
from parsim.operators.equation import Equation
from parsim.parallel import partition
from parsim.parallel.block import Block
from parsim.parallel.collective import Comm
from parsim.parallel.needs import Fields
from parsim.solvers import petsc_setup


def libraries() -> tuple[Any, Any]:
    """Returns the modules PETSc and SLEPc, or tells the user how to install them."""
    try:
        if petsc := petsc_setup.library():
            from slepc4py import SLEPc

            return petsc, SLEPc
    except ImportError:
        pass
    raise RunError(
        "This command needs petsc4py and slepc4py. Run `make setup`, or install parsim[petsc]."
    )


def check_treatable(case: Case, command: str) -> None:
    """Refuses noise, delays and the spectral Laplacian, which have no sparse Jacobian."""
    check_runnable(case)
    for key, term in case.with_balances_as_rates.terms():
        if key[-1] == "noise" and term != 0:
            raise case.source.error(key, f"{command} cannot treat noise. Set it to 0.")
    for key, term in case.formulas():
        if key[0] != "output" and any(case.value(p.delay) for p in term.atoms(sym.Nonlocal)):
            raise case.source.error(
                key, f"{command} cannot treat a delay. `parsim analyse` does, for uniform states."
            )
    if case.method.spectral:
        raise case.error("method.laplacian_order", f"{command} needs a stencil. Use 2 or 4.")


def without_output(case: Case) -> Case:
    """Returns the case without tracked numbers and arrival times, which only a run records."""
    return replace(case, output=replace(case.output, tracked={}, arrivals={}))


def with_parameters(case: Case, values: list[float]) -> tuple[Case, list[Expr]]:
    """Returns the case with further parameters, and their symbols.

    A number that enters a formula as a parameter can change without compiling a new kernel.
    """
    count = len(case.parameters)
    added = {f"#{count + k}": value for k, value in enumerate(values)}
    symbols = [sym.parameter(count + k) for k in range(len(values))]
    return replace(case, parameters={**case.parameters, **added}), symbols


class Problem:
    """The right side F(u) on this rank's block. States and rates have the shape [species, cell].

    A steady species' balance counts as its rate here, and `steady` lists those species. Transport
    has WENO's linear weights, so that F has a derivative at every state. Events are left out.
    """

    def __init__(self, case: Case, comm: Comm, cleanup: ExitStack) -> None:
        self.steady, self.comm = case.steady, comm
        # An explicit scheme allocates no solver.
        time = replace(case.time, dt=None, scheme="rock4")
        self.case = case = replace(
            without_output(case.with_balances_as_rates), events=(), time=time
        )
        split = partition.even(case.domain.shape, partition.options(case, comm.size)[0])
        self.block = Block(case.domain, comm, split, cleanup)
        self.start = self.block.allocate(Fields(len(case.species)))
        self.landscape = Landscape(case, self.block, self.start)
        self.equation = Equation(self.landscape, self.start)
        self.equation.use_linear_weights()

    def rate(self, u: Array, t: float = 0.0) -> Array:
        self.landscape.set_time(t)
        self.equation.rate(t, u, out := np.empty_like(u))
        return out
