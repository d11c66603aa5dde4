"""Exponentially weighted levels of demand, each under a product of seasonal or other indices.

Every matrix here holds, for each period, what is known a horizon before it. Saved rules depend on
this arithmetic and on its constants, so a change to either needs a new kind of term.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, Concatenate, Literal, NamedTuple, ParamSpec

import numpy as np

from nvjax.core.arrays import Flags, Floats, rounded_up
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
CYCLE_DECAY: float = 0.5 ** (1 / CYCLE_HALF_LIFE)
# Even demand that never varies is taken to have this relative error, so shrinking is well defined.
LEAST_NOISE = 0.01
# A span of 1 would give no weight to any period but the latest.
SHORTEST_SPAN = 2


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
        if clock.unit == "minute":
            hours = cls(fastest=3, fast=12, medium=3 * 24, usual=28 * 24, slow=91 * 24)
            in_days = [span / 24 for span in hours]
        elif clock.unit == "month":
            months = cls(fastest=2, fast=6, medium=12, usual=24, slow=96)
            in_days = [span * clock.days / clock.step for span in months]
        elif clock.step > 1:
            weeks = cls(fastest=2, fast=6, medium=13, usual=26, slow=104)
            in_days = [7 * span for span in weeks]
        else:
            in_days = list(cls(fastest=3, fast=7, medium=28, usual=56, slow=364))
        in_periods = [round(span / clock.days) for span in in_days]
        return cls._make(max(span, SHORTEST_SPAN) for span in in_periods)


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


class _CycleSums(NamedTuple):
    """Weighted sums over the past periods at the same place in a cycle, such as past Fridays.

    Attributes:
        sold: Their demand.
        expected: The demand that they would have had without the cycle.
        squares: The square of their demand, over the expected demand.
        periods: 1 for each of them in which any demand was expected.
    """

    sold: Floats
    expected: Floats
    squares: Floats
    periods: Floats


class _NoisyIndex(NamedTuple):
    """A cycle's index before it is shrunk, its variance, and where any past stands behind it."""

    estimate: Floats
    variance: Floats
    has_past: Flags

    def shrunk_toward(self, prior: Floats, length: int) -> Floats:
        """Move the index toward `prior`, by the share of a whole cycle's distance that is noise.

        This is the James-Stein rule. The cycle has `length` periods.
        """
        distance = (self.estimate - prior) * self.has_past
        noise = window_sums(self.variance * self.has_past, 1 - length, 0)
        squared_distance = window_sums(distance**2, 1 - length, 0)
        kept_share = np.maximum(1 - ratio(noise, squared_distance), 0)
        return prior + distance * kept_share


def _cycle_sums(levels: "Levels", others: Patterns, length: int) -> _CycleSums:
    """The sums for a cycle of `length` periods, beyond what the `others` account for."""
    # A period is compared with the mean of the day or week that ends with it. That mean is
    # incomplete during a track's first day or week, so those periods are left out.
    started = np.sign(np.cumsum(levels.known, axis=0))
    complete = earlier(started, length - 1)
    sold = levels.sold * complete
    expected = levels.around(others, first=1 - length, last=0) * complete

    def summed(values: Floats) -> Floats:
        return discounted_sums(values, CYCLE_DECAY, lag=levels.whole_cycles(length), every=length)

    return _CycleSums(
        sold=summed(sold),
        expected=summed(expected),
        squares=summed(ratio(sold**2, expected)),
        periods=summed(np.sign(expected)),
    )


def _own_index(sums: _CycleSums) -> _NoisyIndex:
    """The index of each track, from its own past."""
    estimate = ratio(sums.sold, sums.expected)
    scatter = np.maximum(ratio(sums.squares, sums.expected) - estimate**2, 0)
    # One week cannot tell a pattern from noise, so its index is taken to be all error.
    variance = ratio(scatter, sums.periods - 1, otherwise=estimate**2 + 1)
    # Unequal weights change the variance of a mean by the sum of their squares over their sum.
    variance *= (2 - sums.periods * (1 - CYCLE_DECAY)) / (1 + CYCLE_DECAY)
    return _NoisyIndex(estimate=estimate, variance=variance, has_past=sums.expected > 0)


def _common_index(levels: "Levels", sums: _CycleSums, own: _NoisyIndex) -> _NoisyIndex:
    """The index of all series together: the mean of their own, weighted by expected demand."""
    expected = levels.pooled(sums.expected)
    return _NoisyIndex(
        estimate=ratio(levels.pooled(sums.sold), expected),
        variance=ratio(levels.pooled(own.variance * sums.expected**2), expected**2),
        has_past=expected > 0,
    )


class Cycle(BasePattern):
    """The hour of the day or the weekday. Within a day, a weekday has an index for each hour."""

    kind: Literal["cycle"] = "cycle"
    part: Literal["hour", "weekday"]

    def words(self) -> str:
        return self.part

    def index(self, levels: "Levels", others: Patterns) -> Floats:
        length = levels.clock.per_day if self.part == "hour" else levels.clock.per_week
        sums = _cycle_sums(levels, others, length)
        own = _own_index(sums)
        common = _common_index(levels, sums, own)
        prior = common.shrunk_toward(np.ones_like(common.estimate), length)
        return own.shrunk_toward(prior, length)


def cycles_of(clock: Clock) -> tuple[Cycle, ...]:
    """The patterns of the usual level."""
    if clock.per_day > 1:
        return Cycle(part="hour"), Cycle(part="weekday")
    if clock.per_week > 1:
        return (Cycle(part="weekday"),)
    return ()


def _remembered(
    method: Callable[Concatenate["Levels", P], Floats],
) -> Callable[Concatenate["Levels", P], Floats]:
    """Keep a method's results on the instance, so that they are freed with it."""

    @wraps(method)
    def call(levels: "Levels", /, *arguments: P.args, **keywords: P.kwargs) -> Floats:
        key = (method, arguments, tuple(keywords.items()))
        if key not in levels.results:
            levels.results[key] = method(levels, *arguments, **keywords)
        return levels.results[key]

    return call


class Levels:
    """The levels of a grid's tracks, computed when they are first asked for.

    Attributes:
        recorded: 1 where demand is known, and otherwise 0.
        known: The same, but 0 long before a track's first sale, when it was not yet on offer.
        sold: Demand where it is known and positive, and otherwise 0.
        results: What the `_remembered` methods have returned.
    """

    def __init__(self, grid: DemandGrid, horizon: int) -> None:
        self.grid = grid
        self.clock = grid.clock
        self.horizon = horizon
        self.spans = Spans.of(grid.clock)
        self.cycles = cycles_of(grid.clock)
        self.recorded: Floats = 1.0 - np.isnan(grid.demand)
        self.sold: Floats = np.fmax(grid.demand, 0.0)
        # Up to its first sale every level of a track is 0, so this shows nothing of the future.
        first_sale = np.argmax(self.sold > 0, axis=0)
        periods = np.arange(len(self.sold))
        on_offer = periods[:, None] >= first_sale - ZEROS_KEPT
        self.known: Floats = self.recorded * on_offer
        self.results: dict[Any, Floats] = {}

    def whole_cycles(self, length: int) -> int:
        """The horizon, rounded up to a multiple of `length`."""
        return rounded_up(self.horizon, length)

    def sums(self, values: Floats, span: float) -> Floats:
        """The exponentially weighted sums of the values a horizon or more before each period."""
        decay = 1 - 2 / (span + 1)
        return discounted_sums(values, decay, lag=self.horizon)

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
        others = by[:-1]
        last = by[-1]
        return self.index(others) * np.maximum(last.index(self, others), LOWEST_INDEX)

    @_remembered
    def level(self, span: int, by: Patterns) -> Floats:
        """The weighted mean of past demand, over that of past indices, times the period's index."""
        index = self.index(by)
        slower = self._slower_level(span, by)
        demand = self.sold_sums(span) * index + FALLBACK_WEIGHT * slower
        weight = self.sums(self.known * index, span) + FALLBACK_WEIGHT
        return demand / weight

    def _slower_level(self, span: int, by: Patterns) -> Floats:
        """What a level with this span falls back on when its history is old."""
        if span < self.spans.medium:
            return self.level(self.spans.medium, by)
        if span < self.spans.usual:
            return self.level(self.spans.usual, by)
        return self.mean * self.index(by)

    @property
    def usual(self) -> Floats:
        """The level that a rule starts from."""
        return self.level(self.spans.usual, self.cycles)

    def around(self, by: Patterns, first: int, last: int) -> Floats:
        """The demand that each known period would have at the mean of the periods around it.

        Those run from `first` to `last` periods after it. The mean is adjusted `by` the patterns.
        """
        index = self.known * self.index(by)
        mean = ratio(window_sums(self.sold, first, last), window_sums(index, first, last))
        return index * mean

    def errors(self, expected: Floats) -> Floats:
        """The absolute errors of `expected`, where demand is known and something was expected."""
        return np.abs(self.sold - expected) * self.known * (expected > 0)

    @cached_property
    def noise(self) -> Floats:
        """The square of the usual level's relative error, times the level."""
        expected = self.usual
        span = self.spans.slow
        errors = self.sums(self.errors(expected), span)
        # An error is relative to the mean of what was expected and what was sold.
        sizes = self.sums((expected + self.sold) * self.known * (expected > 0), span) / 2
        relative_error = ratio(errors, sizes, otherwise=1.0)
        return (relative_error**2 + LEAST_NOISE**2) * self.level(self.spans.usual, ())

    def pooled_index(self, sold: Floats, expected: Floats, weight: Floats) -> Floats:
        """`sold / expected` of all series together, shrunk toward 1 by their mean `weight`."""
        weighted_tracks = self.pooled(np.sign(weight[:, : self.grid.compared]))
        mean_weight = ratio(self.pooled(weight), weighted_tracks)
        all_sold = self.pooled(sold) + mean_weight
        all_expected = self.pooled(expected) + mean_weight
        return ratio(all_sold, all_expected, otherwise=1.0)

    def shrunk(self, sold: Floats, expected: Floats, weight: Floats) -> Floats:
        """`sold / expected`, as if `weight` more units had been expected at the `pooled_index`."""
        common = self.pooled_index(sold, expected, weight)
        return ratio(sold + weight * common, expected + weight, otherwise=common)

    @_remembered
    def usual_value(self, signal: Signal) -> Floats:
        """The weighted mean of a column's past values; NaN if it has none."""
        values = self.grid.signals[signal]
        counts = self.sums(1.0 - np.isnan(values), self.spans.usual)
        totals = self.sums(np.nan_to_num(values), self.spans.usual)
        return ratio(totals, counts, otherwise=np.nan)

    @cached_property
    def usually_closed(self) -> Flags:
        """The periods whose time of week has never had a row, or never a sale, unlike the rest."""
        week = self.clock.per_week
        if week == 1:
            return np.zeros(self.sold.shape, bool)
        # A period is a chance to see demand if it is open, and the week up to it has some rows.
        is_chance = np.sign(window_sums(self.recorded, 1 - week, 0)) * ~self.grid.closed
        chances = self._in_earlier_weeks(is_chance)
        never_a_row = self._never_happens(self.recorded, is_chance, chances)
        never_a_sale = self._never_happens(np.sign(self.sold), is_chance, chances)
        return never_a_row | never_a_sale

    def _in_earlier_weeks(self, values: Floats) -> Floats:
        """The sum of the values at the same time of the week, a horizon or more earlier."""
        week = self.clock.per_week
        return discounted_sums(values, decay=1.0, lag=self.whole_cycles(week), every=week)

    def _never_happens(self, event: Floats, is_chance: Floats, chances: Floats) -> Flags:
        """The periods at whose time of week an event has been absent too long for coincidence.

        Args:
            event: 1 where it happened, and otherwise 0.
            is_chance: 1 where it could have happened, and otherwise 0.
            chances: How often it could have happened at this time of earlier weeks.
        """
        times = self._in_earlier_weeks(event)
        suspect = (times == 0) & (chances >= FEWEST_CLOSED)
        if not suspect.any():
            return np.asarray(suspect)
        # Its usual rate is that at the times of the week at which it has happened before.
        comparable = is_chance * (times > 0)
        rate = ratio(self.sums(comparable * event, np.inf), self.sums(comparable, np.inf) + 1)
        probability = (1 - rate) ** chances
        return np.asarray(suspect & (probability < BY_CHANCE))

    @cached_property
    def missed(self) -> Floats:
        """How many open periods have passed, up to the horizon, since demand was last known."""
        is_open = ~(self.grid.closed | self.usually_closed)
        open_so_far = np.cumsum(is_open, axis=0, dtype=float)
        open_at_last_record = np.maximum.accumulate(open_so_far * self.recorded)
        return earlier(open_so_far - open_at_last_record, self.horizon)
