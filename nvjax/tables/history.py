"""Past demand by date: the series' periods, look-ups in them, and a tail that can be saved."""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, NaiveDatetime, model_validator

from nvjax.tables.columns import Dates, Flags, Floats, Integers

MINUTES_A_DAY = 1440
# Dates count as evenly spaced if this share of their gaps are multiples of the usual gap.
REGULAR_SHARE = 0.8
# A weekday without rows counts as closed only once it has been absent this many times.
WEEKS_TO_SEE_CLOSURE = 3
# A closure over a holiday, up to this many periods, is bridged in every series.
SHORT_GAP = 3
# So are the gaps that are usual in the series: those up to this quantile.
USUAL_GAP_QUANTILE = 0.95
# Sorts records by slot and then by period in one integer; 10,000 years are 2^33 minutes.
_SLOT_STRIDE = 2**40
_NUMPY_UNIT = {"minute": "datetime64[m]", "day": "datetime64[D]", "month": "datetime64[M]"}


class Saved(BaseModel):
    """A part of the policy file: immutable, with no unknown field, coercion, NaN or infinity."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)


class Clock(Saved):
    """How dates map to numbered periods, in which lags and the horizon are counted.

    Attributes:
        unit: What `step` counts.
        step: The length of a period: a week is 7 days, an hour 60 minutes.
        origin: A moment in period 0.
        closed: The periods of each week, counted from period 0, that never have a row.
        max_gap: The most open periods in a row without demand that a look-up may bridge.
    """

    unit: Literal["minute", "day", "month"]
    step: int = Field(ge=1, le=MINUTES_A_DAY)
    origin: NaiveDatetime
    closed: tuple[int, ...] = ()
    max_gap: int = Field(default=SHORT_GAP, ge=0, lt=_SLOT_STRIDE // 4)

    @model_validator(mode="after")
    def _check_closed(self) -> Self:
        if not set(self.closed) < set(range(self.per_week)):
            raise ValueError("closed must list some, but not all, of the periods of a week")
        return self

    @property
    def per_week(self) -> int:
        """The number of periods in a week, or 1 if they are longer than a day."""
        if self.unit == "minute":
            return 7 * MINUTES_A_DAY // self.step
        return 7 if (self.unit, self.step) == ("day", 1) else 1

    def periods(self, dates: Dates) -> Integers:
        """Number each date's period."""
        ticks = (dates.astype(_NUMPY_UNIT[self.unit]) - self._zero).astype(np.int64)
        # Rounding keeps a weekly row in its week when a holiday moves it by a day or two.
        return (ticks + (self.step // 2 if self.unit == "day" else 0)) // self.step

    def dates(self, periods: Integers) -> Dates:
        """Give a date in each period."""
        return np.asarray(self._zero + periods * self.step)

    def opened(self, periods: Integers) -> Integers:
        """Count the open periods from period 0 up to and including each of `periods`."""
        is_open = np.ones(self.per_week, dtype=np.int64)
        is_open[list(self.closed)] = 0
        weeks, phase = np.divmod(periods, self.per_week)
        return np.asarray(weeks * is_open.sum() + is_open.cumsum()[phase])

    def words(self, nearest: int, farthest: int) -> str:
        """Put a number or a range of periods into words, such as "1 to 7 days"."""
        unit, size = str(self.unit), self.step
        for small, many, large in (("minute", 60, "hour"), ("day", 7, "week")):
            if unit == small and size % many == 0:
                unit, size = large, size // many
        start = f"{nearest * size} to " if nearest != farthest else ""
        return f"{start}{farthest * size} {unit}{'s' * (farthest * size != 1)}"

    @property
    def _zero(self) -> Dates:
        return np.array(self.origin, dtype="datetime64[s]").astype(_NUMPY_UNIT[self.unit])


def learn_clock(dates: Dates) -> Clock:
    """Find the spacing of a series' dates. Dates with no even spacing are counted in days."""
    dates = np.unique(dates)
    minutes, days, months = (
        np.diff(np.unique(dates.astype(unit))).astype(np.int64) for unit in _NUMPY_UNIT.values()
    )
    unit: Literal["minute", "day", "month"] = "day"
    step = 1
    if (usual := _even_step(minutes)) and usual < MINUTES_A_DAY and MINUTES_A_DAY % usual == 0:
        unit, step = "minute", usual
    elif len(days) and len(months) == len(days) and np.median(days) > 28:
        unit, step = "month", _even_step(months) or 1
    elif (usual := _even_step(days)) in (7, 14, 28):
        step = usual
    clock = Clock(unit=unit, step=step, origin=dates[0].item())
    periods = np.unique(clock.periods(dates))
    if periods[-1] >= WEEKS_TO_SEE_CLOSURE * clock.per_week:
        closed = np.setdiff1d(np.arange(clock.per_week), periods % clock.per_week)
        clock = clock.model_copy(update={"closed": tuple(closed.tolist())})
    gaps = np.diff(clock.opened(periods), prepend=0) - 1
    usual_gap = int(np.quantile(gaps, USUAL_GAP_QUANTILE, method="lower"))
    return clock.model_copy(update={"max_gap": max(SHORT_GAP, usual_gap)})


def _even_step(gaps: Integers) -> int:
    """Return the usual gap if most gaps are multiples of it, and otherwise 0."""
    if not len(gaps):
        return 0
    usual = int(np.sort(gaps)[(len(gaps) - 1) // 2])
    return usual if np.mean(gaps % usual == 0) >= REGULAR_SHARE else 0


class History(Saved):
    """Recent demand, small enough to save with a policy. `Recipe.tail` makes one.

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
    return slots * _SLOT_STRIDE + _SLOT_STRIDE // 2 + periods


def key_slots(keys: Integers) -> Integers:
    """Unpack the slot numbers of `record_keys`."""
    return keys // _SLOT_STRIDE


def key_periods(keys: Integers) -> Integers:
    """Unpack the periods of `record_keys`."""
    return keys % _SLOT_STRIDE - _SLOT_STRIDE // 2


@dataclass(frozen=True)
class Records:
    """One demand for each slot and period that has any, sorted by key."""

    clock: Clock
    keys: Integers
    demand: Floats

    @classmethod
    def merge(cls, clock: Clock, sources: list[tuple[Integers, Floats]]) -> "Records":
        """Average each source's rows by key. Where sources overlap, the later one counts."""
        # A record of zero in a slot of its own sorts first, so every search lands on something.
        all_keys, all_means = [np.array([-_SLOT_STRIDE // 2])], [np.zeros(1)]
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
        return int(key_periods(self.keys[1:]).max()) if len(self.keys) > 1 else None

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
        same_slot = key_slots(self.keys[stop - 1]) == key_slots(distinct)
        older = np.where(same_slot, self.demand[stop - 1], 0.0)
        return np.where(stop > start, sums / np.maximum(stop - start, 1), older)[rows]

    def covers(self, keys: Integers, nearest: int, farthest: int) -> Flags:
        """Tell for which keys `mean` rests on records with no more than short gaps in them."""
        opened, slots = self.clock.opened(key_periods(self.keys)), key_slots(self.keys)
        breaks = (np.diff(opened) - 1 > self.clock.max_gap) | (np.diff(slots) != 0)
        run = np.concatenate([[0], breaks.cumsum()])
        newest = np.searchsorted(self.keys, keys - nearest, side="right") - 1
        needed = self.clock.opened(key_periods(keys) - nearest)
        oldest = np.minimum(self.clock.opened(key_periods(keys) - farthest - 1) + 1, needed)
        return np.asarray(
            (slots[newest] == key_slots(keys))
            & (opened[np.searchsorted(run, run[newest])] <= oldest)
            & (needed - opened[newest] <= self.clock.max_gap)
            & (needed <= opened[1:].max(initial=-_SLOT_STRIDE))
        )

    def recent(self, reach: int) -> Flags:
        """Mark the records that periods after the last can need, looking `reach` periods back."""
        recent = key_periods(self.keys) > (self.last_period or 0) - reach
        slots = key_slots(self.keys)
        # One older record a slot stands in when the oldest period needed falls in a gap.
        recent[:-1] |= recent[1:] | (slots[:-1] != slots[1:])
        recent[-1], recent[0] = True, False
        return recent
