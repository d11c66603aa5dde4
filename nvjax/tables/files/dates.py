"""Dates as people write them."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

from nvjax.tables.files.calendar_words import TimeUnit, is_weekday, month_number, time_unit
from nvjax.tables.files.read_options import DATE_ORDERS, DateOrder

# Spreadsheet day numbers from 1954 to 2119; a number outside them is unlikely to be a date.
SERIAL_RANGE = (20_000, 80_000)
SERIAL_ZERO = datetime(1899, 12, 30)
# Two-digit years from here on are in the 1900s, as in POSIX.
CENTURY_PIVOT = 69
_FIRST_WORD = re.compile(r"([^\W\d_][^\d\s,.]+)\.?,? (?=.*\d\D+\d)")
_TIME = re.compile(
    r"(?:t|,? )(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?([ap]m)?"
    r" ?(z|utc|gmt|[-+]\d\d:?(?:\d\d)?)?$"
)
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/.年] ?(\d\d?)[-/.月] ?(\d\d?)[日.]?|-(\d\d))")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_WEEK = re.compile(r"(\d{4})-?w(\d\d)")
_DAY, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th|er|o)?", r"(?P<year>\d{4})"
_NAME, _ANY_YEAR = r"(?P<month>[^\W\d_]{2,14})", r"'?(?P<year>\d{4}|\d\d)"
_GAP = r"[-/., ]{0,2}"
# Spanish, Portuguese and Catalan dates have the first of these between their parts. In Slavic
# languages a letter for "year" follows the year.
_PARTICLES = re.compile(r"\b(?:del? |d['\u2019])|(?<=\d{4}) ?[r\u0433\u0440]\b\.?")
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


def certain(moment: date) -> Readings:
    """Return the readings of a date that means the same in every order."""
    if not isinstance(moment, datetime):
        moment = datetime(moment.year, moment.month, moment.day)
    naive = moment.replace(tzinfo=None)
    return Readings(dict.fromkeys(DATE_ORDERS, naive), moment.tzinfo is not None)


def _plain(text: str) -> str:
    return _PARTICLES.sub("", unicodedata.normalize("NFKC", text).lower())


def split_date(text: str) -> Readings | None:
    """Read a date with an optional time of day, or return None if it is none."""
    text = _plain(text)
    # "mar" is Tuesday in Spanish, but March in English, so a weekday is cut off only if need be.
    if (readings := _split_moment(text)) or not (first := _FIRST_WORD.match(text)):
        return readings
    return _split_moment(text[first.end() :]) if is_weekday(first[1]) else None


def _split_moment(text: str) -> Readings | None:
    time, zoned = timedelta(), False
    if clock := _TIME.search(text):
        hour, minute, second = (int(part or 0) for part in clock.group(1, 2, 3))
        if hour > (12 if clock[4] else 24) or minute > 59 or second > 59:
            return None
        if clock[4]:
            hour = hour % 12 + 12 * (clock[4] == "pm")
        time, zoned = timedelta(hours=hour, minutes=minute, seconds=second), bool(clock[5])
        text = text[: clock.start()]
    readings = {}
    for order, (year, month, day) in _fields(text).items():
        try:
            readings[order] = datetime(full_year(year), int(month), int(day)) + time
        except (ValueError, OverflowError):
            continue
    return Readings(readings, zoned) if readings else None


def full_year(year: str) -> int:
    """The year that four digits, or its last two, stand for."""
    return int(year) + (0 if len(year) == 4 else 1900 if int(year) >= CENTURY_PIVOT else 2000)


def _fields(text: str) -> dict[DateOrder, tuple[str, str, str]]:
    """Split a date into year, month and day, in each order that its shape allows."""
    if match := _YEAR_FIRST.fullmatch(text):
        return dict.fromkeys(DATE_ORDERS, (match[1], match[2] or match[4], match[3] or "1"))
    if match := _YEAR_LAST.fullmatch(text):
        first, _, second, last = match.groups()
        fields: dict[DateOrder, tuple[str, str, str]]
        fields = {"dmy": (last, second, first), "mdy": (last, first, second)}
        if len(first) == len(last) == 2:
            fields["ymd"] = (first, second, last)
        return fields
    if match := _WEEK.fullmatch(text):
        try:
            monday = date.fromisocalendar(int(match[1]), int(match[2]), 1)
        except ValueError:
            return {}
        return _fields(monday.isoformat())
    for pattern in _NAMED:
        if (match := pattern.fullmatch(text)) and (month := month_number(match["month"])):
            return dict.fromkeys(DATE_ORDERS, (match["year"], str(month), match["day"]))
    # Many a word is a month in some language, so "Set 2024" is no date unless one is expected.
    match = _NAMED_MONTH.fullmatch(text)
    if match and (month := month_number(match["month"], english_only=True)):
        return dict.fromkeys(DATE_ORDERS, (match["year"], str(month), "1"))
    return {}


def split_label(text: str) -> Readings | None:
    """Read a month, a quarter or an ISO week, such as Jan-21 or Q1 2021, as its first day."""
    text = _plain(text)
    for match in filter(None, (pattern.fullmatch(text) for pattern in _LABELS)):
        parts, year = match.groupdict(), full_year(match["year"])
        with suppress(ValueError):
            if week := parts.get("week"):
                return certain(date.fromisocalendar(year, int(week), 1))
            name = parts.get("month") or str(3 * int(parts["quarter"]) - 2)
            return certain(date(year, int(name) if name.isdigit() else month_number(name) or 0, 1))
    return None


class PeriodNumber(NamedTuple):
    """A period's number, with the year that it is counted in or the length that a word gives."""

    number: int
    year: int | None
    unit: TimeUnit | None


def split_period_number(text: str) -> PeriodNumber | None:
    """Read 7, "Week 7" or 202307. What such a period is depends on the others of its column."""
    if (match := _PERIOD_NUMBER.fullmatch(text)) is None:
        return None
    if match["year"]:
        return PeriodNumber(int(match["part"]), int(match["year"]), None)
    if match["word"].lower() in _WORDS_FOR_PERIOD:
        return PeriodNumber(int(match["number"]), None, None)
    unit = time_unit(match["word"])
    return PeriodNumber(int(match["number"]), None, unit) if unit else None


def number_as_date(text: str, day_zero: datetime = SERIAL_ZERO) -> Readings | None:
    """Read 20240131, 202401 or a spreadsheet's day number, in a column known to hold dates."""
    if match := re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)?(?:\.0)?", text):
        return split_date(f"{match[1]}-{match[2]}-{match[3] or 1}")
    if re.fullmatch(r"\d{5}(?:[.,]\d+)?", text):
        days = float(text.replace(",", "."))
        if SERIAL_RANGE[0] <= days < SERIAL_RANGE[1]:
            return certain(day_zero + timedelta(minutes=round(days * 1440)))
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
    return all(
        later.number == earlier.number + 1
        if later.year == earlier.year
        else later.year == (earlier.year or 0) + 1
        for earlier, later in pairwise(numbers)
    )
