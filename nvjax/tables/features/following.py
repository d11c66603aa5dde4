"""Candidates that follow the level of demand.

Each is a base, which is an amount of past demand, alone or times a modifier, which has no unit of
demand. No two bases are multiplied, so a rule's orders scale with demand.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import get_args

import numpy as np

from nvjax.core.arrays import rounded_up
from nvjax.tables.demand.feasts import has_moving_feasts
from nvjax.tables.demand.grid import Signal
from nvjax.tables.demand.periods import Clock
from nvjax.tables.demand.public_holidays import HOLIDAY_COLUMNS
from nvjax.tables.features.levels import Spans, cycles_of
from nvjax.tables.features.patterns import (
    ByFlag,
    ByNumber,
    MovingFeast,
    Pattern,
    TimeOfMonth,
    TimeOfYear,
)
from nvjax.tables.features.sources import MIN_ROWS, MOSTLY, SourceColumn, TermSources
from nvjax.tables.features.terms import Term
from nvjax.tables.features.terms.calendar import Calendar
from nvjax.tables.features.terms.category import Category
from nvjax.tables.features.terms.column_past import (
    ClosedBefore,
    Deviation,
    DeviationPart,
    FlagBefore,
    LaggedColumn,
)
from nvjax.tables.features.terms.level import Level, LevelGap, MeanError, Surprise
from nvjax.tables.features.terms.month import MonthEdge, WorkingDays
from nvjax.tables.features.terms.number import Number
from nvjax.tables.features.terms.past_demand import PastDemand
from nvjax.tables.features.terms.recent_demand import RecentQuantile, SaleSize, ZeroShare

# A feature: one term, or two that are multiplied.
Factors = tuple[Term, ...]

# Each group of an index takes passes over the past, so a column with more categories gets none.
MOST_GROUPS = 12
# Each index brings several levels, so only this many columns get one.
MOST_INDEXED = 24
# Each index of a level needs the level by those before it, so only this many columns are combined.
MOST_COMBINED = 8
# The time of month needs a few months behind it.
DAYS_FOR_TIME_OF_MONTH = 90


def long_quantile(clock: Clock, share: float) -> RecentQuantile:
    """The quantile of so many periods that it is nearly a constant, which suits pure noise."""
    return RecentQuantile(share=share, count=56, same_weekday=clock.per_day > 1)


class FollowingCandidates:
    """The candidates for the series of `sources`, which order the quantile `share`.

    Attributes:
        several: Whether there is more than one track, so that a term can read them all.
        on_calendar: Whether the dates are true ones, and a period is no longer than a week.
        columns: A pattern for each column that is known in advance.
        time_of_month: That pattern, or nothing if the dates cannot show it.
        times_of_year: The time of year from a series' own past, and then that from all series'.
            It is empty if the dates do not span a year.
        own_time_of_year: The first of those, or nothing.
        feasts: The distance to a moving feast, if the holidays have one that was seen before.
    """

    def __init__(self, sources: TermSources, clock: Clock, share: float, several: bool) -> None:
        self.sources = sources
        self.clock = clock
        self.share = share
        self.several = several
        self.spans = Spans.of(clock)
        self.cycles = cycles_of(clock)
        self.on_calendar = clock.days <= 7 and sources.real_dates
        self.columns = [self._column_pattern(name, use) for name, use in sources.columns.items()]

        self.time_of_month: list[TimeOfMonth] = []
        if self.on_calendar and sources.days_spanned >= DAYS_FOR_TIME_OF_MONTH:
            self.time_of_month.append(TimeOfMonth())

        self.times_of_year: list[TimeOfYear] = []
        if 1 < clock.per_year <= sources.periods_spanned - MIN_ROWS:
            in_weeks = clock.unit == "day" and clock.step > 1 and sources.real_dates
            own = TimeOfYear(match="same_days" if in_weeks else "date", all_series=False)
            self.times_of_year.append(own)
            if several:
                self.times_of_year.append(TimeOfYear(match=own.match, all_series=True))
        self.own_time_of_year = self.times_of_year[:1]

        self.feasts: list[MovingFeast] = []
        holidays = sources.table.holidays
        can_recur = self.on_calendar and bool(self.times_of_year)
        if can_recur and holidays and has_moving_feasts(holidays, sources.table.rows.dates):
            self.feasts.append(MovingFeast())

    @property
    def signals(self) -> tuple[Signal, ...]:
        """The columns that have an index."""
        return tuple(signal for pattern in self._indexed_columns() for signal in pattern.signals)

    def features(self) -> list[Factors]:
        """Every candidate once. The first is the usual level."""
        features: list[Factors] = [(base,) for base in self._bases()]
        features += product(self._modified_bases(), self._modifiers())
        if self.several:
            features += self._levels_times_surprise()
        return list(dict.fromkeys(features))

    def _column_pattern(self, name: str, use: SourceColumn) -> ByFlag | ByNumber:
        """How demand can vary with a column."""
        if not use.is_number:
            return ByFlag(column=name, categories=tuple(use.categories))
        values = self.sources.table.rows.numbers(name)
        values = values[~np.isnan(values)]
        if ((values == 0) | (values == 1)).all():
            return ByFlag(column=name)
        mostly_positive = values.min() >= 0 and np.mean(values > 0) >= MOSTLY
        return ByNumber(column=name, relative=bool(mostly_positive))

    def _indexed_columns(self) -> list[ByFlag | ByNumber]:
        """The columns that get a level of their own."""
        with_few_groups = [each for each in self.columns if len(each.signals) <= MOST_GROUPS]
        return with_few_groups[:MOST_INDEXED]

    def _combined_columns(self) -> Sequence[Pattern]:
        """The columns of the level that allows for several at once: the flags, or else all."""
        indexed = self._indexed_columns()
        flags = [each for each in indexed if isinstance(each, ByFlag)]
        if len(flags) > 1:
            return flags[:MOST_COMBINED]
        return indexed[:MOST_COMBINED]

    def _level(self, span: int, by: Sequence[Pattern] = ()) -> Level:
        """The level by hour and weekday, as far as the dates have them, and `by` other patterns."""
        return Level(span=span, by=(*self.cycles, *by))

    def _bases(self) -> Iterator[Term]:
        """The amounts of past demand."""
        yield Level.usual(self.clock)
        yield from self._plain_levels()
        yield from self._levels_by_column_or_month()
        yield from self._levels_by_year()
        yield from self._levels_by_feast()
        yield from PastDemand.propose(self.sources)
        yield from self._quantiles()
        yield from self._errors()
        yield SaleSize()
        yield from self._gaps()

    def _plain_levels(self) -> Iterator[Level]:
        """The levels by hour and weekday alone, and two by no pattern at all."""
        for span in self.spans:
            yield self._level(span)
        yield Level(span=self.spans.usual, by=())
        yield Level(span=self.spans.slow, by=())

    def _levels_by_column_or_month(self) -> Iterator[Level]:
        """The levels by each column, by the time of month, and by several columns at once."""
        spans = self.spans
        patterns: list[Pattern] = [*self._indexed_columns(), *self.time_of_month]
        for pattern in patterns:
            for span in (spans.fast, spans.usual, spans.slow):
                yield self._level(span, by=[pattern])
        for span in spans:
            yield self._level(span, by=self._combined_columns())

    def _levels_by_year(self) -> Iterator[Level]:
        """The levels by the time of year: after other patterns, alone, and in its variants."""
        spans = self.spans
        for others in (self._combined_columns(), self.time_of_month):
            for span in (spans.fast, spans.usual):
                yield self._level(span, by=[*others, *self.own_time_of_year])
        for time_of_year in self.times_of_year:
            for span in spans:
                yield self._level(span, by=[time_of_year])
            variants = [TimeOfYear(match="season", all_series=time_of_year.all_series)]
            if self.on_calendar:
                variants.append(TimeOfYear(match="easter", all_series=time_of_year.all_series))
            if self.sources.options.outliers == "cap" and not time_of_year.all_series:
                variants.append(time_of_year.model_copy(update={"with_first_peaks": True}))
            for variant in variants:
                for span in (spans.fast, spans.usual):
                    yield self._level(span, by=[variant])

    def _levels_by_feast(self) -> Iterator[Level]:
        """The levels by a moving feast: alone, and before the time of year or the columns."""
        spans = self.spans
        for feast in self.feasts:
            for span in (spans.fastest, spans.fast, spans.usual):
                yield self._level(span, by=[feast])
            for others in (self.own_time_of_year, self._combined_columns()):
                for span in (spans.fast, spans.usual):
                    yield self._level(span, by=[feast, *others])

    def _quantiles(self) -> Iterator[RecentQuantile]:
        """Quantiles over the formula's periods, over fewer of them, and over many."""
        formula = RecentQuantile.formula(self.clock, self.share)
        fewer = 4 if formula.same_weekday else 5
        for count in (formula.count, fewer):
            for share in (self.share, 0.0, 0.5, 1.0):
                yield RecentQuantile(share=share, count=count, same_weekday=formula.same_weekday)
        yield long_quantile(self.clock, self.share)

    def _errors(self) -> Iterator[MeanError]:
        """The safety stocks."""
        spans = self.spans
        yield MeanError(span=spans.medium, by=self.cycles)
        yield MeanError(span=spans.slow, by=self.cycles)
        with_year: tuple[Pattern, ...] = (*self.cycles, *self.own_time_of_year)
        yield MeanError(span=spans.usual, by=with_year)
        if self.several:
            yield MeanError(span=spans.slow, by=with_year, all_series=True)

    def _gaps(self) -> Iterator[LevelGap]:
        """The gaps between levels that differ in their span, or in their time of year."""
        yield LevelGap(span=self.spans.fastest, by=self.cycles, other=Level.usual(self.clock))
        if self.own_time_of_year:
            fast = self.spans.fast
            with_year: tuple[Pattern, ...] = (*self.cycles, *self.own_time_of_year)
            season = TimeOfYear(match="season", all_series=False)
            yield LevelGap(span=fast, by=with_year, other=self._level(fast))
            yield LevelGap(span=fast, by=with_year, other=self._level(fast, by=[season]))

    def _modified_bases(self) -> Iterator[Term]:
        """The bases that each modifier multiplies."""
        yield Level.usual(self.clock)
        if not self.sources.options.products:
            return
        spans = self.spans
        yield Level(span=spans.usual, by=())
        yield self._level(spans.fastest)
        yield self._level(spans.usual, by=self._combined_columns())
        yield RecentQuantile.formula(self.clock, share=0.5)
        for time_of_year in self.times_of_year:
            yield self._level(spans.fast, by=[time_of_year])

    def _modifiers(self) -> Iterator[Term]:
        """The factors without a unit of demand."""
        sources = self.sources
        for term in Calendar.propose(sources):
            if term.part != "month":
                yield term
        yield from self._column_modifiers()
        yield from Category.propose(sources)
        yield from self._lagged_columns()
        if self._knows_period_before and sources.table.closures:
            yield ClosedBefore()
        yield from self._month_modifiers()
        yield ZeroShare()

    @property
    def _knows_period_before(self) -> bool:
        """At a horizon above 1, the columns of the period before are seldom at hand."""
        return self.sources.options.horizon == 1

    def _column_modifiers(self) -> Iterator[Term]:
        """Each number against its usual value, and each flag now and in the period before."""
        numbers = {term.column: term for term in Number.propose(self.sources)}
        for pattern in self.columns:
            if isinstance(pattern, ByNumber):
                yield from self._deviations(pattern)
                continue
            if not pattern.categories:
                yield numbers[pattern.column]
            yield from self._flags_before(pattern)

    def _deviations(self, pattern: ByNumber) -> Iterator[Deviation]:
        for part in get_args(DeviationPart):
            if part != "before" or self._knows_period_before:
                yield Deviation(column=pattern.column, relative=pattern.relative, part=part)

    def _flags_before(self, pattern: ByFlag) -> Iterator[FlagBefore]:
        if not self._knows_period_before or len(pattern.signals) > MOST_GROUPS:
            return
        # The holidays have columns of their own for the periods next to them.
        if pattern.column in HOLIDAY_COLUMNS:
            return
        for signal in pattern.signals:
            yield FlagBefore(column=signal.column, category=signal.category)

    def _lagged_columns(self) -> Iterator[LaggedColumn]:
        """Each past-only column a horizon earlier, and on the latest same weekday."""
        horizon = int(self.sources.options.horizon)
        same_weekday = rounded_up(horizon, self.clock.per_week)
        lags = sorted({horizon, same_weekday})
        for name, use in self.sources.past_only.items():
            pattern = self._column_pattern(name, use)
            relative = isinstance(pattern, ByNumber) and pattern.relative
            for signal in pattern.signals[:MOST_GROUPS]:
                for lag in lags:
                    yield LaggedColumn(
                        column=name, category=signal.category, relative=relative, periods=lag
                    )

    def _month_modifiers(self) -> Iterator[MonthEdge | WorkingDays]:
        """The edges of a month for short periods, and its working days for whole months."""
        if self.time_of_month:
            days = 3 if self.clock.days <= 1 else 7
            yield MonthEdge(edge="first", days=days)
            yield MonthEdge(edge="last", days=days)
        is_monthly = self.clock.unit == "month" and self.clock.step == 1
        if is_monthly and self.sources.real_dates:
            yield WorkingDays(against="usual")
            yield WorkingDays(against="a year earlier")

    def _levels_times_surprise(self) -> Iterator[Factors]:
        """The usual level, without and with the time of year, times all series' surprise at it."""
        spans = self.spans
        without_year = self._level(spans.usual)
        with_year = self._level(spans.usual, by=self.own_time_of_year)
        for level in (without_year, with_year):
            for span in (spans.fastest, spans.medium):
                yield level, Surprise(span=span, by=level.by)
