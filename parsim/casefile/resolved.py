"""Writes out a case with its defaults, and compares two cases to see if one may
resume the other.
"""

import copy
import json
from collections.abc import Iterator, Mapping
from typing import Any

from parsim.model.case import Case

# A run may be resumed with other values for these keys and tables.
_MAY_CHANGE = (
    "title",
    "output",
    "analysis",
    "fit",
    "observations",
    "time.end",
    "time.tolerance",
    "method.tolerance",
    "method.petsc_options",
    "method.winds",
)


def resolved_table(case: Case) -> dict[str, Any]:
    """Returns the case's tables with the defaults filled in, for a run's own case file.

    With the defaults in that file, a later release cannot change the run by changing one of them.
    """
    table = {"title": case.title, "seed": case.seed, **copy.deepcopy(case.source.table)}
    method = case.method
    defaults: dict[str, dict[str, Any]] = {
        "domain": {"boundary": "zero-flux", "points": "centres", "corners": "mirror"},
        "time": {"dt": "auto", "scheme": case.time.scheme, "tolerance": case.time.tolerance},
        "method": {
            "laplacian_order": method.laplacian_order,
            "solver": method.solver,
            "tolerance": method.tolerance,
            "splitting_speed": "auto",
            "winds": "upwind",
            "positivity": method.positivity,
        },
    }
    if not case.domain.has_space:
        del defaults["domain"]
    for name, values in defaults.items():
        table[name] = {**values, **table.get(name, {})}
    return table


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in table.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def identity(case: Case) -> dict[str, Any]:
    """Returns the dotted keys that a saved state depends on, with their values."""
    # A multistep history is tied to its step size; a one-step scheme has none.
    free = _MAY_CHANGE + (() if case.scheme.multistep else ("time.dt",))
    keys = {
        key: value
        for key, value in _flattened(resolved_table(case))
        if key not in free and key.partition(".")[0] not in free
    }
    files = {".".join(key): copy_name for key, (_, copy_name) in case.files.items()}
    delays = {f"species.{case.names[i]}.past": each for i, each in case.delays.items()}
    keys = {key: value for key, value in keys.items() if f"{key}.1" not in files}
    arrivals = _flattened(case.source.get(("output", "arrival"), {}), "output.arrival.")
    found = {**keys, **files, **delays, **dict(arrivals), "species": list(case.names)}
    return json.loads(json.dumps(found, default=str))  # as a checkpoint will hold it


def first_difference(before: Mapping[str, Any], after: Mapping[str, Any]) -> str | None:
    """Returns the first key on which two identities differ, or None if they agree."""
    return next((key for key in {**after, **before} if before.get(key) != after.get(key)), None)
