"""Estimates, errors and intervals, against exact solutions with SciPy's own likelihoods."""

import numpy as np
import pytest
from fitted_models import (
    LAWS,
    RISE,
    cloud,
    cloud_at,
    cloud_over,
    drawn_growth,
    fit,
    growth,
    logistic,
    minimum,
    profile_rise,
    values,
    write_boxes,
    write_rows,
)
from helpers import some_long
from scipy import integrate, stats

from parsim.storage.fit_folder import FitFolder, read_columns

pytestmark = pytest.mark.slow


def predicted(folder="out"):
    return read_columns(FitFolder(folder).predictions)


@pytest.mark.parametrize("distribution", some_long(LAWS, "lognormal", "poisson", "binomial"))
def test_each_distribution_gives_the_optimum_and_the_intervals_of_scipy(distribution):
    case, truth, cost = drawn_growth(distribution, seed=1)
    best, least = minimum(cost, np.log(truth))
    report = fit(case)
    assert report["warnings"] == []
    errors = np.array(values(report, "standard_error"))
    assert (abs(values(report) - np.exp(best)) < 0.01 * errors).all()
    assert report["negative_log_likelihood"] == pytest.approx(least, abs=2e-3)
    assert report["aic"] == pytest.approx(2 * least + 2 * truth.size, abs=4e-3)
    steps = 1e-4 * np.eye(truth.size)
    hessian = [
        [sum(i * j * cost(best + i * a + j * b) for i in (1, -1) for j in (1, -1)) for a in steps]
        for b in steps
    ]
    expected = np.exp(best) * np.sqrt(np.diag(np.linalg.inv(np.divide(hessian, 4e-8))))
    assert errors == pytest.approx(expected, rel=0.01)
    for k, interval in enumerate(values(report, "interval")):
        for end in interval:
            assert profile_rise(cost, best, k, np.log(end)) == pytest.approx(RISE, abs=0.01)


def test_wald_intervals_are_symmetric_on_the_scale_that_is_searched():
    case, _, _ = drawn_growth("poisson", seed=2)
    case["fit"]["K"] = [0, 2000]
    r, K = fit(case, intervals="wald")["estimates"].values()
    reach = np.array([-1.959964, 1.959964])
    assert r["interval"] == pytest.approx(
        r["value"] * np.exp(reach * r["standard_error"] / r["value"])
    )
    assert K["interval"] == pytest.approx(K["value"] + reach * K["standard_error"])


@pytest.mark.parametrize("start", [1e-10, 0.5])
def test_a_tiny_value_in_a_wide_linear_range(start):
    case, _, _ = drawn_growth("poisson", seed=3)
    case["observations"]["counts"]["model"] = "1e9*q*u + c"
    case["parameters"] |= {"r": 0.8, "K": 200, "q": 1e-9, "c": 0}
    expected = fit(case | {"fit": {"q": [1e-10, 1e-8], "c": [-5, 5]}}, "by logarithm")
    case["parameters"]["q"] = start
    report = fit(case | {"fit": {"q": [0, 1], "c": [-5, 5]}})
    assert report["warnings"] == []
    errors = np.array(values(expected, "standard_error"))
    assert values(report, "standard_error") == pytest.approx(errors, rel=0.01)
    assert (abs(np.subtract(values(report), values(expected))) < 0.01 * errors).all()
    gaps = np.subtract(values(report, "interval"), values(expected, "interval"))
    assert (abs(gaps).max(axis=1) < 0.01 * errors).all()


@pytest.mark.parametrize("start", [0, 1e-12])
def test_a_start_at_or_near_zero_does_not_hold_a_parameter(start):
    write_rows(t=[2, 4, 6], n=logistic([2, 4, 6], 0.5, 150) + 0.3)
    report = fit(growth({"c": [-0.1, 0.7]}, {"c": start}, model="u + c", sd=0.1), intervals="wald")
    assert values(report) == pytest.approx([0.3], abs=1e-3) and report["warnings"] == []


def test_rows_that_name_their_month_count_that_month():
    days = np.array([0, 31, 59, 90, 120])
    data = np.diff([integrate.quad(logistic, 0, t, (0.05, 150))[0] for t in days])
    write_rows(year=[2021] * 4, month=[1, 2, 3, 4], n=0.3 * data)
    case = growth({"q": [0.01, 1]}, {"r": 0.05, "q": 0.5}, model="q*u", accumulate=True, sd=1)
    case["time"] = {"origin": "2021-01-01", "unit": "days", "end": 120}
    warnings = " ".join(fit(case, "as ends", intervals="none")["warnings"])
    assert "its first moment" in warnings and "line 2 is at t = 0" in warnings
    report = fit(case, settings={"observations.counts.dated": "start"}, intervals="none")
    assert values(report) == pytest.approx([0.3], rel=1e-4) and report["warnings"] == []


def test_incidence_is_the_integral_since_the_row_before_even_if_that_is_empty():
    times = np.array([1.0, 2, 3.5, 4, 6, 7, 9, 12])
    effort = np.linspace(1, 2, times.size)
    whole = [integrate.quad(logistic, 0, t, (0.8, 200))[0] for t in times]
    data = list(0.3 * effort * np.diff(whole, prepend=0))
    write_rows(t=times[::-1], n=[*data[:3], "", *data[4:]][::-1], effort=effort[::-1])
    ranges = {"r": [0.1, 3], "K": [20, 2000], "q": [0.01, 1]}
    case = growth(ranges, {"q": 0.5}, model="effort*q*u", accumulate=True, sd=1)
    report = fit(case, intervals="none")
    assert values(report) == pytest.approx([0.8, 200, 0.3], rel=1e-4)
    assert report["observations"]["counts"]["empty_rows"] == 1


def test_points_are_read_as_by_probe_and_the_grid_error_is_the_true_one():
    random = np.random.default_rng(3)
    t, (x, y) = random.integers(1, 5, 60), random.uniform(-8, 8, (2, 60))
    write_rows(t=t, x=x, y=y, n=cloud_at(t, x, y, 1.0, 0.2))
    report = fit(cloud(sd=0.01), intervals="none")
    D = report["estimates"]["D"]
    assert values(report) == pytest.approx([1.0, 0.2], rel=0.03)
    assert D["grid_error"] == pytest.approx(abs(D["value"] - 1.0), rel=0.3)
    assert any("the grid moves the estimates" in text for text in report["warnings"])


def test_a_region_is_a_total_whatever_the_cells_and_however_its_label_is_spelled():
    boxes = {"01001": (-3.1, -2.2, 1.3, 4.4), "01003": (1.3, -9, 7.7, 0.1), "x": (-9, -9, -3.1, 5)}
    rows = [(t, label) for t in (1, 2, 4) for label in boxes]
    data = [cloud_over(t, *boxes[label], 1.0, 0.2) for t, label in rows]
    spelled = [label.lstrip("0").upper() for _, label in rows]
    write_rows(t=[t for t, _ in rows], county=spelled, n=data)
    report = fit(cloud(region="county", regions=write_boxes(boxes), sd=1), intervals="none")
    D, k = values(report)
    assert (D, k) == pytest.approx((1.0, 0.2), rel=0.03)
    assert list(predicted()["region"]) == spelled


@pytest.mark.long
def test_incidence_in_regions_and_a_total_add_their_likelihoods():
    boxes = {"a": (-3.1, -2.2, 1.3, 4.4), "b": (1.3, -9, 7.7, 0.1)}
    rows = [(t, label) for t in (1, 2, 3, 4) for label in boxes]
    deaths = [0.2 * integrate.quad(cloud_over, t - 1, t, (*boxes[b], 1.0, 0.2))[0] for t, b in rows]
    counts = np.random.default_rng(4).poisson(deaths)
    write_rows(t=[t for t, _ in rows], county=[label for _, label in rows], n=counts)
    keys = {"region": "county", "regions": write_boxes(boxes), "distribution": "poisson"}
    case = cloud(model="k*u", accumulate=True, **keys)
    total = write_rows("total.csv", t=[4], n=[900 * np.pi * np.exp(-0.8)])
    case["observations"]["left"] = {"file": total, "model": "total(u)", "sd": 20}
    report = fit(case, intervals="wald")
    errors = np.array(values(report, "standard_error"))
    assert (abs(np.subtract(values(report), [1.0, 0.2])) < 2.5 * errors).all()
    table = predicted()
    by_hand = stats.poisson(table["predicted"][:-1]).logpmf(counts).sum()
    by_hand += stats.norm(table["predicted"][-1], 20).logpdf(table["observed"][-1])
    assert report["negative_log_likelihood"] == pytest.approx(-by_hand, abs=1e-3)
    D, k = values(report)
    exact = [k * integrate.quad(cloud_over, t - 1, t, (*boxes[b], D, k))[0] for t, b in rows]
    assert table["predicted"][:-1] == pytest.approx(exact, rel=0.01)


def test_a_parameter_that_is_the_time_of_an_event_is_fitted():
    times = np.arange(1.0, 13)
    # The cull halves the population at t = 6.4, after which it is a logistic curve again.
    left = logistic(6.4, 0.8, 200) / 2
    later = 200 / (1 + (200 / left - 1) * np.exp(-0.8 * (times - 6.4)))
    write_rows(t=times, n=np.where(times < 6.4, logistic(times, 0.8, 200), later))
    case = growth({"r": [0.1, 3], "K": [20, 2000], "day": [6.05, 6.95]}, {"day": 6.7}, sd=1)
    case["events"] = [{"at": "day", "set": {"u": "u/2"}}]
    assert values(fit(case, intervals="none")) == pytest.approx([0.8, 200, 6.4], rel=1e-4)


def test_a_parameter_of_the_observations_alone_needs_no_new_run(monkeypatch):
    from parsim.fitting import predictor

    runs, drive = [], predictor.drive
    monkeypatch.setattr(predictor, "drive", lambda *given: runs.append(1) or drive(*given))
    write_rows(t=[2, 4, 6], n=[3, 9, 16])
    report = fit(growth({"q": [0, 1]}, {"q": 0.5}, model="q*u", distribution="poisson"), starts=3)
    assert values(report) == pytest.approx([28 / logistic([2, 4, 6], 0.5, 150).sum()], rel=1e-4)
    # One run serves the search. The others check the steps, and give the predictions and curves.
    assert len(runs) == 4


def test_sharp_data_make_the_fit_take_shorter_steps():
    times = np.arange(1.0, 13)
    write_rows(t=times, n=logistic(times, 0.8, 200))
    report = fit(growth(sd=1e-3), settings={"time.tolerance": 0.01}, intervals="none")
    assert values(report) == pytest.approx([0.8, 200], rel=5e-5)


@pytest.mark.long
def test_the_posterior_of_a_linear_model_is_the_exact_one(pictures):
    times, random = np.arange(1.0, 9), np.random.default_rng(5)
    design = np.column_stack([logistic(times, 0.5, 150), np.ones(8)])
    data = design @ [0.4, 3] + random.normal(0, 2, 8)
    write_rows(t=times, n=data)
    ranges = {"q": [0.01, 5], "c": {"range": [-50, 50], "prior": "normal(1, 1.5)"}}
    ranges["q"] = {"range": ranges["q"], "prior": "exponential(20)"}
    report = fit(growth(ranges, {"q": 1, "c": 0}, model="q*u + c", sd=2), posterior=4000)
    covariance = np.linalg.inv(design.T @ design / 4 + np.diag([0, 1 / 1.5**2]))
    mean, sd = covariance @ (design.T @ data / 4 + [-20, 1 / 1.5**2]), np.diag(covariance) ** 0.5
    draws = np.array(list(read_columns(FitFolder("out").draws).values()))
    assert report["posterior"]["converged"] and draws.shape == (2, 4000)
    assert (
        min(each["effective_size"] for each in report["posterior"]["parameters"].values()) >= 2000
    )
    assert (abs(draws.mean(axis=1) - mean) < 0.08 * sd).all()
    assert draws.std(axis=1) == pytest.approx(sd, rel=0.05)
    assert values(report) == pytest.approx(np.linalg.lstsq(design, data, None)[0], rel=1e-3)
    assert (FitFolder("out").path / "posterior.png").exists()


@pytest.mark.exhaustive
def test_intervals_cover_the_truth_as_often_as_they_say():
    covered = []
    for seed in range(200):
        case, truth, _ = drawn_growth(list(LAWS)[seed % len(LAWS)], 100 + seed)
        ends = np.array(values(fit(case, overwrite=True), "interval")[:2], float)
        covered.append(~(truth[:2] < ends[:, 0]) & ~(truth[:2] > ends[:, 1]))
    print("coverage of r and K:", shares := np.mean(covered, axis=0))
    assert ((shares >= 0.91) & (shares <= 0.99)).all()
