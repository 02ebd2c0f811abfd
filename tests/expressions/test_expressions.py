import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, finish, launch, model, points, refusal, solve, start
from hypothesis import assume, given
from hypothesis import strategies as st

import parsim
from parsim.expressions import symbols as sym
from parsim.expressions.evaluate import evaluate
from parsim.expressions.scope import Scope
from parsim.expressions.syntax import ExpressionError, parse
from parsim.kernels import cache

X = np.array([0.37, 0.91, 1.73])
BINARY = {
    "({} + {})": np.add,
    "({} - {})": np.subtract,
    "({}*{})": np.multiply,
    "({}/(1 + abs({})))": lambda a, b: a / (1 + abs(b)),
    "(abs({}) + 1)^sin({})": lambda a, b: (abs(a) + 1) ** np.sin(b),
    "min({}, {})": np.minimum,
    "max({}, {})": np.maximum,
    "where(x > 1, {}, {})": lambda a, b: np.where(X > 1, a, b),
}
UNARY = {"(-{})": np.negative, "cos({})": np.cos, "tanh({})": np.tanh, "({})**2": np.square}
LEAVES = st.one_of(st.just(("x", X)), st.floats(0.01, 3).map(lambda v: (repr(v), v + 0 * X)))


def grow(children):
    return st.one_of(
        st.builds(
            lambda f, a: (f.format(a[0]), UNARY[f](a[1])), st.sampled_from(list(UNARY)), children
        ),
        st.builds(
            lambda f, a, b: (f.format(a[0], b[0]), BINARY[f](a[1], b[1])),
            st.sampled_from(list(BINARY)),
            children,
            children,
        ),
    )


def value(text):
    return evaluate(Scope(1).meaning(parse(text)), {sym.COORDINATES[0]: X})


@given(st.recursive(LEAVES, grow, max_leaves=8))
def test_random_expressions_equal_numpy(pair):
    text, expected = pair
    assume(abs(expected).max() < 1e4)
    np.testing.assert_allclose(value(text), expected, rtol=1e-9, atol=1e-9)


@given(
    st.lists(
        st.tuples(
            st.sampled_from(["+", "-", "*", "/", "*-", "**2*", "**-1+"]),
            st.sampled_from(["x", "3.0", "0.7"]),
        ),
        max_size=7,
    )
)
def test_precedence_is_pythons(tail):
    text = "-x" + "".join(operator + operand for operator, operand in tail)
    np.testing.assert_allclose(
        value(text.replace("**", "^")), eval(text, {"x": X}), rtol=1e-10, atol=1e-10
    )


@given(st.one_of(st.text(max_size=12), st.text("x12.e+-*/^(),[]<= ²", max_size=14)))
def test_any_text_is_read_or_refused(text):
    try:
        result = Scope(1).meaning(parse(text))
    except ExpressionError as error:
        assert str(error).endswith((".", "?"))
    else:
        assert all(part.free_symbols <= {sym.TIME, sym.COORDINATES[0]} for part in np.ravel(result))


FUNCTIONS = {
    "2^-x^2": lambda x: 2 ** -(x**2),
    "(0.3 < x <= 0.8) + 2*(x >= 0.6 or x == 7) + 4*(not x > 0.5 and x != 9)": lambda x: (
        ((x > 0.3) & (x <= 0.8)) + 2 * (x >= 0.6) + 4 * (x <= 0.5)
    ),
    "ratio(1, floor(2*x)) + ceil(3*x) + sign(x - 0.5) + mod(-x, 0.3)": lambda x: (
        (x > 0.5) + np.ceil(3 * x) + np.sign(x - 0.5) + -x % 0.3
    ),
    "exp(x) + log(x) + log10(x) + sqrt(x) + x^1.5 + tan(x) + sinh(x) + cosh(x)": lambda x: (
        np.exp(x) + np.log(x) + np.log10(x) + x**0.5 + x**1.5 + np.tan(x) + np.exp(x)
    ),
    "asin(x) + 2*acos(x) + arctan(x) + atan2(x, -1) + hypot(x, 2) + pi": lambda x: (
        np.arcsin(x) + 2 * np.arccos(x) + 2 * np.pi + np.hypot(x, 2)
    ),
    "where(x > 0.5, log(x - 0.5), min(x, 0.2, 1)) + abs(x - 1) + max(x, 0.4)": lambda x: (
        np.where(x > 0.5, np.log(abs(x - 0.5)), np.minimum(x, 0.2)) + 1 - x + np.maximum(x, 0.4)
    ),
    "3 × x² − 2·x⁻¹ ÷ 4 + 1e−1": lambda x: 3 * x**2 - 0.5 / x + 0.1,
}


@pytest.mark.parametrize("text", FUNCTIONS)
def test_functions_in_starts_and_in_kernels(text):
    case = model(
        {"a": {"initial": text}, "b": {"initial": 0, "reaction": text}}, dt=1, scheme="imex-euler"
    )
    np.testing.assert_allclose(solve(case), [FUNCTIONS[text](*points(case))] * 2, rtol=1e-13)


def test_declared_names_win():
    names = ["I", "E", "S", "N", "beta", "gamma", "lambda", "pi", "t", "exp", "β", "in", "u0", "p"]
    parameters = {name: i + 1 for i, name in enumerate(names)}
    case = model(
        {"x": {"initial": 0, "reaction": "+".join(names) + "+ 0*x"}}, parameters=parameters
    )
    np.testing.assert_allclose(solve(case), sum(parameters.values()))


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("2x", "2*x"),
        ("rate(1 - u)", "rate*("),
        ("(1 - u)(u)", ")*("),
        ("rte*u", "Did you mean 'rate'?"),
        ("epx(u)", "Did you mean 'exp'?"),
        ("u*(1 - u", "never closed"),
        ("u)", "closes nothing"),
        ("0,5*u", "point"),
        ("u +", "missing"),
        ("y", "no y axis"),
        ("where(u, 1)", "3 argument"),
        ("uniform(0, 1)", "initial values"),
        ("average(u, u)", "constant"),
        ("__import__('os').system('true')", "unexpected character"),
        ("u.real", "unexpected character"),
        ("9^9^9^9", "not a finite number"),
        ("((((((2*u)^64)^64)^64)^64)^64)^64", "not a finite number"),
        ("u/0", "not a finite number"),
        ("(" * 200 + "u" + ")" * 200, "deep"),
        ("-" * 5000 + "u", "deep"),
        ("u+" * 6000 + "u", "longer than"),
    ],
    ids=lambda text: text[:20],
)
def test_faults_are_named_with_their_key(text, hint):
    message = refusal(model({"u": {"initial": 1, "reaction": text}}, parameters={"rate": 1}))
    assert "species.u.reaction" in message
    assert hint in message


def test_definitions_cannot_multiply_without_bound():
    definitions = {"d0": "u", **{f"d{i}": f"sin(d{i - 1})*cos(d{i - 1})" for i in range(1, 60)}}
    assert "limit" in refusal(
        model({"u": {"initial": 1, "reaction": "d59"}}, definitions=definitions)
    )


def test_a_long_sum_compiles():
    terms = [f"(x > {i / 150})" for i in range(150)]
    case = model({"u": {"initial": 0, "reaction": "+".join(terms)}}, dt=1, scheme="imex-euler")
    np.testing.assert_allclose(solve(case)[0], np.ceil(150 * points(case)[0]))


def test_parameters_and_names_never_reach_generated_code():
    def case(rate):
        species = {"quokka": {"initial": 1, "reaction": "-wombat*quokka^3"}}
        return model(species, parameters={"wombat": rate})

    slow = solve(case(0.123456))
    modules = cache.load.cache_info().currsize
    assert solve(case(0.654321)).max() < slow.min()
    assert cache.load.cache_info().currsize == modules
    sources = "".join(path.read_text() for path in cache.folder().glob("parsim_kernel_*.py"))
    assert "** 3" in sources
    assert not any(word in sources for word in ("quokka", "wombat", "0.123456"))


def test_random_starts_have_the_right_laws_and_are_independent():
    species = {
        "a": {"initial": "uniform(2, 4)"},
        "b": {"initial": "normal(1, 3)"},
        "c": {"initial": "uniform(0, 1) - uniform(0, 1)"},
    }
    case = model(species, (1, 1), 300)
    a, b, c = start(case)
    assert 2 < a.min() < 2.001 and 3.999 < a.max() < 4
    np.testing.assert_allclose(
        [a.mean(), a.var(), b.mean(), b.std(), c.var()], [3, 1 / 3, 1, 3, 1 / 6], rtol=0.03
    )
    reseeded = start(case, {"seed": 1})[0]
    others = [b, c, reseeded, a.T, np.roll(a, 1, 0), np.roll(a, 1, 1)]
    assert abs(np.corrcoef([f.ravel() for f in [a, *others]])[0, 1:]).max() < 0.015


def test_a_patch_width_gives_one_start_on_every_grid():
    case = model({"u": {"initial": "normal(0, 1, 0.5)"}}, (3, 2), [6, 4])
    coarse, fine = start(case)[0], start(case, {"domain.cells": [18, 20]})[0]
    assert np.unique(coarse).size == 24
    assert np.array_equal(np.kron(coarse, np.ones((3, 5))), fine)


def test_a_constant_expression_goes_wherever_a_number_does():
    case = model(
        {"u": {"initial": 1}}, ("2*L",), "4*n", end="L/2", dt="1/3", parameters={"L": "2*n", "n": 3}
    )
    loaded = parsim.load(case)
    assert (loaded.domain.bounds, loaded.domain.cells) == (((0, 12),), (12,))
    assert (loaded.time.end, loaded.time.dt) == (3, 1 / 3)


@pytest.mark.slow
def test_a_cached_kernel_is_renewed_when_a_helper_in_another_file_changes():
    shutil.copytree(ROOT / "parsim", "parsim")
    Path("probe.py").write_text(
        "from parsim.kernels.cache import compiled\nfrom parsim.kernels.scalars import flushed\n"
        "@compiled\ndef kernel(a):\n    return flushed(a)\n"
        "print(kernel(1e-50))\n"
    )

    def printed():
        return finish(launch([sys.executable, "-B", "probe.py"], PARSIM_CACHE_DIR="cache")).stdout

    assert printed() == "1e-50\n"
    helpers = Path("parsim/kernels/scalars.py")
    helpers.write_text(helpers.read_text().replace("NEGLIGIBLE = 1e-100", "NEGLIGIBLE = 1e-10"))
    assert printed() == "0.0\n"
