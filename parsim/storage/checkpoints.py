"""This module writes and reads checkpoints, which hold all that a run needs to go on.

Their checksums do not depend on the number of ranks, so any split can verify them.
"""

import hashlib
import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from parsim.array_types import Array, Region
from parsim.errors import RunError
from parsim.fields import random
from parsim.inputs.files import open_hdf5
from parsim.model.case import Case
from parsim.parallel.collective import Comm, failing_together, on_root
from parsim.regions import slabs
from parsim.schedule import reached
from parsim.storage import hdf5
from parsim.storage.folder import FORMAT_VERSION, RunFolder, check_version

_CELLS_AT_ONCE = 1 << 15  # The temporaries for this many cells stay in the processor's cache.


class Damaged(RunError):
    """The file is not as it was written."""


@dataclass(frozen=True)
class Progress:
    """The record of a checkpoint, but for its checksums. checkpoints.md lists the keys."""

    time: float
    steps: int
    snapshots: int
    controller: dict[str, Any]
    identity: dict[str, Any]


def _checksum(values: Array, region: Region, shape: tuple[int, ...]) -> int:
    """Returns this rank's share of Σ mix(bits + GOLDEN·(index + 1)), summed over the whole grid."""
    words = values.view(np.uint64).reshape([part.stop - part.start for part in region])
    total = 0
    for rows, piece in slabs(region, _CELLS_AT_ONCE):
        index = np.ravel_multi_index(np.ix_(*(np.arange(p.start, p.stop) for p in piece)), shape)
        total += int(random.mix(words[rows] + random.GOLDEN * (index + 1).astype(np.uint64)).sum())
    return total


def _checksums(comm: Comm, shape: tuple[int, ...], parts: hdf5.Parts) -> dict[str, str]:
    return {
        name: f"{comm.allreduce(_checksum(*part, shape)) % 2**64:016x}"
        for name, part in parts.items()
    }


def write(
    path: Path, comm: Comm, shape: tuple[int, ...], parts: hdf5.Parts, progress: Progress
) -> None:
    record = json.dumps({**asdict(progress), "checksums": _checksums(comm, shape, parts)}).encode()

    def describe(file: Any) -> None:
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["time"] = progress.time
        file.attrs["step"] = progress.steps
        file.attrs["record_sha256"] = np.bytes_(hashlib.sha256(record).hexdigest())
        file.create_dataset("record", data=np.frombuffer(record, np.uint8), track_times=False)

    hdf5.write(path, comm, shape, parts, describe)


def _record(path: Path) -> dict[str, Any]:
    try:
        with open_hdf5(path) as file:
            check_version(path, int(file.attrs["format_version"]))
            record, digest = file["record"][:].tobytes(), file.attrs["record_sha256"].decode()
    except (OSError, KeyError, ValueError, RuntimeError):
        raise Damaged(
            f"the checkpoint {path} is damaged: it is cut short or cannot be opened"
        ) from None
    if hashlib.sha256(record).hexdigest() != digest:
        raise Damaged(f"the checkpoint {path} is damaged: its record fails its checksum")
    return json.loads(record)


def read_progress(path: Path) -> Progress:
    record = _record(path)
    del record["checksums"]
    return Progress(**record)


def is_finished(folder: RunFolder, case: Case) -> bool:
    """Returns whether the run has come to the case's end, or an event has ended it."""
    try:
        progress = read_progress(folder.checkpoints()[-1])
    except (IndexError, Damaged):
        return False
    was_ended = progress.controller.get("events", {}).get("stopped_by")
    return reached(progress.time, case.time.end) or bool(was_ended)


def read_into(path: Path, comm: Comm, shape: tuple[int, ...], parts: hdf5.Parts) -> None:
    """Fills each rank's `parts` from a checkpoint. Raises `Damaged` on all ranks if it is bad."""
    expected = on_root(comm, lambda: _record(path)["checksums"])
    with failing_together(comm):
        try:
            with open_hdf5(path) as file:
                for name, part in parts.items():
                    hdf5.read_into(file[name], *part)
        except (OSError, KeyError, ValueError, RuntimeError):
            raise Damaged(f"the checkpoint {path} is damaged: its fields cannot be read") from None
    for name, found in _checksums(comm, shape, parts).items():
        if found != expected[name]:
            raise Damaged(f"the checkpoint {path} is damaged: {name} fails its checksum")
