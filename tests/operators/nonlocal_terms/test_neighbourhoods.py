import numpy as np
import pytest
import reference
from helpers import GRIDS, model, orders, solve

WALLS = {"zero-flux": "symmetric", "periodic": "wrap"}


def evaluated(formula, field, lengths, cells, **tables):
    """w, and an expression in it, as a reaction sees them."""
    species = {"w": {"initial": field}, "out": {"initial": 0, "reaction": formula}}
    return solve(model(species, lengths, cells, dt=1, scheme="imex-euler", **tables))


@pytest.mark.parametrize(("lengths", "cells"), GRIDS)
@pytest.mark.parametrize("walls", ["zero-flux", "periodic", "mixed", "nodes"])
@pytest.mark.parametrize("radius", [0.95, 3.4])
def test_convolutions_equal_the_direct_sum(lengths, cells, walls, radius):
    ndim = len(cells)
    kinds = {"mixed": ["periodic", "zero-flux", "periodic"], "nodes": ["zero-flux"] * 3}.get(
        walls, [walls] * 3
    )[:ndim]
    modes = ["reflect" if walls == "nodes" else WALLS[kind] for kind in kinds]
    domain = {
        "boundary": dict(zip("xyz", kinds, strict=False)),
        "points": "nodes" if walls == "nodes" else "centres",
    }
    direction = [1, 2, 3][:ndim]
    formula = f"average(w, r) + dot(toward(w, r), {direction})"
    w, found = evaluated(
        formula, "uniform(0, 5)", lengths, cells, domain=domain, parameters={"r": radius}
    )
    average, gradient = reference.kernels(radius, np.divide(lengths, cells))
    slopes = np.array([reference.direct_sum(w, weights, modes) for weights in gradient])
    toward = np.tensordot(direction, slopes, 1) / np.sqrt(1 + (slopes**2).sum(axis=0))
    np.testing.assert_allclose(found, reference.direct_sum(w, average, modes) + toward, atol=1e-12)


@pytest.mark.parametrize("radius", [2.5, 31.5])
def test_direct_sums_on_a_grid_of_many_panels_and_rows(radius):
    cells = [139, 150]
    w, found = evaluated(f"dot(toward(w, {radius}), [1, 2])", "uniform(0, 5)", cells, cells)
    expected = np.tensordot([1, 2], reference.Toward(cells, radius, (1, 1))(w), 1)
    np.testing.assert_allclose(found, expected, atol=1e-14)


def test_a_users_kernel_and_nested_terms():
    x = (np.arange(4000) + 0.5) / 4000 * np.pi
    formula = "average(w, 0.7, flat) + toward(w, 0.7, flat) + grad(average(w, 0.7, flat))"
    _, found = evaluated(formula, "cos(2*x)", ("pi",), 4000, kernels={"flat": 1})
    mean = np.sin(1.4) / 1.4
    slope = -2 * mean * np.sin(2 * x)
    np.testing.assert_allclose(
        found, mean * np.cos(2 * x) + slope / np.sqrt(1 + slope**2) + slope, atol=2e-3
    )


def test_a_convolution_used_twice_is_computed_once(monkeypatch):
    from parsim.operators.nonlocal_terms.convolution import Convolutions

    calls, update = [], Convolutions.update
    monkeypatch.setattr(Convolutions, "update", lambda *given: calls.append(1) or update(*given))
    carried = {"initial": 1, "velocity": "toward(w, 0.3)", "reaction": "average(w, 0.3)"}
    solve(model({"w": {"initial": "x"}, "a": carried, "b": carried}, end=0.01, dt=0.01))
    assert len(calls) == 3  # set-up, and the two stages


def test_grad_has_order_two():
    errors = []
    for n in (16, 32, 64):
        w, found = evaluated("dot(grad(w), [1, 2])", "cos(x)*cos(2*y)", ("pi", "pi"), [n, 2 * n])
        x, y = np.meshgrid(*((np.arange(m) + 0.5) * np.pi / m for m in w.shape), indexing="ij")
        errors.append(abs(found + np.sin(x) * np.cos(2 * y) + 4 * np.cos(x) * np.sin(2 * y)).max())
    np.testing.assert_allclose(orders(errors), 2, atol=0.05)
