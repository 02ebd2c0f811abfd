"""What crosses a face or a wall, and the weights of a convolution, against exact values."""

import numpy as np
import pytest
from helpers import long, model, on_defaults, orders, points, refusal, solve
from scipy.special import j1

import parsim
from parsim.simulation.convergence import final_state

FENCES = [
    "where(4.9 < x < 5, 0, 1 + u)",
    "where(4.9 < x < 5, 0, 1)*(1 + u)",
    "(abs(x - 4.95) > 0.05) + u*(abs(x - 4.95) > 0.05)",
    "max(0, min(1 + u, 1e9*(abs(x - 4.95) - 0.04)))",
]


def test_a_fence_holds_however_it_is_spelt():
    found = [
        solve(on_defaults({"u": {"diffusion": fence, "initial": "x < 4"}}, (10,), 100, 2))[0]
        for fence in FENCES
    ]
    assert not np.any(found, axis=0)[49:].any() and found[0][48] > 0.5
    np.testing.assert_allclose(found, [found[0]] * len(found), atol=1e-11)


def test_a_fence_holds_against_another_species_and_the_season():
    species = {
        "u": {"diffusion": "where(abs(y - 2.1) < 0.1, 0, v + sin(t)^2)", "initial": "y < 1"},
        "v": {"initial": "uniform(0, 1)"},
    }
    u = solve(on_defaults(species, (2, 4), [6, 20], 1))[0]
    assert not u[:, 10:].any() and u[:, 9].min() > 0.01


@pytest.mark.parametrize(
    ("movement", "end", "total"), [({"diffusion": "u"}, 1, 1.775), long({"velocity": "u/2"}, 4, 2)]
)
def test_a_wall_fills_an_empty_domain(movement, end, total):
    species = {"u": {**movement, "initial": 0, "boundary_value": 1}}
    case = on_defaults(species, (10,), 400, end, domain={"boundary": "absorbing"})
    # A shock is first order: its entry may add up to one cell's worth.
    assert abs(solve(case).sum() / 40 - total) < (1 / 40 if "velocity" in movement else 5e-4)


def test_a_wall_feeds_a_current_that_another_species_drives():
    species = {
        "carrier": {"velocity": "carrier/2", "initial": 0, "boundary_value": 1},
        "load": {"velocity": "carrier/2", "initial": 0, "boundary_value": 3},
    }
    errors = []
    for n in (100, 200):
        case = on_defaults(species, (10,), n, 4, domain={"boundary": "absorbing"})
        errors.append(abs(solve(case).sum(axis=1) * 10 / n / [2, 6] - 1).max())
    assert errors[1] < 0.03 and orders(errors)[0] == pytest.approx(1, abs=0.1)


CLASSES = {"definitions": {"D": "where(x < 5, 1, 0.1)"}, "parameters": {"k": 1}}


@pytest.mark.parametrize(
    "movement",
    [
        {"motility": "D"},
        {"diffusion": "D", "velocity": "-grad(D)"},
        {"diffusion": "k*D", "velocity": "-k*grad(D)"},
        {"diffusion": "D", "velocity": "-grad(D - 0.1)"},
        {"diffusion": 0.1, "motility": "D - 0.1"},
    ],
)
def test_at_rest_motility_times_density_is_uniform(movement):
    def run(movement):
        species = {"u": {**movement, "initial": "1 + x/10"}}
        return final_state(parsim.load(on_defaults(species, (10,), 100, 3000, **CLASSES)))

    (u,), steps, _ = run(movement)
    np.testing.assert_allclose(u, np.repeat([3 / 11, 30 / 11], 50), rtol=1e-5)
    assert steps < 2 * run({"diffusion": "D"})[1]


def test_the_recipe_keeps_the_rest_of_its_velocity():
    def run(**movement):
        return solve(model({"u": {**movement, "initial": 1}}, (10, 2), [20, 6], **CLASSES))

    np.testing.assert_array_equal(
        run(diffusion="D", velocity="[0.1, 0] - grad(D)"), run(motility="D", velocity=[0.1, 0])
    )


@pytest.mark.parametrize(("scheme", "dt"), [("imex3", 2), ("etdrk4", 10), ("euler", 0.04)])
def test_motility_in_a_habitat(scheme, dt):
    species = {"u": {"motility": "1 + (x > 2) + (y > 1)/2", "initial": 1}}
    case = model(species, (4, 3), [6, 4], 100, dt, scheme, domain={"habitat": "x + y < 5"})
    (x, y), (u,) = points(case), solve(case)
    carried = (u * (1 + (x > 2) + (y > 1) / 2))[x + y < 5]
    assert np.ptp(carried) < 1e-8 and u.sum() == pytest.approx(carried.size)


def test_a_motility_by_density_is_second_order_up_to_a_wall_with_a_value():
    """At rest (u²)'' = 2, so u² = 2 + x(x - 1) between walls at √2."""
    errors = []
    for n in (10, 20, 40):
        species = {"motility": "u", "reaction": -2, "initial": 1, "boundary_value": "sqrt(2)"}
        case = model({"u": species}, cells=n, end=3, dt=0.02, domain={"boundary": "absorbing"})
        (x,) = points(case)
        errors.append(
            abs(solve(case, {"time.scheme": "imex-euler"})[0] ** 2 - 2 - x * (x - 1)).max()
        )
    np.testing.assert_allclose(orders(errors), 2, atol=0.1)


def test_analyse_sees_the_pattern_that_a_motility_makes():
    """With m = exp(-3v), a wave obeys u' = -m·k²(u - 3v) and v' = u - (1 + k²)v."""
    species = {
        "u": {"motility": "exp(-3*v)", "initial": 1},
        "v": {"reaction": "u - v", "diffusion": 1, "initial": 1},
    }
    (entry,) = parsim.analyse(model(species, (30,), 200))["equilibria"]
    assert entry["turing"]["band"][1] == pytest.approx(np.sqrt(2))


@pytest.mark.parametrize("placement", ["centres", "nodes"])
def test_grad_where_a_coast_meets_an_absorbing_wall(placement):
    species = {
        "w": {"initial": 5, "boundary_value": 5},
        "seen": {"initial": 0, "reaction": "norm(grad(w))"},
    }
    domain = {"boundary": "absorbing", "habitat": "x + y < 3.6 or x > 3.4", "points": placement}
    assert not solve(model(species, (4, 4), 8, domain=domain))[1].any()


def test_nested_grad_is_refused_unless_it_is_smoothed():
    case = model({"u": {"initial": "x", "reaction": "grad(dot(u, grad(u)))"}}, end=0.001, dt=0.001)
    assert "species.u.reaction: grad of a grad" in refusal(case, action=parsim.simulate)
    assert np.isfinite(
        solve(case, {"species.u.reaction": "grad(norm(grad(average(u, 0.3))))"})
    ).all()


@pytest.mark.parametrize(
    ("shape", "ndim", "factor"),
    [
        ("1", 1, np.sin(1.545) / 1.545),
        ("r > 0.5", 1, (np.sin(1.545) - np.sin(0.7725)) / 0.7725),
        long("1", 2, 2 * j1(1.545) / 1.545),
    ],
)
def test_weightings_with_an_edge_are_second_order(shape, ndim, factor):
    species = {
        "w": {"initial": "cos(1.5*x)"},
        "v": {"initial": 0, "reaction": "average(w, 1.03, k)"},
    }
    # Each edge may add h²/8 of the slope over the weighting's mass: under 0.75·h² for the ring.
    for n in (40, 160, 640 // ndim):
        w, v = solve(model(species, ("2*pi",) * ndim, n, dt=1, kernels={"k": shape}))
        assert abs(v - factor * w).max() < 0.75 * (2 * np.pi / n) ** 2
