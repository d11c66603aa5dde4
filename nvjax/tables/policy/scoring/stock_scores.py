"""Scoring a policy with a lead time, by simulating its stock beside that of order-up-to rules."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from nvjax.core.arrays import Floats, Integers
from nvjax.learning.stock.ordering import PackSteps
from nvjax.tables.demand.grid import Cells
from nvjax.tables.demand.keys import group_numbers
from nvjax.tables.errors import TableError
from nvjax.tables.features.smoothing import window_sums
from nvjax.tables.policy.forecast.forecasting import TableForecast, forecast
from nvjax.tables.policy.scores import ScoredRows


class StockCells:
    """Where some rows lie in the matrices of a simulation, which are periods by series.

    A cell without a row has no demand and no cost, and nothing is ordered for it. The matrices
    start a lead time before the first row, with no stock, so that row's order is the first.
    """

    def __init__(self, periods: Integers, series: Integers, lead_time: int) -> None:
        self._cells = Cells(period=periods - periods.min() + lead_time, track=series)
        self._shape = int(self._cells.period.max()) + 1, int(series.max()) + 1

    def grid(self, values: Floats, empty: float = 0.0) -> Any:
        """The matrix of the rows' values, or one for each row of `values`."""
        matrix = np.full((*values.shape[:-1], *self._shape), empty)
        matrix[..., self._cells.period, self._cells.track] = values
        return matrix

    def rows(self, matrix: Any) -> Floats:
        """Undo `grid`."""
        return np.asarray(matrix)[..., self._cells.period, self._cells.track]


class StockForecasts(NamedTuple):
    """All that a simulation orders from. The last axis of each array runs over the rows.

    Attributes:
        target: The policy's target.
        expected: For each period of the lead time, the demand that the policy expects that early.
        recent_mean: It and the next three are those of `RowValues`.
    """

    target: Floats
    expected: Floats
    recent_mean: Floats
    recent_variance: Floats
    overall_mean: Floats
    overall_variance: Floats

    @classmethod
    def of(cls, at_arrival: TableForecast, rows: Integers) -> "StockForecasts":
        """Those of some rows of a forecast that was made `for_score`."""
        routing = at_arrival.routing
        lead_time = routing.policy.lead_time
        assert lead_time is not None
        expected = np.zeros((lead_time.periods, len(rows)))
        for ahead, rule in enumerate(lead_time.earlier):
            medians = forecast(routing.policy, routing.table, routing.history, rule_for_all=rule)
            expected[ahead] = medians.values.quantile[rows] * lead_time.demand_factor
        values = at_arrival.values
        return cls(
            target=values.quantile[rows] * lead_time.target_factor,
            expected=np.nan_to_num(expected),
            recent_mean=values.recent_mean[rows],
            recent_variance=values.recent_variance[rows],
            overall_mean=values.overall_mean[rows],
            overall_variance=values.overall_variance[rows],
        )

    @classmethod
    def concatenate(cls, parts: Sequence["StockForecasts"]) -> "StockForecasts":
        """The rows of all the parts."""
        columns = {name: [getattr(part, name) for part in parts] for name in cls._fields}
        return cls(**{name: np.concatenate(each, axis=-1) for name, each in columns.items()})


def simulated(
    rows: ScoredRows,
    forecasts: StockForecasts,
    periods: Integers,
    series: Integers,
    steps: PackSteps | None,
) -> ScoredRows:
    """The rows, with the stock that was available to them in place of each of the three orders.

    A plain rule orders up to `n * mean + z * sqrt(n * variance)`, counting what is on its way. `n`
    counts the open periods from the order to the end of its arrival's, and `z` is the standard
    normal quantile at `b / (b + h)`.
    """
    from nvjax.learning.stock.simulation import Forecasts, simulate

    _, distinct_cells = group_numbers((periods, series), len(series))
    if len(distinct_cells) < len(series):
        raise TableError("stock is simulated from one row for each period, but a date repeats")
    lead_time = len(forecasts.expected)
    cells = StockCells(periods, series, lead_time)
    demand = cells.grid(rows.demand)
    expected = cells.grid(forecasts.expected)

    n = cells.rows(window_sums(cells.grid(np.ones(len(periods))), -lead_time, 0))
    shares, share_of_row = np.unique(rows.costs.share, return_inverse=True)
    z = np.array([NormalDist().inv_cdf(share) for share in shares])[share_of_row]
    recent_target = n * forecasts.recent_mean + z * np.sqrt(n * forecasts.recent_variance)
    overall_target = n * forecasts.overall_mean + z * np.sqrt(n * forecasts.overall_variance)
    plain_targets = cells.grid(np.stack([recent_target, overall_target]))

    if steps is not None:
        steps = steps._replace(size=cells.grid(steps.size, empty=1.0))
    our_target = cells.grid(forecasts.target[None])
    ours = simulate(demand, Forecasts(expected, our_target), None, steps)
    plain = simulate(demand, Forecasts(0 * expected, plain_targets), None, steps)
    (our_stock,) = cells.rows(ours.available)
    (our_deliveries,) = cells.rows(ours.delivered)
    formula_stock, featureless_stock = cells.rows(plain.available)
    formula_deliveries, _ = cells.rows(plain.delivered)
    return rows._replace(
        demand=np.maximum(rows.demand, 0),
        orders=our_stock,
        formula=formula_stock,
        featureless=featureless_stock,
        delivered=our_deliveries,
        formula_delivered=formula_deliveries,
    )
