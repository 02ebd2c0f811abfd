"""The names of the array types that every package uses."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
# A box of cells, as one slice for each axis.
Region = tuple[slice, ...]
