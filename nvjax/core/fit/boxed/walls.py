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
from nvjax.core.runtime.precision import dot, epsilon, tiny

# A wall is this many times as steep as the loss can be.
STEEPNESS = 2.0
# Along a direction that changes no order, a wall's barrier would push the coefficients away without
# end. Such a direction gets a ridge of the machine epsilon to this power, too weak to move the fit.
ABSENT_RIDGE_POWER = 0.5


def _walls(columns: Columns, basis: Basis, rows: Rows, spread: Array) -> Walls:
    """A wall for each lower limit, and then one for each upper limit."""
    assert columns.box is not None
    weight_each = 1 / len(rows.weight)
    size = jnp.tile(columns.size, 2)
    steepest_loss = jnp.maximum(rows.shortage, rows.holding) * size
    scale = STEEPNESS * steepest_loss / (weight_each * rows.shortage)

    # Each wall is `directions . t >= least`.
    directions = jnp.concatenate([basis.back, -basis.back])
    box = columns.box.within_reach(columns.size, spread)
    least = jnp.concatenate([box.lower, -box.upper])
    exists = (size > 0) & jnp.isfinite(least)
    return Walls(
        A=(directions * jnp.where(exists, scale, 0.0)[:, None]).T,
        demand=jnp.where(exists, scale * least, 0.0),
        weight=jnp.where(exists, weight_each, jnp.zeros_like(size)),
        size=dot(jnp.where(exists, size, 0.0), jnp.abs(directions)),
    )


def fit_within_box(columns: Columns, basis: Basis, ridge: Array, rows: Rows, **options: Any) -> Fit:
    """`interior_point` on `basis`, with its `options`. The coefficients are those of `columns`."""
    assert columns.box is not None
    spread = dot(rows.weight, jnp.abs(rows.demand))
    walls = _walls(columns, basis, rows, spread)

    is_absent = sizes(basis.terms, rows.weight) == 0
    curvature = jnp.minimum(rows.shortage, rows.holding) / (spread + tiny(spread))
    size = dot(columns.size, jnp.abs(basis.back))
    absent_ridge = epsilon(ridge) ** ABSENT_RIDGE_POWER * curvature * size**2
    steadied = jnp.where(is_absent & (spread > 0), jnp.maximum(ridge, absent_ridge), ridge)
    fit = interior_point(basis.terms, steadied, rows, walls=walls, **options)

    unclipped = dot(basis.back, fit.coef)
    coef = columns.box.clip(unclipped)
    residual = fit.residual - dot(coef - unclipped, columns.A)
    objective = rows.cost(residual) + dot(ridge, coef * coef) / 2
    was_abandoned = jnp.isinf(fit.objective)
    return fit._replace(
        coef=coef, residual=residual, objective=jnp.where(was_abandoned, jnp.inf, objective)
    )
