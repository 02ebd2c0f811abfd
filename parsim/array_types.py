"""This module names the array types that every package uses."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
# A region is a box of cells, given as one slice for each axis.
Region = tuple[slice, ...]
