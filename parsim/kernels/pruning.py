"""This module keeps the kernel cache small, by deleting what has gone unused.

An entry is either a generated source with its compiled files, or the folder for one version of
parsim's own kernels. A source's last use is kept as its access time, because Python would recompile
it if its modification time changed.
"""

import os
import shutil
import time
from contextlib import suppress
from pathlib import Path

_DAY = 86400.0
# A month covers a pause in a project, and the count bounds the files that a quota must allow.
_KEPT_DAYS, _KEPT_KERNELS = 30, 2000
_STAMP = "used"


def note_use(path: Path) -> None:
    """Records that a generated source, or a version's folder, was used just now."""
    with suppress(OSError):
        if path.is_dir():
            (path / _STAMP).touch()
        else:
            os.utime(path, ns=(time.time_ns(), path.stat().st_mtime_ns))


def prune(folder: Path) -> None:
    """Deletes unused entries, at most once a day.

    Whatever was used within the last day stays, since a run may still need it.
    """
    now, stamp = time.time(), folder / "pruned"
    with suppress(OSError):  # Another process may be pruning too.
        if stamp.exists() and now - stamp.stat().st_mtime < _DAY:
            return
        stamp.touch()
        sources = folder.glob("parsim_kernel_*.py")
        ages = sorted((now - path.stat().st_atime, path) for path in sources)
        stale = {
            path.stem
            for rank, (age, path) in enumerate(ages)
            if age > _DAY * (_KEPT_DAYS if rank < _KEPT_KERNELS else 1)
        }
        for pattern in ("", "__pycache__/", "numba/*/*/"):
            for path in folder.glob(pattern + "parsim_kernel_*"):
                if path.name.split(".")[0] in stale:
                    path.unlink()
        for version in folder.glob("numba/*/"):
            used = version / _STAMP if (version / _STAMP).exists() else version
            if now - used.stat().st_mtime > _KEPT_DAYS * _DAY:
                shutil.rmtree(version)
