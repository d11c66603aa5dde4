"""The patterns, beyond the hour and the weekday, by which a level can vary.

Saved rules depend on this arithmetic and on its constants, as on those of `levels`.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated, Literal, NamedTuple

import numpy as np
import pandas as pd
from dateutil.easter import easter
from pydantic import AliasChoices, Field

from nvjax.core.arrays import Dates, Floats, Integers
from nvjax.tables.demand.feasts import FEAST_DAYS, feast_matches
from nvjax.tables.demand.grid import Signal
from nvjax.tables.demand.periods import Clock
from nvjax.tables.features.levels import BasePattern, Cycle, Levels, Patterns
from nvjax.tables.features.smoothing import discounted_sums, ratio, window_sums

# An index is shrunk as if its true values had this standard deviation.
SPREAD = 0.3
# The time of month moves demand less than that, so its index is shrunk more.
MONTH_SPREAD = 0.1
# The index of the time of month is interpolated between this many points, about five days apart.
MONTH_POINTS = 6
# Periods longer than a day have about one point for each week.
MONTH_POINTS_FOR_WEEKS = 4
# The yearly index looks back this many years.
YEARS = 5
# Seasons change, so the weight of an earlier year halves in this many years.
YEARS_HALF_LIFE = 3
# Dates within this many days of Easter move with it.
EASTER_DAYS = 35
# Demand near a feast is compared with that of so many days on each side, mostly ordinary ones.
DAYS_AROUND_FEAST = 2 * FEAST_DAYS
# Most days near a feast are ordinary, so an index must differ by this many of its mean errors.
FEAST_ERRORS = 2
# Within this share of its usual value, a number differs from it by rounding alone.
UNCHANGED = 1e-10
# A number has an index at each of these standard deviations from its usual value.
KNOTS = (-2, -1, 0, 1, 2)


def deviation(values: Floats, usual: Floats, relative: bool) -> Floats:
    """`values - usual`, as a share of `usual` if `relative`; 0 where either is unknown."""
    difference = values - usual
    has_changed = np.abs(difference) > UNCHANGED * np.abs(usual)
    change = np.where(has_changed, difference, 0.0)
    return ratio(change, usual) if relative else change


def _index_by_groups(
    levels: Levels, others: Patterns, memberships: Iterable[Floats], spread: float
) -> Floats:
    """Demand over the usual level, in the past periods of the groups that a period belongs to.

    A membership says how far each period belongs to one group, from 0 to 1. The past fades with a
    half-life of a year.
    """
    expected = levels.level(levels.spans.usual, others) * levels.known
    sold = levels.sold * (expected > 0)
    prior_weight = levels.noise / spread**2
    decay = 0.5 ** (1 / levels.clock.per_year)
    index = np.ones_like(sold)
    for membership in memberships:
        group_sold = discounted_sums(membership * sold, decay, lag=levels.horizon)
        group_expected = discounted_sums(membership * expected, decay, lag=levels.horizon)
        index += membership * (levels.shrunk(group_sold, group_expected, prior_weight) - 1)
    return index


def _triangle(distance: Floats) -> Floats:
    """The weight of a point in a linear interpolation: 1 at the point, and 0 from 1 away."""
    return np.asarray(np.maximum(1 - np.abs(distance), 0))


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
        if not self.categories:
            return (Signal(self.column),)
        return tuple(Signal(self.column, category) for category in self.categories)

    def index(self, levels: Levels, others: Patterns) -> Floats:
        flags = [np.clip(levels.grid.signals[signal], 0, 1) for signal in self.signals]
        none_of_them = 1 - np.sum(flags, axis=0)
        memberships = (np.nan_to_num(flag) for flag in [*flags, none_of_them])
        return _index_by_groups(levels, others, memberships, SPREAD)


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
        signal = Signal(self.column)
        values = levels.grid.signals[signal]
        known = ~np.isnan(values)
        change = deviation(values, levels.usual_value(signal), self.relative)
        span = levels.spans.slow
        variance = ratio(levels.sums(change**2, span), levels.sums(known.astype(float), span))
        z_score = np.clip(ratio(change, np.sqrt(variance)), min(KNOTS), max(KNOTS))
        memberships = (known * _triangle(z_score - knot) for knot in KNOTS)
        return _index_by_groups(levels, others, memberships, SPREAD)


class TimeOfMonth(BasePattern):
    """The place of a period in its month, between evenly spaced points."""

    kind: Literal["time_of_month"] = "time_of_month"

    def words(self) -> str:
        return "time of month"

    def index(self, levels: Levels, others: Patterns) -> Floats:
        dates = pd.DatetimeIndex(levels.grid.dates)
        period_days = max(levels.clock.days, 1)
        middle_day = dates.day - 1 + (period_days - 1) / 2
        share_of_month = np.asarray(middle_day / dates.days_in_month)[:, None]
        points = MONTH_POINTS if period_days == 1 else MONTH_POINTS_FOR_WEEKS
        memberships = []
        for point in range(points):
            # The end of a month is next to its start, so no distance is over half a month.
            distance = (share_of_month - point / points + 0.5) % 1 - 0.5
            memberships.append(_triangle(points * distance))
        return _index_by_groups(levels, others, memberships, MONTH_SPREAD)


def _easter_sundays(dates: pd.DatetimeIndex, years_back: int) -> Dates:
    """For each date, Easter Sunday of the year that lies `years_back` before its own."""
    years, year_of_date = np.unique(dates.year, return_inverse=True)
    sundays = [easter(max(int(year) - years_back, 1)) for year in years]
    return np.array(sundays, "datetime64[s]")[year_of_date]


def _same_dates(dates: pd.DatetimeIndex) -> Iterator[Dates]:
    """For each earlier year, the same dates in it. The latest year comes first."""
    for years_back in range(1, YEARS + 1):
        yield (dates - pd.DateOffset(years=years_back)).to_numpy()


def _same_weekdays_with_easter(dates: pd.DatetimeIndex) -> Iterator[Dates]:
    """Like `_same_dates`, but on the same weekday, and near Easter at the same distance from it."""
    now = dates.to_numpy()
    this_easter = _easter_sundays(dates, years_back=0)
    near_easter = np.abs(now - this_easter) <= np.timedelta64(EASTER_DAYS, "D")
    for years_back in range(1, YEARS + 1):
        whole_weeks = np.timedelta64(round(years_back * 365.25 / 7), "W")
        between_easters = this_easter - _easter_sundays(dates, years_back)
        yield now - np.where(near_easter, between_easters, whole_weeks)


class _Match(NamedTuple):
    """For each period, the position of a like one in an earlier year, and how much that counts."""

    periods: Integers
    weight: Floats

    @classmethod
    def of_year(cls, age: int, periods: Integers, share: Floats | float = 1.0) -> "_Match":
        """That of the year which has this `age`; last year's is 0."""
        weight = 0.5 ** (age / YEARS_HALF_LIFE) * share
        return cls(periods, np.broadcast_to(weight, len(periods)))


def _sums_at_matches(values: Floats, matches: Sequence[_Match], delay: int) -> Floats:
    """For each period, the weighted sum of the values at its matches `delay` or more back."""
    newest_usable = np.arange(len(values)) - delay
    sums = np.zeros(values.shape)
    for periods, weight in matches:
        usable = np.flatnonzero((periods >= 0) & (periods <= newest_usable))
        sums[usable] += weight[usable, None] * values[periods[usable]]
    return sums


def _overlapping_periods(dates: pd.DatetimeIndex, period_days: float) -> Iterator[_Match]:
    """A year is no whole number of weeks, so a week's dates lay in two weeks of an earlier one."""
    periods = np.arange(len(dates))
    for age, same_dates in enumerate(_same_dates(dates)):
        days_back = (dates.to_numpy() - same_dates) // np.timedelta64(1, "D")
        periods_back, days_over = np.divmod(days_back, round(period_days))
        earlier_share = days_over / period_days
        yield _Match.of_year(age, periods - periods_back, 1 - earlier_share)
        yield _Match.of_year(age, periods - periods_back - 1, earlier_share)


def _beyond_noise(sold: Floats, expected: Floats, scatter: Floats, prior: Floats | float) -> Floats:
    """`sold / expected`, or `prior` if noise explains the difference; a large one stays whole.

    `scatter` is the square of the mean error of `sold`. This is the non-negative garrote.
    """
    excess = sold - prior * expected
    kept_share = np.maximum(1 - ratio(FEAST_ERRORS**2 * scatter, excess**2), 0)
    return np.asarray(prior + kept_share * ratio(excess, expected))


class MovingFeast(BasePattern):
    """Demand as far from the same feast in earlier years, over the mean of the months around it."""

    kind: Literal["moving_feast"] = "moving_feast"

    def words(self) -> str:
        return "moving feasts"

    def index(self, levels: Levels, others: Patterns) -> Floats:
        reach = round(DAYS_AROUND_FEAST / levels.clock.days)
        at_local_mean = levels.around(others, first=-reach, last=reach)
        matches = [_Match.of_year(*year) for year in enumerate(feast_matches(levels.grid, YEARS))]
        delay = levels.horizon + reach
        sold = _sums_at_matches(levels.sold, matches, delay)
        expected = _sums_at_matches(at_local_mean, matches, delay)
        scatter = levels.noise * expected
        pooled = levels.pooled
        common = _beyond_noise(pooled(sold), pooled(expected), pooled(scatter), prior=1.0)
        return _beyond_noise(sold, expected, scatter, prior=common)


class TimeOfYear(BasePattern):
    """Demand at this time in earlier years, over the mean of the year around it.

    Attributes:
        match: "date" takes the same date. "easter" takes the same weekday, and moves with Easter
            near it. "season" takes the date and the weeks or months around it. "same_days" is for
            periods of whole weeks, and takes the two that a period's dates fell in.
        all_series: Whether the index is that of all series together.
        with_first_peaks: Whether the sales that were capped in a series' first year count in full.
            A fit chooses this if they came back.
    """

    kind: Literal["time_of_year"] = "time_of_year"
    match: Literal["date", "same_days", "easter", "season"]
    all_series: bool
    with_first_peaks: bool = False

    def words(self) -> str:
        names = {
            "date": "time of year",
            "same_days": "time of year",
            "easter": "time of year with Easter",
            "season": "broad time of year",
        }
        name = names[self.match]
        if self.with_first_peaks:
            name += " with its peaks"
        return f"all series' {name}" if self.all_series else name

    def index(self, levels: Levels, others: Patterns) -> Floats:
        year = levels.clock.per_year
        half_year = year // 2
        at_yearly_mean = levels.around(others, first=-half_year, last=year - half_year - 1)
        first_peaks = levels.grid.first_peaks if self.with_first_peaks else 0.0
        sold_nearby = self._nearby_sums(levels, levels.sold + first_peaks)
        expected_nearby = self._nearby_sums(levels, at_yearly_mean)

        # The half year after a match must be known in time too.
        delay = levels.horizon + half_year + self._reach(levels.clock)
        matches = list(self._matching_periods(levels))
        sold = _sums_at_matches(sold_nearby, matches, delay)
        expected = _sums_at_matches(expected_nearby, matches, delay)

        prior_weight = levels.noise / SPREAD**2
        if self.all_series:
            return levels.pooled_index(sold, expected, prior_weight)
        return levels.shrunk(sold, expected, prior_weight)

    def _reach(self, clock: Clock) -> int:
        """How many periods on each side of a match count with it."""
        if self.match != "season":
            # Half a day, which is no period at all unless they are shorter than a day.
            return clock.per_day // 2
        if clock.per_week > 1:
            return 7 * clock.per_day
        # A fortnight, or one period if they are longer.
        return max(round(14 / clock.days), 1)

    def _nearby_sums(self, levels: Levels, values: Floats) -> Floats:
        """The sum of the values within reach of each period, over all series if it is theirs."""
        if self.all_series:
            values = levels.pooled(values)
        reach = self._reach(levels.clock)
        return window_sums(values, -reach, reach) if reach else values

    def _matching_periods(self, levels: Levels) -> Iterator[_Match]:
        """The like periods of each earlier year."""
        dates = pd.DatetimeIndex(levels.grid.dates)
        if self.match == "same_days":
            yield from _overlapping_periods(dates, levels.clock.days)
            return
        if self.match == "easter":
            earlier_years = _same_weekdays_with_easter(dates)
        else:
            earlier_years = _same_dates(dates)
        for age, matching_dates in enumerate(earlier_years):
            yield _Match.of_year(age, levels.clock.periods(matching_dates) - levels.grid.start)


Pattern = Annotated[
    Cycle | ByFlag | ByNumber | TimeOfMonth | TimeOfYear | MovingFeast, Field(discriminator="kind")
]
