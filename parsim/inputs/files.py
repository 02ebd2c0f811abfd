"""The files that a case reads, with those that GIS formats keep beside them."""

import hashlib
import re
import time
from collections.abc import Hashable
from pathlib import Path
from typing import Any

# These take the place of a file's ending, or follow it. The first few hold values.
_WITH_VALUES = (".dbf", ".hdr", ".gri", ".sgrd", ".rdc")
_IN_PLACE = (*_WITH_VALUES, ".shx", ".cpg", ".prj", ".tfw", ".tifw", ".pgw", ".wld")
_FOLLOWING = (".aux.xml", ".msk", ".hdr")

# A file system's clock may tick this seldom, so two writes within so many seconds can look alike.
_CLOCK_TICK = 2.0


def stamp(*paths: Path) -> Hashable:
    """Returns a key for a cache of what was read from these files. It changes when they do."""
    found = [path.stat() for path in paths]
    if any(abs(time.time() - each.st_ctime) < _CLOCK_TICK for each in found):
        return object()
    return tuple((each.st_ino, each.st_size, each.st_mtime_ns, each.st_ctime_ns) for each in found)


def companions(path: Path, renamed: str = "") -> dict[str, Path]:
    """Returns the files that go with this one, by the names that they take beside a copy of it."""
    copy, found = Path(renamed or path.name), {}
    for stem, new, endings in ((path.stem, copy.stem, _IN_PLACE), (path.name, copy, _FOLLOWING)):
        for ending in endings:
            for beside in (path.with_name(stem + each) for each in (ending.upper(), ending)):
                if beside != path and beside.is_file():
                    found[f"{new}{ending}"] = beside
    return found


def companion(path: Path, *endings: str) -> Path | None:
    return next((each for name, each in companions(path).items() if name.endswith(endings)), None)


def open_hdf5(path: Path) -> Any:
    """Opens an HDF5 file to read. It takes no lock, which a cluster's file system may lack."""
    import h5py

    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking flag" not in str(error):
            raise
        return h5py.File(path, "r")  # this process has it open already, as through xarray


def content_name(path: Path) -> str:
    """Returns the name of a file's copy in a run, which follows its content."""
    digest = hashlib.sha256()
    for each in filter(None, (path, *(companion(path, ending) for ending in _WITH_VALUES))):
        with each.open("rb") as file:
            hashlib.file_digest(file, lambda: digest)
    return digest.hexdigest()[:16] + (path.suffix if re.fullmatch(r"\.\w+", path.suffix) else "")
