"""Public holidays as more columns of a table, computed from its dates."""

import datetime
from collections.abc import Callable, Iterator
from functools import cache
from typing import Annotated, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import Field

from nvjax.core.arrays import Dates, Flags
from nvjax.tables.columns import as_dates, get_column
from nvjax.tables.demand.periods import Clock
from nvjax.tables.errors import TableError, listing, quote
from nvjax.tables.saved import Saved

HOLIDAY = "public holiday"
# A day off that makes up for a holiday on a weekend. Offices close on it, and most shops do not.
OBSERVED = "observed public holiday"
# Each column about real holidays, and how many days or longer periods after a row it looks.
_PERIODS_AHEAD = {HOLIDAY: 0, "before a public holiday": 1, "after a public holiday": -1}
HOLIDAY_COLUMNS = (*_PERIODS_AHEAD, OBSERVED)
# A policy saves the holidays of this many years after its training. Few are used for longer.
YEARS_AHEAD = 3

IsoDate = Annotated[str, Field(pattern=r"^\d{4}-\d\d-\d\d$")]


class RegionCodes(NamedTuple):
    """The `holidays` package's codes for a country, and for a part of it."""

    country: str
    part: str | None


@cache
def region_codes(region: str) -> RegionCodes:
    """The codes of a region such as "DE" or "DE-BW"."""
    import holidays

    country, _, part = region.strip().partition("-")
    # The package looks a code up among all of its own names, and so finds SUN, which is a weekday.
    calendar = getattr(holidays, country.upper(), None)
    if not callable(calendar):
        raise TableError(
            f"--holidays knows no country {quote(country)}; give its ISO code, such as DE or DE-BW"
        )
    whole = holidays.country_holidays(country.upper())
    parts = {name.upper(): name for name in whole.subdivisions}
    if part and part.upper() not in parts:
        known = f"its parts are {listing(list(parts))}" if parts else "give the country alone"
        raise TableError(f"--holidays knows no part {quote(part)} of {country.upper()}; {known}")
    return RegionCodes(country.upper(), parts.get(part.upper()))


class _YearOfHolidays(NamedTuple):
    """The names of a year's holidays by their dates: the `real` ones, and the `observed` days."""

    real: dict[str, str]
    observed: dict[str, str]


def _look_up(region: str, year: int, *, observed: bool) -> dict[str, str]:
    import holidays

    codes = region_codes(region)
    # Without a language, the names would follow the machine's locale.
    found = holidays.country_holidays(
        codes.country, codes.part, years=year, observed=observed, language="en_US"
    )
    # Some versions of the package list every Sunday for Sweden.
    return {day.isoformat(): name for day, name in sorted(found.items()) if name != "Sunday"}


@cache
def _installed_holidays(region: str, year: int) -> _YearOfHolidays:
    """A year's holidays. The package's calendars fill in as they are read, which threads break."""
    days_off = _look_up(region, year, observed=True)
    nominal = _look_up(region, year, observed=False)
    # Some countries move a holiday, and leave nothing on its own date. It is then real where it is.
    moved = [name for day, name in nominal.items() if day not in days_off]
    found = _YearOfHolidays(real={}, observed={})
    for day, name in days_off.items():
        if day in nominal or any(each in name for each in moved):
            found.real[day] = name
        else:
            found.observed[day] = name
    return found


def _days_of_period(day: np.datetime64, clock: Clock, ahead: int) -> list[datetime.date]:
    """The days of the day, or longer period, that lies `ahead` of the one which a date names."""
    if clock.unit != "month":
        length = max(round(clock.days), 1)
        start = day + np.timedelta64(ahead * length, "D")
        return list(np.arange(start, start + np.timedelta64(length, "D")).tolist())
    month = day.astype("datetime64[M]")
    first_month = month + np.timedelta64(ahead * clock.step, "M")
    if (day + np.timedelta64(1, "D")).astype("datetime64[M]") != month:
        # A date at the end of a month names the quarter or the year that it ends.
        first_month -= np.timedelta64(clock.step - 1, "M")
    end_month = first_month + np.timedelta64(clock.step, "M")
    return list(np.arange(first_month, end_month, dtype="datetime64[D]").tolist())


def _periods_with(
    is_wanted: Callable[[datetime.date], bool], dates: Dates, clock: Clock, ahead: int = 0
) -> Flags:
    """For each date, whether any of its `_days_of_period` is wanted."""
    codes, numbers = pd.factorize(dates.astype("datetime64[D]").astype(np.int64))
    days = numbers.astype("datetime64[D]")
    found = [any(map(is_wanted, _days_of_period(day, clock, ahead))) for day in days]
    return np.array(found, dtype=bool)[codes]


def _years_in(dates: Dates) -> list[int]:
    years = pd.unique(dates[~np.isnat(dates)].astype("datetime64[Y]").astype(np.int64))
    return sorted(year.year for year in years.astype("datetime64[Y]").tolist())


def _years_text(years: list[int]) -> str:
    return str(years[0]) if len(years) == 1 else f"{len(years)} years from {years[0]} on"


class HolidayCalendar(Saved):
    """A region's public holidays.

    Attributes:
        years: The years whose holidays are saved. Others come from the installed `holidays`.
        days: The name of each saved holiday, by its date.
        observed_days: Likewise, the saved days that make up for a holiday. None in a policy of
            version 2, which takes those for holidays.
    """

    region: str
    years: tuple[int, ...] = ()
    days: dict[IsoDate, str] = {}  # noqa: RUF012 (pydantic copies it)
    observed_days: dict[IsoDate, str] | None = None

    @classmethod
    def installed(cls, region: str) -> Self:
        """The calendar with nothing saved."""
        return cls(region=region, observed_days={})

    @classmethod
    def saved_for(cls, region: str, training_dates: Dates) -> Self:
        """The calendar with the holidays of the training years, and of `YEARS_AHEAD` more."""
        first_year = training_dates.min().item().year
        last_year = min(training_dates.max().item().year + YEARS_AHEAD, datetime.MAXYEAR)
        years = []
        days: dict[str, str] = {}
        observed_days: dict[str, str] = {}
        for year in range(first_year, last_year + 1):
            found = _installed_holidays(region, year)
            # A year that the package does not know yet may come with a later version.
            if found.real:
                years.append(year)
                days |= found.real
                observed_days |= found.observed
        return cls(region=region, years=tuple(years), days=days, observed_days=observed_days)

    def _of_year(self, year: int) -> _YearOfHolidays:
        """Some holidays, among which are those of the year."""
        if year in self.years:
            return _YearOfHolidays(real=self.days, observed=self.observed_days or {})
        return _installed_holidays(self.region, year)

    def holidays_of(self, year: int) -> dict[datetime.date, str]:
        """The names of a year's holidays, in the order of their dates."""
        names = self._of_year(year).real
        days = sorted(map(datetime.date.fromisoformat, names))
        return {day: names[day.isoformat()] for day in days if day.year == year}

    def is_holiday(self, day: datetime.date) -> bool:
        """Whether the day is a public holiday."""
        if day.isoformat() in self._of_year(day.year).real:
            return True
        return self.observed_days is None and self._is_observed(day)

    def _is_observed(self, day: datetime.date) -> bool:
        return day.isoformat() in self._of_year(day.year).observed

    def has_holiday(self, dates: Dates, clock: Clock, ahead: int = 0) -> Flags:
        """Whether there is one in the day, or longer period, that lies `ahead` of each date."""
        return _periods_with(self.is_holiday, dates, clock, ahead)

    def has_observed_day(self, dates: Dates, clock: Clock) -> Flags:
        """Whether there is a day that makes up for a holiday in each date's day or period."""
        return _periods_with(self._is_observed, dates, clock)

    def with_columns(self, table: pd.DataFrame, date: str, clock: Clock) -> pd.DataFrame:
        """A copy of `table` with the `HOLIDAY_COLUMNS`."""
        dates = as_dates(get_column(table, date))
        added = {
            name: self.has_holiday(dates, clock, ahead) for name, ahead in _PERIODS_AHEAD.items()
        }
        if self.observed_days is not None:
            added[OBSERVED] = self.has_observed_day(dates, clock)
        return table.assign(**added)

    def unknown_year_warnings(self, dates: Dates) -> Iterator[str]:
        """A warning if some dates lie in years of which no holiday is known."""
        unknown = [year for year in _years_in(dates) if not self._of_year(year).real]
        if unknown:
            yield (
                f"no public holidays of {quote(self.region)} are known for {_years_text(unknown)}, "
                "so all days there count as ordinary; a newer holidays package may have them"
            )

    def unsaved_year_warnings(self, dates: Dates) -> Iterator[str]:
        """A warning if some dates' holidays depend on the version of the installed package."""
        unsaved = [year for year in _years_in(dates) if year not in self.years]
        looked_up = [year for year in unsaved if self._of_year(year).real]
        if looked_up:
            yield (
                f"the policy does not hold the public holidays of {_years_text(looked_up)}, so its "
                "orders depend on the installed holidays package; fit again to save them"
            )
