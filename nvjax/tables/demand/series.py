"""A table's demand: the rows of its series, sorted, with their periods."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from nvjax.core.arrays import Dates, Flags, Floats, Integers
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
from nvjax.tables.demand.public_holidays import HOLIDAY, OBSERVED, HolidayCalendar
from nvjax.tables.demand.roles import ColumnRoles
from nvjax.tables.demand.timeline import Timeline
from nvjax.tables.messages import Message, Tell

# Rows without dates are dealt into this many periods, so every series is split in the same shares.
UNDATED_PERIODS = 600
_DAYS_OFF = {HOLIDAY, OBSERVED}


def _usual_days(days_seen: Dates) -> Dates:
    """The days from the first to the last of some sorted ones that fall on their weekdays."""
    days = np.arange(days_seen[0], days_seen[-1] + 1)
    return np.asarray(days[np.isin(days.astype(np.int64) % 7, days_seen.astype(np.int64) % 7)])


@dataclass(frozen=True)
class DemandTable:
    """One or more series with the same spacing of dates, sorted by series and then by date.

    Attributes:
        rows: Each has a demand, or is closed.
        series: The position of each row's series in `keys`.
        holidays: The calendar whose public holidays are among the columns.
        real_dates: False if the dates only stand for counted periods, and so have no true months.
    """

    rows: TypedColumns
    series: Integers
    keys: list[Key]
    roles: ColumnRoles
    closures: tuple[Closure, ...]
    clock: Clock | None = None
    holidays: HolidayCalendar | None = None
    real_dates: bool = True

    @property
    def target(self) -> str:
        """The demand column."""
        return self.roles.target

    @property
    def by(self) -> tuple[str, ...]:
        """The columns that tell series apart."""
        return self.roles.by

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
        if self.roles.sold_out is None:
            return np.zeros(len(self.series), bool)
        return (self.rows.numbers(self.roles.sold_out) > 0) & ~self.closed

    def plain_demand(self) -> Floats:
        """Each row's demand, drawn where it sold out as if a series' periods were all alike."""
        if not self.censored.any():
            return self.demand
        rows = ~self.closed
        demand = self.demand.copy()
        series = self.series[rows]
        roots = np.sqrt(np.fmax(demand[rows], 0.0))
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
        taken = {*self.roles.role_columns, self.rows.date}
        taken |= {closure.column for closure in self.closures}
        return [name for name in self.rows.table.columns if name not in taken]

    @cached_property
    def periods(self) -> Integers:
        """Each row's period. Without dates it is drawn at random, so sorted files split fairly."""
        if self.clock is not None:
            return self.clock.periods(self.rows.dates)
        ranks = (np.random.default_rng(0).permutation(n) / n for n in np.diff(self.starts))
        return np.array(np.rint(np.concatenate(list(ranks)) * UNDATED_PERIODS), np.int64)

    @property
    def repeats_period(self) -> Flags:
        """The rows that have the series and the period of the row before them."""
        same = (np.diff(self.series) == 0) & (np.diff(self.periods) == 0)
        return np.append(False, same)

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
                if not any(word in fold(column) for word in ("closed", "open", "holiday")):
                    text += "; if they were stock-outs, give --in-stock or --sold-out"
                tell(Message("note", text))
        if table._closes_on_observed_days():
            closure = Closure(column=OBSERVED, when=True)
            table = replace(table, closures=(*table.closures, closure))
            tell(Message("note", f"there was no demand where {closure} either, so those order 0"))
        return table

    def _closes_on_observed_days(self) -> bool:
        """Such days are rare. Where holidays are closed, one without any demand is enough."""
        closing = {closure.column for closure in self.closures}
        if self.holidays is None or self.clock is None or closing & _DAYS_OFF != {HOLIDAY}:
            return False
        dates = self.rows.dates
        selling_days = dates[self.demand > 0].astype("datetime64[D]")
        if not len(selling_days) or self.clock.days > 1:
            return False
        days = _usual_days(np.unique(selling_days))
        observed = days[self.holidays.has_observed_day(days, self.clock)]
        return len(observed) > 0 and not np.isin(observed, selling_days).any()

    def _has_no_rows_on_holidays(self) -> bool:
        if self.holidays is None or self.clock is None:
            return False
        absences = [closure for closure in self.closures if closure.column == NO_ROW]
        was_given = ~closed_rows(self.rows, absences)
        if self.rows.numbers(HOLIDAY)[was_given].any():
            return False
        days_seen = np.unique(self.rows.dates[was_given].astype("datetime64[D]"))
        days = _usual_days(days_seen)
        holidays = self.holidays.has_holiday(days, self.clock).sum()
        absent_share = 1 - len(days_seen) / len(days)
        return bool(holidays >= FEWEST_CLOSED and absent_share**holidays < BY_CHANCE)
