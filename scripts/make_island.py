"""Generates the synthetic terrain of the bundled island case: hills, a lake and an islet."""

from pathlib import Path

import numpy as np

x, y = np.meshgrid(np.arange(120) + 0.5, np.arange(80)[::-1] + 0.5)
# centre x, centre y, width, height
hills = [
    (35, 35, 20, 380),
    (65, 48, 17, 520),
    (85, 28, 14, 330),
    (108, 66, 6, 330),
    (50, 33, 6, -620),
]
height = sum(top * np.exp(-((x - a) ** 2 + (y - b) ** 2) / w**2) for a, b, w, top in hills) - 130
height += 28 * np.sin(x / 3.1 + np.sin(y / 5)) * np.cos(y / 3.7)
np.savetxt(
    Path(__file__).parent.parent / "parsim/cases/examples/island.asc",
    np.where(height > 0.05, height, -9999).round(1),
    fmt="%g",
    header="ncols 120\nnrows 80\nxllcorner 0\nyllcorner 0\ncellsize 1\nNODATA_value -9999",
    comments="",
)
