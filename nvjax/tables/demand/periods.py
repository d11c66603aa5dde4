"""Numbering a series' periods from its dates."""

from typing import Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, NaiveDatetime, model_validator

from nvjax.core.arrays import Dates, Integers
from nvjax.tables.saved import Saved

MINUTES_A_DAY = 1440
# Dates count as evenly spaced if this share of their gaps are multiples of the usual gap.
REGULAR_SHARE = 0.8
# So many gaps that are all whole weeks are no chance.
GAPS_TO_SEE_WEEKS = 4
# A lag of a version 1 rule bridges gaps of up to this many periods, unless its clock allows more.
SHORT_GAP = 3
# Period numbers span less than this: 10,000 years are 2^33 minutes.
PERIOD_RANGE = 2**40
_NUMPY_UNIT = {"minute": "datetime64[m]", "day": "datetime64[D]", "month": "datetime64[M]"}


class Clock(Saved):
    """How dates map to numbered periods, in which lags and the horizon are counted.

    Attributes:
        unit: What `step` counts.
        step: The length of a period: a week is 7 days, an hour 60 minutes.
        origin: A moment in period 0.
        closed: For a rule of version 1, the periods of each week that never had a row, counted
            from period 0.
        max_gap: For such a rule, the most open periods without demand that a lag may bridge.
    """

    unit: Literal["minute", "day", "month"]
    step: int = Field(ge=1, le=MINUTES_A_DAY)
    origin: NaiveDatetime
    closed: tuple[int, ...] = ()
    max_gap: int = Field(default=SHORT_GAP, ge=0, lt=PERIOD_RANGE // 4)

    @model_validator(mode="after")
    def _check_closed(self) -> Self:
        if not set(self.closed) < set(range(self.per_week)):
            raise ValueError("closed must list some, but not all, of the periods of a week")
        return self

    @property
    def per_week(self) -> int:
        """The number of periods in a week, or 1 if they are longer than a day."""
        if self.unit == "minute":
            return 7 * MINUTES_A_DAY // self.step
        return 7 if (self.unit, self.step) == ("day", 1) else 1

    @property
    def per_day(self) -> int:
        """The number of periods in a day, or 1 if they are longer."""
        return max(self.per_week // 7, 1)

    @property
    def days(self) -> float:
        """The length of a period in days."""
        return self.step * {"minute": 1 / MINUTES_A_DAY, "day": 1, "month": 365.25 / 12}[self.unit]

    @property
    def per_year(self) -> int:
        """The number of periods in 52 weeks or in 12 months, and at least 1."""
        return max(12 // self.step if self.unit == "month" else round(364 / self.days), 1)

    def periods(self, dates: Dates) -> Integers:
        """Number each date's period."""
        # Rounding keeps a weekly row in its week when a holiday moves it by a day or two.
        half_period = self.step // 2 if self.unit == "day" else 0
        return (self._ticks(dates) + half_period) // self.step

    def containing(self, dates: Dates) -> Integers:
        """Number the period that each moment falls in, if period 0 starts at the origin."""
        return self._ticks(dates) // self.step

    def _ticks(self, dates: Dates) -> Integers:
        return (dates.astype(_NUMPY_UNIT[self.unit]) - self._zero).astype(np.int64)

    def starts(self, periods: Integers) -> Dates:
        """Give the moment at which each period starts."""
        return self.dates(periods).astype("datetime64[s]")

    @property
    def noun(self) -> str:
        """What one period is called, such as "week"."""
        length = self.words(1, 1)
        if length.startswith("1 "):
            return length.removeprefix("1 ")
        return "quarter" if length == "3 months" else "period"

    def dates(self, periods: Integers) -> Dates:
        """Give a date in each period."""
        return np.asarray(self._zero + periods * self.step)

    def words(self, nearest: int, farthest: int) -> str:
        """Put a number or a range of periods into words, such as "1 to 7 days"."""
        unit: str = self.unit
        size = self.step
        if unit == "minute" and size % 60 == 0:
            unit = "hour"
            size //= 60
        elif unit == "day" and size % 7 == 0:
            unit = "week"
            size //= 7
        if farthest * size != 1:
            unit += "s"
        if nearest == farthest:
            return f"{farthest * size} {unit}"
        return f"{nearest * size} to {farthest * size} {unit}"

    @property
    def _zero(self) -> Dates:
        return np.array(self.origin, dtype="datetime64[s]").astype(_NUMPY_UNIT[self.unit])


def _gaps(dates: Dates, unit: str) -> Integers:
    """The gaps between the distinct minutes, days or months of some dates."""
    return np.diff(np.unique(dates.astype(_NUMPY_UNIT[unit]))).astype(np.int64)


def _is_weekly(day_gaps: Integers) -> bool:
    return len(day_gaps) >= GAPS_TO_SEE_WEEKS and not (day_gaps % 7).any()


def _is_monthly(day_gaps: Integers, month_gaps: Integers) -> bool:
    if not len(day_gaps) or len(month_gaps) != len(day_gaps):
        return False
    if _is_weekly(day_gaps):
        # The first Mondays of months are whole weeks apart too, but they leave no month out.
        return bool(np.ptp(day_gaps) > 0 and np.ptp(month_gaps) == 0)
    return bool(np.median(day_gaps) > 28)


def learn_clock(dates: Dates) -> Clock:
    """Find the spacing of a series' dates. Dates with no even spacing are counted in days."""
    dates = np.sort(pd.unique(dates))
    origin = dates[0].item()
    minutes = _even_step(_gaps(dates, "minute"))
    if 0 < minutes < MINUTES_A_DAY and MINUTES_A_DAY % minutes == 0:
        return Clock(unit="minute", step=minutes, origin=origin)
    day_gaps = _gaps(dates, "day")
    month_gaps = _gaps(dates, "month")
    if _is_monthly(day_gaps, month_gaps):
        return Clock(unit="month", step=_even_step(month_gaps) or 1, origin=origin)
    days = _even_step(day_gaps)
    if days not in (7, 14, 28):
        days = 7 if _is_weekly(day_gaps) else 1
    return Clock(unit="day", step=days, origin=origin)


def _even_step(gaps: Integers) -> int:
    """Return the usual gap if most gaps are multiples of it, and otherwise 0."""
    if not len(gaps):
        return 0
    usual = int(np.sort(gaps)[(len(gaps) - 1) // 2])
    return usual if np.mean(gaps % usual == 0) >= REGULAR_SHARE else 0


def date_text(date: object) -> str:
    """A date, with its time of day unless that is midnight."""
    return str(date).replace("T", " ").removesuffix(" 00:00:00")
