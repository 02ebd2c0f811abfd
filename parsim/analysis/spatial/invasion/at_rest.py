"""Growth when rare where nothing changes in time: the principal eigenvalue of the Jacobian."""

from contextlib import ExitStack, suppress

import numpy as np

from parsim.analysis.spatial.invasion.groups import Group
from parsim.analysis.spatial.invasion.rare import DIFFERENCE, Rare, with_infections_times
from parsim.analysis.spatial.invasion.residents import invader_free_state
from parsim.analysis.spatial.linear import krylov, spectrum
from parsim.analysis.spatial.linear.balancing import balancing_logs
from parsim.analysis.spatial.linear.jacobian import Jacobian
from parsim.analysis.spatial.linear.petsc import NoSolution
from parsim.analysis.spatial.linear.principal import Principal, principal
from parsim.analysis.spatial.problem import Problem
from parsim.array_types import Array
from parsim.model.case import Case
from parsim.parallel.collective import Comm


def without_bounds(jacobian: Jacobian) -> Principal:
    """Returns the rightmost eigenvalue of a Jacobian that is not cooperative."""
    unknowns, found = jacobian.unknowns, spectrum.rightmost(jacobian, 0, is_thorough=True)
    if not found.values.size or found.evidence is spectrum.Evidence.ROUNDING:
        raise NoSolution("its growth rate is lost in rounding")
    growth = float(found.values[0].real)
    values, vectors = spectrum.modes_near(jacobian, growth + 1e-3 * jacobian.typical_rate, 1)
    vector = vectors[values.real.argmax()].real
    vector *= np.copysign(1.0, unknowns.dots(np.ones(unknowns.size), vector)[0])
    doubt = "" if found.evidence.is_proof else "a faster mode could not be ruled out"
    return Principal(growth, vector, None, doubt=doubt)


class RareAtRest(Rare):
    def __init__(
        self, case: Case, group: Group, comm: Comm, cleanup: ExitStack, given: Array | None = None
    ) -> None:
        super().__init__(case, group, comm, cleanup, given)
        self._introduce(invader_free_state(self._family, group, None, given), self.problem.rate)
        self._jacobian = self.linearised(cleanup)
        self._check_rates(self._jacobian, 0.0)

    def like(self, case: Case, comm: Comm, cleanup: ExitStack, residents: Array) -> Rare:
        return RareAtRest(case, self.group, comm, cleanup, residents)

    def _jacobian_of(self, case: Case, cleanup: ExitStack) -> Jacobian:
        """Returns a Jacobian of its own, which the caller may rescale."""
        if case is self.case:
            return self._jacobian.restricted_to(self.group.members, cleanup)
        problem = Problem(case, self._comm, cleanup)
        return Jacobian(problem, self.unknowns, self.u, cleanup, DIFFERENCE)

    def _enclosed(self, case: Case, with_elasticity: bool) -> Principal:
        with ExitStack() as cleanup:
            return principal(self._jacobian_of(case, cleanup), with_elasticity)

    def _without_bounds(self, case: Case) -> Principal:
        with ExitStack() as cleanup:
            return without_bounds(self._jacobian_of(case, cleanup))

    def _estimated_r0(self) -> float | None:
        """Returns the spectral radius of V⁻¹F, where J = F - V and F holds the new infections."""
        unknowns = self.unknowns
        with ExitStack() as cleanup, suppress(NoSolution):
            whole = self._jacobian_of(self.case, cleanup)
            transitions = self._jacobian_of(with_infections_times(self.case, 0.0), cleanup)
            if whole.has_current and not whole.has_far_terms:
                logs = balancing_logs(whole)
                whole.rescale(logs)
                transitions.rescale(logs)
            inverse = transitions.resolvent(0.0, cleanup)
            stays = inverse(np.ones(unknowns.size))  # the time that is spent infected
            if unknowns.least(stays) > 0 and unknowns.peak(stays) * transitions.norm < 1e14:
                value, _ = krylov.perron(
                    lambda x: inverse(whole(x) - transitions(x)), unknowns, stays, 1e-9, 30
                )
                return abs(value)
        return None
