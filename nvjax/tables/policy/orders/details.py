"""What is shown beside an order, so that an odd one is seen."""

import numpy as np
from numpy.typing import ArrayLike

from nvjax.core.arrays import Floats
from nvjax.tables.policy.forecast.forecasting import TableForecast


def detail_columns(placed: TableForecast, stock: Floats) -> dict[str, ArrayLike]:
    """The details of the first rows of a forecast, which will have this much `stock` to sell."""
    rows = slice(len(stock))
    ladder = placed.ladder.where(rows)
    columns: dict[str, ArrayLike] = {"expected demand": ladder.mean()}
    if placed.routing.policy.date is not None:
        columns["recent sales"] = placed.values.recent_sales[rows]
    columns["service level"] = np.where(np.isnan(stock), np.nan, ladder.share_covered(stock))
    return columns
