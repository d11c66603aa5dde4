"""Lower bounds on the best sparse objective, from any multipliers.

For weights `p`, and any `a` in `[-h, b]` with `p . a = 0`, every policy on the features `S` has an
objective of at least

    (p a) . y - sum over S of gain_j,    gain_j = (x_j . p a)^2 / (2 ridge_j).

The largest gains that fit the budget therefore bound every policy within it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nvjax.core.design import Design
from nvjax.core.interior_point import Rows
from nvjax.core.precision import dot, epsilon
from nvjax.core.validation import Indices

# In roundoffs of the terms summed. Taken off a bound, so that rounding cannot lift it too high.
SAFETY = 64.0


def feasible(a: Float[Array, " rows"], rows: Rows) -> Float[Array, " rows"]:
    """Multipliers near `a` that lie in `[-h, b]` and have a weighted sum of zero.

    The sum is first corrected on rows strictly inside the interval. Their residuals are near zero,
    so moving them costs the bound almost nothing. What is left is removed by shrinking one sign.
    """
    p, b, h = rows.weight, rows.shortage, rows.holding
    a = jnp.clip(a, -h, b)
    room = jnp.minimum(b - a, a + h)
    total = jnp.sum(p * room)
    a = a - room * jnp.clip(jnp.sum(p * a) / jnp.where(total > 0, total, 1.0), -1.0, 1.0)
    up, down = jnp.sum(p * jnp.maximum(a, 0.0)), jnp.sum(p * jnp.maximum(-a, 0.0))
    side = jnp.where(a > 0, up, down)
    return a * jnp.minimum(up, down) / jnp.where(side > 0, side, 1.0)


def linear_term(a: Float[Array, " rows"], rows: Rows) -> Float[Array, ""]:
    """`(p a) . y`, rounded down."""
    terms = rows.weight * a * rows.demand
    return jnp.sum(terms) - SAFETY * epsilon(a) * jnp.sum(jnp.abs(terms))


def gains(design: Design, slope: Float[Array, " features"]) -> Float[Array, " features"]:
    """`gain_j` from `slope = X' (p a)`; infinite for a usable feature without a ridge."""
    return jnp.where(
        design.usable, jnp.where(design.ridge > 0, slope**2 / (2 * design.ridge), jnp.inf), 0.0
    )


@jax.jit
def _terms(design: Design, a: Float[Array, " rows"]) -> tuple[Array, Array]:
    a = feasible(a, design.rows)
    return linear_term(a, design.rows), gains(design, dot(design.rows.weight * a, design.X))


def sparse_bound(design: Design, a: Float[Array, " rows"], forced: Indices, budget: int) -> float:
    """A lower bound on every policy with the `forced` features and at most `budget` in all."""
    linear, gain = jax.device_get(_terms(design, a))
    others = np.sort(np.delete(gain, forced))[::-1]
    quadratic = gain[forced].sum() + others[: budget - len(forced)].sum()
    if linear <= 0 or not np.isfinite(quadratic):
        return 0.0
    # `s a` is feasible too, for any s in [0, 1]; take the best.
    s = 1.0 if linear >= 2 * quadratic else linear / (2 * quadratic)
    return float(s * linear - s * s * quadratic)
