"""Lists the keys that a case file may hold, and reads those that are words or paths."""

import os
from pathlib import Path
from typing import Any

from parsim.errors import suggestion
from parsim.model.source import Key, Source, numbered
from parsim.schemes import catalogue

ANY_NAME = "*"
SCHEMES = tuple(catalogue.SCHEMES)


def _keys(names: str) -> dict[str, Any]:
    return dict.fromkeys(names.split())


# A dict is a table; None is a value, which its reader checks.
LAYOUT: dict[str, Any] = {
    **_keys("title seed start_from"),
    "parameters": {ANY_NAME: None},
    "definitions": {ANY_NAME: None},
    "kernels": {ANY_NAME: None},
    "maps": {
        ANY_NAME: _keys(
            "file variable band select attribute header crs nodata fill resample orientation "
            "extent times between period sheet rows"
        )
    },
    "series": {
        ANY_NAME: _keys("file sheet rows time date_format column nodata gaps between period")
    },
    "events": {ANY_NAME: _keys("every at when set from until once stop")},
    "species": {
        ANY_NAME: _keys(
            "reaction diffusion motility velocity initial boundary_value walls steady noise "
            "noise_kind"
        )
    },
    "domain": _keys("x y z cells spacing like crs units boundary points corners habitat"),
    "time": _keys("end dt scheme tolerance origin unit"),
    "method": _keys(
        "laplacian_order solver tolerance petsc_options splitting_speed winds positivity"
    ),
    "output": _keys("every times totals_every checkpoint_every checkpoint_minutes track arrival"),
    "analysis": _keys("infected new_infections period"),
    "fit": {ANY_NAME: None},
    "observations": {
        ANY_NAME: _keys(
            "file sheet rows time date_format column nodata model distribution sd size trials "
            "at until accumulate dated region regions"
        )
    },
}


# The keys of a table of observations that hold expressions.
OBSERVED_FORMULAS = ("model", "sd", "size", "trials")


def check_keys(source: Source, at: Key = (), layout: dict[str, Any] = LAYOUT) -> None:
    """Refuses any key that the layout does not have, with a hint at what was meant."""
    for name, value in numbered(source.get(at)).items():
        key = (*at, name)
        if key == ("events",):
            if not isinstance(value, list):
                raise source.error(key, "each event is a table of its own. Write [[events]].")
            value = numbered(value)
        if not at and name in source.get(("parameters",), {}) and name not in layout:
            raise source.error(key, f"unknown key. Did you mean 'parameters.{name}'?")
        if name not in layout and ANY_NAME not in layout:
            raise source.error(key, f"unknown key. {_hint(name, layout)}")
        inner = layout.get(name, layout.get(ANY_NAME))
        if inner is None:
            continue
        if not isinstance(value, dict):
            raise source.error(
                key, f"this must be a table. Write [{'.'.join(key)}] above its keys."
            )
        check_keys(source, key, inner)


def _hint(name: str, layout: dict[str, Any]) -> str:
    if name == "extends" or name in LAYOUT:
        return "It belongs at the top of the case file, before any [table]."
    for table, keys in LAYOUT.items():
        if keys and name in keys and not suggestion(name, layout):
            return f"Did you mean '{table}.{name}'?"
    return suggestion(name, layout, "The keys here are")


def choice(source: Source, key: Key, options: tuple[Any, ...]) -> Any:
    """Reads a key that must be one of `options`. The first is the default."""
    value = source.get(key, options[0])
    for option in options:
        if value == option and isinstance(value, bool) == isinstance(option, bool):
            return option
    words = [str(option).lower() for option in options]
    hint = suggestion(str(value), words)
    raise source.error(key, f"{value!r} is not one of {', '.join(words)}. {hint or 'Choose one.'}")


def text(source: Source, key: Key, default: str = "") -> str:
    value = source.get(key, default)
    if not isinstance(value, str):
        raise source.error(key, "this must be text. Put it in quotes.")
    return value


def existing_files(source: Source, at: Key) -> tuple[Path, ...]:
    """Reads the key `file` of a map or a series, which may be a list, and checks each path."""
    key = (*at, "file")
    keys = (
        [(*key, k) for k in numbered(given)] if isinstance(given := source.get(key), list) else []
    )
    files = [text(source, each) for each in keys or [key]]
    for file in files:
        if not file:
            raise source.error(at, f'the path is missing. Write {at[-1]} = "path/to/file".')
        if not os.path.isfile(file):
            folder, base = os.path.split(file)
            hint = suggestion(base, os.listdir(folder) if os.access(f"{folder}/.", os.R_OK) else [])
            hint = hint or "Paths start from the case file, and addresses are not fetched."
            raise source.error(at, f"there is no file {file}. {hint}")
    return tuple(map(Path, files))
