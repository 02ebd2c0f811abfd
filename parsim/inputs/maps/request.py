"""What a reader of maps is asked for: which file to read, and on which grid to sample it."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Protocol

from parsim.array_types import Array


@dataclass(frozen=True)
class MapFile:
    """The files of one map, and the keys that say how to read them.

    A map that changes has a slice at each of `times`.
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

    @property
    def path(self) -> Path:
        return self.paths[0]

    def path_of(self, number: int) -> Path:
        return self.paths[number % len(self.paths)]


class TargetGrid(Protocol):
    """The evenly spaced points at which a map is sampled."""

    @property
    def bounds(self) -> tuple[tuple[float, float], ...]: ...

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def spacing(self) -> tuple[float, ...]: ...

    def coordinates(self, axis: int, part: slice = ...) -> Array: ...
