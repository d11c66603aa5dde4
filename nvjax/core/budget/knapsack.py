"""The fractional knapsack: the most value for some money, if part of an item may be bought."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nvjax.core.arrays import Array
from nvjax.core.runtime.portable import ranks
from nvjax.core.runtime.precision import array_module, epsilon

# A sum of prices is taken to be wrong by up to this many machine epsilons of it.
ROUNDING = 64.0


class Knapsack(NamedTuple):
    """The best choice for each of a batch of problems. No choice of whole items is better.

    Attributes:
        taken: The part of each item that is bought.
        last_in: The lowest value for its price of an item that is bought, at least in part.
        first_out: The highest of one that is not bought whole.
    """

    total: Float[Array, " *batch"]
    taken: Float[Array, "*batch items"]
    last_in: Float[Array, " *batch"]
    first_out: Float[Array, " *batch"]


def knapsack(
    values: Float[Array, "*batch items"],
    prices: Float[Array, "*batch items"],
    money: Float[Array, " *batch"],
) -> Knapsack:
    """Buy in the order of value for price (Dantzig, 1957). An item without value is left."""
    xp = array_module(values, prices, money)
    has_price = prices > 0
    divisor = xp.where(has_price, prices, 1.0)
    ratio = xp.where(has_price, values / divisor, np.inf)
    ratio = xp.where(values > 0, ratio, 0.0)

    in_order = xp.take_along_axis(prices, xp.argsort(-ratio, stable=True), axis=-1)
    up_to_each = xp.cumsum(in_order, axis=-1)
    before_each = xp.concatenate([0 * up_to_each[..., :1], up_to_each[..., :-1]], axis=-1)
    spent_before = xp.take_along_axis(before_each, ranks(-ratio), axis=-1)
    affordable = xp.clip((money[..., None] - spent_before) / divisor, 0.0, 1.0)
    taken = xp.where(has_price, affordable, 1.0) * (values > 0)

    # Money that is only the rounding of a sum buys nothing, and money that is left over is idle.
    rounding = ROUNDING * epsilon(divisor) * money
    is_bought = taken * divisor > rounding[..., None]
    has_money_left = (taken * prices).sum(axis=-1) < money - rounding
    first_out = xp.where(taken < 1, ratio, 0.0).max(axis=-1)
    last_in = xp.where(is_bought & has_price, ratio, np.inf).min(axis=-1)
    return Knapsack(
        total=(taken * values).sum(axis=-1),
        taken=taken,
        last_in=xp.where(has_money_left | xp.isinf(last_in), first_out, last_in),
        first_out=first_out,
    )
