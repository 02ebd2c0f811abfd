"""Tables as stations publish them: each gives the same values, or a refusal, and never others."""

import random
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from helpers import exhaustive, refusal

import parsim

ORIGIN = datetime(2020, 1, 1)


def case_with(text, unit="days", file="rain.csv", **keys):
    if text is not None:
        Path(file).write_text(text, encoding="utf-8")
    return {
        "species": {"u": {"reaction": "rain", "initial": 0}},
        "series": {"rain": {"file": file, **keys}},
        "time": {"end": 0, "origin": ORIGIN.date(), "unit": unit},
    }


def rows_of(case):
    table = parsim.load(case).series[0].table
    return np.array([table.knots, table(table.knots)]).T


TWO_DAYS = {
    "an empty first flag": "date,rain,fog,hail\n2020-01-01,1,,\n2020-01-02,3,1,1\n",
    "empty last columns": "date,rain,flag,note\n2020-01-01,1,,\n2020-01-02,3,,\n",
    "compact dates": "date,rain\n20200101,1\n20200102,3\n",
    "a space after commas": "date, rain, wind\n2020-01-01, 1, 5\n2020-01-02, 3, 6\n",
    "numbers in text": "date,site,rain\n2020-01-01,plot 4 row 7,1\n2020-01-02,plot 4 row 7,3\n",
    "quoted names": '"ID","NAME","DATE","RAIN"\n"U1","OXFORD, UK","2020-01-01","1"\n'
    '"U1","OXFORD, UK","2020-01-02","3"\n',
    "a commented header": "# STN  LON(east)\n# 260: 5.180\n#\n# STN,YYYYMMDD,  RAIN\n"
    "  260,20200101,    1\n  260,20200102,    3\n",
    "a table above it": "latitude,longitude\n52.5,13.4\n\ntime,rain (mm)\n2020-01-01T00:00,1\n"
    "2020-01-02T00:00,3\n",
    "a row of widths": "agency\tdatetime\train\n5s\t20d\t14n\nA\t2020-01-01\t1\nA\t2020-01-02\t3\n",
    "padding, marks and a remark": "Oxford\nLat 51.761 Lon -1.262, 63 metres\n"
    "  yyyy  mm  dd   tmax   rain\n                 degC     mm\n  2020   1   1           1.0*\n"
    "  2020   1   2    9.1    3.0   Provisional\n  2020   1   2    9.1    3.0\n",
    "the day of the year": "YEAR,DOY,rain\n2020,1,1\n2020,2,3\n",
    "a time of day": "Date;Time;rain;eor\n01.01.2020;00:00;1,0;eor\n01.01.2020;24:00;3,0;eor\n",
    "spaces within dates": "date rain\nJan 1 2020 1\nJan 2 2020 3\n",
    "a line break and a footer": 'date,note,rain\n2020-01-01,"wet,\nand cold",1\n2020-01-02,,3\n'
    "Source: a gauge\n",
    "sunrise is not the time": "date,Sunrise,rain\n2020-01-01,08:06,1\n2020-01-02,08:05,3\n",
    "nor is that of a peak": "date,Time of max,rain\n2020-01-01,08:06,1\n2020-01-02,18:05,3\n",
    "a time apart": "time,rain,date\n24:00,1,2019-12-31\n00:00,3,2020-01-02\n",
    "a column of zones": "datetime\ttz_cd\train\n2019-12-31 19:00\tEST\t1\n"
    "2020-01-01 20:00\tEDT\t3\n",
    "named zones": "date,rain\n2019-12-31 19:00 EST,1\n2020-01-02 01:00 CET,3\n",
    "hours as HHMM": "Date,Hour (PST),rain\n12/31/2019,2400,1\n1/2/2020,0000,3\n",
    "HHMM after a day": "year,doy,hhmm,rain\n2019,365,2400,1\n2020,2,0,3\n",
    "parts with decimals": "year,month,day,rain\n2020.0,1.0,1.0,1\n2020.0,1.0,2.0,3\n",
    "a logger's number sign": '"Plot Title: 7"\n"#","Date Time, GMT-05:00","rain","Stopped"\n'
    "1,2020-01-01 12:00:00 AM,1,\n2,2020-01-02 12:00:00 AM,3,Logged\n",
    "notes beside the rows": "Namn;Nummer;Nät;Höjd\nLund;53430;SMHI;2.0\n\n"
    "Från;Till;Höjd;Latitud;Longitud\n1961-01-01 00:00:00;2020-06-01 00:00:00;73.0;55.7;13.2\n\n"
    "Datum;Tid (UTC);Nederbörd;Kvalitet;;Tidsutsnitt:\n"
    "2020-01-01;00:00:00;1.0;G;;Kontrollerade data\n2020-01-02;00:00:00;3.0;G\n"
    "2020-01-02;00:00:00;3.0;G\n",
    "a summary below": "date,rain\n2020-01-01,1\n2020-01-02,3\nMean,2\nTotal:,4\n",
    "an index without a name": ",rain\n2020-01-01,1\n2020-01-02,3\n",
}


@pytest.mark.parametrize("name", TWO_DAYS)
def test_an_export_is_read_as_it_was_downloaded(name):
    assert rows_of(case_with(TWO_DAYS[name])).tolist() == [[0, 1], [1, 3]]


def test_calendar_years_and_months():
    assert rows_of(case_with("year,rain\n2020,1\n2021,3\n", "years"))[:, 0].tolist() == [0, 1]
    assert rows_of(case_with("year,rain\n0,1\n4,3\n", "years"))[:, 0].tolist() == [0, 4]
    assert rows_of(case_with("year,mm\n2020,1\n2020.5,3\n"))[:, 0].tolist() == [0, 183]
    assert rows_of(case_with("Year,Month,mm\n2020,Jan,1\n2020,Mar,3\n"))[:, 0].tolist() == [0, 60]


def test_months_as_columns_and_weeks():
    months = "Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec"
    rows = [",".join(map(str, [2020 + k, *range(12 * k, 12 * k + 12), 0])) for k in (0, 1)]
    text = "\n".join([f"YEAR,{months.upper()},ANN", *rows])
    right = [[(datetime(2020 + k // 12, k % 12 + 1, 1) - ORIGIN).days, k] for k in range(24)]
    assert rows_of(case_with(text)).tolist() == right
    assert rows_of(case_with(text, column="Jul")).tolist() == [[0, 6], [366, 18]]
    weekly = case_with("year,week,rain\n2020,1,1\n2020,2,3\n")
    assert rows_of(weekly).tolist() == [[-2, 1], [5, 3]] and "ISO" in parsim.load(weekly).notes[0]


@pytest.mark.parametrize(
    ("name", "rows", "dates"),
    [
        ("Quarter", ["2020,1", "2020,3"], [(2020, 1, 1), (2020, 7, 1)]),
        ("Julian", ["2020,1", "2020,3"], [(2020, 1, 1), (2020, 1, 3)]),
        ("ISO_WEEK", ["2020,1", "2020,3"], [(2019, 12, 30), (2020, 1, 13)]),
        ("MMWR Week", ["2020,1", "2020,3"], [(2019, 12, 29), (2020, 1, 12)]),
        ("WEEK", ["2014,53", "2020,3"], [(2014, 12, 28), (2020, 1, 12)]),
    ],
)
def test_what_follows_a_year_is_known_by_its_name(name, rows, dates):
    text = f"Year,{name},rain\n{rows[0]},1\n{rows[1]},2\n"
    found = rows_of(case_with(text, time=["Year", name]))[:, 0]
    assert found.tolist() == [(datetime(*each) - ORIGIN).days for each in dates]
    unnamed = case_with(text.replace(name, "Period"), time=["Year", "Period"])
    assert "could be a month, a week, a quarter" in refusal(unnamed)


def test_the_year_of_a_week_is_no_count_of_days():
    text = "MMWR Year,MMWR Week,rain\n2020,1,1\n2020,3,2\n"
    assert rows_of(case_with(text)).tolist() == [[-3, 1], [11, 2]]


def test_a_column_of_time_zones_takes_the_rows_to_utc():
    text = "date,time,Time zone,rain\n2019-12-31,19:00,EST,1\n2020-07-01,20:00,EDT,2\n"
    assert rows_of(case_with(text)).tolist() == [[0, 1], [183, 2]]


def test_months_that_start_in_october_may_be_a_water_year():
    text = "Year,Oct,Nov,Dec,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep\n2020" + ",1" * 12 + "\n"
    (note,) = parsim.load(case_with(text)).notes
    assert "its months start with Oct" in note


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("t;rain;wind\n0;1.010;2,5\n1;998;3\n", [1010, 998]),
        ("t\train\n0\t1.160,0\n1\t2.001.010\n", [1160, 2001010]),
        ("t;rain;wind\n0;1.010;2,5\n1;0.998;3\n", [1.01, 0.998]),
        ('t,rain,p\n0,"+0057,1","10132,1"\n1,"-0003,A","10140,1"\n', [57, -3]),
        ("t;rain\n0;+0057,1\n1;-0003,5\n", [57.1, -3.5]),
    ],
)
def test_points_and_commas_are_read_as_the_whole_file_uses_them(text, right):
    assert rows_of(case_with(text))[:, 1].tolist() == right


@pytest.mark.parametrize("mark", ["999.0", "9999.9", "99.0", "-9.99", "1e20", "9.97e36", "-3.4e38"])
def test_a_mark_of_no_data_gets_a_warning_whose_remedy_works(mark):
    text = f"t,rain\n0,1\n0.5,{mark}\n1,3\n"
    (note,) = parsim.load(case_with(text)).notes
    nodata = float(note.split("nodata = ")[1].split()[0])
    assert "line 3" in note
    assert rows_of(case_with(text, nodata=nodata, gaps="bridge")).tolist() == [[0, 1], [1, 3]]


def test_a_value_among_its_like_is_no_mark():
    assert not parsim.load(case_with("t,rain\n0,80\n1,99\n2,-9.99\n3,-7\n")).notes


STATIONS = "station,name,depth,date,rain\n" + "".join(
    f"{station},{name},{depth},2020-01-0{day},{station + depth + day}\n"
    for station, name in ((100, "Ely"), (200, "St Ives"))
    for depth in (0, 10)
    for day in (1, 2)
)


@pytest.mark.parametrize(
    ("rows", "first"),
    [
        ("station == 200 and depth < 5", 201),
        ("name == 'St Ives' and not depth == 0", 211),
        ("`station` in [0100, 7] and 5 < depth <= 10 and date >= '2020-01-01'", 111),
    ],
)
def test_rows_are_selected(rows, first):
    assert rows_of(case_with(STATIONS, rows=rows))[:, 1].tolist() == [first, first + 1]


@pytest.mark.parametrize(
    ("text", "keys", "message", "remedy"),
    [
        ("date,rain\n01/01/2020,1\n02/01/2020,3\n", {}, "ambiguous", {"date_format": "%d/%m/%Y"}),
        ("date,rain\n1-Jan-20,1\n2-Jan-20,3\n", {}, "two digits", {"date_format": "%d-%b-%y"}),
        (
            "date,rain\n01/01/20 12:00:00 AM,1\n01/02/20 12:00:00 AM,3\n",
            {},
            'or "%m/%d/%y %I:%M:%S %p"',
            {"date_format": "%m/%d/%y %I:%M:%S %p"},
        ),
        ("0,7,1\n1,8,3\n", {}, "column = 3", {"column": 3}),
        ("t,a,a\n0,7,1\n1,8,3\n", {"column": "a"}, "2 or 3", {"column": 3}),
        ("2020,1,1,1\n2020,1,2,3\n", {"column": 4}, "time = [1, 3]", {"time": [1, 2, 3]}),
        (
            "date,read at,rain\n2020-01-01,00:00,1\n2020-01-01,24:00,3\n",
            {},
            'time = ["date", "read at"]',
            {"time": ["date", "read at"]},
        ),
        (
            "YY,MM,DD,rain\n20,01,01,1\n20,01,02,3\n",
            {"time": ["YY", "MM", "DD"]},
            '"%y %m %d"',
            {"date_format": "%y %m %d"},
        ),
        (
            "t,rain\n0,1\n0.3,MM\n0.5,T\n0.7,-9\n1,3\n",
            {},
            'nodata = "MM"',
            {"nodata": ["MM", "T", -9], "gaps": "bridge"},
        ),
        ("t,rain\n0,1\n0.5,\n1,3\n", {}, 'gaps = "bridge"', {"gaps": "bridge"}),
        ("t,rain\n0,1\n0.5,-9\n1,3\n", {"nodata": -9}, "line 3 has a gap", {"gaps": "bridge"}),
        ("id,t,rain\nb,0,1\nb,1,3\nc,0,9\n", {}, "rows = \"id == 'b'\"", {"rows": "id == 'b'"}),
        ("id,t,rain\nb,0,1\nb,1,3\n", {"rows": "id == b"}, "in quotes", {"rows": "id == 'b'"}),
        ("id,t,rain\n7,0,1\n7,1,3\n", {"rows": "id == 8"}, "which has id = 7", {"rows": "id == 7"}),
    ],
)
def test_a_refusal_names_a_remedy_that_works(text, keys, message, remedy):
    assert message in refusal(case_with(text, **keys))
    assert rows_of(case_with(text, **keys | remedy)).tolist() == [[0, 1], [1, 3]]


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("t wind rain\n0 5 1\n1 3\n2 5 1\n", {}, "line 3 has a gap"),
        ("t,rain,note\n0,1," + "a" * 140_000 + "\n1,3,b\n", {}, "Shorten it"),
        ("t,rain\n0,1\n1,3\n", {"rows": "open('made', 'w') == 1"}, "only columns"),
        ("date,rain\n2020-02-30,1\n2020-03-01,3\n", {}, "there is no date"),
        ("t\train\twind\n0\t1.010\t2,5\n1\t1.020\t3\n", {}, "the point in '1.010' is ambiguous"),
        ("date,rain\n2020-01-01 08:00 CST,1\n2020-01-02 08:00 CST,3\n", {}, "in China"),
    ],
    ids=["a missing cell", "a long cell", "a call", "no such day", "a point", "a zone"],
)
def test_what_cannot_be_read_is_refused(text, keys, message):
    assert message in refusal(case_with(text, **keys)) and not Path("made").exists()


def test_stations_that_follow_each_other_are_not_joined_in_silence():
    (note,) = parsim.load(case_with("station,t,rain\n1,0,1\n2,1,3\n")).notes
    assert 'rows = "station == 1"' in note


def test_a_sheet_is_a_series_or_a_map():
    book = openpyxl.Workbook()
    for row in (["Gauge 7"], [], ["date", "rain"], [ORIGIN, 1], [ORIGIN + timedelta(0.5), 3.5]):
        book.active.append(row)
    grid = book.create_sheet("grid")
    grid.append([1.5, 2]), grid.append([3, 4])
    book.save("book.xlsx")
    assert "sheets Sheet, grid" in refusal(case_with(None, file="book.xlsx"))
    case = case_with(None, file="book.xlsx", sheet="Sheet")
    assert rows_of(case).tolist() == [[0, 1], [0.5, 3.5]]
    case |= {"maps": {"m": {"file": "book.xlsx", "sheet": "grid"}}}
    case |= {"domain": {"x": [0, 1], "y": [0, 1], "cells": 2}}
    parsim.run(case, "out", {"species.u.initial": "m", "time.end": 0.1}, quiet=True)
    Path("book.xlsx").unlink()
    parsim.resume("out", {"time.end": 0.5}, quiet=True)
    assert parsim.open("out").u[0].values.tolist() == [[3, 1.5], [4, 2]]


DATE_COLUMNS = [
    *({"date": each} for each in ("%Y-%m-%d", "%Y%m%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y")),
    *({"Date": each} for each in ("%d-%b-%Y", "%b %d %Y", "%B %d, %Y", "%Y/%m/%d")),
    {"year": "%Y", "month": "%m", "day": "%d"},
    {"YYYY": "%Y", "DOY": "%j"},
]
CLOCK_COLUMNS = [
    *({"time": each} for each in ("%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %I:%M %p", "%Y%m%d%H")),
    {"date": "%Y-%m-%d", "time": "%H:%M"},
    {"year": "%Y", "month": "%m", "day": "%d", "hour": "%H"},
]
NOTES = ["Station 162, Oxford", "Lat 51.76 Lon -1.26", "# made 2021-03-04", "elevation: 63 m", ""]


def spelled(chance):
    """Returns a drawn table as text, its keys, and its right times and values."""
    is_hourly, count = chance.random() < 0.3, chance.choice([2, 3, 20])
    times = np.arange(count) * (7 / 24 if is_hourly else chance.choice([1, 9]))
    values = [round(chance.uniform(-9, 99), chance.choice([0, 2])) for _ in times]
    separator = chance.choice([",", ", ", ";", "\t", "|", " ", "padded"])
    point = "," if separator in ";\t|" and chance.random() < 0.5 else "."
    dates = [ORIGIN + timedelta(hours=round(24 * t)) for t in times]
    formats = chance.choice(CLOCK_COLUMNS if is_hourly else DATE_COLUMNS)
    others = {
        "rain": [f"{value:g}".replace(".", point) for value in values],
        "flag": [chance.choice(["", "", "E"]) for _ in times],
        "wind": [chance.choice(["", "4", "17"]) for _ in times],
        "place": ["plot 4, row 7"] * count,
    }
    blocks = [{name: [d.strftime(f) for d in dates] for name, f in formats.items()}]
    blocks += [{n: cells} for n, cells in others.items() if n == "rain" or chance.random() < 0.4]
    chance.shuffle(blocks)
    columns = {name: cells for block in blocks for name, cells in block.items()}
    quotes_all = chance.random() < 0.2

    def line(cells):
        needs = separator.strip() if separator not in (" ", "padded") else " "
        cells = [f'"{c}"' if quotes_all or (c and needs and needs in c) else c for c in cells]
        return (
            "".join(c.rjust(24) for c in cells) if separator == "padded" else separator.join(cells)
        )

    rows = [line(cells) for cells in zip(*columns.values(), strict=True)]
    units = [line(["(mm)"] * len(columns))] if chance.random() < 0.2 else []
    above = chance.sample(NOTES, chance.randrange(4))
    footer = ["Source: the gauge"] if chance.random() < 0.2 else []
    lines = [*above, line(columns), *units, *rows[:: chance.choice([1, -1])], *footer]
    return "\n".join(lines) + "\n", np.array([times, values]).T


def test_a_table_in_drawn_spellings_gives_its_values_or_a_refusal():
    read = 0
    for seed in range(400):
        text, right = spelled(random.Random(seed))
        try:
            found = rows_of(case_with(text, file=f"{seed}.csv"))
        except parsim.InputError as error:
            # Only these two can be ambiguous: the order of day and month, and unmarked empty cells.
            assert "date_format" in str(error) or "has a gap" in str(error), f"{error}\n{text}"
            continue
        np.testing.assert_allclose(found, right, atol=1e-9, err_msg=text)
        read += 1
    assert read > 300


def mutated(chance, text, pieces):
    for _ in range(chance.randrange(1, 6)):
        at, length = chance.randrange(len(text) + 1), chance.choice([0, 0, 1, 3, 30])
        piece = chance.choice([*pieces, text[at : at + 20]]) * chance.choice([1, 1, 1, 1, 3000])
        text = text[:at] + piece + text[at + length :]
    return text


@pytest.mark.parametrize("count", [150, exhaustive(20_000)])
def test_no_damaged_table_gives_a_traceback(count):
    pieces = [
        *',;|\t\n"#-/:.e 09',
        "",
        "NA",
        "1e999",
        "٣",
        "²",
        "9999-12-31",
        "0001-01-01",
        "PM",
        "nan",
    ]
    refused = 0
    for seed in range(count):
        chance = random.Random(seed)
        text = mutated(chance, chance.choice([spelled(chance)[0], STATIONS]), pieces)
        rows = mutated(chance, "depth < 5 or name == 'Ely'", [*"`'()[]-=<", "not ", " in "])
        keys = chance.choice(
            [{}, {}, {"rows": rows}, {"date_format": mutated(chance, "%d/%m", "%Yjz")}]
        )
        try:
            parsim.load(
                case_with(text, chance.choice(["days", "years"]), f"{seed % 97}.csv", **keys)
            )
        except parsim.InputError as error:
            assert len(str(error)) < 200_000
            refused += 1
    assert 0.3 * count < refused < count


@pytest.mark.parametrize("count", [150, exhaustive(20_000)])
def test_no_damaged_expression_gives_a_traceback(count):
    whole = ["r*u*(1 - average(u, 1)/K) - past(u, 2)^2", "where(x < 3 and t > 1, exp(-u), 2e-3)"]
    pieces = [
        *"()[],+-*/^%<=.e 09xut",
        "",
        "grad(",
        "total(",
        "1e308",
        "not ",
        "**",
        "²",
        "poisson(",
    ]
    refused = 0
    for seed in range(count):
        chance = random.Random(seed)
        key = chance.choice(["reaction", "diffusion", "velocity", "initial"])
        species = {"initial": 1, key: mutated(chance, chance.choice(whole), pieces)}
        case = {"species": {"u": species}, "parameters": {"r": 1, "K": 2}, "time": {"end": 1}}
        try:
            parsim.load(case | {"domain": {"x": [0, 9], "cells": 18}})
        except parsim.InputError:
            refused += 1
    assert 0.3 * count < refused < count


@pytest.mark.parametrize(
    ("name", "weeks", "date_format", "first_day"),
    [
        ("year_week", ("2020-02", "2020-03"), "", 6),
        ("EpiWeek", ("202002", "202003"), "", 6),
        ("week", ("202002", "202003"), "", 6),
        ("KW", ("2/2020", "3/2020"), "", 6),
        ("year_week", ("2020-53", "2021-01"), "", 363),
        ("date", ("2020-W02", "2020W03"), "", 6),
        ("date", ("2020-02", "2020-03"), "%G-%V", 6),
        ("date", ("2020-02", "2020-03"), "%Y-%V", 6),
        ("date", ("2020-02", "2020-03"), "%Y-%W", 13),
        ("date", ("2020-02", "2020-03"), "%Y-%U", 12),
    ],
)
def test_a_year_and_a_week_in_one_column_are_no_month(name, weeks, date_format, first_day):
    text = f"country,{name},rain\nAT,{weeks[0]},1\nAT,{weeks[1]},3\n"
    case = case_with(text, date_format=date_format)
    case["time"]["origin"] += timedelta(days=first_day - 1)
    assert rows_of(case).tolist() == [[0, 1], [7, 3]]
    assert "a week stands for" in parsim.load(case).notes[0]


@pytest.mark.parametrize(
    ("second", "first_value", "warns"), [("812", 2.646, 1), ("0.812", 2.646, 0), ("8,5", 2646, 0)]
)
def test_points_that_may_group_thousands_are_warned_of(second, first_value, warns):
    case = case_with(f"t;rain\n0;2.646\n1;{second}\n")
    assert rows_of(case)[0, 1] == first_value
    assert sum("may group thousands" in note for note in parsim.load(case).notes) == warns


@pytest.mark.parametrize("mark", ["---", "n.a.", "?", "rain", "no data"])
def test_a_mark_of_no_data_may_be_any_text(mark):
    case = case_with(f"t,rain\n0,1\n1,{mark}\n2,3\n", nodata=mark, gaps="bridge")
    assert rows_of(case).tolist() == [[0, 1], [2, 3]]


@pytest.mark.parametrize("notes", [('"Pond', "", '"Pond'), ('"Pond', "", '12"'), ('"A" b', "", "")])
def test_a_stray_quote_loses_no_cell_and_no_row(notes):
    rows = "".join(f"{k}\t{note}\t{k + 5}\n" for k, note in enumerate(notes))
    assert rows_of(case_with("t\tnote\train\n" + rows)).tolist() == [[0, 5], [1, 6], [2, 7]]


def test_commas_group_thousands_beside_a_decimal_point():
    case = case_with('t,rain\n0,"1,205.5"\n1,998.5\n2,"1,300"\n')
    assert rows_of(case)[:, 1].tolist() == [1205.5, 998.5, 1300]


def test_a_time_of_day_in_four_digits_may_have_a_zone():
    case = case_with("Data;Hora UTC;rain\n2020/01/01;0000 UTC;1\n2020/01/01;1200 UTC;3\n")
    assert rows_of(case).tolist() == [[0, 1], [0.5, 3]]


@pytest.mark.parametrize("keys", [{}, {"date_format": "%Y-%m-%d"}])
def test_an_empty_date_is_called_missing(keys):
    case = case_with("date,rain\n2020-01-01,1\n,2\n2020-01-03,3\n", **keys)
    assert "line 3: the date is missing" in refusal(case)
