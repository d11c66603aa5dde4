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


class LargestGain(NamedTuple):
    """The most that any support of a region gains, and its free features' gains, largest first."""

    total: Float[Any, " *batch"]
    ranked: Float[Any, "*batch features"]


class Region(NamedTuple):
    """The supports that hold all of `inside` and at most `free_slots` of `free`."""

    inside: Bool[Any, "*batch features"]
    free: Bool[Any, "*batch features"]
    free_slots: Int[Any, " *batch"]

    def largest_gain(self, gain: Float[Any, "*batch features"]) -> LargestGain:
        """The most that any of the supports gains, given each feature's `gain`."""
        xp = array_module(gain)
        ranked = -xp.sort(-xp.where(self.free, gain, 0.0), axis=-1)
        is_chosen = xp.arange(gain.shape[-1]) < xp.asarray(self.free_slots)[..., None]
        from_inside = xp.where(self.inside, gain, 0.0).sum(-1)
        from_free = xp.where(is_chosen, ranked, 0.0).sum(-1)
        return LargestGain(total=from_inside + from_free, ranked=ranked)


def feasible(a: Float[Array, " rows"], rows: Rows) -> Float[Array, " rows"]:
    """Multipliers near `a` that lie in `[-h, b]` and have a weighted sum of zero.

    The sum is first corrected on rows strictly inside the interval. Their residuals are near zero,
    so moving them costs the bound almost nothing. What is left is removed by shrinking one sign.
    """
    p = rows.weight
    xp = array_module(a, p)
    a = xp.clip(a, -rows.holding, rows.shortage)

    margin = xp.minimum(rows.shortage - a, a + rows.holding)
    total_margin = xp.sum(p * margin)
    share_of_margin = xp.sum(p * a) / xp.where(total_margin > 0, total_margin, 1.0)
    a = a - margin * xp.clip(share_of_margin, -1.0, 1.0)

    positive_sum = xp.sum(p * xp.maximum(a, 0.0))
    negative_sum = xp.sum(p * xp.maximum(-a, 0.0))
    own_sum = xp.where(a > 0, positive_sum, negative_sum)
    return a * xp.minimum(positive_sum, negative_sum) / xp.where(own_sum > 0, own_sum, 1.0)


def slope_error(a: Float[Array, " rows"], weight: Float[Array, " rows"], size: Any) -> Array:
    """The most that rounding, in centring and in the sum, changes a slope.

    `size` is the root mean square of the slope's column.
    """
    error: Array = SLOPE_ROUNDING * epsilon(a) * (weight * a * a).sum() ** 0.5 * size
    return error


def largest_slope_error(rows: Rows, size: Array) -> Array:
    """`slope_error` for any multipliers within their interval."""
    largest = array_module(*rows).maximum(rows.shortage, rows.holding)[None]
    # The worst case is that of one row, which has all the weight and the largest multiplier.
    return slope_error(largest, weight=1 + 0 * largest, size=size)


def linear_term(a: Float[Array, " rows"], rows: Rows) -> Float[Array, ""]:
    """`(p a) . y`, rounded down. Rounding also leaves `p . a` times the intercept."""
    terms = rows.weight * a * rows.demand
    demand_size = (rows.weight * abs(rows.demand)).sum()
    intercept_error = slope_error(a, rows.weight, demand_size)
    return terms.sum() - SAFETY * epsilon(a) * abs(terms).sum() - intercept_error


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
    xp = array_module(a, design.columns)
    a = feasible(a, design.rows)
    linear = linear_term(a, design.rows)
    gain = gains(design, a, design.slopes(a))
    quadratic = region.largest_gain(gain).total
    # Scaling `a` by any `s` in [0, 1] keeps it feasible, so use the `s` with the highest bound.
    s = xp.where(linear >= 2 * quadratic, 1.0, linear / (2 * quadratic))
    return xp.where((linear > 0) & (s > 0), s * linear - s * s * quadratic, 0.0)


class DualBoundParts(NamedTuple):
    """The linear term and each feature's gain, both rounded toward a lower bound."""

    linear: Float[Array, " nodes"]
    gain: Float[Array, "nodes features"]


def certificate(design: Design, multipliers: Float[Array, "nodes rows"]) -> DualBoundParts:
    """The parts of a bound, for each of a batch of multipliers that need not be feasible."""
    a = jax.vmap(feasible, in_axes=(0, None))(jnp.nan_to_num(multipliers), design.rows)
    gain = jax.vmap(gains, in_axes=(None, 0, 0))(design, a, design.slopes(a))
    linear = jax.vmap(linear_term, in_axes=(0, None))(a, design.rows)
    return DualBoundParts(linear, gain)
