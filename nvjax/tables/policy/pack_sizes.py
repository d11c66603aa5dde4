"""Rounding orders to whole units or packs."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from nvjax.core.arrays import Flags, Floats
from nvjax.learning.stock.ordering import PackSteps
from nvjax.tables.amounts import PACK_SIZE, Amount, AmountKind, columns_among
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

    size: Amount | None = None
    direction: str | None = None

    def __post_init__(self) -> None:
        if self.size is not None:
            object.__setattr__(self, "size", PACK_SIZE.checked(self.size))
        if self.direction not in (None, *LIFTS):
            raise TableError(f"--round is nearest, up or down, not {quote(self.direction)}")

    def over(self, saved: "Packs") -> "Packs":
        """These packs, with what they leave open taken from those that a policy has `saved`."""
        return Packs(self.size or saved.size, self.direction or saved.direction)

    @property
    def kinds(self) -> dict[str, AmountKind]:
        """The column of the sizes, if there is one."""
        return columns_among({PACK_SIZE: self.size})

    def steps(self, table: pd.DataFrame, needed: Flags | bool = True) -> PackSteps | None:
        """The arithmetic of the rounding in each row; None if none was asked for."""
        if self.size is None and self.direction is None:
            return None
        sizes = np.nan_to_num(PACK_SIZE.in_rows(self.size or 1.0, table, needed), nan=1.0)
        return PackSteps(size=sizes, lift=LIFTS[self.direction or "nearest"])


def rounded(orders: Floats, steps: PackSteps | None) -> Floats:
    """`orders` in whole packs, with halves rounded up; unchanged without `steps`."""
    if steps is None:
        return orders
    with np.errstate(invalid="ignore"):
        return np.asarray(np.round(steps.round(orders), PACK_DECIMALS))
