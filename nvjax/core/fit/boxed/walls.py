"""The exact fit within limits, each of which is one more observation: a wall.

A wall costs nothing on its inner side. Beyond it, the cost rises faster than the loss can fall, so
the penalty is exact. Walls are rows like any other, and so go through a rotation of the columns.
The symbols are those of `interior_point`.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from nvjax.core.design import Rows
from nvjax.core.fit.basis import Basis, Columns, sizes
from nvjax.core.fit.interior_point import Fit, Walls, interior_point
from nvjax.core.runtime.precision import dot, epsilon

# A wall is this many times as steep as the loss can be.
STEEPNESS = 2.0
# A column takes part in a direction unless its part is below this share of the largest, as a power
# of the machine epsilon. A smaller part is rounding error.
LEAST_PART_POWER = 0.75


def _absent_sizes(columns: Columns, basis: Basis, rows: Rows) -> Array:
    """For each direction that changes no order, the smallest part that a column has in it."""
    parts = columns.size[:, None] * jnp.abs(basis.back)
    least = epsilon(parts) ** LEAST_PART_POWER * parts.max(axis=0, keepdims=True)
    smallest_part = jnp.where(parts > least, parts, jnp.inf).min(axis=0)
    is_absent = (sizes(basis.terms, rows.weight) == 0) & jnp.isfinite(smallest_part)
    return jnp.where(is_absent, smallest_part, 0.0)


def _walls(columns: Columns, basis: Basis, rows: Rows) -> Walls:
    """A wall for each lower limit, and then one for each upper limit."""
    assert columns.box is not None
    spread = dot(rows.weight, jnp.abs(rows.demand))
    weight_each = 1 / len(rows.weight)
    size = jnp.tile(columns.size, 2)
    steepest_loss = jnp.maximum(rows.shortage, rows.holding) * size
    scale = STEEPNESS * steepest_loss / (weight_each * rows.shortage)

    # Each wall is `directions . t >= least`.
    directions = jnp.concatenate([basis.back, -basis.back])
    box = columns.box.within_reach(columns.size, spread)
    least = jnp.concatenate([box.lower, -box.upper])
    exists = (size > 0) & jnp.isfinite(least)
    # Along an absent direction, a wall's barrier would push the coefficients away without end.
    # Damped, it moves them each step about so far that a column's part is the spread of demand.
    absent_size = _absent_sizes(columns, basis, rows)
    return Walls(
        A=(directions * jnp.where(exists, scale, 0.0)[:, None]).T,
        demand=jnp.where(exists, scale * least, 0.0),
        weight=jnp.where(exists, weight_each, jnp.zeros_like(size)),
        size=absent_size,
        damping=jnp.where(spread > 0, (absent_size / spread) ** 2, 0.0),
    )


def fit_within_box(columns: Columns, basis: Basis, ridge: Array, rows: Rows, **options: Any) -> Fit:
    """`interior_point` on `basis`, with its `options`. The coefficients are those of `columns`."""
    assert columns.box is not None
    fit = interior_point(basis.terms, ridge, rows, walls=_walls(columns, basis, rows), **options)

    unclipped = dot(basis.back, fit.coef)
    coef = columns.box.clip(unclipped)
    residual = fit.residual - dot(coef - unclipped, columns.A)
    objective = rows.cost(residual) + dot(ridge, coef * coef) / 2
    was_abandoned = jnp.isinf(fit.objective)
    return fit._replace(
        coef=coef, residual=residual, objective=jnp.where(was_abandoned, jnp.inf, objective)
    )
