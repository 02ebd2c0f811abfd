"""Assembles a `Case` from the raw tables of a case file. `parsim.load` is defined here."""

import math
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import Any

from parsim import limits
from parsim.casefile import loading, notes, rules, schema, wall_keys
from parsim.casefile.domain_keys import distortion_notes, read_domain
from parsim.casefile.event_keys import read_arrivals, read_events, read_tracked
from parsim.casefile.loading import Settings
from parsim.casefile.namespace import Namespace
from parsim.casefile.species_keys import read_new_infections, read_species
from parsim.errors import suggestion
from parsim.model.case import Case, Method, Output, Time
from parsim.model.source import Source
from parsim.schemes.automatic import AUTO

CaseLike = Case | str | os.PathLike[str] | Mapping[str, Any]


def load(case: CaseLike | Source, settings: Settings = ()) -> Case:
    """Reads a case and checks it, without running it.

    Every function that takes a case calls this. Call it yourself to look at a case, or to check one
    before a long run. It needs no MPI.

    Args:
        case: The path of a case file or of a run's folder, the name of a bundled case, a dict laid
            out like a case file, or a `Case`. Paths in a dict start from the current folder.
        settings: Keys to override, as `--set` does. Give a dict such as {"parameters.beta": 46},
            or a list such as ["parameters.beta=46"].

    Returns:
        An immutable `Case`. Its `names` are the species, `parameters` maps names to values,
        `domain` and `time` describe the grid and the run, and `notes` lists any warnings.

    Raises:
        InputError: The case is not valid. The message names the file, the key and a remedy.

    Example:
        >>> case = parsim.load("examples/fisher-front", {"domain.cells": 200})
        >>> case.names, case.domain.shape
        (('u',), (200,))
    """
    if isinstance(case, Case):
        raw = case.source
    elif isinstance(case, Source):
        raw = case
    elif isinstance(case, Mapping):
        raw = loading.from_table(case)
    else:
        raw = loading.read(os.fspath(case))
    return build(loading.overridden(raw, settings))[0]


def build(raw: Source) -> tuple[Case, Namespace]:
    """Reads each table, checks the rules that join them, and collects the warnings.

    It also returns the case's names, in which further expressions can be read.
    """
    schema.check_keys(raw)
    if not raw.get(("species",)):
        raise raw.error(("species",), "there are none. Add a table such as [species.u].")
    _expand_start(raw)
    names = Namespace(raw)
    boundary = wall_keys.boundary_words(raw, names.scope.ndim)
    walls = [wall_keys.read_walls(raw, names, name, boundary) for name in raw.table["species"]]
    domain = read_domain(raw, names, boundary, walls)
    names.set_cell_size(math.prod(domain.spacing))
    time = _time(raw, names)
    case = Case(
        title=schema.text(raw, ("title",), Path(raw.name).stem),
        seed=names.whole(("seed",), raw.get(("seed",), 0), least=0),
        parameters=MappingProxyType(names.parameters),
        species=read_species(raw, names, domain, walls),
        events=read_events(raw, names, time.end),
        weightings=tuple(names.weighting(name) for name in raw.get(("kernels",), {})),
        maps=names.all_maps,
        domain=domain,
        time=time,
        method=_method(raw, names),
        output=_output(raw, names, time.end),
        new_infections=MappingProxyType(read_new_infections(raw, names)),
        period=None
        if raw.get(period := ("analysis", "period")) is None
        else names.positive(period),
        # This comes last, since reading any expression may add a delayed series.
        series=names.all_series,
        source=raw,
    )
    rules.check(case)
    gaps = (note for each in case.series for note in each.notes)
    unused = (*_unused_names(raw, names), *notes.idle_keys(case))
    found = (*unused, *notes.narrow_kernels(case), *gaps, *distortion_notes(domain))
    idle = frozenset(names.parameters) - frozenset(names.effective())
    return replace(case, notes=found, idle_parameters=idle), names


def _expand_start(raw: Source) -> None:
    """Rewrites `start_from` as one map and one initial value for each species."""
    if not (text := schema.text(raw, ("start_from",))):
        return
    path = Path(text)
    if path.is_dir():
        path = max(path.glob("snapshots/[0-9]*.h5"), default=path)
    if not path.is_file():
        raise raw.error(("start_from",), f"{path} is neither a snapshot nor a run. Check the path.")
    del raw.table["start_from"]
    for name, species in raw.table["species"].items():
        species["initial"] = f"start_{name}"
        entry = {"file": str(path), "variable": name, "resample": "linear"}
        raw.table.setdefault("maps", {})[f"start_{name}"] = entry


def _time(raw: Source, names: Namespace) -> Time:
    end = names.time(("time", "end"))
    if end < 0:
        raise raw.error(("time", "end"), "runs start at t = 0. Give a positive end.")
    key = ("time", "dt")
    dt = None if raw.get(key, "auto") == "auto" else names.positive(key)
    if dt and end / dt > limits.STEPS:
        raise raw.error(key, f"this needs over {limits.STEPS:.0e} steps. Use a larger one.")
    scheme = schema.choice(raw, ("time", "scheme"), (AUTO, *schema.SCHEMES))
    if dt and scheme == AUTO:
        scheme = schema.SCHEMES[0]
    return Time(end, dt, scheme, _tolerance(raw, names, "time", Time.TOLERANCE), names.calendar)


def _tolerance(raw: Source, names: Namespace, table: str, default: float) -> float:
    key = (table, "tolerance")
    value = names.positive(key, raw.get(key, default))
    if not 1e-15 <= value < 1:
        raise raw.error(key, "this is a relative error. Give a number from 1e-15 to below 1.")
    return value


def _method(raw: Source, names: Namespace) -> Method:
    key = ("method", "splitting_speed")
    order = schema.choice(raw, ("method", "laplacian_order"), (2, 4, "spectral"))
    return Method(
        laplacian_order=2 if order == 2 else 4,
        spectral=order == "spectral",
        solver=schema.choice(raw, ("method", "solver"), ("auto", "transform", "petsc")),
        tolerance=_tolerance(raw, names, "method", Method.TOLERANCE),
        petsc_options=schema.text(raw, ("method", "petsc_options")),
        splitting_speed=0.0 if raw.get(key, "auto") == "auto" else names.positive(key),
        positivity=schema.choice(raw, ("method", "positivity"), (True, False)),
        splits_winds=schema.choice(raw, ("method", "winds"), ("upwind", "split")) == "split",
    )


def _output(raw: Source, names: Namespace, end: float) -> Output:
    def interval(name: str) -> float | None:
        key = ("output", name)
        if raw.get(key) is None:
            return None
        value = names.positive(key)
        if end / value > limits.OUTPUT_TIMES:
            raise raw.error(key, f"this gives over {limits.OUTPUT_TIMES} outputs. Make it larger.")
        return value

    key = ("output", "checkpoint_minutes")
    return Output(
        every=interval("every"),
        times=names.times(("output", "times")),
        tracked=MappingProxyType(read_tracked(raw, names)),
        arrivals=MappingProxyType(read_arrivals(raw, names)),
        totals_every=interval("totals_every"),
        checkpoint_every=interval("checkpoint_every"),
        checkpoint_minutes=names.positive(key, raw.get(key, 5)),
    )


def _unused_names(raw: Source, names: Namespace) -> tuple[str, ...]:
    """Returns warnings about names that reach no equation.

    If a setting made up such a name, it is probably misspelt, so that is an error.
    """
    observed = (
        str(table.get(key, ""))
        for table in raw.get(("observations",), {}).values()
        for key in schema.OBSERVED_FORMULAS
    )
    effective = names.effective(re.findall(r"\w+", " ".join(observed)))
    for key in sorted(raw.added_by_settings):
        if (
            len(key) == 2
            and key[0] in ("parameters", "definitions")
            and key[1] not in names.scope.used | effective
        ):
            others = [name for name in raw.get(key[:1]) if name != key[1]]
            hint = suggestion(key[1], others, "It has") or "Check the name."
            raise raw.error(key, f"the case has no such name. {hint}")
    return tuple(
        f"{table}.{name} has no effect: it is only in definitions that nothing uses."
        if name in names.scope.used
        else f"{table}.{name} is not used in any expression."
        for table in ("parameters", "kernels", "series")
        for name in raw.get((table,), {})
        if name not in effective
    )
