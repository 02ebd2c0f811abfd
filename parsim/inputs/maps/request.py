"""What a reader of maps is asked for: which file to read, and on which grid to sample it."""

import functools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields
from datetime import datetime
from pathlib import Path
from typing import Any, Protocol

from parsim.array_types import Array
from parsim.inputs import files


@dataclass(frozen=True)
class MapFile:
    """The files of one map, and the keys that say how to read them.

    A map that changes has a slice at each of `times`. With `as_labels`, the `attribute` of features
    names them, and need not be a number.
    """

    name: str
    paths: tuple[Path, ...]
    variable: str
    band: int | None
    select: Mapping[str, float | datetime]
    attribute: str
    header: bool | None
    crs: str
    nodata: float | None
    fill: float | None
    resample: str
    orientation: str
    extent: str  # empty unless the case says
    sheet: str = ""
    rows: str = ""
    times: tuple[float, ...] = ()
    as_labels: bool = False

    @property
    def path(self) -> Path:
        return self.paths[0]

    def path_of(self, number: int) -> Path:
        return self.paths[number % len(self.paths)]

    def idle_keys(self, *heeded: str) -> tuple[str, ...]:
        """Warns of the keys that are set, but that a format which reads only `heeded` ignores."""
        is_set = {
            "variable": self.variable,
            "band": self.band,
            "select": self.select,
            "header": self.header is not None,
            "sheet": self.sheet,
            "rows": self.rows,
        }
        choosers = [f"`{key}`" for key in heeded if key not in ("header", "sheet")]
        remedy = f"Choose with {' or '.join(choosers)}." if choosers else "Remove it."
        return tuple(
            f"has the key `{key}`, which has no effect on this kind of file. {remedy}"
            for key in is_set
            if is_set[key] and key not in heeded
        )

    def memo(self, number: int, purpose: Hashable) -> dict[Hashable, Any]:
        """Returns a dict for what was made of slice `number`, so that a repeated run need not read
        it again. The same dict comes back while the files, the keys and `purpose` stay the same.
        """
        path = self.path_of(number)
        keys = repr([getattr(self, each.name) for each in fields(MapFile)])
        return _memo(keys, number, files.stamp(path, *files.companions(path).values()), purpose)


@functools.lru_cache(32)
def _memo(*identity: Hashable) -> dict[Hashable, Any]:
    return {}


class TargetGrid(Protocol):
    """The evenly spaced points at which a map is sampled."""

    @property
    def bounds(self) -> tuple[tuple[float, float], ...]: ...

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def spacing(self) -> tuple[float, ...]: ...

    def coordinates(self, axis: int, part: slice = ...) -> Array: ...
