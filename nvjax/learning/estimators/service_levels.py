"""Service levels: their checks, their costs, and orders that rise with them."""

from typing import Any

import numpy as np

from nvjax.core.arrays import Floats
from nvjax.core.checks import finite_array


def checked_levels(service_level: Any) -> Floats:
    """The caller's `service_level`, as an array with no axis or with one."""
    levels = finite_array("service_level", service_level).copy()
    if levels.ndim > 1 or not levels.size:
        raise ValueError(
            f"service_level must be a number or a list of one or more, but is {service_level!r}."
        )
    outside = levels[(levels <= 0) | (levels >= 1)]
    if outside.size:
        raise ValueError(
            f"service_level must be between 0 and 1, such as 0.95, but has {outside[0]:g}."
        )
    distinct, counts = np.unique(levels, return_counts=True)
    if counts.max() > 1:
        raise ValueError(f"service_level has {distinct[counts.argmax()]:g} more than once.")
    return levels


def shortage_cost_at(level: float) -> float:
    """The shortage cost at which the best order meets this service level, if holding costs 1."""
    return level / (1 - level)


def uncrossed(orders: Floats, levels: Floats) -> Floats:
    """Each row of `orders`, rearranged so that a higher level never has a lower order.

    All levels have the same holding cost, so this never raises their summed cost on any demand.
    """
    rank = np.argsort(np.argsort(levels))
    return np.sort(orders, axis=1)[:, rank]
