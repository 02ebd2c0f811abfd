import pickle
from pathlib import Path

import numpy as np
import pytest
from helpers import brusselator, in_one_mpirun, model, refusal, write_case

import parsim
from parsim.casefile import tomlfile
from parsim.expressions import syntax
from parsim.kernels import cache
from parsim.kernels.printer import Printer

OUTPUT = {"every": 0.11, "times": [0.033, 9], "totals_every": 0.07}
pytestmark = pytest.mark.filterwarnings("ignore:fields are 0 outside")
CASES = {
    "fixed": brusselator(output=OUTPUT),
    "automatic": brusselator(dt="auto", output=OUTPUT),
    "habitat": brusselator("euler", domain={"habitat": "x < y + 1"}),
    "1D": brusselator(lengths=(4,), cells=9),
    "3D": brusselator(lengths=(4, 3, 2), cells=[7, 5, 4], end=0.1),
    "no steps": model({"time": {"initial": "x"}}, end=0),
}


@pytest.mark.parametrize("name", CASES)
def test_simulate_gives_what_a_run_would_and_leaves_no_trace(name, capfd):
    found = parsim.simulate(CASES[name])
    assert not any(Path().iterdir()) and capfd.readouterr() == ("", "")
    assert found.identical(parsim.open(parsim.run(CASES[name], "out", quiet=True)).load())


@pytest.mark.long
def test_the_first_rank_alone_gets_the_dataset():
    in_one_mpirun([["simulate", name, case] for name, case in CASES.items()], 3)
    for name, case in CASES.items():
        found, expected = pickle.loads(Path(name).read_bytes()), parsim.simulate(case)
        assert abs(found - expected).to_array().max() < 1e-12
        assert found.coords.to_dataset().identical(expected.coords.to_dataset())


def test_warnings_are_printed(capsys):
    parsim.simulate(model({"u": {"initial": 1, "reaction": -2}}, parameters={"idle": 1}))
    said = capsys.readouterr()
    assert "idle is not used" in said.err and "u is negative" in said.err and not said.out


def test_snapshots_that_would_not_fit_are_refused():
    case = model({"u": {"initial": 1}}, (1, 1), 3000, dt=1e-5, output={"every": 1e-5})
    assert "100001 snapshots need 7,200" in refusal(case, action=parsim.simulate)


def test_another_parameter_value_parses_and_compiles_nothing(monkeypatch):
    species = {"u": {"reaction": "r*u*(1 - u)", "diffusion": "D", "initial": "x < 0.3"}}
    path = write_case(model(species, cells=100, end=2, parameters={"r": 1, "D": 0.01}))
    first = parsim.simulate(path)
    for owner, name in (
        (syntax, "_Parser"),
        (tomlfile, "loads"),
        (cache, "load"),
        (Printer, "name"),
    ):
        monkeypatch.setattr(
            owner, name, lambda *given, name=name: pytest.fail(f"{name} was called")
        )
    second = parsim.simulate(path, {"parameters.r": 1.7, "parameters.D": 0.02})
    assert second.u[-1].sum() > 1.2 * first.u[-1].sum()


@pytest.mark.parametrize("totals_every", [None, 0.25])
def test_tracked_numbers_are_in_the_dataset(totals_every):
    output = {"every": 0.5, "track": {"twice": "2*mean(u)", "x": "t"}}
    output |= {"totals_every": totals_every} if totals_every else {}
    case = model({"u": {"reaction": 3, "initial": 1}}, dt=0.125, output=output)
    data = parsim.simulate(case)
    times = np.arange(0, 1.1, totals_every or 0.5)
    assert data.twice.dims == ("totals_time" if totals_every else "time",)
    np.testing.assert_allclose([data.twice, data.x_], [2 + 6 * times, times])
    assert data.identical(parsim.open(parsim.run(case, "out", quiet=True)))
