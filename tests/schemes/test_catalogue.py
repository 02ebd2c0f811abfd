import dataclasses

import numpy as np
import pytest
from helpers import (
    SCHEMES,
    SMOOTH,
    brusselator,
    brusselator_by_scipy,
    model,
    orders,
    snapshots,
    solve,
)

import parsim

ORDERS = {name: scheme.order for name, scheme in SCHEMES.items()}


@pytest.mark.parametrize("scheme", SCHEMES)
def test_measured_order(scheme):
    exact = brusselator_by_scipy(1)
    errors = [
        abs(solve(brusselator(scheme, end=1, dt=1 / n), SMOOTH) - exact).max()
        for n in (32, 64, 128)
    ]
    assert orders(errors)[-1] == pytest.approx(ORDERS[scheme], abs=0.25)


@pytest.mark.parametrize("scheme", [name for name, each in SCHEMES.items() if each.multistep])
def test_adams_keeps_its_order_when_outputs_fall_between_steps(scheme):
    exact, errors = brusselator_by_scipy(1), []
    for n in (32.3, 64.6, 129.2):
        output = {"times": [0.001, 0.0123, 0.5 + 1e-7], "every": 0.37}
        parsim.run(
            brusselator(scheme, end=1, dt=1 / n, output=output), f"out{n}", SMOOTH, quiet=True
        )
        errors.append(abs(snapshots(f"out{n}")[-1][1]["u"] - exact[0]).max())
    assert orders(errors)[-1] > ORDERS[scheme] - 0.3


def test_tables_check_themselves():
    with pytest.raises(ValueError, match="order 3"):
        dataclasses.replace(SCHEMES["imex"], order=3)
    with pytest.raises(ValueError, match="steady"):
        dataclasses.replace(SCHEMES["etdrk4"].stages[0], span=1.0)


def test_imex3_is_l_stable():
    assert SCHEMES["imex3"].amplification(np.zeros(1), -1e9)[0] < 1e-7
    assert (
        max(
            SCHEMES["imex3"].amplification(np.zeros(1), y)[0]
            for y in 1j * np.geomspace(0.01, 1e4, 200)
        )
        <= 1
    )
    case = model({"u": {"initial": "cos(7*pi*x)", "diffusion": 1e5}}, dt=1, scheme="imex3")
    assert abs(solve(case)).max() < 1e-6


@pytest.mark.parametrize("scheme", SCHEMES)
def test_stability_regions_predict_the_engine(scheme):
    rate, spread = -0.05, 0.02
    species = {"u": {"reaction": f"{rate}*u", "diffusion": spread, "initial": "cos(pi*x/2)"}}
    early, late = (
        solve(model(species, (2,), 2, end=end, dt=1, scheme=scheme))[0, 0] for end in (100, 101)
    )
    assert late / early == pytest.approx(
        SCHEMES[scheme].amplification(np.array([rate]), -2 * spread)[0], rel=1e-6
    )
