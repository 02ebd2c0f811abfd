"""Reads a map from a PNG picture."""

from pathlib import Path

import numpy as np

from parsim.inputs.maps.raster import Raster

_PIXEL_BYTES = 18  # in the image and its conversions


def read(path: Path) -> Raster:
    """Reads grey levels, palette numbers or a colour's brightness. Transparent is no data."""
    from PIL import Image

    with Image.open(path) as image:
        is_grey = image.mode == "P" and not np.ptp(np.asarray(image.convert("RGB")), axis=2).any()
        as_stored = image.mode in ("L", "P", "F") or image.mode.startswith("I")
        values = np.array(image if as_stored and not is_grey else image.convert("L"), np.float32)
        if image.mode.startswith("I"):
            values[values == image.info.get("transparency")] = np.nan
        elif "A" in image.mode or "transparency" in image.info:
            values[np.asarray(image.convert("RGBA"))[..., 3] == 0] = np.nan
    return Raster.north_up(values, reading_bytes=_PIXEL_BYTES * values.size)
