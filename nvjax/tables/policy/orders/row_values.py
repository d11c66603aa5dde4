"""What a rule gives for some rows."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from nvjax.core.arrays import Flags, Floats, Integers
from nvjax.tables.demand.keys import Key
from nvjax.tables.features.cleaning.findings import CappedSale
from nvjax.tables.messages import Message


@dataclass
class RowValues:
    """Each array has an entry for each row, and NaN where there is no value.

    Attributes:
        quantile: The rule's quantile of demand. Without a lead time, that is the order.
        closed: Whether a column marks the row as closed, or it lies in a closure of all series.
        lowest_demand: The series' lowest past demand, for an open row that is still to come.
        highest_demand: Its highest.
        formula: For a score, the formula's order.
        recent_mean: For a score with a lead time, the mean demand over the formula's periods.
        recent_variance: Its variance.
        overall_mean: The mean of all past demand, likewise.
        overall_variance: Its variance.
    """

    quantile: Floats
    closed: Flags
    lowest_demand: Floats
    highest_demand: Floats
    formula: Floats
    recent_mean: Floats
    recent_variance: Floats
    overall_mean: Floats
    overall_variance: Floats

    @classmethod
    def blank(cls, rows: int) -> "RowValues":
        """Open rows without any value."""
        names = [field.name for field in fields(cls) if field.name != "closed"]
        return cls(closed=np.zeros(rows, bool), **{name: np.full(rows, np.nan) for name in names})

    def write(self, rows: Integers, part: "RowValues") -> None:
        """Put the values of `part` at these rows."""
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(part, field.name)


class BatchValues(NamedTuple):
    """The values of some series' `rows`; the features of each one's last row; and its messages.

    `capped` has the one-off sales among their demand since the saved history.
    """

    rows: Integers
    values: RowValues
    last_features: dict[Key, Floats]
    said: dict[Key, list[Message]]
    capped: tuple[CappedSale, ...] = ()
