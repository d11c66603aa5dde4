"""From a DataFrame and the names of its columns to sorted series, grouped by their spacing."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from nvjax.core.arrays import Integers
from nvjax.tables.columns import TypedColumns, matching_columns, spelt
from nvjax.tables.demand.closures import NO_ROW, Closure, closed_rows
from nvjax.tables.demand.keys import Key, no_series_worked, read_series, split_series
from nvjax.tables.demand.periods import Clock, learn_clock
from nvjax.tables.demand.public_holidays import HOLIDAY_COLUMNS, with_holidays
from nvjax.tables.demand.series import DemandTable
from nvjax.tables.errors import TableError, quote
from nvjax.tables.messages import Message, Tell

# `by` columns that leave a series fewer rows than this, on average, are identifiers of rows.
MIN_MEAN_ROWS = 3
FLAG_ROLES = ("closed", "open", "in_stock", "sold_out")
# A series with fewer rows cannot show its own spacing, and takes that of the others.
ROWS_TO_SEE_SPACING = 8


@dataclass(frozen=True, kw_only=True)
class ColumnRoles:
    """The arguments of `fit_policy` that say what the columns are."""

    target: str
    date: str | None = None
    by: tuple[str, ...] = ()
    drop: tuple[str, ...] = ()
    closed: str | None = None
    open: str | None = None
    holidays: str | None = None
    in_stock: str | None = None
    sold_out: str | None = None
    past_only: tuple[str, ...] = ()


def _as_spelt(table: pd.DataFrame, roles: ColumnRoles) -> ColumnRoles:
    """The roles with each name as the table spells it. No column may have two of them."""

    def several(names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(spelt(table, name) for name in names))

    given = {role: getattr(roles, role) for role in ("target", "date", *FLAG_ROLES)}
    single: dict[str, Any] = {role: name and spelt(table, name) for role, name in given.items()}
    lists: dict[str, Any] = {
        role: several(getattr(roles, role)) for role in ("by", "drop", "past_only")
    }
    named, date, drop = (
        {role: (name,) for role, name in single.items()} | lists,
        single["date"],
        lists["drop"],
    )
    for option, name in [*single.items(), *(("past_only", name) for name in lists["past_only"])]:
        if name and (others := [o for o, names in named.items() if o != option and name in names]):
            both = " and ".join(f"--{role.replace('_', '-')}" for role in (option, others[0]))
            raise TableError(f"{quote(name)} cannot be both {both}")
    if roles.holidays is not None:
        if date is None:
            raise TableError("--holidays are found from the dates, so it needs --date")
        for name in HOLIDAY_COLUMNS:
            if set(matching_columns(table, name)) - set(drop):
                raise TableError(f"--holidays adds a column {quote(name)}; rename or --drop yours")
    return ColumnRoles(**single, **lists, holidays=roles.holidays)


def _typed(table: pd.DataFrame, roles: ColumnRoles, closures: tuple[Closure, ...]) -> pd.DataFrame:
    """The table with typed demand, and typed dates where a row has a demand or is closed."""
    rows = TypedColumns(table, roles.date)
    demand = rows.numbers(roles.target)
    used = ~np.isnan(demand) | closed_rows(rows, closures)
    table = table.assign(**{roles.target: demand})
    if roles.date is not None:
        dates = np.full(len(table), np.datetime64("NaT", "s"))
        dates[used] = TypedColumns(table if used.all() else table[used], roles.date).dates
        table[roles.date] = dates
    return table


def _in_order_of_dates(table: DemandTable) -> DemandTable:
    """Rows of one date are sorted by their content, so that the table's order cannot matter."""
    dates, same_series = table.rows.dates, np.diff(table.series) == 0
    if (np.diff(dates)[same_series] > np.timedelta64(0, "s")).all():
        return table
    order = np.lexsort((dates, table.series))
    if (np.diff(dates[order])[same_series] == np.timedelta64(0, "s")).any():
        content = table.rows.table.drop(columns=[*table.by, table.target])
        ties = pd.util.hash_pandas_object(content, index=False).to_numpy()
        order = np.lexsort((table.demand, ties, dates, table.series))
    return table.where(order)


def _by_spacing(table: DemandTable) -> list[DemandTable]:
    """A table for each spacing of dates, with its clock. The one with most series comes first."""
    clocks: dict[bytes, Clock] = {}
    groups, short = defaultdict[tuple[str, int], list[int]](list), []
    shown = min(ROWS_TO_SEE_SPACING, np.diff(table.starts).max())
    first: dict[tuple[str, int], Clock] = {}
    for number, dates in enumerate(np.split(table.rows.dates, table.starts[1:-1])):
        if len(dates) < shown:
            short.append(number)
            continue
        if (content := dates.tobytes()) not in clocks:
            clocks[content] = learn_clock(dates)
        clock = clocks[content]
        groups[spacing := (clock.unit, clock.step)].append(number)
        first[spacing] = min(first.get(spacing, clock), clock, key=lambda each: each.origin)
    ranked = sorted(groups, key=lambda spacing: -len(groups[spacing]))
    groups[ranked[0]] = sorted(groups[ranked[0]] + short)
    return [replace(table.of_series(groups[each]), clock=first[each]) for each in ranked]


def dated_by(table: DemandTable, column: str) -> list[DemandTable]:
    """The table in the order of a column of dates, split by their spacing."""
    return _by_spacing(
        _in_order_of_dates(replace(table, rows=TypedColumns(table.rows.table, column)))
    )


def _with_holidays(table: DemandTable) -> DemandTable:
    date = table.rows.date
    if table.holidays is None or table.clock is None or date is None:
        return table
    frame = with_holidays(table.rows.table, date, table.holidays, table.clock)
    return replace(table, rows=TypedColumns(frame, date))


def _readable(
    table: pd.DataFrame, roles: ColumnRoles, closures: tuple[Closure, ...]
) -> tuple[pd.DataFrame, dict[Key, Integers], dict[Key, str]]:
    """The `_typed` table, the rows of each series in it, and the series that cannot be read."""
    if not (rows := split_series(table, roles.by)):
        raise TableError("the table has no rows to learn from")
    if roles.by and len(rows) * MIN_MEAN_ROWS > len(table):
        raise TableError(
            f"--by splits {len(table):,} rows into {len(rows):,} series; "
            "name only the columns that tell series apart, such as the store and the product"
        )
    typed, failures = read_series(table, roles.by, lambda part: _typed(part, roles, closures))
    return typed, split_series(typed, roles.by) if failures else rows, failures


def split_demand(
    frame: pd.DataFrame, roles: ColumnRoles, tell: Tell
) -> tuple[list[DemandTable], dict[Key, str]]:
    """The series that have a demand, and the reason why each other one cannot be fitted."""
    frame = frame.rename(columns=str)
    roles = _as_spelt(frame, roles)
    marks = ((roles.closed, True), (roles.open, False), (NO_ROW if NO_ROW in frame else None, True))
    closures = tuple(Closure(column=name, when=when) for name, when in marks if name is not None)
    # Tidying has emptied the demand where nothing was in stock, so that column has done its work.
    unused = [name for name in (*roles.drop, roles.in_stock) if name not in (None, *roles.by)]
    frame = frame.drop(columns=unused)
    frame, rows, failures = _readable(frame, roles, closures)

    columns = TypedColumns(frame, roles.date)
    demand, closed = columns.numbers(roles.target), closed_rows(columns, closures)
    known = ~np.isnan(demand) & ~closed
    cause = f"{quote(roles.target)} is empty{' or closed' * bool(closures)}"
    empty = (key for key, at in rows.items() if not known[at].any())
    failures |= dict.fromkeys(empty, f"{cause}, so there is nothing to learn from")
    kept = known | closed
    if not (used := {key: at[kept[at]] for key, at in rows.items() if key not in failures}):
        raise no_series_worked(roles.by, failures)
    if left_out := sum(len(rows[key]) - len(at) for key, at in used.items()):
        tell(Message("note", f"left out {left_out:,} rows without a demand"))
    if sold := np.sum(closed & (demand > 0)):
        tell(Message("warning", f"{sold:,} closed rows have a demand, which is ignored"))

    table = DemandTable(
        rows=TypedColumns(frame.iloc[np.concatenate(list(used.values()))], roles.date),
        series=np.repeat(np.arange(len(used)), [len(at) for at in used.values()]),
        keys=list(used),
        target=roles.target,
        by=roles.by,
        clock=None,
        holidays=roles.holidays,
        closures=closures,
        sold_out=roles.sold_out,
        past_only=roles.past_only,
    )
    if roles.date is None:
        return [table], failures
    return list(map(_with_holidays, dated_by(table, roles.date))), failures
