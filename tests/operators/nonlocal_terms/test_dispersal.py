"""disperse, against sums written out in NumPy."""

import numpy as np
import pytest
from helpers import on_defaults, points, refusal, solve
from scipy.special import erf


def dispersed(start, term, lengths, cells, **tables):
    events = [{"at": 1, "set": {"u": term}}]
    case = on_defaults({"u": {"initial": start}}, lengths, cells, events=events, **tables)
    return solve(case)[0], points(case)


def gaussian_matrix(x, length, low, high):
    """With an image behind each wall that reflects."""
    h = x[1] - x[0]
    images = [x, *([-x] * low), *([2 * length - x] * high)]
    edges = [
        (x[:, None] - each + side * h / 2) / 0.5 / 2**0.5 for each in images for side in (1, -1)
    ]
    return sum(erf(above) - erf(below) for above, below in zip(edges[::2], edges[1::2])) / 2  # noqa: B905


@pytest.mark.parametrize(("low", "high"), list(np.ndindex(2, 2)))
def test_walls_mirror_or_lose_what_passes_them(low, high):
    words = ["absorbing", "zero-flux"]
    boundary = {"x_low": words[low], "x_high": words[high], "y": "absorbing"}
    found, (x, y) = dispersed(
        "1 + x*y", "disperse(u, 0.5)", (5, 4), [25, 17], domain={"boundary": boundary}
    )
    along, across = gaussian_matrix(x[:, 0], 5, low, high), gaussian_matrix(y[0], 4, 0, 0)
    np.testing.assert_allclose(found, along @ (1 + x * y) @ across.T, rtol=1e-8)


def test_what_lands_outside_the_habitat_is_lost():
    found, (x,) = dispersed(1, "disperse(u, 0.5)", (9,), 90, domain={"habitat": "4 < x < 5"})
    inside = abs(x - 4.5) < 0.5
    np.testing.assert_allclose(found, inside * (gaussian_matrix(x, 9, 1, 1) @ inside), rtol=1e-7)


def test_a_far_tail_is_right_and_is_no_rounding_error():
    found, (x,) = dispersed("x < 0.1", "disperse(u, 1, laplace)", (150,), 1500)
    np.testing.assert_allclose(found[1:1300], np.sinh(0.1) * np.exp(-x[1:1300]), rtol=1e-6)


def test_a_kernel_with_no_finite_mass_is_refused():
    case = on_defaults(
        {"u": {"initial": 1, "reaction": "disperse(u, 1, k)"}}, kernels={"k": "1/(1+r)"}
    )
    assert "finite integral" in refusal(case)
