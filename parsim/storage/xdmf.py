"""This module writes run.xdmf, which shows the snapshots in ParaView.

XDMF's regular meshes take the last index as x, and ours is the first. So the mesh is given point by
point, in mesh.h5, and the snapshots are read as they are. In 3D that order of axes is left-handed,
which turns cells inside out. So there everything is read through views that run backward along x.
"""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree

import numpy as np

from parsim.model.case import Case
from parsim.storage import files, hdf5, snapshots
from parsim.storage.folder import RunFolder

if TYPE_CHECKING:
    from parsim.parallel.block import Block


def write_mesh(path: Path, block: "Block", work: np.ndarray) -> None:
    """Writes the coordinates of every point. `work` is work space for at least one field."""
    domain, parts = block.domain, {}
    for axis, part in enumerate(block.region):
        field = work[axis] if axis < len(work) else np.empty(block.size)
        field.reshape(block.shape)[:] = block.along(axis, domain.coordinates(axis, part))
        parts["xyz"[axis]] = field, block.region

    def describe(file: Any) -> None:
        for name in "xyz"[domain.ndim :]:
            file.create_dataset(name, domain.shape, "<f8", track_times=False)  # Zeros take no room.

    hdf5.write(path, block.comm, domain.shape, parts, describe)


def _write_views(path: Path, shape: tuple[int, ...], sources: Sequence[tuple[str, str]]) -> None:
    """Writes a file whose virtual dataset N is source N with its planes reversed.

    Each source is a file and a name in it.
    """
    import h5py

    here, there = h5py.h5s.create_simple(shape), h5py.h5s.create_simple(shape)
    with h5py.File(content := io.BytesIO(), "w", libver=("v110", "v110")) as file:
        for number, (source, name) in enumerate(sources):
            layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            for plane in range(shape[0]):
                for space, start in ((here, plane), (there, shape[0] - 1 - plane)):
                    space.select_hyperslab((start, 0, 0), (1, 1, 1), block=(1, *shape[1:]))
                layout.set_virtual(here, source.encode(), name.encode(), there)
            h5py.h5d.create(file.id, b"%d" % number, h5py.h5t.IEEE_F64LE, here, dcpl=layout)
    with files.replacing(path) as draft:
        draft.write_bytes(content.getvalue())


def write_index(folder: RunFolder, case: Case, times: Mapping[str, float]) -> None:
    """Writes run.xdmf. `times` gives the time of each snapshot by its file name."""
    add = ElementTree.SubElement
    size = " ".join(map(str, (1, 1, *case.domain.shape)[-3:]))
    names = [*case.fields, *([] if case.domain.habitat is None else [case.free_name("habitat")])]

    views: dict[tuple[str, str], int] = {}

    def data(parent: ElementTree.Element, file: str, name: str) -> None:
        if case.domain.ndim == 3:
            file, name = folder.views.name, str(views.setdefault((file, name), len(views)))
        item = add(
            parent, "DataItem", Dimensions=size, NumberType="Float", Precision="8", Format="HDF"
        )
        item.text = f"{file}:/{name}"

    root = ElementTree.Element("Xdmf", Version="2.0")
    series = add(
        add(root, "Domain"), "Grid", Name="run", GridType="Collection", CollectionType="Temporal"
    )
    for file, time in times.items():
        grid = add(series, "Grid", Name="fields", GridType="Uniform")
        add(grid, "Time", Value=repr(time))
        add(grid, "Topology", TopologyType="3DSMesh", Dimensions=size)
        geometry = add(grid, "Geometry", GeometryType="X_Y_Z")
        for axis in "xyz":
            data(geometry, folder.mesh.name, axis)
        for name in names:
            attribute = add(grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node")
            data(attribute, f"snapshots/{file}", snapshots.ascii_path(case, name))
    if views:
        _write_views(folder.views, case.domain.shape, list(views))
    ElementTree.indent(root)
    files.write_text(
        folder.xdmf, ElementTree.tostring(root, "unicode", xml_declaration=True) + "\n"
    )
