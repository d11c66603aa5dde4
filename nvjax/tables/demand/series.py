"""A table's demand, series by series."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from nvjax.tables.columns import TypedColumns, as_dates, as_numbers, find_column, get_column
from nvjax.tables.demand.keys import Key, split_series
from nvjax.tables.demand.periods import learn_clock
from nvjax.tables.demand.timeline import Timeline
from nvjax.tables.errors import TableError, quote
from nvjax.tables.messages import Message, Tell

# `by` columns that leave a series fewer rows than this, on average, are identifiers of rows.
MIN_MEAN_ROWS = 3


class DemandSeries(TypedColumns):
    """The rows of one series. Every column but the target and the date is a source of features."""

    def __init__(self, table: pd.DataFrame, target: str, date: str | None) -> None:
        super().__init__(table, date)
        self.target, self.demand = target, self.numbers(target)
        self.clock = None if date is None else learn_clock(self.dates)

    def timeline(self, horizon: int) -> Timeline:
        """The period of each row, for validating orders that are placed `horizon` periods ahead."""
        if self.clock is None:
            return Timeline.undated(len(self.table))
        return Timeline(self.clock.periods(self.dates), horizon, dated=True)


class DemandTable(NamedTuple):
    """The rows of each series, without the `by` columns. Names are spelt as the table has them."""

    target: str
    date: str | None
    by: tuple[str, ...]
    rows: dict[Key, pd.DataFrame]

    def series(self, key: Key, tell: Tell) -> DemandSeries:
        """The rows of a series that have a demand, sorted by date if there is one."""
        table = self.rows[key]
        known = ~np.isnan(as_numbers(get_column(table, self.target)))
        if not known.any():
            raise TableError(f"{quote(self.target)} is empty, so there is nothing to learn from")
        if not known.all():
            tell(Message("note", f"left out {np.sum(~known)} rows without a demand"))
            table = table[known]
        if self.date is not None:
            table = table.copy()
            table[self.date] = dates = as_dates(get_column(table, self.date))
            # Rows of one date are sorted by their content, so the table's order cannot matter.
            ties = pd.util.hash_pandas_object(table, index=False).to_numpy()
            table = table.iloc[np.lexsort((ties, dates))]
        return DemandSeries(table, self.target, self.date)


def split_demand(
    table: pd.DataFrame, target: str, date: str | None, by: Sequence[str], drop: Sequence[str]
) -> DemandTable:
    """Find the named columns, leave out those of `drop`, and split the table into its series."""
    table = table.rename(columns=str)
    by, drop = (tuple(dict.fromkeys(str(find_column(table, c)) for c in x)) for x in (by, drop))
    target = str(find_column(table, target))
    date = None if date is None else str(find_column(table, date))
    roles = {"--target": (target,), "--date": (date,), "--by": by, "--drop": drop}
    for option, name in (("--target", target), ("--date", date)):
        if others := [role for role, names in roles.items() if role != option and name in names]:
            raise TableError(f"{quote(name)} cannot be both {option} and {others[0]}")
    if not (positions := split_series(table, by)):
        raise TableError("the table has no rows to learn from")
    if by and len(positions) * MIN_MEAN_ROWS > len(table):
        raise TableError(
            f"--by splits {len(table):,} rows into {len(positions):,} series; "
            "name only the columns that tell series apart, such as the store and the product"
        )
    table = table.drop(columns=[*by, *drop])
    return DemandTable(target, date, by, {key: table.iloc[at] for key, at in positions.items()})
