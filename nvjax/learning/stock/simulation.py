"""Simulating stock over many periods, for many series and settings at once, and tuning through it.

A period starts with its delivery and goes on with its demand. The order that is placed at its start
arrives at the start of the period a lead time later.
"""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from nvjax.core.losses import pinball_loss
from nvjax.core.runtime.compiling import kernel
from nvjax.core.runtime.precision import array_module, in_float64
from nvjax.learning.stock.ordering import PackSteps, order_up_to, stock_at_arrival

# Adam takes this many steps on the logarithms of the two factors.
TUNING_STEPS = 60
# The size of the first one. Later ones shrink to zero.
FIRST_STEP = 0.05

# The shortage cost and the holding cost: each a number, or a matrix of periods by series.
CostPair = tuple[Any, Any]


class Forecasts(NamedTuple):
    """What the orders are made from. `target` may have a first axis of settings.

    Attributes:
        expected: At `[k, t]`, the demand of period `t` as it is expected `k` periods earlier.
            There is one `k` for each period of the lead time. Zeros give an order-up-to rule.
        target: The stock to start each period with, as it is known a lead time earlier.
    """

    expected: Float[Array, "lead_time periods series"]
    target: Float[Array, "... periods series"]

    def scaled(self, factors: Float[Array, "2"]) -> "Forecasts":
        """The forecasts times a factor each: that of `expected`, then that of `target`."""
        demand_factor, target_factor = factors
        return Forecasts(self.expected * demand_factor, self.target * target_factor)


class StockPath(NamedTuple):
    """Each period's delivery, and the stock that is `available` to its demand."""

    delivered: Float[Array, "... periods series"]
    available: Float[Array, "... periods series"]


def _one_series(
    demand: Float[Array, " periods"],
    forecasts: Forecasts,
    start: Float[Array, " lead_time+1"],
    rounding: PackSteps | None,
) -> StockPath:
    lead_time, periods = forecasts.expected.shape
    # The order of period t reads the forecasts of the periods from t to its arrival.
    now, ahead = jnp.indices((periods, lead_time))
    expected = jnp.pad(forecasts.expected, ((0, 0), (0, lead_time)))[ahead, now + ahead]
    target = jnp.pad(forecasts.target, (0, lead_time))[lead_time:]
    sizes = jnp.ones(periods) if rounding is None else rounding.size
    sizes = jnp.pad(sizes, (0, lead_time), constant_values=1)[lead_time:]

    def period(stock: Array, inputs: tuple[Array, ...]) -> tuple[Array, StockPath]:
        """`stock` holds what is on hand, and then the deliveries on their way."""
        sold, expected, target, size = inputs
        on_hand = stock[0]
        arriving = stock[1:]
        order = order_up_to(target, stock_at_arrival(on_hand, arriving, expected))
        if rounding is not None:
            order = rounding._replace(size=size).round(order)
        deliveries = jnp.append(arriving, order)
        available = on_hand + deliveries[0]
        left = jnp.maximum(available - sold, 0)
        return deliveries.at[0].set(left), StockPath(deliveries[0], available)

    _, path = jax.lax.scan(period, start, (demand, expected, target, sizes))
    return path


def _all_series(
    demand: Array, forecasts: Forecasts, start: Array | None, rounding: PackSteps | None
) -> StockPath:
    if start is None:
        start = jnp.zeros((len(forecasts.expected) + 1, demand.shape[1]), demand.dtype)
    if rounding is not None:
        sizes = jnp.broadcast_to(rounding.size, demand.shape)
        rounding = PackSteps(size=sizes, lift=cast(Any, jnp.full(demand.shape[1], rounding.lift)))
    each = jax.vmap(_one_series, in_axes=-1, out_axes=-1)
    return each(jnp.maximum(jnp.nan_to_num(demand), 0), forecasts, start, rounding)


@in_float64
@kernel()
def simulate(
    demand: Float[Array, "periods series"],
    forecasts: Forecasts,
    start: Float[Array, "lead_time+1 series"] | None = None,
    rounding: PackSteps | None = None,
) -> StockPath:
    """The stock under each setting of the targets.

    Args:
        demand: NaN counts as none, and so do returns.
        forecasts: `target` has a first axis of settings, and `expected` has none.
        start: The stock on hand, and then the deliveries on their way; by default nothing.
        rounding: How orders are rounded, if they are. Sizes go by the period of arrival.
    """

    def one_setting(target: Array) -> StockPath:
        return _all_series(demand, Forecasts(forecasts.expected, target), start, rounding)

    return jax.vmap(one_setting)(forecasts.target)


def period_costs(demand: Array, available: Array, costs: CostPair) -> Array:
    """The cost of lost demand and of leftover stock; zero where demand is unknown."""
    xp = array_module(demand, available)
    cost = pinball_loss(xp.maximum(xp.nan_to_num(demand), 0) - available, *costs)
    return cast(Array, xp.where(xp.isnan(demand), 0.0, cost))


class _Descent(NamedTuple):
    """The logarithms of the two factors, and the optimiser's state."""

    logarithms: Array
    memory: Any


class _Tried(NamedTuple):
    logarithms: Array
    cost: Array


@in_float64
@kernel()
def tune_factors(
    demand: Float[Array, "periods series"],
    forecasts: Forecasts,
    weight: Float[Array, " periods"],
    costs: CostPair,
) -> Float[Array, "2"]:
    """The factors for `Forecasts.scaled` with the lowest weighted cost, by gradient descent."""

    def cost(logarithms: Array) -> Array:
        path = _all_series(demand, forecasts.scaled(jnp.exp(logarithms)), None, None)
        return weight @ period_costs(demand, path.available, costs).sum(axis=1)

    optimiser = optax.adam(optax.cosine_decay_schedule(FIRST_STEP, TUNING_STEPS))
    first = jnp.zeros(2)
    unit = cost(first)

    def step(state: _Descent, _: None) -> tuple[_Descent, _Tried]:
        value, gradient = jax.value_and_grad(cost)(state.logarithms)
        update, memory = optimiser.update(gradient / jnp.where(unit > 0, unit, 1), state.memory)
        return _Descent(state.logarithms + update, memory), _Tried(state.logarithms, value)

    _, tried = jax.lax.scan(step, _Descent(first, optimiser.init(first)), length=TUNING_STEPS)
    return jnp.exp(tried.logarithms[jnp.argmin(tried.cost)])
