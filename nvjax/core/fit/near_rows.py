"""Refit on many rows by solving on the few whose residuals may change sign.

The other rows are merged into two, one for each sign. The loss is convex, so merging can only lower
it: the small problem's optimum bounds the true one, and is the true one if no merged row has
changed sign (Portnoy and Koenker, 1997).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from nvjax.core.design import Rows
from nvjax.core.fit.interior_point import Fit
from nvjax.core.runtime.precision import dot

# `NEAR_ROWS * sqrt(rows * terms)` rows are kept. The number of residuals whose sign one more
# feature can change grows at that rate.
NEAR_ROWS = 3.5
# Merging compiles a second solver, which is worth it only if at most this share of rows is kept.
LARGEST_SHARE = 0.36
FEWEST_ROWS = 2048


def near_count(rows: int, terms: int) -> int:
    """How many rows near zero residual a change of one feature is likely to stay within."""
    return min(int(NEAR_ROWS * math.sqrt(rows * terms)), rows)


def worth_merging(rows: int, terms: int) -> bool:
    """Whether a fit of this shape is large enough for merging."""
    return rows >= FEWEST_ROWS and near_count(rows, terms) <= LARGEST_SHARE * rows


def nearest_rows(rows: Rows, fit: Fit) -> Int[Array, " near"]:
    """The `near_count` rows whose residuals are smallest, those without weight last."""
    size = jnp.abs(fit.residual) / jnp.where(fit.objective > 0, fit.objective, 1.0)
    closeness = jnp.where(rows.weight > 0, -size, -jnp.inf).astype(jnp.float32)
    return jax.lax.top_k(closeness, near_count(len(size), len(fit.coef)))[1]


class Merged(NamedTuple):
    """The rows that are kept, and the weights that average the others above and below zero."""

    near: Int[Array, " near"]
    sides: Float[Array, "2 rows"]
    small: Rows

    @classmethod
    def around(cls, rows: Rows, fit: Fit) -> "Merged":
        """Merge the rows that `fit` leaves far from zero residual."""
        near = nearest_rows(rows, fit)
        far = rows.weight.at[near].set(0.0)
        sides = jnp.stack([far * (fit.residual > 0), far * (fit.residual <= 0)])
        mass = jnp.sum(sides, axis=1)
        sides /= jnp.where(mass > 0, mass, 1.0)[:, None]
        demand = jnp.concatenate([rows.demand[near], dot(sides, rows.demand)])
        weight = jnp.concatenate([rows.weight[near], mass])
        return cls(near, sides, rows._replace(demand=demand, weight=weight))

    def solve(
        self, A: Float[Array, "terms rows"], rows: Rows, solver: Callable[[Array, Rows], Fit]
    ) -> tuple[Fit, Bool[Array, ""]]:
        """The small problem's fit on all rows, and whether that settles the true problem."""
        fit = solver(jnp.concatenate([A[:, self.near], dot(A, self.sides.T)], axis=1), self.small)
        residual = rows.demand - dot(fit.coef, A)
        above, below = self.sides > 0
        turned = jnp.any((above & (residual <= 0)) | (below & (residual >= 0)))
        dual = jnp.where(above, fit.dual[-2], fit.dual[-1]).at[self.near].set(fit.dual[:-2])
        settled = fit.converged & (jnp.isinf(fit.objective) | ~turned)
        return fit._replace(residual=residual, dual=dual), settled
