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


class RecentQuantile(GridTerm):
    """The quantile `share` of the last `count` periods, or of the last `count` same weekdays."""

    kind: Literal["recent_quantile"] = "recent_quantile"
    share: float = Field(ge=0, le=1)
    count: int = Field(ge=1, le=1000)
    same_weekday: bool

    @classmethod
    def formula(cls, clock: Clock, share: float) -> "RecentQuantile":
        """What a planner's spreadsheet orders, and every score is compared with."""
        daily = clock.per_week > 1
        return cls(share=share, count=8 if daily else 13, same_weekday=daily)

    def words(self, target: str, clock: Clock) -> str:
        name = {0.0: "lowest", 0.5: "median", 1.0: "highest"}.get(self.share)
        window = clock.words(self.count, self.count)
        if self.same_weekday:
            window = f"{self.count} same weekdays{' at this hour' * (clock.per_day > 1)}"
        return f"{name or f'{100 * self.share:.3g}% quantile'} of the last {window}"

    def on_grid(self, rows: TypedColumns, past: RowLevels) -> Floats:
        every = past.levels.clock.per_week if self.same_weekday else 1
        return past.quantile(self.share, self.count, every)


class SaleSize(GridTerm):
    """The weighted mean demand of the periods that had any."""

    kind: Literal["sale_size"] = "sale_size"

    def words(self, target: str, clock: Clock) -> str:
        return f"mean {target} when there is any"

    def on_grid(self, rows: TypedColumns, past: RowLevels) -> Floats:
        levels, span = past.levels, past.levels.spans.slow
        return ratio(
            past.at(levels.sold_sums(span)), past.at(levels.sums(np.sign(levels.sold), span))
        )


class ZeroShare(GridTerm):
    """The weighted share of recent periods that had no demand."""

    kind: Literal["zero_share"] = "zero_share"

    def words(self, target: str, clock: Clock) -> str:
        return f"recent share of periods with no {target}"

    def on_grid(self, rows: TypedColumns, past: RowLevels) -> Floats:
        levels, span = past.levels, past.levels.spans.medium
        zeros = levels.sums(levels.known * (levels.sold == 0), span)
        return ratio(past.at(zeros), past.at(levels.sums(levels.known, span)))
