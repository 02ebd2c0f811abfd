"""This module writes the metadata that tells GDAL, xarray and QGIS where a grid lies on Earth."""

from typing import Any
from xml.etree import ElementTree

from parsim.inputs import place
from parsim.model.case import Case, Domain


def is_placed(domain: Domain) -> bool:
    return bool(domain.place and domain.place.crs)


def edges(domain: Domain, axis: int) -> tuple[float, float]:
    """Returns the outer edges along an axis of the pixels, which are centred on the points."""
    low = domain.bounds[axis][0] - domain.nodes * domain.spacing[axis] / 2
    return low, low + domain.shape[axis] * domain.spacing[axis]


def axis_attributes(axis: int, units: str) -> dict[str, str]:
    """Returns the attributes that the CF conventions give a coordinate."""
    name = "xyz"[axis]
    known = {"standard_name": f"projection_{name}_coordinate", "units": units}
    return {"axis": name.upper(), **(known if units and axis < 2 else {})}


def _transposed_transform(domain: Domain) -> str:
    """Returns GDAL's geotransform for arrays indexed [x, y], whose rows run east and columns
    north.
    """
    (west, _), (south, _), (dx, dy) = edges(domain, 0), edges(domain, 1), domain.spacing[:2]
    return " ".join(map(repr, (west, 0.0, dx, south, dy, 0.0)))


def _set(item: Any, attributes: dict[str, Any]) -> None:
    import h5py
    import numpy as np

    for key, value in attributes.items():
        if isinstance(value, str):  # netCDF readers take a fixed-length string as text.
            value = np.array(encoded := value.encode(), h5py.string_dtype("utf-8", len(encoded)))
        item.attrs[key] = value


def describe_snapshot(file: Any, case: Case, fields: list[str]) -> None:
    """Adds the CF grid mapping.

    GDAL would take CF's x for the last axis. So the standard names go on copies of the two
    coordinates, which leaves it to follow the transform.
    """
    domain, mapping = case.domain, case.free_name("crs")
    assert domain.place
    copies = [case.free_name(name) for name in ("easting", "northing")]
    for axis, (name, copy) in enumerate(zip(case.axis_names, copies, strict=False)):
        file.create_dataset(copy, data=file[name][:], track_times=False)
        file[copy].dims[0].attach_scale(file[name])
        _set(file[copy], axis_attributes(axis, domain.place.units))
        _set(file[name], {"units": domain.place.units, "long_name": copy})
    transform = {"GeoTransform": _transposed_transform(domain)} if domain.ndim == 2 else {}
    file.create_dataset(mapping, data=0, track_times=False)
    _set(file[mapping], place.cf_attributes(domain.place.model_crs) | transform)
    for name in fields:
        _set(file[name], {"grid_mapping": mapping, "coordinates": " ".join(copies)})
    _set(file, {"Conventions": "CF-1.8"})


def gdal_sidecar(domain: Domain, fields: list[str]) -> str:
    """Returns the .aux.xml for GDAL's HDF5 driver, which opens .h5 files and knows nothing of
    CF.
    """
    assert domain.place
    add, root = ElementTree.SubElement, ElementTree.Element("PAMDataset")
    for node in (
        root,
        *(add(add(root, "Subdataset", name=f"//{n}"), "PAMDataset") for n in fields),
    ):
        add(node, "SRS").text = domain.place.model_crs
        add(node, "GeoTransform").text = _transposed_transform(domain).replace(" ", ", ")
    return ElementTree.tostring(root, "unicode") + "\n"
