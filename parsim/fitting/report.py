"""The records of a fit's report, and that report as text and as a notebook's table."""

import html
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any


@dataclass(frozen=True)
class Estimate:
    """One parameter. `profile` lists values, each with the rise of -log L there."""

    value: float
    interval: list[float | None] | None
    standard_error: float | None
    grid_error: float | None
    range: list[float]
    profile: list[list[float]]


@dataclass(frozen=True)
class TableSummary:
    """One table of observations: how its rows were used, and how they scatter about the model."""

    column: str
    distribution: str
    time_from: str
    rows: int
    forecast_rows: int
    empty_rows: int
    outside_rows: int
    dispersion: float | None
    correlation_in_time: float | None
    correlation_in_space: float | None


@dataclass(frozen=True)
class Marginal:
    """One parameter's posterior. The interval holds its central 95%."""

    mean: float
    sd: float
    median: float
    interval: list[float]
    effective_size: float
    r_hat: float


@dataclass(frozen=True)
class PosteriorSummary:
    draws: int
    walkers: int
    steps: int
    converged: bool
    parameters: dict[str, Marginal]


@dataclass
class FitRecord:
    """All that a fit reports. One that was stopped has little more than its title."""

    title: str
    intervals: str
    command: str = "fit"
    finished: bool = False
    estimates: dict[str, Estimate] = field(default_factory=dict)
    negative_log_likelihood: float | None = None
    aic: float | None = None
    observations: dict[str, TableSummary] = field(default_factory=dict)
    forecast: dict[str, Any] | None = None
    posterior: PosteriorSummary | None = None
    starts: list[float] = field(default_factory=list)
    runs: int = 0
    failed_runs: int = 0
    warnings: list[str] = field(default_factory=list)

    def as_report(self) -> "FitReport":
        return FitReport(asdict(self))


def _number(value: float | None, digits: int, missing: str = "-") -> str:
    return missing if value is None else f"{value:.{digits}g}"


def _span(ends: list[float | None] | None) -> str:
    return " to ".join(_number(end, 5, "open") for end in ends) if ends else "-"


def _aligned(table: list[list[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        yield "  ".join(map(str.ljust, row, widths)).rstrip()


class FitReport(dict[str, Any]):
    """The report of `parsim.fit`: a dict like the JSON, which a notebook shows as a table."""

    def estimates_table(self) -> list[list[str]]:
        """Returns the estimates as rows of text, under a row of headings."""
        rows = [
            [name, _number(each["value"], 6), _span(each["interval"])]
            + [_number(each["standard_error"], 3), _number(each["grid_error"], 2)]
            for name, each in self["estimates"].items()
        ]
        headings = ["parameter", "estimate", "95% interval", "standard error", "grid error"]
        has_grid = any(each["grid_error"] is not None for each in self["estimates"].values())
        return [row[: None if has_grid else -1] for row in (headings, *rows)]

    def posterior_table(self) -> list[list[str]]:
        rows = [
            [name, _number(each["mean"], 5), _number(each["sd"], 3), _span(each["interval"])]
            + [f"{each['effective_size']:.0f}"]
            for name, each in self["posterior"]["parameters"].items()
        ]
        return [["parameter", "mean", "sd", "central 95%", "effective draws"], *rows]

    def summary(self) -> Iterator[str]:
        """Yields sentences on the likelihood, the rows and the forecast."""
        failed = f", of which {self['failed_runs']} failed" if self["failed_runs"] else ""
        yield (
            f"-log L = {self['negative_log_likelihood']:.5f} and AIC = {self['aic']:.3f}, after "
            f"{self['runs']} runs{failed}."
        )
        for name, table in self["observations"].items():
            uses = {
                "rows": "rows were fitted",
                "forecast_rows": "were kept for the forecast",
                "empty_rows": "had an empty cell",
                "outside_rows": "lay outside the domain or the habitat",
            }
            counts = ", ".join(f"{table[key]} {use}" for key, use in uses.items() if table[key])
            yield f"{name}: {counts}. Their times came from {table['time_from']}."
        for name, each in (self["forecast"] or {}).items():
            yield (
                f"{name}: the forecast has a {each['score']} of {each['error']:.3g}, and the mean "
                f"of the fitted rows one of {each['baseline']:.3g}. Its 95% bands hold "
                f"{each['coverage']:.0%} of the rows."
            )
            for at in each["by_time"]:
                when = at["date"] or f"t = {at['time']:g}"
                yield (
                    f"  At {when} it scores {at['error']:.3g}, and the mean of that time's rows "
                    f"{at['baseline']:.3g}."
                )

    def lines(self) -> Iterator[str]:
        """Yields the report as text, without its warnings."""
        yield self["title"]
        if not self["finished"]:
            yield "Stopped early. Give the same command to go on."
            return
        yield from _aligned(self.estimates_table())
        yield from self.summary()
        if chain := self["posterior"]:
            verdict = "has converged" if chain["converged"] else "has NOT converged"
            yield (
                f"The posterior {verdict}: {chain['draws']} draws, from {chain['walkers']} "
                f"walkers over {chain['steps']} steps."
            )
            yield from _aligned(self.posterior_table())

    def _repr_html_(self) -> str:
        def tagged(tag: str, texts: Any) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        def table(rows: list[list[str]]) -> str:
            cells = [tagged("th", rows[0]), *(tagged("td", row) for row in rows[1:])]
            return "<table>" + "".join(f"<tr>{row}</tr>" for row in cells) + "</table>"

        if not self["finished"]:
            return tagged("p", self.lines())
        parts = [tagged("strong", [self["title"]]), table(self.estimates_table())]
        parts += [table(self.posterior_table())] if self["posterior"] else []
        warnings = (f"Warning: {text}" for text in self["warnings"])
        return "".join([*parts, tagged("p", [*self.summary(), *warnings])])
