import dataclasses
from pathlib import Path

import mpmath
import numpy as np
import pytest
import reference
from helpers import (
    IMPLICIT_SCHEMES,
    SCHEMES,
    brusselator,
    cli,
    model,
    orders,
    points,
    snapshots,
    solve,
    start,
    totals,
    write_case,
)
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import parsim
from parsim.analysis.stability import amplification
from parsim.case.support import ADAPTIVE_SCHEMES
from parsim.schemes import tables
from parsim.simulation.convergence import final_state
from parsim.solvers.phi import matrix_phi, phi

ORDERS = {
    "imex": 2,
    "imex3": 3,
    "imex-euler": 1,
    "semi-implicit": 1,
    "euler": 1,
    "etdrk4": 4,
    "etd-krogstad": 4,
    "etd-adams4": 4,
    "etd-adams5": 5,
    "etd-adams6": 6,
}
SMOOTH = {
    "species.u.initial": "1 + cos(pi*x/4)*cos(pi*y/3)/4",
    "species.v.initial": "2 + cos(pi*x/2)/4",
}


def brusselator_by_scipy(end, forcing=0.2):
    first = start(brusselator(), SMOOTH)

    def rates(t, flat):
        u, v = flat.reshape(first.shape)
        spread_u, spread_v = (reference.laplacian(f, (4 / 11, 0.3)) for f in (u, v))
        return np.ravel(
            [
                1 + forcing * np.sin(3 * t) - 3 * u + u * u * v + 0.05 * spread_u,
                2 * u - v * u * u + 0.2 * spread_v,
            ]
        )

    return (
        solve_ivp(rates, (0, end), first.ravel(), "DOP853", rtol=3e-14, atol=1e-15)
        .y[:, -1]
        .reshape(first.shape)
    )


@pytest.mark.parametrize("scheme", SCHEMES)
def test_measured_order(scheme):
    exact = brusselator_by_scipy(1)
    errors = [
        abs(solve(brusselator(scheme, end=1, dt=1 / n), SMOOTH) - exact).max()
        for n in (32, 64, 128)
    ]
    assert orders(errors)[-1] == pytest.approx(ORDERS[scheme], abs=0.25)
    assert tables.design_order(scheme) == ORDERS[scheme]


@pytest.mark.parametrize("scheme", list(tables.ADAMS_ORDERS))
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
        dataclasses.replace(tables.IMEX["imex"], order=3)
    with pytest.raises(ValueError, match="steady"):
        dataclasses.replace(tables.EXPONENTIAL["etdrk4"][0], span=1.0)


def test_imex3_is_l_stable():
    assert amplification("imex3", np.zeros(1), -1e9)[0] < 1e-7
    assert (
        max(amplification("imex3", np.zeros(1), y)[0] for y in 1j * np.geomspace(0.01, 1e4, 200))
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
        amplification(scheme, np.array([rate]), -2 * spread)[0], rel=1e-6
    )


def test_phi_functions_are_accurate_at_and_near_zero():
    z = np.concatenate([[0.0], -np.geomspace(1e-18, 1e4, 150), -np.linspace(0.5, 7, 60)])
    with mpmath.workdps(40):
        exact = [
            [float(mpmath.hyp1f1(1, k + 1, x) / mpmath.factorial(k)) for x in z] for k in range(7)
        ]
    for highest in (1, 3, 6):
        np.testing.assert_allclose(phi(z, highest), exact[: highest + 1], rtol=4e-15, atol=1e-300)


MATRICES = {
    "full": [[1, 0.5], [0.2, 2]],
    "triangular": [[1, 0], [3, 0.5]],
    "defective": [[1, 1.5], [0, 1]],
    "rotating": [[1, 2], [-2, 1]],
    "singular": [[1, 1], [0, 0]],
}


@pytest.mark.parametrize("name", MATRICES)
def test_matrix_phi_against_an_augmented_exponential(name):
    matrix, scales = np.array(MATRICES[name], float), np.array([0, -1e-9, -0.3, -7, -900])
    found = matrix_phi(scales, matrix, 3)
    for i, scale in enumerate(scales):
        augmented = np.eye(8, k=2)
        augmented[:2, :2] = scale * matrix
        np.testing.assert_allclose(np.hstack(found[..., i]), expm(augmented)[:2], atol=1e-12)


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


@pytest.mark.parametrize("scheme", IMPLICIT_SCHEMES)
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {
            "method.laplacian_order": 4,
            "domain.points": "nodes",
            "domain.boundary": {"x": "absorbing"},
            "species.u.boundary_value": 0.7,
        },
        {
            "domain.boundary": {"x": "periodic", "y": "absorbing"},
            "species.v.boundary_value": 2,
            "species.u.diffusion": {"u": 0.05, "v": 0.02},
        },
        {
            "domain.points": "nodes",
            "domain.boundary": "absorbing",
            "species.u.boundary_value": 1,
            "species.v.diffusion": 0,
        },
    ],
    ids=["plain", "order 4", "cross", "held nodes"],
)
def test_transform_and_petsc_agree(scheme, settings):
    by_transform, by_petsc = (
        solve(brusselator(scheme, end=0.2), {**settings, "method.solver": s})
        for s in ("transform", "petsc")
    )
    np.testing.assert_allclose(by_petsc, by_transform, atol=2e-10)


def test_semi_implicit_solves_mutually_coupled_species_together():
    species = {
        "a": {"reaction": "-3*b + 1", "initial": 1, "diffusion": 1},
        "b": {"reaction": "2*a - b", "initial": 0},
        "c": {"reaction": "b - c", "initial": 0},
    }
    system = np.eye(3) - 0.5 * np.array([[0, -3, 0], [2, -1, 0], [0, 1, -1]])
    found = solve(model(species, end=0.5, dt=0.5, scheme="semi-implicit"))
    np.testing.assert_allclose(found[:, 3], np.linalg.solve(system, [1.5, 0, 0]), atol=1e-11)


def petsc_report(case, settings):
    parsim.run(case, "out", {"method.solver": "petsc", **settings}, overwrite=True, quiet=True)
    return next(
        line for line in Path("out/run.log").read_text().splitlines() if "PETSc for" in line
    )


def test_iterations_stay_flat_as_a_stiff_grid_is_refined():
    counts = []
    for n in (64, 128, 256):
        case = model(
            {"u": {"diffusion": 1, "initial": "uniform(0, 1, 0.125)"}},
            (1, 1),
            n,
            end=0.2,
            scheme="imex-euler",
        )
        counts.append(float(petsc_report(case, {}).split("solves, ")[1].split()[0]))
    assert max(counts) < 30 and counts[-1] <= counts[0] + 4


def test_gauss_seidel_and_sor_can_be_chosen():
    expected = solve(brusselator("semi-implicit"))
    for omega in (1, 1.2):
        options = f"-ksp_type richardson -pc_type sor -pc_sor_forward -pc_sor_omega {omega}"
        assert "richardson with sor" in petsc_report(
            brusselator("semi-implicit"), {"method.petsc_options": options}
        )
        np.testing.assert_allclose(snapshots("out")[-1][1]["u"], expected[0], atol=1e-9)
    assert "cg with jacobi" in petsc_report(brusselator(), {})


def test_petsc_options_from_the_environment_lie_under_those_of_the_case():
    case = write_case(brusselator(method={"solver": "petsc", "petsc_options": "-pc_type sor"}))
    log = cli("run", case, "-o", "out", PETSC_OPTIONS="-ksp_type bcgs -pc_type none").stdout
    assert "bcgs with sor" in log


def test_a_solve_that_does_not_converge_stops_the_run():
    with pytest.raises(parsim.RunError, match="did not converge for u: DIVERGED_(MAX_IT|ITS)"):
        solve(brusselator(), {"method.solver": "petsc", "method.petsc_options": "-ksp_max_it 1"})


@pytest.mark.parametrize("scheme", ADAPTIVE_SCHEMES)
def test_automatic_steps_follow_the_tolerance(scheme):
    exact, errors = brusselator_by_scipy(1, forcing=0), []
    unforced = {**SMOOTH, "species.u.reaction": "1 - 3*u + u^2*v"}
    for tolerance in (1e-3, 1e-6):
        found = solve(
            brusselator(scheme, end=1, dt="auto"), {**unforced, "time.tolerance": tolerance}
        )
        errors.append(abs(found - exact).max())
        assert errors[-1] < (3 * tolerance**0.5 if scheme == "imex-euler" else 20 * tolerance)
    assert errors[1] < errors[0] / 15


@pytest.mark.parametrize("scheme", ["imex", "imex3"])
def test_automatic_steps_see_the_error_of_diffusion(scheme):
    case = model(
        {"u": {"diffusion": 1, "initial": "1 + (x < 0.5)"}},
        cells=100,
        end=0.05,
        dt="auto",
        scheme=scheme,
    )
    assert abs(solve(case) - solve(case, {"time.scheme": "etdrk4", "time.dt": 0.05})).max() < 2e-4


@pytest.mark.parametrize("scheme", ADAPTIVE_SCHEMES)
def test_automatic_steps_respect_the_cfl_limit_and_fixed_ones_name_it(scheme):
    case = model(
        {"u": {"initial": 1, "velocity": 2}},
        cells=50,
        dt="auto",
        scheme=scheme,
        domain={"boundary": "periodic"},
    )
    assert 100 / 0.8 <= final_state(parsim.load(case))[1] < 300
    with pytest.raises(parsim.RunError, match="CFL limit 0.01"):
        solve(case, {"time.dt": 0.02})


def test_automatic_steps_reuse_their_preconditioners():
    words = petsc_report(brusselator(end=10, dt="auto"), {}).split()
    solves, setups = int(words[words.index("solves,") - 1]), int(words[-2])
    assert solves > 40 * setups


def test_automatic_steps_catch_a_pulse_and_a_start_from_nothing():
    species = {"u": {"reaction": "40 < t < 42", "initial": 0}, "v": {"reaction": "u", "initial": 0}}
    np.testing.assert_allclose(solve(model(species, end=100, dt="auto"))[:, 0], [2, 118], rtol=1e-3)


@pytest.mark.parametrize("scheme", ["imex", "imex3"])
def test_a_discontinuous_start_does_not_ring_below_zero(scheme):
    case = model(
        {"u": {"diffusion": 1, "initial": "abs(x - 0.5) < 0.1"}},
        cells=200,
        end=0.03,
        dt=0.003,
        scheme=scheme,
        output={"every": 0.003},
    )
    parsim.run(case, "out", quiet=True)
    rows = totals("out")
    assert rows["u_min"].min() >= -1e-10
    np.testing.assert_allclose(rows["u"], 0.2, rtol=1e-12)
    assert abs(np.diff(snapshots("out")[-1][1]["u"], 2)).max() < 1e-2


def test_plain_crank_nicolson_does_ring():
    case = model(
        {"u": {"diffusion": 1, "initial": "abs(x - 0.5) < 0.01"}}, cells=200, end=0.003, dt=0.003
    )
    assert solve(case, {"method.positivity": False}).min() < -0.1


@pytest.mark.parametrize(
    ("scheme", "dt"), [("imex", 0.03), ("euler", 0.01), ("etd-adams4", 0.03), ("imex3", "auto")]
)
def test_steps_land_on_output_times_without_drift(scheme, dt):
    output = {"every": 0.1, "times": [0.3, "1/3", 99]}
    parsim.run(
        model({"u": {"reaction": 1, "initial": 0}}, end=2.05, dt=dt, scheme=scheme, output=output),
        "out",
        quiet=True,
    )
    found = snapshots("out")
    assert [t for t, _ in found] == sorted([i / 10 for i in range(21)] + [1 / 3, 2.05])
    assert max(abs(fields["u"] - t).max() for t, fields in found) < 1e-11


@pytest.mark.parametrize("rate", [0.5, 900], ids=["weak", "strong"])
@pytest.mark.parametrize("placement", ["centres", "nodes"])
@pytest.mark.parametrize("cells", [[17], [9, 12], [5, 6, 7]])
def test_an_implicit_reaction_gives_the_same_by_petsc_as_by_transforms(cells, placement, rate):
    species = {
        "reaction": f"1 - {rate}*u*(x > 0.5)",
        "diffusion": 0.01,
        "initial": "uniform(0, 1)",
        "boundary_value": 0.3,
    }
    walls = dict(zip("xyz"[: len(cells)], ["zero-flux", "absorbing", "periodic"], strict=False))
    domain = {"boundary": walls, "points": placement}
    case = model({"u": species}, [1] * len(cells), cells, 0.3, 0.1, "semi-implicit", domain=domain)
    found, expected = (solve(case, {"method.solver": way}) for way in ("petsc", "transform"))
    np.testing.assert_allclose(found, expected, atol=1e-9)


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
