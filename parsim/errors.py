"""Failures that reach the user as one message, without a traceback."""

import difflib
from collections.abc import Iterable


class ParsimError(Exception):
    """Base class. The message says what went wrong and what to do."""

    exit_code = 1


class InputError(ParsimError):
    """A case, a map, a flag or a folder cannot be used as given."""

    exit_code = 2


class RunError(ParsimError):
    """A run that started could not go on."""


def suggestion(word: str, choices: Iterable[str], listed: str = "") -> str:
    """A "did you mean" for `word`; failing that, all the choices after the label `listed`."""
    names = list(choices)
    same_letters = [name for name in names if name.lower() == word.lower()]
    close = same_letters or difflib.get_close_matches(word[:100], names, n=1, cutoff=0.6)
    if close:
        return f"Did you mean '{close[0]}'?"
    return f"{listed}: {', '.join(names)}." if listed and names else ""
