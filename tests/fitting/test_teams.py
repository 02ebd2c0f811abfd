"""A fit gives the same on any team, and a stop loses nothing."""

import json
import os
import re
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
from fitted_models import cloud, cloud_at, drawn_growth, fit, values, write_rows
from helpers import ROOT, cli, command, finish, launch, long, wait_for, write_case

import parsim
from parsim.cli.main import main
from parsim.fitting import predictor

pytestmark = pytest.mark.slow

FLAGS = ["--starts", "2", "--intervals", "wald", "--json"]


def journal_lines(folder="out"):
    return sum(len(path.read_text().splitlines()) for path in Path(folder).glob("journal/*.jsonl"))


@pytest.fixture
def alone():
    case = write_case(drawn_growth("poisson", seed=1)[0])
    return json.loads(json.dumps(fit(case, "alone", starts=2, intervals="wald")))


@pytest.mark.parametrize(("ranks", "jobs"), [long(3, 1), (1, 2)])
def test_ranks_and_jobs_give_the_same_report(alone, ranks, jobs):
    result = cli("fit", "model.toml", "-o", "out", *FLAGS, "--jobs", jobs, ranks=ranks)
    assert json.loads(result.stdout) == alone
    assert Path("out/predictions.csv").read_text() == Path("alone/predictions.csv").read_text()
    assert len(list(Path("out/journal").glob("*.jsonl"))) > 1


@pytest.mark.long
def test_a_large_grid_is_split_among_ranks():
    random = np.random.default_rng(3)
    t, (x, y) = random.integers(1, 5, 40), random.uniform(-8, 8, (2, 40))
    write_rows(t=t, x=x, y=y, n=random.poisson(cloud_at(t, x, y, 1.0, 0.2)))
    case = cloud({"k": [0.02, 1]}, distribution="poisson")
    case["domain"] |= {"cells": [23, 22], "habitat": "x + y < 9"}
    total = write_rows("total.csv", t=[2, 4], n=[400, 330])
    case["observations"]["deaths"] = {"file": total, "model": "k*total(u)", "accumulate": True}
    expected = fit(write_case(case), "alone", intervals="none")
    script = (
        "import parsim, parsim.fitting.team as team; team.MOST_CELLS_PER_RANK = 200;"
        "parsim.fit('model.toml', 'out', starts=1, intervals='none')"
    )
    finish(launch(command(ranks=3, program=("-c", script))))
    report = json.loads(Path("out/parsim-report.json").read_text())
    assert values(report) == pytest.approx(values(expected), rel=1e-6)
    assert (
        report["observations"]["counts"]["rows"] == expected["observations"]["counts"]["rows"] < 40
    )
    assert len(list(Path("out/journal").glob("*.jsonl"))) == 1


def test_a_fit_that_is_stopped_again_and_again_ends_the_same_and_repeats_nothing(alone):
    for calls in range(1, 5):
        assert not fit("model.toml", starts=2, intervals="wald", walltime=1e-6)["finished"]
        assert journal_lines() == calls
    # A crash can leave half a line.
    with next(Path("out/journal").glob("*.jsonl")).open("a") as file:
        file.write('["0123", [1.')
    assert json.loads(json.dumps(fit("model.toml", starts=2, intervals="wald"))) == alone
    assert journal_lines() == journal_lines("alone") + 1


@pytest.mark.parametrize(("number", "jobs"), [(signal.SIGTERM, 1), long(signal.SIGUSR1, 2)])
def test_a_signal_stops_a_fit_with_75(alone, number, jobs):
    words = command("fit", "model.toml", "-o", "out", *FLAGS, "--jobs", jobs, "--posterior", 9999)
    process = launch(words)
    wait_for(lambda: journal_lines() > 5)
    process.send_signal(number)
    result = finish(process, code=75)
    assert not json.loads(result.stdout)["finished"] and result.stderr == ""
    assert json.loads(json.dumps(fit("model.toml", starts=2, intervals="wald"))) == alone


def test_a_folder_serves_only_its_own_fit(alone, monkeypatch):
    runs, drive = [], predictor.drive
    monkeypatch.setattr(predictor, "drive", lambda *given: runs.append(1) or drive(*given))
    fit("model.toml", "alone", {"title": "Renamed"}, starts=2, intervals="wald")
    assert len(runs) == 6  # Only the predictions and the curves are made again, with their slopes.
    drawn_growth("poisson", seed=2)
    with pytest.raises(parsim.InputError, match="other data"):
        fit("model.toml", "alone")
    assert values(fit("model.toml", "alone", overwrite=True, intervals="none")) != values(alone)
    with pytest.raises(parsim.InputError, match="no run here"):
        parsim.resume("alone")


def test_a_notebook_shows_the_table_and_a_title_stays_text():
    case = {**drawn_growth("poisson", seed=1)[0], "title": "<b>Voles</b>"}
    shown = fit(case, intervals="none")._repr_html_()
    assert "&lt;b&gt;Voles" in shown and "<b>" not in shown and "<td>K</td>" in shown


@pytest.mark.long
def test_the_job_script_of_a_fit_runs_it(capsys):
    write_case(drawn_growth("poisson", seed=1)[0])
    assert main(["submit", "model.toml", "--starts", "1", "--dry-run"]) == 2
    flags = ["--fit", "--starts", "1", "--intervals", "none", "--launcher", "env", "--dry-run"]
    assert main(["submit", "model.toml", "-o", "it's $out", *flags]) == 0
    finish(launch(["bash", "-c", capsys.readouterr().out]))
    report = json.loads(Path("it's $out/parsim-report.json").read_text())
    assert report["finished"] and report["intervals"] == "none" and len(report["starts"]) == 1
    template = (ROOT / "jobs/fit.sbatch").read_text().replace("(srun)", "(env)")
    by_hand = re.sub("(?m)^FIT_FLAGS=.*", "FIT_FLAGS=(--walltime 0.01s)", template)
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    result = finish(launch(["bash", "-c", by_hand], PATH=path, SLURM_RESTART_COUNT="20"), code=75)
    assert "Requeued 20 times" in result.stderr
