"""The rows of the periods that follow a policy's history."""

from datetime import datetime
from functools import cache

import numpy as np
import pandas as pd

from nvjax.tables.columns import TypedColumns, find_column, line_of, matching_columns
from nvjax.tables.demand.keys import Key, split_series
from nvjax.tables.demand.periods import Clock
from nvjax.tables.errors import TableError, check_count, listing, quote
from nvjax.tables.messages import Message
from nvjax.tables.policy.contents import PolicyContents, TrainedSeries
from nvjax.tables.policy.forecast.routing import history_rows
from nvjax.tables.policy.later.inputs import Inputs, Period
from nvjax.tables.policy.later.rows import row_index

# More rows than this come from a mistyped number.
MOST_ROWS = 20_000_000


def _periods_between(clock: Clock, first: datetime, second: datetime) -> int:
    return int(np.diff(clock.periods(np.array([first, second], "datetime64[s]")))[0])


def _following(clock: Clock, last: datetime, periods_ahead: range) -> list[pd.Timestamp]:
    """The dates so many periods after `last` that fall in their periods as it does in its own."""
    steps = [clock.step * ahead for ahead in periods_ahead]
    start = pd.Timestamp(last)
    if clock.unit == "month" and start.is_month_end:
        return [start + pd.offsets.MonthEnd(step) for step in steps]
    return [start + pd.DateOffset(**{f"{clock.unit}s": step}) for step in steps]  # type: ignore[arg-type]


def _rows_with_demand(inputs: Inputs) -> pd.DataFrame | None:
    """Those of the later history."""
    history = inputs.history
    if history is None:
        return None
    history_rows(inputs.policy, history)
    return history[~np.isnan(TypedColumns(history, None).numbers(inputs.policy.target))]


def _latest_date(inputs: Inputs, later: pd.DataFrame | None) -> datetime:
    """The last date of which anything is known, in any series."""
    dates = [history.last_date for history in inputs.policy.history.series]
    dates.append(inputs.last_date)
    if later is not None and len(later):
        dates.append(TypedColumns(later, inputs.policy.date).dates.max().item())
    return max(date for date in dates if date is not None)


def _patterns(policy: PolicyContents, later: pd.DataFrame | None) -> dict[Key, TrainedSeries]:
    """For each series, the trained one whose periods and slots it has: itself, or the first."""
    patterns = {series.key: series for series in policy.series}
    if later is not None:
        new = [key for key in split_series(later, policy.by) if policy.find(key) is None]
        patterns |= dict.fromkeys(new, policy.series[0])
    return patterns


def next_rows(inputs: Inputs, count: int, start: Period | None = None) -> pd.DataFrame:
    """A row for each series, and slot, in each of the `count` periods after the latest demand.

    With a lead time they start when an order that is placed now arrives. A `start` names the
    first period outright.
    """
    policy = inputs.policy
    check_count("--next", count, 1)
    if policy.date is None:
        raise TableError("the policy was fitted without --date, so it has no next periods")
    if count * len(policy.series) > MOST_ROWS:
        raise TableError(f"--next {count} would make over {MOST_ROWS:,} rows; ask for fewer")
    later = _rows_with_demand(inputs)
    latest = _latest_date(inputs, later)
    first_date = None if start is None else inputs.date_of(start)
    following = cache(_following)
    periods_between = cache(_periods_between)

    records = []
    for key, pattern in _patterns(policy, later).items():
        recipe = policy.rule_of(pattern).recipe
        history = policy.history.of(pattern.key)
        assert recipe.clock is not None
        assert history.last_date is not None
        if first_date is None:
            wait = recipe.horizon - 1 if policy.lead_time else 0
            ahead = periods_between(recipe.clock, history.last_date, latest) + 1 + wait
        else:
            ahead = periods_between(recipe.clock, history.last_date, first_date)
        dates = following(recipe.clock, history.last_date, range(ahead, ahead + count))
        slots: list[dict[str, str]] = [{}]
        if recipe.slot and any(history.slots):
            slots = [{recipe.slot: label} for label in history.slots]
        key_cells = dict(zip(policy.by, key, strict=True))
        records += [{**key_cells, policy.date: date, **slot} for date in dates for slot in slots]
    return pd.DataFrame(records)


def _with_given_columns(inputs: Inputs, rows: pd.DataFrame, given: pd.DataFrame) -> pd.DataFrame:
    """`rows` with the other columns that ordering needs, from the rows of `given` that match them.

    Rows match on the date, and on whichever other columns of `rows` both have.
    """
    policy = inputs.policy
    assert policy.date is not None
    find_column(given, policy.date)
    keys = [name for name in rows.columns if name != policy.date and matching_columns(given, name)]

    def index_of(table: pd.DataFrame) -> pd.MultiIndex:
        columns = TypedColumns(table, policy.date)
        return row_index(columns.dates, columns, keys)

    given_index = index_of(given)
    if given_index.has_duplicates:
        line = line_of(given, int(given_index.duplicated().argmax()))
        raise TableError(f"{line} repeats the date of an earlier one")
    found = given_index.get_indexer(index_of(rows))
    if (found < 0).any():
        lacking = ", ".join(map(str, rows.iloc[int(found.argmin())]))
        raise TableError(f"the file has no row for {quote(lacking)}; add it, or lower --next")
    wanted = [find_column(given, name) for name in inputs.columns if name not in rows.columns]
    columns = given[wanted].iloc[found]
    return pd.concat([rows.set_axis(columns.index), columns], axis=1)


def _with_fixed_columns(inputs: Inputs, rows: pd.DataFrame, given: pd.DataFrame) -> pd.DataFrame:
    """`rows` with the columns that the series or the date gives, unless `given` has its own."""
    lacking = [name for name in inputs.columns if not matching_columns(given, name)]
    return inputs.with_fixed_columns(rows, lacking)


def _with_joined_columns(inputs: Inputs, rows: pd.DataFrame) -> pd.DataFrame:
    """`rows` with the other columns that ordering needs, from the side tables."""
    rows = inputs.joined(rows)
    closing = {closure.column for closure in inputs.policy.table_schema.closures}
    lacking = [name for name in inputs.columns if not matching_columns(rows, name)]
    for name, kind in inputs.aim.amounts.items():
        kind.check_has_column(rows, name)
    if set(lacking) - closing:
        raise TableError(
            f"the rule needs {listing(lacking)} for those periods; "
            "give a FILE with the date and those columns as well as --next, or --join a side "
            "table, or fit again with --drop"
        )
    if lacking:
        text = f"without a FILE that has {listing(lacking)}, every period is open"
        inputs.tell(Message("note", text))
    return rows.assign(**dict.fromkeys(lacking))


def rows_to_come(
    inputs: Inputs, count: int, start: Period | None, table: pd.DataFrame | None
) -> pd.DataFrame:
    """The `next_rows`, ready to order for. A `table` gives later demand, or their other columns."""
    given = None if table is None else inputs.tidy(table, is_past=False)
    if given is not None:
        inputs.add_to_history(given)
    rows = next_rows(inputs, count, start)
    rows = rows.set_axis(pd.RangeIndex(1, len(rows) + 1, name="output row"))
    if given is None or given.is_all_past():
        return _with_joined_columns(inputs, rows)
    return _with_given_columns(inputs, _with_fixed_columns(inputs, rows, given.frame), given.frame)
