"""What a unit too few and a unit too many cost: in all rows alike, or in each as a column says."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import Field

from nvjax.core.arrays import Flags, Floats
from nvjax.tables.amounts import (
    HOLDING_COST,
    SERVICE_LEVEL,
    SHORTAGE_COST,
    Amount,
    AmountKind,
    columns_among,
)
from nvjax.tables.errors import TableError
from nvjax.tables.saved import Saved


class RowCosts(NamedTuple):
    """The two costs of each row."""

    shortage: Floats
    holding: Floats

    @property
    def share(self) -> Floats:
        """Each row's critical quantile."""
        return self.shortage / (self.shortage + self.holding)

    def where(self, rows: Any) -> "RowCosts":
        """Those of some of the rows."""
        return RowCosts(self.shortage[rows], self.holding[rows])


class CostColumns(Saved):
    """The columns from which each row takes a cost or its service level."""

    shortage: str | None = None
    holding: str | None = None
    service_level: str | None = None

    @property
    def kinds(self) -> dict[str, AmountKind]:
        """The kind of each column that there is."""
        amounts: dict[AmountKind, Amount | None] = {
            SHORTAGE_COST: self.shortage,
            HOLDING_COST: self.holding,
            SERVICE_LEVEL: self.service_level,
        }
        return columns_among(amounts)


class Costs(Saved):
    """The costs that a policy is fitted and scored at.

    Attributes:
        shortage: The cost of each unit ordered too few.
        holding: The cost of each unit ordered too many.
        service_level: The service level that was asked for in place of the costs, if one was.
        columns: Where a column gives one of those, the number here is a typical row's.
    """

    shortage: float = Field(gt=0)
    holding: float = Field(gt=0)
    service_level: float | None = Field(default=None, gt=0, lt=1)
    columns: CostColumns = CostColumns()

    @classmethod
    def for_service_level(cls, share: float) -> Self:
        """The costs whose critical quantile is `share`, with a holding cost of 1."""
        return cls(shortage=float(share / (1 - share)), holding=1.0, service_level=float(share))

    @property
    def share(self) -> float:
        """The critical quantile: the share of periods that the cheapest order covers."""
        return self.shortage / (self.shortage + self.holding)

    @property
    def pair(self) -> tuple[float, float]:
        """The shortage cost and the holding cost."""
        return self.shortage, self.holding

    def of_rows(self, table: pd.DataFrame, needed: Flags | bool = True) -> RowCosts:
        """Each row's costs. A row that is not `needed` may lack them, and has the typical ones."""
        columns = self.columns
        if columns.service_level is None:
            shortage = SHORTAGE_COST.in_rows(columns.shortage or self.shortage, table, needed)
        else:
            levels = SERVICE_LEVEL.in_rows(columns.service_level, table, needed)
            shortage = levels / (1 - levels)
        holding = HOLDING_COST.in_rows(columns.holding or self.holding, table, needed)
        return RowCosts(
            shortage=np.nan_to_num(shortage, nan=self.shortage),
            holding=np.nan_to_num(holding, nan=self.holding),
        )

    def typical_of(self, parts: Sequence[RowCosts]) -> "Costs":
        """These costs, with the geometric mean over some rows in place of each column's number."""
        shortage = _geometric_mean(np.concatenate([part.shortage for part in parts]))
        holding = _geometric_mean(np.concatenate([part.holding for part in parts]))
        typical = {}
        if self.columns.shortage is not None:
            typical["shortage"] = shortage
        if self.columns.holding is not None:
            typical["holding"] = holding
        if self.columns.service_level is not None:
            typical["shortage"] = shortage
            typical["service_level"] = shortage / (1 + shortage)
        return self.model_copy(update=typical)

    def odds_beyond(self, rows: RowCosts) -> Floats:
        """The log-odds of each row's critical quantile, less those of the typical one."""
        return np.asarray(
            np.log(rows.shortage / rows.holding) - np.log(self.shortage / self.holding)
        )


def _geometric_mean(values: Floats) -> float:
    """Where all the values are alike, it is exactly that value."""
    return float(values[0] * np.exp(np.log(values / values[0]).mean()))


@dataclass(frozen=True, kw_only=True)
class GivenCosts:
    """The costs or the service level as a user gives them: each a number, a column or nothing."""

    shortage_cost: Amount | None = None
    holding_cost: Amount | None = None
    service_level: Amount | None = None

    def resolved(self, saved: Costs | None = None) -> Costs:
        """The costs, checked. What is not given is taken from those that a policy has `saved`."""
        shortage = self.shortage_cost
        holding = self.holding_cost
        if shortage is None and holding is None:
            if self.service_level is not None:
                return _for_service_level(SERVICE_LEVEL.checked(self.service_level), saved)
            if saved is not None:
                return saved
        if saved is not None and saved.service_level is None:
            if shortage is None:
                shortage = saved.columns.shortage or saved.shortage
            if holding is None:
                holding = saved.columns.holding or saved.holding
        if self.service_level is not None or shortage is None or holding is None:
            raise TableError("give either --shortage-cost and --holding-cost, or --service-level")
        return _for_costs(SHORTAGE_COST.checked(shortage), HOLDING_COST.checked(holding))


def _for_service_level(level: Amount, saved: Costs | None) -> Costs:
    if not isinstance(level, str):
        return Costs.for_service_level(level)
    typical = Costs.for_service_level(0.5 if saved is None else saved.share)
    return typical.model_copy(update={"columns": CostColumns(service_level=level)})


def _for_costs(shortage: Amount, holding: Amount) -> Costs:
    """A column's typical cost is 1 until its rows have been read."""
    columns = CostColumns(
        shortage=shortage if isinstance(shortage, str) else None,
        holding=holding if isinstance(holding, str) else None,
    )
    return Costs(
        shortage=1.0 if isinstance(shortage, str) else shortage,
        holding=1.0 if isinstance(holding, str) else holding,
        columns=columns,
    )
