"""Reads a case's tables, merges them along `extends`, and applies `--set` to them.

The result is a `Source`: plain tables that remember which file and line set each key.
"""

import copy
import functools
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from parsim import limits
from parsim.casefile import bundled, tomlfile
from parsim.errors import InputError
from parsim.inputs.text import read_text
from parsim.model.source import Key, Source, numbered

Settings = Mapping[str, Any] | Iterable[str]


def overridden(source: Source, settings: Settings) -> Source:
    """Returns a copy with `settings` applied.

    They are "key=value" strings, or map dotted keys to values.
    """
    result = copy.deepcopy(source)
    for key, value in parse_settings(settings).items():
        if source.get(key) is None:
            result.added_by_settings.add(key)
        for part in reversed(key):
            value = {part: value}
        _anchor_paths(value, Path())
        _merge(result, value, f"{source.name} (--set)", {})
    return result


def _merge(
    source: Source, table: dict[str, Any], label: str, lines: dict[Key, int], at: Key = ()
) -> None:
    """Lays a table over the source at the key `at`. Tables merge, and other values replace."""
    target = numbered(source.get(at))
    for name, value in table.items():
        key = (*at, name)
        held = numbered(target.get(name)) if key == ("events",) else target.get(name)
        if isinstance(value, dict) and isinstance(held, dict):
            _merge(source, value, label, lines, key)
            continue
        if at == ("events",) and isinstance(source.get(at), list):
            raise InputError(
                f"{label}: events.{name}: there is no such event. Count them from 1, as in "
                "events.1.every; in a file, write [[events]]."
            )
        if key == ("events",):
            source.origins |= {k: f"{label}, line {n}" for k, n in lines.items() if k[:1] == key}
        source.origins[key] = f"{label}, line {lines[key]}" if key in lines else label
        target[name] = {} if isinstance(value, dict) else value
        if isinstance(value, dict):
            _merge(source, value, label, lines, key)


def parse_settings(settings: Settings) -> dict[Key, Any]:
    if isinstance(settings, Mapping):
        return {tomlfile.split_key(key): _plain(value) for key, value in settings.items()}
    parsed = {}
    for setting in [settings] if isinstance(settings, str) else settings:
        dotted, equals, text = setting.partition("=")
        key = tomlfile.split_key(dotted)
        if not equals or not all(key) or len(key) > 5:
            raise InputError(f"--set {setting}: write KEY=VALUE, as in --set parameters.beta=46.")
        parsed[key] = parse_value(text)
    return parsed


def parse_value(text: str) -> Any:
    """Reads text as a TOML value if it is one. Otherwise it stays text, such as an expression."""
    try:
        table = tomlfile.loads(f"value = {text}")
    except (ValueError, RecursionError):
        return text.strip()
    return table["value"] if len(table) == 1 else text.strip()


def _plain(value: Any) -> Any:
    """Converts Python's and NumPy's values to those that TOML would have given."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def read(name: str) -> Source:
    """Reads a case file, a run's folder or a bundled case."""
    source = Source(name)
    _read_into(source, bundled.locate(name), name, [])
    return source


def from_table(table: Mapping[str, Any], name: str = "case") -> Source:
    source = Source(name)
    _add_layer(source, _plain(table), name, {}, Path(), [])
    return source


def _read_into(source: Source, path: Path, label: str, chain: list[Path]) -> None:
    text = read_text(path, limits.CASE_FILE_BYTES)
    table, lines = _parsed(text, label)
    _add_layer(source, copy.deepcopy(table), label, lines, path.parent, [*chain, path.resolve()])


@functools.lru_cache(32)
def _parsed(text: str, label: str) -> tuple[dict[str, Any], dict[Key, int]]:
    return tomlfile.parse_file(text, label), tomlfile.line_numbers(text)


def _add_layer(
    source: Source,
    table: dict[str, Any],
    label: str,
    lines: dict[Key, int],
    folder: Path,
    chain: list[Path],
) -> None:
    """Merges one file's table into the source, after those that it extends.

    `chain` lists the files that led here, so that a circle can be refused.
    """
    if (parent := table.pop("extends", None)) is not None:
        if not isinstance(parent, str):
            raise InputError(f"{label}: extends: give one path or bundled name, in quotes.")
        try:
            path = bundled.locate(parent, folder)
        except InputError as error:
            raise InputError(f"{label}: extends: {error}") from None
        if path.resolve() in chain:
            raise InputError(
                f"{label}: extends: '{parent}' leads back here, so the chain is circular. "
                "Remove one `extends`."
            )
        if len(chain) > limits.EXTENDS_DEPTH:
            raise InputError(
                f"{label}: extends: the chain is more than {limits.EXTENDS_DEPTH} files deep. "
                "Merge some of them."
            )
        _read_into(source, path, parent if path.is_relative_to(bundled.ROOT) else str(path), chain)
    _anchor_paths(table, folder)
    _merge(source, table, label, lines)


def _anchor_paths(table: dict[str, Any], folder: Path) -> None:
    """Makes paths absolute, since each is relative to the file that names it."""

    def anchored(path: Any) -> Any:
        if not isinstance(path, str):
            return list(map(anchored, path)) if isinstance(path, list) else path
        return os.path.abspath(folder / os.path.expanduser(path.replace("\\", "/")))

    if isinstance(table.get("start_from"), str):
        table["start_from"] = anchored(table["start_from"])
    for files in (table.get(kind) for kind in ("maps", "series", "observations")):
        if not isinstance(files, dict):
            continue
        for name, entry in files.items():
            if isinstance(entry, str):
                entry = files[name] = {"file": entry}
            if isinstance(entry, dict) and "files" in entry and "file" not in entry:
                entry["file"] = entry.pop("files")
            if isinstance(entry, dict) and "file" in entry:
                entry["file"] = anchored(entry["file"])
            regions = entry.get("regions") if isinstance(entry, dict) else None
            if isinstance(regions, dict) and "file" in regions:
                regions["file"] = anchored(regions["file"])
