"""Series as people save them."""

from pathlib import Path

import numpy as np
import pytest
from helpers import on_defaults, refusal, solve

import parsim


def case_with(text, end=2, encoding="utf-8", **keys):
    Path("rain.csv").write_bytes(text.encode(encoding))
    species = {"u": {"reaction": "rain", "initial": 0}}
    return on_defaults(species, cells=1, end=end, series={"rain": {"file": "rain.csv", **keys}})


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("t,rain\n0,1.5\n1,2.5\n2,0.5\n", "utf-8"),
        ("0 1.5\n1 2.5\n2 0.5", "utf-8"),
        ("Station Köln, 2020\r\n\r\nTag;Regen\r\n2;0,5\r\n;\r\n0;1,5\r\n1;2,5\r\n", "cp1252"),
        ("day\train\n(d)\t(mm)\n0\t1.5\n1\t2.5\n2\t0.5\n", "utf-16"),
        (",time,wind,rain\n0,0,7,1.5\n1,1,7,2.5\n2,2,7,0.5\n", "utf-8-sig"),
        ('"t" "rain"\n"1" 0 1.5\n"2" 1 2.5\n"3" 2 0.5\n', "utf-8"),
    ],
)
def test_a_series_is_read_however_it_was_saved(text, encoding):
    assert solve(case_with(text, encoding=encoding)).item() == pytest.approx(3.5, rel=1e-9)


@pytest.mark.parametrize("name", ["T", "heat"])
@pytest.mark.parametrize("header", ["t,T", "t,temperature", "day,T", "Tag,T", "Time,Heat"])
def test_a_temperature_is_not_taken_for_the_time(name, header):
    Path("heat.csv").write_text(f"{header}\n0,0\n1,5\n2,6\n")
    species = {"u": {"reaction": name, "initial": 0}}
    case = on_defaults(species, cells=1, end=2, series={name: "heat.csv"})
    assert solve(case).item() == pytest.approx(8, rel=1e-9)


@pytest.mark.parametrize(
    ("keys", "total"), [({"between": "steps"}, 4.5), ({"between": "steps", "period": 2.5}, 5.0)]
)
def test_steps_and_periods(keys, total):
    found = solve(case_with("0,1.5\n1,2.5\n2,0.5\n", end=3, **keys))
    assert found.item() == pytest.approx(total, rel=1e-9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,rain\n0,1\n1,\n2,3\n", "line 3 has a gap"),
        ("t,rain\n0,1\n1,NA\n2,3\n", "line 3 has a gap"),
        ("t,rain\n0,1\n1,2\n", "line 3: the series ends at 1"),
        ("t,rain\n1,1\n3,2\n", "line 2: the series starts at 1"),
        ("t,rain\n0,1\n0,2\n2,3\n", "lines 2 and 3"),
        ("t,rain\n0,1,5\n2,2,5\n", "decimal commas"),
        ("t,a,b\n0,1,5\n2,2,5\n", "column"),
        ("n,T,rain\n0,0,5\n2,3,5\n", 'time = "NAME"'),
    ],
)
def test_a_fault_is_refused_with_its_line(text, message):
    found = refusal(case_with(text))
    assert "series.rain" in found and "rain.csv" in found and message in found


def test_a_number_that_stands_for_no_data_is_warned_of():
    assert "line 2 has -9999" in parsim.load(case_with("0,1\n1,-9999\n2,3\n")).notes[0]
    assert not parsim.load(case_with("0,-900\n1,-999\n2,3\n")).notes


def test_a_run_keeps_its_own_copy():
    parsim.run(case_with("0,1\n9,1\n"), "out", quiet=True)
    Path("rain.csv").unlink()
    parsim.resume("out", {"time.end": 5}, quiet=True)
    np.testing.assert_allclose(parsim.open("out").u[-1], 5)


def test_a_delay_or_a_period_that_needs_too_many_steps_is_refused_at_once():
    assert "series.rain.period" in refusal(case_with("0,1\n1e-14,2\n", period=1e-13), action=solve)
    assert "steps" in refusal(case_with("0,1\n2,2\n"), {"species.u.reaction": "past(u, 1e-15)"})


def test_the_last_day_of_9999_stands_for_never():
    event = {"every": 0.5, "until": "9999-12-31", "set": {"u": "u/2"}}
    case = on_defaults({"u": {"initial": 1}}, events=[event])
    assert solve(case, {"time.origin": "2020-01-01", "time.unit": "years"}).max() == 0.25
