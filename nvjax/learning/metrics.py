"""How good a set of orders is, and how well a support matches the true one.

Each metric gives a float. Under `jit`, `vmap` or `grad` it gives a scalar of the traced dtype,
which is NaN where an eager call would raise an error.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from nvjax.core.checks import finite_array, positive_number, row_vector, row_weights
from nvjax.core.design import EMPTY
from nvjax.core.losses import critical_quantile, pinball_loss
from nvjax.core.problem import normalised
from nvjax.core.runtime.precision import array_module, dot, is_traced, nan_unless, traced_dtype

# A shortfall below this share of mean demand is rounding error, and the demand counts as met.
MET = 1e-9


def _aligned(demand: Any, orders: Any, sample_weight: Any, *others: Any) -> tuple[Any, Any, Any]:
    """Demand, orders and weights that sum to one; in JAX if these or the `others` are traced."""
    xp = jnp if is_traced((demand, orders, sample_weight, others)) else np
    demand, orders, sample_weight = (
        jnp.asarray(each) if is_traced(each) else each for each in (demand, orders, sample_weight)
    )
    demand = demand if is_traced(demand) else finite_array("demand", demand)
    demand = array_module(demand).atleast_1d(demand)
    rows = len(demand)
    if rows == 0:
        raise ValueError("demand has no rows.")
    if np.ndim(orders) == 0:
        orders = array_module(orders).full(rows, orders)
    weight = np.ones(rows) if sample_weight is None else row_weights(sample_weight, rows, "demand")
    parts = row_vector("demand", demand, rows), row_vector("orders", orders, rows, "demand"), weight
    if xp is np:
        return parts[0], parts[1], normalised(weight)
    demand, orders, weight = (jnp.asarray(part, traced_dtype(parts, others)) for part in parts)
    possible = jnp.isfinite(demand + orders).all() & (weight >= 0).all()
    return demand, orders, nan_unless(possible, weight / weight.sum())


def _result(value: Any, *costs: Any) -> Any:
    """A float; or if `value` is traced, NaN unless the costs are positive."""
    if not is_traced(value):
        return float(value)
    positive = [(cost > 0) & (cost < np.inf) for cost in costs]
    return nan_unless(jnp.array(positive, bool).all(), value)


def mean_cost(
    demand: Any, orders: Any, shortage_cost: Any, holding_cost: Any, sample_weight: Any = None
) -> Any:
    """The mean newsvendor cost of `orders`, one for each row or one for all."""
    costs = shortage_cost, holding_cost
    demand, orders, weight = _aligned(demand, orders, sample_weight, costs)
    return _result(dot(weight, pinball_loss(demand - orders, *costs)), *costs)


def service_level(demand: Any, orders: Any, sample_weight: Any = None) -> Any:
    """The share of rows in which the order covers all demand."""
    demand, orders, weight = _aligned(demand, orders, sample_weight)
    met = orders >= demand - MET * dot(weight, abs(demand))
    return _result((weight * met).sum() / weight.sum())


def fill_rate(demand: Any, orders: Any, sample_weight: Any = None) -> Any:
    """The share of all units demanded that the orders cover; 1 if there is no demand."""
    demand, orders, weight = _aligned(demand, orders, sample_weight)
    xp = array_module(weight)
    demand = xp.maximum(demand, 0.0)
    total = dot(weight, demand)
    return _result(_ratio(dot(weight, xp.clip(orders, 0.0, demand)), total))


def _ratio(top: Any, bottom: Any) -> Any:
    """`top / bottom`, where 0 / 0 is 1 and any other number over 0 is infinite."""
    xp, none = array_module(top, bottom), bottom == 0
    return xp.where(none, xp.where(top > 0, np.inf, 1 + top), top / (bottom + none))


def featureless_order(
    demand: Any, shortage_cost: Any, holding_cost: Any, sample_weight: Any = None
) -> Any:
    """The best constant order: the `shortage / (shortage + holding)` quantile of `demand`."""
    costs = (
        positive_number("shortage_cost", shortage_cost),
        positive_number("holding_cost", holding_cost),
    )
    demand, _, weight = _aligned(demand, 0.0, sample_weight, costs)
    # Impossible input shows only in the weights, which the quantile would hide.
    return _result(critical_quantile(demand, weight, *costs) + 0 * weight[0], *costs)


def relative_cost(
    demand: Any,
    orders: Any,
    shortage_cost: Any,
    holding_cost: Any,
    sample_weight: Any = None,
    *,
    past_demand: Any = None,
) -> Any:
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
    return _result(_ratio(cost, baseline))


def _as_numbers(features: Any) -> Any:
    """Column numbers from numbers or a mask, with `EMPTY` for no feature."""
    features = jnp.asarray(features) if is_traced(features) else np.asarray(list(features))
    xp = array_module(features)
    return (
        xp.where(features, np.arange(len(features)), EMPTY) if features.dtype == bool else features
    )


def _share_outside(features: Any, others: Any) -> Any:
    own, other = _as_numbers(features), _as_numbers(others)
    xp = array_module(own, other)
    own = xp.sort(own)
    counted = (own != EMPTY) & ((np.arange(len(own)) == 0) | (own != xp.roll(own, 1)))
    return _result(xp.sum(counted & ~xp.isin(own, other)) / xp.maximum(xp.sum(counted), 1))


def false_discovery_proportion(support: Any, true_support: Any) -> Any:
    """FDP: the share of `support` outside `true_support`, as indices or masks; 0 if it is empty."""
    return _share_outside(support, true_support)


def non_discovery_proportion(support: Any, true_support: Any) -> Any:
    """NDP: the share of `true_support` outside `support`, as indices or masks; 0 if it is empty."""
    return _share_outside(true_support, support)
