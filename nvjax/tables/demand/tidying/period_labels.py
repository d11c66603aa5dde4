"""From periods as people write them to dates: labels, plain numbers, and several columns."""

import re
from collections.abc import Sequence
from datetime import date, datetime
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
from nvjax.tables.demand.periods import Clock, date_text
from nvjax.tables.demand.tidying.draft import Draft
from nvjax.tables.demand.tidying.merging import Groups
from nvjax.tables.demand.tidying.shape import Numbering, TableShape
from nvjax.tables.errors import TableError, listing, quote
from nvjax.tables.files.calendar_words import TimeUnit, month_number, time_unit
from nvjax.tables.files.cells import Column
from nvjax.tables.files.dates import (
    PeriodNumber,
    first_month_of,
    full_year,
    is_period,
    split_date,
    split_period_number,
)
from nvjax.tables.files.distinct_cells import TRIAL_CELLS, Choice
from nvjax.tables.files.period_styles import PeriodStyle, Shown, learn_style, spread_sample
from nvjax.tables.files.read_options import Conventions

# Counted periods need dates to stand for them. This one starts a week, a month and a year.
FIRST_PERIOD = np.datetime64("2001-01-01", "s")
COUNTING_CLOCKS = {
    "day": Clock(unit="day", step=1, origin=FIRST_PERIOD.item()),
    "week": Clock(unit="day", step=7, origin=FIRST_PERIOD.item()),
    "month": Clock(unit="month", step=1, origin=FIRST_PERIOD.item()),
    "quarter": Clock(unit="month", step=3, origin=FIRST_PERIOD.item()),
}
# Plain numbers that all lie in this range are years.
YEARS = range(1900, 2101)
# Local time in Europe is at most this many hours ahead of UTC.
MOST_HOURS_AHEAD = 3
_ONLY_ISO_WEEKS = (
    "; weeks are read as ISO weeks, of which most years have 52. If they are numbered otherwise, "
    "as by WEEKNUM, use a column with the date of each row's first day, and sum with --per week "
    "and --week-start"
)
_NO_FILE = Conventions()
_TIME_PARTS: set[Shown] = {"hour", "minute", "second"}
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
# As pandas and Python write one, and as ISO 8601 does.
_DURATION = re.compile(r"[01] days?,? [\d:.]+|PT[\dHMS.]+")


def _weeks_or_months(numbers: list[PeriodNumber], name: str, draft: Draft) -> Numbering:
    """What the last two digits of numbers like 202307 count. They are months unless shown not."""
    shape = draft.shape
    if shape.numbering == "year and month":
        return "year and month"
    trained_clock = None if draft.trained is None else draft.trained.clock
    are_weeks = (
        max(each.number for each in numbers) > 12
        or time_unit(name) == "week"
        or shape.per == "week"
        or shape.numbering in ("week", "year and week")
        or (trained_clock is not None and trained_clock.noun == "week")
    )
    return "year and week" if are_weeks else "year and month"


def _numbering(numbers: list[PeriodNumber], name: str, draft: Draft) -> Numbering | None:
    """What a column's numbers count, from their own words, its name, `--per` and their range."""
    shape = draft.shape
    if all(each.year for each in numbers):
        return _weeks_or_months(numbers, name, draft)
    if shape.numbering in COUNTING_CLOCKS:
        return shape.numbering
    if all(each.number in YEARS for each in numbers) and time_unit(name) in (None, "year"):
        return "year"
    if not draft.is_training or shape.numbering is not None:
        return None
    for unit in (numbers[0].unit, time_unit(name), shape.per):
        if unit in COUNTING_CLOCKS:
            return cast(Numbering, unit)
    return "week"


def _first_day(period: PeriodNumber, numbering: Numbering | None) -> Any:
    """The day on which a period starts. It raises a `ValueError` if there is no such period."""
    if period.year is not None:
        if numbering == "year and week":
            return date.fromisocalendar(period.year, period.number, 1)
        if numbering == "year and month":
            return date(period.year, period.number, 1)
    elif numbering == "year":
        return date(period.number, 1, 1)
    elif numbering in COUNTING_CLOCKS:
        return COUNTING_CLOCKS[numbering].starts(np.array(period.number - 1))
    raise ValueError(f"{period} is no {numbering}")


def _numbering_note(name: object, numbering: Numbering | None) -> str:
    if numbering in COUNTING_CLOCKS:
        return (
            f"{quote(name)} holds plain numbers, taken to count {numbering}s (--per can "
            "say otherwise); in charts and messages, number 1 stands as 2001-01-01"
        )
    text = f"{quote(name)} is read as {numbering}"
    if numbering == "year and month":
        text += "; --per week reads weeks"
    return text


def _counts(dates: Dates, numbering: Numbering | None) -> Integers | None:
    """The number of each date's period, if the periods are only counted."""
    if numbering not in COUNTING_CLOCKS:
        return None
    return COUNTING_CLOCKS[numbering].containing(dates) + 1


def _numbered_dates(
    column: pd.Series, codes: Integers, numbers: dict[str, PeriodNumber | None], draft: Draft
) -> Dates:
    """The date of each row, from its code and the `numbers` of the column's labels."""
    known = [period for period in numbers.values() if period is not None]
    numbering = _numbering(known, str(column.name), draft)
    dates = np.full(len(numbers), np.datetime64("NaT", "s"))
    for code, period in enumerate(numbers.values()):
        if period is None:
            continue
        try:
            dates[code] = _first_day(period, numbering)
        except ValueError:
            row = int(np.argmax(codes == code))
            wanted = "a date like those of the training table"
            if numbering is not None:
                wanted = f"a valid {numbering}"
            if numbering == "year and week":
                wanted += _ONLY_ISO_WEEKS
            raise TableError(
                f"{place(column, row)}: {quote(column.iloc[row])} is not {wanted}"
            ) from None
    if draft.is_training and draft.shape.numbering is None:
        draft.learn(numbering=numbering)
        draft.note(_numbering_note(column.name, numbering))
        known_dates = dates[~np.isnat(dates)]
        style = learn_style(
            str(column.name),
            [label for label, period in numbers.items() if period is not None],
            known_dates,
            counts=_counts(known_dates, numbering),
            by_weeks=numbering == "year and week",
        )
        draft.learn(period_styles=() if style is None else (style,))
    return dates[codes]


def _needs_reading(column: pd.Series) -> bool:
    """Whether a column has cells, and they are neither dates nor ISO text."""
    if column.dtype.kind == "M":
        return False
    first_cells = column.dropna()[:TRIAL_CELLS]
    if first_cells.empty:
        return False
    like_iso = first_cells[[bool(_ISO_DATE.match(str(cell))) for cell in first_cells]]
    return bool(np.isnat(wall_clock_times(like_iso)).all())


def _read_written_dates(column: pd.Series, draft: Draft) -> pd.Series:
    """Read dates such as 31/01/2024 or Q1 2024 as they would be read in a file."""
    cells = Column(column, "date")
    known_order = draft.shape.date_order
    dates = cells.typed(decimal=Choice(), order=Choice(likely=known_order))
    draft.learn(date_order=known_order or cells.date_order)
    if draft.is_training and cells.period_style is not None:
        draft.learn(period_styles=(cells.period_style,))
    for text in cells.notes:
        draft.note(text)
    return dates


def read_dates(column: pd.Series, draft: Draft) -> pd.Series:
    """A column of periods as dates. One that holds dates or ISO text is left as it is."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return pd.Series(pd.PeriodIndex(column).to_timestamp(), index=column.index)
    if _needs_reading(column):
        codes, labels = as_labels(column)
        numbers = {label: split_period_number(label) for label in labels}
        filled = [label for label in labels if label]
        if filled and all(numbers[label] for label in filled):
            return pd.Series(_numbered_dates(column, codes, numbers, draft), index=column.index)
        column = _read_written_dates(column, draft)
    if draft.shape.numbering in COUNTING_CLOCKS:
        raise TableError(f"the periods are numbered, so {quote(column.name)} cannot hold dates")
    return column


def _as_numbers(dates: Dates, numbering: Numbering | None) -> Dates | Integers:
    """Undo `read_dates` for numbered periods, so that a user gets them back as numbers."""
    if numbering is None:
        return dates
    counts = _counts(dates, numbering)
    if counts is not None:
        return counts
    days = pd.DatetimeIndex(dates)
    if numbering == "year and week":
        iso = days.isocalendar()
        return (iso["year"] * 100 + iso["week"]).to_numpy(np.int64)
    if numbering == "year and month":
        return np.array(days.year * 100 + days.month, np.int64)
    return np.array(days.year, np.int64)


def _can_name_periods(styles: Sequence[PeriodStyle], shape: TableShape) -> bool:
    """Whether the styles of the given dates suit the periods, into which those may be summed."""
    shown = {part for style in styles for part in style.shown}
    if not shape.is_summed:
        return True
    if shown & _TIME_PARTS:
        return shape.per == "hour"
    return shape.per != "hour" and bool(shown & {"count", "day", shape.per})


def _labels(style: PeriodStyle, dates: Dates, shape: TableShape) -> np.ndarray | None:
    """The dates in a style, as integers if those lose nothing; None if that cannot be done."""
    codes, distinct = pd.factorize(dates)
    labels = style.labels(distinct, _counts(distinct, shape.numbering))
    if labels is None:
        return None
    is_number = all(piece.shows and not piece.names for piece in style.pieces)
    if is_number and all(label == str(int(label)) for label in labels):
        return np.array(labels).astype(np.int64)[codes]
    return np.array(labels, object)[codes]


def _styles(shape: TableShape, conventions: Conventions) -> tuple[PeriodStyle, ...]:
    """How the dates were written, whether it was tidying or the file's reader that read them."""
    styles = shape.period_styles
    if not styles and not shape.date_parts:
        styles = tuple(each for each in conventions.period_styles if each.column == shape.date)
    return styles if _can_name_periods(styles, shape) else ()


def written_periods(
    dates: Dates,
    shape: TableShape,
    conventions: Conventions = _NO_FILE,
    *,
    spell_days: bool = False,
) -> np.ndarray:
    """The periods as the training table's one date column had them.

    Dates such as 31.01.2024 stay dates, which are of more use than text, unless `spell_days`.
    """
    styles = () if shape.date_parts else _styles(shape, conventions)
    are_midnights = (dates == dates.astype("datetime64[D]")).all()
    if styles and are_midnights and (spell_days or "day" not in styles[0].shown):
        labels = _labels(styles[0], dates, shape)
        if labels is not None:
            return labels
    return _as_numbers(dates, shape.numbering)


def written_parts(dates: Dates, shape: TableShape) -> dict[str, np.ndarray]:
    """The columns that made up the training table's date; none if they cannot be written."""
    columns = {}
    styles = _styles(shape, _NO_FILE) if shape.date_parts else ()
    for style in styles:
        labels = _labels(style, dates, shape)
        if labels is None:
            return {}
        columns[style.column] = labels
    return columns


def period_text(stamp: Any, shape: TableShape | None) -> str:
    """A period for the user: its date, or its label if that is how the periods are written."""
    dates = np.array([stamp], "datetime64[s]")
    (written,) = dates if shape is None else written_periods(dates, shape)
    return date_text(written) if isinstance(written, np.datetime64) else str(written)


def _seconds_into_day(label: str) -> int | None:
    """Read a time such as 2:30 pm, or a duration since midnight, as a database gives it."""
    readings = split_date(f"2001-01-01 {label}")
    if readings is not None:
        return int((readings.by_order["ymd"] - datetime(2001, 1, 1)).total_seconds())
    if not _DURATION.fullmatch(label):
        return None
    duration = pd.to_timedelta(label, errors="coerce")
    return int(duration.total_seconds()) if duration <= pd.Timedelta(days=1) else None


def _part_value(label: str, unit: TimeUnit) -> int | None:
    """The number in one part of a date, if it is valid. An hour or a minute is given in seconds."""
    if unit == "hour" and (":" in label or _DURATION.fullmatch(label)):
        return _seconds_into_day(label)
    period = split_period_number(label)
    if period is None or period.year is not None:
        return month_number(label) if unit == "month" else None
    if unit == "hour":
        return period.number * 3600 if period.number <= 24 else None
    if unit == "minute":
        return period.number * 60 if period.number <= 59 else None
    return period.number


def _part_values(column: pd.Series, unit: TimeUnit) -> Integers:
    """The `_part_value` of each row."""
    codes, labels = as_labels(column)
    values = [_part_value(label, unit) for label in labels]
    if None in values:
        code = values.index(None)
        row = int(np.argmax(codes == code))
        raise TableError(f"{place(column, row)}: {quote(labels[code])} is no {unit} of a date")
    return np.array(values, np.int64)[codes]


def _day_of(parts: dict[TimeUnit, int]) -> date:
    year = full_year(f"{parts['year']:02}")
    day = parts.get("day", 1)
    if "month" in parts:
        return date(year, parts["month"], day)
    if "week" in parts:
        return date.fromisocalendar(year, parts["week"], day)
    return date(year, first_month_of(parts.get("quarter", 1)), day)


def _days_of(parts: dict[TimeUnit, Integers], frame: pd.DataFrame) -> Dates:
    """The `_day_of` each row. Each different date is worked out once."""
    groups = Groups.of_codes(parts.values(), len(frame))
    days = np.empty(groups.n_groups, "datetime64[D]")
    for number, row in enumerate(groups.firsts):
        given = {unit: int(values[row]) for unit, values in parts.items()}
        try:
            days[number] = _day_of(given)
        except ValueError:
            words = ", ".join(f"{unit} {value}" for unit, value in given.items())
            if "week" in given:
                words += _ONLY_ISO_WEEKS
            raise TableError(f"{line_of(frame, row)}: there is no date with {words}") from None
    return days[groups.numbers]


def _holds_whole_dates(column: pd.Series) -> bool:
    if time_unit(str(column.name)) not in (None, "day"):
        return False
    first = str(whole_as_int(column.iloc[0]))
    return column.dtype.kind == "M" or is_period(first)


def _part_units(parts: list[pd.Series], *, beside_date: bool) -> list[TimeUnit] | None:
    """Which part of a date each column is; None if together they make no date.

    A column's name says which part it is. Otherwise they are taken from the largest downward.
    """
    usual: list[TimeUnit] = ["hour", "minute"] if beside_date else ["year", "month", "day", "hour"]
    named = [time_unit(str(column.name)) for column in parts]
    spare = [unit for unit in usual if unit not in named]
    if named.count(None) > len(spare):
        return None
    units = [unit or spare.pop(0) for unit in named]
    if len(set(units)) < len(units):
        return None
    make_a_date = set(units) <= set(usual) if beside_date else "year" in units
    return units if make_a_date else None


def joined_dates(frame: pd.DataFrame, names: Sequence[str], draft: Draft) -> Dates:
    """The date that several columns make up, such as a year and a week, or a date and an hour."""
    columns = [get_column(frame, name) for name in names]
    whole_dates = next((column for column in columns if _holds_whole_dates(column)), None)
    parts = [column for column in columns if column is not whole_dates]
    units = _part_units(parts, beside_date=whole_dates is not None)
    if units is None:
        raise TableError(
            f"--date cannot make one date of {listing(list(names))}; give a year with its month, "
            "week or quarter, or a date with its hour"
        )
    values = {unit: _part_values(column, unit) for unit, column in zip(units, parts, strict=True)}
    seconds = values.pop("hour", 0) + values.pop("minute", 0)
    if whole_dates is None:
        days = _days_of(values, frame)
    else:
        days = as_dates(read_dates(whole_dates, draft)).astype("datetime64[D]")
    return np.asarray(days.astype("datetime64[s]") + np.asarray(seconds, "timedelta64[s]"))


def _part_styles(parts: pd.DataFrame, dates: Dates) -> tuple[PeriodStyle, ...]:
    """The style of each of the columns that make up these dates; none unless all have one."""
    sample = spread_sample(len(dates))
    by_weeks = any(time_unit(name) == "week" for name in parts.columns)
    styles = []
    for name, column in parts.iloc[sample].items():
        if column.dtype.kind == "M":
            labels = as_dates(column).astype("datetime64[D]").astype(str).tolist()
        else:
            labels = [str(whole_as_int(cell)) for cell in column.tolist()]
        style = learn_style(str(name), labels, dates[sample], by_weeks=by_weeks)
        if style is None:
            return ()
        styles.append(style)
    return tuple(styles)


def _are_utc_midnights(dates: Dates) -> bool:
    """Whether the times of day are two, an hour apart, that alternate like summer and winter."""
    dates = np.sort(pd.unique(dates[~np.isnat(dates)]))
    # Moved ahead like this, every European midnight is a small hour of its own day.
    hours = (dates.astype(np.int64) / 3600 + MOST_HOURS_AHEAD) % 24
    different_hours = np.unique(hours)
    if len(different_hours) != 2:
        return False
    summer, winter = different_hours
    if winter - summer != 1 or winter > MOST_HOURS_AHEAD:
        return False
    years = np.ptp(dates.astype("datetime64[Y]").astype(np.int64)) + 1
    clock_changes = np.count_nonzero(np.diff(hours))
    return bool(clock_changes <= 2 * years)


def read_periods(draft: Draft) -> None:
    """Give the table its one column of dates."""
    frame = draft.frame
    shape = draft.shape
    if shape.date_parts and (draft.is_training or not draft.has(shape.date)):
        parts = [spelt(frame, name) for name in shape.date_parts]
        column = pd.Series(joined_dates(frame, parts, draft), frame.index)
        if draft.is_training:
            draft.learn(period_styles=_part_styles(frame[parts], column.to_numpy()))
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
