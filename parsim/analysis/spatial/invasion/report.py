"""The report of `parsim invasion`, as records, and as the JSON that users see."""

from dataclasses import asdict, dataclass, field
from typing import Any

from parsim.analysis.spatial.states.family import ParameterRange
from parsim.analysis.well_mixed.report import strict


@dataclass
class GroupReport:
    """The answers for species that grow together. A number that is None has a reason beside it."""

    group: list[str]
    growth: float | None = None
    no_growth: str = ""
    speed: float | None = None
    no_speed: str = ""
    grid_error: dict[str, float | None] = field(default_factory=dict)
    curve: list[list[float]] = field(default_factory=list)  # of [value, growth], under --vary

    def as_json(self) -> dict[str, Any]:
        optional = ("no_growth", "no_speed", "curve")
        return {key: item for key, item in asdict(self).items() if item or key not in optional}


@dataclass
class CriticalValue:
    """Where the growth rate `of` a species changes sign. It `grows` "above" or "below" that."""

    of: str
    value: float
    grows: str
    grid_error: float | None


@dataclass
class InvasionReport:
    title: str
    period: float | None
    vary: ParameterRange | None
    warnings: list[str]
    R0: float | None = None
    no_R0: str = ""
    grid_error: dict[str, float | None] = field(default_factory=dict)
    groups: list[GroupReport] = field(default_factory=list)
    critical: list[CriticalValue] = field(default_factory=list)
    checks: list[str] = field(default_factory=list)

    def as_json(self) -> dict[str, Any]:
        """Returns the keys that the manual lists. Each species of a group has the group's entry."""
        found = {
            "command": "invasion",
            "title": self.title,
            "period": self.period,
            "R0": self.R0,
            **({"no_R0": self.no_R0} if self.no_R0 else {}),
            "species": {name: each.as_json() for each in self.groups for name in each.group},
            "vary": self.vary and list(self.vary),
            "critical": list(map(asdict, self.critical)),
            "grid_error": self.grid_error,
            "checks": self.checks,
            "warnings": list(dict.fromkeys(self.warnings)),
        }
        return strict(found)
