"""Dates as people write them."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

from nvjax.tables.files.calendar_words import TimeUnit, is_weekday, month_number, time_unit
from nvjax.tables.files.read_options import DATE_ORDERS, DateOrder

# Spreadsheet day numbers from 1954 to 2119; a number outside them is unlikely to be a date.
SERIAL_RANGE = range(20_000, 80_000)
# The day from which spreadsheets count, unless a workbook names another.
SERIAL_ZERO = datetime(1899, 12, 30)
# Two-digit years from here on are in the 1900s, as in POSIX.
CENTURY_PIVOT = 69
# A word before at least two numbers, which may be a weekday.
_FIRST_WORD = re.compile(r"(?P<word>[^\W\d_][^\d\s,.]+)\.?,? (?=.*\d\D+\d)")
_LAST_WORD = re.compile(r",? (?P<word>[^\W\d_]{3,})$")
_TIME = re.compile(
    r"(?:t|,? )(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt|[-+]\d\d:?(?:\d\d)?)?$"
)
_YEAR_FIRST = re.compile(
    r"(?P<year>\d{4})"
    r"(?:[-/.年] ?(?P<month>\d\d?)[-/.月] ?(?P<day>\d\d?)[日.]?|-(?P<month_alone>\d\d))"
)
_THREE_NUMBERS = re.compile(
    r"(?P<first>\d\d?)(?P<gap>[-/.]) ?(?P<second>\d\d?)(?P=gap) ?(?P<last>\d{4}|\d\d)"
)
_WEEK = re.compile(r"(?P<year>\d{4})-?w(?P<week>\d\d)")
_DIGITS_ONLY = re.compile(r"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)?(?:\.0)?")
_SERIAL = re.compile(r"\d{5}(?:[.,]\d+)?")
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|er|o)?"
_NAME = r"(?P<month>[^\W\d_]{2,14})"
_YEAR = r"(?P<year>\d{4})"
_ANY_YEAR = r"'?(?P<year>\d{4}|\d\d)"
_GAP = r"[-/., ]{0,2}"
# Spanish, Portuguese, Catalan and Danish dates have the first of these between their parts. In
# Slavic languages a letter for "year" follows the year.
_PARTICLES = re.compile(r"\b(?:de[ln]? |d['\u2019])|(?<=\d{4}) ?[r\u0433\u0440]\b\.?")
_NAMED = [
    re.compile(rf"{_DAY}{_GAP}{_NAME}{_GAP}{_ANY_YEAR}"),
    re.compile(rf"{_NAME}{_GAP}{_DAY}[-/., ]{{1,2}}{_YEAR}"),
    re.compile(rf"{_YEAR}{_GAP}{_NAME}{_GAP}{_DAY}\.?"),
]
_NAMED_MONTH = re.compile(rf"{_NAME}{_GAP}{_YEAR}")
# These could be codes or amounts, so they are read only where periods are expected.
_QUARTER = r"(?:q|qtr|t) ?(?P<quarter>[1-4])"
_WEEK_NUMBER = r"(?:w|wk|cw|kw|week) ?(?P<week>\d\d?)"
_LABELS = [
    re.compile(pattern)
    for pattern in (
        rf"{_NAME}{_GAP}{_ANY_YEAR}",
        rf"{_YEAR}{_GAP}{_NAME}\.?",
        rf"(?P<month>\d\d?)[-/. ]{_YEAR}",
        rf"{_YEAR}(?:[-/. ]|[-/. ]?m)(?P<month>\d\d?)",
        rf"{_QUARTER}{_GAP}{_ANY_YEAR}",
        rf"(?P<quarter>[1-4])q{_GAP}{_ANY_YEAR}",
        rf"{_ANY_YEAR}{_GAP}{_QUARTER}",
        rf"{_WEEK_NUMBER}[-/., ]{{1,2}}{_ANY_YEAR}",
        rf"{_YEAR}{_GAP}{_WEEK_NUMBER}",
    )
]
# A period that is only counted, such as 7, "d_7" or "Week 7"; or a year and then its month or week.
_PERIOD_NUMBER = re.compile(
    r"(?i)(?P<word>[^\W\d_]{0,12})[ ._-]{0,2}(?P<number>\d{1,4})(?:\.0)?"
    r"|(?P<year>(?:19|20)\d\d)[-/. ]?(?P<part>\d\d)(?:\.0)?"
)
_WORDS_FOR_PERIOD = ("", "p", "t", "period")


class Readings(NamedTuple):
    """What a date means under each order in which it is valid, and whether it had a time zone."""

    by_order: dict[DateOrder, datetime]
    zoned: bool = False

    @property
    def depends_on_order(self) -> bool:
        """Whether the order makes a difference."""
        return len(set(self.by_order.values())) > 1


class _WrittenDate(NamedTuple):
    """The digits of a date's parts. There may be no such date."""

    year: str
    month: str
    day: str


def certain(stamp: date) -> Readings:
    """Return the readings of a date that means the same in every order."""
    if not isinstance(stamp, datetime):
        stamp = datetime(stamp.year, stamp.month, stamp.day)
    naive = stamp.replace(tzinfo=None)
    return Readings(dict.fromkeys(DATE_ORDERS, naive), zoned=stamp.tzinfo is not None)


def _plain(text: str) -> str:
    return _PARTICLES.sub("", unicodedata.normalize("NFKC", text).lower())


def split_date(text: str) -> Readings | None:
    """Read a date with an optional time of day, or return None if it is none."""
    text = _plain(text)
    readings = _split_date_and_time(text)
    if readings is not None:
        return readings
    # "mar" is Tuesday in Spanish, but March in English, so a weekday is cut off only if need be.
    first = _FIRST_WORD.match(text)
    if first and is_weekday(first["word"]):
        return _split_date_and_time(text[first.end() :])
    last = _LAST_WORD.search(text)
    if last:
        readings = _split_date_and_time(text[: last.start()])
        if readings is not None and is_weekday(last["word"]):
            return readings
    return None


def _time_of_day(match: re.Match[str]) -> timedelta | None:
    """The time since midnight in a match of `_TIME`, or None if there is no such time."""
    hour = int(match["hour"])
    minute = int(match["minute"])
    second = int(match["second"] or 0)
    last_hour = 12 if match["half"] else 24
    if hour > last_hour or minute > 59 or second > 59:
        return None
    if match["half"]:
        hour %= 12
    if match["half"] == "pm":
        hour += 12
    return timedelta(hours=hour, minutes=minute, seconds=second)


def _split_date_and_time(text: str) -> Readings | None:
    match = _TIME.search(text)
    time = _time_of_day(match) if match else timedelta()
    if time is None:
        return None
    if match:
        text = text[: match.start()]
    by_order = {}
    for order, (year, month, day) in _written_dates(text).items():
        try:
            by_order[order] = datetime(full_year(year), int(month), int(day)) + time
        except (ValueError, OverflowError):
            continue
    if not by_order:
        return None
    return Readings(by_order, zoned=bool(match and match["zone"]))


def without_time(text: str) -> str:
    """A date as it is written, without any time of day after it."""
    match = _TIME.search(text.lower())
    return text[: match.start()] if match else text


def full_year(year: str) -> int:
    """The year that four digits, or its last two, stand for."""
    if len(year) == 4:
        return int(year)
    century = 1900 if int(year) >= CENTURY_PIVOT else 2000
    return century + int(year)


def first_month_of(quarter: int) -> int:
    """The month in which a quarter starts. Both are counted from 1."""
    return 3 * quarter - 2


def _written_dates(text: str) -> dict[DateOrder, _WrittenDate]:
    """Split a date into year, month and day, in each order that its shape allows."""
    match = _THREE_NUMBERS.fullmatch(text)
    if match is None:
        written = _year_first(text) or _iso_week(text) or _with_month_name(text)
        return dict.fromkeys(DATE_ORDERS, written) if written else {}
    first, second, last = match.group("first", "second", "last")
    by_order: dict[DateOrder, _WrittenDate] = {
        "dmy": _WrittenDate(day=first, month=second, year=last),
        "mdy": _WrittenDate(month=first, day=second, year=last),
    }
    if len(first) == len(last) == 2:
        by_order["ymd"] = _WrittenDate(year=first, month=second, day=last)
    return by_order


def _year_first(text: str) -> _WrittenDate | None:
    match = _YEAR_FIRST.fullmatch(text)
    if match is None:
        return None
    if match["month_alone"]:
        return _WrittenDate(year=match["year"], month=match["month_alone"], day="1")
    return _WrittenDate(year=match["year"], month=match["month"], day=match["day"])


def _iso_week(text: str) -> _WrittenDate | None:
    match = _WEEK.fullmatch(text)
    if match is None:
        return None
    try:
        monday = date.fromisocalendar(int(match["year"]), int(match["week"]), 1)
    except ValueError:
        return None
    return _year_first(monday.isoformat())


def _with_month_name(text: str) -> _WrittenDate | None:
    for pattern in _NAMED:
        match = pattern.fullmatch(text)
        if match is None:
            continue
        month = month_number(match["month"])
        if month is not None:
            return _WrittenDate(year=match["year"], month=str(month), day=match["day"])
    match = _NAMED_MONTH.fullmatch(text)
    if match is None:
        return None
    # Many a word is a month in some language, so "Set 2024" is no date unless one is expected.
    month = month_number(match["month"], english_only=True)
    if month is None:
        return None
    return _WrittenDate(year=match["year"], month=str(month), day="1")


def split_label(text: str) -> Readings | None:
    """Read a month, a quarter or an ISO week, such as Jan-21 or Q1 2021, as its first day."""
    text = _plain(text)
    for pattern in _LABELS:
        match = pattern.fullmatch(text)
        if match is None:
            continue
        try:
            return certain(_start_of_label(match.groupdict()))
        except ValueError:
            continue
    return None


def _start_of_label(parts: dict[str, str]) -> date:
    """The first day of a period. It raises a `ValueError` if there is no such period."""
    year = full_year(parts["year"])
    if "week" in parts:
        return date.fromisocalendar(year, int(parts["week"]), 1)
    if "quarter" in parts:
        return date(year, first_month_of(int(parts["quarter"])), 1)
    name = parts["month"]
    month = int(name) if name.isdigit() else month_number(name)
    if month is None:
        raise ValueError(f"{name} is no month")
    return date(year, month, 1)


class PeriodNumber(NamedTuple):
    """A period's number, with the year that it is counted in or the length that a word gives."""

    number: int
    year: int | None = None
    unit: TimeUnit | None = None

    def follows(self, earlier: "PeriodNumber") -> bool:
        """Whether this is the next number after `earlier`, or is in the next year."""
        if self.year == earlier.year:
            return self.number == earlier.number + 1
        return earlier.year is not None and self.year == earlier.year + 1


def split_period_number(text: str) -> PeriodNumber | None:
    """Read 7, "Week 7" or 202307. What such a period is depends on the others of its column."""
    match = _PERIOD_NUMBER.fullmatch(text)
    if match is None:
        return None
    if match["year"]:
        return PeriodNumber(int(match["part"]), year=int(match["year"]))
    if match["word"].lower() in _WORDS_FOR_PERIOD:
        return PeriodNumber(int(match["number"]))
    unit = time_unit(match["word"])
    return PeriodNumber(int(match["number"]), unit=unit) if unit else None


def number_as_date(text: str, day_zero: datetime = SERIAL_ZERO) -> Readings | None:
    """Read 20240131, 202401 or a spreadsheet's day number, in a column known to hold dates."""
    match = _DIGITS_ONLY.fullmatch(text)
    if match:
        return split_date(f"{match['year']}-{match['month']}-{match['day'] or 1}")
    if _SERIAL.fullmatch(text):
        days = float(text.replace(",", "."))
        if int(days) in SERIAL_RANGE:
            minutes = round(days * (24 * 60))
            return certain(day_zero + timedelta(minutes=minutes))
    return None


def is_period(text: str) -> bool:
    """Whether text is a date or the label of a period, where one is expected."""
    return bool(number_as_date(text) or split_date(text) or split_label(text))


def are_periods(texts: Sequence[str]) -> bool:
    """Whether the cells of a row are different periods, as in the header of a wide table."""
    if len(set(texts)) < len(texts):
        return False
    numbers = [each for each in map(split_period_number, texts) if each]
    if len(numbers) < len(texts):
        return all(map(is_period, texts))
    # A row of sales is all numbers too, but they do not count upward.
    return all(later.follows(earlier) for earlier, later in pairwise(numbers))
