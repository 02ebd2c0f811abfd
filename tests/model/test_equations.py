"""The typeset equations say what the case says."""

import re
from xml.etree import ElementTree

import pytest
from helpers import ROOT, model
from matplotlib.mathtext import MathTextParser

import parsim
from parsim.expressions import syntax, typeset


def latex(text):
    return re.sub(r"\\,|\s", "", typeset.formula(syntax.parse(text)).latex)


def lines(case, heading):
    statements = parsim.load(case).equations.groups()[heading]
    return [
        (re.sub(r"\\,|\s", "", "".join(piece.latex for piece in pieces)), remark)
        for pieces, remark in statements
    ]


@pytest.mark.parametrize(
    "text, expected",
    [
        ("beta*S*I/N_m", r"\frac{\betaSI}{N_{m}}"),
        ("a/b*c", r"\frac{a}{b}c"),
        ("a/(b*c)", r"\frac{a}{bc}"),
        ("(a + b)/c", r"\frac{a+b}{c}"),
        ("a - (b - c)", "a-(b-c)"),
        ("a - -b*c", "a-(-bc)"),
        ("-(a + b)*c", "-(a+b)c"),
        ("-(a + b)/c", r"-\frac{a+b}{c}"),
        ("a*(-b*c)", "a(-bc)"),
        ("-u^2", "-{u}^{2}"),
        ("(-u)^2", "{(-u)}^{2}"),
        ("(a^b)^c", "{({a}^{b})}^{c}"),
        ("(a/b)^2", r"{\left(\frac{a}{b}\right)}^{2}"),
        ("2*3^u", r"2\cdot{3}^{u}"),
        ("2*(1/3)", r"2\cdot\frac{1}{3}"),
        ("rate*u", r"\mathrm{rate}\cdotu"),
        ("2.5e-3^u", r"{(2.5\times{10}^{-3})}^{u}"),
        ("u*(x <= 1)", r"u(x\leq1)"),
        ("a*b % c", r"\mathrm{mod}(ab,c)"),
        ("(a or b) and c", r"(a\;\mathrm{or}\;b)\;\mathrm{and}\;c"),
        ("past(u, a + b)", "u(t-(a+b))"),
        ("abs(R0)*sqrt(lambda)", r"|R_{0}|\sqrt{\lambda}"),
    ],
)
def test_brackets_and_fractions_show_how_the_text_was_read(text, expected):
    assert latex(text) == expected
    MathTextParser("path").parse(f"${typeset.formula(syntax.parse(text)).latex}$")


def test_an_equation_has_each_of_its_terms():
    prey = {"reaction": "-k*u + 1", "diffusion": {"u": "k", "v": "u"}, "velocity": ["k"]}
    hunter = {"motility": "1 + x", "noise": "k*v", "initial": 1}
    case = model({"u": prey | {"initial": 0}, "v": hunter}, parameters={"k": "1/4", "h": "2*k"})
    assert [text for text, _ in lines(case, "Equations")] == [
        r"\frac{\partialu}{\partialt}=k{\nabla}^{2}u+\nabla\cdot(u\nablav)"
        r"-\nabla\cdot((k)u)-ku+1",
        r"\frac{\partialv}{\partialt}={\nabla}^{2}((1+x)v)+kv\frac{\mathrm{d}W}{\mathrm{d}t}",
    ]
    assert lines(case, "Parameters") == [("k=0.25", ""), ("h=2k", "")]


def test_each_wall_is_the_one_that_holds():
    own = {"walls": {"x_high": {"flux": "-2*u"}}, "boundary_value": 3}
    case = model({"u": {"diffusion": 1, "initial": 0} | own}, (1, 1))
    case["domain"]["boundary"] = {"x": "absorbing"}
    assert lines(case, "At the walls") == [
        ("u=3", "at x_low"),
        (r"\mathrm{inflow}_{u}=-2u", "at x_high"),
        ("u", "has no flux at y_low, y_high"),
    ]


def test_events_and_periodic_axes_are_stated():
    events = [{"every": 0.5, "when": "total(u) > 2", "set": {"u": "u/2"}}]
    case = model(
        {"u": {"initial": 1}}, (1, 1), domain={"boundary": {"y": "periodic"}}, events=events
    )
    assert lines(case, "Events") == [
        (r"u\leftarrow\frac{u}{2}\;\mathrm{when}\;\mathrm{total}(u)>2", "every 0.5")
    ]
    assert [remark for _, remark in lines(case, "At the walls")] == [
        "No species crosses any wall (zero flux).",
        "The domain is periodic along y.",
    ]


def test_a_notebook_gets_well_formed_markup_in_which_a_title_stays_text():
    for path in [
        ROOT / "parsim/cases/starter.toml",
        *(ROOT / "parsim/cases/textbook").glob("*.toml"),
    ]:
        case = parsim.load(path, {"title": "<b>&"})
        root = ElementTree.fromstring(f"<div>{case._repr_html_().replace('<wbr>', '')}</div>")
        assert root.find("p/strong").text == "<b>&"
        assert len(root.findall("div[@class='equations']/p")) == len(case.species)
        assert case.equations.markdown().count("$") % 2 == 0
