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
        return (self._ticks(dates) + (self.step // 2 if self.unit == "day" else 0)) // self.step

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
        count, unit = self.words(1, 1).split()
        return unit if count == "1" else {"3 months": "quarter"}.get(f"{count} {unit}", "period")

    def dates(self, periods: Integers) -> Dates:
        """Give a date in each period."""
        return np.asarray(self._zero + periods * self.step)

    def opened(self, periods: Integers) -> Integers:
        """Count the open periods from period 0 up to and including each of `periods`."""
        is_open = np.ones(self.per_week, dtype=np.int64)
        is_open[list(self.closed)] = 0
        weeks, phase = np.divmod(periods, self.per_week)
        return np.asarray(weeks * is_open.sum() + is_open.cumsum()[phase])

    def words(self, nearest: int, farthest: int) -> str:
        """Put a number or a range of periods into words, such as "1 to 7 days"."""
        unit, size = str(self.unit), self.step
        for small, many, large in (("minute", 60, "hour"), ("day", 7, "week")):
            if unit == small and size % many == 0:
                unit, size = large, size // many
        start = f"{nearest * size} to " if nearest != farthest else ""
        return f"{start}{farthest * size} {unit}{'s' * (farthest * size != 1)}"

    @property
    def _zero(self) -> Dates:
        return np.array(self.origin, dtype="datetime64[s]").astype(_NUMPY_UNIT[self.unit])


def learn_clock(dates: Dates) -> Clock:
    """Find the spacing of a series' dates. Dates with no even spacing are counted in days."""
    dates = np.sort(pd.unique(dates))
    minutes, days, months = (
        np.diff(np.unique(dates.astype(unit))).astype(np.int64) for unit in _NUMPY_UNIT.values()
    )
    unit: Literal["minute", "day", "month"] = "day"
    step = 1
    whole_weeks = len(days) >= GAPS_TO_SEE_WEEKS and not (days % 7).any()
    is_monthly = len(days) > 0 and len(months) == len(days) and np.median(days) > 28
    if whole_weeks:
        # The first Mondays of months are whole weeks apart too, but they leave no month out.
        is_monthly = len(months) == len(days) and np.ptp(days) > 0 and np.ptp(months) == 0
    if (usual := _even_step(minutes)) and usual < MINUTES_A_DAY and MINUTES_A_DAY % usual == 0:
        unit, step = "minute", usual
    elif is_monthly:
        unit, step = "month", _even_step(months) or 1
    elif (usual := _even_step(days)) in (7, 14, 28):
        step = usual
    elif whole_weeks:
        step = 7
    return Clock(unit=unit, step=step, origin=dates[0].item())


def _even_step(gaps: Integers) -> int:
    """Return the usual gap if most gaps are multiples of it, and otherwise 0."""
    if not len(gaps):
        return 0
    usual = int(np.sort(gaps)[(len(gaps) - 1) // 2])
    return usual if np.mean(gaps % usual == 0) >= REGULAR_SHARE else 0


def date_text(date: object) -> str:
    """A date, with its time of day unless that is midnight."""
    return str(date).replace("T", " ").removesuffix(" 00:00:00")
