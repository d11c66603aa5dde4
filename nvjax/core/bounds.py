"""Lower bounds on the best sparse objective, from any multipliers.

For weights `p`, and any `a` in `[-h, b]` with `p . a = 0`, every policy on the features `S` has an
objective of at least

    (p a) . y - sum over S of gain_j,    gain_j = (x_j . p a)^2 / (2 ridge_j).

No support within the budget gains more than the one with the largest gains, so that one gives a
bound for them all. Limits on a coefficient lower its gain; see `Box.gain`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from nvjax.core.arrays import Array
from nvjax.core.box import Box
from nvjax.core.budget.region import GainSplit, Region
from nvjax.core.design import Design, Rows
from nvjax.core.runtime.compiling import portable
from nvjax.core.runtime.precision import array_module, epsilon

# A bound is lowered by this many machine epsilons of its terms, to cover rounding error.
SAFETY = 64.0
# A computed slope is wrong by at most this many machine epsilons of the sizes that it multiplies.
SLOPE_ROUNDING = 2.0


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


def gains(
    design: Design, a: Float[Array, " rows"], slope: Float[Array, " features"], doubt: Any = 0.0
) -> Array:
    """`gain_j`, rounded up, from a `slope` that is within `doubt` of `X' (p a)`.

    It is infinite for a feature that has neither a ridge nor a limit.
    """
    # The slope of a column in huge units is mostly rounding error, which a weak ridge magnifies.
    xp = array_module(slope)
    error = doubt + slope_error(a, design.rows.weight, design.slope_sizes)
    if design.box is None:
        gain = xp.where(design.ridge > 0, (abs(slope) + error) ** 2 / (2 * design.ridge), np.inf)
    else:
        gain = design.box.gain_within(slope, error, design.ridge) * (1 + SAFETY * epsilon(a))
    return xp.where(design.usable, gain, 0.0)


def dual_bound(
    design: Design, a: Float[Array, " rows"], region: Region, split: GainSplit | None = None
) -> Float[Array, ""]:
    """A lower bound on every policy in `region`, from multipliers that need not be feasible."""
    return summed_dual_bound((design,), (a,), region, split)


@portable()
def summed_dual_bound(
    designs: tuple[Design, ...],
    multipliers: tuple[Float[Array, " rows"], ...],
    region: Region,
    split: GainSplit | None = None,
) -> Float[Array, ""]:
    """`dual_bound` for the sum of several objectives on one support. The limits are the same.

    A feature then gains the sum of its gains.
    """
    xp = array_module(*multipliers, designs[0].columns)
    limits = designs[0].box
    duals = [feasible(a, design.rows) for design, a in zip(designs, multipliers, strict=True)]
    pairs = list(zip(designs, duals, strict=True))
    linear = sum(linear_term(a, design.rows) for design, a in pairs)
    slopes = [design.slopes(a) for design, a in pairs]

    def total_gain(box: Box | None) -> Array:
        gain = sum(
            gains(design._replace(box=box), a, slope)
            for design, a, slope in zip(designs, duals, slopes, strict=True)
        )
        return region.largest_gain(gain, split)

    # Scaling `a` by any `s` in [0, 1] keeps it feasible, so use the `s` with the highest bound.
    quadratic = total_gain(None if limits is None else limits.signs_only())
    s = xp.where(linear >= 2 * quadratic, 1.0, linear / (2 * quadratic))
    bound = xp.where((linear > 0) & (s > 0), s * linear - s * s * quadratic, 0.0)
    if limits is None:
        return bound
    # Under other limits than zero, the gains are not quadratic in `s`.
    return xp.fmax(bound, linear - total_gain(limits))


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
