"""The pages of `parsim view`, read in a real browser and compared with the files behind them."""

import csv
import re
import threading
from pathlib import Path

import numpy as np
import pyproj
import pytest
from browser import PHONE, Browser
from helpers import model, snapshots, totals, wait_for, write_case
from selenium.webdriver import Keys

import parsim
from parsim.cli.main import main
from parsim.view import page, watching

pytestmark = pytest.mark.slow
MARKUP = """</script></title><img src="x.png"><b>$title & co"""
UTM = "EPSG:32632"


@pytest.fixture(scope="module")
def browser():
    shared = Browser()
    yield shared
    shared.driver.quit()


def logistic(lengths, cells, initial, **tables):
    species = {"u": {"reaction": "r*u*(1 - u)", "diffusion": "D", "initial": initial}}
    tables = {"parameters": {"r": 1, "D": 0.1}, "output": {"every": 0.5}} | tables
    return model(species, lengths, cells, 2, **tables)


def view(browser, folder, *flags, **options):
    assert main(["view", folder, *flags]) == 0
    browser.open(Path(folder, "view.html"), **options)


def value(browser):
    return float(browser.text("#value").rpartition(" = ")[2])


def shown(expected):
    """The page gives five digits."""
    return pytest.approx(expected, rel=6e-5, abs=0)


def test_a_map_on_earth(browser):
    place = {"crs": UTM, "units": "km", "x": [500, 512], "y": [5000, 5008], "habitat": "x < 510"}
    output = {"every": 0.5, "arrival": {"dense": "u > 0.5"}}
    case = logistic((1, 1), [12, 8], "(x - 500)*(y - 4999)/300", domain=place, output=output)
    case["time"] |= {"origin": "2020-01-01", "unit": "years"}
    case["parameters"]["unused"] = 1
    parsim.run(case | {"title": MARKUP}, "out", quiet=True)
    saved = [fields for _, fields in snapshots("out")]
    view(browser, "out", "--over", "x*y", "--fields", "u,dense,u<r and r>0")
    assert browser.text("h1") == browser.driver.title == MARKUP
    assert browser.run("return document.querySelectorAll('img, b').length") == 0
    assert "parameters.unused" in browser.text("#warnings")
    assert browser.find("#equations mfrac").size["height"] > 30  # so it is typeset, and not a line

    browser.point(503.5, 5006.5, click=True)
    assert value(browser) == shown(saved[-1]["u"][3, 6])
    browser.find("#time").send_keys(Keys.HOME, Keys.RIGHT)
    browser.find("#log").click()
    browser.point(507.5, 5001.5)
    assert value(browser) == shown(saved[1]["u"][7, 1])
    lon, lat = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform(507500, 5001500)
    place = f"2020-07-02 · {lat:.3f}°N {lon:.3f}°E · x = 507.5, y = 5001.5 km"
    assert browser.text("#place") == place
    drawn = browser.run("return document.getElementById('map').data[1].z[1][7]")
    assert 10**drawn == shown(saved[1]["u"][7, 1])
    [[history]] = browser.traces("#history")
    assert history["y"] == shown([each["u"][3, 6] for each in saved])
    assert history["x"][1::3] == ["2020-07-02T00:00:00", "2022-01-01T00:00:00"]
    [[total]] = browser.traces("#sections .chart")
    assert total["y"] == shown(list(totals("out")["u"]))

    browser.choose("#field", "dense")
    browser.find("#play").click()
    wait_for(lambda: browser.text("#play") == "Play")
    assert browser.text("#when") == "2022-01-01"
    browser.point(508.5, 5006.5)
    assert 1 < (years := saved[-1]["dense"][8, 6]) < 2
    day = np.datetime64("2021-01-01") + int((years - 1) * 365)
    assert browser.text("#value") == f"dense: {day}"
    reached = [100 * np.isfinite(each["dense"][:10]).mean() for each in saved]
    assert browser.traces("#history")[0][0]["y"] == shown(reached)
    browser.point(511.5, 5001.5)
    assert browser.text("#value") == "Outside the habitat"
    browser.choose("#field", "u<r and r>0")
    assert browser.text("#history-title") == "u<r and r>0 at the chosen places"
    assert browser.requests() == [Path("out/view.html").resolve().as_uri()]
    assert browser.complaints() == []


def test_a_slice_moves_through_a_volume_on_a_phone(browser):
    parsim.run(logistic((6, 5, 4), [6, 5, 4], "(x + 7*y + 40*z)/300"), "out", quiet=True)
    last = snapshots("out")[-1][1]["u"]
    view(browser, "out", size=PHONE)
    browser.find("#slice").send_keys(Keys.HOME, Keys.RIGHT)
    assert browser.text("#place").startswith("Tap")
    browser.tap(4.5, 2.5)
    wait_for(lambda: "chosen places" in browser.text("#history-title"), 10)
    assert [curve["y"][-1] for curve in browser.traces("#history")[0]] == shown([last[4, 2, 1]])
    assert (value(browser), browser.text("#depth")) == (shown(last[4, 2, 1]), "z = 1.5")
    browser.choose("#across", "Across x")
    browser.find("#slice").send_keys(Keys.END)
    browser.tap(1.5, 3.5)
    wait_for(lambda: len(browser.traces("#history")[0]) == 2, 10)
    assert (value(browser), browser.text("#depth")) == (shown(last[5, 1, 3]), "x = 5.5")
    assert browser.run("return document.documentElement.scrollWidth") <= PHONE[0]


def test_a_page_that_is_thinned_says_so_and_keeps_values_at_their_places(browser, monkeypatch):
    parsim.run(logistic((90, 60), [90, 60], "uniform(0, 1)"), "out", quiet=True)
    main(["view", "out"])
    monkeypatch.setattr(page, "MOST_BYTES", Path("out/view.html").stat().st_size - 70_000)
    view(browser, "out")
    assert Path("out/view.html").stat().st_size <= page.MOST_BYTES
    assert re.search(r"one point in \d along x", browser.text("#notes"))
    browser.point(40, 30)
    x, y = map(float, re.findall(r"[xy] = ([\d.]+)", browser.text("#place")))
    assert abs(x - 40) < 3 and abs(y - 30) < 3
    assert value(browser) == shown(snapshots("out")[-1][1]["u"][int(x), int(y)])


def test_an_open_page_follows_a_run_and_keeps_its_place(browser, monkeypatch):
    monkeypatch.setattr(watching, "_POLL_SECONDS", 0.05)
    monkeypatch.setattr(watching, "_REST", 0.0)
    parsim.run(logistic((8,), 8, "x/20"), "out", {"time.end": 1}, quiet=True)
    case = Path("out/case.toml")  # With a later end, the folder is that of a job that was stopped.
    case.write_text(case.read_text().replace("end = 1\n", "end = 2\n"))
    watcher = threading.Thread(target=main, args=[["view", "out", "--watch"]], daemon=True)
    watcher.start()
    wait_for(Path("out/view.html").exists)
    browser.open("out/view.html")
    assert "it has reached t = 1, of t = 2" in browser.text("#status")
    browser.find("#time").send_keys(Keys.LEFT)
    browser.point(2.5, 0.3, click=True)
    browser.drag((1, 0.1), (5, 0.4))
    zoom = "return document.getElementById('map')._fullLayout.xaxis.range"
    assert (zoomed := browser.run(zoom)) == pytest.approx([1, 5], abs=0.1)
    parsim.resume("out", quiet=True)
    watcher.join(60)
    assert not watcher.is_alive()
    wait_for(lambda: browser.text("#status") == "It ran from t = 0 to t = 2.", 30)
    wait_for(lambda: len(browser.traces("#history")[0][0]["y"]) == 5, 30)
    saved = [fields["u"] for _, fields in snapshots("out")]
    assert (browser.text("#when"), browser.run(zoom)) == ("t = 0.5", zoomed)
    assert browser.traces("#map")[0][0]["y"] == shown(list(saved[1]))
    browser.point(4.5, 0.3)
    assert value(browser) == shown(saved[1][4])
    assert browser.traces("#history")[0][0]["y"] == shown([u[2] for u in saved])
    assert all(
        url.startswith(Path("out/view.html").resolve().as_uri()) for url in browser.requests()
    )
    assert browser.complaints() == []


@pytest.mark.long
def test_a_sweep_has_its_mean_and_its_members(browser):
    case = write_case(logistic((8,), 8, "x/20"))
    assert main(["sweep", case, "-o", "out", "--vary", "r=2,0.5,1"]) == 0
    last = [snapshots(f"out/r={r}")[-1][1]["u"][5] for r in (2, 0.5, 1)]
    view(browser, "out")
    browser.point(5.5, 0.5)
    assert value(browser) == shown(np.mean(last))
    browser.choose("#field", "sd of u")
    assert value(browser) == shown(np.std(last, ddof=1))
    browser.choose("#stack", "r=0.5")
    assert value(browser) == shown(last[1])
    in_time, [at_end] = browser.traces("#sections .chart")
    assert [curve["name"] for curve in in_time] == ["r=2", "r=0.5", "r=1"]
    assert at_end["y"] == shown([totals(f"out/r={r:g}")["u"][-1] for r in at_end["x"]])


@pytest.mark.long
def test_steady_states_and_invasion(browser):
    case = logistic((8,), 16, 0.5, domain={"boundary": "absorbing"})
    report = parsim.steady(case, "steady", vary={"r": (1, 0.3)}, quiet=True)
    view(browser, "steady")
    assert "The steady state at r = 1 is stable." in browser.text("#summary")
    assert browser.text("#when") == "r = 1, stable"
    state = report["branches"][0]["states"][2]
    browser.point(state["value"], state["range"]["u"][1], "#summary .chart", click=True)
    wait_for(lambda: browser.text("#when") == f"r = {state['value']:.6g}, stable", 10)
    expected = snapshots("steady")[state["snapshot"]][1]["u"]
    assert browser.traces("#map")[0][0]["y"] == shown(list(expected))

    parsim.invasion(case, output="invasion", vary={"r": (0, 1)})
    view(browser, "invasion")
    [[growth, threshold]] = browser.traces("#summary .chart")
    loss = 0.1 * (2 / 0.5 * np.sin(np.pi / 32)) ** 2  # of the slowest mode, on this grid
    assert growth["y"] == pytest.approx(np.array(growth["x"]) - loss, abs=1e-7)
    assert threshold["x"] == shown([loss])
    assert browser.text("#value") == "where u gathers"


@pytest.mark.long
def test_a_fit_has_its_estimates_and_its_data_on_the_map(browser):
    case = logistic((12, 8), [12, 8], "x*y/300", domain={"habitat": "x < 10"})
    sites = [(x + 0.5, y + 0.5) for x in range(0, 10, 2) for y in (1, 4, 6)]
    rows = [(t, x, y, round(x * y * (1 + t) / 200, 3)) for t in (1, 2) for x, y in sites]
    with Path("seen.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("t", "x", "y", "<i>seen"), *rows])
    table = {"file": "seen.csv", "column": "<i>seen", "model": "u", "sd": 0.05}
    case |= {"fit": {"r": [0.1, 3]}, "observations": {"plots": table}}
    report = parsim.fit(write_case(case), "out", starts=1, quiet=True)
    view(browser, "out")
    assert f"{report['estimates']['r']['value']:.6g}" in browser.text("#summary table")
    browser.point(4.5, 6.5, click=True)
    assert browser.text("#value") == "observed <i>seen = 0.439"
    assert browser.traces("#history")[0][0]["y"] == shown([0.292, 0.439])
    data = browser.traces("#sections .chart")[0][-1]
    assert data["y"] == shown([np.mean([r[3] for r in rows if r[0] == t]) for t in (1, 2)])
    assert browser.complaints() == []
