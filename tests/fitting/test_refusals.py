"""Bad input names the file, the row or the key, and a remedy."""

import calendar
from pathlib import Path

import numpy as np
import pytest
from fitted_models import cloud, fit, growth, write_boxes, write_rows

import parsim
from parsim.fitting.problem import FitProblem


def refused(case, settings=None, **options):
    with pytest.raises(parsim.InputError) as caught:
        fit(case, settings=settings or {}, **options)
    assert not Path("out/journal").exists()
    return str(caught.value)


@pytest.mark.parametrize(
    ("row", "keys", "words"),
    [
        ("3,-1", {"distribution": "poisson"}, "-1 is no count"),
        ("3,2.5", {"distribution": "poisson"}, "2.5 is no count"),
        ("3,0", {"distribution": "lognormal"}, "0 has no logarithm"),
        ("3,2", {"distribution": "binomial"}, "2 successes in 1 trial"),
        ("13,1", {}, "the time 13 is past the end of the run, 12. Set a later time.end"),
        ("-1,1", {}, "before the start"),
        (",1", {}, "the time is missing"),
        ("3,many", {}, "'many' is not a number"),
    ],
)
def test_a_bad_row(row, keys, words):
    Path("data.csv").write_text(f"t,n\n1,1\n2,1\n{row}\n4,1\n")
    message = refused(growth(**keys))
    assert "observations.counts" in message and "data.csv: line 4: " in message and words in message


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"parameters.r": 7}, "fit.r: its start, parameters.r = 7, is outside"),
        ({"fit.r": [3, 1]}, "lower end first"),
        ({"fit.r": 2}, "two ends"),
        ({"fit.R": [1, 2]}, "Did you mean 'r'"),
        ({"parameters.r": "K/300"}, "follows from other parameters"),
        ({"fit.r": {"range": [0, 3], "prior": "gamma(1, 2)"}}, 'write "normal(mean, sd)"'),
        ({"fit.r": {"range": [0, 3], "prior": "normal(1, 0)"}}, "Make it positive"),
        ({"observations.counts.size": 3}, '"normal" has no size'),
        ({"observations.counts.distribution": "negative-binomial"}, "size: this key is missing"),
        ({"observations.counts.model": "u*efort"}, "unknown name 'efort'"),
        ({"observations.counts.sd": "0.1*u"}, "write model"),
        ({"observations.counts.until": 0.5}, "no row with a value is left"),
        ({"observations.counts.region": "n"}, "Give both"),
        ({"observations.counts": {"accumulate": True, "model": "u^effort"}}, "only multiply"),
        ({"species.u.noise": 0.1, "time.dt": 0.1}, "species.u.noise: noise cannot be fitted"),
        ({"events": [{"at": 3, "set": {"u": "poisson(u)"}}]}, "events.1.set.u: a random draw"),
        ({"events": [{"at": 3, "stop": True}]}, "events.1.stop"),
        ({"domain": {"x": [0, "K"], "cells": 8}, "observations.counts.model": "total(u)"}, "fit.K"),
        ({"domain": {"x": [0, 1], "cells": 8}}, "each row needs one"),
    ],
)
def test_a_bad_key(settings, words):
    write_rows(t=[1, 2], n=[7, 12], effort=[1, 2])
    assert words in refused(growth(), settings)


def test_bad_places():
    on_earth = {"domain.crs": "+proj=laea +lat_0=40 +lon_0=-75", "domain.units": "km"}
    write_rows(t=[1, 2], lon=[40, 40.1], lat=[-75, -75.1], n=[7, 12])
    assert "line 2: this row and others lie in the domain only if" in refused(cloud(), on_earth)
    assert "no place on Earth" in refused(cloud())
    write_rows(t=[1, 2], county=["a", "bb"], n=[7, 12])
    regions = write_boxes({"a": (0, 0, 1, 1), "b": (1, 1, 2, 2)})
    assert "line 3: `regions` has no region 'bb'" in refused(
        cloud(region="county", regions=regions)
    )


@pytest.mark.slow
def test_rows_that_all_miss_the_domain_leave_no_fit_behind():
    write_rows(t=[1, 2], x=[5000, 7000], y=[0, 0], n=[7, 12])
    assert "every row is outside" in refused(cloud())


def test_bad_arguments_and_folders():
    write_rows(t=[1, 2], n=[7, 12])
    assert "starts = 0" in refused(growth(), starts=0)
    assert "choose profile, wald or none" in refused(growth(), intervals="bootstrap")
    Path("out").mkdir()
    Path("out/predictions.csv").write_text("mine")
    assert "no part of a fit" in refused(growth(), overwrite=True)
    assert Path("out/predictions.csv").read_text() == "mine"


@pytest.mark.parametrize("until", [2021, "2021-06-30"])
def test_until_takes_in_the_whole_of_a_year_or_a_day(until):
    write_rows(date=["2021-01-05 00:00", "2021-06-30 14:00", "2022-01-01 00:00"], n=[7, 12, 9])
    case = {**growth(until=until), "time": {"origin": "2020-01-01", "unit": "years", "end": 3}}
    (rows,) = FitProblem(parsim.load(case).source).observations
    assert rows.is_fitted.tolist() == [True, True, False]


def test_columns_are_found_in_any_case_and_a_column_called_model_is_left_alone():
    write_rows(Effort=[3, 4], Day=[1, 2], Model=["a", "b"], n=[7, 12])
    case = growth(model="effort*u", sd="0.1*model")
    (rows,) = FitProblem(parsim.load(case).source).observations
    assert (list(rows.columns), rows.columns["effort"][1], rows.times[1]) == (["effort"], 4, 2)


def test_a_number_that_could_be_a_year_or_a_count_of_days():
    write_rows(date=["2011-01-05", "2019-06-30"], n=[7, 12])
    case = {**growth(until=2018), "time": {"origin": "2010-01-01", "unit": "days", "end": 3652}}
    assert "until = 2018-12-31" in refused(case)


def test_an_interval_that_begins_before_the_run():
    write_rows(t=[-5, 2, 9], n=["", 7, 12])
    assert "line 3: the time -5 is before the start" in refused(growth(accumulate=True))


def test_a_month_or_a_week_is_its_own_interval_whatever_rows_are_missing():
    def intervals(**keys):
        case = growth(accumulate=True, dated="start", **keys)
        case["time"] = {"origin": "2021-01-01", "unit": "days", "end": 365}
        (rows,) = FitProblem(parsim.load(case).source).observations
        return np.array([rows.since, rows.times]).T.tolist()

    write_rows(year=[2021] * 3, week=[1, 2, 6], n=[7, 12, 9])
    assert intervals() == [[3, 10], [10, 17], [38, 45]]
    write_rows(year=[2021] * 3, month=[1, 2, 6], n=[7, 12, 9])
    assert intervals() == [[0, 31], [31, 59], [151, 181]]
    write_rows(Year=[2021], **{name: [5] for name in calendar.month_abbr[1:]})
    assert intervals(column="")[-2:] == [[304, 334], [334, 365]]
    with pytest.raises(parsim.InputError, match="'Jan' is one month"):
        intervals(column="Jan")


def test_presence_may_be_written_in_words():
    write_rows(t=[1, 2, 3], n=["TRUE", "FALSE", "NA"])
    (rows,) = FitProblem(parsim.load(growth(distribution="binomial")).source).observations
    assert rows.data.tolist() == [1, 0]


def test_a_comma_in_a_count_groups_thousands():
    write_rows(t=[1, 2], n=["1,200", "980"])
    (rows,) = FitProblem(parsim.load(growth(distribution="poisson")).source).observations
    assert rows.data.tolist() == [1200, 980]


def test_other_commands_ignore_both_tables():
    case = growth({"q": [0, 1]}, {"q": 0.5}, model="q*u", file="not there.csv")
    assert parsim.load(case).notes == ()
    assert parsim.load(case, {"parameters.s": 1, "observations.counts.sd": "s"}).notes == ()
