"""These are the failures that reach the user as one message, without a traceback."""

import difflib
from collections.abc import Iterable

# A suggestion must be this similar to the word. Only the start of a long word is compared.
_LEAST_SIMILARITY, _MOST_CHARACTERS = 0.6, 100


class ParsimError(Exception):
    """The base class of parsim's errors. The message says what went wrong and what to do.

    Attributes:
        exit_code: The status with which the `parsim` command exits on this error.

    Example:
        >>> try:
        ...     parsim.load("examples/fisher-front", {"time.end": -1})
        ... except parsim.ParsimError as error:
        ...     print(error.exit_code)
        2
    """

    exit_code = 1


class InputError(ParsimError):
    """A case, a map, a flag or a folder cannot be used as given.

    The message names the file and the key, and says how to mend it. The command exits with 2.
    """

    exit_code = 2


class RunError(ParsimError):
    """A run that started could not go on, as when the solution blows up or the disk is full.

    The output up to that time is kept. The command exits with 1.
    """


def suggestion(word: str, choices: Iterable[str], listed: str = "") -> str:
    """Returns a "Did you mean" for `word`, or else all the choices after the label `listed`."""
    names = list(choices)
    same_letters = [name for name in names if name.lower() == word.lower()]
    close = same_letters or difflib.get_close_matches(
        word[:_MOST_CHARACTERS], names, n=1, cutoff=_LEAST_SIMILARITY
    )
    if close:
        return f"Did you mean '{close[0]}'?"
    return f"{listed}: {', '.join(names)}." if listed and names else ""
