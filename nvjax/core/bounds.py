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
from jaxtyping import Array, Bool, Float, Int

from nvjax.core.design import Design, Rows
from nvjax.core.runtime.compiling import kernel
from nvjax.core.runtime.precision import array_module, epsilon

# A bound is lowered by this many machine epsilons of its terms, to cover rounding error.
SAFETY = 64.0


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
    a = jnp.clip(a, -h, b)
    margin = jnp.minimum(b - a, a + h)
    total = jnp.sum(p * margin)
    a = a - margin * jnp.clip(jnp.sum(p * a) / jnp.where(total > 0, total, 1.0), -1.0, 1.0)
    up, down = jnp.sum(p * jnp.maximum(a, 0.0)), jnp.sum(p * jnp.maximum(-a, 0.0))
    side = jnp.where(a > 0, up, down)
    return a * jnp.minimum(up, down) / jnp.where(side > 0, side, 1.0)


def linear_term(a: Float[Array, " rows"], rows: Rows) -> Float[Array, ""]:
    """`(p a) . y`, rounded down."""
    terms = rows.weight * a * rows.demand
    return jnp.sum(terms) - SAFETY * epsilon(a) * jnp.sum(jnp.abs(terms))


def gains(design: Design, slope: Float[Array, " features"]) -> Float[Array, " features"]:
    """`gain_j` from `slope = X' (p a)`; infinite for a usable feature without a ridge."""
    gain = jnp.where(design.ridge > 0, slope**2 / (2 * design.ridge), jnp.inf)
    return jnp.where(design.usable, gain, 0.0)


@kernel()
def dual_bound(design: Design, a: Float[Array, " rows"], region: Region) -> Float[Array, ""]:
    """A lower bound on every policy in `region`, from multipliers that need not be feasible."""
    a = feasible(a, design.rows)
    linear, gain = linear_term(a, design.rows), gains(design, design.slopes(a))
    quadratic, _ = region.largest_gain(gain)
    # Scaling `a` by any `s` in [0, 1] keeps it feasible, so use the `s` with the highest bound.
    s = jnp.where(linear >= 2 * quadratic, 1.0, linear / (2 * quadratic))
    return jnp.where((linear > 0) & (s > 0), s * linear - s * s * quadratic, 0.0)


def certificate(
    design: Design, multipliers: Float[Array, "nodes rows"]
) -> tuple[Float[Array, " nodes"], Float[Array, "nodes features"]]:
    """The linear term and each feature's gain, both rounded toward a lower bound."""
    rows = design.rows
    a = jax.vmap(feasible, (0, None))(jnp.nan_to_num(multipliers), rows)
    slope = design.slopes(a)
    assert design.variance is not None
    # A column in huge units has a slope that is mostly rounding, which a weak ridge magnifies.
    doubt = epsilon(a) * jnp.maximum(rows.shortage, rows.holding) * jnp.sqrt(design.variance)
    gain = jax.vmap(gains, (None, 0))(design, jnp.abs(slope) + doubt[None, :])
    return jax.vmap(linear_term, (0, None))(a, rows), gain
