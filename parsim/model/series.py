"""Holds one entry of [series]: its values over time, and the file that they came from."""

from pathlib import Path
from typing import NamedTuple

from parsim.expressions.piecewise import PiecewiseLinear
from parsim.model.source import Source


class SeriesFile(NamedTuple):
    """A series and its file. `lines` are the line numbers of its earliest and its latest row."""

    name: str
    path: Path
    table: PiecewiseLinear
    lines: tuple[int, int]
    notes: tuple[str, ...]

    def check_covers(self, raw: Source, end: float) -> None:
        """Refuses a series that does not last from t = 0 to `end`."""
        if problem := self.table.shortfall(end):
            line = self.lines[problem.startswith("ends")]
            are_years = 1000 < self.table.knots[0] < 3000
            years = " Years must be written as dates, with time.origin." if are_years else ""
            raise raw.error(
                ("series", self.name),
                f"{self.path}: line {line}: the series {problem}. Add rows, or give it a "
                f"period.{years}",
            )
