"""Compares the installed libraries with the lowest versions that parsim declares."""

import re
from importlib import metadata


def _numbers(version: str) -> list[int]:
    found = re.match(r"[\d.]*\d", version)
    return [int(part) for part in (found[0] if found else "0").split(".")] + [0, 0]


def outdated() -> list[str]:
    """Returns a sentence for each library that is too old, with the command that renews it."""
    try:
        requirements = metadata.requires("parsim") or []
    except metadata.PackageNotFoundError:
        return []
    found = []
    for name, lowest in re.findall(r"(?m)^([\w.-]+) ?>= ?([\d.]+)$", "\n".join(requirements)):
        try:
            installed = metadata.version(name)
        except metadata.PackageNotFoundError:  # A system's package may go by another name.
            continue
        if _numbers(installed)[:3] < _numbers(lowest)[:3]:
            found.append(
                f"{name} is {installed}, but parsim needs {lowest} or later. Run pip install "
                f"'{name}>={lowest}'"
            )
    return found
