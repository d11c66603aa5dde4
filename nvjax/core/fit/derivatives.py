"""First derivatives of the exact fit, read off its optimality conditions.

The symbols are those of `interior_point`. The solver is never differentiated. Instead each
function here writes an expression that holds the solver's result fixed and has the same first
derivative as the optimum. `with_derivative` then attaches that derivative to the solver's value.
"""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from nvjax.core.design import Rows
from nvjax.core.fit.interior_point import Fit
from nvjax.core.fit.linear_algebra import factorise, solve_factorised, thin_svd
from nvjax.core.runtime.precision import dot, epsilon

# A singular value below this many machine epsilons of the largest comes from collinear columns.
COLLINEAR = 64.0


@jax.custom_jvp
def _ones_once(like: Array) -> Array:
    """Ones that refuse to be differentiated."""
    return jnp.ones_like(like)


@_ones_once.defjvp
def _refuse(_primals: Any, _tangents: Any) -> NoReturn:
    raise TypeError(
        "The exact fit has first derivatives only, because the newsvendor cost has a kink. For "
        "higher derivatives, smooth it: fit_support(problem, support, bandwidth=...)."
    )


@jax.custom_jvp
def with_derivative(value: Array, expression: Array) -> Array:
    """`value`, with the first derivative of `expression`. A second derivative is an error."""
    return value


@with_derivative.defjvp
def _lend(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value, expression = primals
    _, expression_tangent = tangents
    # The expression's second derivative is wrong, since it treats the optimum as fixed.
    return with_derivative(value, expression), expression_tangent * _ones_once(expression)


def change(value: Array) -> Array:
    """Zero, with the derivatives of `value`."""
    return value - stop_gradient(value)


def _residual(A: Array, rows: Rows, fit: Fit) -> Array:
    """Demand minus order. Unlike the solver's, it is right on rows of weight zero too."""
    return rows.demand - dot(fit.coef, A)


def lagrangian(
    A: Float[Array, "terms rows"], ridge: Float[Array, ""], rows: Rows, fit: Fit
) -> Float[Array, ""]:
    """The Lagrangian. By the envelope theorem, its derivative is that of the optimal objective."""
    residual = _residual(A, rows, fit)
    moved = dot(rows.weight * fit.dual, change(residual))
    return rows.cost(stop_gradient(residual)) + moved + ridge * jnp.sum(fit.coef[1:] ** 2) / 2


def selection_slopes(
    A: Float[Array, "terms rows"],
    s: Float[Array, " features"],
    ridge: Float[Array, ""],
    rows: Rows,
    fit: Fit,
) -> Float[Array, " features"]:
    """`dg/ds_j = -(x_j . p a)^2 / (2 ridge)`, where `fit` is on the columns `sqrt(s_j) x_j`.

    At the optimum `sqrt(s_j) x_j . p a = ridge t_j`. Under a weak ridge the left side is mostly
    the solver's error, so the right side is used; it is the other way round as `s_j` goes to 0.
    """
    p = rows.weight
    columns = A[1:]
    curvature = (rows.shortage + rows.holding) * s * dot(columns**2, p)
    is_ridge_weak = curvature > ridge * dot(p, jnp.abs(rows.demand))
    from_primal = ridge * fit.coef[1:] ** 2 / s
    from_dual = dot(columns, p * fit.dual) ** 2 / ridge
    slopes = -jnp.where(is_ridge_weak, from_primal, from_dual) / 2
    return jnp.where(ridge > 0, slopes, 0.0)


def typical_residual(rows: Rows, fit: Fit) -> Float[Array, ""]:
    """About the size of a residual of `fit`, and above rounding error if it is exact."""
    spread = dot(rows.weight, abs(rows.demand))
    least: Array = epsilon(spread) ** 0.5 * spread
    return fit.objective / (rows.shortage + rows.holding) + least


def _met_exactly(rows: Rows, fit: Fit) -> Bool[Array, " rows"]:
    """The rows whose residual is zero at the optimum.

    In each row the solver drives either the residual or the multiplier's slack to zero. To tell
    which, each is compared with the smallest value that it would take by chance.
    """
    total = rows.shortage + rows.holding
    has_weight = rows.weight > 0
    slack = jnp.minimum(rows.shortage - fit.dual, fit.dual + rows.holding) / total
    typical = typical_residual(rows, fit)
    rows_per_term = jnp.maximum(jnp.sum(has_weight).astype(typical.dtype) / len(fit.coef), 1.0)
    return jnp.logical_and(has_weight, rows_per_term * jnp.abs(fit.residual) <= slack * typical)


def coefficient_change(
    A: Float[Array, "terms rows"], ridge: Float[Array, ""], rows: Rows, fit: Fit
) -> Float[Array, " terms"]:
    """An expression with the derivative of `t`. The optimum is piecewise smooth in the data.

    On a piece, the rows that are met exactly stay met, which fixes `t` in the directions that
    they span. In the other directions the ridge balances the multipliers, `A (p a) = ridge t`.
    """
    fixed_A = stop_gradient(A)
    fixed_ridge = stop_gradient(ridge)
    fixed_rows = stop_gradient(rows)
    penalised = jnp.ones_like(fit.coef).at[0].set(0.0)

    # Find the directions that the met rows span.
    is_met = _met_exactly(fixed_rows, fit)
    size = jnp.sqrt(dot(fixed_A**2, fixed_rows.weight))
    unit = 1 / jnp.where(size > 0, size, 1.0)
    root_weight = jnp.where(is_met, jnp.sqrt(fixed_rows.weight), 0.0)
    on_met_rows = unit[:, None] * fixed_A * root_weight[None, :]
    # Padded, so that the left factor is a whole basis even with more terms than rows.
    left, singular, right = thin_svd(jnp.pad(on_met_rows, ((0, 0), (0, len(A)))))
    is_spanned = singular > COLLINEAR * epsilon(A) * singular[0]
    basis = unit[:, None] * left

    # In those directions, `t` follows the met rows.
    residual = _residual(A, rows, fit)
    misfit = dot(right[:, : len(root_weight)], root_weight * change(residual))
    follow = dot(basis, jnp.where(is_spanned, 1 / singular, 0.0) * misfit)

    # In the others, it restores the balance.
    at_limit = jnp.where(residual > 0, rows.shortage, -rows.holding)
    a = jnp.where(is_met, fit.dual, at_limit)
    imbalance = change(dot(A, rows.weight * a) - ridge * penalised * fit.coef)
    free = jnp.where(is_spanned[None, :], 0.0, basis)
    factor = factorise(dot(free.T * penalised[None, :], free))
    pull = jnp.where(fixed_ridge > 0, 1 / fixed_ridge, 0.0) * imbalance - penalised * follow
    return follow + dot(free, dot(solve_factorised(factor, free.T), pull))
