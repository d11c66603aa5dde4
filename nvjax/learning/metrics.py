"""How good a set of orders is, and how well a support matches the true one.

Each metric gives a float. Under `jit`, `vmap` or `grad` it gives a scalar of the traced dtype,
which is NaN where an eager call would raise an error.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from nvjax.core.checks import finite_array, positive_number, row_vector, row_weights
from nvjax.core.design import EMPTY
from nvjax.core.losses import critical_quantile, pinball_loss
from nvjax.core.problem import normalised
from nvjax.core.runtime.precision import array_module, dot, is_traced, nan_unless, traced_dtype
from nvjax.core.service import is_met


class _MetricInputs(NamedTuple):
    """Vectors of one length. The weights sum to one, or are NaN if traced input is impossible."""

    demand: Any
    orders: Any
    weight: Any


def _array_if_traced(values: Any) -> Any:
    """One array from a list that holds tracers; anything untraced is left as it is."""
    return jnp.asarray(values) if is_traced(values) else values


def _checked_inputs(demand: Any, orders: Any, sample_weight: Any) -> _MetricInputs:
    """The arguments as vectors of one length. The weights are not yet normalised."""
    demand = _array_if_traced(demand)
    orders = _array_if_traced(orders)
    sample_weight = _array_if_traced(sample_weight)
    if not is_traced(demand):
        demand = finite_array("demand", demand)
    demand = array_module(demand).atleast_1d(demand)
    rows = len(demand)
    if rows == 0:
        raise ValueError("demand has no rows.")
    if np.ndim(orders) == 0:
        orders = array_module(orders).full(rows, orders)
    weight = np.ones(rows) if sample_weight is None else row_weights(sample_weight, rows, "demand")
    return _MetricInputs(
        demand=row_vector("demand", demand, rows),
        orders=row_vector("orders", orders, rows, "demand"),
        weight=weight,
    )


def _aligned(demand: Any, orders: Any, sample_weight: Any, costs: Any = ()) -> _MetricInputs:
    """Demand, orders and weights that sum to one; in JAX if these or the `costs` are traced."""
    inputs = _checked_inputs(demand, orders, sample_weight)
    if not is_traced((demand, orders, sample_weight, costs)):
        return inputs._replace(weight=normalised(inputs.weight))
    dtype = traced_dtype(inputs, costs)
    demand = jnp.asarray(inputs.demand, dtype)
    orders = jnp.asarray(inputs.orders, dtype)
    weight = jnp.asarray(inputs.weight, dtype)
    is_possible = jnp.isfinite(demand + orders).all() & (weight >= 0).all()
    return _MetricInputs(demand, orders, weight=nan_unless(is_possible, weight / weight.sum()))


def _result(value: Any, costs: Any = ()) -> Any:
    """A float; or if `value` is traced, NaN unless the `costs` are positive."""
    if not is_traced(value):
        return float(value)
    positive = [(cost > 0) & (cost < np.inf) for cost in costs]
    return nan_unless(jnp.array(positive, bool).all(), value)


def mean_cost(
    demand: Any, orders: Any, shortage_cost: Any, holding_cost: Any, sample_weight: Any = None
) -> Any:
    """The mean newsvendor cost of `orders`, one for each row or one for all."""
    costs = (shortage_cost, holding_cost)
    demand, orders, weight = _aligned(demand, orders, sample_weight, costs)
    losses = pinball_loss(demand - orders, shortage_cost, holding_cost)
    return _result(dot(weight, losses), costs)


def service_level(demand: Any, orders: Any, sample_weight: Any = None) -> Any:
    """The share of rows in which the order covers all demand."""
    demand, orders, weight = _aligned(demand, orders, sample_weight)
    met = is_met(demand, orders, typical_demand=dot(weight, abs(demand)))
    return _result((weight * met).sum() / weight.sum())


def fill_rate(demand: Any, orders: Any, sample_weight: Any = None) -> Any:
    """The share of all units demanded that the orders cover; 1 if there is no demand."""
    demand, orders, weight = _aligned(demand, orders, sample_weight)
    xp = array_module(weight)
    demand = xp.maximum(demand, 0.0)
    demanded = dot(weight, demand)
    sold = dot(weight, xp.clip(orders, 0.0, demand))
    return _result(_ratio(sold, demanded))


def _ratio(top: Any, bottom: Any) -> Any:
    """`top / bottom`, where 0 / 0 is 1 and any other number over 0 is infinite."""
    xp = array_module(top, bottom)
    is_zero = bottom == 0
    # Adding `top` to the 1 lets a NaN through.
    over_zero = xp.where(top > 0, np.inf, 1 + top)
    # Both sides of a `where` are computed, so a zero divisor is raised to 1.
    divisor = bottom + is_zero
    return xp.where(is_zero, over_zero, top / divisor)


def featureless_order(
    demand: Any, shortage_cost: Any, holding_cost: Any, sample_weight: Any = None
) -> Any:
    """The best constant order: the `shortage / (shortage + holding)` quantile of `demand`."""
    shortage_cost = positive_number("shortage_cost", shortage_cost)
    holding_cost = positive_number("holding_cost", holding_cost)
    costs = (shortage_cost, holding_cost)
    demand, _, weight = _aligned(demand, 0.0, sample_weight, costs)
    quantile = critical_quantile(demand, weight, shortage_cost, holding_cost)
    # Impossible input shows only as NaN in the weights, which the quantile would hide.
    zero_or_nan = 0 * weight[0]
    return _result(quantile + zero_or_nan, costs)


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
    if past_demand is None:
        quantile = featureless_order(demand, shortage_cost, holding_cost, sample_weight)
    else:
        quantile = featureless_order(past_demand, shortage_cost, holding_cost)
    cost = mean_cost(demand, orders, shortage_cost, holding_cost, sample_weight)
    baseline = mean_cost(demand, quantile, shortage_cost, holding_cost, sample_weight)
    return _result(_ratio(cost, baseline))


def _as_numbers(features: Any) -> Any:
    """Column numbers from numbers or a mask, with `EMPTY` for no feature."""
    features = jnp.asarray(features) if is_traced(features) else np.asarray(list(features))
    if features.dtype == bool:
        return array_module(features).where(features, np.arange(len(features)), EMPTY)
    return features


def _share_outside(features: Any, others: Any) -> Any:
    """The share of the distinct `features` that are not among `others`; 0 if there are none."""
    features = _as_numbers(features)
    others = _as_numbers(others)
    xp = array_module(features, others)
    features = xp.sort(features)
    is_first = np.arange(len(features)) == 0
    is_new = is_first | (features != xp.roll(features, 1))
    counted = (features != EMPTY) & is_new
    outside = counted & ~xp.isin(features, others)
    return _result(xp.sum(outside) / xp.maximum(xp.sum(counted), 1))


def false_discovery_proportion(support: Any, true_support: Any) -> Any:
    """FDP: the share of `support` outside `true_support`, as indices or masks; 0 if it is empty."""
    return _share_outside(support, true_support)


def non_discovery_proportion(support: Any, true_support: Any) -> Any:
    """NDP: the share of `true_support` outside `support`, as indices or masks; 0 if it is empty."""
    return _share_outside(true_support, support)
