"""Candidates that follow the level of demand.

Each is a base, which is an amount of past demand, alone or times a modifier, which has no unit of
demand. No two bases are multiplied, so a rule's orders scale with demand.
"""

from collections.abc import Iterator
from itertools import product
from typing import get_args

import numpy as np

from nvjax.tables.demand.periods import Clock
from nvjax.tables.demand.public_holidays import HOLIDAY_COLUMNS
from nvjax.tables.features.levels import Spans, cycles_of
from nvjax.tables.features.patterns import ByFlag, ByNumber, Pattern, TimeOfMonth, TimeOfYear
from nvjax.tables.features.sources import MIN_ROWS, MOSTLY, SourceColumn, Sources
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

# Each index takes several passes over the past. So a column gets one only with so few categories,
# only so many columns get one, and only so many of them are combined in one level.
MOST_GROUPS, MOST_INDEXED, MOST_COMBINED = 12, 24, 8
# The time of month needs a few months behind it.
DAYS_FOR_TIME_OF_MONTH = 90


def long_quantile(clock: Clock, share: float) -> RecentQuantile:
    """The quantile of so many periods that it is nearly a constant, which suits pure noise."""
    return RecentQuantile(share=share, count=56, same_weekday=clock.per_day > 1)


class FollowingCandidates:
    """The candidates for the series of `sources`, which order the quantile `share`."""

    def __init__(self, sources: Sources, clock: Clock, share: float, several: bool) -> None:
        """`several` says that there is more than one track, and so a term can read them all."""
        self.sources, self.clock, self.share, self.several = sources, clock, share, several
        self.spans, self.cycles = Spans.of(clock), cycles_of(clock)
        self.on_calendar = clock.days <= 7 and sources.options.real_dates
        self.by_month = self.on_calendar and sources.days_spanned >= DAYS_FOR_TIME_OF_MONTH
        self.columns = list(self._column_patterns(sources.columns))
        # The time of year from a series' own past, and from that of all series.
        self.years: list[TimeOfYear] = []
        if 1 < clock.per_year <= sources.periods_spanned - MIN_ROWS:
            scopes = (False, True) if several else (False,)
            self.years = [TimeOfYear(match="date", all_series=each) for each in scopes]
        self.year: tuple[Pattern, ...] = tuple(self.years[:1])

    def _column_patterns(self, columns: dict[str, SourceColumn]) -> Iterator[ByFlag | ByNumber]:
        for name, use in columns.items():
            if not use.is_number:
                yield ByFlag(column=name, categories=tuple(use.categories))
                continue
            values = self.sources.series.rows.numbers(name)
            values = values[~np.isnan(values)]
            if ((values == 0) | (values == 1)).all():
                yield ByFlag(column=name)
            else:
                positive = values.min() >= 0 and np.mean(values > 0) >= MOSTLY
                yield ByNumber(column=name, relative=bool(positive))

    def _level(self, span: int, *patterns: Pattern) -> Level:
        return Level(span=span, by=(*self.cycles, *patterns))

    def _indexed(self) -> list[ByFlag | ByNumber]:
        return [each for each in self.columns if len(each.signals) <= MOST_GROUPS][:MOST_INDEXED]

    def _combined(self) -> list[Pattern]:
        """The columns of the level that allows for several at once: the flags, or else all."""
        flags = [each for each in self._indexed() if isinstance(each, ByFlag)]
        return list((flags if len(flags) > 1 else self._indexed())[:MOST_COMBINED])

    def _levels(self) -> Iterator[Level]:
        spans, two = self.spans, (self.spans.fast, self.spans.usual)
        yield from map(self._level, spans)
        yield from (Level(span=span, by=()) for span in (spans.usual, spans.slow))
        patterns: list[Pattern] = [*self._indexed(), *([TimeOfMonth()] * self.by_month)]
        yield from (self._level(span, each) for each in patterns for span in (*two, spans.slow))
        yield from (self._level(span, *self._combined()) for span in spans)
        for others in (self._combined(), [TimeOfMonth()] * self.by_month):
            yield from (self._level(span, *others, *self.year) for span in two)
        for yearly in self.years:
            yield from (self._level(span, yearly) for span in spans)
            variants = [TimeOfYear(match="season", all_series=yearly.all_series)]
            if self.on_calendar:
                variants.append(TimeOfYear(match="easter", all_series=yearly.all_series))
            yield from (self._level(span, pattern) for pattern in variants for span in two)

    def _gaps(self) -> Iterator[LevelGap]:
        fast, usual = self.spans.fast, Level.usual(self.clock)
        yield LevelGap(span=self.spans.fastest, by=self.cycles, other=usual)
        if self.year:
            broad = TimeOfYear(match="season", all_series=False)
            for other in (self._level(fast), self._level(fast, broad)):
                yield LevelGap(span=fast, by=(*self.cycles, *self.year), other=other)

    def _quantiles(self) -> Iterator[RecentQuantile]:
        formula = RecentQuantile.formula(self.clock, self.share)
        for count in (formula.count, 4 if formula.same_weekday else 5):
            for share in (self.share, 0.0, 0.5, 1.0):
                yield RecentQuantile(share=share, count=count, same_weekday=formula.same_weekday)
        yield long_quantile(self.clock, self.share)

    def _errors(self) -> Iterator[MeanError]:
        spans, yearly = self.spans, (*self.cycles, *self.year)
        yield from (MeanError(span=span, by=self.cycles) for span in (spans.medium, spans.slow))
        yield MeanError(span=spans.usual, by=yearly)
        if self.several:
            yield MeanError(span=spans.slow, by=yearly, all_series=True)

    def _lagged_columns(self) -> Iterator[LaggedColumn]:
        """Each past-only column a horizon earlier, and on the latest same weekday."""
        horizon = int(self.sources.options.horizon)
        lags = dict.fromkeys((horizon, horizon + -horizon % self.clock.per_week))
        for pattern in self._column_patterns(self.sources.past_only):
            relative = isinstance(pattern, ByNumber) and pattern.relative
            for (column, category), lag in product(pattern.signals[:MOST_GROUPS], lags):
                yield LaggedColumn(column=column, category=category, relative=relative, periods=lag)

    def _modifiers(self) -> Iterator[Term]:
        sources = self.sources
        # At a longer horizon, the columns of the period before are seldom at hand.
        before = sources.options.horizon == 1
        yield from (term for term in Calendar.propose(sources) if term.part != "month")
        numbers = {term.column: term for term in Number.propose(sources)}
        for pattern in self.columns:
            if isinstance(pattern, ByNumber):
                for part in get_args(DeviationPart):
                    if before or part != "before":
                        yield Deviation(column=pattern.column, relative=pattern.relative, part=part)
                continue
            if not pattern.categories:
                yield numbers[pattern.column]
            if (
                before
                and len(pattern.signals) <= MOST_GROUPS
                and pattern.column not in HOLIDAY_COLUMNS
            ):
                yield from (
                    FlagBefore(column=c, category=category) for c, category in pattern.signals
                )
        yield from Category.propose(sources)
        yield from self._lagged_columns()
        if before and sources.series.closures:
            yield ClosedBefore()
        if self.by_month:
            days = 3 if self.clock.days <= 1 else 7
            yield from (MonthEdge(edge="first", days=days), MonthEdge(edge="last", days=days))
        if (self.clock.unit, self.clock.step) == ("month", 1) and sources.options.real_dates:
            yield from (WorkingDays(against="usual"), WorkingDays(against="a year earlier"))
        yield ZeroShare()

    def _modified_bases(self) -> Iterator[Term]:
        """The bases, beside the usual level, that each modifier multiplies."""
        spans = self.spans
        yield from (Level(span=spans.usual, by=()), self._level(spans.fastest))
        yield self._level(spans.usual, *self._combined())
        yield RecentQuantile.formula(self.clock, 0.5)
        yield from (self._level(spans.fast, yearly) for yearly in self.years)

    def features(self) -> list[Factors]:
        """Every candidate once. The first is the usual level."""
        usual, sources, spans = Level.usual(self.clock), self.sources, self.spans
        bases: list[Term] = [usual, *self._levels(), *PastDemand.propose(sources)]
        bases += [*self._quantiles(), *self._errors(), SaleSize()]
        bases += self._gaps()
        modified = [usual, *(self._modified_bases() if sources.options.products else [])]
        found: list[Factors] = [(base,) for base in bases]
        found += product(modified, self._modifiers())
        if self.several:
            for by, span in product(((), self.year), (spans.fastest, spans.medium)):
                level = self._level(spans.usual, *by)
                found.append((level, Surprise(span=span, by=level.by)))
        return list(dict.fromkeys(found))
