"""The recent demand that a rule of format version 1 holds, and how its lags are looked up.

Where a period has several rows, such as one for each hour, a slot is the value that tells them
apart. Each slot has its own past.
"""

from typing import NamedTuple, Self

import numpy as np
from pydantic import NaiveDatetime, model_validator

from nvjax.core.arrays import Flags, Floats, Integers
from nvjax.tables.demand.periods import PERIOD_RANGE, Clock
from nvjax.tables.saved import Saved


class History(Saved):
    """The last of the training demand, as far back as a rule's lags reach.

    Attributes:
        dates: A date in each record's period.
        demand: Each record's demand.
        slots: Each record's value in the recipe's `slot` column; empty if there is none.
    """

    dates: tuple[NaiveDatetime, ...] = ()
    demand: tuple[float, ...] = ()
    slots: tuple[str, ...] = ()

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        if len(self.demand) != len(self.dates) or len(self.slots) not in (0, len(self.dates)):
            raise ValueError("dates, demand and slots must be equally long")
        return self


def record_keys(slots: Integers, periods: Integers) -> Integers:
    """Pack slot numbers and periods into integers that sort by slot and then by period."""
    return slots * PERIOD_RANGE + PERIOD_RANGE // 2 + periods


def _key_slots(keys: Integers) -> Integers:
    """Unpack the slot numbers of `record_keys`."""
    return keys // PERIOD_RANGE


def _key_periods(keys: Integers) -> Integers:
    """Unpack the periods of `record_keys`."""
    return keys % PERIOD_RANGE - PERIOD_RANGE // 2


class Records(NamedTuple):
    """One demand for each slot and period that has any, sorted by key."""

    clock: Clock
    keys: Integers
    demand: Floats

    @classmethod
    def merge(cls, clock: Clock, sources: list[tuple[Integers, Floats]]) -> "Records":
        """Average each source's rows by key. Where sources overlap, the later one counts."""
        # A record of zero in a slot of its own sorts first, so every search lands on something.
        all_keys, all_means = [np.array([-PERIOD_RANGE // 2])], [np.zeros(1)]
        for keys, demand in reversed(sources):
            # Summing in order of size gives the same bits for every order of the rows.
            order = np.argsort(demand)[: np.count_nonzero(~np.isnan(demand))]
            distinct, group = np.unique(keys[order], return_inverse=True)
            all_keys.append(distinct)
            all_means.append(np.bincount(group, demand[order]) / np.bincount(group))
        keys, first = np.unique(np.concatenate(all_keys), return_index=True)
        return cls(clock, keys, np.concatenate(all_means)[first])

    @property
    def last_period(self) -> int | None:
        """The newest period with any demand."""
        return int(_key_periods(self.keys[1:]).max()) if len(self.keys) > 1 else None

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
        same_slot = _key_slots(self.keys[stop - 1]) == _key_slots(distinct)
        older = np.where(same_slot, self.demand[stop - 1], 0.0)
        return np.where(stop > start, sums / np.maximum(stop - start, 1), older)[rows]

    def covers(self, keys: Integers, nearest: int, farthest: int) -> Flags:
        """Tell for which keys `mean` rests on records with no more than short gaps in them."""
        opened, slots = self.clock.opened(_key_periods(self.keys)), _key_slots(self.keys)
        breaks = (np.diff(opened) - 1 > self.clock.max_gap) | (np.diff(slots) != 0)
        run = np.concatenate([[0], breaks.cumsum()])
        newest = np.searchsorted(self.keys, keys - nearest, side="right") - 1
        needed = self.clock.opened(_key_periods(keys) - nearest)
        oldest = np.minimum(self.clock.opened(_key_periods(keys) - farthest - 1) + 1, needed)
        return np.asarray(
            (slots[newest] == _key_slots(keys))
            & (opened[np.searchsorted(run, run[newest])] <= oldest)
            & (needed - opened[newest] <= self.clock.max_gap)
            & (needed <= opened[1:].max(initial=-PERIOD_RANGE))
        )


class LaggedRows(NamedTuple):
    """Some rows by their keys, and the records in which their past demand is found."""

    records: Records
    keys: Integers

    def mean(self, nearest: int, farthest: int) -> Floats:
        """The mean demand from `farthest` to `nearest` periods before each row."""
        return self.records.mean(self.keys, nearest, farthest)
