"""From periods as people write them to dates: labels, plain numbers, and several columns."""

import re
from collections.abc import Sequence
from datetime import date
from typing import Any, cast

import numpy as np
import pandas as pd

from nvjax.core.arrays import Dates, Integers
from nvjax.tables.columns import (
    as_dates,
    as_labels,
    get_column,
    line_of,
    place,
    spelt,
    wall_clock_times,
    whole_as_int,
)
from nvjax.tables.demand.keys import group_numbers
from nvjax.tables.demand.periods import Clock, date_text
from nvjax.tables.demand.tidying.draft import Draft
from nvjax.tables.demand.tidying.shape import Numbering, TableShape
from nvjax.tables.errors import TableError, listing, quote
from nvjax.tables.files.calendar_words import TimeUnit, month_number, time_unit
from nvjax.tables.files.cells import TRIAL_CELLS, Choice, Column
from nvjax.tables.files.dates import (
    PeriodNumber,
    full_year,
    is_period,
    split_date,
    split_period_number,
)

# Counted periods need dates to stand for them. This one starts a week, a month and a year.
FIRST_PERIOD = np.datetime64("2001-01-01", "s")
COUNTING_CLOCKS = {
    name: Clock(unit=unit, step=step, origin=FIRST_PERIOD.item())  # type: ignore[arg-type]
    for name, unit, step in (
        *(("day", "day", 1), ("week", "day", 7)),
        *(("month", "month", 1), ("quarter", "month", 3)),
    )
}
# Plain numbers that all lie in this range are years.
YEARS = range(1900, 2101)
# Local time in Europe is at most this many hours ahead of UTC.
MOST_HOURS_AHEAD = 3
_SECONDS = {"hour": 3600, "minute": 60}


def _numbering(numbers: list[PeriodNumber], name: str, draft: Draft) -> Numbering | None:
    """What a column's numbers count, from their own words, its name, `--per` and their range."""
    shape, trained = draft.shape, draft.trained
    if all(each.year for each in numbers):
        clock = trained and trained.clock
        weekly = (time_unit(name), shape.per, shape.numbering, clock and clock.noun)
        by_week = max(each.number for each in numbers) > 12 or {"week", "year and week"} & {*weekly}
        by_month = shape.numbering == "year and month"
        return "year and week" if by_week and not by_month else "year and month"
    if shape.numbering in COUNTING_CLOCKS:
        return shape.numbering
    if all(each.number in YEARS for each in numbers) and time_unit(name) in (None, "year"):
        return "year"
    if not draft.is_training or shape.numbering is not None:
        return None
    named = (numbers[0].unit, time_unit(name), shape.per, "week")
    return cast(Numbering, next(each for each in named if each in COUNTING_CLOCKS))


def _first_day(period: PeriodNumber, numbering: Numbering | None) -> Any:
    """It raises a `ValueError` if there is no such period."""
    if numbering is None or (period.year is None) == numbering.startswith("year and"):
        raise ValueError
    if period.year is not None:
        by_week = numbering == "year and week"
        parts = period.year, period.number, 1
        return date.fromisocalendar(*parts) if by_week else date(*parts)
    if numbering == "year":
        return date(period.number, 1, 1)
    return COUNTING_CLOCKS[numbering].starts(np.array(period.number - 1))


def _numbered_dates(
    column: pd.Series, codes: Integers, numbers: list[PeriodNumber | None], draft: Draft
) -> Dates:
    numbering = _numbering([each for each in numbers if each], str(column.name), draft)
    dates = np.full(len(numbers), np.datetime64("NaT", "s"))
    for code, period in enumerate(numbers):
        try:
            dates[code] = _first_day(period, numbering) if period else None
        except ValueError:
            row = int(np.argmax(codes == code))
            kind = (
                f"a valid {numbering}" if numbering else "a date like those of the training table"
            )
            raise TableError(
                f"{place(column, row)}: {quote(column.iloc[row])} is not {kind}"
            ) from None
    if draft.is_training and draft.shape.numbering is None:
        draft.learn(numbering=numbering)
        text = f"{quote(column.name)} is read as {numbering}"
        if numbering in COUNTING_CLOCKS:
            text = (
                f"{quote(column.name)} holds plain numbers, taken to count {numbering}s (--per can "
                "say otherwise); in charts and messages, number 1 stands as 2001-01-01"
            )
        draft.note(text + "; --per week reads weeks" * (numbering == "year and month"))
    return dates[codes]


def read_dates(column: pd.Series, draft: Draft) -> pd.Series:
    """A column of periods as dates. One that holds dates or ISO text is left as it is."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return pd.Series(pd.PeriodIndex(column).to_timestamp(), column.index)
    some = [] if column.dtype.kind == "M" else column.dropna()[:TRIAL_CELLS].tolist()
    if some and not any(re.match(r"\d{4}-\d\d-\d\d", str(cell)) for cell in some):
        codes, labels = as_labels(column)
        numbers = list(map(split_period_number, labels))
        if any(numbers) and all(n or not label for n, label in zip(numbers, labels, strict=True)):
            return pd.Series(_numbered_dates(column, codes, numbers, draft), column.index)
        cells, order = Column(column, "date"), draft.shape.date_order
        column = cells.typed(Choice(None, None), Choice(None, order))
        draft.learn(date_order=order or cells.date_order)
        for text in cells.notes:
            draft.note(text)
    if draft.shape.numbering in COUNTING_CLOCKS:
        raise TableError(f"the periods are numbered, so {quote(column.name)} cannot hold dates")
    return column


def as_written(dates: Dates, numbering: Numbering | None) -> Dates | Integers:
    """Undo `read_dates` for numbered periods, so that a user gets them back as numbers."""
    if numbering is None:
        return dates
    if numbering in COUNTING_CLOCKS:
        return COUNTING_CLOCKS[numbering].containing(dates) + 1
    days = pd.DatetimeIndex(dates)
    if numbering == "year and week":
        return (days.isocalendar()["year"] * 100 + days.isocalendar()["week"]).to_numpy(np.int64)
    return np.array(days.year if numbering == "year" else days.year * 100 + days.month, np.int64)


def period_text(moment: Any, shape: TableShape | None) -> str:
    """A period for the user: its date, or its number if that is how the periods are written."""
    (written,) = as_written(np.array([moment], "datetime64[s]"), shape.numbering if shape else None)
    return date_text(written)


def _part_values(column: pd.Series, unit: TimeUnit) -> Integers:
    """The numbers of one part of a date. An hour or a minute is given in seconds."""
    codes, labels = as_labels(column)

    def value(label: str) -> int | None:
        if unit == "hour" and ":" in label and (found := split_date(f"2001-01-01 {label}")):
            return int((found.by_order["ymd"] - FIRST_PERIOD.item()).total_seconds())
        if (period := split_period_number(label)) and period.year is None:
            valid = period.number <= {"hour": 24, "minute": 59}.get(unit, period.number)
            return period.number * _SECONDS.get(unit, 1) if valid else None
        return month_number(label) if unit == "month" else None

    if None in (values := list(map(value, labels))):
        row = int(np.argmax(codes == values.index(None)))
        raise TableError(
            f"{place(column, row)}: {quote(labels[codes[row]])} is no {unit} of a date"
        )
    return np.array(values, np.int64)[codes]


def _day_of(parts: dict[TimeUnit, int]) -> date:
    year = full_year(f"{parts['year']:02}")
    if "week" in parts and "month" not in parts:
        return date.fromisocalendar(year, parts["week"], parts.get("day", 1))
    return date(year, parts.get("month", 3 * parts.get("quarter", 1) - 2), parts.get("day", 1))


def _holds_whole_dates(column: pd.Series) -> bool:
    first = str(whole_as_int(column.iloc[0]))
    return time_unit(str(column.name)) in (None, "day") and (
        column.dtype.kind == "M" or is_period(first)
    )


def joined_dates(frame: pd.DataFrame, names: Sequence[str], draft: Draft) -> Dates:
    """The date that several columns make up, such as a year and a week, or a date and an hour.

    A column's name says which part it is. Otherwise they are taken from the largest downward.
    """
    columns = [get_column(frame, name) for name in names]
    whole = list(filter(_holds_whole_dates, columns))
    parts = [c for c in columns if not whole or c is not whole[0]]
    named = [time_unit(str(column.name)) for column in parts]
    usual: list[TimeUnit] = ["hour", "minute"] if whole else ["year", "month", "day", "hour"]
    spare = iter(unit for unit in usual if unit not in named)
    units = [unit or next(spare, None) for unit in named]
    if len(set(units) - {None}) < len(parts) or (
        not set(units) <= set(usual) if whole else "year" not in units
    ):
        raise TableError(
            f"--date cannot make one date of {listing(list(names))}; give a year with its month, "
            "week or quarter, or a date with its hour"
        )
    values = {unit: _part_values(c, unit) for unit, c in zip(units, parts, strict=True) if unit}
    seconds = sum(values.pop(unit, 0) for unit in ("hour", "minute"))
    if whole:
        days = as_dates(read_dates(whole[0], draft)).astype("datetime64[D]")
    else:
        groups, firsts = group_numbers(values.values(), len(frame))
        days = np.empty(len(firsts), "datetime64[D]")
        for number, row in enumerate(firsts):
            try:
                days[number] = _day_of(given := {unit: int(x[row]) for unit, x in values.items()})
            except ValueError:
                words = ", ".join(f"{unit} {value}" for unit, value in given.items())
                raise TableError(f"{line_of(frame, row)}: there is no date with {words}") from None
        days = days[groups]
    return np.asarray(days.astype("datetime64[s]") + np.asarray(seconds, "timedelta64[s]"))


def _are_utc_midnights(dates: Dates) -> bool:
    """Whether the times of day are two, an hour apart, that alternate like summer and winter."""
    dates = np.sort(pd.unique(dates[~np.isnat(dates)]))
    hours = (dates.astype(np.int64) / 3600 + MOST_HOURS_AHEAD) % 24
    if len(times := np.unique(hours)) != 2 or times[1] - times[0] != 1:
        return False
    years = np.ptp(dates.astype("datetime64[Y]").astype(np.int64)) + 1
    return bool(times[1] <= MOST_HOURS_AHEAD and np.count_nonzero(np.diff(hours)) <= 2 * years)


def read_periods(draft: Draft) -> None:
    """Give the table its one column of dates."""
    frame, shape = draft.frame, draft.shape
    if shape.date_parts and (draft.is_training or not draft.has(shape.date)):
        parts = [spelt(frame, name) for name in shape.date_parts]
        column = pd.Series(joined_dates(frame, parts, draft), frame.index)
        frame = frame.drop(columns=parts)
    elif draft.has(shape.date):
        column = read_dates(frame[draft.date], draft)
    else:
        return
    if draft.is_training or shape.utc_midnights:
        dates = wall_clock_times(column)
        if draft.is_training and _are_utc_midnights(dates):
            draft.learn(utc_midnights=True)
            draft.note(
                "the dates look like local midnights saved in UTC, and are read as those days"
            )
        if draft.shape.utc_midnights:
            days = (dates + np.timedelta64(MOST_HOURS_AHEAD, "h")).astype("datetime64[D]")
            column = pd.Series(days.astype(dates.dtype), frame.index)
    draft.frame = frame.assign(**{draft.date: column.array})
