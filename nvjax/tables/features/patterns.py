"""The patterns, beyond the hour and the weekday, by which a level can vary.

Saved rules depend on this arithmetic and on its constants, as on those of `levels`.
"""

from collections.abc import Iterable, Iterator
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from dateutil.easter import easter
from pydantic import AliasChoices, Field

from nvjax.core.arrays import Dates, Floats, Integers
from nvjax.tables.demand.grid import Signal
from nvjax.tables.features.levels import BasePattern, Cycle, Levels, Patterns
from nvjax.tables.features.smoothing import discounted_sums, ratio, window_sums

# An index is shrunk as if its true values had this standard deviation.
SPREAD, MONTH_SPREAD = 0.3, 0.1
# The yearly index looks back this many years, and their weights halve in this many.
YEARS, YEARS_HALF_LIFE = 5, 3
# Dates within this many days of Easter move with it.
EASTER_DAYS = 35
# Within this share of its usual value, a number differs from it by rounding alone.
UNCHANGED = 1e-10
# A number has an index at each of these standard deviations from its usual value.
KNOTS = (-2, -1, 0, 1, 2)


def grid_dates(levels: Levels) -> Dates:
    """A date in each period of the grid."""
    periods = levels.grid.start + np.arange(len(levels.sold))
    return levels.clock.dates(periods).astype("datetime64[s]")


def deviation(values: Floats, usual: Floats, relative: bool) -> Floats:
    """`values - usual`, as a share of `usual` if `relative`; 0 where either is unknown."""
    change = np.where(np.abs(values - usual) > UNCHANGED * np.abs(usual), values - usual, 0.0)
    return ratio(change, usual) if relative else change


def _index_by_groups(
    levels: Levels, others: Patterns, memberships: Iterable[Floats], spread: float
) -> Floats:
    """Demand over the usual level, in the past periods of the groups that a period belongs to.

    A membership is from 0 to 1. The past fades with a half-life of a year.
    """
    expected = levels.level(levels.spans.usual, others) * levels.known
    sold, weight = levels.sold * (expected > 0), levels.noise / spread**2
    decay, index = 0.5 ** (1 / levels.clock.per_year), np.ones_like(sold)
    for share in memberships:
        top, bottom = (discounted_sums(share * x, decay, levels.horizon) for x in (sold, expected))
        index += share * (levels.shrunk(top, bottom, weight) - 1)
    return index


class ByFlag(BasePattern):
    """A column of 0 and 1; or some `categories` of a column and all the others."""

    kind: Literal["flag"] = "flag"
    column: str
    categories: tuple[str, ...] = Field(
        default=(), validation_alias=AliasChoices("categories", "levels")
    )

    def words(self) -> str:
        return self.column

    @property
    def signals(self) -> tuple[Signal, ...]:
        return tuple(Signal(self.column, category) for category in self.categories or [None])

    def index(self, levels: Levels, others: Patterns) -> Floats:
        flags = [np.clip(levels.grid.signals[signal], 0, 1) for signal in self.signals]
        groups = (np.nan_to_num(flag) for flag in (*flags, 1 - np.sum(flags, axis=0)))
        return _index_by_groups(levels, others, groups, SPREAD)


class ByNumber(BasePattern):
    """How far a column lies from its usual value."""

    kind: Literal["number"] = "number"
    column: str
    relative: bool

    def words(self) -> str:
        return self.column

    @property
    def signals(self) -> tuple[Signal, ...]:
        return (Signal(self.column),)

    def index(self, levels: Levels, others: Patterns) -> Floats:
        (signal,), slow = self.signals, levels.spans.slow
        values = levels.grid.signals[signal]
        change = deviation(values, levels.usual_value(signal), self.relative)
        known = ~np.isnan(values)
        spread = np.sqrt(
            ratio(levels.sums(change**2, slow), levels.sums(known.astype(float), slow))
        )
        score = np.clip(ratio(change, spread), KNOTS[0], KNOTS[-1])
        groups = (known * np.maximum(1 - np.abs(score - knot), 0) for knot in KNOTS)
        return _index_by_groups(levels, others, groups, SPREAD)


class TimeOfMonth(BasePattern):
    """The place of a period in its month, between evenly spaced points."""

    kind: Literal["time_of_month"] = "time_of_month"

    def words(self) -> str:
        return "time of month"

    def index(self, levels: Levels, others: Patterns) -> Floats:
        dates, days = pd.DatetimeIndex(grid_dates(levels)), max(levels.clock.days, 1)
        place = np.asarray((dates.day - 1 + (days - 1) / 2) / dates.days_in_month)[:, None]
        points = 6 if days == 1 else 4
        distances = (np.abs((place - k / points + 0.5) % 1 - 0.5) for k in range(points))
        groups = (np.maximum(1 - points * distance, 0) for distance in distances)
        return _index_by_groups(levels, others, groups, MONTH_SPREAD)


class TimeOfYear(BasePattern):
    """Demand at this time in earlier years, over the mean of the year around it.

    Attributes:
        match: "date" takes the same date. "easter" takes the same weekday, and moves with Easter
            near it. "season" takes the date and the weeks or months around it.
        all_series: Whether the index is that of all series together.
    """

    kind: Literal["time_of_year"] = "time_of_year"
    match: Literal["date", "easter", "season"]
    all_series: bool

    def words(self) -> str:
        name = {"date": "{}", "easter": "{} with Easter", "season": "broad {}"}[self.match]
        return "all series' " * self.all_series + name.format("time of year")

    def _earlier_years(self, levels: Levels) -> Iterator[Integers]:
        """For each of the last years, the grid's position of each period's match."""
        dates = pd.DatetimeIndex(grid_dates(levels))
        years, position = np.unique(dates.year, return_inverse=True)

        def easters(back: int) -> Dates:
            days = [easter(max(int(year) - back, 1)) for year in years]
            return np.array(days, "datetime64[s]")[position]

        now, this_easter = dates.to_numpy(), easters(0)
        near = np.abs(now - this_easter) <= np.timedelta64(EASTER_DAYS, "D")
        for back in range(1, YEARS + 1):
            if self.match == "easter":
                weeks = np.timedelta64(round(back * 365.25 / 7), "W")
                matched = now - np.where(near, this_easter - easters(back), weeks)
            else:
                matched = (dates - pd.DateOffset(years=back)).to_numpy()
            yield levels.clock.periods(matched) - levels.grid.start

    def index(self, levels: Levels, others: Patterns) -> Floats:
        clock, half = levels.clock, levels.clock.per_year // 2
        reach = clock.per_day // 2
        if self.match == "season":
            reach = 7 * clock.per_day if clock.per_week > 1 else max(round(14 / clock.days), 1)
        parts = [levels.sold, levels.around(others, -half, clock.per_year - half - 1)]
        parts = [levels.pooled(part) if self.all_series else part for part in parts]
        parts = [window_sums(part, -reach, reach) if reach else part for part in parts]
        sold, expected = np.zeros((2, *parts[0].shape))
        # The half year after a match must be known in time too.
        newest = np.arange(len(sold)) - levels.horizon - half - reach
        for back, match in enumerate(self._earlier_years(levels)):
            (usable,) = np.nonzero((match >= 0) & (match <= newest))
            for total, part in zip((sold, expected), parts, strict=True):
                total[usable] += 0.5 ** (back / YEARS_HALF_LIFE) * part[match[usable]]
        combine = levels.pooled_index if self.all_series else levels.shrunk
        return combine(sold, expected, levels.noise / SPREAD**2)


Pattern = Annotated[
    Cycle | ByFlag | ByNumber | TimeOfMonth | TimeOfYear, Field(discriminator="kind")
]
