import numpy as np
import pytest
from helpers import assert_same_run, cli, model, solve
from numba.core.errors import TypingError
from scipy import fft

import parsim
from parsim.kernels.line_tables import handles
from parsim.kernels.line_transform import LineTransform
from parsim.parallel import transform

LENGTHS = [n for n in range(1, 130) if handles(n)] + [400, 512, 750, 1458, 8192]


def transformed(values, axis, basis, back=False, odd=False):
    """Done out of place, between guards, and then in place."""
    lines = LineTransform(values.shape, axis, basis, back, odd)
    guarded, own = np.full(values.size + 32, 7.0), values.flatten()
    lines(values.ravel(), guarded[16:])
    lines(own, own)
    np.testing.assert_array_equal(guarded, np.pad(own, 16, constant_values=7))
    return own.reshape(values.shape)


def by_scipy(values, axis, basis):
    if basis == "hartley":
        modes = fft.fft(values, axis=axis)
        return modes.real - modes.imag
    return (fft.dct if basis == "cosine" else fft.dst)(values, axis=axis)


def test_the_lengths_that_are_handled():
    assert LENGTHS[:10] == [8, 10, 12, 16, 18, 20, 24, 30, 32, 36]


@pytest.mark.parametrize("basis", ["cosine", "sine", "hartley"])
@pytest.mark.parametrize(("outer", "inner"), [(1, 1), (19, 1), (2, 3), (1, 75)])
def test_transforms_equal_scipys_and_come_back(basis, outer, inner):
    for n in LENGTHS:
        values = np.random.default_rng(n).normal(size=(outer, n, inner))
        expected = by_scipy(values, 1, basis)
        assert abs(transformed(values, 1, basis) - expected).max() < 2e-15 * abs(expected).max()
        assert abs(transformed(expected, 1, basis, back=True) - values).max() < 4e-15


@pytest.mark.parametrize("n", [8, 30, 64])
@pytest.mark.parametrize("basis", ["cosine", "hartley"])
def test_an_odd_axis_gives_minus_the_derivative_by_the_phase(n, basis):
    k, j = np.arange(n)[:, None], np.arange(n)
    if basis == "cosine":
        phase = np.pi * k * (j + 0.5) / n
        waves, expected = np.cos(phase), np.sin(phase)
    else:
        phase = 2 * np.pi * k * j / n
        waves = np.cos(phase) + np.sin(phase)
        expected = (np.sin(phase) - np.cos(phase)) * (k > 0)
    found = transformed(by_scipy(waves, 1, basis), 1, basis, back=True, odd=True)
    np.testing.assert_allclose(found, expected, atol=1e-13)


def test_a_line_does_not_depend_on_its_neighbours_or_its_axis():
    values = np.random.default_rng(0).normal(size=(13, 60))
    values[4] = np.nan
    whole = transformed(values, 1, "cosine")
    assert np.isnan(whole).sum() == 60
    np.testing.assert_array_equal(whole[5:8], transformed(values[5:8], 1, "cosine"))
    np.testing.assert_array_equal(whole, transformed(values.T.copy(), 0, "cosine").T)


def test_whole_steps_agree_with_the_library_and_fall_back_to_it(monkeypatch):
    species = {"u": {"reaction": "u*(1 - u)", "diffusion": 0.01, "initial": "exp(-9*x*y)"}}
    case = model(species, (1, 1), 192, end=0.1, scheme="etdrk4")
    ours = solve(case)

    def broken(*_):
        raise TypingError("Numba has changed")

    monkeypatch.setattr(LineTransform, "__call__", broken)
    monkeypatch.setattr(
        transform, "_own_transform_works", transform._own_transform_works.__wrapped__
    )
    assert 0 < abs(solve(case) - ours).max() < 1e-13


@pytest.mark.long
def test_four_lanes_give_what_the_processors_own_width_does():
    settings = {"domain.cells": [192, 180], "time.end": 0.2}
    flags = [f"--set={key}={value}" for key, value in settings.items()]
    cli("run", "eco-epidemic/example-3", "-o", "four", *flags, NUMBA_CPU_FEATURES="")
    parsim.run("eco-epidemic/example-3", "own", settings, quiet=True)
    assert_same_run("four", "own", 1e-11)
