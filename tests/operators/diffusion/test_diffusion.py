import numpy as np
import pytest
from helpers import model, orders, points, solve, start
from scipy.special import j1, jnp_zeros


def test_the_first_mode_of_a_disc_decays_at_its_bessel_rate():
    root = jnp_zeros(1, 1)[0]
    errors = []
    for n in (40, 160):
        domain = {"x": [-1, 1], "y": [-1, 1], "habitat": "x^2 + y^2 < 1"}
        case = model(
            {"u": {"diffusion": 1, "initial": "x"}},
            (1, 1),
            n,
            end=0.2,
            dt=0.02,
            scheme="imex3",
            domain=domain,
        )
        x, y = points(case)
        mode = j1(root * np.hypot(x, y)) * x / np.hypot(x, y)
        rate = np.log((start(case) * mode).sum() / (solve(case) * mode).sum()) / 0.2
        errors.append(abs(rate / root**2 - 1))
    assert errors[1] < 0.01 and errors[1] < errors[0] / 2


@pytest.mark.parametrize("scheme", ["imex3", "etdrk4"])
def test_the_flux_through_two_layers(scheme):
    """A source in the first cell drains through both layers to the absorbing walls."""
    species = {
        "u": {
            "diffusion": "where(abs(x) < 1, 1, 0.1)",
            "reaction": "10*(abs(x) < 0.1)",
            "initial": 0,
            "boundary_value": 3,
        }
    }
    case = model(
        species,
        cells=40,
        end=400,
        dt=4,
        scheme=scheme,
        domain={"x": [-2, 2], "boundary": "absorbing"},
    )
    distance = abs(points(case)[0])
    np.testing.assert_allclose(
        solve(case)[0], 3 + np.where(distance > 1, (2 - distance) / 0.1, 11 - distance), rtol=1e-7
    )


def test_density_dependent_diffusion_follows_barenblatt():
    def profile(x, t):
        return np.maximum(1 - x**2 / (6 * t ** (2 / 3)), 0) / t ** (1 / 3)

    for scheme, dt in (("imex", "auto"), ("euler", 0.001)):
        case = model(
            {"u": {"diffusion": "u", "initial": "max(1 - x^2/6, 0)"}},
            cells=200,
            end=2,
            dt=dt,
            scheme=scheme,
            domain={"x": [-5, 5]},
        )
        found = solve(case)[0]
        assert abs(found - profile(points(case)[0], 3)).mean() < 5e-4
        assert found.sum() == pytest.approx(start(case).sum(), rel=1e-9)


@pytest.mark.parametrize(("scheme", "order"), [("imex", 2), ("imex3", 3)])
def test_diffusivity_by_density_and_season_keeps_the_order(scheme, order):
    species = {"u": {"diffusion": "0.1*(1 + u^2)*(2 + sin(3*t))", "initial": "1 + cos(x)/2"}}
    results = [solve(model(species, ("pi",), 10, dt=1 / n, scheme=scheme)) for n in (20, 40, 80)]
    assert orders(abs(np.diff(results, axis=0)).max(axis=(1, 2)))[0] == pytest.approx(
        order, abs=0.2
    )


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("placement", ["centres", "nodes"])
@pytest.mark.parametrize(
    "walls", [("zero-flux", "periodic"), ("absorbing", "zero-flux"), ("periodic", "absorbing")]
)
def test_diffusion_has_its_order_at_every_kind_of_wall(order, placement, walls):
    waves = [{"zero-flux": "cos", "periodic": "sin", "absorbing": "sin"}[wall] for wall in walls]
    species = {
        "u": {
            "diffusion": 0.3,
            "initial": f"2 + {waves[0]}(2*x)*{waves[1]}(y)",
            "boundary_value": 2,
        }
    }
    domain = {"boundary": dict(zip("xy", walls, strict=True)), "points": placement}
    errors = []
    for n in (16, 32, 64):
        case = model(
            species,
            ("pi", "2*pi"),
            [n, n + n // 4],
            dt=0.5,
            scheme="etdrk4",
            domain=domain,
            method={"laplacian_order": order},
        )
        errors.append(abs(solve(case) - 2 - (start(case) - 2) * np.exp(-1.5)).max())
    np.testing.assert_allclose(orders(errors), order, atol=0.1)


def test_the_spectral_laplacian_is_exact_on_a_wave():
    species = {"u": {"diffusion": 0.1, "initial": "cos(3*x)*sin(2*y)"}}
    case = model(
        species,
        ("pi", "pi"),
        [6, 5],
        scheme="etdrk4",
        domain={"boundary": {"y": "periodic"}},
        method={"laplacian_order": "spectral"},
    )
    np.testing.assert_allclose(solve(case), start(case) * np.exp(-1.3), atol=1e-14)
