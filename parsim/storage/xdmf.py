"""run.xdmf, which shows the snapshots in ParaView.

XDMF's regular meshes take the last index as x, and ours is the first. So the mesh is given point by
point, in mesh.h5, and the snapshots are read as they are.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree

import numpy as np

from parsim.case.model import Case
from parsim.storage import files, hdf5, snapshots

if TYPE_CHECKING:
    from parsim.grid.block import Block


def write_mesh(path: Path, block: "Block", work: np.ndarray) -> None:
    """`work` holds at least one field; further ones are allocated if the axes need them."""
    domain, parts = block.domain, {}
    for axis, part in enumerate(block.region):
        field = work[axis] if axis < len(work) else np.empty(block.size)
        field.reshape(block.shape)[:] = block.along(axis, domain.coordinates(axis, part))
        parts["xyz"[axis]] = field, block.region

    def describe(file: Any) -> None:
        for name in "xyz"[domain.ndim :]:
            file.create_dataset(name, domain.shape, "<f8", track_times=False)  # zeros take no room

    hdf5.write(path, block.comm, domain.shape, parts, describe)


def write_index(path: Path, case: Case, times: Mapping[str, float]) -> None:
    """`times` is by the snapshots' file names."""
    add = ElementTree.SubElement
    size = " ".join(map(str, (1, 1, *case.domain.shape)[-3:]))
    names = [*case.names, *([] if case.domain.habitat is None else [case.free_name("habitat")])]

    def data(parent: ElementTree.Element, location: str) -> None:
        item = add(
            parent, "DataItem", Dimensions=size, NumberType="Float", Precision="8", Format="HDF"
        )
        item.text = location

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
            data(geometry, f"mesh.h5:/{axis}")
        for name in names:
            attribute = add(grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node")
            data(attribute, f"snapshots/{file}:/{snapshots.ascii_path(case, name)}")
    ElementTree.indent(root)
    files.write_text(path, ElementTree.tostring(root, "unicode", xml_declaration=True) + "\n")
