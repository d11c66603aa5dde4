"""Rounding orders to whole units or packs."""

import math
from dataclasses import dataclass

import numpy as np

from nvjax.core.arrays import Floats
from nvjax.learning.stock.ordering import PackSteps
from nvjax.tables.errors import TableError, quote

# Within this share of a pack, an order is a whole number of packs and the rest is solver noise.
WHOLE = 1e-6
# What each direction adds to a number of packs before it is rounded down.
LIFTS = {"nearest": 0.5 + WHOLE, "up": 1 - WHOLE, "down": WHOLE}
# Keeps three packs of 0.1 from being written as 0.30000000000000004.
PACK_DECIMALS = 12


@dataclass(frozen=True)
class Packs:
    """How to round. A size alone rounds to the nearest pack, and a direction alone to units."""

    size: float | None = None
    direction: str | None = None

    def __post_init__(self) -> None:
        if self.size is not None and not 0 < self.size < math.inf:
            raise TableError(f"--pack must be a positive number, not {self.size}")
        if self.direction not in (None, *LIFTS):
            raise TableError(f"--round is nearest, up or down, not {quote(self.direction)}")

    @property
    def steps(self) -> PackSteps | None:
        """The arithmetic of the rounding; None if none was asked for."""
        if self.size is None and self.direction is None:
            return None
        return PackSteps(size=float(self.size or 1.0), lift=LIFTS[self.direction or "nearest"])

    def round(self, orders: Floats) -> Floats:
        """`orders` in whole packs, with halves rounded up; unchanged if nothing was asked for."""
        if self.steps is None:
            return orders
        with np.errstate(invalid="ignore"):
            return np.asarray(np.round(self.steps.round(orders), PACK_DECIMALS))
