"""Exponentially weighted levels of demand, each under a product of seasonal or other indices.

Every matrix here holds, for each period, what is known a horizon before it. Saved rules depend on
this arithmetic and on its constants, so a change to either needs a new kind of term.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, Concatenate, Literal, NamedTuple, ParamSpec

import numpy as np

from nvjax.core.arrays import Flags, Floats
from nvjax.tables.demand.closures import BY_CHANCE, FEWEST_CLOSED
from nvjax.tables.demand.grid import DemandGrid, Signal
from nvjax.tables.demand.periods import Clock
from nvjax.tables.features.smoothing import discounted_sums, earlier, ratio, window_sums
from nvjax.tables.saved import Saved

P = ParamSpec("P")

# A level counts a slower one as this share of a period. It takes over when the history is old.
FALLBACK_WEIGHT = 0.05
# Only so many zeros before a first sale count. Without any, a slow seller would start too high.
ZEROS_KEPT = 4
# No index is lower. A level is divided by its indices, and a row of a fit by its level.
LOWEST_INDEX = 0.02
# A weekday's or an hour's index remembers about this many weeks or days, as a half-life.
CYCLE_HALF_LIFE = 26
# Even demand that never varies is taken to have this relative error, so shrinking is well defined.
LEAST_NOISE = 0.01


class Spans(NamedTuple):
    """The spans of the levels, in periods. Their weights decay by `(span - 1) / (span + 1)`."""

    fastest: int
    fast: int
    medium: int
    usual: int
    slow: int

    @classmethod
    def of(cls, clock: Clock) -> "Spans":
        """The spans that suit a length of period."""
        days: tuple[float, ...] = (3, 7, 28, 56, 364)
        if clock.unit == "minute":
            days = (1 / 8, 1 / 2, 3, 28, 91)
        elif clock.unit == "month":
            days = tuple(months * clock.days / clock.step for months in (2, 6, 12, 24, 96))
        elif clock.step > 1:
            days = tuple(7 * weeks for weeks in (2, 6, 13, 26, 104))
        return cls(*(max(round(each / clock.days), 2) for each in days))


class BasePattern(Saved):
    """A way in which periods differ, such as by weekday. It gives each period an index near 1."""

    @abstractmethod
    def index(self, levels: "Levels", others: "Patterns") -> Floats:
        """How much higher demand has been in like periods than the `others` account for."""

    @abstractmethod
    def words(self) -> str:
        """What a level is "by" in its name."""

    @property
    def signals(self) -> tuple[Signal, ...]:
        """The columns that it reads."""
        return ()


Patterns = tuple[BasePattern, ...]


def _james_stein(
    index: Floats, variance: Floats, seen: Flags, prior: Floats, length: int
) -> Floats:
    """Move a cycle's indices toward `prior`, by the share of their distance that is noise."""
    distance = (index - prior) * seen
    noise, total = (window_sums(each, 1 - length, 0) for each in (variance * seen, distance**2))
    return prior + distance * np.maximum(1 - ratio(noise, total), 0)


class Cycle(BasePattern):
    """The hour of the day or the weekday. Within a day, a weekday has an index for each hour."""

    kind: Literal["cycle"] = "cycle"
    part: Literal["hour", "weekday"]

    def words(self) -> str:
        return self.part

    def index(self, levels: "Levels", others: Patterns) -> Floats:
        length = levels.clock.per_day if self.part == "hour" else levels.clock.per_week
        # A period is compared with the mean of the day or week that ends with it. That mean is
        # incomplete during a track's first day or week, so those periods are left out.
        started = earlier(np.sign(np.cumsum(levels.known, axis=0)), length - 1)
        sold, expected = levels.sold * started, levels.around(others, 1 - length, 0) * started
        decay = 0.5 ** (1 / CYCLE_HALF_LIFE)
        settings = decay, levels.whole_cycles(length), length
        top, bottom, squares, count = (
            discounted_sums(each, *settings)
            for each in (sold, expected, ratio(sold**2, expected), np.sign(expected))
        )
        own = ratio(top, bottom)
        # One week cannot tell a pattern from noise, so its index is taken to be all error.
        variance = ratio(np.maximum(ratio(squares, bottom) - own**2, 0), count - 1, own**2 + 1)
        # Unequal weights change the variance of a mean by the sum of their squares over their sum.
        variance *= (2 - count * (1 - decay)) / (1 + decay)
        total = levels.pooled(bottom)
        pooled = (
            ratio(levels.pooled(top), total),
            ratio(levels.pooled(variance * bottom**2), total**2),
        )
        together = _james_stein(*pooled, total > 0, np.ones_like(total), length)
        return _james_stein(own, variance, bottom > 0, together, length)


def cycles_of(clock: Clock) -> tuple[Cycle, ...]:
    """The patterns of the usual level."""
    hour = (Cycle(part="hour"),) if clock.per_day > 1 else ()
    return (*hour, Cycle(part="weekday")) if clock.per_week > 1 else ()


def _remembered(
    method: Callable[Concatenate["Levels", P], Floats],
) -> Callable[Concatenate["Levels", P], Floats]:
    """Keep a method's results on the instance, so that they are freed with it."""

    @wraps(method)
    def call(levels: "Levels", /, *arguments: P.args, **keywords: P.kwargs) -> Floats:
        if (key := (method, arguments, tuple(keywords.items()))) not in levels.results:
            levels.results[key] = method(levels, *arguments, **keywords)
        return levels.results[key]

    return call


class Levels:
    """The levels of a grid's tracks, computed when they are first asked for.

    Attributes:
        recorded: 1 where demand is known, and otherwise 0.
        known: The same, but 0 long before a track's first sale, when it was not yet on offer.
        sold: Demand where it is known and positive, and otherwise 0.
    """

    def __init__(self, grid: DemandGrid, horizon: int) -> None:
        self.grid, self.clock, self.horizon = grid, grid.clock, horizon
        self.spans, self.cycles = Spans.of(grid.clock), cycles_of(grid.clock)
        self.recorded: Floats = 1.0 - np.isnan(grid.demand)
        self.sold: Floats = np.fmax(grid.demand, 0.0)
        # Up to its first sale every level of a track is 0, so this shows nothing of the future.
        first_sale = np.argmax(self.sold > 0, axis=0)
        on_offer = np.arange(len(self.sold))[:, None] >= first_sale - ZEROS_KEPT
        self.known: Floats = self.recorded * on_offer
        self.results: dict[Any, Floats] = {}

    def whole_cycles(self, length: int) -> int:
        """The horizon, rounded up to a multiple of `length`."""
        return self.horizon + -self.horizon % length

    def sums(self, values: Floats, span: float) -> Floats:
        """The exponentially weighted sums of the values a horizon or more before each period."""
        return discounted_sums(values, 1 - 2 / (span + 1), self.horizon)

    def pooled(self, values: Floats) -> Floats:
        """Each period's sum over all series, as a column."""
        return np.asarray(values[:, : self.grid.compared].sum(axis=1, keepdims=True))

    @cached_property
    def seen(self) -> Floats:
        """How many `known` periods lie a horizon or more before each period."""
        return self.sums(self.known, np.inf)

    @cached_property
    def mean(self) -> Floats:
        """The mean of all past demand."""
        return ratio(self.sums(self.sold, np.inf), self.seen)

    @_remembered
    def sold_sums(self, span: int) -> Floats:
        """The `sums` of demand, which the levels of one span share."""
        return self.sums(self.sold, span)

    @_remembered
    def index(self, by: Patterns) -> Floats:
        """The product of the patterns' indices."""
        if not by:
            return np.ones_like(self.sold)
        return self.index(by[:-1]) * np.maximum(by[-1].index(self, by[:-1]), LOWEST_INDEX)

    @_remembered
    def level(self, span: int, by: Patterns) -> Floats:
        """The weighted mean of past demand, over that of past indices, times the period's index."""
        index = self.index(by)
        longer = [each for each in (self.spans.medium, self.spans.usual) if each > span]
        slower = self.level(longer[0], by) if longer else self.mean * index
        level = self.sold_sums(span) * index + FALLBACK_WEIGHT * slower
        return level / (self.sums(self.known * index, span) + FALLBACK_WEIGHT)

    @property
    def usual(self) -> Floats:
        """The level that a rule starts from."""
        return self.level(self.spans.usual, self.cycles)

    def around(self, by: Patterns, first: int, last: int) -> Floats:
        """The demand that each known period would have at the mean of the periods around it."""
        index = self.known * self.index(by)
        return index * ratio(window_sums(self.sold, first, last), window_sums(index, first, last))

    def errors(self, expected: Floats) -> Floats:
        """The absolute errors of `expected`, where demand is known and something was expected."""
        return np.abs(self.sold - expected) * self.known * (expected > 0)

    @cached_property
    def noise(self) -> Floats:
        """The square of the usual level's relative error, times the level."""
        expected, slow = self.usual, self.spans.slow
        size = self.sums((expected + self.sold) * self.known * (expected > 0), slow) / 2
        error = ratio(self.sums(self.errors(expected), slow), size, 1.0)
        return (error**2 + LEAST_NOISE**2) * self.level(self.spans.usual, ())

    def pooled_index(self, sold: Floats, expected: Floats, weight: Floats) -> Floats:
        """`sold / expected` of all series together, shrunk toward 1 by their mean `weight`."""
        mean = ratio(self.pooled(weight), self.pooled(np.sign(weight[:, : self.grid.compared])))
        return ratio(self.pooled(sold) + mean, self.pooled(expected) + mean, 1.0)

    def shrunk(self, sold: Floats, expected: Floats, weight: Floats) -> Floats:
        """`sold / expected`, as if `weight` more units had been expected at the `pooled_index`."""
        together = self.pooled_index(sold, expected, weight)
        return ratio(sold + weight * together, expected + weight, together)

    @_remembered
    def usual_value(self, signal: Signal) -> Floats:
        """The weighted mean of a column's past values; NaN if it has none."""
        values, span = self.grid.signals[signal], self.spans.usual
        counts = self.sums(1.0 - np.isnan(values), span)
        return ratio(self.sums(np.nan_to_num(values), span), counts, np.nan)

    @cached_property
    def usually_closed(self) -> Flags:
        """The periods whose time of week has never had a row, or never a sale, unlike the rest."""
        week = self.clock.per_week
        if week == 1:
            return np.zeros(self.sold.shape, bool)
        lag = self.whole_cycles(week)
        # A period is a chance to see demand if it is open, and the week up to it has some rows.
        chance = np.sign(window_sums(self.recorded, 1 - week, 0)) * ~self.grid.closed
        chances = discounted_sums(chance, 1.0, lag, week)

        def never(seen: Floats) -> Flags:
            times = discounted_sums(seen, 1.0, lag, week)
            suspect = (times == 0) & (chances >= FEWEST_CLOSED)
            if not suspect.any():
                return np.asarray(suspect)
            others = chance * (times > 0)
            rate = ratio(self.sums(others * seen, np.inf), self.sums(others, np.inf) + 1)
            return np.asarray(suspect & ((1 - rate) ** chances < BY_CHANCE))

        return never(self.recorded) | never(np.sign(self.sold))

    @cached_property
    def missed(self) -> Floats:
        """How many open periods have passed, up to the horizon, since demand was last known."""
        opened = np.cumsum(~(self.grid.closed | self.usually_closed), axis=0, dtype=float)
        return earlier(opened - np.maximum.accumulate(opened * self.recorded), self.horizon)
