"""This module writes snapshots, which hold the fields at one time and open in xarray as they
are.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from parsim.array_types import Array
from parsim.errors import InputError
from parsim.inputs.files import open_hdf5
from parsim.model.case import Case
from parsim.storage import files, georeference, hdf5
from parsim.storage.folder import FORMAT_VERSION, check_version, sidecar_of

if TYPE_CHECKING:
    from parsim.fields.landscape import Landscape


def ascii_path(case: Case, name: str) -> str:
    """Returns a path to a field for readers that take only ASCII names, as VTK's does."""
    return name if name.isascii() else f"by_number/{case.fields.index(name)}"


def write(
    path: Path,
    landscape: "Landscape",
    fields: dict[str, Array],
    time: float,
    labels: dict[str, Any] | None = None,
) -> None:
    """Writes a snapshot from this rank's flat `fields`. All ranks must call together.

    A state that is no part of a run has `labels`, which become attributes.
    """
    case, block = landscape.case, landscape.block
    domain = case.domain
    if landscape.inside is not None:
        fields = {**fields, case.free_name("habitat"): landscape.inside}

    def describe(file: Any) -> None:
        import h5py

        for name in fields:
            if not name.isascii() and name in case.fields:
                file[ascii_path(case, name)] = h5py.SoftLink(f"/{name}")
        if landscape.inside is not None:
            file[case.free_name("habitat")].attrs["is_habitat"] = 1
        file.attrs["time"] = time
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["bounds"] = np.ravel(domain.bounds)
        file.attrs["nodes"] = int(domain.nodes)
        file.attrs["periodic"] = [int(domain.is_periodic(axis)) for axis in range(domain.ndim)]
        for axis, name in enumerate(case.axis_names):
            scale = file.create_dataset(name, data=domain.coordinates(axis), track_times=False)
            scale.make_scale(name)
            for field in fields:
                file[field].dims[axis].attach_scale(scale)
        file.attrs.update(labels or {})
        if not labels and (date := case.time.date(time)):
            file.attrs["date"] = np.bytes_(date)
        if georeference.is_placed(domain):
            georeference.describe_snapshot(file, case, list(fields))
        if georeference.is_placed(domain) and domain.ndim == 2:
            files.write_text(sidecar_of(path), georeference.gdal_sidecar(domain, list(fields)))

    parts = {name: (values, block.region) for name, values in fields.items()}
    hdf5.write(path, block.comm, domain.shape, parts, describe)


def time_of(path: Path) -> float:
    try:
        with open_hdf5(path) as file:
            check_version(path, int(file.attrs["format_version"]))
            return float(file.attrs["time"])
    except (OSError, KeyError) as error:
        raise InputError(
            f"{path}: the snapshot cannot be read ({error}). Remove or restore it."
        ) from None
