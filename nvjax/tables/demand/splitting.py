"""From a tidy DataFrame to sorted series, grouped by the spacing of their dates."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from nvjax.core.arrays import Integers
from nvjax.tables.columns import TypedColumns, matching_columns, spelt
from nvjax.tables.demand.closures import NO_ROW, Closure, closed_rows
from nvjax.tables.demand.keys import Key, no_series_worked, read_series, split_series
from nvjax.tables.demand.periods import Clock, learn_clock
from nvjax.tables.demand.public_holidays import HOLIDAY_COLUMNS, OBSERVED, HolidayCalendar
from nvjax.tables.demand.roles import ColumnRoles
from nvjax.tables.demand.series import DemandTable
from nvjax.tables.errors import TableError, quote
from nvjax.tables.messages import Message, Tell

# `by` columns that leave a series fewer rows than this, on average, are identifiers of rows.
MIN_MEAN_ROWS = 3
# A series with fewer rows cannot show its own spacing, and takes that of the others.
ROWS_TO_SEE_SPACING = 8


class SplitDemand(NamedTuple):
    """A table for each spacing of dates, and the reason why each other series cannot be fitted."""

    tables: list[DemandTable]
    failures: dict[Key, str]


def _check_can_add_holidays(
    frame: pd.DataFrame, roles: ColumnRoles, dropped: Sequence[str]
) -> None:
    if roles.date is None:
        raise TableError("--holidays are found from the dates, so it needs --date")
    for name in HOLIDAY_COLUMNS:
        if set(matching_columns(frame, name)) - set(dropped):
            raise TableError(f"--holidays adds a column {quote(name)}; rename or --drop yours")


def _given_closures(frame: pd.DataFrame, roles: ColumnRoles) -> tuple[Closure, ...]:
    closures = []
    if roles.closed is not None:
        closures.append(Closure(column=roles.closed, when=True))
    if roles.open is not None:
        closures.append(Closure(column=roles.open, when=False))
    if NO_ROW in frame:
        closures.append(Closure(column=NO_ROW, when=True))
    return tuple(closures)


def _typed(roles: ColumnRoles, closures: tuple[Closure, ...], frame: pd.DataFrame) -> pd.DataFrame:
    """The table with typed demand, and typed dates where a row has a demand or is closed."""
    rows = TypedColumns(frame, roles.date)
    demand = rows.numbers(roles.target)
    used = ~np.isnan(demand) | closed_rows(rows, closures)
    frame = frame.assign(**{roles.target: demand})
    if roles.date is not None:
        used_rows = frame if used.all() else frame[used]
        dates = np.full(len(frame), np.datetime64("NaT", "s"))
        dates[used] = TypedColumns(used_rows, roles.date).dates
        frame[roles.date] = dates
    return frame


def _in_order_of_dates(table: DemandTable) -> DemandTable:
    """Rows of one date are sorted by their content, so that the table's order cannot matter."""
    dates = table.rows.dates
    same_series = np.diff(table.series) == 0
    no_time = np.timedelta64(0, "s")
    if (np.diff(dates)[same_series] > no_time).all():
        return table
    order = np.lexsort((dates, table.series))
    if (np.diff(dates[order])[same_series] == no_time).any():
        content = table.rows.table.drop(columns=[*table.by, table.target])
        ties = pd.util.hash_pandas_object(content, index=False).to_numpy()
        order = np.lexsort((table.demand, ties, dates, table.series))
    return table.where(order)


def _by_spacing(table: DemandTable) -> list[DemandTable]:
    """A table for each spacing of dates, with its clock. The one with most series comes first."""
    fewest_rows = min(ROWS_TO_SEE_SPACING, np.diff(table.starts).max())
    short_series = []
    clock_of_dates: dict[bytes, Clock] = {}
    series_of: dict[tuple[str, int], list[int]] = defaultdict(list)
    earliest_clock: dict[tuple[str, int], Clock] = {}
    for number, dates in enumerate(np.split(table.rows.dates, table.starts[1:-1])):
        if len(dates) < fewest_rows:
            short_series.append(number)
            continue
        content = dates.tobytes()
        if content not in clock_of_dates:
            clock_of_dates[content] = learn_clock(dates)
        clock = clock_of_dates[content]
        spacing = (clock.unit, clock.step)
        series_of[spacing].append(number)
        if spacing not in earliest_clock or clock.origin < earliest_clock[spacing].origin:
            earliest_clock[spacing] = clock
    spacings = sorted(series_of, key=lambda spacing: -len(series_of[spacing]))
    commonest = spacings[0]
    series_of[commonest] = sorted(series_of[commonest] + short_series)
    return [
        replace(table.of_series(series_of[spacing]), clock=earliest_clock[spacing])
        for spacing in spacings
    ]


def dated_by(table: DemandTable, column: str) -> list[DemandTable]:
    """The table in the order of a column of dates, split by their spacing."""
    dated = replace(table, rows=TypedColumns(table.rows.table, column))
    return _by_spacing(_in_order_of_dates(dated))


def _with_holidays(table: DemandTable, region: str, tell: Tell) -> DemandTable:
    date = table.rows.date
    assert date is not None
    assert table.clock is not None
    calendar = HolidayCalendar.installed(region)
    for text in calendar.unknown_year_warnings(table.rows.dates):
        tell(Message("warning", text))
    frame = calendar.with_columns(table.rows.table, date, table.clock)
    days = table.rows.dates.astype("datetime64[D]")
    all_days = np.arange(days.min(), days.max() + np.timedelta64(1, "D"))
    if not calendar.has_observed_day(all_days, table.clock).any():
        frame = frame.drop(columns=OBSERVED)
    return replace(table, rows=TypedColumns(frame, date), holidays=calendar)


def _checked_series(frame: pd.DataFrame, by: tuple[str, ...]) -> dict[Key, Integers]:
    """The rows of each series."""
    rows = split_series(frame, by)
    if not rows:
        raise TableError("the table has no rows to learn from")
    if by and len(rows) * MIN_MEAN_ROWS > len(frame):
        raise TableError(
            f"--by splits {len(frame):,} rows into {len(rows):,} series; "
            "name only the columns that tell series apart, such as the store and the product"
        )
    return rows


def _series_with_demand(frame: pd.DataFrame, roles: ColumnRoles, tell: Tell) -> SplitDemand:
    """One table of the rows that have a demand or are closed, in no order of dates yet."""
    closures = _given_closures(frame, roles)
    rows_of = _checked_series(frame, roles.by)
    frame, failures = read_series(frame, roles.by, partial(_typed, roles, closures))
    if failures:
        rows_of = split_series(frame, roles.by)

    columns = TypedColumns(frame, roles.date)
    demand = columns.numbers(roles.target)
    closed = closed_rows(columns, closures)
    known = ~np.isnan(demand) & ~closed
    kept = known | closed
    state = "empty or closed" if closures else "empty"
    used: dict[Key, Integers] = {}
    for key, rows in rows_of.items():
        if known[rows].any():
            used[key] = rows[kept[rows]]
        else:
            failures[key] = f"{quote(roles.target)} is {state}, so there is nothing to learn from"
    if not used:
        raise no_series_worked(roles.by, failures)

    left_out = sum(len(rows_of[key]) - len(rows) for key, rows in used.items())
    if left_out:
        tell(Message("note", f"left out {left_out:,} rows without a demand"))
    sold_while_closed = np.sum(closed & (demand > 0))
    if sold_while_closed:
        text = f"{sold_while_closed:,} closed rows have a demand, which is ignored"
        tell(Message("warning", text))

    table = DemandTable(
        rows=TypedColumns(frame.iloc[np.concatenate(list(used.values()))], roles.date),
        series=np.repeat(np.arange(len(used)), [len(rows) for rows in used.values()]),
        keys=list(used),
        roles=roles,
        closures=closures,
    )
    return SplitDemand([table], failures)


def split_demand(
    frame: pd.DataFrame,
    roles: ColumnRoles,
    tell: Tell,
    *,
    drop: Sequence[str] = (),
    holidays: str | None = None,
) -> SplitDemand:
    """Split a tidy table into its series, without the columns `drop`, and add its `holidays`."""
    frame = frame.rename(columns=str)
    roles = roles.renamed(partial(spelt, frame))
    dropped = [spelt(frame, name) for name in drop]
    roles.check_one_role_each(dropped)
    if holidays is not None:
        _check_can_add_holidays(frame, roles, dropped)
    # Tidying has emptied the demand where nothing was in stock, so that column has done its work.
    unused = [name for name in (*dropped, roles.in_stock) if name not in (None, *roles.by)]

    split = _series_with_demand(frame.drop(columns=unused), roles, tell)
    if roles.date is None:
        return split
    tables = dated_by(split.tables[0], roles.date)
    if holidays is not None:
        tables = [_with_holidays(table, holidays, tell) for table in tables]
    return split._replace(tables=tables)
