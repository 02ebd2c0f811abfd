"""The report of `parsim steady`, as records, and as the JSON that users see.

Beside the snapshots, the report is all that a stopped continuation needs in order to go on. So it
can be read back from JSON, also from that of an earlier release, which lacks the optional fields.
"""

from dataclasses import asdict, dataclass, field, fields
from typing import Any

from parsim.analysis.well_mixed.report import strict


@dataclass
class StateRecord:
    """One steady state. `eigenvalues` are [real, imaginary], and `range` is [least, greatest]."""

    value: float | None
    snapshot: int
    stable: bool
    unstable_modes: int
    neutral_modes: int
    eigenvalues: list[list[float]]
    mean: dict[str, float]
    range: dict[str, list[float]]
    all_modes_checked: bool = False


@dataclass
class PointRecord:
    """A special point `on` a branch. `unstable_modes` are the counts before and after it."""

    kind: str
    value: float
    on: int
    snapshot: int
    multiplicity: int
    unstable_modes: list[int]
    frequency: float | None = None  # of a Hopf point
    followed: bool | None = None  # whether the offshoots of a branch point have been started
    grid_error: float | None = None

    def as_json(self) -> dict[str, Any]:
        optional = ("frequency", "followed")
        return {
            k: item for k, item in asdict(self).items() if item is not None or k not in optional
        }


@dataclass
class BranchRecord:
    """A branch's states in order. `end` says why it ended, and is empty until then."""

    origin: int | None  # the number of the point that it leaves
    states: list[StateRecord]
    step: float  # the size of its next step
    subcritical: bool | None = None
    failed: bool = False
    end: str = ""

    def as_json(self) -> dict[str, Any]:
        found = asdict(self)
        if self.origin is None:
            del found["subcritical"]
        return {"from": found.pop("origin"), **found}

    @classmethod
    def from_json(cls, given: dict[str, Any]) -> "BranchRecord":
        own = {key: item for key, item in given.items() if key not in ("from", "states")}
        return cls(given["from"], [StateRecord(**each) for each in given["states"]], **own)


@dataclass
class SteadyReport:
    """`identity` holds the keys of the case, so that only the same case goes on in its folder."""

    title: str
    vary: list[Any] | None
    identity: dict[str, Any]
    first: StateRecord
    conserved: list[dict[str, float]]
    warnings: list[str]
    checks: list[str] = field(default_factory=list)
    grid_error: dict[str, Any] = field(default_factory=dict)
    points: list[PointRecord] = field(default_factory=list)
    branches: list[BranchRecord] = field(default_factory=list)
    snapshots: int = 1
    finished: bool = False

    def as_json(self) -> dict[str, Any]:
        """Returns the keys that the manual lists. Those of the first state stand at the top."""
        found = {each.name: getattr(self, each.name) for each in fields(self)}
        found |= asdict(found.pop("first"))
        found["points"] = [each.as_json() for each in self.points]
        found["branches"] = [each.as_json() for each in self.branches]
        return strict({"command": "steady", **found})

    @classmethod
    def from_json(cls, given: dict[str, Any]) -> "SteadyReport":
        own, first = (
            {each.name: given[each.name] for each in fields(kind) if each.name in given}
            for kind in (cls, StateRecord)
        )
        own["points"] = [PointRecord(**each) for each in given["points"]]
        own["branches"] = [BranchRecord.from_json(each) for each in given["branches"]]
        return cls(first=StateRecord(**first), **own)
