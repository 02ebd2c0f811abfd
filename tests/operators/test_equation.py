from contextlib import ExitStack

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


@pytest.mark.parametrize(("order", "error"), [(2, 0.05), (4, 2e-3), ("spectral", 1e-12)])
def test_the_rate_takes_each_laplacian(order, error):
    species = {"u": {"diffusion": 0.5, "initial": 0, "boundary_value": 3}}
    domain, method = {"boundary": {"x": "absorbing"}}, {"laplacian_order": order}
    table = model(species, ("pi", "pi"), [16, 12], domain=domain, method=method)
    x, y = points(table)
    wave = np.sin(2 * x) * np.cos(y)
    assert error / 20 < abs(rate_of(table, [3 + wave[None]])[0] + 2.5 * wave).max() + 1e-13 < error
