"""Checks that the features of a case can be solved together.

A combination that cannot is refused with a message that names the key and a remedy. It is never
replaced by something else. Each key has already been checked by itself, when it was read.
"""

import math
from collections.abc import Iterator

import numpy as np
from sympy import Expr

from parsim import limits
from parsim.expressions import piecewise
from parsim.expressions import symbols as sym
from parsim.expressions.piecewise import PiecewiseLinear
from parsim.model import jacobian, linear, tails
from parsim.model.case import Case
from parsim.model.roles import Role
from parsim.schemes.automatic import AUTO
from parsim.schemes.base import Treatment
from parsim.schemes.catalogue import SCHEMES

# A time counts as a whole number of steps if it is within this share of a step of one.
_WHOLE_STEPS = 1e-9
# A value that is meant to lie exactly on a limit may pass it by this share.
_ROUNDING = 1e-12
# A radius may span the domain so many times. More would only add mirror images, at great cost.
_MOST_DOMAIN_LENGTHS = 10


def check(case: Case) -> None:
    """Raises InputError for the first rule that the case breaks."""
    _check_time(case)
    _check_domain(case)
    _check_diffusion(case)
    _check_kernels(case)
    _check_convolutions(case)
    _check_walls(case)
    _check_events_and_delays(case)
    if case.steady:
        _check_balances(case)
    _check_tables_last(case)
    _check_solver(case)


def _check_tables_last(case: Case) -> None:
    """Each series and each changing map that is used must cover the whole run."""
    for each in case.series:
        if each.table in _tables_in_use(case):
            each.check_covers(case.source, case.time.end)
            _check_period(case, f"series.{each.name}.period", each.table)
    for spec in case.maps:
        if spec.clock and spec.clock in _tables_in_use(case):
            if why := spec.clock.shortfall(case.time.end):
                it = f"delayed by {spec.delay:g}, it" if spec.delay else "it"
                raise case.error(
                    f"maps.{spec.name}", f"{it} {why}. Add slices, or give it a period."
                )
            _check_period(case, f"maps.{spec.name}.period", spec.clock)


def _check_period(case: Case, key: str, table: PiecewiseLinear) -> None:
    """Steps land on every row of a table, in each of its periods."""
    period, rows = table.knots[-1] - table.knots[0], len(table.knots) - 1
    if table.periodic and case.time.end * rows > limits.STEPS * period:
        raise case.error(
            key,
            f"the run would take over {limits.STEPS:.0e} steps, one for each row in each period. "
            "Give the period in the units of t, or use the mean as a parameter.",
        )


def _check_solver(case: Case) -> None:
    """The scheme and the solver that the case names must be able to treat its equations."""
    if case.scheme.implicit_reactions:
        linear.linear_reactions(case)
    if case.method.solver == "transform" and case.scheme.uses_solvers:
        for group in case.diffusion_groups:
            if reason := case.why_no_transform(group):
                raise case.error(
                    "method.solver",
                    f'"transform" is not exact with {reason}. Use "auto" or "petsc".',
                )


def _tables_in_use(case: Case) -> list[piecewise.PiecewiseLinear]:
    return list(piecewise.used_in(case.expressions_of(Role.RUN | Role.INITIAL)).values())


def _check_walls(case: Case) -> None:
    """The sources at walls are second order, and spectral diffusion needs one basis for all."""
    for species in case.with_balances_as_rates.species:
        differs = species.walls.for_differences != case.domain.walls.for_differences
        mixed = any(species.walls.basis(axis) is None for axis in range(case.domain.ndim))
        spectral = case.method.spectral and (differs or mixed or not species.walls.homogeneous)
        if spectral or (case.method.laplacian_order == 4 and species.wall_source != 0):
            raise case.error(
                "method.laplacian_order", f"the walls of {species.name} need order 2. Use that."
            )


def _check_events_and_delays(case: Case) -> None:
    """Delays and events must fit the scheme and the fixed step."""
    dt = case.time.dt
    for key, term in case.formulas():
        for delay in (case.value(each.delay) for each in term.atoms(sym.Nonlocal)):
            if not 0 <= delay < math.inf:
                raise case.source.error(key, f"the delay is {delay:g}. Make it 0 or more.")
            if 0 < delay * limits.STEPS < case.time.end and case.has_rates:
                raise case.source.error(
                    key,
                    f"no step may be longer than the delay {delay:g}, so the run would take over "
                    f"{limits.STEPS:.0e} steps. Make it longer, or make it 0.",
                )
            if dt and 0 < delay < dt * (1 - _WHOLE_STEPS) and case.has_rates:
                raise case.error(
                    "time.dt", f"this is longer than the delay {delay:g}. Use a smaller step."
                )
    if case.scheme.multistep and (case.events or case.delays):
        raise case.error(
            "time.scheme",
            f'"{case.scheme.name}" cannot step across events or delays. Use "etdrk4".',
        )
    for number, event in enumerate(case.events if case.noisy and dt else (), 1):
        times = (event.first, event.every) if event.every else event.times
        if dt and any(abs(time / dt - round(time / dt)) > _WHOLE_STEPS for time in times):
            raise case.error(
                f"events.{number}",
                "with noise, events fall on whole steps. Use a time.dt that divides "
                f"{times[-1]:g}.",
            )


def _has_held_wall(case: Case, i: int) -> bool:
    walls = case.species[i].walls
    return any(wall.level is not None for wall in (*walls, walls.coast))


def has_free_level(balances: Case, i: int) -> bool:
    """Returns whether a steady species' equation fixes it up to a constant, and no further.

    `balances` is `Case.balances`. Such a species is given the mean 0.
    """
    pairs = jacobian.dependencies(balances)
    drives = jacobian.reachable(len(balances.species), pairs)
    feeds_back = any(drives[j, i] or j == i for k, j in pairs if k == i)
    spreads_evenly = i in balances.diffusing and balances.species[i].motility == 0
    return spreads_evenly and not (feeds_back or _has_held_wall(balances, i))


def _check_balances(case: Case) -> None:
    """Each steady species must have an equation that determines it, and that Newton can solve."""
    for i, species in enumerate(case.with_balances_as_rates.species):
        crossed = [j for j, entry in enumerate(species.diffusion) if entry != 0 and j != i]
        if crossed and {i, *crossed} & set(case.steady):
            raise case.error(
                f"species.{species.name}.diffusion",
                "a steady species takes no part in cross-diffusion. Use a velocity, as in "
                '"chi*grad(signal)".',
            )
        if i in case.steady and (species.velocity or species.noise != 0 or species.shear != 0):
            raise case.error(
                f"species.{species.name}.steady",
                "a steady species has no velocity, noise or tensor. Remove that, or this key.",
            )
        if i in case.steady and not case.balances.reactions[i].has(sym.species(i)):
            is_fixed = _has_held_wall(case, i) and i in case.balances.diffusing
            if not (is_fixed or has_free_level(case.balances, i)):
                raise case.error(
                    f"species.{species.name}.reaction",
                    "nothing fixes the level of this steady species. Give it a decay, or diffusion "
                    "and a wall that holds a value.",
                )
    _check_diffusion(case.balances)


def _slopes_of_densities(expression: Expr) -> Iterator[Expr]:
    """Yields the gradients of densities in an expression, apart from those that an
    average smooths.
    """
    if isinstance(expression, sym.Gradient) and _has_bare_density(expression.args[0]):
        yield expression
    elif not isinstance(expression, sym.Nonlocal):
        for part in expression.args:
            yield from _slopes_of_densities(part)


def _has_bare_density(expression: Expr) -> bool:
    """True if a density appears outside all averages and integrals."""
    if isinstance(expression, sym.Nonlocal) and expression.reach.is_far:
        return False
    return isinstance(expression, sym.Density) or any(map(_has_bare_density, expression.args))


def check_runnable(case: Case) -> None:
    """Makes the checks that apply only to computing on a grid.

    They are not part of `check`, because the folders that such cases once wrote must still open.
    """
    for key, term in case.terms():
        if any(any(_slopes_of_densities(s.args[0])) for s in term.atoms(sym.Gradient)):
            raise case.source.error(
                key,
                "grad of a grad of a density cannot see the shortest waves, and would break up at "
                "the scale of the grid. For a Laplacian use the key 'diffusion' or 'motility'; "
                "otherwise smooth the inner field, as in grad(average(u, radius)).",
            )


def _check_time(case: Case) -> None:
    """Noise and automatic steps each need a scheme that supports them."""
    scheme = case.scheme
    noisy = [case.names[i] for i in case.noisy]
    if noisy and not scheme.carries_noise and case.time.scheme != AUTO:
        able = ", ".join(name for name, each in SCHEMES.items() if each.carries_noise)
        raise case.error(
            "time.scheme", f'"{scheme.name}" cannot carry the noise of {noisy[0]}. Use {able}.'
        )
    if case.time.dt is None and (noisy or not scheme.adaptive):
        what = "a case with noise" if noisy else f'the scheme "{scheme.name}"'
        raise case.error("time.dt", f'{what} cannot use dt = "auto". Set time.dt to a number.')


def _check_domain(case: Case) -> None:
    """Some node must be free to change, and Garvie's corners allow only his own setting."""
    domain = case.domain
    for walls, cells in zip(domain.walls.sides, domain.cells, strict=True):
        held = sum(wall.level is not None for wall in walls)
        if domain.nodes and held > cells:
            raise case.error("domain.cells", "every node is on an absorbing wall. Use more cells.")
    if domain.garvie_corners:
        closed = all(domain.walls.sides) and domain.walls.lose_nothing
        if not domain.nodes or domain.ndim == 3 or not closed:
            raise case.error(
                "domain.corners",
                '"garvie" needs points = "nodes" and zero-flux walls, in 1D or 2D. Use "mirror".',
            )
        if any(species.velocity for species in case.species) or case.method.laplacian_order == 4:
            raise case.error(
                "domain.corners",
                '"garvie" does not support a velocity or a laplacian_order above 2. Use "mirror".',
            )


def _check_diffusion(case: Case) -> None:
    """Diffusion must be well posed, and must suit the Laplacian's order and the scheme."""
    scheme = case.scheme
    explicit = scheme.diffusion is Treatment.EXPLICIT
    if case.method.spectral and (case.method.solver == "petsc" or not scheme.uses_solvers):
        raise case.error(
            "method.laplacian_order",
            f'"spectral" works only by transforms, so not with '
            f'"{"petsc" if scheme.uses_solvers else scheme.name}". Use 4.',
        )
    for group in case.diffusion_groups:
        key = case.diffusion_key(group)
        matrix = case.diffusion_matrix(group)
        if matrix is not None and (reason := linear.ill_posed(matrix)):
            remedy = "Weaken the cross-diffusion." if len(group) > 1 else "Make it 0 or more."
            raise case.error(
                key, f"ill-posed diffusion: {reason}, so short waves do not decay. {remedy}"
            )
        if case.method.laplacian_order == 4 and (matrix is None or case.domain.habitat is not None):
            raise case.error(
                "method.laplacian_order",
                "order 4 and above support neither a habitat nor a diffusivity that varies. Use 2.",
            )
        changing = any(map(sym.varies_in_time, case.diffusivities(group)))
        if changing and not scheme.takes_changing_diffusivity:
            raise case.error(
                key,
                f'the scheme "{scheme.name}" does not support a diffusivity that depends on '
                'density or time. Use "imex" or "imex3".',
            )
        if explicit and not scheme.divides_long_steps and matrix is not None:
            check_explicit_step(case, np.linalg.eigvals(matrix))


def check_explicit_step(case: Case, eigenvalues: np.ndarray) -> None:
    """Refuses a fixed explicit step that is unstable for these eigenvalues of D."""
    limit = linear.longest_euler_step(case, eigenvalues) * case.scheme.stability_limit / 2
    if case.time.dt and case.time.dt > limit * (1 + _ROUNDING):
        raise case.error(
            "time.dt",
            f'{case.time.dt:g} is beyond the diffusion limit of "{case.scheme.name}" on this grid, '
            f'dt <= {limit:.6g}. Use a smaller dt, or the scheme "imex".',
        )


def _check_convolutions(case: Case) -> None:
    """Each average must span at least a cell and fit in memory, and each dispersal
    must be usable.
    """
    spacing = case.domain.spacing
    for key, term in case.formulas():
        for convolution in sym.nonlocal_terms([term], sym.Convolution):
            if not convolution.is_cut:
                if problem := tails.why_unusable(case, convolution):
                    raise case.source.error(key, problem)
                continue
            radius = case.value(convolution.length)
            if not radius >= max(spacing) * (1 - _ROUNDING):
                raise case.source.error(
                    key,
                    f"the radius {radius:g} is under one cell ({max(spacing):g}). Use a larger "
                    "radius or more cells, or grad(...) for a local gradient.",
                )
            if math.prod(radius / h for h in spacing) > limits.WEIGHTING_POINTS or (
                radius > _MOST_DOMAIN_LENGTHS * max(case.domain.lengths)
            ):
                raise case.source.error(
                    key, f"the radius {radius:g} covers too many cells. Use a smaller one."
                )


def _check_kernels(case: Case) -> None:
    """The kernels that the file declares must be weights, whether they are used or not."""
    for number, name in enumerate(case.source.get(("kernels",), {}), 1):
        singular = tails.is_singular(case, number)
        values = tails.profile(case, number, np.linspace(0, 1, 201)[1 if singular else 0 :])
        if not (np.isfinite(values).all() and np.min(values) >= -_ROUNDING and np.max(values) > 0):
            raise case.error(
                f"kernels.{name}",
                "make the kernel finite, non-negative and not all 0 for r in (0, 1].",
            )
        if singular and not math.isfinite(tails.tail(case, number, is_cut=True).mass):
            ndim = case.domain.ndim
            raise case.error(
                f"kernels.{name}",
                f"the kernel's integral around r = 0 is not finite in {ndim}D. Make it grow more "
                f"slowly there than 1/r^{ndim}.",
            )
