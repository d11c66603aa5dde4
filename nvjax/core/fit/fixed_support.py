"""The best policy on given features, and the paper's set function G(S)."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from nvjax.core.arrays import Floats
from nvjax.core.box import Box, of_terms, some_of
from nvjax.core.checks import finite_array, positive_number, support_indices
from nvjax.core.design import EMPTY, Rows, padded_length, padded_rows, raw_rows, slot_count
from nvjax.core.fit.basis import Columns, column_scale, rotating_if_needed
from nvjax.core.fit.boxed.active_set import smoothed_within_box
from nvjax.core.fit.boxed.held import derivatives_within
from nvjax.core.fit.checked import checked_fit, survives_rounding
from nvjax.core.fit.derivatives import change, selection_slopes, with_derivative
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
from nvjax.core.runtime.meshes import partitioned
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
from nvjax.core.storage.access import columns_of


class BoundedPolicy(NamedTuple):
    """The best policy on a support, and a lower bound on every policy on that support."""

    solution: Solution
    lower_bound: Any


def _centred_columns(given: Float[Array, "rows features"], weight: Array, offset: Any) -> Columns:
    """`given` centred. `offset` is a mean that was already taken off it."""
    mean = jnp.pad(dot(weight, given) + offset, (1, 0))
    return Columns.of(centred_terms(given, weight), mean, weight)


def _penalties(ridge: Array, terms: int, dtype: Any) -> Float[Array, " terms"]:
    """0 for the intercept, and then `ridge` for every feature."""
    return jnp.pad(jnp.full(terms - 1, ridge, dtype), (1, 0))


def _in_span_of_rows(columns: Columns, weight: Array, ridge: Array) -> tuple[Columns, Array]:
    """As many columns as there are rows, and the matrix that takes their coefficients back.

    The best coefficients lie in the span of the rows, and rotating them keeps the penalty.
    """
    scale = column_scale(columns.size, ridge)[1:, None]
    span, triangle = sorted_qr(jnp.where(weight[None, :] > 0, scale * columns.A[1:], 0.0))
    span *= scale
    A = jnp.concatenate([columns.A[:1], triangle])
    new = Columns.of(A, mean=jnp.zeros_like(A[:, 0]), weight=weight)

    def with_inherited(own_error: Array, old_error: Array) -> Array:
        """A new column has its own rounding error, and that of the columns that it combines."""
        inherited = jnp.linalg.norm(span * old_error[1:, None], axis=0)
        return own_error.at[1:].max(inherited)

    size = with_inherited(new.size, columns.size)
    floor = with_inherited(new.floor, columns.floor)
    return Columns(A, size, floor), span


@rotating_if_needed(lambda fit: fit.converged)
@kernel("may_rotate")
def fit_columns(
    given: Float[Array, "rows features"],
    ridge: Array,
    rows: Rows,
    offset: Any = 0.0,
    box: Box | None = None,
    *,
    may_rotate: bool,
) -> Fit:
    """The best policy on all the `given` columns. Its intercept belongs to the centred data."""
    columns = _centred_columns(given, rows.weight, offset)._replace(box=of_terms(box))
    rows = rows._replace(demand=centred_demand(rows.demand, rows.weight))

    def fit_on(columns: Columns) -> Fit:
        penalties = _penalties(ridge, len(columns.A), given.dtype)
        return checked_fit(columns, penalties, rows, may_rotate)

    row_count, feature_count = given.shape
    # Limits can push the best coefficients out of the span of the rows.
    if feature_count <= row_count or box is not None:
        return fit_on(columns)
    fewer_columns, span = _in_span_of_rows(columns, rows.weight, ridge)
    fit = fit_on(fewer_columns)
    return fit._replace(coef=jnp.concatenate([fit.coef[:1], dot(span, fit.coef[1:])]))


def _has_converged(fit: Fit, columns: Array, ridge: Array, rows: Rows, coef: Array) -> Array:
    """Whether `fit` converged, and `coef`, its policy for the data as given, costs the same."""
    residual = rows.demand - dot(columns, coef[1:]) - coef[0]
    # The intercept cancels the columns' means, and shares a rounding error with these residuals.
    shift = epsilon(coef) / 2 * dot(jnp.abs(dot(rows.weight, columns)), jnp.abs(coef[1:]))
    loss = jnp.maximum(rows.cost(residual - shift), rows.cost(residual + shift))
    as_written = loss + ridge * jnp.sum(coef[1:] ** 2) / 2
    return jnp.logical_and(fit.converged, survives_rounding(as_written, fit.objective, rows))


def centred_parts(columns: Array, rows: Rows) -> tuple[Array, Rows]:
    """The terms and the rows, less means that are held fixed: the intercept absorbs any shift."""
    fixed_columns = stop_gradient(columns)
    fixed_rows = stop_gradient(rows)
    weight = fixed_rows.weight
    A = centred_terms(fixed_columns, weight)
    # A column may vary on rows of weight zero alone, and the derivative in their weights sees it.
    less_means = (fixed_columns - dot(weight, fixed_columns)[None, :]).T
    features = jnp.where(weight[None, :] > 0, A[1:], less_means) + change(columns).T
    demand = centred_demand(fixed_rows.demand, weight) + change(rows.demand)
    return jnp.concatenate([A[:1], features]), rows._replace(demand=demand)


@kernel()
def smooth_columns(
    columns: Float[Array, "rows features"],
    ridge: Float[Array, ""],
    rows: Rows,
    bandwidth: Float[Array, ""],
    box: Box | None = None,
) -> Fit:
    """The best policy under the smoothed loss. Its intercept belongs to the data as given."""
    A, centred_rows = centred_parts(columns, rows)
    fixed_weight = stop_gradient(rows.weight)
    means = dot(fixed_weight, stop_gradient(columns))
    floor = Columns.of(stop_gradient(A), jnp.pad(means, (1, 0)), fixed_weight).floor
    penalties = _penalties(ridge, len(A), A.dtype)
    if box is None:
        fit = smoothed_fit(A, floor, penalties, centred_rows, bandwidth)
    else:
        limits = box.with_intercept()
        fit = smoothed_within_box(A, floor, penalties, centred_rows, bandwidth, limits)

    # A constant column gets a coefficient of exactly zero, which keeps its derivatives.
    varies = jnp.any((A[1:] != 0) & (rows.weight[None, :] > 0), axis=1)
    values = jnp.where(varies, fit.coef[1:], change(fit.coef[1:]))
    mean_demand = stop_gradient(dot(rows.weight, rows.demand))
    intercept = fit.coef[0] + mean_demand - dot(means, values)
    coef = jnp.concatenate([intercept[None], values])
    return fit._replace(coef=coef, converged=_has_converged(fit, columns, ridge, rows, coef))


def _cleaned(fit: Fit, columns: Any, ridge: Any, rows: Rows, optional: Any, box: Box | None) -> Fit:
    """`cleaned`, for a fit of `fit_columns` on these arguments. NumPy or JAX."""
    xp = array_module(columns)
    weight = rows.weight
    # `centred_terms` would not serve NumPy, and it rounds differently.
    centred = columns.T - dot(weight, columns)[:, None]
    A = xp.concatenate([xp.ones_like(weight)[None], centred])
    rows = rows._replace(demand=centred_demand(rows.demand, weight))
    penalties = prepend(0.0, ridge + xp.zeros(len(centred), weight.dtype))
    return cleaned(A, penalties, rows, fit, prepend(False, optional), of_terms(box))


@kernel()
def _exact_columns(
    columns: Array, ridge: Array, rows: Rows, optional: Array, box: Box | None
) -> tuple[Fit, Array]:
    """The best policy, with derivatives; and which of the `optional` columns it does without."""
    fixed_columns = stop_gradient(columns)
    fixed_ridge = stop_gradient(ridge)
    fixed_rows = stop_gradient(rows)
    fixed_box = stop_gradient(box)
    fit = fit_columns(fixed_columns, fixed_ridge, fixed_rows, box=fixed_box)
    fit = _cleaned(fit, fixed_columns, fixed_ridge, fixed_rows, optional, fixed_box)
    is_idle = optional & (fit.coef[1:] == 0)
    used_columns = jnp.where(is_idle[None, :], 0.0, columns)
    return differentiable(fit, used_columns, ridge, rows, box), is_idle


def best_intercept(columns: Array, ridge: Array, rows: Rows, values: Array) -> tuple[Array, Array]:
    """The lowest best intercept for the coefficients `values`, and the objective with it."""
    remainder = rows.demand - dot(columns, values)
    intercept = critical_quantile(remainder, rows.weight, rows.shortage, rows.holding)
    intercept = zero_if_rounding(intercept, dot(rows.weight, jnp.abs(rows.demand)))
    objective = rows.cost(remainder - intercept) + ridge * jnp.sum(values**2) / 2
    return intercept, objective


def differentiable(fit: Fit, columns: Array, ridge: Array, rows: Rows, box: Box | None) -> Fit:
    """The best `fit` on the centred `columns`, with derivatives, for the data as given.

    Of several intercepts that are equally good, it takes the lowest.
    """
    A, centred_rows = centred_parts(columns, rows)
    derivatives = derivatives_within(of_terms(box), A, ridge, centred_rows, fit)
    centred_coef = with_derivative(fit.coef, derivatives.of_coef())
    values = centred_coef[1:]
    intercept, objective = best_intercept(columns, ridge, rows, values)
    coef = jnp.concatenate([intercept[None], values])
    objective = with_derivative(stop_gradient(objective), derivatives.of_objective())
    converged = _has_converged(fit, columns, ridge, rows, coef)
    return fit._replace(coef=coef, objective=objective, converged=converged)


@kernel()
def _extension(X: Array, s: Array, ridge: Array, rows: Rows, box: Box | None) -> Array:
    """g(s). Its derivative in `s` avoids the square root, whose slope at 0 is infinite."""
    root = jnp.sqrt(stop_gradient(s))
    fixed_ridge = stop_gradient(ridge)
    scaled_box = None if box is None else box.times(root)
    scaled_columns = stop_gradient(X * root[None, :])
    fit = fit_columns(
        scaled_columns, fixed_ridge, stop_gradient(rows), box=stop_gradient(scaled_box)
    )
    A, centred_rows = centred_parts(X, rows)
    scaled = A * jnp.pad(root, (1, 0), constant_values=1)[:, None]
    derivatives = derivatives_within(of_terms(scaled_box), scaled, ridge, centred_rows, fit)
    slopes = selection_slopes(
        stop_gradient(A), stop_gradient(s), fixed_ridge, stop_gradient(centred_rows), fit
    )
    if box is not None:
        gain = box.gain(dot(A[1:], rows.weight * fit.dual), ridge)
        is_limited = (derivatives.is_held[1:] | (s == 0)) & jnp.isfinite(gain)
        slopes = stop_gradient(jnp.where(is_limited, -gain, slopes))
    expression = derivatives.of_objective() + dot(slopes, s)
    return nan_unless(fit.converged, with_derivative(fit.objective, expression))


@in_float64
def fit_on_host(
    problem: Problem, columns: Floats, box: Box | None, bandwidth: float | None = None
) -> Fit:
    """A fit on a padded shape, with the padding taken off. `box` is that of the `columns`."""
    row_count, features = columns.shape
    terms = features + 1
    height = row_count
    if bandwidth is not None or box is not None:
        # These keep square matrices of the terms, even when the terms outnumber the rows.
        height += 2 * features
    require_memory(columns.size + fit_numbers(height, terms), f"A fit of {features:,} features")

    length = padded_length(row_count)
    padded_columns = np.zeros((length, slot_count(features)))
    padded_columns[:row_count, :features] = columns
    ridge = np.float64(1 / problem.gamma)
    rows = padded_rows(problem, length)
    if box is not None:
        box = box.padded(slot_count(features))
    if bandwidth is None:
        padded_fit = fit_columns(padded_columns, ridge, rows, box=box)
    else:
        padded_fit = smooth_columns(padded_columns, ridge, rows, np.float64(bandwidth), box)
    fit: Fit = jax.device_get(padded_fit)
    return fit._replace(
        coef=fit.coef[:terms], residual=fit.residual[:row_count], dual=fit.dual[:row_count]
    )


def traced_fit(
    problem: Problem,
    support: Any,
    bandwidth: Any = None,
    possible: Any = True,
    optional: Any = False,
) -> BoundedPolicy:
    """`fit_support` under a transformation, and a lower bound on every policy on `support`.

    `possible` is false if the caller has found its own input impossible. The fit is then NaN.
    `optional` is as for `eager_fit`.
    """
    features = problem.n_features
    problem = in_traced_dtype(problem, bandwidth)
    possible = possible & names_columns(support, features)
    slots = sorted_support(support, features)
    if bandwidth is not None:
        bandwidth = jnp.asarray(bandwidth, problem.X.dtype)
        possible &= (bandwidth > 0) & jnp.isfinite(bandwidth)
    X, ridge, rows, box = traced_parts(problem, possible)
    columns = columns_in(X, slots)
    box = some_of(box, slots)
    if bandwidth is None:
        is_optional = jnp.broadcast_to(optional, features)[slots]
        fit, is_idle = _exact_columns(columns, ridge, rows, is_optional, box)
        slots = jnp.where(is_idle, EMPTY, slots)
    else:
        fit = smooth_columns(columns, ridge, rows, bandwidth, box)
    return BoundedPolicy(traced_solution(fit, slots, features, rows), fit.lower_bound)


def eager_fit(
    problem: Problem, support: Any, bandwidth: Any = None, optional: Any = False
) -> BoundedPolicy:
    """`fit_support` in float64, and a lower bound on every policy on `support`.

    `optional` is a mask of the features that leave the support if they do nothing.
    """
    support = np.asarray(support, np.intp)
    columns = columns_of(problem.X, support)
    rows = raw_rows(problem)
    box = some_of(problem.coef_bounds, support)
    fit = fit_on_host(problem, columns, box, bandwidth)
    if bandwidth is None:
        optional = np.broadcast_to(optional, problem.n_features)[support]
        values = _cleaned(fit, columns, 1 / problem.gamma, rows, optional, box).coef[1:]
        kept = ~optional | (values != 0)
        solution = evaluate(problem, support[kept], values[kept])
        converged = fit.converged and survives_rounding(solution.objective, fit.objective, rows)
    else:
        solution = evaluate(problem, support, fit.coef[1:])
        # The kernel was given centred demand.
        intercept = float(fit.coef[0] + rows.weight @ rows.demand)
        solution = replace(solution, intercept=intercept, objective=float(fit.objective))
        converged = fit.converged
    warn_unless(converged)
    stats = {"iterations": int(fit.iterations), "converged": bool(converged)}
    lower_bound = min(float(fit.lower_bound), solution.objective)
    return BoundedPolicy(replace(solution, stats=stats), lower_bound)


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
        problem = in_traced_dtype(problem, bandwidth)
        return partitioned(traced_fit, problem, jnp.asarray(support), bandwidth).solution
    return eager_fit(on_host(problem), support, bandwidth).solution


def _traced_dual_objective(problem: Problem, s: Array) -> Array:
    possible = ((s >= 0) & jnp.isfinite(s)).all()
    X, ridge, rows, box = traced_parts(problem, possible)
    return _extension(X, jnp.asarray(s, X.dtype), ridge, rows, box)


@in_standard_promotion
def dual_objective(problem: Problem, s: Any) -> Any:
    """The paper's G(S) for a 0/1 vector `s`, and its convex extension g(s) for fractional `s`.

        g(s) = max over z of  -gamma / (2 n^2) z' X diag(s) X' z - z . y / n

    with `z` in `[-shortage_cost, holding_cost]` and summing to zero. By duality this is the lowest
    objective when feature `j` has the ridge penalty `w_j^2 / (2 gamma s_j)`. Any `coef_bounds` are
    multiplied by `s_j` too, and the formulas here are for a problem without them.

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
        return partitioned(_traced_dual_objective, in_traced_dtype(problem, s), s)
    problem = on_host(problem)
    used = np.flatnonzero(s)
    root = np.sqrt(s[used])
    box = some_of(problem.coef_bounds, used)
    scaled_box = None if box is None else box.times(root)
    fit = fit_on_host(problem, columns_of(problem.X, used) * root, scaled_box)
    warn_unless(fit.converged)
    return float(fit.objective)
