"""Looking up lags of demand.

Where a period has several rows, such as one for each hour, a slot is the value that tells them
apart. Each slot has its own past.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nvjax.core.arrays import Flags, Floats, Integers
from nvjax.tables.demand.periods import PERIOD_RANGE, Clock


def record_keys(slots: Integers, periods: Integers) -> Integers:
    """Pack slot numbers and periods into integers that sort by slot and then by period."""
    return slots * PERIOD_RANGE + PERIOD_RANGE // 2 + periods


def _slots_of(keys: Integers) -> Integers:
    return keys // PERIOD_RANGE


def _periods_of(keys: Integers) -> Integers:
    return keys % PERIOD_RANGE - PERIOD_RANGE // 2


def _open_periods(clock: Clock, periods: Integers) -> Integers:
    """Count the open periods from period 0 up to and including each of `periods`."""
    is_open = np.ones(clock.per_week, dtype=np.int64)
    is_open[list(clock.closed)] = 0
    weeks, phase = np.divmod(periods, clock.per_week)
    return np.asarray(weeks * is_open.sum() + is_open.cumsum()[phase])


class KeyedDemand(NamedTuple):
    """The `record_keys` and the demand of a table's rows."""

    keys: Integers
    demand: Floats


class Records(NamedTuple):
    """One demand for each slot and period that has any, sorted by key."""

    clock: Clock
    keys: Integers
    demand: Floats

    @classmethod
    def merge(cls, clock: Clock, sources: Sequence[KeyedDemand]) -> "Records":
        """Average each source's rows by key. Where sources overlap, the later one counts."""
        # A record of zero in a slot of its own sorts first, so every search lands on something.
        all_keys = [np.array([-PERIOD_RANGE // 2])]
        all_means = [np.zeros(1)]
        for source in reversed(sources):
            known = np.count_nonzero(~np.isnan(source.demand))
            # Summing in order of size gives the same bits for every order of the rows.
            order = np.argsort(source.demand)[:known]
            distinct, group = np.unique(source.keys[order], return_inverse=True)
            all_keys.append(distinct)
            all_means.append(np.bincount(group, source.demand[order]) / np.bincount(group))
        keys, first = np.unique(np.concatenate(all_keys), return_index=True)
        return cls(clock, keys, np.concatenate(all_means)[first])

    @property
    def last_period(self) -> int | None:
        """The newest period with any demand."""
        real_keys = self.keys[1:]
        return int(_periods_of(real_keys).max()) if len(real_keys) else None

    def mean(self, keys: Integers, nearest: int, farthest: int) -> Floats:
        """Average each key's slot from `farthest` to `nearest` periods before it.

        Where those periods have no record, the newest older one stands in, or else zero.
        """
        distinct, rows = np.unique(keys, return_inverse=True)
        start = np.searchsorted(self.keys, distinct - farthest)
        stop = np.searchsorted(self.keys, distinct - nearest, side="right")
        # Differences of a running sum would let demand outside the window into the rounding.
        bounds = np.column_stack([start, stop]).ravel()
        sums = np.add.reduceat(np.append(self.demand, 0.0), bounds)[::2]
        same_slot = _slots_of(self.keys[stop - 1]) == _slots_of(distinct)
        older = np.where(same_slot, self.demand[stop - 1], 0.0)
        return np.where(stop > start, sums / np.maximum(stop - start, 1), older)[rows]

    def covers(self, keys: Integers, nearest: int, farthest: int) -> Flags:
        """Tell for which keys `mean` rests on records with no more than short gaps in them."""
        clock = self.clock
        slots = _slots_of(self.keys)
        opened = _open_periods(clock, _periods_of(self.keys))
        # A run is a stretch of one slot's records without a long gap.
        run_ends = (np.diff(opened) - 1 > clock.max_gap) | (np.diff(slots) != 0)
        run = np.concatenate([[0], run_ends.cumsum()])

        newest_record = np.searchsorted(self.keys, keys - nearest, side="right") - 1
        run_start = opened[np.searchsorted(run, run[newest_record])]
        newest_needed = _open_periods(clock, _periods_of(keys) - nearest)
        oldest_needed = _open_periods(clock, _periods_of(keys) - farthest - 1) + 1
        return np.asarray(
            (slots[newest_record] == _slots_of(keys))
            & (run_start <= np.minimum(oldest_needed, newest_needed))
            & (newest_needed - opened[newest_record] <= clock.max_gap)
            & (newest_needed <= opened[1:].max(initial=-PERIOD_RANGE))
        )


class LaggedRows(NamedTuple):
    """Some rows by their keys, and the records in which their past demand is found."""

    records: Records
    keys: Integers

    def mean(self, nearest: int, farthest: int) -> Floats:
        """The mean demand from `farthest` to `nearest` periods before each row."""
        return self.records.mean(self.keys, nearest, farthest)
