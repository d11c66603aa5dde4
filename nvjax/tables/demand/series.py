"""A table's demand: the rows of its series, sorted, with their periods."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from nvjax.core.arrays import Flags, Floats, Integers
from nvjax.tables.columns import TypedColumns, fold
from nvjax.tables.demand.censoring import drawn_demand
from nvjax.tables.demand.closures import (
    BY_CHANCE,
    FEWEST_CLOSED,
    NO_ROW,
    Closure,
    closed_rows,
    recognised_closure,
)
from nvjax.tables.demand.keys import Key
from nvjax.tables.demand.periods import Clock
from nvjax.tables.demand.public_holidays import HOLIDAY, has_holiday
from nvjax.tables.demand.timeline import Timeline
from nvjax.tables.messages import Message, Tell

# Rows without dates are dealt into this many periods, so every series is split in the same shares.
UNDATED_PERIODS = 600


@dataclass(frozen=True)
class DemandTable:
    """One or more series with the same spacing of dates, sorted by series and then by date.

    Attributes:
        rows: Each has a demand, or is closed.
        series: The position of each row's series in `keys`.
        holidays: The region whose public holidays are among the columns.
        sold_out: The column that is 1 where demand was at least the sales.
        past_only: The columns that are known only afterwards.
    """

    rows: TypedColumns
    series: Integers
    keys: list[Key]
    target: str
    by: tuple[str, ...]
    clock: Clock | None
    holidays: str | None
    closures: tuple[Closure, ...]
    sold_out: str | None = None
    past_only: tuple[str, ...] = ()

    @cached_property
    def closed(self) -> Flags:
        """The rows that a column marks as closed."""
        return closed_rows(self.rows, self.closures)

    @cached_property
    def demand(self) -> Floats:
        """Each row's demand; NaN if it is closed."""
        return np.where(self.closed, np.nan, self.rows.numbers(self.target))

    @cached_property
    def censored(self) -> Flags:
        """The open rows that sold out."""
        if self.sold_out is None:
            return np.zeros(len(self.series), bool)
        return (self.rows.numbers(self.sold_out) > 0) & ~self.closed

    def plain_demand(self) -> Floats:
        """Each row's demand, drawn where it sold out as if a series' periods were all alike."""
        if not self.censored.any():
            return self.demand
        rows, demand = ~self.closed, self.demand.copy()
        series, roots = self.series[rows], np.sqrt(np.fmax(demand[rows], 0.0))
        means = np.bincount(series, roots)[series] / np.bincount(series)[series]
        demand[rows] = drawn_demand(demand[rows], self.censored[rows], means[:, None], series)
        return demand

    @cached_property
    def starts(self) -> Integers:
        """The first row of each series, and then the number of rows."""
        return np.searchsorted(self.series, np.arange(len(self.keys) + 1))

    @property
    def sources(self) -> list[str]:
        """The columns that are known in advance, and that features can be made from."""
        taken = {self.target, self.rows.date, *self.by, *(each.column for each in self.closures)}
        taken |= {self.sold_out, *self.past_only}
        return [name for name in self.rows.table.columns if name not in taken]

    @cached_property
    def periods(self) -> Integers:
        """Each row's period. Without dates it is drawn at random, so sorted files split fairly."""
        if self.clock is not None:
            return self.clock.periods(self.rows.dates)
        ranks = (np.random.default_rng(0).permutation(n) / n for n in np.diff(self.starts))
        return np.array(np.rint(np.concatenate(list(ranks)) * UNDATED_PERIODS), np.int64)

    def timeline(self, horizon: int) -> Timeline:
        """The timeline for validating orders that are placed `horizon` periods ahead."""
        return Timeline(self.periods, horizon, dated=self.clock is not None)

    def where(self, rows: Flags | Integers) -> Self:
        """The table of some of the rows, without the series that have none of them."""
        series, present = pd.factorize(self.series[rows])
        part = TypedColumns(self.rows.table.iloc[rows], self.rows.date)
        return replace(self, rows=part, series=series, keys=[self.keys[n] for n in present])

    def rows_of(self, series: Integers | range | list[int]) -> Integers:
        """The positions of the rows of some series."""
        return np.concatenate([np.arange(self.starts[n], self.starts[n + 1]) for n in series])

    def of_series(self, series: Integers | range | list[int]) -> Self:
        """The table of some series, given in increasing order."""
        return self if len(series) == len(self.keys) else self.where(self.rows_of(series))

    def with_recognised_closures(self, tell: Tell) -> Self:
        """The table, with a closure for each column under which there was never any demand."""
        table = self
        for column in self.sources:
            closure = recognised_closure(self.rows, column, table.demand)
            if column == HOLIDAY and self._has_no_rows_on_holidays():
                closure = Closure(column=HOLIDAY, when=True)
            if closure is not None:
                table = replace(table, closures=(*table.closures, closure))
                text = f"there was never any demand where {closure}, so such periods order 0"
                advice = "; if they were stock-outs, give --in-stock or --sold-out"
                is_plain = any(word in fold(column) for word in ("closed", "open", "holiday"))
                tell(Message("note", text if is_plain else text + advice))
        return table

    def _has_no_rows_on_holidays(self) -> bool:
        if self.holidays is None or self.clock is None:
            return False
        given = ~closed_rows(self.rows, [each for each in self.closures if each.column == NO_ROW])
        if self.rows.numbers(HOLIDAY)[given].any():
            return False
        seen = np.unique(self.rows.dates[given].astype("datetime64[D]"))
        days = np.arange(seen[0], seen[-1] + 1)
        days = days[np.isin(days.astype(np.int64) % 7, seen.astype(np.int64) % 7)]
        count = has_holiday(days, self.holidays, self.clock).sum()
        return bool(count >= FEWEST_CLOSED and (1 - len(seen) / len(days)) ** count < BY_CHANCE)
