"""The best policy on given features, and the paper's set function G(S)."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from nvjax.core.arrays import Floats
from nvjax.core.checks import finite_array, positive_number, support_indices
from nvjax.core.design import EMPTY, Rows, padded_rows, padded_shape, raw_rows, slot_count
from nvjax.core.fit.basis import Columns, column_scale, rotating_if_needed
from nvjax.core.fit.checked import checked_fit, survives_rounding
from nvjax.core.fit.derivatives import (
    change,
    coefficient_change,
    lagrangian,
    selection_slopes,
    with_derivative,
)
from nvjax.core.fit.idle import cleaned
from nvjax.core.fit.interior_point import Fit
from nvjax.core.fit.linear_algebra import sorted_qr
from nvjax.core.fit.smoothed import smoothed_fit
from nvjax.core.fit.traced import (
    centred_terms,
    columns_in,
    in_traced_dtype,
    names_columns,
    sorted_support,
    traced_parts,
    traced_solution,
)
from nvjax.core.losses import critical_quantile
from nvjax.core.problem import Problem, on_host
from nvjax.core.runtime.compiling import kernel
from nvjax.core.runtime.memory import fit_numbers, require_memory
from nvjax.core.runtime.portable import prepend
from nvjax.core.runtime.precision import (
    array_module,
    dot,
    epsilon,
    in_float64,
    in_standard_promotion,
    is_traced,
    nan_unless,
    zero_if_rounding,
)
from nvjax.core.scaling import centred_demand
from nvjax.core.solution import Solution, evaluate, warn_unless


def _columns(given: Float[Array, "rows features"], weight: Array, offset: Any = 0.0) -> Columns:
    """`given` centred. `offset` is a mean that was already taken off it."""
    mean = jnp.pad(dot(weight, given) + offset, (1, 0))
    return Columns.of(centred_terms(given, weight), mean, weight)


@rotating_if_needed(lambda fit: fit.converged)
@kernel("may_rotate")
def fit_columns(
    given: Float[Array, "rows features"],
    ridge: Array,
    rows: Rows,
    offset: Any = 0.0,
    *,
    may_rotate: bool,
) -> Fit:
    """The best policy on all the `given` columns. Its intercept belongs to the centred data."""
    columns, span = _columns(given, rows.weight, offset), None
    rows = rows._replace(demand=centred_demand(rows.demand, rows.weight))
    if given.shape[1] > given.shape[0]:
        # The best coefficients lie in the span of the rows, and rotating them keeps the penalty.
        scale = column_scale(columns.size, ridge)[1:, None]
        span, triangle = sorted_qr(jnp.where(rows.weight[None, :] > 0, scale * columns.A[1:], 0.0))
        span *= scale
        A = jnp.concatenate([columns.A[:1], triangle])
        # Each new column has its own rounding error, and that of the columns that it combines.
        own = Columns.of(A, jnp.zeros_like(A[:, 0]), rows.weight)[1:]
        passed_on = (jnp.linalg.norm(span * each[1:, None], axis=0) for each in columns[1:])
        columns = Columns(A, *(a.at[1:].max(b) for a, b in zip(own, passed_on, strict=True)))
    penalties = jnp.pad(jnp.full(len(columns.A) - 1, ridge, given.dtype), (1, 0))
    fit = checked_fit(columns, penalties, rows, may_rotate)
    if span is None:
        return fit
    return fit._replace(coef=jnp.concatenate([fit.coef[:1], dot(span, fit.coef[1:])]))


def _usable(fit: Fit, columns: Array, ridge: Array, rows: Rows, coef: Array) -> Array:
    """Whether `fit` converged, and its `coef` for the data as given order as it does."""
    residual = rows.demand - dot(columns, coef[1:]) - coef[0]
    # The intercept cancels the columns' means, and shares a rounding error with these residuals.
    shift = epsilon(coef) / 2 * dot(jnp.abs(dot(rows.weight, columns)), jnp.abs(coef[1:]))
    loss = jnp.maximum(rows.cost(residual - shift), rows.cost(residual + shift))
    written = loss + ridge * jnp.sum(coef[1:] ** 2) / 2
    return jnp.logical_and(fit.converged, survives_rounding(written, fit.objective, rows))


def centred_parts(columns: Array, rows: Rows) -> tuple[Array, Rows]:
    """The terms and the rows, less means that are held fixed: the intercept absorbs any shift."""
    still, fixed = stop_gradient((columns, rows))
    A = centred_terms(still, fixed.weight)
    # A column may vary on rows of weight zero alone, and the derivative in their weights sees it.
    unweighted = (still - dot(fixed.weight, still)[None, :]).T
    slopes = jnp.where(fixed.weight[None, :] > 0, A[1:], unweighted) + change(columns).T
    demand = centred_demand(fixed.demand, fixed.weight) + change(rows.demand)
    return jnp.concatenate([A[:1], slopes]), rows._replace(demand=demand)


@kernel()
def smooth_columns(
    columns: Float[Array, "rows features"],
    ridge: Float[Array, ""],
    rows: Rows,
    bandwidth: Float[Array, ""],
) -> Fit:
    """The best policy under the smoothed loss. Its intercept belongs to the data as given."""
    A, centred = centred_parts(columns, rows)
    terms, given, weight = stop_gradient((A, columns, rows.weight))
    floor = Columns.of(terms, jnp.pad(dot(weight, given), (1, 0)), weight).floor
    penalties = jnp.pad(jnp.full(len(A) - 1, ridge, A.dtype), (1, 0))
    fit = smoothed_fit(A, floor, penalties, centred, bandwidth)
    varies = jnp.any((A[1:] != 0) & (rows.weight[None, :] > 0), axis=1)
    values = jnp.where(varies, fit.coef[1:], change(fit.coef[1:]))
    means, level = stop_gradient((dot(rows.weight, columns), dot(rows.weight, rows.demand)))
    coef = jnp.concatenate([(fit.coef[0] + level - dot(means, values))[None], values])
    return fit._replace(coef=coef, converged=_usable(fit, columns, ridge, rows, coef))


def _cleaned(fit: Fit, columns: Any, ridge: Any, rows: Rows, optional: Any) -> Fit:
    """`cleaned`, for a fit of `fit_columns` on these arguments. NumPy or JAX."""
    xp, weight = array_module(columns), rows.weight
    centred = columns.T - dot(weight, columns)[:, None]
    A = xp.concatenate([xp.ones_like(weight)[None], centred])
    rows = rows._replace(demand=centred_demand(rows.demand, weight))
    penalties = prepend(0.0, ridge + xp.zeros(len(centred), weight.dtype))
    return cleaned(A, penalties, rows, fit, prepend(False, optional))


@kernel()
def _exact_columns(columns: Array, ridge: Array, rows: Rows, optional: Array) -> tuple[Fit, Array]:
    """The best policy, with derivatives; and which of the `optional` columns it does without."""
    still = stop_gradient((columns, ridge, rows))
    fit = _cleaned(fit_columns(*still), *still, optional)
    is_idle = optional & (fit.coef[1:] == 0)
    return differentiable(fit, jnp.where(is_idle[None, :], 0.0, columns), ridge, rows), is_idle


def best_intercept(columns: Array, ridge: Array, rows: Rows, values: Array) -> tuple[Array, Array]:
    """The lowest best intercept for the coefficients `values`, and the objective with it."""
    remainder = rows.demand - dot(columns, values)
    intercept = critical_quantile(remainder, *rows[1:])
    intercept = zero_if_rounding(intercept, dot(rows.weight, jnp.abs(rows.demand)))
    return intercept, rows.cost(remainder - intercept) + ridge * jnp.sum(values**2) / 2


def differentiable(fit: Fit, columns: Array, ridge: Array, rows: Rows) -> Fit:
    """The best `fit` on the centred `columns`, with derivatives, for the data as given.

    Of several intercepts that are equally good, it takes the lowest.
    """
    A, centred = centred_parts(columns, rows)
    values = with_derivative(fit.coef, coefficient_change(A, ridge, centred, fit))[1:]
    intercept, objective = best_intercept(columns, ridge, rows, values)
    coef = jnp.concatenate([intercept[None], values])
    return fit._replace(
        coef=coef,
        objective=with_derivative(stop_gradient(objective), lagrangian(A, ridge, centred, fit)),
        converged=_usable(fit, columns, ridge, rows, coef),
    )


@kernel()
def _extension(X: Array, s: Array, ridge: Array, rows: Rows) -> Array:
    """g(s). Its derivative in `s` avoids the square root, whose slope at 0 is infinite."""
    root = jnp.sqrt(stop_gradient(s))
    fit = fit_columns(*stop_gradient((X * root[None, :], ridge, rows)))
    A, centred = centred_parts(X, rows)
    slopes = selection_slopes(*stop_gradient((A, s, ridge, centred)), fit)
    scaled = A * jnp.pad(root, (1, 0), constant_values=1)[:, None]
    expression = lagrangian(scaled, ridge, centred, fit) + dot(slopes, s)
    return nan_unless(fit.converged, with_derivative(fit.objective, expression))


@in_float64
def fit_on_host(problem: Problem, columns: Floats, bandwidth: float | None = None) -> Fit:
    """A fit on a padded shape, with the padding taken off the coefficients."""
    count, size = columns.shape
    # The smoothed fit keeps a square matrix of the terms even when they outnumber the rows.
    height = count if bandwidth is None else count + size
    require_memory(columns.size + fit_numbers(height, size + 1), f"A fit of {size:,} features")
    length = padded_shape(count, size)[0]
    buffer = np.zeros((length, slot_count(size)))
    buffer[:count, :size] = columns
    parts = buffer, np.float64(1 / problem.gamma), padded_rows(problem, length)
    fit: Fit = jax.device_get(
        fit_columns(*parts) if bandwidth is None else smooth_columns(*parts, np.float64(bandwidth))
    )
    return fit._replace(coef=fit.coef[: size + 1], residual=fit.residual[:count])


def traced_fit(
    problem: Problem,
    support: Any,
    bandwidth: Any = None,
    possible: Any = True,
    optional: Any = False,
) -> tuple[Solution, Array]:
    """`fit_support` under a transformation, and a lower bound on every policy on `support`.

    `possible` is false if the caller has found its own input impossible. The fit is then NaN.
    `optional` is as for `eager_fit`.
    """
    problem, features = in_traced_dtype(problem, bandwidth), problem.n_features
    possible, slots = possible & names_columns(support, features), sorted_support(support, features)
    if bandwidth is not None:
        bandwidth = jnp.asarray(bandwidth, problem.X.dtype)
        possible &= (bandwidth > 0) & jnp.isfinite(bandwidth)
    X, ridge, rows = traced_parts(problem, possible)
    parts = columns_in(X, slots), ridge, rows
    if bandwidth is None:
        fit, is_idle = _exact_columns(*parts, jnp.broadcast_to(optional, features)[slots])
        slots = jnp.where(is_idle, EMPTY, slots)
    else:
        fit = smooth_columns(*parts, bandwidth)
    return traced_solution(fit, slots, features, rows), fit.lower_bound


def eager_fit(
    problem: Problem, support: Any, bandwidth: Any = None, optional: Any = False
) -> tuple[Solution, float]:
    """`fit_support` in float64, and a lower bound on every policy on `support`.

    `optional` is a mask of the features that leave the support if they do nothing.
    """
    support = np.asarray(support, np.intp)
    columns, rows = problem.X[:, support], raw_rows(problem)
    fit = fit_on_host(problem, columns, bandwidth)
    if bandwidth is None:
        optional = np.broadcast_to(optional, problem.n_features)[support]
        values = _cleaned(fit, columns, 1 / problem.gamma, rows, optional).coef[1:]
        kept = ~optional | (values != 0)
        solution = evaluate(problem, support[kept], values[kept])
        converged = fit.converged and survives_rounding(solution.objective, fit.objective, rows)
    else:
        solution = evaluate(problem, support, fit.coef[1:])
        # The kernel was given centred demand.
        intercept, converged = float(fit.coef[0] + rows.weight @ rows.demand), fit.converged
        solution = replace(solution, intercept=intercept, objective=float(fit.objective))
    warn_unless(converged)
    stats = {"iterations": int(fit.iterations), "converged": bool(converged)}
    return replace(solution, stats=stats), min(float(fit.lower_bound), solution.objective)


@in_standard_promotion
def fit_support(problem: Problem, support: Any, *, bandwidth: Any = None) -> Solution:
    """The policy with the lowest objective among those that use only the given features.

    Called eagerly it works in float64 and returns NumPy arrays. Under `jit`, `vmap` or `grad` it
    follows the traced dtype; a fit that does not converge then has a NaN objective, and impossible
    input gives NaN throughout. Where several intercepts are equally good, it takes the lowest.

    `coef`, `intercept` and `objective` have derivatives in everything that `problem` holds, and in
    `bandwidth`. The exact policy is piecewise smooth, and constant on many pieces, so give a
    bandwidth to descend along its derivative or to take a second one.

    Args:
        problem: The data and costs.
        support: Column numbers, or a boolean mask unless it is traced. A number may be repeated,
            and an array may be padded with -1.
        bandwidth: If given, the policy minimises `smoothed_pinball_loss` with this bandwidth, in
            units of demand, plus the ridge. `objective` is still its true, unsmoothed objective.

    Examples:
        >>> problem = nvjax.Problem([[0, 7], [1, 3], [2, 5]], [10, 12, 14], 2, 1)
        >>> nvjax.fit_support(problem, [0]).predict([[3, 9]]).round(6)
        array([16.])
    """
    if bandwidth is not None:
        bandwidth = positive_number("bandwidth", bandwidth)
    support = support_indices("support", support, problem.n_features)
    if is_traced((problem, support, bandwidth)):
        return traced_fit(problem, jnp.asarray(support), bandwidth)[0]
    return eager_fit(on_host(problem), support, bandwidth)[0]


@in_standard_promotion
def dual_objective(problem: Problem, s: Any) -> Any:
    """The paper's G(S) for a 0/1 vector `s`, and its convex extension g(s) for fractional `s`.

        g(s) = max over z of  -gamma / (2 n^2) z' X diag(s) X' z - z . y / n

    with `z` in `[-shortage_cost, holding_cost]` and summing to zero. By duality this is the lowest
    objective when feature `j` has the ridge penalty `w_j^2 / (2 gamma s_j)`.

    It has first derivatives in everything that `problem` holds, and in `s`, also where `s_j` is 0:
    `dg/ds_j = -gamma (x_j . z)^2 / (2 n^2)`. Without a ridge, g depends only on which `s_j` are
    zero, and the derivative in `s` is 0.

    Args:
        problem: The data and costs.
        s: One non-negative number for each feature.

    Returns:
        A float when called eagerly; a scalar of the traced dtype under a transformation.
    """
    if is_traced(s):
        s = jnp.asarray(s)
    else:
        s = finite_array("s", s)
        if (s < 0).any():
            raise ValueError(f"s is negative for feature {np.argmax(s < 0)}.")
    if s.shape != (problem.n_features,):
        raise ValueError(
            f"s must have one value for each of {problem.n_features} features, "
            f"but its shape is {s.shape}."
        )
    if is_traced((problem, s)):
        possible = ((s >= 0) & jnp.isfinite(s)).all()
        X, ridge, rows = traced_parts(in_traced_dtype(problem, s), possible)
        return _extension(X, jnp.asarray(s, X.dtype), ridge, rows)
    problem, used = on_host(problem), np.flatnonzero(s)
    fit = fit_on_host(problem, problem.X[:, used] * np.sqrt(s[used]))
    warn_unless(fit.converged)
    return float(fit.objective)
