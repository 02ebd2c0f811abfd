"""Holds one entry of [series]: its values over time, and the file that they came from."""

from dataclasses import replace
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
    delay: float = 0.0  # The table's times are later than the file's by this much.

    def delayed(self, delay: float) -> "SeriesFile":
        """Returns the series whose value at t is this one's at t - delay."""
        table = replace(self.table, knots=self.table.knots + delay)
        return self._replace(table=table, notes=(), delay=self.delay + delay)

    def check_covers(self, raw: Source, end: float) -> None:
        """Refuses a series that does not last from t = 0 to `end`."""
        if problem := self.table.shortfall(end):
            line = self.lines[problem.startswith("ends")]
            are_years = 1000 < self.table.knots[0] < 3000
            years = (
                " For calendar years, set time.origin and call the column year."
                if are_years
                else ""
            )
            series = f"the series, delayed by {self.delay:g}," if self.delay else "the series"
            raise raw.error(
                ("series", self.name),
                f"{self.path}: line {line}: {series} {problem}. Add rows, or give it a "
                f"period.{years}",
            )
