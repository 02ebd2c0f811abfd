"""What a page shows, as records, and as the JSON that its scripts read."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike

from parsim.model.case import Case

Json = dict[str, Any]
# A browser stays quick with so many points in one curve, and in all of a page's curves together.
_POINTS_OF_CURVE, _POINTS_OF_PAGE = 4000, 100_000
_MOST_CHARTS, _MOST_ROWS, _MOST_WARNINGS = 24, 200, 50  # Nobody reads more than these.
_LONGEST_TEXT = 2000


@dataclass(frozen=True)
class Selection:
    """The flags --fields and --over."""

    fields: Sequence[str] = ()
    over: str | None = None


def numbers(values: ArrayLike) -> list[float | None]:
    """Returns values for JSON, which has no NaN. They keep more digits than a page shows."""
    floats = np.asarray(values, float).ravel().tolist()
    return [float(f"{value:.10g}") if math.isfinite(value) else None for value in floats]


def strided(count: int, stride: int) -> list[int]:
    """Returns every `stride`-th of `count` indices, and the last."""
    return sorted({*range(0, count, stride), count - 1}) if count else []


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}…"


@dataclass
class Curve:
    """One series of a chart. A band lies between `y` and `top`.

    Curves with the same `name` share an entry in the legend. With `snapshots`, each point stands
    for that snapshot, and a click on it shows its fields.
    """

    name: str
    x: ArrayLike
    y: ArrayLike
    style: Literal["line", "dashed", "dots", "rings", "band", "bars"] = "line"
    colour: int = 0  # counts through plot.style.COLOURS
    top: ArrayLike | None = None
    snapshots: ArrayLike | None = None

    def as_json(self, most_points: int) -> Json:
        count = np.size(self.x)
        stride = max(1, math.ceil(count / most_points))
        columns = {"x": self.x, "y": self.y, "top": self.top, "snapshots": self.snapshots}
        kept = {
            key: numbers(np.asarray(values, float)[strided(count, stride)])
            for key, values in columns.items()
            if values is not None
        }
        look = {"name": self.name, "style": self.style, "colour": self.colour}
        return {**look, "stride": stride, **kept}


@dataclass
class Chart:
    """Curves over one axis. With no `x_label`, that is the model's time, or its dates."""

    title: str
    curves: list[Curve]
    x_label: str = ""
    y_label: str = ""
    is_log_x: bool = False
    level: float | None = None  # A dotted line is drawn at this height.

    def as_json(self, most_points: int) -> Json:
        return {**vars(self), "curves": [curve.as_json(most_points) for curve in self.curves]}


@dataclass
class Section:
    """A heading over a table, sentences and charts. A table's first row holds its headings."""

    heading: str
    lines: list[str] = field(default_factory=list)
    table: list[list[str]] = field(default_factory=list)
    charts: list[Chart] = field(default_factory=list)
    offers_log: bool = False

    def as_json(self, most_points: int) -> Json:
        lines = self.lines[:_MOST_ROWS]
        for kind, count, most in (
            ("lines", len(self.lines), _MOST_ROWS),
            ("rows", len(self.table) - 1, _MOST_ROWS),
            ("columns", len(self.table[0]) if self.table else 0, _MOST_CHARTS),
            ("charts", len(self.charts), _MOST_CHARTS),
        ):
            if count > most:
                lines.append(f"These are the first {most} of {count} {kind}.")
        return vars(self) | {
            "lines": list(map(_shortened, lines)),
            "table": [row[:_MOST_CHARTS] for row in self.table[: _MOST_ROWS + 1]],
            "charts": [chart.as_json(most_points) for chart in self.charts[:_MOST_CHARTS]],
        }


class Stack(Protocol):
    """Fields that a slider runs through. `stacks.py` has the two kinds."""

    def as_json(self, most_values: int) -> Json: ...


@dataclass
class Content:
    """All that a page shows. `summary` stands above the fields, and `sections` below them.

    `is_over` is true once the folder will not change by itself any more.
    """

    kind: str
    case: Case | None
    status: str
    is_over: bool
    warnings: list[str] = field(default_factory=list)
    summary: list[Section] = field(default_factory=list)
    stacks: list[Stack] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)
    model_note: str = ""  # what a reader must know about the parameters that are shown

    def as_json(self) -> Json:
        """Returns all but the stacks, which get the room that this leaves."""
        parts = {"summary": self.summary, "sections": self.sections}
        charts = (c for each in (*self.summary, *self.sections) for c in each.charts[:_MOST_CHARTS])
        curves = sum(len(chart.curves) for chart in charts)
        most_points = max(2, min(_POINTS_OF_CURVE, _POINTS_OF_PAGE // max(curves, 1)))
        warnings = list(dict.fromkeys(self.warnings))
        if len(warnings) > _MOST_WARNINGS:
            warnings[_MOST_WARNINGS:] = [f"{len(warnings) - _MOST_WARNINGS} more are in the logs."]
        return {
            "kind": self.kind,
            "title": self.case.title if self.case else self.kind,
            "status": _shortened(self.status),
            "model_note": self.model_note,
            "calendar": _calendar(self.case) if self.case else None,
            "warnings": list(map(_shortened, warnings)),
            **{key: [each.as_json(most_points) for each in part] for key, part in parts.items()},
        }


def _calendar(case: Case) -> Mapping[str, list[Any]] | None:
    """Returns times and their dates, between which the date is linear in the time."""
    if not (calendar := case.time.calendar) or not calendar.date(end := case.time.end + 1):
        return None
    times = list(range(math.floor(end) + 1)) if calendar.unit == "years" else [0, 1]
    return {"times": times, "dates": [f"{calendar.date(t):%FT%T}Z".zfill(20) for t in times]}
