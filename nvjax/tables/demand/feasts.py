"""Moving feasts, such as Easter, the lunar new year and Eid, among a region's public holidays.

Saved rules depend on this arithmetic and on its constants.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from datetime import date

import numpy as np

from nvjax.core.arrays import Dates, Integers
from nvjax.tables.demand.grid import DemandGrid
from nvjax.tables.demand.public_holidays import HolidayCalendar

# Dates within this many days of a feast move with it. That covers the month of Ramadan.
FEAST_DAYS = 31
# The days from a feast to the next one of its name, in a lunar or a lunisolar calendar.
DAYS_TO_NEXT = range(340, 391)
# A holiday that keeps its date, or its weekday in a month, comes back after so many days.
DAYS_IF_FIXED = range(359, 372)
# A calendar adds remarks to a name, such as "(estimated)", which differ from year to year.
_REMARK = re.compile(r"\s*\(.*\)")


def _first_days(calendar: HolidayCalendar, years: range) -> Iterator[list[date]]:
    """For each name of a holiday, the first day of each time that it is held."""
    days_of: dict[str, list[date]] = defaultdict(list)
    for year in years:
        for day, names in calendar.holidays_of(year).items():
            # A bridge day has the same name whichever holiday it goes with.
            if "substituted" not in names:
                for name in names.split("; "):
                    days_of[_REMARK.sub("", name)].append(day)
    for days in days_of.values():
        gaps = np.diff([day.toordinal() for day in days], prepend=-np.inf)
        yield [day for day, gap in zip(days, gaps, strict=True) if gap > FEAST_DAYS]


def moving_feasts(calendar: HolidayCalendar, years: range) -> list[list[date]]:
    """Each feast that has moved since the year before: its date, and then its earlier dates."""
    feasts = []
    for days in _first_days(calendar, years):
        chain: list[date] = []
        for day in days:
            gap = (day - chain[0]).days if chain else 0
            chain = [day, *chain] if gap in DAYS_TO_NEXT else [day]
            if gap in DAYS_TO_NEXT and gap not in DAYS_IF_FIXED:
                feasts.append(chain)
    return sorted(feasts)


def _years_around(dates: Dates) -> range:
    """The years in which a feast can be near to one of the dates, and its match among them."""
    last_date = dates.max() + np.timedelta64(FEAST_DAYS, "D")
    return range(dates.min().item().year, last_date.item().year + 1)


def has_moving_feasts(calendar: HolidayCalendar, dates: Dates) -> bool:
    """Whether any holiday moves in the years of these dates."""
    return bool(moving_feasts(calendar, _years_around(dates)))


def feast_matches(grid: DemandGrid, years: int) -> Integers:
    """For each of so many earlier years, the period that was as far from the nearest feast.

    The result has a row for each year, the latest first, and a column for each period. It is
    negative where no feast is near, or the match lies before the grid.
    """
    dates = grid.dates
    matches = np.full((years, len(dates)), -1)
    if grid.holidays is None:
        return matches
    days = dates.astype("datetime64[D]")
    nearest = np.full(len(days), FEAST_DAYS + 1)
    for feast, *earlier in moving_feasts(grid.holidays, _years_around(dates)):
        distance = np.abs(days - np.datetime64(feast)).astype(np.int64)
        is_nearest = distance < nearest
        nearest[is_nearest] = distance[is_nearest]
        matches[:, is_nearest] = -1
        for age, then in enumerate(earlier[:years]):
            moved = dates[is_nearest] - np.timedelta64((feast - then).days, "D")
            matches[age, is_nearest] = grid.clock.periods(moved) - grid.start
    return matches
