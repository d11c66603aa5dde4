"""Scoring a policy with a lead time, by simulating its stock beside that of order-up-to rules."""

from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from nvjax.core.arrays import Floats, Integers
from nvjax.tables.demand.keys import group_numbers
from nvjax.tables.errors import TableError
from nvjax.tables.features.smoothing import window_sums
from nvjax.tables.policy.contents import PolicyContents
from nvjax.tables.policy.orders.pack_sizes import Packs
from nvjax.tables.policy.orders.placing import PlacedOrders
from nvjax.tables.policy.scores import ScoredRows


class StockCells:
    """Where some rows lie in the matrices of a simulation, which are periods by series.

    A cell without a row has no demand and no cost, and nothing is ordered for it. The matrices
    start a lead time before the first row, with no stock, so that row's order is the first.
    """

    def __init__(self, periods: Integers, series: Integers, lead_time: int) -> None:
        self.cells = periods - periods.min() + lead_time, series
        self.shape = int(self.cells[0].max()) + 1, int(series.max()) + 1

    def grid(self, values: Floats, empty: float = 0.0) -> Any:
        """The matrix of the rows' values, or one for each row of `values`."""
        matrix = np.full((*values.shape[:-1], *self.shape), empty)
        matrix[..., self.cells[0], self.cells[1]] = values
        return matrix

    def rows(self, matrix: Any) -> Floats:
        """Undo `grid`."""
        return np.asarray(matrix[..., self.cells[0], self.cells[1]])


def stock_forecasts(
    policy: PolicyContents, table: pd.DataFrame, history: pd.DataFrame | None, placed: PlacedOrders
) -> Floats:
    """All that `simulated` orders from, with a column for each row of the table.

    Its rows are the target, the four of `placed.moments`, and the expected demand of each period.
    """
    assert policy.lead_time is not None
    medians = [
        PlacedOrders(policy.with_rule(r), table, history).orders for r in policy.earlier_rules
    ]
    expected = np.reshape(medians, (-1, len(table))) * policy.lead_time.demand_factor
    target = placed.orders * policy.lead_time.target_factor
    return np.asarray(np.nan_to_num([target, *placed.moments, *expected]))


def simulated(
    rows: ScoredRows,
    forecasts: Floats,
    periods: Integers,
    series: Integers,
    costs: tuple[float, float],
    packs: Packs,
) -> ScoredRows:
    """The rows, with the stock that was available to them in place of each of the three orders.

    A plain rule orders up to `n * mean + z * sqrt(n * variance)`, counting what is on its way. `n`
    counts the open periods from the order to the end of its arrival's, and `z` is the standard
    normal quantile at `b / (b + h)`.
    """
    from nvjax.learning.stock.simulation import Forecasts, PackSteps, simulate

    target, moments, expected = forecasts[:1], forecasts[1:5], forecasts[5:]
    cells = StockCells(periods, series, lead_time := len(expected))
    if len(group_numbers((periods, series), len(series))[1]) < len(series):
        raise TableError("stock is simulated from one row for each period, but a date repeats")
    demand, rounding = cells.grid(rows.demand), packs.steps and PackSteps(*packs.steps)
    covered = cells.rows(window_sums(cells.grid(np.ones(len(periods))), -lead_time, 0))
    z = NormalDist().inv_cdf(costs[0] / sum(costs))
    levels = covered * moments[::2] + z * np.sqrt(covered * moments[1::2])
    paths = [
        simulate(demand, Forecasts(cells.grid(each), cells.grid(targets)), None, rounding)
        for each, targets in ((expected, target), (0 * expected, levels))
    ]
    delivered, available = (cells.rows(np.concatenate(each)) for each in zip(*paths, strict=True))
    return ScoredRows(rows.moments, np.maximum(rows.demand, 0), *available, *delivered[:2])
