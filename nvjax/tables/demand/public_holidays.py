"""Public holidays as three more columns of a table, computed from its dates."""

import datetime
from functools import cache

import numpy as np
import pandas as pd

from nvjax.core.arrays import Dates, Flags
from nvjax.tables.columns import as_dates, get_column
from nvjax.tables.demand.periods import Clock
from nvjax.tables.errors import TableError, listing, quote

HOLIDAY = "public holiday"
# Each column, and how many days or longer periods after a row it looks for a holiday.
HOLIDAY_COLUMNS = {HOLIDAY: 0, "before a public holiday": 1, "after a public holiday": -1}


@cache
def region_codes(region: str) -> tuple[str, str | None]:
    """The `holidays` package's codes for a country and a part of it, such as "DE" or "DE-BW"."""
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
    return country.upper(), parts.get(part.upper())


@cache
def _holidays_of(region: str, year: int) -> frozenset[datetime.date]:
    """A year's holidays. The package's calendars fill in as they are read, which threads break."""
    import holidays

    return frozenset(holidays.country_holidays(*region_codes(region), years=year))


def has_holiday(dates: Dates, region: str, clock: Clock, ahead: int = 0) -> Flags:
    """Whether there is a holiday in the day, or longer period, that starts `ahead` of each date."""
    length = max(round(clock.days), 1)
    codes, days = pd.factorize(dates.astype("datetime64[D]").astype(np.int64))
    spans = (days[:, None] + ahead * length + np.arange(length)).astype("datetime64[D]")
    found = [any(day in _holidays_of(region, day.year) for day in span) for span in spans.tolist()]
    return np.array(found, dtype=bool)[codes]


def with_holidays(table: pd.DataFrame, date: str, region: str, clock: Clock) -> pd.DataFrame:
    """A copy of `table` with the `HOLIDAY_COLUMNS`."""
    dates = as_dates(get_column(table, date))
    added = {name: has_holiday(dates, region, clock, k) for name, k in HOLIDAY_COLUMNS.items()}
    return table.assign(**added)
