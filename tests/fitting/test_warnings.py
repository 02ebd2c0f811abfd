"""What a fit says that its user would miss, and how it steps back from runs that fail."""

import numpy as np
import pytest
from fitted_models import TIMES, cloud, cloud_at, fit, growth, logistic, values, warned, write_rows
from scipy import signal

import parsim
from parsim.fitting.problem import FitProblem

pytestmark = pytest.mark.slow

TRUTH = logistic(TIMES, 0.5, 150)  # This is the model at the values that `growth` starts from.


def scaled(fit_ranges=None, parameters=None, **keys):
    """A case whose unknowns are in the observations, so that one run serves the whole fit."""
    return growth(fit_ranges or {"q": [0.1, 10]}, {"q": 1, **(parameters or {})}, **keys)


def noisy(values, seed=0):
    return values + np.random.default_rng(seed).normal(0, 2, np.shape(values))


def test_a_parameter_at_its_bound(capsys):
    write_rows(t=TIMES, n=noisy(3 * TRUTH))
    report = fit(scaled({"q": [0.1, 2]}, model="q*u"))
    estimate = report["estimates"]["q"]
    assert (estimate["value"], estimate["interval"][1], estimate["standard_error"]) == (
        2,
        None,
        None,
    )
    assert capsys.readouterr().err.count(warned(report, "q is at its upper bound")) == 1


def test_a_parameter_with_no_slope_is_named_and_found_by_its_profile():
    write_rows(t=TIMES, n=noisy(TRUTH + 30 * (TIMES < 6.5)))
    report = fit(scaled({"p": [0, 12]}, {"p": 2.5}, model="u + 30*(t < p)", sd=2))
    warned(report, "p has no slope")
    assert report["estimates"]["p"]["interval"] == pytest.approx([6, 7], abs=0.01)


def test_parameters_that_can_be_told_only_together():
    write_rows(t=TIMES, n=noisy(2 * TRUTH + 5))
    ranges = {"q": [0.1, 10], "p": [0, 10], "c": [-20, 20]}
    report = fit(scaled(ranges, {"p": 1, "c": 0}, model="p*q*u + c", sd=2))
    assert report["warnings"] == [warned(report, "q and p can be told only together")]
    q, p, c = report["estimates"].values()
    assert q["value"] * p["value"] == pytest.approx(2, rel=0.01)
    assert q["standard_error"] is None and q["interval"] == [None, None]
    slope_and_c = np.column_stack([TRUTH, np.ones(TRUTH.size)])
    exact = 2 * np.linalg.inv(slope_and_c.T @ slope_and_c)[1, 1] ** 0.5
    assert c["standard_error"] == pytest.approx(exact, rel=0.01)


def test_starts_that_end_at_different_optima():
    write_rows(t=TIMES, n=noisy(TRUTH + 20 * np.sin(2.2 * TIMES)))
    report = fit(scaled({"w": [0.2, 3]}, {"w": 0.6}, model="u + 20*sin(w*t)", sd=2), starts=4)
    assert values(report) == pytest.approx([2.2], abs=0.01)
    warned(report, "different optima")
    more = fit(parsim.load("out/fitted.toml", {"parameters.w": 0.6}), "more", starts=6)
    assert more["starts"][:4] == pytest.approx(report["starts"])


def test_a_profile_that_finds_a_better_optimum_restarts_the_search():
    write_rows(t=[1], n=[0.0])
    case = scaled({"w": [-3, 3]}, {"w": 1.2}, model="0*u + (w^2 - 1)^2 + 0.2*w + 0.6", sd=1)
    report = fit(case)
    assert report["starts"][0] > report["negative_log_likelihood"] + 0.2
    assert values(report) == pytest.approx([-1.024], abs=0.01)


@pytest.mark.parametrize("size", [3, 1e9])
def test_counts_that_vary_too_much(size):
    counts = np.random.default_rng(1).negative_binomial(size, size / (size + TRUTH))
    write_rows(t=TIMES, n=counts)
    report = fit(scaled(model="q*u", distribution="poisson"))
    assert report["warnings"] == ([warned(report, "overdispersed")] if size == 3 else [])


def test_residuals_that_are_correlated_in_time():
    times = np.linspace(0.1, 12, 120)
    errors = signal.lfilter([1], [1, -0.8], noisy(0 * times))
    write_rows(t=times, n=logistic(times, 0.5, 150) + errors)
    report = fit(scaled(model="q*u"))
    warned(report, "correlated in time")
    assert report["observations"]["counts"]["correlation_in_time"] == pytest.approx(0.8, abs=0.15)


def test_residuals_that_are_correlated_in_space_and_rows_outside_the_domain(pictures):
    x, y = np.random.default_rng(2).uniform(-24, 24, (2, 300))
    write_rows(x=x, y=y, n=noisy(cloud_at(2, x, y, 1.5, 0.1) + 4 * np.sin(x / 3)))
    case = cloud({"q": [0.1, 10]}, model="q*u", at=2)
    case["parameters"]["q"] = 1
    report = fit(case)
    warned(report, "correlated in space")
    outside = int((np.maximum(abs(x), abs(y)) > 18).sum())
    assert report["observations"]["counts"]["outside_rows"] == outside
    warned(report, f"{outside} of 300 rows are outside")


@pytest.mark.parametrize("holds", [True, False])
def test_a_forecast_is_scored_against_the_mean(holds):
    data = noisy(np.where(holds | (TIMES <= 8), TRUTH, 20.0))
    write_rows(t=TIMES, n=data)
    report = fit(scaled(model="q*u", until=8))
    score, later = report["forecast"]["counts"], TIMES > 8
    errors = data[later] - values(report)[0] * TRUTH[later]
    assert (score["rows"], score["error"]) == (16, pytest.approx(np.mean(errors**2), rel=1e-3))
    assert score["baseline"] == pytest.approx(np.mean((data[later] - data[~later].mean()) ** 2))
    assert report["warnings"] == ([] if holds else [warned(report, "no better than the mean")])


def test_a_prediction_of_zero_gives_no_infinity():
    write_rows(t=[1, 2, 6, 9], n=[0, 1, 60, 110])
    report = fit(scaled(model="q*u*(t > 3)", distribution="poisson"))
    assert values(report) == pytest.approx([170 / logistic([6, 9], 0.5, 150).sum()], rel=1e-3)
    warned(report, "rules out", "line 3")


@pytest.mark.long
def test_runs_that_blow_up_or_use_up_their_steps_are_counted_and_stepped_back_from():
    times = np.arange(1.0, 13)
    write_rows(t=times, n=logistic(times, 0.8, 200))
    # With K < 0 the population explodes, and fast seasons take many steps.
    case = growth({"r": [0.1, 3], "K": [-2000, 2000]}, sd=1)
    report = fit(case, starts=2, intervals="none")
    assert values(report) == pytest.approx([0.8, 200], rel=1e-3)
    assert report["failed_runs"] > 0 and "With r = " in warned(report, "runs failed")
    case = growth({"w": [1, 1e7]}, {"w": 1.1}, sd=1)
    case["species"]["u"]["reaction"] += " + sin(w*t)"
    warned(fit(case, "fast", starts=2, intervals="none"), "budget of 5000 steps")


def test_a_fixed_step_that_moves_the_estimates():
    write_rows(t=TIMES, n=noisy(TRUTH))
    case = {**growth(), "time": {"end": 12, "dt": 1, "scheme": "euler"}}
    warned(fit(case, intervals="none"), "shorter time steps move", "time.dt")


def test_a_row_that_accumulates_for_far_longer_than_the_others():
    write_rows(t=[7, 8, 9, 10, 11], n=[70, 90, 100, 120, 130])
    warned(fit(scaled(model="q*u", accumulate=True)), "line 2 accumulates the model over 7")


def test_two_reporters_in_one_table_that_accumulates():
    write_rows(t=[1, 2, 3, 3, 4], n=[7, 9, 14, 30, 20])
    warned(
        fit(scaled(model="q*u", accumulate=True, sd=1)), "lines 4 and 5 share a place and a time"
    )


def test_a_scatter_that_cannot_be_told():
    write_rows(t=[1, 2, 3], n=[7, 14, 19])
    warned(fit(scaled(model="q*u")), "estimated from only 3 row(s)")
    write_rows(t=TIMES, n=2 * TRUTH)
    report = fit(scaled(model="q*u"), "exact")
    assert report["warnings"] == [warned(report, "as closely as it is solved")]


def test_a_point_beside_a_wall_that_holds_a_value():
    write_rows(t=[1, 1], x=[17.9, 0], y=[0, -17.9], n=[1, 1])
    case = parsim.load(cloud(), {"domain.boundary": {"x_high": "absorbing"}})
    (note,) = FitProblem(case.source).notes
    assert "1 row(s), such as line 2, lie within half a cell of a wall" in note
