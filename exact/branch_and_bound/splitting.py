"""The relaxations of a batch of nodes, by Douglas-Rachford splitting with one shared inverse.

One half of the splitting projects residuals and coefficients onto `e = y - c - X w`. It is the same
for every node, and for a batch it is three matrix products. The other half is the proximal map of
the loss and of the perspective penalty, and only that knows the node.

The iterates are float32 and prove nothing. The multipliers that they suggest are made feasible in
float64, and the bound comes from those.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from nvjax.core.bounds import certificate
from nvjax.core.design import Design
from nvjax.core.fit.interior_point import Fit
from nvjax.core.runtime.compiling import kernel
from nvjax.core.runtime.precision import dot
from nvjax.solvers.steps.ranking import model_root

from .nodes import FREE, IN, SATURATED, Assessment

# A row's step is `(b + h) ROW_STEP / (|r| + NEAR mean|r|)`, with `r` the start's residuals. Rows
# far from zero residual keep their multipliers in every good policy, and so get small steps.
ROW_STEP, NEAR = 0.25, 0.5
# A coefficient's step, as a share of the curvature that the rows' steps give it.
COLUMN_STEP = 0.15
# Over-relaxation; the splitting converges for any value below 2.
RELAXATION = 1.9
# Iterate `k` enters the mean of the multipliers with a weight of about `k` to this power.
LATENESS = 2
# The level that makes the shares fill the budget stays within this range of float32.
LEVEL_RANGE = 1e15


class Splitting(NamedTuple):
    """A problem in units where every step is 1 and the start's objective is 1.

    Attributes:
        B: The scaled features, each orthogonal to `unit`, which is the intercept's direction.
        Bt: Its transpose.
        inverse: That of `I + B' B`, or of `I + B B'` if that is smaller.
        low: With `high`, the interval of each row's scaled multiplier.
        ridge: The scaled ridge of each feature.
        row_scale: A scaled multiplier times this is the multiplier.
        cost_unit: The start's objective.
    """

    B: Float[Array, "rows features"]
    Bt: Float[Array, "features rows"]
    inverse: Float[Array, "smaller smaller"]
    unit: Float[Array, " rows"]
    demand: Float[Array, " rows"]
    low: Float[Array, " rows"]
    high: Float[Array, " rows"]
    ridge: Float[Array, " features"]
    row_scale: Float[Array, " rows"]
    cost_unit: Float[Array, ""]


@kernel()
def prepare_splitting(
    design: Design, slots: Int[Array, " slots"], start: Fit
) -> tuple[Splitting, Float[Array, " numbers"]]:
    """The splitting, and a first iterate, from a policy whose objective is positive."""
    y, p, b, h = design.rows
    size, cost = jnp.abs(start.residual), start.objective
    typical = jnp.maximum(jnp.sum(p * size), cost / (b + h))
    step = (b + h) * ROW_STEP / (size + NEAR * typical)
    root = jnp.sqrt(p * step / cost)
    unit = root / jnp.linalg.norm(root)
    B = root[:, None] * design.columns.T
    B -= jnp.outer(unit, dot(unit, B))
    ridge = design.ridge / cost
    column_step = jnp.where(design.usable, COLUMN_STEP * jnp.sum(B * B, axis=0), 1.0) + ridge
    scale = column_step**-0.5
    B *= jnp.where(design.usable, scale, 0.0)[None, :]
    gram = dot(B, B.T) if B.shape[1] > B.shape[0] else dot(B.T, B)
    factor = model_root(gram + jnp.eye(len(gram)))
    parts = [B, B.T, dot(factor.T, factor), unit, root * y, -h * root / step, b * root / step]
    parts = [part.astype(jnp.float32) for part in (*parts, ridge * scale**2)]
    splitting = Splitting(*parts, *[jnp.where(p > 0, step / root, 0.0), cost])

    coef = jnp.zeros_like(ridge).at[slots].add(start.coef[1:]) / scale
    slope = design.slopes(start.dual) * scale / cost
    level = 1 / jnp.maximum(jnp.max(jnp.abs(coef) * scale * ridge**0.5), 1 / LEVEL_RANGE)
    first = jnp.concatenate(
        [root * (start.residual + start.dual / step), coef + slope, level[None]]
    )
    return splitting, first.astype(jnp.float32)


class _Iterate(NamedTuple):
    """Nodes are the last axis, which XLA's products on a CPU take twice as fast."""

    rows: Float[Array, "rows nodes"]
    columns: Float[Array, "features nodes"]
    level: Float[Array, "1 nodes"]


@kernel()
def split(
    design: Design,
    splitting: Splitting,
    states: Int[Array, "nodes features"],
    free_slots: Int[Array, " nodes"],
    warm: Float[Array, "nodes numbers"],
    iterations: int,
) -> tuple[Assessment, Float[Array, "nodes numbers"]]:
    """Run `iterations` of the splitting on each node, from `warm`; also give the last iterates."""
    B, Bt, inverse = splitting[:3]
    unit, demand, low, high, ridge, row_scale = (part[:, None] for part in splitting[3:9])
    inside, free = states.T == IN, states.T == FREE
    wanted = free_slots.astype(jnp.float32)[None, :]

    def total(values: Array) -> Array:
        return jnp.sum(values, axis=0, keepdims=True)

    def shrink(z: Array, level: Array) -> tuple[Array, Array, Array]:
        """The proximal map of the penalty, after one Newton step on the level of the shares."""
        size = jnp.where(free, jnp.abs(z) * ridge**0.5, 0.0)
        raw = level * size - ridge
        excess = total(jnp.clip(raw, 0.0, 1.0)) - wanted
        rate = total(jnp.where((raw > 0) & (raw < 1), size, 0.0))
        level = jnp.clip(level - excess / (rate + 1 / LEVEL_RANGE), level / 2, level * 2)
        level = jnp.clip(level, 1 / LEVEL_RANGE, LEVEL_RANGE)
        share = jnp.where(inside, 1.0, jnp.clip(level * size - ridge, 0.0, 1.0))
        return jnp.where(share > 0, z * share / (share + ridge), 0.0), share, level

    def iterate(k: Array, state: tuple[_Iterate, Array]) -> tuple[_Iterate, Array]:
        z, mean = state
        u = jnp.clip(z.rows, low, high)
        v, _, level = shrink(z.columns, z.level)
        target, prior = demand - z.rows + 2 * u, 2 * v - z.columns
        if len(Bt) > len(B):
            misfit = dot(inverse, target - dot(B, prior)) - unit * dot(unit.T, target)
            x = prior + dot(Bt, misfit)
        else:
            x = dot(inverse, dot(Bt, target) + prior)
            misfit = target - dot(B, x) - unit * dot(unit.T, target)
        z = _Iterate(z.rows + RELAXATION * (misfit - u), z.columns + RELAXATION * (x - v), level)
        # The iterates oscillate, so their weighted average gives a tighter bound than the last one.
        latest = (LATENESS + 1) / (k.astype(jnp.float32) + LATENESS + 1)
        return z, mean + latest * (jnp.clip(z.rows, low, high) - mean)

    first = _Iterate(*jnp.split(warm.T, [len(B), len(B) + len(Bt)]))
    z, u = jax.lax.fori_loop(0, iterations, iterate, (first, jnp.zeros_like(first.rows)))
    v, share, _ = shrink(z.columns, z.level)
    linear, gain = certificate(design, (u * row_scale).T)
    # Estimate the optimum by the Lagrangian, whose error is the product of the iterates' errors.
    residual = demand - dot(B, v)
    residual -= unit * total(unit * (residual - z.rows + jnp.clip(z.rows, low, high)))
    penalty = total(ridge * v * v / jnp.where(share > 0, share, 1.0)) / 2
    estimate = (total(u * residual) + penalty)[0] * splitting.cost_unit
    unstored = jnp.zeros_like(free_slots)
    found = Assessment(linear, gain, estimate, jnp.abs(v).T, share.T > SATURATED, unstored)
    return found, jnp.concatenate(z).T
