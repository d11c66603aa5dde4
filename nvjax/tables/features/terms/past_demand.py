"""Lags and rolling means of demand."""

from collections.abc import Iterator
from typing import Literal, Self

from pydantic import Field, model_validator

from nvjax.core.arrays import Floats, rounded_up
from nvjax.tables.demand.periods import Clock
from nvjax.tables.features.sources import MIN_ROWS, TermSources
from nvjax.tables.features.terms.base import BaseTerm, TermInputs

# Far beyond any real lag (19 years of minutes), and far inside the range of period numbers.
MAX_LAG = 10**7


class PastDemand(BaseTerm):
    """Mean demand from `farthest` to `nearest` periods before the row: a lag if they are equal."""

    kind: Literal["past_demand"] = "past_demand"
    nearest: int = Field(ge=1)
    farthest: int = Field(le=MAX_LAG)

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.farthest < self.nearest:
            raise ValueError("farthest must be at least nearest")
        return self

    @classmethod
    def propose(cls, sources: TermSources) -> Iterator[Self]:
        """The newest lags allowed, the newest seasonal lags, and two rolling means."""
        clock = sources.table.clock
        if clock is None or not sources.options.past_demand:
            return
        horizon = int(sources.options.horizon)
        ranges = [(lag, lag) for lag in _single_lags(clock, horizon)]
        ranges += [(horizon, horizon + length - 1) for length in _mean_lengths(clock)]
        longest = sources.periods_spanned - MIN_ROWS
        for nearest, farthest in dict.fromkeys(ranges):
            if farthest <= longest:
                yield cls(nearest=nearest, farthest=farthest)

    @property
    def lags(self) -> tuple[int, int]:
        return self.nearest, self.farthest

    def name(self, target: str, clock: Clock | None) -> str:
        assert clock is not None
        lag = f"{target} {clock.words(self.nearest, self.farthest)} earlier"
        return lag if self.nearest == self.farthest else f"mean {lag}"

    def values(self, inputs: TermInputs) -> Floats:
        assert inputs.past is not None
        return inputs.past.mean(self.nearest, self.farthest)


def _single_lags(clock: Clock, horizon: int) -> list[int]:
    """The newest lags that the horizon allows, and the newest at the same point of each cycle."""
    same_time_of_day = rounded_up(horizon, clock.per_day)
    same_time_of_week = rounded_up(horizon, clock.per_week)
    same_time_of_year = rounded_up(horizon, clock.per_year)
    lags = {horizon, horizon + 1, same_time_of_year}
    if clock.unit == "minute":
        lags |= {same_time_of_day, same_time_of_week}
    elif clock.per_week == 7:
        lags |= {same_time_of_week, same_time_of_week + 7}
    else:
        lags.add(horizon + 2)
    return sorted(lags)


def _mean_lengths(clock: Clock) -> tuple[int, int]:
    """The numbers of periods in the short and in the long rolling mean."""
    if clock.unit == "minute":
        return clock.per_day, clock.per_week
    if clock.per_week == 7:
        return 7, 28
    if clock.unit == "month":
        return 3, clock.per_year
    return 4, 13
