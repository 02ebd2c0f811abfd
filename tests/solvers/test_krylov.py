from types import SimpleNamespace

import numpy as np
import pytest

from parsim.solvers.krylov import Arnoldi, Convergence, gmres

MATRIX = np.eye(12) + 0.2 * np.random.default_rng(0).normal(size=(12, 12))


def solved(apply, rhs):
    def operator(given, out):
        out[:] = apply(given)

    x = np.zeros(rhs.size)
    arnoldi = Arnoldi(SimpleNamespace(global_sum=lambda values: values), rhs.size, 8)
    with np.errstate(all="ignore"):
        return gmres(arnoldi, operator, rhs, x, 1e-12), x


def test_gmres_solves_across_restarts():
    outcome, x = solved(MATRIX.dot, np.ones(12))
    assert outcome is Convergence.REACHED
    np.testing.assert_allclose(x, np.linalg.solve(MATRIX, np.ones(12)), atol=1e-10)


@pytest.mark.parametrize(
    ("apply", "rhs"),
    [
        (MATRIX.dot, np.full(12, np.nan)),
        (MATRIX.dot, np.full(12, np.inf)),
        (lambda v: v * np.nan, np.ones(12)),
        (lambda v: np.where(v.any(), np.nan, v), np.ones(12)),
    ],
    ids=["NaN on the right", "infinity on the right", "at once", "midway"],
)
def test_what_is_not_finite_is_no_success(apply, rhs):
    assert solved(apply, rhs)[0] is Convergence.NOT_FINITE


def test_a_singular_system_stalls():
    assert solved(lambda v: v * [1, 0], np.array([0.0, 1.0]))[0] is Convergence.STALLED
