"""How good a policy's orders were on rows whose demand is known."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field

from nvjax.core.arrays import Dates, Flags, Floats, Integers
from nvjax.core.service import is_met
from nvjax.tables.features.smoothing import ratio
from nvjax.tables.policy.costs import RowCosts
from nvjax.tables.saved import Saved

# The interval of a saving treats this many runs of consecutive dates as independent: the method of
# batch means. Rows are not independent, since series share their weather and errors persist.
BATCHES = 8
# The 97.5% quantile of Student's t with `BATCHES - 1` degrees of freedom.
T_QUANTILE = 2.365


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
        formula_cost: The mean cost of the formula's orders. None without dates, and for a policy
            that began as version 1.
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
        of_formula = [name for name in figures if name.startswith("formula")]
        formula = {name: figures.pop(name) for name in of_formula}
        savings = {"saving": self.saving, "formula_saving": self.formula_saving}
        return figures | savings | formula | stock


def score_frame(scores: Sequence[Score], index: Any = None) -> pd.DataFrame:
    """A row of `Score.figures` for each score, with NaN for a figure that has no value."""
    frame = pd.DataFrame([each.figures() for each in scores], index=index, dtype=float)
    return frame.astype({"rows": int})


class ScoredRows(NamedTuple):
    """Rows with their demand and three orders: the policy's, the formula's and the constant one.

    Attributes:
        times: They put the rows in order. They are the seconds of the dates, if there are any.
        orders: With a lead time, it and the next two are the stock that was available.
        formula: NaN where there is none.
        delivered: With a lead time, the policy's order that arrived; otherwise NaN.
        formula_delivered: The formula's, likewise.
        shortage_cost: It and `holding_cost` are each row's own.
    """

    times: Integers
    demand: Floats
    orders: Floats
    formula: Floats
    featureless: Floats
    delivered: Floats
    formula_delivered: Floats
    shortage_cost: Floats
    holding_cost: Floats

    @classmethod
    def concatenate(cls, parts: Sequence["ScoredRows"]) -> "ScoredRows":
        """The rows of all the parts."""
        columns = {name: [getattr(part, name) for part in parts] for name in cls._fields}
        return cls(**{name: np.concatenate(each) for name, each in columns.items()})

    @property
    def has_stock(self) -> bool:
        """Whether the rows come from a simulation of stock."""
        return not np.isnan(self.delivered).all()

    @property
    def dates(self) -> Dates:
        """The rows' dates, if they have any."""
        return self.times.astype("datetime64[s]")

    def where(self, rows: Flags) -> "ScoredRows":
        """Some of the rows."""
        return ScoredRows._make(each[rows] for each in self)

    @property
    def costs(self) -> RowCosts:
        """The rows' costs."""
        return RowCosts(self.shortage_cost, self.holding_cost)

    def scores(self, groups: Integers, count: int) -> list[Score | None]:
        """The score of each of `count` groups of rows."""

        def cost(orders: Floats) -> Floats:
            shortage = self.shortage_cost * (self.demand - orders)
            return np.maximum(shortage, self.holding_cost * (orders - self.demand))

        rows = np.bincount(groups, minlength=count)
        sold = np.maximum(self.demand, 0)
        our_cost = cost(self.orders)
        formula_cost = cost(self.formula)

        def mean(values: Floats) -> Floats:
            return np.asarray(np.bincount(groups, values, count) / rows)

        with np.errstate(invalid="ignore", divide="ignore"):
            saving = 1 - mean(our_cost) / mean(formula_cost)
            margin = T_QUANTILE * self._standard_errors(groups, count, our_cost, formula_cost)
            covered = mean(np.minimum(self.orders, sold))
            figures = {
                "demand": mean(sold),
                "cost": mean(our_cost),
                "featureless_cost": mean(cost(self.featureless)),
                "service_level": mean(is_met(self.demand, self.orders)),
                "fill_rate": np.nan_to_num(covered / mean(sold), nan=1.0),
                "formula_cost": mean(formula_cost),
                "formula_saving_low": saving - margin,
                "formula_saving_high": saving + margin,
            }
        stock = self._stock_scores(groups, count) if self.has_stock else None

        def score(group: int) -> Score:
            own = {name: float(values[group]) for name, values in figures.items()}
            known = {name: value for name, value in own.items() if math.isfinite(value)}
            return Score(rows=int(rows[group]), stock=stock[group] if stock else None, **known)

        return [score(group) if rows[group] else None for group in range(count)]

    def _stock_scores(self, groups: Integers, count: int) -> list[StockScore]:
        rows = np.bincount(groups, minlength=count).clip(1)

        def mean(values: Floats) -> Floats:
            return np.asarray(np.bincount(groups, values, count) / rows)

        left = np.maximum(self.orders - self.demand, 0)
        lost = mean(np.maximum(self.demand - self.orders, 0))
        formula_left = np.maximum(self.formula - self.demand, 0)
        formula_lost = mean(np.maximum(self.demand - self.formula, 0))
        formula_fill_rate = 1 - ratio(formula_lost, mean(self.demand))
        figures = {
            "holding_cost": mean(self.holding_cost * left),
            "lost_sales": lost,
            "mean_stock": mean(left),
            "formula_holding_cost": mean(self.holding_cost * formula_left),
            "formula_lost_sales": formula_lost,
            "formula_mean_stock": mean(formula_left),
            "formula_fill_rate": formula_fill_rate,
        }
        return [
            StockScore(**{name: float(values[group]) for name, values in figures.items()})
            for group in range(count)
        ]

    def _batch_numbers(self, groups: Integers, count: int) -> Integers:
        """Cut each group's span of dates into `BATCHES` runs, and give the run of each row."""
        rank, distinct = pd.factorize(self.times, sort=True)
        first = np.full(count, len(distinct))
        last = np.zeros(count, np.int64)
        np.minimum.at(first, groups, rank)
        np.maximum.at(last, groups, rank)
        return np.asarray((rank - first[groups]) * BATCHES // (last - first + 1)[groups])

    def _standard_errors(
        self, groups: Integers, count: int, ours: Floats, theirs: Floats
    ) -> Floats:
        """Those of the ratio of two total costs, by batch means; NaN with too few dates."""
        cells = groups * BATCHES + self._batch_numbers(groups, count)

        def batch_sums(values: Floats | None) -> Any:
            return np.bincount(cells, values, count * BATCHES).reshape(count, BATCHES)

        our_sums = batch_sums(ours)
        their_sums = batch_sums(theirs)
        overall_ratio = our_sums.sum(axis=1) / their_sums.sum(axis=1)
        deviations = our_sums - their_sums * overall_ratio[:, None]
        error = deviations.std(axis=1, ddof=1) / np.sqrt(BATCHES) / their_sums.mean(axis=1)
        has_every_batch = batch_sums(None).all(axis=1)
        return np.where(has_every_batch, error, np.nan)

    def total(self) -> Score | None:
        """The score of all the rows; None if there are none."""
        return self.scores(np.zeros(len(self.demand), np.int64), 1)[0]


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
