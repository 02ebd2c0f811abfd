"""Parses TOML as people type and paste it, and finds the line of each key for messages."""

import re
import tomllib
from typing import Any

from parsim.errors import InputError
from parsim.expressions.syntax import canonical
from parsim.inputs.text import MINUS_SIGNS
from parsim.model.source import Key

_PIECE = re.compile(
    r'''(?P<kept>"""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*)'''
    r'|[“„”](?P<curly>[^“”"\n]*)[”“"]|‘(?P<curly_single>[^’\n]*)’'
    r"|(?P<space>[\u00a0\u2000-\u200b\u202f\u3000\ufeff])"
    rf"|(?P<minus>[{MINUS_SIGNS}])"
    r"|(?P<word>\w[\w\u0300-\u036f]*)"
)
_WINDOWS_PATH = re.compile(r'"[^"\n]*\\[^"\n]*"')


def _mend(piece: re.Match[str]) -> str:
    """Rewrites one piece of pasted text as valid TOML.

    Strings and comments are kept as they are.
    """
    kind = str(piece.lastgroup)
    text = piece.group(kind)
    if kind.startswith("curly") or (kind == "word" and not text.isascii()):
        return f'"{text}"'
    return {"space": " ", "minus": "-"}.get(kind, text)


def loads(text: str) -> dict[str, Any]:
    """Parses like tomllib, but allows Greek bare keys, curly quotes and typographic minus signs."""
    table: dict[str, Any] = _canonical_keys(tomllib.loads(_PIECE.sub(_mend, text)))
    return table


def _canonical_keys(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_canonical_keys, value))
    if not isinstance(value, dict):
        return value
    table = {canonical(key): _canonical_keys(item) for key, item in value.items()}
    if len(table) < len(value):
        raise ValueError("Cannot overwrite a value: two keys are spellings of one name")
    return table


def parse_file(text: str, label: str) -> dict[str, Any]:
    """Parses a file's text. A fault is reported with `label`, its line and a likely remedy."""
    try:
        return loads(text)
    except RecursionError:
        raise InputError(f"{label}: brackets are nested too deeply. Flatten them.") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        lines = text.split("\n")
        number = min(int(place.group(1)), len(lines)) if place else len(text.rstrip().split("\n"))
        line = lines[number - 1].strip()[:200]
        raise InputError(
            f"{label}, line {number}: not valid TOML: {error}. {_remedy(line, str(error))}"
            f"\n    {line}"
        ) from None


def _remedy(line: str, problem: str) -> str:
    if "overwrite" in problem or "twice" in problem:
        return "Keep one of the two."
    if re.search(r"=\s*\S?\d+,\d+\S*\s*(#.*)?$", line):
        return "Write decimals with a point, not a comma."
    if _WINDOWS_PATH.search(line):
        return "Write paths with / or in 'single quotes'."
    if "=" not in line and not line.startswith("["):
        return "Start a comment or a heading with #."
    return 'Close every quote and bracket, and put expressions in quotes, as in dt = "1/3".'


def line_numbers(text: str) -> dict[Key, int]:
    """Finds the line on which each table and key starts, well enough to point a message at it."""
    found: dict[Key, int] = {}
    table: Key = ()
    counts: dict[str, int] = {}
    for number, line in enumerate(text.split("\n"), 1):
        if header := re.match(r"\s*\[(\[?)([^\[\],]+)\]", line):
            first, *rest = table = split_key(header[2])
            if header[1] or first in counts:  # one of a list of tables, or a table within it
                counts[first] = counts.get(first, 0) + bool(header[1])
                found.setdefault((first,), number)
                table = (first, str(counts[first]), *rest)
            found.setdefault(table, number)
        elif assignment := re.match(r"([^=#]+)=", line):
            found.setdefault(table + split_key(assignment.group(1)), number)
    return found


def split_key(dotted: str) -> Key:
    return tuple(canonical(part.strip().strip("\"'")) for part in dotted.split("."))
