"""Summing a log of receipts, or any rows that are finer than the periods, into demand."""

import numpy as np
import pandas as pd

from nvjax.core.arrays import Dates, Flags, Floats, Integers
from nvjax.tables.columns import as_flags, as_numbers, line_of
from nvjax.tables.demand.keys import group_numbers, series_numbers
from nvjax.tables.demand.periods import Clock, date_text, learn_clock
from nvjax.tables.demand.tidying.draft import Draft
from nvjax.tables.demand.tidying.merging import Groups, merged
from nvjax.tables.demand.tidying.period_labels import FIRST_PERIOD, period_text
from nvjax.tables.errors import TableError, counted, listing, quote

# A table is regular, and no log, if its series' days have on average this share of the most rows.
REGULAR_DAYS = 0.9
# A column describes days, and not single lines, if it varies in at most this share of the days.
MOST_VARYING = 0.01
# A first or last period is whole if its rows reach as far as those of this share of the others.
USUAL_REACH = 0.9
# The first and the last sale come at random times, so they get this many more seconds.
MARGINS = {"hour": 15 * 60, "day": 2 * 3600}
DAY = np.timedelta64(1, "D")
_STEPS = {"hour": ("minute", 60), "day": ("day", 1), "week": ("day", 7), "month": ("month", 1)}


def _clock(dates: Dates, draft: Draft) -> Clock:
    """The periods of `--per`. Weeks start on Monday, unless the dates are weekly already."""
    per, days = str(draft.shape.per), pd.unique(dates.astype("datetime64[D]").astype(dates.dtype))
    if per == "hour" and (dates == dates.astype("datetime64[D]")).all():
        raise TableError(
            "--per hour needs times of day; if they have their own column, give --date DATE,TIME"
        )
    own, (unit, step) = learn_clock(days), _STEPS[per]
    origin = own.origin if (per, own.noun) == ("week", "week") else FIRST_PERIOD.item()
    clock = Clock(unit=unit, step=step, origin=origin)  # type: ignore[arg-type]
    if own.days > 1 and own.days != clock.days:
        draft.warn(
            f"the dates are {own.words(1, 1)} apart, so each {per} does not get a like share of "
            "them; check --per"
        )
    return clock


def _partial_periods(dates: Dates, periods: Integers, single: bool, draft: Draft) -> list[int]:
    """The first period if its rows start unusually late, and the last if they end unusually early.

    `single` says that no series has several rows in a period.
    """
    clock, per = draft.clock(), str(draft.shape.per)
    ends = pd.Series(dates).groupby(periods).agg(["min", "max"])
    numbers, (first, last) = ends.index.to_numpy(), ends.to_numpy().T
    # Weeks and months are judged by their days, whatever the opening hours.
    if per not in MARGINS:
        first, last = first.astype("datetime64[D]"), last.astype("datetime64[D]") + DAY
    gaps = np.array([first - clock.starts(numbers), clock.starts(numbers + 1) - last], "m8[s]")
    gaps = gaps.astype(np.int64)
    # Dates that only name their periods cannot show how much of each they cover.
    named = (dates == clock.starts(periods)).all() and (single or per in MARGINS)
    if draft.is_training and not named and len(numbers) > 2:
        usual = np.quantile(gaps[:, 1:-1], USUAL_REACH, axis=1, method="higher")
        draft.learn(slack=tuple(int(each) + MARGINS.get(per, 0) for each in usual))
    if named or (slack := draft.shape.slack) is None:
        return []
    partial = {}
    if gaps[0, 0] > slack[0]:
        partial[int(numbers[0])] = f"start on {date_text(dates.min())}"
    if gaps[1, -1] > slack[1]:
        partial[int(numbers[-1])] = f"end on {date_text(dates.max())}"
    for number, cause in partial.items():
        (draft.note if draft.is_training else draft.warn)(
            f"left out the {per} of {period_text(clock.starts(np.array(number)), draft.shape)}, "
            f"which is partial: the rows {cause}"
        )
    return list(partial)


def _quantities(draft: Draft, is_log: bool) -> Floats:
    """Each row's demand. Without a demand column, a table that is no log has none."""
    frame, shape = draft.frame, draft.shape
    if draft.has(shape.target):
        return as_numbers(frame[shape.target])
    return np.full(len(frame), 1.0 if shape.count and is_log else np.nan)


def _demand(values: Floats, periods: Groups, is_tidy: bool, draft: Draft) -> Floats:
    """In a log an empty quantity is one bad line. In a tidy table it is a whole day or hour."""
    frame, shape, sums = draft.frame, draft.shape, periods.sums(values)
    empty: Flags = np.isnan(values) & ~np.isnan(sums)[periods.numbers]
    for name in (shape.closed, shape.open):
        if name in frame.columns:
            empty &= as_flags(frame[name], shape.flags[str(name)]) == shape.flags[str(name)]
    if empty.any():
        effect = f"so the demand of their {shape.per}s is unknown" if is_tidy else "and counts as 0"
        draft.warn(
            f"{quote(shape.target)} is empty in {counted(empty.sum(), 'row')}, first "
            f"{line_of(frame, int(empty.argmax()))}, {effect}"
        )
        sums[periods.numbers[empty & is_tidy]] = np.nan
    return sums


def _other_columns(
    periods: Groups, days: Groups, is_regular: bool, draft: Draft
) -> dict[str, pd.Series]:
    """The columns that describe a period. Those that describe single lines are left out."""
    frame, shape, columns, lost = draft.frame, draft.shape, {}, []
    several, weight = np.sum(days.sizes > 1), 1 / days.sizes[days.numbers]
    for name in frame.columns.drop([shape.target, draft.date], errors="ignore"):
        column, is_number = frame[name], frame[name].dtype.kind in "biuf"
        if name in shape.by:
            columns[name] = column.iloc[periods.firsts]
            continue
        if is_number:
            by_line = not is_regular and days.varying(column) > MOST_VARYING * int(several)
        else:
            by_line = periods.varying(column) > MOST_VARYING * len(periods.firsts)
        if by_line and is_number and name in shape.past_only:
            columns[name] = pd.Series(periods.sums(as_numbers(column)))
        elif by_line and draft.is_training and name not in shape.flags:
            lost.append(name)
        else:
            columns[name] = merged(column, periods, shape, weight)
    if lost:
        draft.note(
            f"left out {listing(lost)}, which differ from row to row within one {shape.per}; "
            "give what is known in advance as a side table, with --join"
        )
        draft.learn(past_only=tuple(name for name in shape.past_only if name not in lost))
    return columns


def sum_into_periods(draft: Draft, *, is_past: bool) -> Dates:
    """Give each series one row for each period that has any, and return the partial periods.

    A table that is not known to be of the past may just list the periods to order for.
    """
    frame, shape, dates = draft.frame, draft.shape, draft.dates()
    if shape.clock is None:
        draft.learn(clock=_clock(dates, draft))
    clock, series = draft.clock(), series_numbers(frame, shape.by)[0]
    numbers = clock.containing(dates)
    periods = days = Groups(*group_numbers((series, numbers), len(frame)))
    if clock.days > 1:
        day = dates.astype("datetime64[D]").astype(np.int64)
        days = Groups(*group_numbers((series, day), len(frame)))
    del series
    single, one_a_day = (len(each.firsts) == len(frame) for each in (periods, days))
    is_regular = not one_a_day and days.sizes.mean() >= REGULAR_DAYS * days.sizes.max()
    values = _quantities(draft, is_past or not one_a_day)
    known = ~np.isnan(values)

    demand = _demand(values, periods, is_regular or one_a_day, draft)
    columns = _other_columns(periods, days, bool(is_regular), draft)
    arrays = {
        name: np.asarray(column) if column.dtype == "category" else column.array
        for name, column in columns.items()
    }
    made = {draft.date: clock.starts(numbers[periods.firsts]), shape.target: demand}
    draft.frame = pd.DataFrame(arrays | made, frame.index[periods.firsts])
    draft.reshaped |= not single
    if not single and not known.any():
        draft.note(f"the rows of one {shape.per} get one order together")
    elif not single:
        returns = int(np.sum(values < 0))
        draft.note(
            f"{'counted' if shape.count else 'summed'} {counted(len(frame), 'row')} by {shape.per}"
            + f", with {counted(returns, 'return')} netted" * bool(returns)
        )
    if draft.is_training and shape.sold_out in frame.columns and days is not periods and not single:
        draft.warn(
            f"a {shape.per} counts as sold out if any of its days did, which overstates the lost "
            "demand; --sold-out is more exact with --per day"
        )
    # A long log's arrays are large, and a slice does not copy them.
    rows = slice(None) if known.all() else known
    partial = _partial_periods(dates[rows], numbers[rows], single, draft) if known.any() else []
    return clock.starts(np.array(partial, np.int64))
