"""The best policy on given features, and the paper's set function G(S)."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nvjax.core.design import centred_demand, padded_rows, padded_shape, slot_count
from nvjax.core.interior_point import Fit, Rows, interior_point
from nvjax.core.losses import critical_quantile
from nvjax.core.memory import fit_numbers, require_memory
from nvjax.core.precision import dot, epsilon, in_float64, is_traced
from nvjax.core.problem import Problem, on_host
from nvjax.core.solution import Solution, evaluate, warn_unless
from nvjax.core.validation import Floats, column_indices, finite_array

# In roundoffs. A column that strays no further than this from one value is constant.
CONSTANT_RANGE = 4.0
# In roundoffs for each row. A direction that the data span by less than this is rounding.
RANK_NOISE = 16.0


def centred_terms(
    columns: Float[Array, "rows features"], weight: Float[Array, " rows"]
) -> Float[Array, "terms rows"]:
    """The intercept's ones, then each column centred. A constant column becomes exactly zero."""
    reference = columns[jnp.argmax(weight)][None, :]
    shifted = columns - reference
    moves = jnp.abs(shifted) > CONSTANT_RANGE * epsilon(columns) * jnp.abs(reference)
    varies = jnp.any(moves & (weight > 0)[:, None], axis=0, keepdims=True)
    centred = jnp.where(varies, shifted - dot(weight, shifted)[None, :], 0.0)
    return jnp.concatenate([jnp.ones_like(weight)[None], centred.T])


@jax.jit
def fit_columns(columns: Float[Array, "rows features"], ridge: Float[Array, ""], rows: Rows) -> Fit:
    """The best policy on all of `columns`. Its intercept belongs to the centred data."""
    A = centred_terms(columns, rows.weight)
    rows = rows._replace(demand=centred_demand(rows.demand, rows.weight))
    basis = None
    if columns.shape[1] > columns.shape[0]:
        # The ridge is blind to rotation, and the best coefficients lie in the span of the rows.
        # Householder's QR keeps small columns accurate if the large ones come first.
        live = jnp.where(rows.weight[None, :] > 0, A[1:], 0.0)
        size = jnp.max(jnp.abs(live), axis=1)
        order = jnp.argsort(-size)
        basis, triangle = jnp.linalg.qr(live[order])
        noise = RANK_NOISE * len(triangle) * epsilon(A) * size[order[: len(triangle)], None]
        real = jnp.any(jnp.abs(triangle) > noise, axis=1, keepdims=True)
        A = jnp.concatenate([A[:1], jnp.where(real, triangle, 0.0)])
        basis = basis[jnp.argsort(order)]
    penalties = jnp.pad(jnp.full(len(A) - 1, ridge, A.dtype), (1, 0))
    fit = interior_point(A, penalties, rows, jnp.zeros_like(penalties))
    if basis is None:
        return fit
    return fit._replace(coef=jnp.concatenate([fit.coef[:1], dot(basis, fit.coef[1:])]))


@in_float64
def _fit_on_host(problem: Problem, columns: Floats) -> Fit:
    """`fit_columns` on a padded shape, with the padding taken off the coefficients."""
    count, size = columns.shape
    require_memory(columns.size + fit_numbers(count, size + 1), f"A fit of {size:,} features")
    length = padded_shape(count, size)[0]
    buffer = np.zeros((length, slot_count(size)))
    buffer[:count, :size] = columns
    rows = padded_rows(problem, length)
    fit: Fit = jax.device_get(fit_columns(buffer, np.float64(1 / problem.gamma), rows))
    warn_unless(fit.converged)
    return fit._replace(coef=fit.coef[: size + 1])


def traced_parts(problem: Problem, *others: Any) -> tuple[Array, Array, Rows]:
    """The features, the ridge and the rows of `problem`, in the dtype that is being traced."""
    leaves = jax.tree.leaves((problem, others))
    dtype = jnp.result_type(float, *(leaf for leaf in leaves if is_traced(leaf)))
    dtype = jnp.promote_types(dtype, jnp.float32)
    y = jnp.asarray(problem.y, dtype)
    given = problem.sample_weight
    weight = jnp.ones_like(y) if given is None else jnp.asarray(given, dtype)
    costs = jnp.asarray(problem.shortage_cost, dtype), jnp.asarray(problem.holding_cost, dtype)
    ridge = 1 / jnp.asarray(problem.gamma, dtype)
    return jnp.asarray(problem.X, dtype), ridge, Rows(y, weight / jnp.sum(weight), *costs)


def _traced_fit(problem: Problem, support: Any) -> Solution:
    X, ridge, rows = traced_parts(problem)
    fit = fit_columns(X[:, support], ridge, rows)
    values = fit.coef[1:]
    remainder = rows.demand - dot(X[:, support], values)
    intercept = critical_quantile(remainder, *rows[1:])
    objective = rows.cost(remainder - intercept) + ridge * jnp.sum(values**2) / 2
    coef = jnp.zeros(X.shape[1], X.dtype).at[support].add(values)
    # Nothing can be raised from inside a jit, so a failure shows as NaN.
    objective = jnp.where(fit.converged, objective, jnp.nan)
    stats = {"iterations": fit.iterations, "converged": fit.converged}
    zero = jnp.zeros_like(objective)
    return Solution(jnp.sort(support), coef, intercept, objective, zero, "feasible", stats)


def fit_support(problem: Problem, support: Any) -> Solution:
    """The policy with the lowest objective among those that use only the given features.

    Called eagerly it works in float64 and returns NumPy arrays. Under `jit` or `vmap` it follows
    the traced dtype, and a fit that does not converge has a NaN objective. Where several
    intercepts are equally good, it takes the lowest.

    Args:
        problem: The data and costs.
        support: Column numbers, or a boolean mask. A traced support must be distinct numbers.
    """
    if not is_traced(support):
        support = column_indices("support", support, problem.n_features)
    elif not jnp.issubdtype(support.dtype, jnp.integer) or support.ndim != 1:
        raise ValueError("A traced support must be a vector of column numbers, not a mask.")
    if is_traced((problem, support)):
        return _traced_fit(problem, jnp.asarray(support))
    problem = on_host(problem)
    fit = _fit_on_host(problem, problem.X[:, support])
    stats = {"iterations": int(fit.iterations), "converged": bool(fit.converged)}
    return replace(evaluate(problem, support, fit.coef[1:]), stats=stats)


def dual_objective(problem: Problem, s: Any) -> Any:
    """The paper's G(S) for a 0/1 vector `s`, and its convex extension g(s) for fractional `s`.

        g(s) = max over z of  -gamma / (2 n^2) z' X diag(s) X' z - z . y / n

    with `z` in `[-shortage_cost, holding_cost]` and summing to zero. By duality this is the lowest
    objective when feature `j` has the ridge penalty `w_j^2 / (2 gamma s_j)`.

    Args:
        problem: The data and costs.
        s: One non-negative number for each feature.

    Returns:
        A float when called eagerly; a scalar of the traced dtype under a transformation.
    """
    if not is_traced(s):
        s = finite_array("s", s)
        if (s < 0).any():
            raise ValueError(f"s is negative for feature {np.argmax(s < 0)}.")
    if s.shape != (problem.n_features,):
        raise ValueError(
            f"s must have one value for each of {problem.n_features} features, "
            f"but its shape is {s.shape}."
        )
    if is_traced((problem, s)):
        X, ridge, rows = traced_parts(problem, s)
        fit = fit_columns(X * jnp.sqrt(jnp.asarray(s, X.dtype))[None, :], ridge, rows)
        return jnp.where(fit.converged, fit.objective, jnp.nan)
    problem, used = on_host(problem), np.flatnonzero(s)
    return float(_fit_on_host(problem, problem.X[:, used] * np.sqrt(s[used])).objective)
