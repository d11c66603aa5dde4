"""A linear trend over the training dates."""

from collections.abc import Iterator
from typing import Literal, Self

import numpy as np
from pydantic import NaiveDatetime, model_validator

from nvjax.core.arrays import Floats
from nvjax.tables.demand.periods import Clock
from nvjax.tables.features.sources import DAYS_FOR_TREND, TermSources
from nvjax.tables.features.terms.base import BaseTerm, TermInputs

SECONDS_A_YEAR = 365.25 * 86400


class Trend(BaseTerm):
    """Years since `start`. It stops at `end`, so that an old policy's orders cannot run away."""

    kind: Literal["trend"] = "trend"
    start: NaiveDatetime
    end: NaiveDatetime

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.end <= self.start:
            raise ValueError("a trend must end after it starts")
        return self

    @classmethod
    def propose(cls, sources: TermSources) -> Iterator[Self]:
        if sources.days_spanned >= DAYS_FOR_TREND:
            dates = sources.table.rows.dates
            yield cls(start=dates.min().item(), end=dates.max().item())

    def name(self, target: str, clock: Clock | None) -> str:
        return f"years since {self.start.date()}"

    def values(self, inputs: TermInputs) -> Floats:
        start = np.datetime64(self.start, "s").astype(np.int64)
        end = np.datetime64(self.end, "s").astype(np.int64)
        dates = inputs.rows.dates.astype(np.int64)
        seconds = np.clip(dates, start, end) - start
        return np.asarray(seconds / SECONDS_A_YEAR)
