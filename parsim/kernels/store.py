"""This module keeps compiled kernels on disk, one file each, and is safe without file locks.

Numba's own index numbers its files as they come. Two processes that save at once can take the same
number, and one kernel then loads as the other. Here a file's name follows from what it holds, and
it appears whole or not at all. Locks only spare ranks from compiling the same thing side by side.
"""

import fcntl
import hashlib
import os
import pickle
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numba

_DIGEST_BYTES = 32
_locked: set[Path] = set()


def publish(path: Path, content: bytes) -> None:
    """Writes a file so that other processes see all of it or none."""
    draft = path.with_suffix(f".{os.urandom(6).hex()}")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def one_at_a_time(lock: Path) -> Iterator[None]:
    """Holds a file lock, if the file system has locks.

    Each source file has one lock. Locks nest as imports do, without a cycle, so they cannot
    deadlock.
    """
    if lock in _locked:
        yield
        return
    with ExitStack() as stack:
        with suppress(OSError):
            fcntl.flock(stack.enter_context(lock.open("a")), fcntl.LOCK_EX)
        _locked.add(lock)
        stack.callback(_locked.remove, lock)
        yield


class KernelStore:
    """Takes the place of Numba's index for one function.

    A miss takes the lock, and holds it in `compiling`, which the caller closes once it has
    compiled. A hit holds nothing, so ranks load side by side.
    """

    def __init__(self, folder: Path, name: str, lock: Path) -> None:
        self._folder, self._name, self._lock = folder, name, lock
        self.compiling = ExitStack()

    def _path(self, key: Any) -> Path:
        identity = repr((key, numba.__version__, sys.implementation.cache_tag))
        return self._folder / f"{self._name}.{hashlib.sha256(identity.encode()).hexdigest()[:24]}"

    def _read(self, key: Any) -> Any:
        """Returns what is saved under `key`, or None if its file is missing or damaged."""
        with suppress(OSError):
            content = self._path(key).read_bytes()
            digest, payload = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
            if hashlib.sha256(payload).digest() == digest:
                saved_key, data = pickle.loads(payload)
                return data if saved_key == key else None
        return None

    def load(self, key: Any) -> Any:
        if (data := self._read(key)) is None:
            self.compiling.enter_context(one_at_a_time(self._lock))
            if (data := self._read(key)) is not None:  # Another rank has just compiled it.
                self.compiling.close()
        return data

    def save(self, key: Any, data: Any) -> None:
        # This is undocumented, so it is imported where `cache` can catch its absence.
        from numba.core.serialize import dumps

        payload = dumps((key, data))
        with suppress(OSError):  # On a full disk, the kernel is compiled again next time.
            publish(self._path(key), hashlib.sha256(payload).digest() + payload)
