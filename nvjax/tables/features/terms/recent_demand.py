"""Quantiles of the last few demands, and the two terms that describe intermittent demand."""

from typing import Literal

import numpy as np
from pydantic import Field

from nvjax.core.arrays import Floats
from nvjax.tables.columns import TypedColumns
from nvjax.tables.demand.periods import Clock
from nvjax.tables.features.row_levels import RowLevels
from nvjax.tables.features.smoothing import ratio
from nvjax.tables.features.terms.base import GridTerm

# The quantiles that have a word of their own.
QUANTILE_NAMES = {0.0: "lowest", 0.5: "median", 1.0: "highest"}


class RecentQuantile(GridTerm):
    """The quantile `share` of the last `count` periods, or of the last `count` same weekdays."""

    kind: Literal["recent_quantile"] = "recent_quantile"
    share: float = Field(ge=0, le=1)
    count: int = Field(ge=1, le=1000)
    same_weekday: bool

    @classmethod
    def formula(cls, clock: Clock, share: float) -> "RecentQuantile":
        """What a planner's spreadsheet orders, and every score is compared with."""
        if clock.per_week > 1:
            return cls(share=share, count=8, same_weekday=True)
        return cls(share=share, count=13, same_weekday=False)

    def words(self, target: str, clock: Clock) -> str:
        name = QUANTILE_NAMES.get(self.share, f"{100 * self.share:.3g}% quantile")
        if not self.same_weekday:
            periods = clock.words(self.count, self.count)
        elif clock.per_day > 1:
            periods = f"{self.count} same weekdays at this hour"
        else:
            periods = f"{self.count} same weekdays"
        return f"{name} of the last {periods}"

    def on_grid(self, rows: TypedColumns, past: RowLevels) -> Floats:
        return self.at_shares(past, np.full(len(rows.table), self.share))

    def at_shares(self, past: RowLevels, shares: Floats) -> Floats:
        """Its values if each row had its own share."""
        every = past.levels.clock.per_week if self.same_weekday else 1
        return past.quantile(shares, self.count, every)


class SaleSize(GridTerm):
    """The weighted mean demand of the periods that had any."""

    kind: Literal["sale_size"] = "sale_size"

    def words(self, target: str, clock: Clock) -> str:
        return f"mean {target} when there is any"

    def on_grid(self, rows: TypedColumns, past: RowLevels) -> Floats:
        levels = past.levels
        span = levels.spans.slow
        sold = past.at(levels.sold_sums(span))
        periods_with_sales = past.at(levels.sums(np.sign(levels.sold), span))
        return ratio(sold, periods_with_sales)


class ZeroShare(GridTerm):
    """The weighted share of recent periods that had no demand."""

    kind: Literal["zero_share"] = "zero_share"

    def words(self, target: str, clock: Clock) -> str:
        return f"recent share of periods with no {target}"

    def on_grid(self, rows: TypedColumns, past: RowLevels) -> Floats:
        levels = past.levels
        span = levels.spans.medium
        is_zero = levels.known * (levels.sold == 0)
        zero_periods = past.at(levels.sums(is_zero, span))
        known_periods = past.at(levels.sums(levels.known, span))
        return ratio(zero_periods, known_periods)
