"""What the terms that follow the level read: the levels, at the cells of some rows."""

import numpy as np

from nvjax.core.arrays import Flags, Floats, Integers
from nvjax.tables.demand.grid import Cells
from nvjax.tables.features.levels import Levels
from nvjax.tables.features.smoothing import ratio, window_sums

# With fewer known values than this, a quantile of the same weekdays takes other days as well.
FEWEST_SAME_WEEKDAYS = 3
# Those are this many.
OTHER_DAYS = 13


class RowLevels:
    """`Levels`, and the rows that features are wanted for."""

    def __init__(self, levels: Levels, cells: Cells) -> None:
        self.levels, self.cells = levels, cells

    def where(self, rows: Flags | Integers | slice) -> "RowLevels":
        """The same levels, for some of the rows."""
        return RowLevels(self.levels, (self.cells[0][rows], self.cells[1][rows]))

    def at(self, matrix: Floats) -> Floats:
        """Each row's entry. A matrix with one column serves every track."""
        return np.asarray(np.broadcast_to(matrix, self.levels.sold.shape)[self.cells])

    def earlier(self, matrix: Floats, periods: int) -> Floats:
        """Each row's entry from so many periods before it, or NaN if that is too early."""
        period, track = self.cells
        return np.where(period >= periods, matrix[np.maximum(period - periods, 0), track], np.nan)

    def _or_level(self, values: Floats) -> Floats:
        """`values`, with a recent level in place of the unknown ones."""
        levels, unknown = self.levels, np.isnan(values)
        recent = self.at(levels.level(levels.spans.fast, levels.cycles)) if unknown.any() else 0.0
        return np.where(unknown, recent, np.maximum(values, 0.0))

    def mean(self, nearest: int, farthest: int) -> Floats:
        """The mean demand from `farthest` to `nearest` periods earlier."""
        levels = self.levels
        if nearest == farthest:
            return self._or_level(self.earlier(levels.grid.demand, nearest))
        sold, count = (window_sums(x, -farthest, -nearest) for x in (levels.sold, levels.known))
        return self._or_level(ratio(self.at(sold), self.at(count), np.nan))

    def quantile(self, share: float, count: int, every: int) -> Floats:
        """The quantile of the last `count` demands, `every` periods apart.

        It interpolates linearly between the known ones, as a spreadsheet's PERCENTILE does.
        """
        levels, first = self.levels, self.levels.whole_cycles(every)
        window = np.empty((len(self.cells[0]), count))
        for step in range(count):
            window[:, step] = self.earlier(levels.grid.demand, first + step * every)
        window.sort()
        known, rows = count - np.isnan(window).sum(axis=1), np.arange(len(window))
        place = share * np.maximum(known - 1, 0)
        low, high = (window[rows, near(place).astype(np.int64)] for near in (np.floor, np.ceil))
        found = self._or_level(low + place % 1 * (high - low))
        if every > levels.clock.per_day and (few := known < FEWEST_SAME_WEEKDAYS).any():
            found[few] = self.where(few).quantile(share, OTHER_DAYS, levels.clock.per_day)
        return found
