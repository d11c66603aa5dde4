"""Dates as people write them."""

import re
import unicodedata
from datetime import date, datetime, timedelta
from typing import NamedTuple

from nvjax.tables.files.read_options import DATE_ORDERS, DateOrder

# Spelt out because the standard library's names follow the locale.
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)
# Spreadsheet day numbers from 1954 to 2119; a number outside them is unlikely to be a date.
SERIAL_RANGE = (20_000, 80_000)
_SERIAL_ZERO = datetime(1899, 12, 30)
# Two-digit years from here on are in the 1900s, as in POSIX.
CENTURY_PIVOT = 69
_MONTH = {"sept": 9} | {
    name[:length].lower(): number for number, name in enumerate(MONTHS, 1) for length in (3, None)
}
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_TIME = re.compile(
    r"(?:t|,? )(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?([ap]m)?"
    r" ?(z|utc|gmt|[-+]\d\d:?(?:\d\d)?)?$"
)
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/.年] ?(\d\d?)[-/.月] ?(\d\d?)[日.]?|-(\d\d))")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_WEEK = re.compile(r"(\d{4})-?w(\d\d)")
_DAY, _NAME, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<month>[a-z]{3,9})", r"(?P<year>\d{4})"
_GAP = r"[-/., ]{0,2}"
_NAMED = [
    re.compile(rf"{_DAY}{_GAP}{_NAME}{_GAP}(?P<year>\d{{4}}|\d\d)"),
    re.compile(rf"{_NAME}{_GAP}{_DAY}[-/., ]{{1,2}}{_YEAR}"),
    re.compile(rf"{_YEAR}{_GAP}{_NAME}{_GAP}{_DAY}"),
    re.compile(rf"{_NAME}{_GAP}{_YEAR}"),
]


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


def split_date(text: str) -> Readings | None:
    """Read a date with an optional time of day, or return None if it is none."""
    text = _WEEKDAY.sub("", unicodedata.normalize("NFKC", text).lower())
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
        century = 0 if len(year) == 4 else 1900 if int(year) >= CENTURY_PIVOT else 2000
        try:
            readings[order] = datetime(int(year) + century, int(month), int(day)) + time
        except (ValueError, OverflowError):
            continue
    return Readings(readings, zoned) if readings else None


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
        if (match := pattern.fullmatch(text)) and match["month"] in _MONTH:
            day = match.groupdict().get("day", "1")
            return dict.fromkeys(DATE_ORDERS, (match["year"], str(_MONTH[match["month"]]), day))
    return {}


def number_as_date(text: str) -> Readings | None:
    """Read 20240131, 202401 or a spreadsheet's day number, in a column known to hold dates."""
    if match := re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)?(?:\.0)?", text):
        return split_date(f"{match[1]}-{match[2]}-{match[3] or 1}")
    if re.fullmatch(r"\d{5}(?:[.,]\d+)?", text):
        days = float(text.replace(",", "."))
        if SERIAL_RANGE[0] <= days < SERIAL_RANGE[1]:
            return certain(_SERIAL_ZERO + timedelta(minutes=round(days * 1440)))
    return None
