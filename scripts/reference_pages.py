"""Rewrites the parts of the manual that follow from the source.

Those are the commands, the Python functions, the table of schemes, and the bundled cases that a
page shows. A test checks that they are current.
"""

import argparse
import inspect
import re
import textwrap
from pathlib import Path

import parsim
from parsim.casefile import bundled
from parsim.cli.main import command_parser
from parsim.schemes.catalogue import SCHEMES

DOCS = Path(__file__).resolve().parents[1] / "docs"
MARK = "<!-- generated -->\n"
SCHEME_COLUMNS = {
    '`dt = "auto"`': "adaptive",
    "keeps densities ≥ 0": "keeps_positive",
    "D by density or time": "takes_changing_diffusivity",
    "noise": "carries_noise",
}


def table(head, rows):
    lines = (f"| {' | '.join(row)} |\n" for row in rows)
    return f"| {' | '.join(head)} |\n" + "|---" * len(head) + "|\n" + "".join(lines)


def schemes():
    rows = []
    for scheme in SCHEMES.values():
        answers = ["yes" if getattr(scheme, name) else "no" for name in SCHEME_COLUMNS.values()]
        rows.append([f"`{scheme.name}`", str(scheme.order), *answers, scheme.summary])
    return table(["scheme", "order", *SCHEME_COLUMNS, "what it is"], rows)


def flag_row(action):
    value = "" if action.nargs == 0 else action.metavar or action.dest.upper()
    spelled = ", ".join(f"`{f'{flag} {value}'.strip()}`" for flag in action.option_strings or [""])
    meaning = [action.help] if action.help else []
    if action.choices:
        meaning.append(f"one of {', '.join(action.choices)}")
    if action.default not in (None, False, []) and "default" not in (action.help or ""):
        meaning.append(f"default: {action.default}")
    if action.required and action.option_strings:
        meaning.append("required")
    return [spelled, " ".join(f"{each[0].upper()}{each[1:]}." for each in meaning)]


def commands():
    (group,) = (a for a in command_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, parser in group.choices.items():
        rows = [flag_row(each) for each in parser._actions if each.dest != "help"]
        flags = "\n" + table(["argument", "meaning"], rows) if rows else ""
        yield f"\n## parsim {name}\n\n{parser.description}\n{flags}"


def docstring_section(title, body):
    """Turns one indented section of a docstring into Markdown."""
    body = textwrap.dedent(body).strip()
    if title == "Example":
        return f"```pycon\n{body}\n```\n"
    entries = [" ".join(each.split()) for each in re.split(r"\n(?=\S)", body)]
    if title == "Returns":
        text = " ".join(entries)
        return textwrap.fill(f"**Returns** {text[0].lower()}{text[1:]}", 104) + "\n"
    rows = [[f"`{name}`", text] for name, text in (each.split(": ", 1) for each in entries)]
    return table(["argument", "meaning"] if title == "Args" else ["raises", "when"], rows)


def functions():
    for name in re.findall(r"(?m)^    (\w+)  ", parsim.__doc__):
        function = getattr(parsim, name)
        signature = inspect.signature(function)
        bare = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
        call = f"parsim.{name}{inspect.Signature(bare)}"
        opening, *rest = re.split(r"(?m)^(\w+):\n", inspect.getdoc(function))
        parts = [docstring_section(*each) for each in zip(rest[::2], rest[1::2], strict=True)]
        call = textwrap.fill(call, 96, subsequent_indent="    ")
        yield "\n".join(
            [f"\n## {name}\n", f"```text\n{call}\n```\n", opening.strip() + "\n", *parts]
        )


def with_bundled_case(block):
    if block[1] not in bundled.names():
        return block[0]
    return f"```toml {block[1]}\n{bundled.locate(block[1]).read_text(encoding='utf-8')}```"


def current(page):
    """Returns a page's text as it should be."""
    text = page.read_text(encoding="utf-8")
    if generate := {"commands.md": commands, "python.md": functions}.get(page.name):
        text = text[: text.index(MARK)] + MARK + "".join(generate())
    text = re.sub(r"(?m)^\| scheme \| order .*\n(\|.*\n)+", lambda _: schemes(), text)
    return re.sub(r"(?ms)^```toml (\S+)\n.*?^```", with_bundled_case, text)


if __name__ == "__main__":
    for page in DOCS.rglob("*.md"):
        page.write_text(current(page), encoding="utf-8")
