"""Public holidays as three more columns of a table, computed from its dates."""

import datetime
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
# Each column, and how many days or longer periods after a row it looks for a holiday.
HOLIDAY_COLUMNS = {HOLIDAY: 0, "before a public holiday": 1, "after a public holiday": -1}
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
    try:
        whole = holidays.country_holidays(country.upper())
    except NotImplementedError as error:
        raise TableError(
            f"--holidays knows no country {quote(country)}; give its ISO code, such as DE or DE-BW"
        ) from error
    parts = {name.upper(): name for name in whole.subdivisions}
    if part and part.upper() not in parts:
        known = f"its parts are {listing(list(parts))}" if parts else "give the country alone"
        raise TableError(f"--holidays knows no part {quote(part)} of {country.upper()}; {known}")
    return RegionCodes(country.upper(), parts.get(part.upper()))


@cache
def _installed_holidays(region: str, year: int) -> dict[str, str]:
    """A year's holidays. The package's calendars fill in as they are read, which threads break."""
    import holidays

    codes = region_codes(region)
    # Without a language, the names would follow the machine's locale.
    found = holidays.country_holidays(codes.country, codes.part, years=year, language="en_US")
    return {day.isoformat(): name for day, name in sorted(found.items())}


class HolidayCalendar(Saved):
    """A region's public holidays.

    Attributes:
        years: The years whose holidays are saved. Others come from the installed `holidays`.
        days: The name of each saved holiday, by its date.
    """

    region: str
    years: tuple[int, ...] = ()
    days: dict[IsoDate, str] = {}  # noqa: RUF012 (pydantic copies it)

    @classmethod
    def saved_for(cls, region: str, training_dates: Dates) -> Self:
        """The calendar with the holidays of the training years, and of `YEARS_AHEAD` more."""
        first_year = training_dates.min().item().year
        last_year = min(training_dates.max().item().year + YEARS_AHEAD, datetime.MAXYEAR)
        years = range(first_year, last_year + 1)
        days: dict[str, str] = {}
        for year in years:
            days |= _installed_holidays(region, year)
        return cls(region=region, years=tuple(years), days=days)

    def is_holiday(self, day: datetime.date) -> bool:
        """Whether the day is a public holiday."""
        if day.year in self.years:
            return day.isoformat() in self.days
        return day.isoformat() in _installed_holidays(self.region, day.year)

    def has_holiday(self, dates: Dates, clock: Clock, ahead: int = 0) -> Flags:
        """Whether there is one in the day, or longer period, that starts `ahead` of each date."""
        length = max(round(clock.days), 1)
        codes, days = pd.factorize(dates.astype("datetime64[D]").astype(np.int64))
        spans = (days[:, None] + ahead * length + np.arange(length)).astype("datetime64[D]")
        found = [any(map(self.is_holiday, span)) for span in spans.tolist()]
        return np.array(found, dtype=bool)[codes]

    def with_columns(self, table: pd.DataFrame, date: str, clock: Clock) -> pd.DataFrame:
        """A copy of `table` with the `HOLIDAY_COLUMNS`."""
        dates = as_dates(get_column(table, date))
        added = {
            name: self.has_holiday(dates, clock, ahead) for name, ahead in HOLIDAY_COLUMNS.items()
        }
        return table.assign(**added)
