"""The types of NumPy arrays, and the rounding of their lengths. This module loads no JAX."""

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


def rounded_up(count: int, step: int) -> int:
    """The smallest multiple of `step` that is at least `count`."""
    return count + -count % step
