"""Events, delays, integrals and steady species in time: orders, ranks and restarts."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    assert_same_run,
    in_one_mpirun,
    long,
    model,
    on_defaults,
    orders,
    points,
    refusal,
    snapshots,
    solve,
    totals,
)

import parsim
from parsim.schemes.catalogue import SCHEMES
from parsim.simulation import memory

ONE_STEP = [name for name, s in SCHEMES.items() if not s.multistep and not s.implicit_reactions]


def everything(habitat=False):
    """Each part of the language at once, on a grid that no rank count divides."""
    Path("rain.csv").write_text("t,rain\n0,1\n0.13,2\n0.4,0.5\n0.77,1\n")
    walls = {"x_low": {"value": "1 + sin(t)"}, "y": {"flux": "-0.2*u"}}
    species = {
        "u": {
            "reaction": "rain*u*(1 - past(u, 0.15)) - 0.1*u*mean(v)",
            "diffusion": [[0.2, 0.05], [0.05, 0.1]],
            "initial": "1 + uniform(0, 0.3)",
            "walls": walls | ({"coast": {"flux": "-u"}} if habitat else {}),
        },
        "v": {
            "reaction": "probe(u, 1, 1) - v*maximum(v)/4",
            "diffusion": [0.1, 0.02],
            "velocity": "[0.5, 0] + grad(s)",
            "initial": "1 + 0.2*cos(x)",
            "walls": {"x_high": "outflow"},
        },
        "s": {"steady": True, "diffusion": 1, "reaction": "u - s"},
    }
    events = [
        {"every": 0.2, "set": {"v": "disperse(v*uniform(0.9, 1.1), 0.3, laplace)"}},
        {"when": "mean(u) < 1.05", "set": {"u": "1.2*u"}},
    ]
    return on_defaults(
        species,
        (4, 3),
        [17, 13],
        0.8,
        events=events,
        series={"rain": {"file": str(Path("rain.csv").resolve()), "period": 1}},
        output={"every": 0.2, "checkpoint_every": 0.2, "track": {"before": "total(past(u, 0.15))"}},
        domain={"habitat": "hypot(x - 3, y - 2) > 0.6"} if habitat else {},
    )


@pytest.mark.slow
@pytest.mark.parametrize("habitat", [long(False), True])
def test_everything_at_once_resumes_bit_for_bit_and_agrees_across_ranks(habitat):
    case = everything(habitat)
    parsim.run(case, "whole", quiet=True)
    assert "events.2 fired 0" not in Path("whole/run.log").read_text()
    shutil.copytree("whole", "again")
    sorted(Path("again/checkpoints").iterdir())[-1].unlink()  # back to an event's own time
    parsim.resume("again", quiet=True)
    assert_same_run("whole", "again")
    in_one_mpirun([["run", case, "three"]], ranks=3)
    assert_same_run("whole", "three", 1e-7)


def delayed_by_steps(end):
    """u' = -u(t - 1) from 1, halved at 1.5."""
    pieces, history = {}, np.polynomial.Polynomial([1.0])
    for k in range(round(2 * end)):
        start = (pieces[k - 1](0.5) if k else 1.0) * (0.5 if k == 3 else 1)
        pieces[k] = start - pieces.get(k - 2, history).integ()
    return pieces[k](0.5)


@pytest.mark.parametrize("scheme", ONE_STEP)
def test_delays_and_events_keep_each_schemes_order(scheme):
    species, events = {"u": {"reaction": "-past(u, 1)", "initial": 1}}, [{"at": 1.5}]
    events[0]["set"] = {"u": "u/2"}
    errors = [
        abs(
            solve(model(species, (1,), 1, 8, dt, scheme, events=events)) - delayed_by_steps(8)
        ).max()
        for dt in (1 / 32, 1 / 64)
    ]
    assert orders(errors)[0] > SCHEMES[scheme].order - 0.25


@pytest.mark.parametrize("scheme", ["rock4", "imex3", "etdrk4", "rosenbrock"])
@pytest.mark.slow
def test_integrals_and_steady_species_keep_each_schemes_order(scheme):
    species = {
        "u": {"reaction": "s - u*total(u)", "diffusion": 0.1, "initial": "1 + cos(pi*x)/2"},
        "s": {"steady": True, "diffusion": 0.1, "reaction": "u + sin(t) - s^3", "initial": 1},
    }
    coarse, middle, fine = (
        solve(model(species, dt=dt, scheme=scheme)) for dt in (0.04, 0.02, 0.01)
    )
    gaps = [abs(coarse - middle).max(), abs(middle - fine).max()]
    assert orders(gaps)[0] > SCHEMES[scheme].order - 0.3


def test_a_steady_species_solves_poissons_equation_in_a_habitat():
    species = {"s": {"steady": True, "diffusion": 1, "reaction": 4}}
    disc = {"habitat": "hypot(x - 1.1, y - 1.1) < 1", "boundary": {"coast": "absorbing"}}
    case = on_defaults(species, (2.2, 2.2), 110, domain=disc)
    x, y = points(case)
    assert abs(solve(case)[0] - np.maximum(1 - (x - 1.1) ** 2 - (y - 1.1) ** 2, 0)).max() < 0.03


def test_a_balance_that_does_not_exist_is_reported():
    case = on_defaults({"s": {"steady": True, "diffusion": 1, "reaction": "1 + s^2"}})
    with pytest.raises(parsim.RunError, match="No balance was found for the steady species s"):
        solve(case)


def test_events_read_the_state_before_and_snapshots_hold_the_state_after():
    events = [{"every": 1, "from": 0, "until": 2, "set": {"a": "b", "b": "a + b"}}]
    case = on_defaults({"a": {"initial": 1}, "b": {"initial": 1}}, end=4, events=events)
    data = parsim.simulate(case, {"output.every": 1})
    assert data.b[:, 0].values.tolist() == [2, 3, 5, 5, 5]


def test_an_event_ends_a_run_for_good():
    events = [{"when": "total(u) > 2", "stop": True}]
    case = on_defaults({"u": {"reaction": "u", "initial": 1}}, end=5, events=events)
    outcome = parsim.run(case, "out", quiet=True)
    assert outcome.finished and outcome.time == pytest.approx(np.log(2), rel=1e-4)
    assert parsim.resume("out", quiet=True) == outcome
    assert [t for t, _ in snapshots("out")] == [0, outcome.time]


def test_an_event_that_never_clears_its_condition_is_reported():
    events = [{"when": "total(u) > 2", "set": {"u": "2 - 1e-11"}}]
    with pytest.raises(parsim.RunError, match="events.1 fires again and again"):
        solve(on_defaults({"u": {"reaction": "u", "initial": 1}}, events=events))


def test_a_number_can_be_tracked_from_midway():
    case = on_defaults({"u": {"reaction": 1, "initial": "x"}}, output={"every": 1})
    parsim.run(case, "out", {"output.track.top": "maximum(u)"}, quiet=True)
    parsim.resume("out", {"time.end": 2, "output.track.town": "probe(u, 0.3)"}, quiet=True)
    np.testing.assert_allclose(totals("out")["top"], 15 / 16 + np.arange(3))
    np.testing.assert_allclose(totals("out")["town"], [np.nan, np.nan, 2.3])


def test_the_history_counts_toward_the_memory():
    def per_cell(reaction):
        case = model({"u": {"reaction": reaction, "initial": 1}}, cells=1000, end=9, dt=0.01)
        return memory.bytes_per_cell(parsim.load(case))

    assert per_cell("-past(u, 2)") - per_cell("-u") == pytest.approx(8 * 200, rel=0.05)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("species.u.reaction=-u(t - D)", "past(u, tau)"),
        ("species.u.reaction=D*laplacian(u)", "the key 'diffusion'"),
        ("species.u.reaction=integral(u)", "total(u)"),
        ("D=2", "parameters.D"),
        ("time.scheme=etd-adams4", "cannot step across events"),
        ("events.1.when=u > 1", "one number"),
        ("events.2.every=1", "no such event"),
        ("output.track.u=total(u)", "a name of its own"),
    ],
)
def test_what_users_try_first_gets_the_right_spelling(setting, message):
    events = [{"every": 1, "set": {"u": "u/2"}}]
    case = model({"u": {"diffusion": "D", "initial": 1}}, parameters={"D": 1}, events=events)
    assert message in refusal(case, [setting])
