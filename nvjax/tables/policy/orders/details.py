"""What is shown beside an order, so that an odd one is seen."""

import numpy as np
from numpy.typing import ArrayLike

from nvjax.core.arrays import Floats
from nvjax.tables.columns import matching_columns
from nvjax.tables.policy.forecast.forecasting import TableForecast


def detail_columns(placed: TableForecast, stock: Floats) -> dict[str, ArrayLike]:
    """The details of the first rows of a forecast, which will have this much `stock` to sell."""
    rows = slice(len(stock))
    ladder = placed.ladder.where(rows)
    columns: dict[str, ArrayLike] = {"expected demand": ladder.mean()}
    if placed.routing.policy.date is not None:
        columns["recent sales"] = placed.values.recent_sales[rows]
    # The levels that are aimed at may well come from a column of that name.
    is_taken = matching_columns(placed.routing.table, "service level")
    name = "expected service level" if is_taken else "service level"
    columns[name] = np.where(np.isnan(stock), np.nan, ladder.share_covered(stock))
    return columns
