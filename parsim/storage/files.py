"""This module writes files so that they appear whole or not at all.

A file is written as a hidden draft, flushed to the disk, and then renamed.
"""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from parsim.errors import InputError, RunError

DRAFT = re.compile(r"\..+\.[0-9a-f]{12}\.part")
PICTURE_MARK = "parsim, with Matplotlib"
PAGE_MARK = "parsim view wrote this page."
_MARK_WITHIN = 200  # A picture or a page has its mark within this many bytes of its start.


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns a failure to write `path` into a message."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise RunError(
                f"{path}: cannot be written: {cause}. The disk or quota is full; earlier output is "
                "whole. Free some space, then resume."
            ) from None
        if error.errno == errno.EIO:
            raise RunError(
                f"{path}: cannot be written: {cause}. Check the disk, then resume."
            ) from None
        raise InputError(
            f"{path}: cannot be written: {cause}. Choose a folder that you can write to."
        ) from None


def has_mark(path: Path) -> bool:
    """Returns whether a file is a picture or a page that parsim made."""
    with suppress(OSError), path.open("rb") as file:
        start = file.read(_MARK_WITHIN)
        return any(mark.encode() in start for mark in (PICTURE_MARK, PAGE_MARK))
    return False


def draft_for(path: Path) -> Path:
    """Returns a name for a draft. It is unique, so a rank left from a killed run cannot write
    there.
    """
    return path.with_name(f".{path.name}.{os.urandom(6).hex()}.part")


def publish(draft: Path, path: Path) -> None:
    _sync(draft)
    draft.replace(path)
    with suppress(OSError):  # Not every file system can sync a folder.
        _sync(path.parent)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives a draft to write, which then takes the place of `path`."""
    draft = draft_for(path)
    try:
        with writing(path):
            yield draft
            publish(draft, path)
    finally:
        with suppress(OSError):
            draft.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="surrogateescape")


def as_csv_text(cell: str) -> str:
    """Keeps a spreadsheet from taking a user's text for a formula of its own."""
    try:
        float(cell)
    except ValueError:
        return f"'{cell}" if cell.startswith(("=", "+", "-", "@")) else cell
    return cell
