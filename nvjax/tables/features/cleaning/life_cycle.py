"""When a product is not on sale: after it has stopped selling, and outside its season.

Saved rules depend on this arithmetic and on its constants, as on those of `levels`.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd

from nvjax.core.arrays import Flags, Integers
from nvjax.tables.demand.grid import DemandGrid
from nvjax.tables.features.cleaning.zero_runs import SHORTEST_PAUSE, ZeroRun

# A shorter pause, such as the staff's holidays, moves too much to be expected on the same dates.
SHORTEST_OFF_SEASON_DAYS = 56
# A season recurs if it starts or ends within this many days of the date on which it last did.
SEASON_DRIFT_DAYS = 14


class LifeCycle(NamedTuple):
    """Matrices of a grid's shape. The first two are known a horizon ahead, and order nothing.

    Attributes:
        stopped: The product has sold nothing for so long that it is taken to be discontinued.
        off_season: It is a seasonal one, and was not on sale at this time last year.
        not_offered: The zeros that say nothing about demand, as was known in their own period.
    """

    stopped: Flags
    off_season: Flags
    not_offered: Flags

    @classmethod
    def always_on_sale(cls, grid: DemandGrid) -> "LifeCycle":
        """That of products which never pause."""
        return cls._make(np.zeros(grid.demand.shape, bool) for _ in cls._fields)

    @property
    def off_sale(self) -> Flags:
        """The cells that order nothing."""
        return self.stopped | self.off_season


class _OffSeason(NamedTuple):
    """The periods from `first` to before `end`, which are expected from `known_from` on."""

    track: int
    first: int
    end: int
    known_from: int


def _a_year_later(grid: DemandGrid) -> Integers:
    """For each period of the grid, the position of the same date in the next year."""
    dates = pd.DatetimeIndex(grid.dates) + pd.DateOffset(years=1)
    return grid.clock.periods(dates.to_numpy()) - grid.start


def _off_seasons(grid: DemandGrid, pauses: Sequence[ZeroRun]) -> Iterator[_OffSeason]:
    """Next year's repeat of each pause that lay between two seasons, a year apart."""
    clock = grid.clock
    shortest = SHORTEST_OFF_SEASON_DAYS / clock.days
    drift = math.floor(SEASON_DRIFT_DAYS / clock.days)
    ended = [run for run in pauses if shortest <= run.end - run.first < clock.per_year]
    ended = [run for run in ended if run.end < len(grid.demand)]
    if not ended:
        return
    next_year = _a_year_later(grid)

    def recurs(earlier: int, later: int) -> bool:
        return bool(abs(next_year[earlier] - later) <= drift)

    for track, of_track in groupby(ended, key=lambda run: run.track):
        runs = list(of_track)
        first_sale = int(np.argmax(grid.demand[:, track] > 0))
        for number, run in enumerate(runs):
            earlier_runs = runs[:number]
            starts = [first_sale, *(each.end for each in earlier_runs)]
            if 2 * (run.end - run.first) >= clock.per_year:
                is_seasonal = any(recurs(start, run.end) for start in starts)
            else:
                # A shorter gap may be a stock-out, unless both of its ends have recurred.
                is_seasonal = any(
                    recurs(each.first, run.first) and recurs(each.end, run.end)
                    for each in earlier_runs
                )
            if is_seasonal:
                yield _OffSeason(track, next_year[run.first], next_year[run.end], run.end)


def life_cycle(
    grid: DemandGrid, horizon: int, pauses: Sequence[ZeroRun], own_pauses: Sequence[ZeroRun]
) -> LifeCycle:
    """What follows from each track's `pauses`. Its `own_pauses` are not a closure's doing."""
    life = LifeCycle.always_on_sale(grid)
    for run in own_pauses:
        life.stopped[run.noticed + horizon : run.end + horizon, run.track] = True
        life.not_offered[run.noticed : run.end, run.track] = True

    patience = SHORTEST_PAUSE.periods(grid.clock)
    for track, first, end, known_from in _off_seasons(grid, pauses):
        # A sale shows that the product is on offer after all.
        sales = first + np.flatnonzero(grid.demand[first:end, track] > 0)
        quiet_until = sales[0] if len(sales) else end
        life.not_offered[first:quiet_until, track] = True
        earliest = known_from + horizon
        life.off_season[max(first, earliest) : min(quiet_until + horizon, end), track] = True
        # The new season is ordered for until it is overdue by a whole pause.
        life.stopped[max(end, earliest) : end + patience + horizon - 1, track] = False
    life.stopped[life.off_season] = False
    return life
