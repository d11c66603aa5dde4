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
    "January", "February", "March", "April", "May", "June",
    "July", "August", "September", "October", "November", "December",
)  # fmt: skip
# Croatian is left out: several of its months have the Polish or Czech name of the next month.
LANGUAGES = (
    "de", "de_AT", "fr", "es", "it", "pt", "ca", "nl", "da", "nb", "sv", "fi", "et",
    "pl", "cs", "sk", "sl", "hu", "ro", "bg", "el", "tr", "ru", "uk",
)  # fmt: skip
_WIDTHS: tuple[Literal["wide", "abbreviated"], ...] = ("wide", "abbreviated")
# Some languages inflect a month's name inside a date.
_CONTEXTS: tuple[Literal["format", "stand-alone"], ...] = ("format", "stand-alone")
# English needs no Babel, which takes a tenth of a second to load.
_ENGLISH_MONTHS = {name.lower(): number for number, name in enumerate(MONTHS, 1)}
_SHORT_MONTHS = {name[:3]: number for name, number in _ENGLISH_MONTHS.items()}
# German spreadsheets write Mrz.
_COMMON_MONTHS = _ENGLISH_MONTHS | _SHORT_MONTHS | {"sept": 9, "mrz": 3}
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
_DOTLESS_I = "\u0131"
_BETWEEN_CAMEL_CASE_WORDS = re.compile(r"(?<=[a-z])(?=[A-Z])")
_WORD = re.compile(r"[^\W\d_]+")


def plain_word(word: str) -> str:
    """A word in lower case, without accents or a final full stop."""
    lower = word.casefold().replace(_DOTLESS_I, "i")
    decomposed = unicodedata.normalize("NFKD", lower)
    letters = [each for each in decomposed if not unicodedata.combining(each)]
    return "".join(letters).rstrip(".")


def _unambiguous(pairs: Iterable[tuple[str, T]]) -> dict[str, T]:
    """The meaning of each word that has only one."""
    meanings = defaultdict[str, set[T]](set)
    for word, meaning in pairs:
        meanings[plain_word(word)].add(meaning)
    return {word: found.pop() for word, found in meanings.items() if len(found) == 1}


@cache
def _foreign_months() -> dict[str, int]:
    from babel.dates import get_month_names

    pairs = []
    for width, context, language in product(_WIDTHS, _CONTEXTS, LANGUAGES):
        for number, name in get_month_names(width, context, locale=language).items():
            pairs.append((name, number))
    # Spreadsheets cut names to three letters, where Babel's abbreviations have more.
    cut_short = _unambiguous((name[:3], number) for name, number in pairs)
    return cut_short | _unambiguous(pairs)


@cache
def _foreign_weekdays() -> set[str]:
    from babel.dates import get_day_names

    words: set[str] = set()
    for width, context, language in product(_WIDTHS, _CONTEXTS, LANGUAGES):
        names = get_day_names(width, context, locale=language)
        words.update(plain_word(name) for name in names.values())
    return words


@cache
def _foreign_units() -> dict[str, TimeUnit]:
    from babel.units import format_unit

    pairs: list[tuple[str, TimeUnit]] = []
    for unit, language in product(get_args(TimeUnit), LANGUAGES):
        phrase = format_unit(1, f"duration-{unit}", locale=language)  # Such as "1 semaine".
        pairs.append((phrase.split()[-1], unit))
    return _unambiguous(pairs)


def month_number(name: str, *, english_only: bool = False) -> int | None:
    """The month with this name or abbreviation, counted from 1; None if there is none."""
    word = plain_word(name)
    if word in _COMMON_MONTHS:
        return _COMMON_MONTHS[word]
    return None if english_only else _foreign_months().get(word)


def is_weekday(name: str) -> bool:
    """Whether this is the name of a day of the week, or its abbreviation."""
    word = plain_word(name)
    english = len(word) > 2 and any(day.lower().startswith(word) for day in WEEKDAYS)
    return english or word in _foreign_weekdays()


def time_unit(name: str) -> TimeUnit | None:
    """The first length of time that a name mentions: the week for "WeekOfYear" or "semaine"."""
    spaced = _BETWEEN_CAMEL_CASE_WORDS.sub(" ", name)
    for word in _WORD.findall(plain_word(spaced)):
        unit = _COMMON_UNITS.get(word) or _foreign_units().get(word)
        if unit is not None:
            return unit
    return None
