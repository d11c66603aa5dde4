"""The start and the end of a month, and the number of its working days."""

from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from nvjax.core.arrays import Dates, Flags, Floats, Integers
from nvjax.tables.demand.periods import Clock
from nvjax.tables.features.terms.base import BaseTerm, TermInputs

# Five in seven of the days of an average month.
MEAN_WORKING_DAYS = 365.25 / 12 * 5 / 7


class MonthEdge(BaseTerm):
    """1 in the first or the last few days of a month, when many people are paid."""

    is_indicator: ClassVar[bool] = True
    kind: Literal["month_edge"] = "month_edge"
    edge: Literal["first", "last"]
    days: int = Field(ge=1, le=31)

    def name(self, target: str, clock: Clock | None) -> str:
        return f"date is in the month's {self.edge} {self.days} days"

    def short_name(self, target: str, clock: Clock | None) -> str:
        return f"in the month's {self.edge} {self.days} days"

    def values(self, inputs: TermInputs) -> Flags:
        dates = inputs.rows.dates.astype("datetime64[D]")
        # A date is near the edge if moving it by that many days takes it into another month.
        moved = dates + self.days if self.edge == "last" else dates - self.days
        return np.asarray(moved.astype("datetime64[M]") != dates.astype("datetime64[M]"))


class WorkingDays(BaseTerm):
    """The share by which a month has more Mondays to Fridays than usual, or than a year before."""

    kind: Literal["working_days"] = "working_days"
    against: Literal["usual", "a year earlier"]

    def name(self, target: str, clock: Clock | None) -> str:
        return f"working days against {self.against} (as a share)"

    def values(self, inputs: TermInputs) -> Floats:
        months = inputs.rows.dates.astype("datetime64[M]")
        working_days = _working_days(months)
        if self.against == "usual":
            return np.asarray(working_days / MEAN_WORKING_DAYS - 1)
        return np.asarray(working_days / _working_days(months - 12) - 1)


def _working_days(months: Dates) -> Integers:
    """The number of Mondays to Fridays in each month."""
    return np.asarray(np.busday_count(months, months + 1))
