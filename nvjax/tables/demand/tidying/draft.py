"""A table on its way to being tidy. Each step of tidying reads and changes one `Draft`."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nvjax.core.arrays import Dates, Flags
from nvjax.tables.amounts import AmountColumns
from nvjax.tables.columns import as_dates, get_column, matching_columns
from nvjax.tables.demand.keys import Key
from nvjax.tables.demand.periods import Clock, learn_clock
from nvjax.tables.demand.tidying.shape import TableShape
from nvjax.tables.messages import Message, Tell


class Trained(NamedTuple):
    """What a policy knows that helps to read a later table.

    Attributes:
        keys: Its series.
        selling: Those of them that have a demand in most periods.
        columns: The columns that ordering needs.
        past_columns: The columns that it reads only in past periods.
        clock: Its periods.
    """

    keys: list[Key]
    selling: set[Key]
    columns: tuple[str, ...]
    past_columns: tuple[str, ...]
    clock: Clock | None


@dataclass
class Draft:
    """The table so far, and its conventions.

    Attributes:
        trained: None for a training table, whose conventions are found. A later table obeys them.
        reshaped: Whether rows were merged or split. If not, the table starts with the rows that
            were given, in their order.
        last_date: The last date for which it says anything about sales.
        matched_on: The columns on which side tables have been joined.
        amounts: The columns that must hold a valid cost, pack size or the like.
        filled_rows: How many of the last rows were added for absent periods.
        partial_periods: The starts of the periods that a log covers only in part.
    """

    frame: pd.DataFrame
    shape: TableShape
    tell: Tell
    trained: Trained | None = None
    reshaped: bool = False
    last_date: datetime | None = None
    matched_on: set[str] = field(default_factory=set)
    amounts: AmountColumns = field(default_factory=dict)
    filled_rows: int = 0
    partial_periods: Dates = field(default_factory=lambda: np.zeros(0, "datetime64[s]"))

    @property
    def is_filled(self) -> Flags:
        """The rows of a later table that were added for absent periods."""
        return np.arange(len(self.frame)) >= len(self.frame) - self.filled_rows

    @property
    def is_training(self) -> bool:
        """Whether the conventions are still to be found."""
        return self.trained is None

    def learn(self, **conventions: Any) -> None:
        """Record conventions that the table has shown."""
        self.shape = self.shape.model_copy(update=conventions)

    def has(self, name: str | None) -> bool:
        """Whether the table has such a column."""
        return name is not None and bool(matching_columns(self.frame, name))

    def has_demand(self) -> bool:
        """Whether any row has a demand."""
        target = self.shape.target
        return self.has(target) and bool(self.frame[target].notna().any())

    @property
    def date(self) -> str:
        """The name of the date column, for the steps that need one."""
        assert self.shape.date is not None
        return self.shape.date

    def dates(self) -> Dates:
        """The date of each row."""
        return as_dates(get_column(self.frame, self.date))

    def is_all_past(self) -> bool:
        """Whether the tidy table ends with its last demand, and so has no period to order for."""
        return self.last_date is not None and self.last_date >= self.dates().max().item()

    def clock(self) -> Clock:
        """The table's periods."""
        if self.shape.clock is None:
            known = self.trained and self.trained.clock
            self.learn(clock=known or learn_clock(self.dates()))
        assert self.shape.clock is not None
        return self.shape.clock

    def note(self, text: str) -> None:
        """Tell the user what was done."""
        self.tell(Message("note", text))

    def warn(self, text: str) -> None:
        """Ask the user to check something."""
        self.tell(Message("warning", text))
