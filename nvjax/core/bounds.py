"""Lower bounds on the best sparse objective, from any multipliers.

For weights `p`, and any `a` in `[-h, b]` with `p . a = 0`, every policy on the features `S` has an
objective of at least

    (p a) . y - sum over S of gain_j,    gain_j = (x_j . p a)^2 / (2 ridge_j).

No support within the budget gains more than the one with the largest gains, so that one gives a
bound for them all.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from nvjax.core.arrays import Array
from nvjax.core.design import Design, Rows
from nvjax.core.runtime.compiling import portable
from nvjax.core.runtime.precision import array_module, epsilon

# A bound is lowered by this many machine epsilons of its terms, to cover rounding error.
SAFETY = 64.0
# A computed slope is wrong by at most this many machine epsilons of the sizes that it multiplies.
SLOPE_ROUNDING = 2.0


class Region(NamedTuple):
    """The supports that hold all of `inside` and at most `free_slots` of `free`."""

    inside: Bool[Any, "*batch features"]
    free: Bool[Any, "*batch features"]
    free_slots: Int[Any, " *batch"]

    def largest_gain(self, gain: Float[Any, "*batch features"]) -> tuple[Any, Any]:
        """The most that any of the supports gains, and the free features' gains, largest first."""
        xp = array_module(gain)
        ranked = -xp.sort(-xp.where(self.free, gain, 0.0), axis=-1)
        chosen = xp.arange(gain.shape[-1]) < xp.asarray(self.free_slots)[..., None]
        total = xp.where(self.inside, gain, 0.0).sum(-1) + xp.where(chosen, ranked, 0.0).sum(-1)
        return total, ranked


def feasible(a: Float[Array, " rows"], rows: Rows) -> Float[Array, " rows"]:
    """Multipliers near `a` that lie in `[-h, b]` and have a weighted sum of zero.

    The sum is first corrected on rows strictly inside the interval. Their residuals are near zero,
    so moving them costs the bound almost nothing. What is left is removed by shrinking one sign.
    """
    p, b, h = rows.weight, rows.shortage, rows.holding
    xp = array_module(a, p)
    a = xp.clip(a, -h, b)
    margin = xp.minimum(b - a, a + h)
    total = xp.sum(p * margin)
    a = a - margin * xp.clip(xp.sum(p * a) / xp.where(total > 0, total, 1.0), -1.0, 1.0)
    up, down = xp.sum(p * xp.maximum(a, 0.0)), xp.sum(p * xp.maximum(-a, 0.0))
    side = xp.where(a > 0, up, down)
    return a * xp.minimum(up, down) / xp.where(side > 0, side, 1.0)


def slope_error(a: Float[Array, " rows"], weight: Float[Array, " rows"], size: Any) -> Array:
    """The most that rounding, in centring and in the sum, changes the slopes of such columns."""
    error: Array = SLOPE_ROUNDING * epsilon(a) * (weight * a * a).sum() ** 0.5 * size
    return error


def largest_slope_error(rows: Rows, size: Array) -> Array:
    """`slope_error` for any multipliers within their interval."""
    largest = array_module(*rows).maximum(rows.shortage, rows.holding)[None]
    return slope_error(largest, 1 + 0 * largest, size)


def linear_term(a: Float[Array, " rows"], rows: Rows) -> Float[Array, ""]:
    """`(p a) . y`, rounded down. Rounding also leaves `p . a` times the intercept."""
    terms = rows.weight * a * rows.demand
    intercept = slope_error(a, rows.weight, (rows.weight * abs(rows.demand)).sum())
    return terms.sum() - SAFETY * epsilon(a) * abs(terms).sum() - intercept


def gains(design: Design, a: Float[Array, " rows"], slope: Float[Array, " features"]) -> Array:
    """`gain_j` from `slope = X' (p a)`, rounded up; infinite for a feature without a ridge."""
    # The slope of a column in huge units is mostly rounding error, which a weak ridge magnifies.
    xp = array_module(slope)
    slope = abs(slope) + slope_error(a, design.rows.weight, xp.sqrt(design.variance))
    gain = xp.where(design.ridge > 0, slope**2 / (2 * design.ridge), np.inf)
    return xp.where(design.usable, gain, 0.0)


@portable()
def dual_bound(design: Design, a: Float[Array, " rows"], region: Region) -> Float[Array, ""]:
    """A lower bound on every policy in `region`, from multipliers that need not be feasible."""
    xp, a = array_module(a, design.columns), feasible(a, design.rows)
    linear = linear_term(a, design.rows)
    quadratic, _ = region.largest_gain(gains(design, a, design.slopes(a)))
    # Scaling `a` by any `s` in [0, 1] keeps it feasible, so use the `s` with the highest bound.
    s = xp.where(linear >= 2 * quadratic, 1.0, linear / (2 * quadratic))
    return xp.where((linear > 0) & (s > 0), s * linear - s * s * quadratic, 0.0)


def certificate(
    design: Design, multipliers: Float[Array, "nodes rows"]
) -> tuple[Float[Array, " nodes"], Float[Array, "nodes features"]]:
    """The linear term and each feature's gain, both rounded toward a lower bound."""
    rows = design.rows
    a = jax.vmap(feasible, (0, None))(jnp.nan_to_num(multipliers), rows)
    gain = jax.vmap(gains, (None, 0, 0))(design, a, design.slopes(a))
    return jax.vmap(linear_term, (0, None))(a, rows), gain
