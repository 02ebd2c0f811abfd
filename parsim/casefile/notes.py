"""Warnings about a valid case: keys that have no effect, and features that the grid misses."""

from collections.abc import Iterator, Sequence

import sympy
from sympy import Expr

from parsim.expressions import symbols as sym
from parsim.model import tails
from parsim.model.case import Case
from parsim.model.roles import Role
from parsim.model.source import Key


def _species_keys(case: Case) -> Iterator[tuple[str, str]]:
    """Yields each key of a species that has no effect, with the reason."""
    case = case.with_balances_as_rates
    for i, species in enumerate(case.species):
        at, holds = f"species.{species.name}", any(wall.level is not None for wall in species.walls)
        if not holds and case.source.get(("species", species.name, "boundary_value"), 0) != 0:
            yield f"{at}.boundary_value", 'no wall holds it. Set domain.boundary = "absorbing"'
        moves = species.velocity or i in case.diffusing or case.domain.nodes
        if species.walls.level and not moves:
            yield (
                f"{at}.boundary_value",
                "the species does not move. Give it a diffusion or velocity",
            )
        asks = case.source.get(("species", species.name, "walls")) is not None
        if asks and not species.velocity and any(w.kind == "outflow" for w in species.walls):
            yield f"{at}.walls", f"with no current, outflow is zero-flux. Set {at}.velocity"
        if species.noise_per_cell and species.noise == 0:
            yield f"{at}.noise_kind", f"there is no noise. Set {at}.noise"


def _method_keys(case: Case) -> Iterator[tuple[str, str]]:
    """Yields each numerical setting that has no effect, with the reason.

    A key at its default is left alone, since the case file in a run's folder writes those out.
    """
    method, groups = case.method, case.diffusion_groups
    solved = groups and case.scheme.uses_solvers
    by_petsc = method.solver == "petsc" or any(case.why_no_transform(group) for group in groups)
    iterates = (solved and by_petsc) or case.scheme.implicit_reactions
    if case.steady:
        return
    if case.time.dt and case.time.tolerance != case.time.TOLERANCE:
        yield "time.tolerance", 'the step is fixed. Set time.dt = "auto"'
    if method.solver != "auto" and not solved:
        yield "method.solver", "no diffusion is solved for. Remove it"
    elif method.petsc_options and (not iterates or not solved or method.solver == "transform"):
        yield "method.petsc_options", 'PETSc is not used. Set method.solver = "petsc"'
    if method.tolerance != method.TOLERANCE and not iterates:
        yield (
            "method.tolerance",
            "no solve is iterative. For the steps' accuracy, set time.tolerance",
        )
    if method.laplacian_order != 2 and not groups:
        yield "method.laplacian_order", "nothing diffuses. Remove it"
    if method.splitting_speed and not any(species.velocity for species in case.species):
        yield "method.splitting_speed", "no species has a velocity. Remove it"


def idle_keys(case: Case) -> list[str]:
    """Warns of each key that is set but has no effect."""
    found = [*_species_keys(case), *_method_keys(case)]
    drawn = case.expressions_of(Role.ALL)
    for number, event in enumerate(case.events, 1):
        if (due := event.after(-1.0) if event.is_timed else event.first) > case.time.end > 0:
            found.append((f"events.{number}", f"it is first due at {due:g}, after time.end"))
    if case.seed and not case.noisy and not any(each.has(sym.Draw) for each in drawn):
        found.append(("seed", "nothing is random. Use uniform, normal or noise"))
    return [f"{key} has no effect: {why}." for key, why in found]


def narrow_kernels(case: Case) -> list[str]:
    """Warns of each `disperse` whose kernel is too narrow for the grid."""
    notes = (
        f"{'.'.join(key)}: {problem}"
        for key, formula in case.formulas()
        for term in sym.nonlocal_terms([formula], sym.Convolution)
        if not term.is_cut and (problem := tails.why_unresolved(case, term))
    )
    return list(dict.fromkeys(notes))


def _is_condition(expression: Expr) -> bool:
    """True for a comparison of the coordinates and perhaps maps, or several joined by `and`."""
    comparisons = all(
        isinstance(f, sym.Less | sym.LessEqual | sym.Equal) for f in sympy.Mul.make_args(expression)
    )
    return comparisons and expression.has(sym.Coordinate) and not sym.varies_in_time(expression)


def _conditions(expression: Expr) -> Iterator[Expr]:
    """Yields the whole conditions that could hold in a region too small for the grid to see."""
    if isinstance(expression, sym.Equal) and expression.args[1] == 0:  # not, or `or`: look inside
        for factor in sympy.Mul.make_args(expression.args[0]):
            negated = isinstance(factor, sym.Equal) and factor.args[1] == 0
            yield from _conditions(factor.args[0] if negated else factor)
        return
    factors = sympy.Mul.make_args(expression)
    joined = [
        f for f in factors if _is_condition(f) and not (isinstance(f, sym.Equal) and f.args[1] == 0)
    ]
    if joined:
        yield sympy.Mul(*joined)
    if expression not in joined:
        for part in (part for part in expression.args if part not in joined):
            yield from _conditions(part)


def conditions_on_place(case: Case) -> Iterator[tuple[Key, Expr]]:
    """Yields every condition on the coordinates in the case, with its key."""
    for key, term in case.formulas(Role.INITIAL | Role.RUN):
        if term.has(sym.Coordinate):
            local = (each for each in _conditions(term) if not each.has(sym.Nonlocal, sym.Draw))
            yield from ((key, condition) for condition in local)


def missed_cells(
    case: Case, conditions: Sequence[tuple[Key, Expr]], occupied: Sequence[float]
) -> list[str]:
    """Warns of starts that are 0 in every cell, and of conditions that hold in none.

    `occupied` says for each species whether any cell has it, and then for each condition whether
    any cell meets it.
    """
    count, notes = len(case.species), {}
    remedy = (
        f"The points are {max(case.domain.spacing):g} apart, and it may fall between them or "
        "outside the habitat. Widen it or use more cells; "
        f"point({', '.join('xyz'[: case.domain.ndim])}) places a unit mass on any grid."
    )
    for (key, start), present in zip(case.formulas(Role.INITIAL), occupied[:count], strict=True):
        zeros = {p: sympy.S.Zero for p, value in case.parameter_values.items() if value == 0}
        if not present and start.xreplace(zeros).has(sym.Coordinate):
            notes[key] = f"{'.'.join(key)} is 0 in every cell. {remedy}"
    named = {condition for key, condition in conditions if key in notes}
    for (key, condition), met in zip(conditions, occupied[count:], strict=True):
        if not met and condition not in named:
            named.add(condition)
            notes[key] = f"{'.'.join(key)} has a condition that holds in no cell. {remedy}"
    return list(notes.values())
