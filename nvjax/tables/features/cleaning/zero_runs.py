"""Runs of zeros that are too long for chance: one series' pauses, and closures of all series.

Saved rules depend on this arithmetic and on its constants, as on those of `levels`.
"""

import math
from typing import NamedTuple

import numpy as np

from nvjax.core.arrays import Floats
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
# After a shorter one, such as a supplier's delay, a product is likely to be back soon.
SHORTEST_PAUSE = ShortestRun(days=14, zeros=6)


class ZeroRun(NamedTuple):
    """Periods of a grid without a sale, after one with a sale.

    Attributes:
        first: Its first zero.
        noticed: The zero with which it became too long for chance.
        last: Its last zero.
        end: The next sale; the length of the grid if there is none.
    """

    track: int
    first: int
    noticed: int
    last: int
    end: int


def zero_runs(demand: Floats, clock: Clock, shortest: ShortestRun) -> list[ZeroRun]:
    """The long runs of each track, in order. An unknown period neither counts nor ends one."""
    length = len(demand)
    # The known cells, one track after another.
    tracks, periods = np.nonzero(~np.isnan(demand.T))
    sells = demand[periods, tracks] > 0
    is_track_start = np.diff(tracks, prepend=-1) != 0
    follows_sale = np.roll(sells, 1) & ~is_track_start
    starts_run = follows_sale & ~sells
    starts = np.flatnonzero(starts_run)
    breaks = np.append(np.flatnonzero(sells | is_track_start), len(sells))
    stops = breaks[np.searchsorted(breaks, starts)]
    has_enough = stops - starts >= shortest.zeros
    starts = starts[has_enough]
    stops = stops[has_enough]

    # The chance of a zero is how often a sale was followed by one. Unlike the share of zeros, that
    # is not raised by earlier pauses.
    track_starts = np.searchsorted(tracks, tracks[starts])
    window_starts = np.maximum(starts - Spans.of(clock).slow, track_starts)
    runs_before = np.append(0, np.cumsum(starts_run))
    sales_before = np.append(0, np.cumsum(sells))
    earlier_runs = runs_before[starts] - runs_before[window_starts]
    earlier_sales = sales_before[starts] - sales_before[window_starts]
    chance = (earlier_runs + 1) / (earlier_sales + 2)
    needed = np.ceil(np.log(RUN_BY_CHANCE) / np.log(chance)).astype(np.int64)

    places = tracks * length + periods
    long_enough = np.searchsorted(places, places[starts] + shortest.periods(clock) - 1)
    noticed = np.maximum(starts + np.maximum(needed, shortest.zeros) - 1, long_enough)
    runs = []
    for number in np.flatnonzero(noticed < stops):
        stop = stops[number]
        has_ended = stop < len(sells) and not is_track_start[stop]
        run = ZeroRun(
            track=int(tracks[starts[number]]),
            first=int(periods[starts[number]]),
            noticed=int(periods[noticed[number]]),
            last=int(periods[stop - 1]),
            end=int(periods[stop]) if has_ended else length,
        )
        runs.append(run)
    return runs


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
    return zero_runs(all_series[:, None], grid.clock, SHORTEST_CLOSURE)
