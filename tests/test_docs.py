"""The manual's blocks: those with a file name are saved, and `sh` and `python` ones are run."""

import doctest
import os
import re
import runpy
import sys
from pathlib import Path

import pytest
from helpers import ROOT, command, finish, launch, some_long

import parsim
from parsim.casefile import bundled, schema
from parsim.expressions.scope import Scope
from parsim.expressions.symbols import SPELLED_TERMS

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    return re.findall(r"(?ms)^```(\w+) ?(\S*)\n(.*?)^```", page.read_text(encoding="utf-8"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    some_long(
        [page for page in PAGES if {"sh", "python"} & {b[0] for b in blocks(page)}],
        *(ROOT / f"docs/{name}.md" for name in ("tutorial", "analysis", "stability", "clusters")),
        *(ROOT / "docs/tasks").glob("*.md"),
    ),
    ids=lambda page: page.name,
)
def test_what_a_page_shows_works(page):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    for language, name, text in blocks(page):
        if name and name not in bundled.names():
            Path(name).write_text(text, encoding="utf-8")
        if language == "toml" and name:
            assert not parsim.load(name).notes
        if language in ("sh", "python"):
            words = ["bash", "-ec", text] if language == "sh" else command(program=("-c", text))
            result = finish(launch(words, PATH=path))
            assert result.stdout and "warning" not in result.stderr.lower(), result.stderr


def test_the_reference_names_every_key():
    text = "".join(
        (ROOT / "docs" / name).read_text(encoding="utf-8")
        for name in ("case-file.md", "landscapes.md", "tables.md", "fitting.md")
    )

    def keys(layout):
        for name, inner in layout.items():
            yield from keys(inner) if inner else [name]

    assert [key for key in {*keys(schema.LAYOUT)} - {"*"} if f"`{key}`" not in text] == []


def test_the_reference_names_every_function():
    text = (ROOT / "docs/expressions.md").read_text(encoding="utf-8")
    inverses = re.compile("a(rc)?(sin|cos|tan)[h2]?")
    # Another test adds a term of its own.
    foreign = {
        name for name, term in SPELLED_TERMS.items() if not term.__module__.startswith("parsim.")
    }
    names = (name for name in {*Scope(2)._functions} - foreign if not inverses.fullmatch(name))
    assert [name for name in names if not re.search(rf"`{name}[`(]", text)] == []


def test_the_generated_parts_of_the_manual_are_current():
    current = runpy.run_path(ROOT / "scripts/reference_pages.py")["current"]
    stale = [page.name for page in PAGES if current(page) != page.read_text(encoding="utf-8")]
    assert stale == [], "run scripts/reference_pages.py"


@pytest.mark.slow
def test_the_site_builds_with_search_and_equations_and_no_broken_link():
    site = Path("site")
    finish(launch(command("-q", "-W", ROOT / "docs", site, program=("-m", "sphinx"))))
    assert "dirichlet" in (site / "searchindex.js").read_text(encoding="utf-8")
    gallery = (site / "gallery.html").read_text(encoding="utf-8")
    assert gallery.count("<math") == 15 and "$$" not in gallery


def test_links_lead_somewhere_and_pictures_stay_small():
    for page in [*PAGES, ROOT / "benchmarks/README.md", *(ROOT / "parsim").rglob("*.md")]:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
    assert 0 < sum(path.stat().st_size for path in (ROOT / "docs/pictures").rglob("*")) < 5e6


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "script", sorted((ROOT / "postprocess").glob("[a-z]*.py")), ids=lambda path: path.stem
)
def test_each_papers_script_draws_its_figures(script):
    drawn = re.findall(
        r"(?m)^figures/.*png$", finish(launch(command("--quick", program=(script,)))).stdout
    )
    assert len(drawn) > 5 and all(Path(name).exists() for name in drawn)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["", *sorted(set(parsim.__all__) - {"InputError", "RunError"})])
def test_the_example_in_a_docstring_works(name):
    text = (getattr(parsim, name) if name else parsim).__doc__
    example = doctest.DocTestParser().get_doctest(text, {"parsim": parsim}, name, None, 0)
    results = doctest.DocTestRunner().run(example)
    assert results.attempted and not results.failed
