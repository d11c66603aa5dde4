"""The start and the end of a month, and the number of its working days."""

from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from nvjax.core.arrays import Flags, Floats
from nvjax.tables.demand.periods import Clock
from nvjax.tables.features.terms.base import BaseTerm, TermInputs

MEAN_WORKING_DAYS = 365.25 / 12 * 5 / 7


class MonthEdge(BaseTerm):
    """1 in the first or the last few days of a month, when many people are paid."""

    is_indicator: ClassVar[bool] = True
    kind: Literal["month_edge"] = "month_edge"
    edge: Literal["first", "last"]
    days: int = Field(ge=1, le=31)

    def name(self, target: str, clock: Clock | None) -> str:
        return f"date is in the month's {self.edge} {self.days} days"

    def values(self, inputs: TermInputs) -> Flags:
        days = inputs.rows.dates.astype("datetime64[D]")
        moved = days + (self.days if self.edge == "last" else -self.days)
        return np.asarray(moved.astype("datetime64[M]") != days.astype("datetime64[M]"))


class WorkingDays(BaseTerm):
    """The share by which a month has more Mondays to Fridays than usual, or than a year before."""

    kind: Literal["working_days"] = "working_days"
    against: Literal["usual", "a year earlier"]

    def name(self, target: str, clock: Clock | None) -> str:
        return f"working days against {self.against} (as a share)"

    def values(self, inputs: TermInputs) -> Floats:
        months = inputs.rows.dates.astype("datetime64[M]")
        now, before = (np.busday_count(each, each + 1) for each in (months, months - 12))
        return np.asarray(now / (MEAN_WORKING_DAYS if self.against == "usual" else before) - 1)
