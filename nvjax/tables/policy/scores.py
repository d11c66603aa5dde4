"""How good a policy's orders were on rows whose demand is known."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field

from nvjax.core.arrays import Dates, Flags, Floats, Integers
from nvjax.tables.features.smoothing import ratio
from nvjax.tables.saved import Saved

# The interval of a saving treats this many runs of consecutive dates as independent: the method of
# batch means. Rows are not independent, since series share their weather and errors persist.
BATCHES = 8
# The 97.5% quantile of Student's t with `BATCHES - 1` degrees of freedom.
T_QUANTILE = 2.365
# A shortfall below this share of the demand is rounding error, and the demand counts as met.
ROUNDING = 1e-9


class StockScore(Saved):
    """Means over the rows of a simulation, for the policy and for the plain order-up-to rule.

    Attributes:
        holding_cost: The cost of the stock that is left at the end of a period.
        lost_sales: The units of demand that found no stock.
        mean_stock: The units that are left at the end of a period.
    """

    holding_cost: float
    lost_sales: float
    mean_stock: float
    formula_holding_cost: float
    formula_lost_sales: float
    formula_mean_stock: float
    formula_fill_rate: float


class Score(Saved):
    """Means over the scored rows.

    Attributes:
        rows: How many rows were scored.
        demand: Their mean demand, with returns counted as zero.
        cost: The mean cost of the policy's orders.
        featureless_cost: That of always ordering the training demand's critical quantile.
        service_level: The share of rows whose order covered all demand.
        fill_rate: The share of units demanded that the orders covered.
        formula_cost: The mean cost of ordering the critical quantile of the last 8 same weekdays,
            or of the last 13 weeks or months. None without dates, and for a policy of version 1.
        formula_saving_low: The lower end of a 95% interval for `formula_saving`, given 8 dates.
        formula_saving_high: Its upper end.
        stock: With a lead time, the figures of the stock. The formula and the featureless order are
            then order-up-to rules, on recent and on all past demand.
    """

    rows: int = Field(ge=1)
    demand: float = Field(ge=0)
    cost: float = Field(ge=0)
    featureless_cost: float = Field(ge=0)
    service_level: float
    fill_rate: float
    formula_cost: float | None = Field(default=None, ge=0)
    formula_saving_low: float | None = None
    formula_saving_high: float | None = None
    stock: StockScore | None = None

    @property
    def saving(self) -> float | None:
        """The share of the featureless cost that the policy saves; None if that cost is zero."""
        return 1 - self.cost / self.featureless_cost if self.featureless_cost else None

    @property
    def formula_saving(self) -> float | None:
        """The share of the formula's cost that the policy saves; None if it has none."""
        return 1 - self.cost / self.formula_cost if self.formula_cost else None

    @property
    def excess(self) -> float:
        """The total cost beyond that of the formula, or else of the featureless quantile."""
        plain = self.featureless_cost if self.formula_cost is None else self.formula_cost
        return self.rows * (self.cost - plain)

    def figures(self) -> dict[str, float | None]:
        """The fields and the two savings, by name."""
        figures = self.model_dump()
        stock = figures.pop("stock") or {}
        later = {name: figures.pop(name) for name in list(figures) if name.startswith("formula")}
        return (
            figures | {"saving": self.saving, "formula_saving": self.formula_saving} | later | stock
        )


def score_frame(scores: Sequence[Score], index: Any = None) -> pd.DataFrame:
    """A row of `Score.figures` for each score, with NaN for a figure that has no value."""
    frame = pd.DataFrame([each.figures() for each in scores], index=index, dtype=float)
    return frame.astype({"rows": int})


class ScoredRows(NamedTuple):
    """Rows with their demand and three orders: the policy's, the formula's and the constant one.

    `moments` orders the rows in time. `formula` is NaN where there is none. With a lead time,
    the three are the stock that was available, and the last two fields hold the orders that
    arrived. Without one, those are NaN.
    """

    moments: Integers
    demand: Floats
    orders: Floats
    formula: Floats
    featureless: Floats
    delivered: Floats
    formula_delivered: Floats

    @property
    def has_stock(self) -> bool:
        """Whether the rows come from a simulation of stock."""
        return not np.isnan(self.delivered).all()

    @property
    def dates(self) -> Dates:
        """The rows' dates, if they have any: `moments` then counts seconds."""
        return self.moments.astype("datetime64[s]")

    def where(self, rows: Flags) -> "ScoredRows":
        """Some of the rows."""
        return ScoredRows._make(each[rows] for each in self)

    def scores(
        self, groups: Integers, count: int, costs: tuple[float, float]
    ) -> list[Score | None]:
        """The score of each of `count` groups of rows, at a shortage and a holding cost."""

        def cost(orders: Floats) -> Floats:
            return np.maximum(costs[0] * (self.demand - orders), costs[1] * (orders - self.demand))

        rows, sold = np.bincount(groups, minlength=count), np.maximum(self.demand, 0)
        ours, formula = cost(self.orders), cost(self.formula)
        values = {
            "demand": sold,
            "cost": ours,
            "featureless_cost": cost(self.featureless),
            "service_level": self.orders >= self.demand - ROUNDING * np.abs(self.demand),
            "fill_rate": np.minimum(self.orders, sold),
            "formula_cost": formula,
        }
        with np.errstate(invalid="ignore", divide="ignore"):
            means = {name: np.bincount(groups, each, count) / rows for name, each in values.items()}
            means["fill_rate"] = np.nan_to_num(means["fill_rate"] / means["demand"], nan=1.0)
            saving = 1 - means["cost"] / means["formula_cost"]
            margin = T_QUANTILE * self._standard_errors(groups, count, ours, formula)
            means |= {"formula_saving_low": saving - margin, "formula_saving_high": saving + margin}

        stock = self._stock_scores(groups, count, costs[1]) if self.has_stock else None

        def score(group: int) -> Score:
            known = {name: float(x[group]) for name, x in means.items() if np.isfinite(x[group])}
            return Score(rows=int(rows[group]), stock=stock[group] if stock else None, **known)

        return [score(group) if rows[group] else None for group in range(count)]

    def _stock_scores(self, groups: Integers, count: int, holding_cost: float) -> list[StockScore]:
        def mean(values: Floats) -> Floats:
            return np.asarray(
                np.bincount(groups, values, count) / np.bincount(groups, None, count).clip(1)
            )

        means, demand = dict[str, Floats](), mean(self.demand)
        for name, available in (("", self.orders), ("formula_", self.formula)):
            left, lost = (mean(np.maximum(sign * (available - self.demand), 0)) for sign in (1, -1))
            means |= {f"{name}holding_cost": holding_cost * left, f"{name}mean_stock": left}
            means[f"{name}lost_sales"] = lost
        means["formula_fill_rate"] = 1 - ratio(means["formula_lost_sales"], demand)
        return [
            StockScore(**{name: float(x[n]) for name, x in means.items()}) for n in range(count)
        ]

    def _standard_errors(
        self, groups: Integers, count: int, ours: Floats, theirs: Floats
    ) -> Floats:
        """Those of the ratio of two total costs, by batch means; NaN with too few dates."""
        rank, distinct = pd.factorize(self.moments, sort=True)
        first, last = np.full(count, len(distinct)), np.zeros(count, np.int64)
        np.minimum.at(first, groups, rank)
        np.maximum.at(last, groups, rank)
        cells = groups * BATCHES + (rank - first[groups]) * BATCHES // (last - first + 1)[groups]
        sizes, top, bottom = (
            np.bincount(cells, each, count * BATCHES).reshape(count, BATCHES)
            for each in (None, ours, theirs)
        )
        errors = top - bottom * (top.sum(axis=1) / bottom.sum(axis=1))[:, None]
        error = errors.std(axis=1, ddof=1) / np.sqrt(BATCHES) / bottom.mean(axis=1)
        return np.where(sizes.all(axis=1), error, np.nan)

    def total(self, costs: tuple[float, float]) -> Score | None:
        """The score of all the rows; None if there are none."""
        return self.scores(np.zeros(len(self.demand), np.int64), 1, costs)[0]


def pooled(scores: Sequence[Score]) -> Score | None:
    """The score of all their rows together, without the formula; None if there are none."""
    if len(scores) <= 1:
        return scores[0] if scores else None
    rows = np.array([each.rows for each in scores])
    units = rows * np.array([each.demand for each in scores])
    weights = dict.fromkeys(("demand", "cost", "featureless_cost", "service_level"), rows)
    weights["fill_rate"] = units if units.any() else rows
    means = {
        name: float(np.average([getattr(each, name) for each in scores], weights=weight))
        for name, weight in weights.items()
    }
    return Score(rows=int(rows.sum()), stock=None, **means)
