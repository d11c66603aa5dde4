"""Each series' own costs, a shared capacity and a service level, on real demand.

The data, the split and the settings are those of `real_demand`.
"""

import warnings

import numpy as np
import pandas as pd

from benchmarks.common import HOLDING, row, table
from benchmarks.real_demand import data_sets
from nvjax.tables import TableWarning, fit_policy

SHORTAGE_COSTS = (0.5, 1.0, 2.0, 4.0, 9.0, 19.0)
# The critical quantiles of the last two of those.
SERVICE_LEVELS = {0.9: 9.0, 0.95: 19.0}
# The capacity, as a share of each date's free orders.
CAPACITY_SHARE = 0.8


class Split:
    """A table's training rows, and its held-out ones. Each series has a `margin` of its own."""

    def __init__(self, sales):
        dates = np.unique(sales["date"])
        is_later = sales["date"] >= dates[len(dates) * 3 // 4]
        names = np.unique(sales["series"])
        drawn = np.random.default_rng(0).choice(SHORTAGE_COSTS, len(names))
        self.margins = pd.DataFrame({"series": names, "margin": drawn})
        self.earlier = sales[~is_later]
        self.later = sales[is_later].merge(self.margins, how="left")
        self.demand = self.later["demand"].to_numpy(float)
        self.margin = self.later["margin"].to_numpy()

    def fit(self, **costs):
        return fit_policy(self.earlier, "demand", date="date", by="series", holdout=0, **costs)

    def orders(self, policy, **options):
        return policy.order(self.later, **options).to_numpy()

    def cost(self, orders, shortage):
        short = self.demand - orders
        return np.nansum(np.maximum(shortage * short, -HOLDING * short))

    def service_level(self, orders):
        """Of the open rows. Rossmann has a column `open`, and Yaz one called `is_closed`."""
        is_open = ~np.isnan(self.demand)
        is_open &= np.asarray(self.later.get("open", 1)) == 1
        is_open &= np.asarray(self.later.get("is_closed", 0)) == 0
        return np.mean(self.demand[is_open] <= orders[is_open] * (1 + 1e-9))


def at_fixed_costs(split):
    """The orders of a fit at each shortage cost, and the tracked ones at each service level."""
    separate = {}
    tracked = {}
    for level, shortage in SERVICE_LEVELS.items():
        policy = split.fit(service_level=level)
        tracked[level] = split.orders(policy)
        separate[shortage] = split.orders(policy, shortage_cost=shortage, holding_cost=HOLDING)
    for shortage in SHORTAGE_COSTS:
        if shortage not in separate:
            policy = split.fit(shortage_cost=shortage, holding_cost=HOLDING)
            separate[shortage] = split.orders(policy)
    return separate, tracked


def capacity_rows(split, policy):
    """The cost within a capacity, beside that of cutting all of a date's orders by one share."""
    later = split.later
    for pack in (None, 1):
        free = pd.Series(split.orders(policy, pack=pack))
        limit = CAPACITY_SHARE * free.groupby(later["date"]).transform("sum")
        ours = policy.order(later.assign(oven=limit), capacity="oven", pack=pack)
        alike = CAPACITY_SHARE * free
        passed = ours.groupby(later["date"]).transform("sum") > limit
        costs = [split.cost(orders.to_numpy(), split.margin) for orders in (free, ours, alike)]
        yield (
            pack or "none",
            costs[1] / costs[0],
            costs[2] / costs[0],
            1 - costs[1] / costs[2],
            passed.sum(),
        )


def geometric_mean(values):
    return np.exp(np.log(values).mean(axis=0))


def run():
    # Some series have no demand before the cut, or gaps after it.
    warnings.simplefilter("ignore", TableWarning)
    own_costs = {}
    services = {}
    capacities = []
    for name, sales in data_sets().items():
        split = Split(sales)
        separate, tracked = at_fixed_costs(split)
        each_own = np.select([split.margin == cost for cost in separate], list(separate.values()))
        policy = split.fit(shortage_cost="margin", holding_cost=HOLDING, join=split.margins)
        one_ratio = split.fit(shortage_cost=split.margins["margin"].mean(), holding_cost=HOLDING)
        costs = [split.cost(split.orders(each), split.margin) for each in (policy, one_ratio)]
        own_costs[name] = np.array(costs) / split.cost(each_own, split.margin)
        services[name] = [
            (
                split.service_level(separate[shortage]),
                split.service_level(tracked[level]),
                split.cost(tracked[level], shortage) / split.cost(separate[shortage], shortage),
            )
            for level, shortage in SERVICE_LEVELS.items()
        ]
        if name == "bakery":
            capacities = list(capacity_rows(split, policy))

    table("Cost over that of a separate fit at each cost.", "data", "one policy", "one mean ratio")
    own_costs["geometric mean"] = geometric_mean(list(own_costs.values()))
    for name, ratios in own_costs.items():
        row(name, *(f"{ratio:.3f}" for ratio in ratios))

    for place, level in enumerate(SERVICE_LEVELS):
        table(f"At a service level of {level:.0%}.", "data", "untracked", "tracked", "cost ratio")
        figures = {name: each[place] for name, each in services.items()}
        untracked, tracked, ratios = np.transpose(list(figures.values()))
        figures["mean"] = (untracked.mean(), tracked.mean(), geometric_mean(ratios))
        for name, (before, after, ratio) in figures.items():
            row(name, f"{before:.2%}", f"{after:.2%}", f"{ratio:.4f}")

    table(
        f"Bakery at {CAPACITY_SHARE:.0%} of the free orders. Costs are over those without a limit.",
        *("pack", "with --capacity", "all cut alike", "saving", "rows over the limit"),
    )
    for pack, ours, alike, saving, passed in capacities:
        row(pack, f"{ours:.3f}", f"{alike:.3f}", f"{saving:.1%}", passed)
