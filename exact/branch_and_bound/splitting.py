"""The relaxations of a batch of nodes, by Douglas-Rachford splitting with one shared inverse.

One half of the splitting projects residuals and coefficients onto `e = y - c - X w`. It is the same
for every node, and for a batch it is three matrix products. The other half is the proximal map of
the loss and of the perspective penalty, and only that knows the node; see `penalties`.

The iterates are float32 and prove nothing. The multipliers that they suggest are made feasible in
float64, and the bound comes from those.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from nvjax.core.bounds import certificate
from nvjax.core.box import Box
from nvjax.core.budget.region import Region
from nvjax.core.design import Design
from nvjax.core.fit.interior_point import Fit
from nvjax.core.runtime.compiling import kernel
from nvjax.core.runtime.precision import dot
from nvjax.solvers.steps.ranking import model_root

from .nodes import SATURATED, Assessment
from .penalties import WATER_LEVEL_RANGE, NodePenalty, first_levels, total

# A row's step is `(b + h) ROW_STEP / (|r| + NEAR mean|r|)`, with `r` the start's residuals and `b`
# and `h` the two costs. Rows far from zero residual keep their multipliers in every good policy,
# and so get small steps.
ROW_STEP = 0.25
# This keeps the step finite on a row whose residual is zero.
NEAR = 0.5
# A coefficient's step, as a share of the curvature that the rows' steps give it.
COLUMN_STEP = 0.15
# Over-relaxation; the splitting converges for any value below 2.
RELAXATION = 1.9
# Iterate `k` enters the mean of the multipliers with a weight of about `k` to this power.
LATENESS = 2


class Splitting(NamedTuple):
    """A problem in units where every step is 1 and the start's objective is 1.

    Attributes:
        B: The scaled features, each orthogonal to `unit`, which is the intercept's direction.
        Bt: Its transpose.
        inverse: That of `I + B' B`, or of `I + B B'` if that is smaller.
        low: With `high`, the interval of each row's scaled multiplier.
        ridge: The scaled ridge of each feature.
        box: The limits on the scaled coefficients.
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
    box: Box | None
    row_scale: Float[Array, " rows"]
    cost_unit: Float[Array, ""]


class _Iterate(NamedTuple):
    """A point of the splitting. It is stored as one vector, with its fields end to end.

    Nodes are the last axis, which XLA's products on a CPU take twice as fast.

    Attributes:
        rows: Each row's residual plus its multiplier.
        columns: Each feature's coefficient plus its slope.
        levels: What decides the free features' shares; see `penalties.first_levels`.
    """

    rows: Float[Array, "rows *nodes"]
    columns: Float[Array, "features *nodes"]
    levels: Float[Array, "levels *nodes"]


@kernel("sources")
def prepare_splitting(
    design: Design, slots: Int[Array, " slots"], start: Fit, sources: int = 0
) -> tuple[Splitting, Float[Array, " numbers"]]:
    """The splitting, and a first iterate, from a policy whose objective is positive."""
    rows = design.rows
    cost_unit = start.objective

    # Scale the rows, and take the intercept's direction out of the features.
    error = jnp.abs(start.residual)
    typical_error = jnp.maximum(
        jnp.sum(rows.weight * error), cost_unit / (rows.shortage + rows.holding)
    )
    row_step = (rows.shortage + rows.holding) * ROW_STEP / (error + NEAR * typical_error)
    row_factor = jnp.sqrt(rows.weight * row_step / cost_unit)
    unit = row_factor / jnp.linalg.norm(row_factor)
    B = row_factor[:, None] * design.columns.T
    B -= jnp.outer(unit, dot(unit, B))

    # Scale the features.
    ridge = design.ridge / cost_unit
    column_step = jnp.where(design.usable, COLUMN_STEP * jnp.sum(B * B, axis=0), 1.0) + ridge
    column_factor = column_step**-0.5
    B *= jnp.where(design.usable, column_factor, 0.0)[None, :]

    gram = dot(B, B.T) if _is_wide(B) else dot(B.T, B)
    inverse_root = model_root(gram + jnp.eye(len(gram)))
    box = design.box
    if box is not None:
        box = Box._make(limit.astype(jnp.float32) for limit in box.times(1 / column_factor))
    splitting = Splitting(
        B=B.astype(jnp.float32),
        Bt=B.T.astype(jnp.float32),
        inverse=dot(inverse_root.T, inverse_root).astype(jnp.float32),
        unit=unit.astype(jnp.float32),
        demand=(row_factor * rows.demand).astype(jnp.float32),
        low=(-rows.holding * row_factor / row_step).astype(jnp.float32),
        high=(rows.shortage * row_factor / row_step).astype(jnp.float32),
        ridge=(ridge * column_factor**2).astype(jnp.float32),
        box=box,
        row_scale=jnp.where(rows.weight > 0, row_step / row_factor, 0.0),
        cost_unit=cost_unit,
    )

    # The first iterate is the start plus its multipliers, in the new units.
    coef = jnp.zeros_like(ridge).at[slots].add(start.coef[1:]) / column_factor
    slope = design.slopes(start.dual) * column_factor / cost_unit
    largest_size = jnp.max(jnp.abs(coef) * column_factor * ridge**0.5)
    water_level = 1 / jnp.maximum(largest_size, 1 / WATER_LEVEL_RANGE)
    first = _Iterate(
        rows=row_factor * (start.residual + start.dual / row_step),
        columns=coef + slope,
        levels=first_levels(water_level, sources),
    )
    return splitting, jnp.concatenate(first).astype(jnp.float32)


def _is_wide(B: Float[Array, "rows features"]) -> bool:
    rows, features = B.shape
    return features > rows


def _project(
    splitting: Splitting,
    unit: Float[Array, "rows 1"],
    target: Float[Array, "rows nodes"],
    prior: Float[Array, "features nodes"],
) -> tuple[Float[Array, "features nodes"], Float[Array, "rows nodes"]]:
    """The coefficients and residuals of the ridge regression of `target`, drawn toward `prior`."""
    if _is_wide(splitting.B):
        unexplained = target - dot(splitting.B, prior)
        misfit = dot(splitting.inverse, unexplained) - unit * dot(unit.T, target)
        coef = prior + dot(splitting.Bt, misfit)
    else:
        coef = dot(splitting.inverse, dot(splitting.Bt, target) + prior)
        misfit = target - dot(splitting.B, coef) - unit * dot(unit.T, target)
    return coef, misfit


class _SplittingState(NamedTuple):
    """The latest iterate, and the weighted mean of the scaled multipliers so far."""

    iterate: _Iterate
    mean_multipliers: Float[Array, "rows nodes"]


@kernel("counts")
def split(
    design: Design,
    splitting: Splitting,
    region: Region,
    warm: Float[Array, "nodes numbers"],
    iterations: int,
    counts: bool = True,
) -> tuple[Assessment, Float[Array, "nodes numbers"]]:
    """Run `iterations` of the splitting on each node, from `warm`; also give the last iterates.

    `region` has the nodes' supports, and `counts` is that of their `NodeRules`.
    """
    unit = splitting.unit[:, None]
    demand = splitting.demand[:, None]
    low = splitting.low[:, None]
    high = splitting.high[:, None]
    penalty = NodePenalty.of(region, splitting.ridge, splitting.box, counts)

    def advance(step: Array, state: _SplittingState) -> _SplittingState:
        old = state.iterate
        multipliers = jnp.clip(old.rows, low, high)
        shrunk = penalty.shrink(old.columns, old.levels)
        target = demand - old.rows + 2 * multipliers
        prior = 2 * shrunk.coef - old.columns
        coef, misfit = _project(splitting, unit, target, prior)
        new = _Iterate(
            rows=old.rows + RELAXATION * (misfit - multipliers),
            columns=old.columns + RELAXATION * (coef - shrunk.coef),
            levels=shrunk.levels,
        )
        # The iterates oscillate, so their weighted average gives a tighter bound than the last one.
        weight = (LATENESS + 1) / (step.astype(jnp.float32) + LATENESS + 1)
        mean = state.mean_multipliers
        return _SplittingState(new, mean + weight * (jnp.clip(new.rows, low, high) - mean))

    rows, features = splitting.B.shape
    first = _Iterate._make(jnp.split(warm.T, [rows, rows + features]))
    state = _SplittingState(first, mean_multipliers=jnp.zeros_like(first.rows))
    last, multipliers = jax.lax.fori_loop(0, iterations, advance, state)
    shrunk = penalty.shrink(last.columns, last.levels)
    linear, gain = certificate(design, (multipliers * splitting.row_scale[:, None]).T)

    # Estimate the optimum by the Lagrangian, whose error is the product of the iterates' errors.
    residual = demand - dot(splitting.B, shrunk.coef)
    intercept = total(unit * (residual - last.rows + jnp.clip(last.rows, low, high)))
    residual -= unit * intercept
    lagrangian = total(multipliers * residual) + penalty.value(shrunk)
    found = Assessment(
        linear=linear,
        gain=gain,
        estimate=lagrangian[0] * splitting.cost_unit,
        effect=jnp.abs(shrunk.coef).T,
        saturated=shrunk.share.T > SATURATED,
        # The caller stores the iterates, and fills in their rows.
        warm=jnp.zeros_like(region.free_slots),
    )
    return found, jnp.concatenate(last).T
