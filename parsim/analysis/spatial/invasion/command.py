"""parsim invasion."""

import functools
import itertools
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
from scipy.optimize import brentq

from parsim.analysis.spatial.family import ParameterRange, checked_range
from parsim.analysis.spatial.invasion import seasons
from parsim.analysis.spatial.invasion.groups import Group, groups
from parsim.analysis.spatial.invasion.growth import Rare, RareAtRest
from parsim.analysis.spatial.invasion.speed import NoGrowth, NoSpeed, spreading_speed
from parsim.analysis.spatial.linear.eigen import Principal
from parsim.analysis.spatial.linear.petsc import NoSolution
from parsim.analysis.spatial.problem import peaks, without_output
from parsim.analysis.spatial.results import Results
from parsim.analysis.spatial.session import Report, on_ranks
from parsim.analysis.well_mixed.report import strict
from parsim.array_types import Array
from parsim.casefile.build import CaseLike
from parsim.casefile.loading import Settings
from parsim.errors import InputError, ParsimError
from parsim.expressions import symbols as sym
from parsim.fields.landscape import Landscape
from parsim.model.case import Case
from parsim.parallel.collective import Comm, on_root
from parsim.simulation.progress import Reporter
from parsim.storage.folder import RunFolder

_SAMPLES = 9


def _rare(case: Case, group: Group, comm: Comm, cleanup: ExitStack, period: float | None) -> Rare:
    if period:
        return seasons.RareInSeasons(case, group, comm, cleanup, period)
    return RareAtRest(case, group, comm, cleanup)


def _maps(rare: Rare, mode: Principal) -> tuple[Array, Array | None]:
    """The eigenfunction with a peak of 1, and ∂(growth)/∂(own rate) per unit of space."""
    unknowns, landscape = rare.unknowns, rare.landscape
    shape = unknowns.unpack(mode.right, 0 * rare.u)
    shape /= peaks(landscape.block, shape).max()
    if mode.left is None:
        return shape, None
    weights = unknowns.unpack(mode.left * mode.right, 0 * rare.u) / unknowns.scales[:, None]
    weights /= landscape.mass()
    return shape, weights / np.delete(landscape.integrals(weights), rare.case.steady).sum()


def _moves(case: Case, group: Group) -> bool:
    own = [case.species[i] for i in group.members]
    changes = (w for event in case.events for i, w in event.changes.items() if i in group.members)
    terms = (*changes, *(each.reaction for each in own))
    return bool({*case.diffusing} & {*group.members}) or (
        any(each.velocity for each in own) or any(term.has(sym.Nonlocal) for term in terms)
    )


def _critical(
    case: Case, group: Group, along: ParameterRange, comm: Comm, curve: dict[float, float]
) -> Iterator[dict[str, Any]]:
    """`curve` gets the growth at every value that is tried."""

    def growth(value: float) -> float:
        if value not in curve:
            with ExitStack() as cleanup:
                own = along.case_at(case, value)
                try:
                    curve[value] = (
                        _rare(own, group, comm, cleanup, seasons.period_of(own)).principal().growth
                    )
                except NoSolution as error:
                    raise NoSolution(f"at {along.name} = {value:g}, {error}") from None
        return max(curve[value], -1e30)

    low, high = sorted(along[1:])
    values = (np.geomspace if low > 0 and high > 50 * low else np.linspace)(
        low, high, _SAMPLES
    ).tolist()
    rates = np.array(list(map(growth, values)))
    clear = np.flatnonzero(abs(rates) > 1e-9 * np.median(abs(rates)) + 1e-12)
    for a, b in itertools.pairwise(clear):
        if rates[a] * rates[b] < 0:
            value = brentq(
                growth, values[a], values[b], xtol=1e-8 * (values[b] - values[a]), rtol=1e-8
            )
            side = "above" if rates[b] > 0 else "below"
            yield {"of": case.names[group.members[0]], "value": value, "grows": side}


def _answer(
    case: Case,
    group: Group,
    along: ParameterRange | None,
    comm: Comm,
    cleanup: ExitStack,
    report: Report,
    fields: dict[str, Array] | None,
) -> Landscape:
    """Adds one group to the report, and its maps to any `fields`. Gives the landscape of those."""
    make, names = (
        functools.partial(_rare, period=report["period"]),
        [case.names[i] for i in group.members],
    )
    mode = (rare := make(case, group, comm, cleanup)).principal(with_left=fields is not None)
    entry: dict[str, Any] = {"growth": mode.growth, "speed": None, "group": names}
    if group.is_infection:
        report["R0"] = rare.reproduction_number()
    try:
        entry["speed"] = spreading_speed(rare, make, comm)
    except (NoSpeed, NoSolution, ParsimError) as reason:
        entry["no_speed"] = str(reason)
        if mode.growth > 0 and isinstance(reason, NoGrowth):
            entry["no_speed"] += " without the walls across x"
    if along:
        curve: dict[float, float] = {}
        report["critical"] += list(_critical(case, group, along, comm, curve))
        entry["curve"] = [list(pair) for pair in sorted(curve.items())]
    report["species"] |= dict.fromkeys(names, entry)
    report["warnings"] += [*rare.landscape.notes, *rare.warnings]
    is_signed = rare.unknowns.peak(np.minimum(mode.right, 0)) > 0.01 * rare.unknowns.peak(
        mode.right
    )
    if is_signed and _moves(case, group):
        report["warnings"].append(
            f"the grid does not resolve where {names[0]} gathers, so its growth rate is in doubt. "
            "Use more cells, or give it some diffusion."
        )
    elif is_signed and fields is not None:
        report["warnings"].append(
            f"{names[0]} does not move, and many cells share its growth rate, so its maps are "
            "arbitrary."
        )
    if fields is not None:
        shape, weights = _maps(rare, mode)
        for i, name in zip(group.members, names, strict=True):
            fields[name] = shape[i]
            if weights is not None:
                fields[case.free_name(f"{name}_sensitivity")] = weights[i]
    return rare.landscape


def invasion(
    case: CaseLike,
    settings: Settings = (),
    *,
    output: str | os.PathLike[str] | None = None,
    vary: Mapping[str, tuple[float, float]] | None = None,
    overwrite: bool = False,
    comm: Comm = None,
) -> Report:
    """Each species' growth when rare and its spreading speed, and R0; with `vary`, critical values.

    The folder `output` gets maps of them. Under MPI, every rank of `comm` must call this.
    """

    def work(case: Case, comm: Comm, cleanup: ExitStack) -> Report:
        along, period = checked_range(case, vary), seasons.period_of(case)
        results = None if output is None else Results(RunFolder(output), comm, cleanup)
        replaces = overwrite or bool(results and results.earlier.get("command") == "invasion")
        if results:
            results.check_free(replaces)
        report: Report = {"command": "invasion", "title": case.title, "period": period, "R0": None}
        report |= {
            "species": {},
            "vary": along and list(along),
            "critical": [],
            "warnings": [*case.notes],
        }
        fields: dict[str, Array] = {}
        failures: list[Exception] = []
        for group in on_root(comm, lambda: groups(case)):
            try:
                landscape = _answer(
                    case, group, along, comm, cleanup, report, fields if results else None
                )
            except (NoSolution, InputError) as error:
                if group.is_infection:
                    raise
                failures.append(error)
                report["warnings"].append(f"{case.names[group.members[0]]} is left out: {error}")
        if not report["species"]:
            raise failures[0]
        report["warnings"] = list(dict.fromkeys(report["warnings"]))
        if results:
            results.create(without_output(case), replaces)
            u = np.array([fields.pop(name, np.zeros(landscape.block.size)) for name in case.names])
            results.add(landscape, u, fields)
            results.save(report := strict(report))
        for text in report["warnings"]:
            Reporter(None, comm.rank == 0, quiet=True).warn(text)
        return report

    return on_ranks("invasion", case, settings, comm, work)
