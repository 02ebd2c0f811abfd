"""This module writes one HDF5 file from all ranks.

Rank 0 lays the file out and reserves its space, so a full disk is met by one rank and not inside a
collective call. Then the ranks fill in their parts: at once through MPI-IO, or in turn if h5py is
serial. The file is the same either way.
"""

import errno
import math
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from parsim.array_types import Array, Region
from parsim.parallel.collective import Comm, failing_together, on_root
from parsim.storage import files

# For each dataset's name, this holds a rank's flat values and the region that they cover.
Parts = Mapping[str, tuple[Array, Region]]
_BYTES_PER_CALL = 1 << 28  # MPI-IO fails on 2 GB in one call, so calls stay well under that.
_METADATA_BYTES = 1 << 17  # This much room is reserved for HDF5's own structures.


def is_parallel() -> bool:
    import h5py

    return bool(h5py.get_config().mpi) and not os.environ.get("PARSIM_SERIAL_HDF5")


def write(
    path: Path, comm: Comm, shape: tuple[int, ...], parts: Parts, describe: Callable[[Any], None]
) -> None:
    """Writes a dataset of the whole grid's `shape` for each of `parts`. All ranks call together.

    `describe` is called with the open file on rank 0, to add attributes and small datasets.
    """
    draft = comm.bcast(files.draft_for(path))

    def publish() -> None:
        with files.writing(path):
            files.publish(draft, path)

    try:
        on_root(comm, lambda: _lay_out(draft, path, shape, parts, describe))
        if comm.size > 1 and is_parallel():
            _fill_together(draft, comm, parts)
        else:
            _fill_in_turn(draft, path, comm, parts)
        on_root(comm, publish)
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                draft.unlink()


def _reserve(path: Path, size: int) -> None:
    # Where a file system cannot do this, the C library reads and writes each block, in place.
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(descriptor, 0, size)
    except OSError as error:
        # musl and ZFS cannot reserve space at all, and the write goes ahead without.
        if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL, errno.ENOSYS):
            raise
    finally:
        os.close(descriptor)


def _lay_out(
    draft: Path, path: Path, shape: tuple[int, ...], parts: Parts, describe: Callable[[Any], None]
) -> None:
    """Creates the draft with all its datasets, but without their values."""
    import h5py

    with files.writing(path):
        # HDF5 can crash if a write fails, so first make sure that there is room.
        _reserve(draft, _METADATA_BYTES + 8 * (sum(shape) + len(parts) * math.prod(shape)))
        # From format 1.8 on, HDF5 keeps checksums of its own structures.
        with h5py.File(draft, "w", libver=("v108", "v108"), locking=False) as file:
            for name in parts:
                layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
                file.create_dataset(name, shape, "<f8", dcpl=layout, track_times=False)
            describe(file)
        _reserve(draft, draft.stat().st_size)


def _shaped(values: Array, region: Region) -> Array:
    return values.reshape([part.stop - part.start for part in region])


def _fill_in_turn(draft: Path, path: Path, comm: Comm, parts: Parts) -> None:
    import h5py

    for turn in range(comm.size):
        with failing_together(comm), files.writing(path):
            if comm.rank == turn:
                with h5py.File(draft, "r+", locking=False) as file:
                    for name, (values, region) in parts.items():
                        file[name].write_direct(_shaped(values, region), dest_sel=region)
                    os.fsync(file.id.get_vfd_handle())


def _fill_together(draft: Path, comm: Comm, parts: Parts) -> None:
    import h5py

    with h5py.File(draft, "r+", driver="mpio", comm=comm) as file:
        for name, (values, region) in parts.items():
            dataset, local = file[name], _shaped(values, region)
            rows = comm.allgather((len(local), local[0].nbytes))
            # Every rank must make the same number of calls, and none with an empty selection.
            calls = min(
                min(n for n, _ in rows), 1 + max(n * size for n, size in rows) // _BYTES_PER_CALL
            )
            edges = np.linspace(0, len(local), calls + 1).astype(int)
            for low, high in zip(edges, edges[1:], strict=False):
                window = (slice(region[0].start + low, region[0].start + high), *region[1:])
                with dataset.collective:
                    dataset[window] = local[low:high]
        file.flush()


def read_into(dataset: Any, values: Array, region: Region) -> None:
    dataset.read_direct(_shaped(values, region), source_sel=region)
