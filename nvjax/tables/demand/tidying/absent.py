"""Adding a row for each period that has none, as zero demand or as closed.

The work is done on matrices of series by periods. Their columns cover the `span`, which runs from
the first to the last period that has a demand.
"""

from typing import Any

import numpy as np
import pandas as pd

from nvjax.core.arrays import Flags, Floats, Integers
from nvjax.tables.columns import (
    TypedColumns,
    as_flags,
    as_labels,
    as_numbers,
    get_column,
    name_key,
    spelt,
)
from nvjax.tables.demand.closures import BY_CHANCE, NO_ROW
from nvjax.tables.demand.keys import Key, folded, series_name
from nvjax.tables.demand.tidying.draft import Draft
from nvjax.tables.demand.tidying.fixed_columns import given_by_date
from nvjax.tables.demand.tidying.merging import Groups
from nvjax.tables.demand.tidying.period_labels import period_text
from nvjax.tables.errors import TableError, counted, listing

# More rows than this come from a mistyped year, or from periods that are too short.
MOST_FILLED = 30_000_000
# A gap in the whole table is suspect if it has at least so many periods, and is unlike the rest.
LONG_GAP = 3
# Every month has this many days, so a monthly date is no later than this.
SHORTEST_MONTH = 28


def _keys(frame: pd.DataFrame, by: tuple[str, ...]) -> list[Key]:
    """The key of each row."""
    if not by:
        return [()] * len(frame)
    columns = []
    for name in by:
        codes, labels = as_labels(get_column(frame, name))
        columns.append(np.array(labels, object)[codes])
    return list(zip(*columns, strict=True))


def _before_launch(present: Flags, selling: Flags) -> Flags:
    """The periods before a series' first row, if its later sales make so many zeros unlikely."""
    width = present.shape[1]
    first = present.argmax(axis=1)
    later_periods = width - first
    later_zeros = later_periods - selling.sum(axis=1)
    # Laplace's rule of succession, which is never quite 0 or 1.
    chance_of_zero = (later_zeros + 1) / (later_periods + 2)
    launched_late = chance_of_zero**first < BY_CHANCE
    before_first = np.arange(width) < first[:, None]
    return np.asarray(launched_late[:, None] & before_first)


def _while_trading(present: Flags, week: int) -> Flags:
    """The periods after a series' first row, at the times of week at which it has any rows.

    A time of week without any is recognised as closed anyway, and in periods to come as well.
    """
    phases = np.arange(present.shape[1]) % week
    seen = np.stack([present[:, phase::week].any(axis=1) for phase in range(week)], axis=1)
    has_started = np.logical_or.accumulate(present, axis=1)
    return np.asarray(seen[:, phases] & has_started)


def _warn_of_long_gap(any_row: Flags, span: range, draft: Draft) -> None:
    """A run of periods in which nothing at all was sold is more likely a gap in the records."""
    places = np.flatnonzero(any_row)
    gaps = np.diff(places) - 1
    if len(gaps) < LONG_GAP or gaps.max() < LONG_GAP:
        return
    longest = int(gaps.max())
    # The chance that a period has no row, judged by those outside the longest gap.
    chance_of_none = (gaps.sum() - longest + 1) / (len(any_row) - longest + 2)
    is_unlikely = len(gaps) * chance_of_none**longest < BY_CHANCE
    # Nights and weekends make gaps that recur, and are no accident.
    recurs = np.sum(gaps > longest / 2) > 2
    if not is_unlikely or recurs:
        return
    clock = draft.clock()
    first_period = span.start + places[gaps.argmax()] + 1
    start, end = clock.starts(np.array([first_period, first_period + longest - 1]))
    draft.warn(
        f"there is no row at all from {period_text(start, draft.shape)} to "
        f"{period_text(end, draft.shape)}, and those {longest:,} {clock.noun}s "
        "count as zero demand; if they were not, check the dates, or add them with empty demand"
    )


def _periods_to_fill(
    source: Integers, demand: Floats, keys: list[Key], span: range, draft: Draft
) -> Flags:
    """Mark the periods of each series that get a new row."""
    present = source >= 0
    if draft.shape.absent == "closed":
        return ~present & _while_trading(present, draft.clock().per_week)
    trained_keys = [] if draft.trained is None else draft.trained.keys
    trained = {folded(key) for key in trained_keys}
    is_new = np.array([folded(key) not in trained for key in keys])
    selling = present & (demand[source] > 0)
    unlaunched = is_new[:, None] & _before_launch(present, selling)
    _warn_of_long_gap(np.asarray(present.any(axis=0)), span, draft)
    return np.asarray(~present & ~unlaunched)


def _nearest_rows(source: Integers, series: Integers, places: Integers) -> Integers:
    """For some periods of some series, the series' last row before that, or else its first row."""
    present = source >= 0
    present_places = np.where(present, np.arange(source.shape[1]), -1)
    earlier = np.maximum.accumulate(present_places, axis=1)[series, places]
    first = present.argmax(axis=1)[series]
    return np.asarray(source[series, np.where(earlier >= 0, earlier, first)])


def _cells_from_calendar(name: str, new_dates: TypedColumns, draft: Draft) -> pd.Series | None:
    """A column's values on some dates, if it is one such as the name of the weekday."""
    if name in draft.shape.role_columns or new_dates.table.empty:
        return None
    if draft.is_training:
        fixed = given_by_date(TypedColumns(draft.frame, draft.date), name)
    else:
        known = {name_key(each.column): each for each in draft.shape.fixed_columns}
        fixed = known.get(name_key(name))
    if fixed is None or fixed.given_by == "series":
        return None
    return fixed.cells(new_dates, by=())


def _new_rows(
    source: Integers,
    *,
    series: Integers,
    places: Integers,
    first_period: int,
    periods: Integers,
    draft: Draft,
) -> pd.DataFrame:
    """The other columns of the absent periods.

    Empty cells would give away that nothing was sold, and a rule would learn that. So a column
    that the calendar gives, or with one value for each date, takes that value. Any other takes the
    series' nearest one.

    Args:
        source: The table's row for each series and period, or -1.
        series: For each absent period, its row in `source`.
        places: For each, its column in `source`.
        first_period: The period of the first of those columns.
        periods: The period of each of the table's rows.
        draft: The table.
    """
    frame = draft.frame
    shape = draft.shape
    nearest = _nearest_rows(source, series, places)
    same_date = source.max(axis=0)[places]
    dates = Groups.of_codes([periods], len(frame))
    has_several_series = len(source) > 1
    rows = frame.iloc[nearest].copy()
    carried = []
    new_dates = pd.DataFrame({draft.date: draft.clock().starts(first_period + places)})
    for name in frame.columns.drop([shape.target, draft.date, *shape.by]):
        from_calendar = _cells_from_calendar(name, TypedColumns(new_dates, draft.date), draft)
        if from_calendar is not None:
            rows[name] = from_calendar.array
            continue
        is_by_date = has_several_series and not dates.varying(frame[name])
        from_same_date = is_by_date & (same_date >= 0)
        rows[name] = frame[name].array[np.where(from_same_date, same_date, nearest)]
        if name in shape.flags:
            # A flag is not carried over from another date.
            usual = shape.flags[name]
            rows[name] = np.where(from_same_date, as_flags(rows[name], usual), usual)
        elif not is_by_date and frame[name].nunique() > 1:
            carried.append(name)
    if carried and draft.is_training and shape.absent == "zero" and len(rows):
        draft.note(f"in absent periods, {listing(carried)} keep the series' last values")
    return rows


def _unlisted(keys: list[Key], span: range, draft: Draft) -> list[Key]:
    """The policy's series that a later table has no row for, though it says what was sold."""
    if draft.trained is None or draft.shape.absent != "zero":
        return []
    listed = {folded(key) for key in keys}
    unlisted = [key for key in draft.trained.keys if folded(key) not in listed]
    selling = [key for key in unlisted if key in draft.trained.selling]
    if selling and len(span) >= LONG_GAP:
        names = listing([series_name(draft.shape.by, key) for key in selling])
        draft.warn(
            f"{len(selling):,} series that usually sell have no row, so their demand counts as "
            f"zero ({names}); give the sales of all series"
        )
    return unlisted


def _unlisted_rows(unlisted: list[Key], span: range, draft: Draft) -> pd.DataFrame:
    """Each key once for every period. These rows have no line, and borrow the table's first."""
    keys = pd.DataFrame(unlisted, columns=list(draft.shape.by), dtype=object)
    for fixed in draft.shape.fixed_columns:
        if fixed.given_by == "series" and draft.has(fixed.column):
            cells = fixed.cells(TypedColumns(keys, None), draft.shape.by)
            keys[spelt(draft.frame, fixed.column)] = cells
    rows = keys.iloc[np.repeat(np.arange(len(unlisted)), len(span))]
    return rows.set_axis(draft.frame.index[:1].repeat(len(rows)))


def _check_fillable(series: int, span: range, draft: Draft) -> None:
    rows = series * len(span)
    if rows > MOST_FILLED:
        start, end = draft.clock().dates(np.array([span[0], span[-1]]))
        raise TableError(
            f"{series:,} series from {start} to {end} would make {rows:,} rows; "
            "check the dates, or use longer periods with --per"
        )


def _append(parts: list[pd.DataFrame], periods: Integers, demand: Floats, draft: Draft) -> None:
    """Put the new rows, which are for these `periods`, below the given ones and their `demand`."""
    clock = draft.clock()
    target = draft.shape.target
    is_closed = draft.shape.absent == "closed"
    given = draft.frame.assign(**{draft.date: draft.dates(), target: demand})
    draft.frame = given
    if len(periods):
        dates = clock.starts(periods)
        if clock.unit == "month":
            day_of_month = min(clock.origin.day, SHORTEST_MONTH)
            dates = dates + np.timedelta64(day_of_month - 1, "D")
        made: dict[str, Any] = {draft.date: dates, target: np.nan if is_closed else 0.0}
        draft.frame = pd.concat([given, pd.concat(parts).assign(**made)])
        draft.filled_rows = len(periods)
        meaning = "closed" if is_closed else "zero demand"
        draft.note(f"filled in {counted(len(periods), clock.noun)} without a row as {meaning}")
    if is_closed:
        draft.frame[NO_ROW] = np.arange(len(draft.frame)) >= len(given)


def fill_absent(draft: Draft) -> None:
    """Add rows, after the given ones, between the first and the last period that has a demand."""
    frame = draft.frame
    shape = draft.shape
    clock = draft.clock()
    demand = as_numbers(frame[shape.target])
    if np.isnan(demand).all():
        return
    periods = clock.periods(draft.dates())
    with_demand = periods[~np.isnan(demand)]
    span = range(int(with_demand.min()), int(with_demand.max()) + 1)
    inside = np.flatnonzero((periods >= span.start) & (periods < span.stop))

    series = Groups.of_columns(frame, shape.by)
    all_keys = _keys(frame.iloc[series.firsts], shape.by)
    # A series that has only rows to come counts as one without any.
    active = np.unique(series.numbers[inside])
    keys = [all_keys[number] for number in active]
    unlisted = _unlisted(keys, span, draft)
    _check_fillable(len(keys) + len(unlisted), span, draft)

    # The table's row for each active series and period, or -1 if there is none.
    source = np.full((len(active), len(span)), -1)
    row_series = np.searchsorted(active, series.numbers[inside])
    source[row_series, periods[inside] - span.start] = inside
    if draft.is_training and np.count_nonzero(source >= 0) < len(inside):
        raise TableError(
            f"--absent {shape.absent} needs one row for each period, but dates repeat; "
            "sum the rows with --per, or name their other columns in --by or --date"
        )

    new_series, places = np.nonzero(_periods_to_fill(source, demand, keys, span, draft))
    new_rows = _new_rows(
        source,
        series=new_series,
        places=places,
        first_period=span.start,
        periods=periods,
        draft=draft,
    )
    parts = [new_rows]
    if unlisted:
        parts.append(_unlisted_rows(unlisted, span, draft))
        places = np.append(places, np.tile(np.arange(len(span)), len(unlisted)))
    _append(parts, span.start + places, demand, draft)
