"""What the terms that follow the level read: the levels, at the cells of some rows."""

import numpy as np

from nvjax.core.arrays import Flags, Floats, Integers
from nvjax.tables.demand.grid import Cells
from nvjax.tables.features.levels import Levels
from nvjax.tables.features.smoothing import ratio, window_sums

# With fewer known values than this, a quantile of the same weekdays takes other days as well.
FEWEST_SAME_WEEKDAYS = 3
# It then takes this many of the latest days, whatever their weekday.
OTHER_DAYS = 13


class RowLevels:
    """`Levels`, and the rows that features are wanted for."""

    def __init__(self, levels: Levels, cells: Cells) -> None:
        self.levels = levels
        self.cells = cells

    def where(self, rows: Flags | Integers | slice) -> "RowLevels":
        """The same levels, for some of the rows."""
        return RowLevels(self.levels, self.cells.where(rows))

    def at(self, matrix: Floats) -> Floats:
        """Each row's entry. A matrix with one column serves every track."""
        return np.asarray(np.broadcast_to(matrix, self.levels.sold.shape)[self.cells])

    def earlier(self, matrix: Floats, periods: int) -> Floats:
        """Each row's entry from so many periods before it, or NaN if that is too early."""
        period, track = self.cells
        earlier_period = np.maximum(period - periods, 0)
        return np.where(period >= periods, matrix[earlier_period, track], np.nan)

    def _or_level(self, demand: Floats) -> Floats:
        """`demand`, with returns counted as 0 and the fast level where it is unknown."""
        levels = self.levels
        unknown = np.isnan(demand)
        demand = np.maximum(demand, 0.0)
        if not unknown.any():
            return demand
        fast_level = self.at(levels.level(levels.spans.fast, levels.cycles))
        return np.where(unknown, fast_level, demand)

    def mean(self, nearest: int, farthest: int) -> Floats:
        """The mean demand from `farthest` to `nearest` periods earlier."""
        levels = self.levels
        if nearest == farthest:
            return self._or_level(self.earlier(levels.grid.demand, nearest))
        sold = self.at(window_sums(levels.sold, -farthest, -nearest))
        known = self.at(window_sums(levels.known, -farthest, -nearest))
        return self._or_level(ratio(sold, known, otherwise=np.nan))

    def quantile(self, shares: Floats, count: int, every: int) -> Floats:
        """Each row's quantile of the last `count` demands, `every` periods apart.

        It interpolates linearly between the known ones, as a spreadsheet's PERCENTILE does.
        """
        demands = self.last_demands(count, every)
        # Sorting puts the unknown ones last.
        demands.sort()
        known = count - np.isnan(demands).sum(axis=1)
        places = shares * np.maximum(known - 1, 0)
        quantiles = self._or_level(_interpolated(demands, places))

        day = self.levels.clock.per_day
        too_few = known < FEWEST_SAME_WEEKDAYS
        if every > day and too_few.any():
            others = self.where(too_few)
            quantiles[too_few] = others.quantile(shares[too_few], count=OTHER_DAYS, every=day)
        return quantiles

    def last_demands(self, count: int, every: int) -> Floats:
        """For each row, the last `count` demands that are known in time, `every` periods apart."""
        period = self.cells.period
        nearest = self.levels.whole_cycles(every)
        demands = np.empty((len(period), count))
        for step in range(count):
            demands[:, step] = self.earlier(self.levels.grid.demand, nearest + step * every)
        return demands


def _interpolated(values: Floats, places: Floats) -> Floats:
    """Each row's value at its place, which may lie between two columns."""
    rows = np.arange(len(values))
    below = values[rows, np.floor(places).astype(np.int64)]
    above = values[rows, np.ceil(places).astype(np.int64)]
    fraction = places % 1
    return np.asarray(below + fraction * (above - below))
