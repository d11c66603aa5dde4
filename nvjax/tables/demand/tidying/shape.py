"""The conventions of a user's sales files. A policy saves them, and reads later files alike."""

from collections.abc import Iterable
from typing import Literal

from pydantic import NaiveDatetime

from nvjax.tables.columns import name_key
from nvjax.tables.demand.periods import Clock
from nvjax.tables.files.cells import Kind
from nvjax.tables.files.read_options import DateOrder, LogColumns
from nvjax.tables.saved import Saved

Per = Literal["row", "hour", "day", "week", "month"]
Absent = Literal["zero", "closed", "unknown"]
# What a column of plain numbers counts. The last two are written like 202307.
Numbering = Literal["day", "week", "month", "quarter", "year", "year and week", "year and month"]

# The names of the columns that tidying makes, unless the user names them.
DEMAND, DATE, PRODUCT = "demand", "date", "product"


class TableShape(Saved):
    """How a table of sales becomes a tidy one.

    Attributes:
        target: The tidy table's demand column.
        date: Its date column.
        by: Its columns that tell series apart.
        product_columns: The columns that each hold one product's demand. The last of `by` then
            names the product.
        date_parts: The columns that make up the date, if there are several.
        date_order: How to read 01/02/2024 in a header or in a table that came without types.
        numbering: What the periods are, if they are written as plain numbers.
        utc_midnights: Whether late evening times are the next day's local midnight, saved in UTC.
        per: The period into which rows are summed.
        count: Whether demand is the number of rows.
        absent: What a period without a row means.
        clock: The periods, if rows are summed into them, filled in or matched on them.
        slack: The seconds by which a whole period's rows may start late, and may end early.
        closed: A column that is true in closed periods.
        open: A column that is false in them.
        in_stock: A column that is false where demand is unknown.
        sold_out: A column that is true where demand was at least the sales.
        past_only: The columns that are known only afterwards.
        joined: Each column that came from a side table, and the periods of that table.
        last_date: The last date for which the training table said anything about sales.
    """

    target: str
    date: str | None = None
    by: tuple[str, ...] = ()
    product_columns: tuple[str, ...] = ()
    date_parts: tuple[str, ...] = ()
    date_order: DateOrder | None = None
    numbering: Numbering | None = None
    utc_midnights: bool = False
    per: Per | None = None
    count: bool = False
    absent: Absent | None = None
    clock: Clock | None = None
    slack: tuple[int, int] | None = None
    closed: str | None = None
    open: str | None = None
    in_stock: str | None = None
    sold_out: str | None = None
    past_only: tuple[str, ...] = ()
    joined: tuple[tuple[str, Clock | None], ...] = ()
    last_date: NaiveDatetime | None = None

    @property
    def is_summed(self) -> bool:
        """Whether rows are summed into periods."""
        return self.per not in (None, "row")

    @property
    def flags(self) -> dict[str, bool]:
        """Each column of yes and no that has a role, and its value in an ordinary period."""
        usual = (
            (self.closed, False),
            (self.open, True),
            (self.in_stock, True),
            (self.sold_out, False),
        )
        return {name: value for name, value in usual if name is not None}

    @property
    def demand_columns(self) -> tuple[str, ...]:
        """The columns of a file from which its demand is found, beside the keys and the date."""
        return (self.target, *self.product_columns, *self.flags, *self.past_only)

    @property
    def date_columns(self) -> tuple[str, ...]:
        """The columns of a file that may hold its dates."""
        return () if self.date is None else (self.date, *self.date_parts)

    @property
    def kinds(self) -> dict[str, Kind]:
        """How a file's columns must be read. Keys are text, so that 1.1 and 1.10 stay apart."""
        keys: dict[str, Kind] = dict.fromkeys(self.by, "text")
        return keys | ({} if self.date is None else {self.date: "period"})

    def joined_clocks(self, names: Iterable[str]) -> list[Clock | None]:
        """For those of the columns that came from side tables, the periods of those tables."""
        keys = set(map(name_key, names))
        return [clock for name, clock in self.joined if name_key(name) in keys]

    @property
    def log_columns(self) -> LogColumns | None:
        """What the reader of a log must keep; None if the file is no log."""
        others = (*self.by, *self.demand_columns)
        return LogColumns(self.date_columns, others) if self.is_summed else None
