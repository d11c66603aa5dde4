"""Summing a log of receipts, or any rows that are finer than the periods, into demand."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from nvjax.core.arrays import Dates, Flags, Floats, Integers
from nvjax.tables.amounts import check_amounts
from nvjax.tables.columns import as_flags, as_numbers, line_of
from nvjax.tables.demand.periods import Clock, date_text, learn_clock
from nvjax.tables.demand.tidying.draft import Draft
from nvjax.tables.demand.tidying.merging import Groups, merged
from nvjax.tables.demand.tidying.period_labels import COUNTING_CLOCKS, FIRST_PERIOD, period_text
from nvjax.tables.errors import TableError, counted, listing, quote

# A table is regular, and no log, if its series' days have on average this share of the most rows.
REGULAR_DAYS = 0.9
# A column describes days, and not single lines, if it varies in at most this share of the days.
MOST_VARYING = 0.01
# A first or last period is whole if its rows reach as far as those of this share of the others.
USUAL_REACH = 0.9
# The first and the last sale come at random times, so they get this many more seconds.
MARGINS = {"hour": 15 * 60, "day": 2 * 3600}
# So many different lines of one period are not all repeated by chance.
FEWEST_DOUBLED_LINES = 16
DAY = np.timedelta64(1, "D")
# The periods of each `--per`. Their origin is a Monday.
_CLOCKS = COUNTING_CLOCKS | {"hour": Clock(unit="minute", step=60, origin=FIRST_PERIOD.item())}


class _RowGrouping(NamedTuple):
    """How a table's rows fall into periods and days.

    Attributes:
        periods: The rows of each series and period.
        days: The rows of each series and day; the same as `periods` unless those are longer.
        is_regular: Whether days have several rows, and about equally many, as with hourly sales.
    """

    periods: Groups
    days: Groups
    is_regular: bool

    @property
    def is_tidy(self) -> bool:
        """Whether each row is a whole day or hour, and not one line of a log."""
        return self.is_regular or self.days.are_single_rows


class _Shortfalls(NamedTuple):
    """For each period that has rows, the seconds by which they start late and end early."""

    periods: Integers
    late_starts: Integers
    early_ends: Integers


def _clock(dates: Dates, draft: Draft) -> Clock:
    """The periods of `--per`. By default weeks start on Monday, unless the dates are weekly."""
    per = str(draft.shape.per)
    midnights = dates.astype("datetime64[D]").astype(dates.dtype)
    if per == "hour" and (dates == midnights).all():
        raise TableError(
            "--per hour needs times of day; if they have their own column, give --date DATE,TIME"
        )
    own = learn_clock(pd.unique(midnights))
    clock = _CLOCKS[per]
    if draft.shape.week_start is not None:
        if draft.shape.numbering in ("week", "year and week"):
            raise TableError("the weeks are numbered already, so --week-start cannot move them")
        origin = FIRST_PERIOD + draft.shape.week_start * DAY
        clock = clock.model_copy(update={"origin": origin.item()})
    elif per == "week" and own.noun == "week":
        clock = clock.model_copy(update={"origin": own.origin})
    if own.days > 1 and own.days != clock.days:
        draft.warn(
            f"the dates are {own.words(1, 1)} apart, so each {per} does not get a like share of "
            "them; check --per"
        )
    return clock


def _group_rows(dates: Dates, period_numbers: Integers, draft: Draft) -> _RowGrouping:
    series = Groups.of_columns(draft.frame, draft.shape.by).numbers
    periods = Groups.of_codes([series, period_numbers], len(dates))
    days = periods
    if draft.clock().days > 1:
        day_numbers = dates.astype("datetime64[D]").astype(np.int64)
        days = Groups.of_codes([series, day_numbers], len(dates))
    sizes = days.sizes
    is_regular = not days.are_single_rows and sizes.mean() >= REGULAR_DAYS * sizes.max()
    return _RowGrouping(periods=periods, days=days, is_regular=bool(is_regular))


def _cut(dates: Dates, draft: Draft) -> Dates:
    """The times as the reader of a long log gives them."""
    return dates.astype(f"datetime64[{draft.shape.time_step}s]").astype("datetime64[s]")


def _shortfalls(dates: Dates, periods: Integers, draft: Draft) -> _Shortfalls:
    clock = draft.clock()
    ends = pd.Series(dates).groupby(periods).agg(["min", "max"])
    numbers = ends.index.to_numpy()
    first = _cut(ends["min"].to_numpy(), draft)
    last = _cut(ends["max"].to_numpy(), draft)
    # Weeks and months are judged by their days, whatever the opening hours.
    if draft.shape.per not in MARGINS:
        first = first.astype("datetime64[D]")
        last = np.asarray(last.astype("datetime64[D]") + DAY)
    return _Shortfalls(
        periods=numbers,
        late_starts=_seconds(first - clock.starts(numbers)),
        early_ends=_seconds(clock.starts(numbers + 1) - last),
    )


def _seconds(durations: np.ndarray) -> Integers:
    return durations.astype("timedelta64[s]").astype(np.int64)


def _slack(shortfalls: Integers, per: str) -> int:
    """The seconds that a whole period may lack, judged by all but the first and the last."""
    usual = np.quantile(shortfalls[1:-1], USUAL_REACH, method="higher")
    return int(usual) + MARGINS.get(per, 0)


def _partial_periods(
    dates: Dates, periods: Integers, draft: Draft, *, one_a_period: bool
) -> list[int]:
    """The first period if its rows start unusually late, and the last if they end unusually early.

    `one_a_period` says that no series has several rows in a period.
    """
    clock = draft.clock()
    per = str(draft.shape.per)
    # Dates that only name their periods cannot show how much of each they cover.
    all_at_starts = (
        dates - clock.starts(periods) < np.timedelta64(draft.shape.time_step, "s")
    ).all()
    if all_at_starts and (one_a_period or per in MARGINS):
        return []
    shortfalls = _shortfalls(dates, periods, draft)
    if draft.is_training and len(shortfalls.periods) > 2:
        draft.learn(slack=(_slack(shortfalls.late_starts, per), _slack(shortfalls.early_ends, per)))
    if draft.shape.slack is None:
        return []
    start_slack, end_slack = draft.shape.slack
    causes = {}
    if shortfalls.late_starts[0] > start_slack:
        causes[int(shortfalls.periods[0])] = f"start on {date_text(dates.min())}"
    if shortfalls.early_ends[-1] > end_slack:
        causes[int(shortfalls.periods[-1])] = f"end on {date_text(dates.max())}"
    tell = draft.note if draft.is_training else draft.warn
    for number, cause in causes.items():
        period = period_text(clock.starts(np.array(number)), draft.shape)
        text = f"left out the {per} of {period}, which is partial: the rows {cause}"
        if not draft.is_training and number == shortfalls.periods[-1]:
            text += f"; if that {per} is over, give --complete, or name the next with --from"
        tell(text)
    return list(causes)


def _quantities(draft: Draft, is_log: bool) -> Floats:
    """Each row's demand. Without a demand column, a table that is no log has none."""
    shape = draft.shape
    if draft.has(shape.target):
        return as_numbers(draft.frame[shape.target])
    return np.full(len(draft.frame), 1.0 if shape.count and is_log else np.nan)


def _demand(values: Floats, grouping: _RowGrouping, draft: Draft) -> Floats:
    """In a log an empty quantity is one bad line. In a tidy table it is a whole day or hour."""
    frame = draft.frame
    shape = draft.shape
    periods = grouping.periods
    sums = periods.sums(values)
    has_sum = ~np.isnan(sums)
    empty: Flags = np.isnan(values) & has_sum[periods.numbers]
    # A row that is marked as closed is rightly empty.
    for name in (shape.closed, shape.open):
        if name is not None and name in frame.columns:
            when_open = shape.flags[name]
            empty &= as_flags(frame[name], when_open) == when_open
    if not empty.any():
        return sums
    effect = "and counts as 0"
    if grouping.is_tidy:
        effect = f"so the demand of their {shape.per}s is unknown"
        sums[periods.numbers[empty]] = np.nan
    draft.warn(
        f"{quote(shape.target)} is empty in {counted(empty.sum(), 'row')}, first "
        f"{line_of(frame, int(empty.argmax()))}, {effect}"
    )
    return sums


def _warn_of_doubled(periods: Integers, grouping: _RowGrouping, draft: Draft) -> None:
    """Where two exports overlap, every line of some periods is there twice."""
    groups = grouping.periods
    period_of_group = periods[groups.firsts]
    suspects = np.setdiff1d(period_of_group, period_of_group[groups.sizes % 2 == 1])
    if not len(suspects) or (not draft.has(draft.shape.target) and not draft.shape.count):
        return
    rows = np.flatnonzero(np.isin(periods, suspects))
    prints = pd.util.hash_pandas_object(draft.frame.iloc[rows], index=False).to_numpy()
    copies = pd.Series(prints).groupby([periods[rows], prints]).size()
    by_period = (copies % 2).groupby(level=0).agg(["sum", "size"])
    is_doubled = (by_period["sum"] == 0) & (by_period["size"] >= FEWEST_DOUBLED_LINES)
    if is_doubled.any():
        first = draft.clock().starts(np.array(by_period.index[is_doubled][0]))
        draft.warn(
            f"every line is there twice in {counted(is_doubled.sum(), str(draft.shape.per))}, "
            f"first {period_text(first, draft.shape)}, and counts twice; if two exports overlap, "
            "remove one copy"
        )


def _describes_lines(column: pd.Series, grouping: _RowGrouping) -> bool:
    """Whether a column is about single lines, as a receipt's number is and the weather is not."""
    if column.dtype.kind not in "biuf":
        return grouping.periods.varying(column) > MOST_VARYING * grouping.periods.n_groups
    if grouping.is_regular:
        return False
    days_with_several_rows = int(np.sum(grouping.days.sizes > 1))
    return grouping.days.varying(column) > MOST_VARYING * days_with_several_rows


def _other_columns(grouping: _RowGrouping, draft: Draft) -> dict[str, pd.Series]:
    """The columns that describe a period. Those that describe single lines are left out."""
    frame = draft.frame
    shape = draft.shape
    periods = grouping.periods
    days = grouping.days
    # In a mean, each day counts the same, however many rows it has.
    weight = 1 / days.sizes[days.numbers]
    columns = {}
    lost = []
    for name in frame.columns.drop([shape.target, draft.date], errors="ignore"):
        column = frame[name]
        if name in shape.by:
            columns[name] = column.iloc[periods.firsts]
            continue
        by_line = _describes_lines(column, grouping)
        is_number = column.dtype.kind in "biuf"
        if by_line and is_number and name in shape.past_only:
            columns[name] = pd.Series(periods.sums(as_numbers(column)))
        elif by_line and draft.is_training and name not in (*shape.flags, *shape.amounts):
            lost.append(name)
        else:
            columns[name] = merged(column, periods, shape, weight)
    if lost:
        draft.note(
            f"left out {listing(lost)}, which differ from row to row within one {shape.per}; "
            "give what is known in advance as a side table, with --join"
        )
        draft.learn(line_columns=tuple(name for name in lost if name not in draft.matched_on))
        draft.learn(past_only=tuple(name for name in shape.past_only if name not in lost))
    return columns


def _tell_of_summing(values: Floats, columns: pd.Index, draft: Draft) -> None:
    """Say what became of the rows, which had these quantities and columns."""
    shape = draft.shape
    if np.isnan(values).all():
        draft.note(f"the rows of one {shape.per} get one order together")
    else:
        verb = "counted" if shape.count else "summed"
        text = f"{verb} {counted(len(values), 'row')} by {shape.per}"
        returns = int(np.sum(values < 0))
        if returns:
            text += f", with {counted(returns, 'return')} netted"
        draft.note(text)
    if draft.is_training and shape.sold_out in columns and draft.clock().days > 1:
        draft.warn(
            f"a {shape.per} counts as sold out if any of its days did, which overstates the lost "
            "demand; --sold-out is more exact with --per day"
        )


def sum_into_periods(draft: Draft, *, is_past: bool) -> Dates:
    """Give each series one row for each period that has any, and return the partial periods.

    A table that is not known to be of the past may just list the periods to order for.
    """
    frame = draft.frame
    # A mean would hide a bad line.
    check_amounts(frame, draft.amounts)
    dates = draft.dates()
    if draft.shape.clock is None:
        draft.learn(clock=_clock(dates, draft))
    clock = draft.clock()
    period_numbers = clock.containing(dates)
    grouping = _group_rows(dates, period_numbers, draft)
    values = _quantities(draft, is_log=is_past or not grouping.days.are_single_rows)

    _warn_of_doubled(period_numbers, grouping, draft)
    demand = _demand(values, grouping, draft)
    arrays = {}
    for name, column in _other_columns(grouping, draft).items():
        arrays[name] = np.asarray(column) if column.dtype == "category" else column.array
    firsts = grouping.periods.firsts
    made = {draft.date: clock.starts(period_numbers[firsts]), draft.shape.target: demand}
    draft.frame = pd.DataFrame(arrays | made, index=frame.index[firsts])
    one_a_period = grouping.periods.are_single_rows
    if not one_a_period:
        draft.reshaped = True
        _tell_of_summing(values, frame.columns, draft)

    known = ~np.isnan(values)
    # A long log's arrays are large, so they are copied only if need be.
    if not known.all():
        dates = dates[known]
        period_numbers = period_numbers[known]
    partial = []
    if known.any():
        partial = _partial_periods(dates, period_numbers, draft, one_a_period=one_a_period)
    return clock.starts(np.array(partial, np.int64))
