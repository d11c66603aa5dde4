"""The names of months, weekdays and lengths of time in common European languages, from Babel."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from functools import cache
from itertools import product
from typing import Literal, TypeVar, get_args

T = TypeVar("T")
TimeUnit = Literal["year", "quarter", "month", "week", "day", "hour", "minute"]

# Spelt out because the standard library's names follow the locale.
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)
# Croatian is left out: several of its months have the Polish or Czech name of the next month.
LANGUAGES = (
    *("de", "de_AT", "fr", "es", "it", "pt", "ca", "nl", "da", "nb", "sv", "fi", "et"),
    *("pl", "cs", "sk", "sl", "hu", "ro", "bg", "el", "tr", "ru", "uk"),
)
_WIDTHS: tuple[Literal["wide", "abbreviated"], ...] = ("wide", "abbreviated")
# English needs no Babel, which takes a tenth of a second to load. German spreadsheets write Mrz.
_COMMON_MONTHS = {"sept": 9, "mrz": 3} | {
    name[:length].lower(): number for number, name in enumerate(MONTHS, 1) for length in (3, None)
}
_SHORT_UNITS: dict[TimeUnit, tuple[str, ...]] = {
    "year": ("y", "yr", "yyyy", "annee"),
    "quarter": ("q", "qtr"),
    "month": ("m", "mo", "mon", "mnth", "mth"),
    "week": ("w", "wk", "cw", "kw", "weeknum", "yearweek"),
    "day": ("d",),
    "hour": ("h", "hr"),
    "minute": ("min",),
}
_COMMON_UNITS = {word: unit for unit, short in _SHORT_UNITS.items() for word in (unit, *short)}


def plain_word(word: str) -> str:
    """A word in lower case, without accents or a final full stop."""
    letters = unicodedata.normalize("NFKD", word.casefold().replace("\u0131", "i"))
    return "".join(each for each in letters if not unicodedata.combining(each)).rstrip(".")


def _unambiguous(pairs: Iterable[tuple[str, T]]) -> dict[str, T]:
    meanings = defaultdict[str, set[T]](set)
    for word, meaning in pairs:
        meanings[plain_word(word)].add(meaning)
    return {word: found.pop() for word, found in meanings.items() if len(found) == 1}


@cache
def _foreign_months() -> dict[str, int]:
    from babel.dates import get_month_names

    contexts: tuple[Literal["format", "stand-alone"], ...] = ("format", "stand-alone")
    forms = (get_month_names(*form) for form in product(_WIDTHS, contexts, LANGUAGES))
    return _unambiguous((name, number) for names in forms for number, name in names.items())


@cache
def _foreign_weekdays() -> set[str]:
    from babel.dates import get_day_names

    forms = (
        get_day_names(width, locale=language) for width, language in product(_WIDTHS, LANGUAGES)
    )
    return {plain_word(name) for names in forms for name in names.values()}


@cache
def _foreign_units() -> dict[str, TimeUnit]:
    from babel.units import format_unit

    return _unambiguous(
        (format_unit(1, f"duration-{unit}", locale=language).split()[-1], unit)
        for unit, language in product(get_args(TimeUnit), LANGUAGES)
    )


def month_number(name: str, *, english_only: bool = False) -> int | None:
    """The month with this name or abbreviation, counted from 1; None if there is none."""
    word = plain_word(name)
    return _COMMON_MONTHS.get(word) or (None if english_only else _foreign_months().get(word))


def is_weekday(name: str) -> bool:
    """Whether this is the name of a day of the week, or its abbreviation."""
    word = plain_word(name)
    english = len(word) > 2 and any(day.lower().startswith(word) for day in WEEKDAYS)
    return english or word in _foreign_weekdays()


def time_unit(name: str) -> TimeUnit | None:
    """The first length of time that a name mentions: the week for "WeekOfYear" or "semaine"."""
    words = re.findall(r"[^\W\d_]+", plain_word(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))
    found = (_COMMON_UNITS.get(word) or _foreign_units().get(word) for word in words)
    return next(filter(None, found), None)
