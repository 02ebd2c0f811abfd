"""Takes a fit through its stages, and fills its report and its folder."""

import copy
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parsim.errors import RunError
from parsim.fitting import forecast, predictions, residuals
from parsim.fitting.curvature import Curvature, observed_curvature
from parsim.fitting.estimates import Estimates
from parsim.fitting.estimation import Estimation
from parsim.fitting.journal import read_entries
from parsim.fitting.likelihood import Variant
from parsim.fitting.posterior import sample_posterior
from parsim.fitting.predictions import Predicted
from parsim.fitting.problem import FitProblem
from parsim.fitting.report import FitRecord, Marginal, PosteriorSummary, TableSummary
from parsim.fitting.team import Team
from parsim.simulation.progress import Reporter
from parsim.storage.fit_folder import FitFolder

# Rows outside the habitat get a warning if they are more than this share of a table.
_MANY_OUTSIDE = 0.2


@dataclass(frozen=True)
class FitRequest:
    """What the caller asked for, beside the case."""

    starts: int
    intervals: str
    posterior: int
    jobs: int
    overwrite: bool
    walltime: str | float | None
    quiet: bool
    picture_format: str = "png"


class FitSession:
    """One call of `fit`. All ranks call `complete` together, and then one of them calls `write`."""

    def __init__(
        self, problem: FitProblem, request: FitRequest, team: Team, reporter: Reporter
    ) -> None:
        self._problem, self._request, self._reporter = problem, request, reporter
        self._estimation = Estimation(problem, team, reporter)
        self._draws: dict[str, np.ndarray] = {}
        self._predicted: list[Predicted] = []
        self._curves: list[Predicted] = []
        self.record = FitRecord(problem.case.title, request.intervals, warnings=problem.notes)

    def complete(self) -> None:
        """Does all the stages. It raises `FitStopped` if it is asked to stop on the way."""
        curvature = self._estimate()
        self._predict(curvature)
        for predicted in self._predicted:
            self._examine(predicted)
        if self._request.posterior:
            self._sample()
        self.record.finished = True

    def _estimate(self) -> Curvature:
        estimation, record, parameters = self._estimation, self.record, self._problem.parameters
        estimation.search_from_starts(self._request.starts)
        estimation.check_steps()
        profiles = estimation.profiles() if record.intervals == "profile" else []
        best, values_at = estimation.best, functools.partial(estimation.values_at, stage="errors")
        curvature, second = observed_curvature(best, values_at), estimation.on_second_grid()
        estimates = Estimates(parameters, best, curvature, record.intervals, profiles, second)
        record.estimates, record.negative_log_likelihood = estimates.by_name, best.value
        record.aic = 2 * best.value + 2 * len(parameters)
        record.starts = [each.value for each in estimation.ends_of_starts]
        record.warnings += [*estimation.warnings, *estimates.warnings(estimation.ends_of_starts)]
        return curvature

    def _predict(self, curvature: Curvature) -> None:
        estimation = self._estimation

        def predict(rows: str) -> tuple[list[Predicted], list[str]]:
            variant = Variant(estimation.variant.settings, rows=rows)
            arguments = [(estimation.best.point, curvature.covariance)]
            return estimation.share_out("predicting", predictions.predict_rows, arguments, variant)[
                0
            ]

        try:
            self._predicted, warnings = predict("all")
        except RunError as error:
            self._predicted, warnings = predict("fitted")
            warnings.append(f"there is no forecast, since the run fails after `until`: {error}")
        self.record.warnings += warnings
        if any(each.data.size for each in predictions.chosen_rows(self._problem, "curves")):
            # A curve can fail where no row does, as a share does at 0/0. The rows then serve.
            try:
                self._curves = predict("curves")[0]
            except RunError:
                self._curves = []

    def _examine(self, predicted: Predicted) -> None:
        """Adds one table's residuals and forecast to the report."""
        record, rows, problem = self.record, predicted.rows, self._problem
        (given,) = (each for each in problem.observations if each.name == rows.name)
        fitted = int(rows.is_fitted.sum())
        share = fitted / sum(each.rows.is_fitted.sum() for each in self._predicted)
        unknowns = share * len(problem.parameters)
        scatter, warnings = residuals.examine(predicted, unknowns, problem.fits_scatter(rows.name))
        outside = given.data.size - rows.data.size
        record.observations[rows.name] = TableSummary(
            *(rows.column, rows.distribution, rows.time_from),
            *(fitted, rows.data.size - fitted, rows.empty_rows, outside),
            *scatter,
        )
        if (left_out := int(given.is_fitted.sum()) - fitted) > _MANY_OUTSIDE * (fitted + left_out):
            line = np.setdiff1d(given.lines, rows.lines)[0]
            warnings.append(
                f"observations.{rows.name}: {left_out} of {fitted + left_out} rows are outside the "
                f"domain or the habitat, such as line {line}, and were left out. Check them."
            )
        if score := forecast.score_forecast(predicted, problem.case.time):
            record.forecast = {**(record.forecast or {}), rows.name: score}
            warnings += filter(None, [forecast.forecast_warning(rows.name, score)])
        record.warnings += warnings

    def _sample(self) -> None:
        estimation, parameters = self._estimation, self._problem.parameters
        self._reporter.say("drawing from the posterior")
        rounds = itertools.count(1)

        def values_at(points: Sequence[np.ndarray]) -> list[float]:
            return estimation.values_at(points, f"posterior, round {next(rounds)} of walkers")

        count, seed = self._request.posterior, self._problem.case.seed
        chain = sample_posterior(parameters, estimation.best, count, values_at, seed)
        marginals = {}
        for k, each in enumerate(parameters):
            values = self._draws[each.name] = np.array(list(map(each.value, chain.draws[:, k])))
            low, median, high = np.quantile(values, [0.025, 0.5, 0.975]).tolist()
            marginals[each.name] = Marginal(
                *(float(values.mean()), float(values.std()), median, [low, high]),
                *(float(chain.effective_sizes[k]), float(chain.r_hats[k])),
            )
        self.record.posterior = PosteriorSummary(
            count, chain.walkers, chain.steps, chain.has_converged, marginals
        )
        if not chain.has_converged:
            worst = parameters[chain.r_hats.argmax()].name
            self.record.warnings.append(
                f"the posterior has not converged in {chain.steps} steps, least of all for "
                f"{worst}, so the draws may misstate the uncertainty. Ask for more draws, which "
                "allows more steps, or give priors to the parameters that the data do not tell."
            )

    def _fitted_case(self) -> dict:
        """Returns the case's tables, with the estimates and the tolerance that the fit came to."""
        table = copy.deepcopy(self._problem.case.source.table)
        table.setdefault("title", self._problem.case.title)
        table["parameters"] |= self._problem.values(self._estimation.best.point)
        if tolerance := dict(self._estimation.variant.settings).get("time.tolerance"):
            table["time"]["tolerance"] = tolerance
        return table

    def write(self, folder: FitFolder) -> None:
        """Counts the runs in the journal, and writes the results."""
        record, case = self.record, self._problem.case
        runs: dict[str, str] = {}
        for _, entry in sorted(read_entries(folder.journal).items()):
            runs |= {key: runs.get(key) or failure for key, failure in entry.runs.items()}
        failures = [each for each in runs.values() if each]
        record.runs, record.failed_runs = len(runs), len(failures)
        if failures and record.finished:
            record.warnings.append(
                f"{len(failures)} of {len(runs)} runs failed, and the search stepped back from "
                f"them. If good values may lie there, mend the cause. {failures[0]}"
            )
        record.warnings = list(dict.fromkeys(record.warnings))
        if record.finished:
            if (
                folder.read_report().get("negative_log_likelihood")
                != record.negative_log_likelihood
            ):
                folder.remove_results()  # Draws about another optimum must not stay beside these.
            folder.write_case(self._fitted_case(), self._problem.files)
            folder.write_table(folder.predictions, predictions.tables(case, self._predicted, True))
            folder.write_table(folder.curves, predictions.tables(case, self._curves, False))
            folder.write_table(folder.draws, [self._draws])
        report = record.as_report()
        folder.write_report(report, [*report.lines(), *(f"warning: {w}" for w in record.warnings)])
