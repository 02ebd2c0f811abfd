"""The tables of a case as its user wrote them, so that a message can name the file and the line."""

from dataclasses import dataclass, field
from typing import Any

from parsim.errors import InputError

# The path to one value, such as ("species", "u", "reaction").
Key = tuple[str, ...]


def numbered(value: Any) -> Any:
    """Turns a list into a table whose keys count from "1". Anything else is returned as it is."""
    return {str(k): item for k, item in enumerate(value, 1)} if isinstance(value, list) else value


@dataclass
class Source:
    """A case's tables as nested dicts. `origins` says which file and line set each key."""

    name: str
    table: dict[str, Any] = field(default_factory=dict)
    origins: dict[Key, str] = field(default_factory=dict)
    added_by_settings: set[Key] = field(default_factory=set)

    def get(self, key: Key, default: Any = None) -> Any:
        """Returns the value under a key. The items of a list count from "1"."""
        value: Any = self.table
        for part in key:
            if isinstance(value, list) and part.isdecimal() and 0 < int(part) <= len(value):
                value = value[int(part) - 1]
            elif isinstance(value, dict) and part in value:
                value = value[part]
            else:
                return default
        return value

    def error(self, key: Key, problem: str) -> InputError:
        """Makes an error that names the key, and the line that set it or the
        nearest table above.
        """
        known = (key[:length] for length in range(len(key), 0, -1) if key[:length] in self.origins)
        origin = self.origins.get(next(known, ()), self.name)
        return InputError(f"{origin}: {'.'.join(key)}: {problem}")
