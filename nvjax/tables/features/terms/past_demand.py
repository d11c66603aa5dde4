"""Lags and rolling means of demand."""

from collections.abc import Iterator
from typing import Literal, Self

from pydantic import Field, model_validator

from nvjax.core.arrays import Floats
from nvjax.tables.demand.periods import Clock
from nvjax.tables.features.sources import MIN_ROWS, Sources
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
    def propose(cls, sources: Sources) -> Iterator[Self]:
        """The newest lags allowed, the newest seasonal lags, and two rolling means."""
        clock, horizon = sources.series.clock, int(sources.options.horizon)
        if clock is None or not sources.options.past_demand:
            return

        def seasonal(cycle: int) -> int:
            return -(-horizon // cycle) * cycle

        year, lags = clock.per_year, tuple[int, ...]()
        if clock.unit == "minute":
            windows, lags = (clock.per_day, clock.per_week), (seasonal(clock.per_day),)
            lags += (seasonal(clock.per_week),)
        elif clock.per_week == 7:
            windows, lags = (7, 28), (seasonal(7), seasonal(7) + 7)
        else:
            windows, lags = (3, year) if clock.unit == "month" else (4, 13), (horizon + 2,)
        spans = [(lag, lag) for lag in sorted({horizon, horizon + 1, *lags, seasonal(year)})]
        spans += [(horizon, horizon + window - 1) for window in windows]
        longest = sources.periods_spanned - MIN_ROWS
        yield from (cls(nearest=a, farthest=b) for a, b in dict.fromkeys(spans) if b <= longest)

    @property
    def lags(self) -> tuple[int, int]:
        return self.nearest, self.farthest

    def name(self, target: str, clock: Clock | None) -> str:
        assert clock is not None
        mean = "mean " if self.nearest != self.farthest else ""
        return f"{mean}{target} {clock.words(*self.lags)} earlier"

    def values(self, inputs: TermInputs) -> Floats:
        assert inputs.past is not None
        return inputs.past.mean(*self.lags)
