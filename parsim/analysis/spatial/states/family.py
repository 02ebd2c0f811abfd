"""A case at any value of one parameter.

The case is loaded anew for each value, so that its domain, walls and start may follow the
parameter.
"""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from parsim.analysis.spatial.problem import Problem
from parsim.casefile.build import load
from parsim.errors import InputError, suggestion
from parsim.expressions.syntax import canonical
from parsim.model.case import Case
from parsim.parallel.collective import Comm, failing_together

# So many problems are kept, which covers a state and the differences about it.
_KEPT = 3


class ParameterRange(NamedTuple):
    """A parameter, and the values from which and to which `--vary` takes it."""

    name: str
    first: float
    last: float

    @property
    def span(self) -> float:
        return abs(self.last - self.first)

    def clip(self, value: float) -> float:
        return min(max(value, min(self[1:])), max(self[1:]))

    def case_at(self, case: Case, value: float) -> Case:
        return load(case, {f"parameters.{self.name}": float(value)})


def checked_range(
    case: Case, vary: Mapping[str, tuple[float, float]] | None
) -> ParameterRange | None:
    """Returns the range that the user asks for, once the case is known to load at both ends."""
    if not vary:
        return None
    if len(vary) > 1:
        raise InputError("--vary: give one parameter, and fix the others with --set.")
    ((name, (first, last)),), known = vary.items(), case.source.get(("parameters",), {})
    if (name := canonical(name).removeprefix("parameters.")) not in known:
        hint = suggestion(name, known, "They are") or "Declare it under [parameters]."
        raise case.error("parameters", f"there is no '{name}' to vary. {hint}")
    if first == last or not np.isfinite([first, last]).all():
        raise InputError(f"--vary {name}: give two different, finite ends.")
    if name in case.idle_parameters:
        raise case.error(f"parameters.{name}", "it reaches no equation. Vary one that does.")
    found = ParameterRange(name, float(first), float(last))
    for end in found[1:]:
        found.case_at(case, end)
    return found


class Family:
    """The problems along a range, which all have the same cells. Without one, only `first`."""

    def __init__(
        self, case: Case, along: ParameterRange | None, comm: Comm, cleanup: ExitStack
    ) -> None:
        self.case = along.case_at(case, along.first) if along else case
        self.along, self.comm, self.first = along, comm, Problem(self.case, comm, cleanup)
        self._kept: dict[float, tuple[Problem, ExitStack]] = {}
        cleanup.callback(self._keep_only, 0)
        if along:
            self.at(along.last)

    def _keep_only(self, count: int) -> None:
        while len(self._kept) > count:
            self._kept.pop(next(iter(self._kept)))[1].close()

    def at(self, value: float) -> Problem:
        """Returns the problem at this value. It is freed once a few others have been asked for."""
        if not self.along or value == self.along.first:
            return self.first
        if value not in self._kept:
            self._keep_only(_KEPT)
            with ExitStack() as cleanup:
                problem = Problem(self.along.case_at(self.case, value), self.comm, cleanup)
                self._check_cells(problem, self.along.name)
                self._kept[value] = problem, cleanup.pop_all()
        self._kept[value] = self._kept.pop(value)
        return self._kept[value][0]

    def _check_cells(self, problem: Problem, name: str) -> None:
        with failing_together(self.comm):
            both = problem, self.first
            shapes = {p.case.domain.shape for p in both}
            new, old = (p.landscape.runs(p.landscape.live) for p in both)
            if len(shapes) > 1 or not np.array_equal(new, old):
                raise self.case.error(
                    f"parameters.{name}",
                    "a branch cannot be followed while cells come and go. Fix domain.cells, and "
                    "let the domain grow with the habitat.",
                )
