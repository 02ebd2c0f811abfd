"""Joins a folder's content, Plotly and the scripts in `static` into one HTML file."""

import hashlib
import html
import json
import string
from importlib import resources
from pathlib import Path

import parsim
from parsim.errors import InputError
from parsim.plot.style import COLOURS
from parsim.storage import files
from parsim.storage.ensemble import members_in
from parsim.storage.fit_folder import FitFolder
from parsim.storage.folder import RunFolder
from parsim.view import fits, runs, states, sweeps
from parsim.view.content import Content, Json, Selection

MOST_BYTES = 29_000_000
# A first try keeps so many values, which fit if they are smooth, and which a phone can hold.
_MOST_VALUES = 12_000_000
_SAFETY = 0.9  # A further try aims this far below the limit, so that it is nearly always the last.
_LONGEST_MODEL = 3_000_000  # Typeset equations of more characters than this are left out.
_SCRIPTS = ("packing", "format", "charts", "fields", "explorer", "page")


def holds_result(path: Path) -> bool:
    folder = FitFolder(path)
    return folder.case_file.is_file() or folder.journal.is_dir() or bool(members_in(path))


def read(path: Path, selection: Selection) -> Content:
    """Reads whichever kind of result a folder holds."""
    if not holds_result(path):
        raise InputError(
            f"{path}: there is no result here. Give the folder that `parsim run`, `sweep`, `fit`, "
            "`steady` or `invasion` wrote."
        )
    folder = RunFolder(path)
    if (report := folder.read_report()).get("command") in ("steady", "invasion"):
        return states.read(folder, report, selection)
    if folder.case_file.is_file():
        return runs.read(folder, selection)
    if FitFolder(path).journal.is_dir():
        return fits.read(FitFolder(path), selection)
    return sweeps.read(path, members_in(path), selection)


def _static(name: str) -> str:
    return (resources.files("parsim.view") / "static" / name).read_text(encoding="utf-8")


def _json(data: Json) -> str:
    """Returns JSON in which no text can end the script element that holds it."""
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", r"\u003c")


def _data(content: Content, is_live: bool, room: int) -> str:
    """Returns the page's data in at most `room` bytes, by thinning the fields as far as needed."""
    model = content.case.equations.html() if content.case else ""
    if len(model) > _LONGEST_MODEL:
        model = "<p>The equations are too long to show. They are in the case file.</p>"
    data = content.as_json() | {"model": model, "colours": COLOURS, "is_live": is_live}
    rest, values = len(_json(data)), _MOST_VALUES
    while True:
        text = _json(data | {"stacks": [stack.as_json(values) for stack in content.stacks]})
        if len(text) <= room:
            return text
        values = int(values * _SAFETY * (room - rest) / (len(text) - rest + 1))
        if values < 1:
            raise InputError("this result does not fit into a page. Choose fewer with --fields.")


def check_target(target: Path) -> None:
    if target.suffix.lower() not in (".html", ".htm") or target.is_dir():
        raise InputError(f"{target}: a page is one HTML file. Give a name such as result.html.")
    if target.is_file() and not files.has_mark(target):
        raise InputError(
            f"{target}: parsim did not write this file and will not overwrite it. Choose another "
            "name with -o."
        )


def write(content: Content, target: Path, is_live: bool = False) -> None:
    """Writes the page. One that `is_live` looks for newer versions of itself while it is open."""
    from plotly.offline import get_plotlyjs

    template = string.Template(_static("page.html"))
    parts = {
        "mark": files.PAGE_MARK,
        "version": parsim.__version__,
        "title": html.escape(content.case.title if content.case else content.kind),
        "frames": "file: 'self'" if is_live else "'none'",
        "style": _static("page.css"),
        "follow": _static("follow.js"),
        "plotly": get_plotlyjs(),
        "scripts": "\n".join(_static(f"{name}.js") for name in _SCRIPTS),
    }
    shell = template.substitute(parts, data="", stamp="").encode(errors="replace")
    data = _data(content, is_live, MOST_BYTES - len(shell))
    stamp = hashlib.sha256(data.encode()).hexdigest()[:16]
    with files.replacing(target) as draft:
        target.parent.mkdir(parents=True, exist_ok=True)
        draft.write_text(template.substitute(parts, data=data, stamp=stamp), "utf-8", "replace")
