"""Exponentially weighted levels of demand, and the terms that measure their errors."""

from typing import Literal

import numpy as np
from pydantic import Field

from nvjax.core.arrays import Floats
from nvjax.tables.columns import TypedColumns
from nvjax.tables.demand.grid import Signal
from nvjax.tables.demand.periods import Clock
from nvjax.tables.features.levels import FALLBACK_WEIGHT, Spans, cycles_of
from nvjax.tables.features.patterns import Pattern
from nvjax.tables.features.row_levels import RowLevels
from nvjax.tables.features.smoothing import ratio
from nvjax.tables.features.terms.base import GridTerm


class SmoothedTerm(GridTerm):
    """A weighted mean with a `span`, about a level that varies `by` some patterns."""

    kind: str
    span: int = Field(ge=2)
    by: tuple[Pattern, ...] = Field(max_length=16)

    @property
    def signals(self) -> tuple[Signal, ...]:
        return tuple(signal for pattern in self.by for signal in pattern.signals)

    def _over(self, clock: Clock) -> str:
        days, rest = divmod(self.span, clock.per_day)
        in_days = clock.per_day > 1 and days > 1 and not rest
        return f"over {days} days" if in_days else f"over {clock.words(self.span, self.span)}"

    def _by(self) -> str:
        *first, last = [pattern.words() for pattern in self.by] or [""]
        return f" by {', '.join(first)} and {last}" if first else f" by {last}" if last else ""


class Level(SmoothedTerm):
    """Recent demand, weighted toward the latest, and adjusted to the period by its indices."""

    kind: Literal["smoothed_level"] = "smoothed_level"

    @classmethod
    def usual(cls, clock: Clock) -> "Level":
        """The level that a rule starts from."""
        return cls(span=Spans.of(clock).usual, by=cycles_of(clock))

    def words(self, target: str, clock: Clock) -> str:
        return (
            "usual level" if self == self.usual(clock) else f"level {self._over(clock)}{self._by()}"
        )

    def on_grid(self, rows: TypedColumns, past: RowLevels) -> Floats:
        return past.at(past.levels.level(self.span, self.by))


class LevelGap(SmoothedTerm):
    """How far a level lies from an `other`. Where two forecasts disagree, more stock can pay."""

    kind: Literal["level_gap"] = "level_gap"
    other: Level

    def words(self, target: str, clock: Clock) -> str:
        own = Level(span=self.span, by=self.by).words(target, clock)
        return f"gap between ({own}) and ({self.other.words(target, clock)})"

    def on_grid(self, rows: TypedColumns, past: RowLevels) -> Floats:
        own = past.at(past.levels.level(self.span, self.by))
        return np.asarray(np.abs(own - self.other.on_grid(rows, past)))

    @property
    def signals(self) -> tuple[Signal, ...]:
        return (*super().signals, *self.other.signals)


class MeanError(SmoothedTerm):
    """The weighted mean absolute error of the level of medium span: a safety stock.

    With `all_series` it comes from the errors of all series, taken to grow as the square root of
    the level. That is steadier, and lets small series carry relatively more stock than large ones.
    """

    kind: Literal["mean_error"] = "mean_error"
    all_series: bool = False

    def words(self, target: str, clock: Clock) -> str:
        name = "all series' error at this level" if self.all_series else "mean error"
        return f"{name} {self._over(clock)}{self._by()}"

    def on_grid(self, rows: TypedColumns, past: RowLevels) -> Floats:
        levels = past.levels
        expected = levels.level(levels.spans.medium, self.by)
        size = np.sqrt(expected) if self.all_series else levels.index(self.by)
        parts = [levels.errors(expected), size * levels.known * (expected > 0)]
        parts = [levels.pooled(part) if self.all_series else part for part in parts]
        error, total = (past.at(levels.sums(part, self.span)) for part in parts)
        return past.at(size) * ratio(error, total)


class Surprise(SmoothedTerm):
    """The share by which all series together have lately sold more than their levels expected."""

    kind: Literal["surprise"] = "surprise"

    def words(self, target: str, clock: Clock) -> str:
        return f"all series' surprise {self._over(clock)}{self._by()}"

    def on_grid(self, rows: TypedColumns, past: RowLevels) -> Floats:
        levels = past.levels
        expected = levels.level(levels.spans.usual, self.by)
        sold, due = (
            levels.pooled(x * (expected > 0)) for x in (levels.sold, expected * levels.known)
        )
        total = levels.sums(due, self.span) + FALLBACK_WEIGHT * levels.pooled(expected)
        return past.at(ratio(levels.sums(sold - due, self.span), total))
