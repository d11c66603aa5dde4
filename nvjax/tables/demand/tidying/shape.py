"""The conventions of a user's sales files. A policy saves them, and reads later files alike."""

import datetime
from collections.abc import Iterable
from typing import Literal, Self

import numpy as np
from pydantic import Field, NaiveDatetime, model_validator

from nvjax.core.arrays import Dates, Flags
from nvjax.tables.columns import name_key
from nvjax.tables.demand.periods import Clock
from nvjax.tables.demand.roles import ColumnRoles
from nvjax.tables.demand.tidying.fixed_columns import FixedColumn
from nvjax.tables.files.cells import Kind
from nvjax.tables.files.period_styles import PeriodStyle
from nvjax.tables.files.read_options import DateOrder, LogColumns
from nvjax.tables.saved import Saved

Per = Literal["row", "hour", "day", "week", "month"]
Absent = Literal["zero", "closed", "unknown"]
# What a column of plain numbers counts. The last two are written like 202307.
Numbering = Literal["day", "week", "month", "quarter", "year", "year and week", "year and month"]


class DayRange(Saved):
    """The days from `first` to `last`, both included."""

    first: datetime.date
    last: datetime.date

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.last < self.first:
            raise ValueError("last must not be before first")
        return self

    def __str__(self) -> str:
        return str(self.first) if self.first == self.last else f"{self.first}..{self.last}"

    def overlaps(self, starts: Dates, ends: Dates) -> Flags:
        """Whether it has any of the days from each of the `starts` to each of the `ends`."""
        starts_in_time = starts.astype("datetime64[D]") <= np.datetime64(self.last)
        return np.asarray(starts_in_time & (ends >= np.datetime64(self.first)))


class TableShape(ColumnRoles):
    """How a table of sales becomes a tidy one, whose columns have these roles.

    Attributes:
        product_columns: The columns that each hold one product's demand. The last of `by` then
            names the product.
        date_parts: The columns that make up the date, if there are several.
        date_order: How to read 01/02/2024 in a header or in a table that came without types.
        numbering: What the periods are, if they are written as plain numbers.
        period_styles: How the date column, or each of the `date_parts`, was written.
        utc_midnights: Whether late evening times are the next day's local midnight, saved in UTC.
        per: The period into which rows are summed.
        week_start: The weekday on which summed weeks start, if one was asked for; Monday is 0.
        count: Whether demand is the number of rows.
        absent: What a period without a row means.
        clock: The periods, if rows are summed into them, filled in or matched on them.
        slack: The seconds by which a whole period's rows may start late, and may end early.
        time_step: The seconds to which times are cut for that, so that a log's length is no matter.
        plain_cells: Whether decimals are read as numbers, bytes as text, and empty keys as no
            series. Policies of version 2 took all three for categories.
        line_columns: The columns that went unused in summing, because they describe single lines.
        joined: Each column that came from a side table, and the periods of that table.
        event_columns: Those of them whose table listed only the dates of some events.
        date_keys: If a side table brought the date, the columns that it was matched on.
        fixed_columns: The columns in use that the series or the date gives.
        ignored: The days whose sales say nothing about demand, in any table.
        last_date: The last date for which the training table said anything about sales.
    """

    product_columns: tuple[str, ...] = ()
    date_parts: tuple[str, ...] = ()
    date_order: DateOrder | None = None
    numbering: Numbering | None = None
    period_styles: tuple[PeriodStyle, ...] = ()
    utc_midnights: bool = False
    per: Per | None = None
    week_start: int | None = Field(default=None, ge=0, le=6)
    count: bool = False
    absent: Absent | None = None
    clock: Clock | None = None
    slack: tuple[int, int] | None = None
    time_step: int = Field(default=1, ge=1)
    plain_cells: bool = False
    line_columns: tuple[str, ...] = ()
    joined: tuple[tuple[str, Clock | None], ...] = ()
    event_columns: tuple[str, ...] = ()
    date_keys: tuple[str, ...] = ()
    fixed_columns: tuple[FixedColumn, ...] = ()
    ignored: tuple[DayRange, ...] = ()
    last_date: NaiveDatetime | None = None

    @property
    def is_summed(self) -> bool:
        """Whether rows are summed into periods."""
        return self.per not in (None, "row")

    @property
    def demand_columns(self) -> tuple[str, ...]:
        """The columns of a file from which its demand is found, beside the keys and the date."""
        columns = [self.target, *self.product_columns]
        for role, names in self.by_role.items():
            if role not in ("target", "date", "by"):
                columns += names
        return tuple(columns)

    @property
    def amount_columns(self) -> tuple[str, ...]:
        """The columns of a file that may hold its quantities."""
        return (self.target, *self.product_columns)

    @property
    def date_columns(self) -> tuple[str, ...]:
        """The columns of a file that may hold its dates."""
        return () if self.date is None else (self.date, *self.date_parts)

    @property
    def kinds(self) -> dict[str, Kind]:
        """How a file's columns must be read. Keys are text, so that 1.1 and 1.10 stay apart."""
        kinds: dict[str, Kind] = dict.fromkeys(self.by, "text")
        if self.date is not None:
            kinds[self.date] = "period"
        return kinds

    def joined_clocks(self, names: Iterable[str]) -> list[Clock | None]:
        """For those of the columns that came from side tables, the periods of those tables."""
        keys = set(map(name_key, names))
        return [clock for name, clock in self.joined if name_key(name) in keys]

    @property
    def log_columns(self) -> LogColumns | None:
        """What the reader of a log must keep; None if the file is no log."""
        others = (*self.by, *self.demand_columns)
        return LogColumns(self.date_columns, others) if self.is_summed else None
