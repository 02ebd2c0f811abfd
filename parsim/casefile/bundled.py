"""Finds the cases that ship with parsim, and the file that a case's name stands for."""

from pathlib import Path

from parsim.errors import InputError, suggestion

ROOT = Path(__file__).resolve().parent.parent / "cases"


def names() -> list[str]:
    """Lists the names of the bundled cases."""
    found = (path.relative_to(ROOT).with_suffix("").as_posix() for path in ROOT.rglob("*.toml"))
    # Sorted so that example-2 comes before example-10.
    return sorted(found, key=lambda name: [part.zfill(4) for part in name.split("-")])


def locate(name: str, beside: Path = Path()) -> Path:
    """Returns the file meant by a path (relative to `beside`), a run folder or a bundled name."""
    try:
        path = beside / Path(name).expanduser()
        for candidate in (path, path / "case.toml", Path(f"{path}.toml")):
            if candidate.is_file():
                return candidate
    except (OSError, RuntimeError, ValueError):
        pass
    if name.removesuffix(".toml") in names():
        return ROOT / f"{name.removesuffix('.toml')}.toml"
    nearby = [path.name for path in beside.glob("*.toml")]
    hint = suggestion(name, names() + nearby) or "`parsim cases` lists the bundled ones."
    raise InputError(f"{name}: there is no such case file or bundled case. {hint}")
