"""Exponentially weighted levels of demand, and the terms that measure their errors."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from pydantic import Field

from nvjax.core.arrays import Floats
from nvjax.tables.columns import TypedColumns
from nvjax.tables.demand.grid import Signal
from nvjax.tables.demand.periods import Clock
from nvjax.tables.features.levels import FALLBACK_WEIGHT, Cycle, Spans, cycles_of
from nvjax.tables.features.patterns import Pattern
from nvjax.tables.features.row_levels import RowLevels
from nvjax.tables.features.smoothing import ratio
from nvjax.tables.features.terms.base import GridTerm

# A short name lists up to this many columns, and counts more.
MOST_LISTED_COLUMNS = 2


def in_words(names: Sequence[str]) -> str:
    """A list in words, such as "hour, weekday and promo"."""
    if len(names) <= 1:
        return "".join(names)
    *others, last = names
    return f"{', '.join(others)} and {last}"


class SmoothedTerm(GridTerm):
    """A weighted mean with a `span`, about a level that varies `by` some patterns."""

    kind: str
    span: int = Field(ge=2)
    by: tuple[Pattern, ...] = Field(max_length=16)

    @property
    def signals(self) -> tuple[Signal, ...]:
        return tuple(signal for pattern in self.by for signal in pattern.signals)

    def _span_and_patterns(self, clock: Clock) -> str:
        """The end of its name, such as "over 7 days by weekday and promo"."""
        span = self._span_words(clock)
        patterns = in_words([pattern.words() for pattern in self.by])
        return f"over {span} by {patterns}" if patterns else f"over {span}"

    def _span_words(self, clock: Clock) -> str:
        """The span in words. Hours that make several whole days are given as days."""
        days, rest = divmod(self.span, clock.per_day)
        if clock.per_day > 1 and days > 1 and rest == 0:
            return f"{days} days"
        return clock.words(self.span, self.span)

    def _spanned(self, noun: str, clock: Clock) -> str:
        """The noun with its span, such as "7-day level"."""
        return f"{self._span_words(clock).removesuffix('s').replace(' ', '-')} {noun}"

    @property
    def notable_patterns(self) -> str:
        """Its patterns in words, without the hour and the weekday, which nearly all terms have."""
        columns = [pattern.words() for pattern in self.by if pattern.signals]
        if len(columns) > MOST_LISTED_COLUMNS:
            columns = [f"{len(columns)} columns"]
        others = [each for each in self.by if not each.signals and not isinstance(each, Cycle)]
        return in_words(columns + [pattern.words() for pattern in others])

    def _by_notable_patterns(self, name: str) -> str:
        return f"{name} by {self.notable_patterns}" if self.notable_patterns else name


class Level(SmoothedTerm):
    """Recent demand, weighted toward the latest, and adjusted to the period by its indices."""

    kind: Literal["smoothed_level"] = "smoothed_level"

    @classmethod
    def usual(cls, clock: Clock) -> "Level":
        """The level that a rule starts from."""
        return cls(span=Spans.of(clock).usual, by=cycles_of(clock))

    def words(self, target: str, clock: Clock) -> str:
        if self == self.usual(clock):
            return "usual level"
        return f"level {self._span_and_patterns(clock)}"

    def short_words(self, target: str, clock: Clock) -> str:
        if self == self.usual(clock):
            return self.words(target, clock)
        name = self._spanned("level", clock)
        if cycles_of(clock) and not self.by:
            return f"flat {name}"
        return self._by_notable_patterns(name)

    def on_grid(self, rows: TypedColumns, past: RowLevels) -> Floats:
        return past.at(past.levels.level(self.span, self.by))


class LevelGap(SmoothedTerm):
    """How far a level lies from an `other`. Where two forecasts disagree, more stock can pay."""

    kind: Literal["level_gap"] = "level_gap"
    other: Level

    def words(self, target: str, clock: Clock) -> str:
        own = Level(span=self.span, by=self.by).words(target, clock)
        other = self.other.words(target, clock)
        return f"gap between ({own}) and ({other})"

    def short_words(self, target: str, clock: Clock) -> str:
        if self.span != self.other.span:
            own = Level(span=self.span, by=self.by).short_words(target, clock)
            return f"gap between {own} and {self.other.short_words(target, clock)}"
        if not self.other.notable_patterns:
            return f"gap made by {self.notable_patterns}"
        return f"gap between {self.notable_patterns} and {self.other.notable_patterns}"

    def on_grid(self, rows: TypedColumns, past: RowLevels) -> Floats:
        own = past.at(past.levels.level(self.span, self.by))
        other = self.other.on_grid(rows, past)
        return np.asarray(np.abs(own - other))

    @property
    def signals(self) -> tuple[Signal, ...]:
        return (*super().signals, *self.other.signals)


class MeanError(SmoothedTerm):
    """The weighted mean absolute error of a level: a safety stock.

    That level has the medium span: 28 days for daily data, and 13 weeks for weekly data.

    With `all_series` it comes from the errors of all series, taken to grow as the square root of
    the level. That is steadier, and lets small series carry relatively more stock than large ones.
    """

    kind: Literal["mean_error"] = "mean_error"
    all_series: bool = False

    def words(self, target: str, clock: Clock) -> str:
        name = "all series' error at this level" if self.all_series else "mean error"
        return f"{name} {self._span_and_patterns(clock)}"

    def short_words(self, target: str, clock: Clock) -> str:
        if self.all_series:
            return "all series' error at this level"
        return self._by_notable_patterns(self._spanned("mean error", clock))

    def on_grid(self, rows: TypedColumns, past: RowLevels) -> Floats:
        levels = past.levels
        expected = levels.level(levels.spans.medium, self.by)
        # Errors are taken to be proportional to this.
        scale = np.sqrt(expected) if self.all_series else levels.index(self.by)
        errors = levels.errors(expected)
        counted_scale = scale * levels.known * (expected > 0)
        if self.all_series:
            errors = levels.pooled(errors)
            counted_scale = levels.pooled(counted_scale)
        past_errors = past.at(levels.sums(errors, self.span))
        past_scale = past.at(levels.sums(counted_scale, self.span))
        return past.at(scale) * ratio(past_errors, past_scale)


class Surprise(SmoothedTerm):
    """The share by which all series together have lately sold more than their levels expected."""

    kind: Literal["surprise"] = "surprise"

    def words(self, target: str, clock: Clock) -> str:
        return f"all series' surprise {self._span_and_patterns(clock)}"

    def short_words(self, target: str, clock: Clock) -> str:
        # Its patterns are those of the level that it multiplies.
        return self._spanned("surprise", clock)

    def on_grid(self, rows: TypedColumns, past: RowLevels) -> Floats:
        levels = past.levels
        expected = levels.level(levels.spans.usual, self.by)
        is_expected = expected > 0
        all_sold = levels.pooled(levels.sold * is_expected)
        all_expected = levels.pooled(expected * levels.known * is_expected)
        past_excess = levels.sums(all_sold - all_expected, self.span)
        past_expected = levels.sums(all_expected, self.span)
        # With this in the divisor, a surprise fades when the history is old.
        fallback = FALLBACK_WEIGHT * levels.pooled(expected)
        return past.at(ratio(past_excess, past_expected + fallback))
