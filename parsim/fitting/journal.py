"""Keeps every evaluation of the likelihood on the disk, so that no stop or crash loses one.

Each process appends lines of JSON to a file of its own. A line holds the evaluation's key, its
result, and the runs that it asked for, each with the reason if it failed.
"""

import hashlib
import json
import os
from pathlib import Path
from typing import Any, NamedTuple

from parsim.parallel.collective import Comm, failing_together, on_root
from parsim.storage import files


class JournalEntry(NamedTuple):
    result: Any
    runs: dict[str, str]


def key_of(*parts: object) -> str:
    """Returns a short key for some numbers and texts. Every bit of a number counts."""
    return hashlib.blake2b(repr(parts).encode(), digest_size=10).hexdigest()


def read_entries(folder: Path) -> dict[str, JournalEntry]:
    """Returns the entries of all processes. A line that a crash has cut short is left out."""
    entries = {}
    for path in sorted(folder.glob("*.jsonl")):
        for line in path.read_bytes().splitlines():
            try:
                key, result, runs = json.loads(line)
            except (ValueError, TypeError):
                continue
            entries[key] = JournalEntry(result, runs)
    return entries


class Journal:
    """The entries that the ranks of one run know. The first writes, and all fail if it cannot."""

    def __init__(self, folder: Path, comm: Comm) -> None:
        self.entries = on_root(comm, lambda: read_entries(folder))
        self._path, self._comm = folder / f"{os.urandom(8).hex()}.jsonl", comm

    def add(self, key: str, entry: JournalEntry) -> None:
        self.entries[key] = entry
        with failing_together(self._comm):
            if self._comm.rank == 0:
                with files.writing(self._path), self._path.open("a", encoding="utf-8") as file:
                    file.write(json.dumps([key, *entry]) + "\n")
