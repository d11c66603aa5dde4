"""Finding one-off sales, such as a bulk order, a typing error or a cancelled order.

A sale is judged by its own period and earlier ones alone, and by ratios, so the unit is no matter.
Saved rules depend on this arithmetic and on its constants, as on those of `levels`.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nvjax.core.arrays import Flags, Floats, Integers
from nvjax.tables.demand.feasts import feast_matches
from nvjax.tables.demand.grid import Cells, DemandGrid, Signal
from nvjax.tables.features.levels import Spans
from nvjax.tables.features.smoothing import discounted_sums, ratio

# A one-off is over this many times what the series sells in a good period.
TIMES_USUAL = 4
# It is also over this many times any peak that could explain it.
TIMES_PEAK = 2
# A good period is this quantile of the recent ones.
GOOD_SHARE = 0.9
# A peak recurs if it is below this quantile of the long past, as a monthly payday's is.
RECURRING_SHARE = 0.97
# That past has at most this many periods, which are a quarter of hourly data.
LONGEST_PAST = 2184
# Until a series has sold in this many periods, its limit is higher in proportion.
ENOUGH_SALES = 3
# So many earlier weeks show what is usual at a time of the week.
SAME_WEEKDAYS = 8
# A sale goes on with a rise if most of so many periods before it were about as high.
RUN_PERIODS = 3
# A column explains a sale by so many earlier periods, in which its value was the most alike.
LIKE_PERIODS = 3
# A peak is an event if this many other series have one too, and this share of all series.
FEWEST_AT_EVENT = 2
EVENT_SHARE = 0.03
# Cells are judged in parts of this many, since each brings its own copy of the past.
CELLS_AT_ONCE = 2000


class OneOffs(NamedTuple):
    """The one-off sales of a grid.

    Attributes:
        sold: What was sold in each. It is negative for a large return.
        ordinary: What rules read in its place.
        limit: The most that would have passed as ordinary.
    """

    cells: Cells
    sold: Floats
    ordinary: Floats
    limit: Floats

    @classmethod
    def none(cls) -> "OneOffs":
        """No sale at all."""
        nowhere = np.zeros(0, np.int64)
        return cls(Cells(nowhere, nowhere), np.zeros(0), np.zeros(0), np.zeros(0))

    def where(self, chosen: Flags | Integers) -> "OneOffs":
        """Some of them."""
        cells = self.cells.where(chosen)
        return OneOffs(cells, self.sold[chosen], self.ordinary[chosen], self.limit[chosen])


def _earlier(matrix: Floats, cells: Cells, lags: Integers) -> Floats:
    """For each cell, a row of its track's values at these lags; NaN before the grid starts."""
    periods = cells.period[:, None] - lags
    values = matrix[np.maximum(periods, 0), cells.track[:, None]]
    return np.where(periods >= 0, values, np.nan)


def _quantile(values: Floats, share: float) -> Floats:
    """Each row's quantile of its known values; 0 if it has none.

    It takes the lower of two neighbours, so one earlier one-off cannot hide the next.
    """
    known = np.sum(~np.isnan(values), axis=1)
    places = np.floor(share * np.maximum(known - 1, 0)).astype(np.int64)
    quantiles: Floats = np.sort(values, axis=1)[np.arange(len(values)), places]
    return np.nan_to_num(quantiles)


def _yearly_lags(grid: DemandGrid) -> Integers:
    """How far back last year's peak may lie, whether it keeps its date or its weekday."""
    clock = grid.clock
    if clock.unit == "month":
        return np.array([clock.per_year])
    days = np.array([364, 365, 366, 371] if clock.days <= 1 else [357, 364, 371])
    return np.unique(np.rint(days / clock.days).astype(np.int64))


class _Judge:
    """What a grid's sales are compared with."""

    def __init__(self, grid: DemandGrid, signals: Sequence[Signal]) -> None:
        self.grid = grid
        self.signals = signals
        self.spans = Spans.of(grid.clock)
        self.sales: Floats = np.maximum(grid.demand, 0.0)
        self.sold: Floats = np.nan_to_num(self.sales)
        self.earlier_sales: Integers = np.cumsum(self.sold > 0, axis=0) - (self.sold > 0)
        self.long_lags = np.arange(1, min(self.spans.slow, LONGEST_PAST) + 1)

    def _sums(self, values: Floats, span: float) -> Floats:
        return discounted_sums(values, decay=1 - 2 / (span + 1), lag=1)

    def suspects(self) -> Cells:
        """The few cells that are worth judging: those well above the mean of earlier sales."""
        has_sale = np.sign(self.sold)
        span = self.spans.slow
        # A geometric mean, so that an earlier one-off hardly moves it.
        logarithms = np.log(np.where(has_sale, self.sold, 1.0))
        mean_logarithm = ratio(self._sums(logarithms, span), self._sums(has_sale, span))
        is_high = np.abs(self.grid.demand) > (TIMES_USUAL - 1) * np.exp(mean_logarithm)
        return Cells(*np.nonzero(is_high & (self.earlier_sales > 0)))

    def same_weekdays(self, cells: Cells) -> Floats:
        """The sales at the same time of the last weeks, or else in the last periods."""
        lags = self.grid.clock.per_week * np.arange(1, SAME_WEEKDAYS + 1)
        return _earlier(self.sales, cells, lags)

    def own_limit(self, cells: Cells) -> Floats:
        """The most that is ordinary by the series' usual sales and its recurring peaks."""
        past = _earlier(self.sales, cells, self.long_lags)
        recent = _quantile(past[:, : self.spans.medium], GOOD_SHARE)
        same_weekday = _quantile(self.same_weekdays(cells), GOOD_SHARE)
        # A slow seller's good period may have no sale, so the size of its sales counts too.
        sale_size = _quantile(np.where(past > 0, past, np.nan), 0.5)
        usual = np.max([recent, same_weekday, sale_size], axis=0)
        limit = np.maximum(TIMES_USUAL * usual, TIMES_PEAK * _quantile(past, RECURRING_SHARE))
        return np.where(usual > 0, limit, np.inf)

    def leeway(self, cells: Cells) -> Floats:
        """How many times its `own_limit` a series may sell while it has had few sales."""
        sales_seen: Integers = self.earlier_sales[cells]
        return np.asarray(ENOUGH_SALES / np.minimum(sales_seen, ENOUGH_SALES))

    @cached_property
    def _expected(self) -> Floats:
        """The recent mean of each series that stands for all, where its demand is known."""
        compared = slice(self.grid.compared)
        known = 1.0 - np.isnan(self.sales[:, compared])
        span = self.spans.medium
        return ratio(self._sums(self.sold[:, compared], span), self._sums(known, span)) * known

    def rise_of_others(self, cells: Cells) -> Floats:
        """How many times their recent mean the other series sold in the period; at least 1."""
        compared = self.grid.compared
        if not compared:
            return np.ones(len(cells.period))
        sold = self.sold[:, :compared] * (self._expected > 0)
        is_compared = cells.track < compared
        own = Cells(cells.period, np.where(is_compared, cells.track, 0))
        others_sold = sold.sum(axis=1)[cells.period] - sold[own] * is_compared
        expected = self._expected.sum(axis=1)[cells.period] - self._expected[own] * is_compared
        return np.maximum(ratio(others_sold, expected), 1.0)

    def is_event(self, peaks: Cells) -> Flags:
        """Which of all the grid's peaks share their period with those of many other series."""
        is_compared = peaks.track < self.grid.compared
        counts = np.bincount(peaks.period[is_compared], minlength=len(self.sold))
        others = counts[peaks.period] - is_compared
        return np.asarray(others >= max(FEWEST_AT_EVENT, EVENT_SHARE * self.grid.compared))

    @cached_property
    def _feast_lags(self) -> Integers:
        """For each period, how far back it was as near to its moving feast; else beyond reach."""
        (matches,) = feast_matches(self.grid, years=1)
        return np.asarray(np.arange(len(matches)) - matches)

    def like_peak(self, cells: Cells) -> Floats:
        """The sales just before each cell, or the highest at the same time of last year."""
        just_before = _earlier(self.sales, cells, np.arange(1, RUN_PERIODS + 1))
        last_year = _earlier(self.sales, cells, _yearly_lags(self.grid))
        at_feast = _earlier(self.sales, cells, self._feast_lags[cells.period, None])
        peaks = np.column_stack([_quantile(just_before, 0.5), last_year, at_feast])
        return np.asarray(np.nanmax(peaks, axis=1))

    def usual_under_columns(self, cells: Cells) -> Floats:
        """The most that sold when a column was as unusual; infinite if it never was before."""
        past = _earlier(self.sales, cells, self.long_lags)
        most = np.zeros(len(past))
        for signal in self.signals:
            matrix = self.grid.signals[signal]
            now = matrix[cells][:, None]
            values = np.where(np.isnan(past), np.nan, _earlier(matrix, cells, self.long_lags))
            usual = _quantile(values, 0.5)[:, None]
            is_unusual = (np.abs(now - usual) > 0)[:, 0] & ~np.isnan(values).all(axis=1)
            same_side = (values - usual) * (now - usual) > 0
            distance = np.where(same_side, np.abs(values - now), np.nan)
            nearest = np.argsort(distance, axis=1, kind="stable")[:, :LIKE_PERIODS]
            like = np.take_along_axis(np.where(same_side, past, np.nan), nearest, axis=1)
            typical = np.where(same_side.any(axis=1), _quantile(like, 0.5), np.inf)
            most = np.maximum(most, np.where(is_unusual, typical, 0.0))
        return most

    def explained_limit(self, cells: Cells) -> Floats:
        """The most that a rise, the time of year or a column explains."""
        by_peak = TIMES_PEAK * self.like_peak(cells)
        return np.asarray(np.maximum(by_peak, TIMES_USUAL * self.usual_under_columns(cells)))

    def ordinary(self, cells: Cells) -> Floats:
        """What would have sold: the median at this time of the week, of the periods with a sale."""
        sales = self.same_weekdays(cells)
        in_first_week = np.isnan(sales).all(axis=1, keepdims=True)
        latest = _earlier(self.sales, cells, np.arange(1, SAME_WEEKDAYS + 1))
        sales = np.where(in_first_week, latest, sales)
        return _quantile(np.where(sales > 0, sales, np.nan), 0.5)


def _parts(cells: Cells) -> list[Cells]:
    starts = range(0, max(len(cells.period), 1), CELLS_AT_ONCE)
    return [cells.where(slice(start, start + CELLS_AT_ONCE)) for start in starts]


def find_one_offs(grid: DemandGrid, signals: Sequence[Signal]) -> OneOffs:
    """The sales and returns far above their series' usual ones, which nothing explains.

    Other series, the periods just before, last year or one of the `signals` can explain a sale.
    """
    judge = _Judge(grid, signals)
    cells = judge.suspects()
    limit = np.concatenate([judge.own_limit(part) for part in _parts(cells)])
    is_peak = np.abs(grid.demand[cells]) > limit * judge.leeway(cells)
    if not is_peak.any():
        return OneOffs.none()

    cells = cells.where(is_peak)
    limit = limit[is_peak]
    sold = grid.demand[cells]
    rise = np.maximum(judge.rise_of_others(cells), judge.leeway(cells))
    explained = np.concatenate([judge.explained_limit(part) for part in _parts(cells)])
    sale_limit = np.where(judge.is_event(cells), np.inf, np.maximum(rise * limit, explained))
    peaks = OneOffs(cells, sold, judge.ordinary(cells), np.where(sold < 0, limit, sale_limit))
    return peaks.where(np.abs(sold) > peaks.limit)
