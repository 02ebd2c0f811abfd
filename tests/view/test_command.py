"""What `parsim view` writes and refuses, as far as that can be seen without a browser."""

import json
import math
import re
from pathlib import Path

import pytest
from helpers import ROOT, model, totals

import parsim
from parsim.cli.main import main
from parsim.view import watching
from parsim.view.content import strided
from parsim.view.stacks import choose_strides

DECAY = {"species": {"u": {"reaction": "-u", "initial": 1}}, "time": {"end": 1}}


def data(path):
    return json.loads(re.search(r'application/json">(.*?)</script>', Path(path).read_text())[1])


def test_a_model_without_space_has_its_series_alone():
    parsim.run(DECAY | {"output": {"every": 0.25}}, "out", quiet=True)
    assert main(["view", "out"]) == main(["view", "out", "--fields", "2*u", "-o", "a/b.html"]) == 0
    for path, title, factor in (("out/view.html", "u", 1), ("a/b.html", "2*u", 2)):
        [chart] = data(path)["sections"][0]["charts"]
        assert (chart["title"], data(path)["stacks"]) == (title, [])
        assert chart["curves"][0]["y"] == pytest.approx(factor * totals("out")["u"])


@pytest.mark.parametrize(
    "folder", sorted(ROOT.glob("tests/data/format-1/*/")), ids=lambda p: p.name
)
def test_a_folder_of_an_earlier_release_has_a_page(folder):
    assert main(["view", str(folder), "-o", "page.html"]) == 0
    frames = [frame for stack in data("page.html")["stacks"] for frame in stack["frames"]]
    assert {frame["snapshot"] for frame in frames} == {
        int(path.stem) for path in folder.glob("snapshots/*.h5")
    }


def test_a_failed_run_says_so_and_ends_the_watch():
    growing = {"species": {"u": {"reaction": "-u", "initial": 1}}, "time": {"end": 5000, "dt": 5}}
    with pytest.raises(parsim.RunError) as caught:
        parsim.run(growing, "out", {"time.scheme": "imex"}, quiet=True)
    assert main(["view", "out", "--watch"]) == 0
    shown = data("out/view.html")
    assert shown["warnings"][0] == f"The run failed: {caught.value}"
    assert shown["status"].startswith("It failed") and not shown["is_live"]


def test_a_page_goes_with_its_run_but_a_users_file_stays(capsys):
    parsim.run(DECAY, "out", quiet=True)
    main(["view", "out"])
    parsim.run(DECAY, "out", overwrite=True, quiet=True)
    assert not Path("out/view.html").exists()
    Path("out/view.html").write_text("mine")
    parsim.run(DECAY, "out", overwrite=True, quiet=True)
    assert main(["view", "out"]) == 2 and "will not overwrite" in capsys.readouterr().err
    assert Path("out/view.html").read_text() == "mine"


@pytest.mark.parametrize(
    "words, message",
    [
        ("nowhere", "there is no result here"),
        ("nowhere --watch", "there is no result here"),
        ("out -o out/case.toml", "one HTML file"),
        ("out --fields w", "unknown name 'w'"),
        ("out --fields w --watch", "unknown name 'w'"),
        ("out --over x", "no plane to draw"),
    ],
)
def test_bad_flags_get_one_message_and_leave_nothing(words, message, capsys, monkeypatch):
    monkeypatch.setattr(watching, "_GRACE_SECONDS", 0.0)
    monkeypatch.setattr(watching, "_POLL_SECONDS", 0.0)
    parsim.run(DECAY, "out", quiet=True)
    assert main(["view", *words.split()]) == 2
    assert capsys.readouterr().err.count(message) == 1
    assert not [*Path().rglob("*.html*"), *Path().glob("nowhere")]


@pytest.mark.parametrize("shape", [(10**8,), (40_000, 40_000), (50_000, 3), (2048, 2048, 2048)])
@pytest.mark.parametrize("frames", [1, 11, 10**6])
def test_strides_fit_a_run_of_any_size_into_the_room(shape, frames):
    strides, in_time = choose_strides(shape, frames, 400, 1e6)
    points = math.prod(len(range((k - 1) // 2, n, k)) for n, k in zip(shape, strides, strict=True))
    assert 1000 < points * len(strided(frames, in_time)) <= 1e6


@pytest.mark.long
def test_the_starter_is_whole_in_8_mb_and_noise_is_thinned_to_30():
    parsim.run("starter", "starter", quiet=True)
    redrawn = {"events": [{"every": 1, "set": {"u": "exp(uniform(-200, 200))"}}]}
    noise = model({"u": {"initial": 0}}, (1, 1), 600, 24, 1, output={"every": 1}, **redrawn)
    parsim.run(noise, "noise", quiet=True)
    for folder, limit, is_thinned in (("starter", 8e6, False), ("noise", 30e6, True)):
        assert main(["view", folder]) == 0
        assert Path(folder, "view.html").stat().st_size < limit
        assert bool(data(f"{folder}/view.html")["stacks"][0]["notes"]) == is_thinned
