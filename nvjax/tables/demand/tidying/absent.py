"""Adding a row for each period that has none, as zero demand or as closed."""

from typing import Any

import numpy as np
import pandas as pd

from nvjax.core.arrays import Flags, Floats, Integers
from nvjax.tables.columns import TypedColumns, as_flags, as_numbers
from nvjax.tables.demand.closures import BY_CHANCE, NO_ROW
from nvjax.tables.demand.keys import Key, folded, group_numbers, series_name, series_numbers
from nvjax.tables.demand.tidying.draft import Draft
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
    coded = map(TypedColumns(frame, None).labels, by)
    columns = [np.array(labels, object)[codes] for codes, labels in coded]
    return list(zip(*columns, strict=True)) if by else [()] * len(frame)


def _before_launch(present: Flags, selling: Flags) -> Flags:
    """The periods before a series' first row, if its later sales make so many zeros unlikely."""
    first = present.argmax(axis=1)
    later = present.shape[1] - first
    zero_share = (later - selling.sum(axis=1) + 1) / (later + 2)
    launched = zero_share**first < BY_CHANCE
    return np.asarray(launched[:, None] & (np.arange(present.shape[1]) < first[:, None]))


def _while_trading(present: Flags, week: int) -> Flags:
    """The periods after a series' first row, at the times of week at which it has any rows.

    A time of week without any is recognised as closed anyway, and in periods to come as well.
    """
    phases = np.arange(present.shape[1]) % week
    seen = np.stack([present[:, phase::week].any(axis=1) for phase in range(week)], axis=1)
    return np.asarray(seen[:, phases] & np.logical_or.accumulate(present, axis=1))


def _warn_of_long_gap(any_row: Flags, first: int, draft: Draft) -> None:
    """A run of periods in which nothing at all was sold is more likely a gap in the records."""
    places = np.flatnonzero(any_row)
    if len(gaps := np.diff(places) - 1) < LONG_GAP or (longest := int(gaps.max())) < LONG_GAP:
        return
    rest = (gaps.sum() - longest + 1) / (len(any_row) - longest + 2)
    # Nights and weekends make gaps that recur, and are no accident.
    if len(gaps) * rest**longest < BY_CHANCE and np.sum(gaps > longest / 2) <= 2:
        clock, start = draft.clock(), first + places[gaps.argmax()] + 1
        ends = (
            period_text(d, draft.shape) for d in clock.starts(start + np.array([0, longest - 1]))
        )
        draft.warn(
            f"there is no row at all from {' to '.join(ends)}, and those {longest:,} {clock.noun}s "
            "count as zero demand; if they were not, check the dates, or add them with empty demand"
        )


def _new_rows(
    source: Integers, series: Integers, place: Integers, periods: Integers, draft: Draft
) -> pd.DataFrame:
    """The other columns of the absent periods.

    Empty cells would give away that nothing was sold, and a rule would learn that. So a column
    with one value for each date takes that value, and any other takes the series' nearest one.
    """
    frame, shape, width = draft.frame, draft.shape, source.shape[1]
    latest = np.maximum.accumulate(np.where(source >= 0, np.arange(width), -1), axis=1)
    earlier = latest[series, place]
    nearest = source[series, np.where(earlier >= 0, earlier, (source >= 0).argmax(axis=1)[series])]
    same_date, dates = source.max(axis=0)[place], Groups(*group_numbers([periods], len(frame)))
    rows, carried = frame.iloc[nearest].copy(), []
    for name in frame.columns.drop([shape.target, draft.date, *shape.by]):
        by_date = len(source) > 1 and not dates.varying(frame[name])
        taken = np.where(by_date & (same_date >= 0), same_date, nearest)
        rows[name] = frame[name].array[taken]
        if name in shape.flags:
            # A flag is not carried over from another date.
            usual, shared = shape.flags[name], by_date & (same_date >= 0)
            rows[name] = np.where(shared, as_flags(rows[name], usual), usual)
        elif not by_date and frame[name].nunique() > 1:
            carried.append(name)
    if carried and draft.is_training and shape.absent == "zero" and len(rows):
        draft.note(f"in absent periods, {listing(carried)} keep the series' last values")
    return rows


def _unlisted(keys: list[Key], periods: int, draft: Draft) -> list[Key]:
    """The policy's series that a later table has no row for, though it says what was sold."""
    if draft.trained is None or draft.shape.absent != "zero":
        return []
    listed = set(map(folded, keys))
    others = [key for key in draft.trained.keys if folded(key) not in listed]
    if periods >= LONG_GAP and (odd := [key for key in others if key in draft.trained.selling]):
        names = listing([series_name(draft.shape.by, key) for key in odd])
        draft.warn(
            f"{len(odd):,} series that usually sell have no row, so their demand counts as zero "
            f"({names}); give the sales of all series"
        )
    return others


def _check_fillable(series: int, first: int, width: int, draft: Draft) -> None:
    if series * width > MOST_FILLED:
        start, end = draft.clock().dates(np.array([first, first + width - 1]))
        raise TableError(
            f"{series:,} series from {start} to {end} would make {series * width:,} rows; "
            "check the dates, or use longer periods with --per"
        )


def fill_absent(draft: Draft) -> None:
    """Add rows, after the given ones, between the first and the last period that has a demand."""
    frame, shape, clock = draft.frame, draft.shape, draft.clock()
    demand: Floats = as_numbers(frame[shape.target])
    if np.isnan(demand).all():
        return
    periods, (series, firsts) = clock.periods(draft.dates()), series_numbers(frame, shape.by)
    known = periods[~np.isnan(demand)]
    first, width = int(known.min()), int(np.ptp(known)) + 1
    inside = np.flatnonzero((periods >= first) & (periods < first + width))
    keys = _keys(frame.iloc[firsts], shape.by)
    # A series that has only rows to come counts as one without any.
    active = np.unique(series[inside])
    unlisted = _unlisted([keys[number] for number in active], width, draft)
    _check_fillable(len(active) + len(unlisted), first, width, draft)

    source = np.full((len(active), width), -1)
    source[np.searchsorted(active, series[inside]), periods[inside] - first] = inside
    present = source >= 0
    if present.sum() < len(inside) and draft.is_training:
        raise TableError(
            f"--absent {shape.absent} needs one row for each period, but dates repeat; "
            "sum the rows with --per, or name their other columns in --by or --date"
        )
    if shape.absent == "closed":
        absent = ~present & _while_trading(present, clock.per_week)
    else:
        trained = set() if draft.trained is None else set(map(folded, draft.trained.keys))
        is_new = np.array([folded(keys[number]) not in trained for number in active])
        unlaunched = _before_launch(present, present & (demand[source] > 0)) & is_new[:, None]
        absent = ~present & ~unlaunched
        _warn_of_long_gap(np.logical_or.reduce(present), first, draft)

    owners, places = np.nonzero(absent)
    parts = [_new_rows(source, owners, places, periods, draft)]
    if unlisted:
        named = pd.DataFrame(unlisted, columns=list(shape.by), dtype=object)
        rows = named.iloc[np.repeat(np.arange(len(unlisted)), width)]
        parts.append(rows.set_axis(frame.index[np.zeros(len(rows), int)]))
        places = np.append(places, np.tile(np.arange(width), len(unlisted)))
    day = min(clock.origin.day, SHORTEST_MONTH) - 1 if clock.unit == "month" else 0
    dates = clock.starts(first + places) + np.timedelta64(day, "D")
    is_closed = shape.absent == "closed"
    made: dict[str, Any] = {draft.date: dates, shape.target: np.nan if is_closed else 0.0}
    given = frame.assign(**{draft.date: draft.dates(), shape.target: demand})
    draft.frame = pd.concat([given, pd.concat(parts).assign(**made)]) if len(places) else given
    if is_closed:
        draft.frame[NO_ROW] = np.arange(len(draft.frame)) >= len(frame)
    if len(places):
        meaning = "closed" if is_closed else "zero demand"
        draft.note(f"filled in {counted(len(places), clock.noun)} without a row as {meaning}")
