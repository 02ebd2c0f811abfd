from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import reference
from helpers import brusselator, model, points

import parsim
from parsim.simulation.launching import ranks
from parsim.simulation.launching.launch import set_up


def rate_of(table, states, t=0.3):
    """The rates at several states in turn, which are passed read-only."""
    with ExitStack() as cleanup:
        equation = set_up(parsim.load(table), ranks.world(), cleanup).integrator.system.equation
        found = []
        for state in states:
            u, out = state.reshape(len(state), -1).copy(), np.full(state.size, np.nan)
            equation.rate(t, u, out.reshape(u.shape))
            assert np.array_equal(u.ravel(), state.ravel())
            found.append(out.reshape(state.shape))
        return found


def test_the_rate_is_the_whole_equation_and_remembers_nothing():
    table = brusselator()
    table["species"]["u"]["velocity"] = "toward(v, 1)"
    first, other = np.random.default_rng(0).uniform(0, 2, (2, 2, 11, 10))
    first[0, :3] = 1e-20
    (u, v), spacing = first, (4 / 11, 0.3)
    carried = reference.flux_divergence(u, reference.Toward(u.shape, 1, spacing)(v), spacing)
    expected = [
        1
        + 0.2 * np.sin(0.9)
        - 3 * u
        + u * u * v
        + 0.05 * reference.laplacian(u, spacing)
        - carried,
        2 * u - v * u * u + 0.2 * reference.laplacian(v, spacing),
    ]
    before, _, after = rate_of(table, [first, other, first])
    np.testing.assert_allclose(before, expected, atol=1e-11)
    assert np.array_equal(before, after)


def test_the_rate_reads_series_and_changing_maps_at_its_own_time():
    Path("rain.csv").write_text("t,rain\n0,1\n1,3\n2,0\n3,7\n")
    slices = [f"food{k}.npy" for k in range(4)]
    for name, food in zip(slices, [2.0, 5.0, 1.0, 4.0], strict=True):
        np.save(name, [food, 2 * food])
    tables = {
        "series": {"rain": "rain.csv"},
        "maps": {"food": {"file": slices, "times": [0, 1, 2, 3]}},
    }
    case = model({"u": {"reaction": "rain*u + food", "initial": 1}}, (2,), 2, 3, **tables)
    with ExitStack() as cleanup:
        equation = set_up(parsim.load(case), ranks.world(), cleanup).integrator.system.equation
        for t in (2.5, 0.25, 1.5, 2.0, 0.0):
            rain, food = (np.interp(t, range(4), each) for each in ([1, 3, 0, 7], [2, 5, 1, 4]))
            for rate in (equation.rate, equation.explicit_rate, equation.nearby_rate):
                equation.rate(3 - t, np.ones((1, 2)), out := np.empty((1, 2)))
                rate(t, np.ones((1, 2)), out)
                np.testing.assert_allclose(out[0], [rain + food, rain + 2 * food])


@pytest.mark.parametrize(("order", "error"), [(2, 0.05), (4, 2e-3), ("spectral", 1e-12)])
def test_the_rate_takes_each_laplacian(order, error):
    species = {"u": {"diffusion": 0.5, "initial": 0, "boundary_value": 3}}
    domain, method = {"boundary": {"x": "absorbing"}}, {"laplacian_order": order}
    table = model(species, ("pi", "pi"), [16, 12], domain=domain, method=method)
    x, y = points(table)
    wave = np.sin(2 * x) * np.cos(y)
    assert error / 20 < abs(rate_of(table, [3 + wave[None]])[0] + 2.5 * wave).max() + 1e-13 < error
