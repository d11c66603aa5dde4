"""What one-off sales in the history add to the cost of the ordinary orders, on real demand.

The data, the split and the settings are those of `real_demand`. Bulk sales are added in all
periods, and both fits are scored on the held-out rows that have none.
"""

import numpy as np

import nvjax
from benchmarks.common import HOLDING, SHORTAGE, row, table
from benchmarks.real_demand import data_sets, ours

# One in so many of the cells with a sale gets this many times its series' mean on top.
ONE_IN = 300
TIMES_MEAN = 20


def bulk_amounts(sales, seed=0):
    """What is added to each row's demand."""
    is_drawn = np.random.default_rng(seed).random(len(sales)) < 1 / ONE_IN
    mean = sales.groupby("series")["demand"].transform("mean")
    return np.where(is_drawn & (sales["demand"] > 0), TIMES_MEAN * mean, 0.0)


def cost_ratio(sales, shortage=SHORTAGE):
    """The held-out cost with bulk sales, over that without."""
    dates = np.unique(sales["date"])
    later = (sales["date"] >= dates[len(dates) * 3 // 4]).to_numpy()
    bulk = bulk_amounts(sales)
    demand = sales["demand"].to_numpy(float)[later]
    scored = ~np.isnan(demand) & (bulk[later] == 0)

    def cost(history):
        _, orders = ours(history, later, shortage)
        return nvjax.mean_cost(demand[scored], orders[scored], shortage, HOLDING)

    return cost(sales.assign(demand=sales["demand"] + bulk)) / cost(sales)


def run():
    table(
        f"With a bulk sale in one selling cell of {ONE_IN}, at a shortage cost of {SHORTAGE:g}.",
        *("data", "cost over the clean table's"),
    )
    ratios = []
    for name, sales in data_sets().items():
        ratios.append(cost_ratio(sales))
        row(name, f"{ratios[-1]:.3f}")
    row("geometric mean", f"{np.exp(np.log(ratios).mean()):.3f}")
