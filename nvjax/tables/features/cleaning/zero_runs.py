"""Runs of zeros that are too long for chance: one series' pauses, and closures of all series.

Saved rules depend on this arithmetic and on its constants, as on those of `levels`.
"""

import math
from typing import NamedTuple

import numpy as np

from nvjax.core.arrays import Flags, Floats, Integers
from nvjax.tables.demand.grid import DemandGrid
from nvjax.tables.demand.periods import Clock
from nvjax.tables.features.levels import Spans

# A run counts once the series' own past would give so many zeros less often than this.
RUN_BY_CHANCE = 1e-4


class ShortestRun(NamedTuple):
    """A run counts only if it lasts so many `days`, and has so many known `zeros`."""

    days: int
    zeros: int

    def periods(self, clock: Clock) -> int:
        """The fewest periods that it lasts."""
        return max(math.ceil(self.days / clock.days), self.zeros)


# Shorter ones, such as the days of Christmas, come back every year and so are left in.
SHORTEST_CLOSURE = ShortestRun(days=7, zeros=2)
# After a shorter one, such as a store's refit, a product is likely to be back soon.
SHORTEST_PAUSE = ShortestRun(days=28, zeros=8)


class ZeroRun(NamedTuple):
    """Periods of a grid without a sale, after one with a sale.

    Attributes:
        first: Its first zero.
        noticed: The period that showed it to be no chance.
        last: Its last zero.
        end: The next sale; the length of the grid if there is none.
    """

    track: int
    first: int
    noticed: int
    last: int
    end: int


class _Runs(NamedTuple):
    """Runs of zeros, by their positions among the known cells of one track after another.

    Attributes:
        starts: Each one's first zero.
        stops: The position after its last one.
        broke_off: How often a recent sale before it was followed by a zero, plus 1.
        went_on: How often one was followed by a sale, plus 1.
    """

    starts: Integers
    stops: Integers
    broke_off: Integers
    went_on: Integers

    @classmethod
    def find(cls, sells: Flags, tracks: Integers, recent: int) -> "_Runs":
        """All that follow a sale. So many cells before a run count as `recent`."""
        is_track_start = np.diff(tracks, prepend=-1) != 0
        starts_run = np.roll(sells, 1) & ~sells & ~is_track_start
        starts = np.flatnonzero(starts_run)
        breaks = np.append(np.flatnonzero(sells | is_track_start), len(sells))
        window_starts = np.maximum(starts - recent, np.searchsorted(tracks, tracks[starts]))

        def recent_count(flags: Flags) -> Integers:
            before = np.append(0, np.cumsum(flags))
            return np.asarray(before[starts] - before[window_starts])

        earlier_runs = recent_count(starts_run)
        return cls(
            starts=starts,
            stops=breaks[np.searchsorted(breaks, starts)],
            broke_off=earlier_runs + 1,
            went_on=np.maximum(recent_count(sells) - earlier_runs, 1),
        )

    def worth_judging(self, fewest_zeros: int) -> Integers:
        """The numbers of those that would be too long for chance, if that were known exactly."""
        zeros = self.stops - self.starts
        chance = self.broke_off / (self.broke_off + self.went_on)
        return np.flatnonzero((zeros >= fewest_zeros) & (chance**zeros < RUN_BY_CHANCE))

    def zeros_by_chance(self, number: int) -> int:
        """How many of a run's zeros chance can account for.

        The chance of a zero is how often a sale was followed by one. Unlike the share of zeros,
        that is not raised by earlier pauses. Each zero raises it, by Laplace's rule of succession,
        so a few lucky sales of a slow seller count for little.
        """
        zeros = self.broke_off[number] + np.arange(self.stops[number] - self.starts[number])
        chances = np.cumprod(zeros / (zeros + self.went_on[number]))
        return int(np.sum(chances >= RUN_BY_CHANCE))


def zero_runs(demand: Floats, clock: Clock, shortest: ShortestRun) -> list[ZeroRun]:
    """The long runs of each track, in order. An unknown period neither counts nor ends one."""
    tracks, periods = np.nonzero(~np.isnan(demand.T))
    runs = _Runs.find(demand[periods, tracks] > 0, tracks, recent=Spans.of(clock).slow)
    long_runs = []
    for number in runs.worth_judging(shortest.zeros):
        start = runs.starts[number]
        stop = runs.stops[number]
        zeros = periods[start:stop]
        too_early = int(np.searchsorted(zeros, zeros[0] + shortest.periods(clock) - 1))
        unnoticed = max(runs.zeros_by_chance(number), shortest.zeros - 1, too_early)
        if unnoticed < len(zeros):
            has_ended = stop < len(tracks) and tracks[stop] == tracks[start]
            run = ZeroRun(
                track=int(tracks[start]),
                first=int(zeros[0]),
                noticed=int(zeros[unnoticed]),
                last=int(zeros[-1]),
                end=int(periods[stop]) if has_ended else len(demand),
            )
            long_runs.append(run)
    return long_runs


def closure_runs(grid: DemandGrid) -> list[ZeroRun]:
    """The long runs in which none of the series that stand for all sold anything."""
    demand = grid.demand[:, : grid.compared]
    is_known = ~np.isnan(demand)
    # One product's zeros show no closure if the other products' sales are not known yet.
    series_known = is_known.sum(axis=1)
    has_sale = (demand > 0).any(axis=1)
    known_at_last_sale = series_known[np.maximum.accumulate(np.arange(len(demand)) * has_sale)]
    is_evidence = has_sale | (2 * series_known > known_at_last_sale)
    all_series = np.where(is_evidence, has_sale, np.nan)
    runs = zero_runs(all_series[:, None], grid.clock, SHORTEST_CLOSURE)
    if grid.compares_series:
        return runs
    # A single product may have been discontinued, so only its next sale shows a closure.
    return [run._replace(noticed=run.end) for run in runs if run.end < len(demand)]
