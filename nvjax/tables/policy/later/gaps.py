"""Periods since the fit for which no series has a row, as when a day's export was forgotten."""

import numpy as np
import pandas as pd

from nvjax.core.arrays import Flags, Integers
from nvjax.tables.demand.closures import NO_ROW
from nvjax.tables.demand.keys import folded, split_series
from nvjax.tables.demand.past import unpacked
from nvjax.tables.demand.public_holidays import HOLIDAY, HOLIDAY_COLUMNS, OBSERVED
from nvjax.tables.demand.tidying.absent import MOST_FILLED
from nvjax.tables.demand.tidying.period_labels import period_text
from nvjax.tables.demand.tidying.shape import Absent, TableShape
from nvjax.tables.errors import TableError, counted
from nvjax.tables.policy.later.rows import SalesForm
from nvjax.tables.policy.saved_rows import FILLED, PART

# The times of the week that usually have no row are judged from this many weeks.
JUDGED_WEEKS = 8
# A message names this many gaps.
NAMED_GAPS = 4


def _usually_empty(form: SalesForm, shape: TableShape) -> Flags:
    """For each time of the week, whether it mostly had no row in the last weeks of training."""
    week = form.clock.per_week
    count = JUDGED_WEEKS * week
    periods = np.arange(form.last_trained + 1 - count, form.last_trained + 1)
    tracks = [track for series in form.policy.history.series for track in series.tracks]
    if not tracks:
        return np.isin(np.arange(week), form.clock.closed)
    firsts = form.clock.periods(np.array([track.first for track in tracks], "datetime64[s]"))
    has_row = np.zeros(count, bool)
    for track, first in zip(tracks, firsts, strict=True):
        skipped = max(periods[0] - first, 0)
        demand = unpacked(track.demand)[skipped : form.last_trained + 1 - first]
        is_row = np.nan_to_num(demand) != 0 if shape.absent == "zero" else ~np.isnan(demand)
        start = first + skipped - periods[0]
        has_row[start : start + len(demand)] |= is_row
    judged = periods >= firsts.min()
    times = periods[judged] % week
    weeks_with_row = np.bincount(times, has_row[judged], week)
    return np.asarray(2 * weeks_with_row < np.bincount(times, minlength=week))


def _is_explained(periods: Integers, form: SalesForm, shape: TableShape) -> Flags:
    """The periods that rightly have no row: usually closed ones, and those to be ignored."""
    clock = form.clock
    schema = form.policy.table_schema
    starts = clock.starts(periods)
    ends = clock.starts(periods + 1) - np.timedelta64(1, "s")
    is_explained = _usually_empty(form, shape)[periods % clock.per_week]
    for days in shape.ignored:
        is_explained |= days.overlaps(starts, ends)
    closing = {closure.column for closure in schema.closures}
    if schema.holidays is not None and HOLIDAY in closing:
        is_explained |= schema.holidays.has_holiday(starts, clock)
    if schema.holidays is not None and OBSERVED in closing:
        is_explained |= schema.holidays.has_observed_day(starts, clock)
    return is_explained


def find_gaps(present: Integers, last: int, form: SalesForm, shape: TableShape) -> Integers:
    """The periods from the fit to the `last` that should be among those `present`, and are not."""
    if last - form.last_trained > MOST_FILLED:
        date = period_text(form.clock.starts(np.array(last)), shape)
        raise TableError(f"the sales go on to {date}, far after the fit; check that date")
    missing = np.setdiff1d(np.arange(form.last_trained + 1, last), present)
    if not len(missing):
        return missing
    return missing[~_is_explained(missing, form, shape)]


def gaps_text(gaps: Integers, present: Integers, form: SalesForm, shape: TableShape) -> str:
    """Which periods have no row. Those between the same two rows are named as one run."""

    def text_of(period: int) -> str:
        return period_text(form.clock.starts(np.array(period)), shape)

    present = np.unique(present)
    following = present[np.searchsorted(present, gaps)]
    runs = np.split(gaps, np.flatnonzero(np.diff(following)) + 1)
    names = [" to ".join(dict.fromkeys(map(text_of, run[[0, -1]]))) for run in runs[:NAMED_GAPS]]
    more = ", ..." if len(runs) > NAMED_GAPS else ""
    return (
        f"there is no row for {', '.join(names)}{more} ({counted(len(gaps), form.clock.noun)}), "
        f"though the sales go on to {text_of(present[-1])}"
    )


def _key_rows(known: pd.DataFrame, form: SalesForm) -> pd.DataFrame:
    """A row with the keys of each series and slot."""
    policy = form.policy
    keys = [series.key for series in policy.series]
    if form.slot is not None:
        histories = policy.history.series
        keys = [(*history.key, slot) for history in histories for slot in history.slots]
    keys += split_series(known, form.keys)
    distinct = {folded(key): key for key in keys}
    return pd.DataFrame(list(distinct.values()), columns=form.keys, dtype=object)


def gap_rows(gaps: Integers, meaning: Absent, known: pd.DataFrame, form: SalesForm) -> pd.DataFrame:
    """A row for each series in each gap. To a policy without closures, closed means unknown."""
    keys = _key_rows(known, form)
    if len(keys) * len(gaps) > MOST_FILLED:
        raise TableError(f"{len(gaps):,} periods without a row are too many; check the dates")
    rows = keys.iloc[np.tile(np.arange(len(keys)), len(gaps))].reset_index(drop=True)
    rows[form.date] = np.repeat(form.clock.starts(gaps), len(keys))
    rows[form.target] = 0.0 if meaning == "zero" else np.nan
    rows[PART] = FILLED
    closures = form.policy.table_schema.closures
    markable = [closure for closure in closures if closure.column not in HOLIDAY_COLUMNS]
    if meaning == "closed" and markable:
        rows[markable[0].column] = markable[0].when
    elif any(closure.column == NO_ROW for closure in closures):
        rows[NO_ROW] = False
    return rows
