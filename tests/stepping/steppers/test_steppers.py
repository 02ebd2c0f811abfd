import numpy as np
import pytest
from helpers import (
    MATRICES,
    model,
    orders,
    points,
    solve,
    start,
)
from scipy.linalg import expm


def cross_diffusing(matrix, scheme, dt, solver="auto"):
    species = {
        name: {"diffusion": {"a": row[0], "b": row[1]}, "initial": f"{size}*cos(2*x)"}
        for name, row, size in zip("ab", matrix, (1, -0.5), strict=True)
    }
    case = model(
        species, ("pi", 1), [12, 3], end=0.5, dt=dt, scheme=scheme, method={"solver": solver}
    )
    symbol = (2 * np.sin(np.pi / 12) * 12 / np.pi) ** 2
    return abs(
        solve(case) - np.tensordot(expm(-0.5 * symbol * np.array(matrix)), start(case), 1)
    ).max()


@pytest.mark.parametrize("name", MATRICES)
def test_cross_diffusion_is_exact_in_exponential_schemes_and_implicit_in_imex(name):
    assert cross_diffusing(MATRICES[name], "etdrk4", 0.5) < 1e-14
    assert cross_diffusing(MATRICES[name], "etd-adams5", 0.1) < 1e-14
    assert cross_diffusing(MATRICES[name], "etdrk4", 0.25, "petsc") < 1e-10
    for solver in ("transform", "petsc"):
        errors = [cross_diffusing(MATRICES[name], "imex", dt, solver) for dt in (0.02, 0.01)]
        assert orders(errors)[0] == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("boundary", ["zero-flux", "periodic", "absorbing"])
def test_fused_euler_is_the_literal_scheme(ndim, order, boundary):
    species = {
        "a": {
            "reaction": "x*t - a*b",
            "diffusion": {"a": 0.1, "b": 0.05},
            "initial": "uniform(0, 1)",
            "boundary_value": 0.5,
        },
        "b": {"reaction": "a", "initial": "uniform(0, 1)", "boundary_value": 0.5},
    }
    lengths, cells = (3, 2, 2.5)[:ndim], [7, 5, 6][:ndim]
    case = model(
        species,
        lengths,
        cells,
        end=0.07,
        dt=0.01,
        scheme="euler",
        domain={"boundary": boundary},
        method={"laplacian_order": order},
    )
    weights = [0, 1, -2, 1, 0] if order == 2 else np.array([-1, 16, -30, 16, -1]) / 12

    def laplacian(field):
        total = 0
        for axis in range(ndim):
            lines = np.moveaxis(field - 0.5, axis, 0)
            wide = np.pad(
                lines,
                [(2, 2)] + [(0, 0)] * (ndim - 1),
                "wrap" if boundary == "periodic" else "symmetric",
            )
            wide[[0, 1, -2, -1]] *= -1 if boundary == "absorbing" else 1
            second = sum(w * wide[i : i + len(lines)] for i, w in enumerate(weights))
            total = total + np.moveaxis(second, 0, axis) * (cells[axis] / lengths[axis]) ** 2
        return total

    (a, b), x = start(case), points(case)[0]
    for n in range(7):
        a, b = (
            a + 0.01 * (x * n * 0.01 - a * b + 0.1 * laplacian(a) + 0.05 * laplacian(b)),
            b + 0.01 * a,
        )
    np.testing.assert_allclose(solve(case), [a, b], atol=1e-14)
    # A velocity too small to matter sends the same case down the unfused path.
    np.testing.assert_allclose(
        solve(case, {"species.b.velocity": [1e-120] * ndim}), [a, b], atol=1e-14
    )


def test_semi_implicit_solves_mutually_coupled_species_together():
    species = {
        "a": {"reaction": "-3*b + 1", "initial": 1, "diffusion": 1},
        "b": {"reaction": "2*a - b", "initial": 0},
        "c": {"reaction": "b - c", "initial": 0},
    }
    system = np.eye(3) - 0.5 * np.array([[0, -3, 0], [2, -1, 0], [0, 1, -1]])
    found = solve(model(species, end=0.5, dt=0.5, scheme="semi-implicit"))
    np.testing.assert_allclose(found[:, 3], np.linalg.solve(system, [1.5, 0, 0]), atol=1e-11)


def test_krogstads_scheme_is_its_formulas():
    """On two cells, where L has the eigenvalues 0 and -6, for the mean and the difference."""
    h, z = 0.5, -3.0
    basis = np.array([[1, 1], [1, -1]]) / np.sqrt(2)

    def phis(x):
        values = [np.exp(x), np.expm1(x) / x, (np.expm1(x) - x) / x**2]
        values.append((values[2] - 1 / 2) / x)
        return [
            basis @ np.diag(pair) @ basis for pair in zip((1, 1, 1 / 2, 1 / 6), values, strict=True)
        ]

    def gain(u):
        return h * u * (1 - u)

    half, whole, u = phis(z / 2), phis(z), np.array([0.5, 1.5])
    a = half[0] @ u + half[1] @ gain(u) / 2
    b = a + half[2] @ (gain(a) - gain(u))
    c = whole[0] @ u + whole[1] @ gain(u) + 2 * whole[2] @ (gain(b) - gain(u))
    middle = gain(a) + gain(b)
    expected = whole[0] @ u + whole[1] @ gain(u)
    expected += whole[2] @ (2 * middle - 3 * gain(u) - gain(c))
    expected += 4 * whole[3] @ (gain(u) - middle + gain(c))
    species = {"u": {"reaction": "u*(1 - u)", "diffusion": 3, "initial": "x"}}
    found = solve(model(species, (2,), 2, end=h, dt=h, scheme="etd-krogstad"))[0]
    np.testing.assert_allclose(found, expected, rtol=1e-14)
