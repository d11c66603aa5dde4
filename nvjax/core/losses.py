"""The newsvendor cost of a residual, its smoothed form, and the order that minimises it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float
from scipy.special import ndtr

from nvjax.core.checks import positive_values
from nvjax.core.runtime.precision import array_module

# A cumulative weight within this many machine epsilons of the critical ratio counts as reaching
# it. Otherwise a change in the units of the costs could break a tie the other way.
QUANTILE_SLACK = 64


def pinball(residual: Array, shortage: Array, holding: Array) -> Array:
    """`pinball_loss` without its checks, for kernels."""
    loss: Array = array_module(residual).maximum(shortage * residual, -holding * residual)
    return loss


def _operands(residual: Any, **positive: Any) -> list[Any]:
    """JAX arrays if any argument is one; otherwise float64 NumPy arrays, which lose no digits."""
    for name, value in positive.items():
        positive_values(name, value)
    values = [residual, *positive.values()]
    if array_module(*values) is jnp:
        return [value if np.isscalar(value) else jnp.asarray(value) for value in values]
    return [np.asarray(value, dtype=np.float64) for value in values]


def pinball_loss(residual: Any, shortage_cost: Any, holding_cost: Any) -> Any:
    """The elementwise newsvendor cost `max(shortage_cost r, -holding_cost r)`.

    Args:
        residual: Demand minus order, `r`, of any shape.
        shortage_cost: The cost of each unit ordered too few.
        holding_cost: The cost of each unit ordered too many.

    Returns:
        A JAX array if any argument is one, otherwise a float64 NumPy array.
    """
    r, b, h = _operands(residual, shortage_cost=shortage_cost, holding_cost=holding_cost)
    xp = array_module(r, b, h)
    return xp.maximum(b * r, -h * r)


def smoothed_pinball_loss(
    residual: Any, shortage_cost: Any, holding_cost: Any, bandwidth: Any
) -> Any:
    """The newsvendor cost averaged over normal noise: `E pinball_loss(r + bandwidth Z)`.

    It is convex and infinitely differentiable, and exceeds `pinball_loss` by at most
    `(shortage_cost + holding_cost) bandwidth / sqrt(2 pi)`.

    Args:
        residual: Demand minus order, `r`, of any shape.
        shortage_cost: The cost of each unit ordered too few.
        holding_cost: The cost of each unit ordered too many.
        bandwidth: The noise's standard deviation, in units of demand.

    Returns:
        A JAX array if any argument is one, otherwise a float64 NumPy array.
    """
    r, b, h, width = _operands(
        residual, shortage_cost=shortage_cost, holding_cost=holding_cost, bandwidth=bandwidth
    )
    z = r / width
    if isinstance(z, jax.Array):
        shortage_chance = norm.cdf(z)
        density = norm.pdf(z)
    else:
        shortage_chance = ndtr(z)
        density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    return (b + h) * (r * shortage_chance + width * density) - h * r


def critical_quantile(
    values: Float[Any, " rows"], weight: Float[Any, " rows"], shortage: Any, holding: Any
) -> Any:
    """The smallest constant order with the lowest cost against `values`, in NumPy or JAX."""
    xp = array_module(values)
    order = xp.argsort(values)
    reached = xp.cumsum(weight[order])
    slack = QUANTILE_SLACK * xp.finfo(reached.dtype).eps
    needed = reached[-1] * shortage / (shortage + holding) * (1 - slack)
    return values[order[xp.argmax(reached >= needed)]]
