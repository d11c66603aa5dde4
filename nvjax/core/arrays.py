"""Names for the types of NumPy arrays. Importing them does not load JAX."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]
Dates = NDArray[np.datetime64]
# An array of a `portable` function: NumPy's on a CPU, and otherwise JAX's.
Array: TypeAlias = Any
