"""Steady species solve their equations, with the right sign and level."""

import numpy as np
import pytest
import reference
from helpers import in_one_mpirun, model, on_defaults, points, solve, start

import parsim

MONOD = "1 - s - 10*s/(0.1 + s)"
MONOD_ROOT = (np.sqrt(9.1**2 + 0.4) - 9.1) / 2


def steady(reaction, guess, diffusion=1):
    return {"s": {"steady": True, "diffusion": diffusion, "reaction": reaction, "initial": guess}}


@pytest.mark.parametrize("diffusion", [0, 1])
@pytest.mark.parametrize(
    ("reaction", "guesses", "root"),
    [
        (MONOD, (0, 1, 1e6), MONOD_ROOT),  # Newton's first step from 1 jumps the pole.
        ("0.01 - sqrt(s)", (0, 1), 1e-4),  # That from 1 leaves the domain of the root.
        ("tanh(5 - s)", (0, 20, -3), 5),  # It diverges.
        (
            "-2 + 2*s - s^3",
            (0, 1),
            -1.7692923542386314,
        ),  # It cycles, and the only root is negative.
        ("s - s^3", (-2,), -1),  # A negative guess chooses its branch.
        ("-s/(1 + s)", (3,), 0),
    ],
)
def test_the_root_is_found_from_a_poor_guess(reaction, guesses, root, diffusion):
    for guess in guesses:
        found = start(model(steady(reaction, guess, diffusion)))
        np.testing.assert_allclose(found, root, rtol=1e-9, atol=1e-14)


def test_a_consumer_at_rest_on_a_steady_resource_stays_there():
    species = {"u": {"reaction": "u*(s/(0.1 + s) - 0.0989024)", "initial": 1}}
    u, s = solve(on_defaults(species | steady(MONOD.replace("10", "10*u"), 1)))
    np.testing.assert_allclose([u, s], [[1] * 8, [MONOD_ROOT] * 8], rtol=1e-5)


def test_a_depleted_resource_solves_its_equation_and_is_not_negative():
    case = model(steady("1 - s - 30*(x > 2)*s/(1e-4 + s)", 1, 0.1), (4,), 40)
    (s,), (x,) = start(case), points(case)
    residual = 0.1 * reference.laplacian(s, (0.1,)) + 1 - s - 30 * (x > 2) * s / (1e-4 + s)
    assert s.min() > 0 and abs(residual).max() < 1e-7


def test_a_cell_without_a_balance_is_an_error():
    with pytest.raises(parsim.RunError, match="No balance was found"):
        start(model(steady("1 - (x > 0.5)*s", 0, diffusion=0)))


def signalling(source="u - mean(u)", lengths=("pi",), cells=64, **tables):
    """The model of Jäger and Luckhaus, whose ripple grows at the rate 2 - 1."""
    u = {"diffusion": 1, "velocity": "2*grad(s)", "initial": "1 + 1e-4*cos(x)"}
    return on_defaults({"u": u, **steady(source, 7)}, lengths, cells, 3, **tables)


def test_a_species_that_is_fixed_up_to_a_constant_has_the_mean_0():
    case = signalling()
    (u, s), (x,) = solve(case), points(case)
    np.testing.assert_allclose([2 * np.mean(f * np.cos(x)) for f in (u, s)], 1e-4 * np.e**3, 5e-3)
    assert abs(s.mean()) < 1e-16
    assert not start(case, {"species.u.initial": 0.1})[1].any()


@pytest.mark.parametrize("domain", [{}, {"boundary": "periodic"}, {"habitat": "y < 1"}], ids=str)
def test_a_free_level_on_other_domains(domain):
    case = model(steady("cos(2*x)", "x"), ("pi", 2), [16, 4], domain=domain)
    x, y = points(case)
    exact = np.cos(2 * x) / (2 * np.sin(np.pi / 16) * 16 / np.pi) ** 2
    np.testing.assert_allclose(start(case)[0][y < 1], exact[y < 1], atol=1e-10)


def test_a_source_without_the_mean_0_is_an_error():
    with pytest.raises(parsim.RunError, match=r"species.s.reaction has the mean 1 at t = 0\."):
        start(signalling("u"))
    with pytest.raises(parsim.RunError, match=r"species.s.reaction has the mean"):
        solve(signalling("u - 1"), {"species.u.reaction": "u*(t > 1)"})
    with pytest.raises(parsim.RunError, match="mean 0 on each island"):
        start(signalling("cos(x)", domain={"habitat": "abs(x - pi/2) > 0.3"}))


@pytest.mark.long
def test_three_ranks_find_what_one_does():
    case = signalling(lengths=("pi", 2), cells=[14, 11]) | {"time": {"end": 0.02, "dt": 0.005}}
    case["species"]["r"] = steady("1 - r - 30*u*(x > y)*r/(0.01 + r)", 1)["s"]
    parsim.run(case, "one", {"species.u.initial": "1 + x/9"}, quiet=True)
    in_one_mpirun([["run", case, "three", {"species.u.initial": "1 + x/9"}]], 3)
    for name in "usr":
        one, three = (parsim.open(folder)[name] for folder in ("one", "three"))
        np.testing.assert_allclose(three, one, atol=1e-9)


@pytest.mark.parametrize("decay", [0, 1e-9])
def test_a_decay_rate_of_zero_leaves_diffusion_alone(decay):
    signal = {"steady": True, "reaction": "u - k*s", "diffusion": 1, "walls": "absorbing"}
    case = on_defaults({"u": {"initial": 8}, "s": signal}, cells=100, parameters={"k": decay})
    (x,) = points(case)
    np.testing.assert_allclose(solve(case)[1], 4 * x * (1 - x), atol=2e-4)


@pytest.mark.parametrize("decay", ["1 + 9*x", "exp(-100*x)"], ids=["assembled", "by GMRES"])
def test_a_decay_that_varies_in_a_habitat_equals_a_dense_solve(decay):
    species = steady(f"x - ({decay})*s", 0, diffusion=0.1)
    species["s"]["walls"] = {"x_low": {"value": 2}}
    case = model(species, cells=20, domain={"habitat": "x < 0.8"})
    x, slopes = points(case)[0][:16], np.diff(np.eye(16), axis=0)
    matrix, right = 40 * slopes.T @ slopes + np.diag(eval(decay, vars(np), {"x": x})), x.copy()
    matrix[0, 0] += 80  # The wall is half a cell away.
    right[0] += 80 * 2
    np.testing.assert_allclose(start(case)[0], [*np.linalg.solve(matrix, right), *[0] * 4], 1e-9)
