"""Reading text as editors and spreadsheets save it."""

import codecs
import re
from pathlib import Path

from parsim.errors import InputError

MINUS_SIGNS = "\u2212\u2013\u2012\u2010\u2011"
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_text(path: Path, most_bytes: int) -> str:
    """Returns the file's text with Unix line ends, whatever its encoding."""
    try:
        with path.open("rb") as file:
            if (
                path.stat().st_size > most_bytes
                or len(raw := file.read(most_bytes + 1)) > most_bytes
            ):
                raise InputError(
                    f"{path}: larger than the limit of {most_bytes >> 20} MiB for this kind of "
                    "text file. Keep large grids of numbers in a .npy or HDF5 map."
                )
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    text = _decode(raw)
    if text is None or "\0" in text:
        raise InputError(f"{path}: this is not a text file. Save it as plain text, in UTF-8.")
    return re.sub(r"\r+\n|\r", "\n", text).rstrip("\x1a")


def beginning(head: bytes) -> str | None:
    """Returns the first bytes of a file as text, or None if they are not text."""
    text = head.decode(_candidate_encodings(head)[0], "ignore")
    return None if "\0" in text else text


def _decode(raw: bytes) -> str | None:
    for encoding in _candidate_encodings(raw):
        try:
            return raw.decode(encoding)
        except UnicodeDecodeError:
            continue
    return None


def _candidate_encodings(raw: bytes) -> tuple[str, ...]:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return (encoding,)
    head = raw[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if 4 * max(even, odd) > len(head):
        return ("utf-16-be" if even > odd else "utf-16-le",)
    # Code pages agree on digits and operators, so a wrong guess can only respell a name.
    return ("utf-8", "cp1252", "latin-1")
