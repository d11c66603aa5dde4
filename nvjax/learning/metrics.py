"""How good a set of orders is, and how well a support matches the true one."""

from typing import Any

import numpy as np

from nvjax.core.arrays import Floats
from nvjax.core.checks import finite_array, positive_number, row_vector, row_weights
from nvjax.core.losses import critical_quantile, pinball_loss
from nvjax.core.problem import normalised

# A shortfall below this share of mean demand is rounding error, and the demand counts as met.
MET = 1e-9


def _aligned(demand: Any, orders: Any, sample_weight: Any) -> tuple[Floats, Floats, Floats]:
    demand = np.atleast_1d(finite_array("demand", demand))
    rows = len(demand)
    if rows == 0:
        raise ValueError("demand has no rows.")
    if np.ndim(orders) == 0:
        orders = np.full(rows, orders)
    weight = np.ones(rows) if sample_weight is None else row_weights(sample_weight, rows, "demand")
    demand, orders = (
        row_vector("demand", demand, rows),
        row_vector("orders", orders, rows, "demand"),
    )
    return demand, orders, normalised(weight)


def mean_cost(
    demand: Any, orders: Any, shortage_cost: float, holding_cost: float, sample_weight: Any = None
) -> float:
    """The mean newsvendor cost of `orders`, one for each row or one for all."""
    demand, orders, weight = _aligned(demand, orders, sample_weight)
    return float(weight @ pinball_loss(demand - orders, shortage_cost, holding_cost))


def service_level(demand: Any, orders: Any, sample_weight: Any = None) -> float:
    """The share of rows in which the order covers all demand."""
    demand, orders, weight = _aligned(demand, orders, sample_weight)
    return float(np.average(orders >= demand - MET * (weight @ np.abs(demand)), weights=weight))


def fill_rate(demand: Any, orders: Any, sample_weight: Any = None) -> float:
    """The share of all units demanded that the orders cover; 1 if there is no demand."""
    demand, orders, weight = _aligned(demand, orders, sample_weight)
    demand = np.maximum(demand, 0.0)
    total = weight @ demand
    return float(weight @ np.clip(orders, 0.0, demand) / total) if total > 0 else 1.0


def featureless_order(
    demand: Any, shortage_cost: float, holding_cost: float, sample_weight: Any = None
) -> float:
    """The best constant order: the `shortage / (shortage + holding)` quantile of `demand`."""
    demand, _, weight = _aligned(demand, 0.0, sample_weight)
    shortage = positive_number("shortage_cost", shortage_cost)
    holding = positive_number("holding_cost", holding_cost)
    return float(critical_quantile(demand, weight, shortage, holding))


def relative_cost(
    demand: Any,
    orders: Any,
    shortage_cost: float,
    holding_cost: float,
    sample_weight: Any = None,
    *,
    past_demand: Any = None,
) -> float:
    """The mean cost of `orders` divided by that of the featureless quantile; below 1 is a saving.

    The quantile is that of `past_demand`. Without it, it is that of `demand` itself, which no
    planner could have known in advance. If the quantile costs nothing, the ratio is 1 when the
    orders cost nothing either, and otherwise infinite.
    """
    costs = shortage_cost, holding_cost
    if past_demand is None:
        plain = featureless_order(demand, *costs, sample_weight)
    else:
        plain = featureless_order(past_demand, *costs)
    cost, baseline = (mean_cost(demand, each, *costs, sample_weight) for each in (orders, plain))
    return cost / baseline if baseline > 0 else (np.inf if cost > 0 else 1.0)


def _share_outside(features: Any, others: Any) -> float:
    own, other = (
        np.flatnonzero(each) if each.dtype == bool else np.unique(each)
        for each in (np.asarray(list(features)), np.asarray(list(others)))
    )
    return float(np.isin(own, other, invert=True).mean()) if own.size else 0.0


def false_discovery_proportion(support: Any, true_support: Any) -> float:
    """FDP: the share of `support` outside `true_support`, as indices or masks; 0 if it is empty."""
    return _share_outside(support, true_support)


def non_discovery_proportion(support: Any, true_support: Any) -> float:
    """NDP: the share of `true_support` outside `support`, as indices or masks; 0 if it is empty."""
    return _share_outside(true_support, support)
