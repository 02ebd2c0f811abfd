"""Small rasters and polygons, written as GIS tools write them."""

import json
from pathlib import Path

import numpy as np
import rasterio
from rasterio.transform import from_origin

# 8 by 6 cells of size 1 from the origin, indexed [x, y].
FIELD = 130.0 + 10 * np.arange(8)[:, None] + np.arange(6)
NORTH_UP = FIELD.T[::-1]
CORNER = np.arange(48).reshape(6, 8) == 0


def write_raster(
    path, values=NORTH_UP, crs="EPSG:32633", transform=None, finish=None, driver="GTiff", **options
):
    bands = np.reshape(values, (-1, *values.shape[-2:]))
    count, rows, columns = bands.shape
    transform = transform or from_origin(0, rows, 1, 1)
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
        rasterio.open(
            path, "w", driver, columns, rows, count, crs, transform, bands.dtype, **options
        ) as file,
    ):
        file.write(bands)
        if finish:
            finish(file)
    return str(path)


def write_in_degrees(path, function, west, north, step, shape):
    """A function of longitude and latitude."""
    rows, columns = np.indices(shape) + 0.5
    values = function(west + step * columns, north - step * rows) + 0 * rows
    return write_raster(path, values, "EPSG:4326", from_origin(west, north, step, step))


def write_boxes(path, boxes, crs="EPSG:4326"):
    """(west, south, east, north) by class."""
    import pyogrio
    import shapely

    shapes = [shapely.box(*each) for each in boxes.values()]
    if path.endswith(".geojson"):
        features = [
            {"type": "Feature", "properties": {"class": k}, "geometry": shape.__geo_interface__}
            for k, shape in zip(boxes, shapes, strict=True)
        ]
        Path(path).write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    else:
        columns = [np.array(list(boxes))], ["class"]
        pyogrio.raw.write(path, shapely.to_wkb(shapes), *columns, geometry_type="Polygon", crs=crs)
    return path


def like(entry, species=None, end=0, **domain):
    """A case whose domain is like the map m, and which starts as that map."""
    return {
        "maps": {"m": entry},
        "species": species or {"u": {"initial": "m"}},
        "domain": {"like": "m", **domain},
        "time": {"end": end},
    }


def on(entry, **domain):
    """A case on a domain of its own, which starts as the map m."""
    return {
        "maps": {"m": entry},
        "species": {"u": {"initial": "m"}},
        "domain": domain,
        "time": {"end": 0},
    }
