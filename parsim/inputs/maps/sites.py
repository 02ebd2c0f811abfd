"""Reads a table with a row for each site or record, such as a download from GBIF, as points."""

from dataclasses import replace

import numpy as np

from parsim.array_types import Array
from parsim.inputs.maps import layers
from parsim.inputs.maps.features import Features
from parsim.inputs.maps.request import MapFile
from parsim.inputs.tables.layout import Table


def read(table: Table, places: list[Array], crs: str, spec: MapFile) -> Features:
    """Returns a point at `places` [x or y, row] for each row. The rows are already selected."""
    import shapely

    shapes = shapely.points(*places)
    shapes[np.isnan(places).any(axis=0)] = None
    columns: dict[str, object] = {}
    if spec.attribute and spec.attribute != layers.EACH_ONE:
        column = table.find(spec.attribute)
        texts = [text for _, text in table.texts(column)]
        columns[spec.attribute] = texts if spec.as_labels else table.numbers(column)
    return layers.checked(shapes, columns, crs, replace(spec, rows=""))
