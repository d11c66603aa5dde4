"""The continuous relaxation of the perspective formulation, which bounds every sparse policy."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Float

from nvjax.core.arrays import Floats
from nvjax.core.budget.checking import Budget
from nvjax.core.budget.region import Region
from nvjax.core.budget.sources import Sources
from nvjax.core.checks import positive_number, whole_number
from nvjax.core.design import EMPTY, Design
from nvjax.core.fit.candidates import unfitted
from nvjax.core.fit.checked import EXACT
from nvjax.core.fit.derivatives import change, lagrangian, with_derivative
from nvjax.core.fit.fixed_support import (
    best_intercept,
    centred_parts,
    eager_fit,
    fit_on_host,
)
from nvjax.core.fit.interior_point import ACCEPTED_GAP
from nvjax.core.fit.traced import in_traced_dtype, is_possible
from nvjax.core.problem import Problem
from nvjax.core.runtime.memory import fit_numbers, require_memory
from nvjax.core.runtime.meshes import partitioned
from nvjax.core.runtime.portable import cond, prepend
from nvjax.core.runtime.precision import (
    array_module,
    dot,
    in_float64,
    in_standard_promotion,
    is_traced,
    nan_unless,
    tiny,
)
from nvjax.core.solution import ConvergenceWarning, Relaxation, evaluate, rounding_cost, warn_unless
from nvjax.core.storage.access import storage_of
from nvjax.solvers.relaxation.conic_solver import Relaxed, relax_again, relax_region
from nvjax.solvers.relaxation.sides import Marginals, has_sides
from nvjax.solvers.relaxation.working_set import largest_working_set, relax_on_working_set
from nvjax.solvers.task import Task, make_task
from nvjax.solvers.traced_task import TracedTask

# The relative gap at which the relaxation stops by default.
TOLERANCE = 1e-4
# A gap of 1e-4 takes 10 to 30 iterations.
MAX_ITERATIONS = 100
# The normal equations get this many of them. The rest are left for a second attempt by QR.
FIRST_ATTEMPT = 50
# The caller's X, its centred copy, and the rescaled copies that a step factorises.
COPIES = 5


def best_shares(size: Float[Any, " free"], free_slots: int) -> Float[Any, " free"]:
    """The `s` in `[0, 1]` with a sum of at most `free_slots` that minimises `sum(size^2 / s)`."""
    xp = array_module(size)
    # If the k largest are full, the others share free_slots - k in proportion to their sizes.
    sum_of_others = xp.cumsum(xp.sort(size))[::-1][:free_slots]
    slots_for_others = xp.arange(free_slots, 0, -1, dtype=size.dtype)
    full_size = xp.min(sum_of_others / slots_for_others)
    divisor = xp.maximum(xp.maximum(full_size, size), xp.finfo(size.dtype).tiny)
    return xp.where(size > 0, size / divisor, 0.0)


def _shares_without_ridge(task: Task, coef: Any) -> Float[Any, " free"]:
    """Shares of the free features that keep to the budget, and follow their coefficients."""
    xp = array_module(coef)
    shares = best_shares(abs(coef[task.free]), task.free_slots)
    price_list = task.price_list
    if price_list is None:
        return shares
    paid = task.region.paid
    source_shares = (price_list.needs[task.free] * shares[:, None]).max(axis=0)
    price = dot(price_list.prices_outside(paid), source_shares)
    return shares * xp.minimum(price_list.money_left(paid) / (price + tiny(shares)), 1.0)


def _first_attempt(design: Design, region: Region, tol: float, max_iterations: int) -> Relaxed:
    """The conic solver's result by the normal equations."""
    if not has_sides(design, region):
        max_iterations = min(max_iterations, FIRST_ATTEMPT)
    result: Relaxed = relax_region(design, region, tol, max_iterations)
    return result


def relax_task(
    task: Task, tol: float = TOLERANCE, max_iterations: int = MAX_ITERATIONS
) -> Relaxation:
    """The relaxation of `task`. Unless that is traced, call it with 64-bit arrays enabled."""
    if isinstance(task, TracedTask):
        # A solver only draws features and a bound from it, so derivatives would be wasted.
        fixed_task = replace(
            task, problem=stop_gradient(task.problem), sources=stop_gradient(task.sources)
        )
        return _traced_relaxation(fixed_task, task.problem.gamma, tol, max_iterations)
    if not task.has_choice or np.isinf(task.problem.gamma):
        return _eager_on_all_features(task, tol)
    return _eager_with_ridge(task, tol, max_iterations)


def _forced_shares(task: Task) -> Floats:
    """`s` with 1 for the forced features, and 0 for the others."""
    return np.isin(np.arange(task.problem.n_features), task.forced).astype(np.float64)


def _eager_on_all_features(task: Task, tol: float) -> Relaxation:
    """The relaxation where the budget has no effect."""
    free = task.free if task.free_slots else task.free[:0]
    storage = storage_of(task.problem.X)
    if storage is not None and task.has_choice:
        require_memory(
            fit_numbers(task.problem.n_rows, len(free)) + task.problem.n_rows * len(free),
            f"Without a ridge the bound is a dense fit on all columns of a {storage.kind} X. That",
            remedy="Give a finite gamma, or do without the bound",
        )
    fit, bound = eager_fit(task.problem, np.union1d(task.forced, free))
    s = _forced_shares(task)
    s[free] = _shares_without_ridge(task, fit.coef) if task.has_choice else 1.0
    allowed_gap = max(tol, ACCEPTED_GAP[s.itemsize]) * fit.objective + rounding_cost(task.problem)
    converged = fit.stats["converged"] and fit.objective - bound <= allowed_gap
    if fit.stats["converged"]:  # Otherwise the fit has warned already.
        warn_unless(converged, "The relaxation")
    return Relaxation(
        s=s,
        coef=fit.coef,
        intercept=fit.intercept,
        objective=fit.objective,
        lower_bound=bound,
        converged=converged,
        iterations=fit.stats["iterations"],
    )


def _eager_attempts(design: Design, region: Region, tol: float, max_iterations: int) -> Relaxed:
    """The conic solver's result. Slower means are tried only while it falls short of `tol`."""
    result = _first_attempt(design, region, tol, max_iterations)
    if result.within(tol, design) or result.iterations >= max_iterations:
        return result
    return relax_again(design, region, tol, max_iterations, result)


def _require_room(task: Task, features: int) -> None:
    """Refuse a relaxation on so many dense columns, if it would pass the memory limit."""
    rows = task.problem.n_rows
    numbers = COPIES * rows * features + 3 * min(rows, features) ** 2
    if has_sides(task.design, task.region):
        sources = 0 if task.price_list is None else len(task.price_list.prices)
        numbers += COPIES * (2 * features + sources) ** 2
    require_memory(numbers, f"The relaxation of {features:,} features on {rows:,} rows")


def _on_stored_columns(task: Task, tol: float, max_iterations: int) -> Relaxed:
    """The result on a working set. It warns if that falls short of `tol`."""
    largest = largest_working_set(task.design, task.region)
    _require_room(task, len(task.forced) + min(largest, len(task.free)))
    attempts = partial(_eager_attempts, max_iterations=max_iterations)
    result = relax_on_working_set(task.design, task.region, tol, attempts)
    if largest >= len(task.free):
        warn_unless(result.within(tol, task.design), "The relaxation")
    elif not result.within(tol, task.design):
        warnings.warn(
            f"The relaxation did not reach its tolerance on the {largest:,} columns of X that it "
            "may hold densely. Its bound is true, but looser than it could be. A smaller gamma "
            "needs fewer columns.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return result


def _on_dense_columns(task: Task, tol: float, max_iterations: int) -> Relaxed:
    """The result on all columns at once. It warns if that falls short of `tol`."""
    _require_room(task, task.problem.n_features)
    result = _eager_attempts(task.design, task.region, tol, max_iterations)
    if result.within(tol, task.design):
        return result
    # A very weak ridge magnifies rounding in the gains. The fit on all features has none.
    on_all_features = fit_on_host(
        task.problem, task.problem.X, task.problem.coef_bounds
    ).lower_bound
    result = result._replace(lower_bound=np.maximum(result.lower_bound, on_all_features))
    warn_unless(result.within(tol, task.design), "The relaxation")
    return result


def _eager_with_ridge(task: Task, tol: float, max_iterations: int) -> Relaxation:
    """The relaxation, with an objective that is computed afresh from the caller's data."""
    problem = task.problem
    solve = _on_stored_columns if task.design.is_stored else _on_dense_columns
    result = solve(task, tol, max_iterations)
    converged = bool(result.within(tol, task.design))

    result = jax.device_get(result)
    used = np.append(task.forced, task.free)
    used = used[result.s[used] != 0]
    policy = evaluate(problem, used, result.coef[used])
    s = _forced_shares(task)
    s[used] = result.s[used]
    # The policy's objective has the penalty for a share of 1.
    extra_penalty = policy.coef[used] ** 2 @ (1 / s[used] - 1) / (2 * problem.gamma)
    objective = policy.objective + extra_penalty
    return Relaxation(
        s=s,
        coef=policy.coef,
        intercept=policy.intercept,
        objective=float(objective),
        lower_bound=min(float(result.lower_bound), objective),
        converged=converged,
        iterations=int(result.iterations),
    )


def _traced_on_all_features(task: TracedTask, tol: float) -> Relaxation:
    """The traced relaxation where the budget has no effect."""
    support: Any = np.arange(task.problem.n_features) if task.free_slots else task.forced
    if task.price_list is not None:
        support = jnp.where((task.region.inside | task.region.free)[support], support, EMPTY)
    fit, bound = task.refit(support)
    if task.has_choice:
        free_shares = _shares_without_ridge(task, fit.coef)
    else:
        free_shares = 1.0 if task.free_slots else 0.0
    s = jnp.ones_like(fit.coef).at[task.free].set(free_shares)
    s = nan_unless(is_possible(task.design.rows), s)

    objective = stop_gradient(fit.objective)
    # The fit's own bound is 0, or NaN for impossible input.
    bound = jnp.fmin(bound, objective) + fit.lower_bound
    allowed_gap = max(tol, ACCEPTED_GAP[s.dtype.itemsize]) * objective
    allowed_gap += EXACT * task.design.rows.roundoff()
    converged = fit.stats["converged"] & (objective - bound <= allowed_gap)
    return Relaxation(
        s=s,
        coef=fit.coef,
        intercept=fit.intercept,
        objective=fit.objective,
        lower_bound=with_derivative(bound, fit.objective),
        converged=converged,
        iterations=fit.stats["iterations"],
    )


def _change_by_sides(task: TracedTask, marginals: Marginals) -> Any:
    """Zero, with the optimum's derivatives in the limits, the prices and their limit."""
    total: Any = 0.0
    if task.parts.box is not None:
        for marginal, limit in zip(marginals.box, task.parts.box, strict=True):
            total += dot(marginal, change(jnp.where(jnp.isfinite(limit), limit, 0.0)))
    if task.sources is not None:
        dtype = marginals.limit.dtype
        prices = jnp.asarray(task.sources.prices, dtype)
        limit = jnp.asarray(task.sources.limit, dtype)
        total += dot(marginals.prices[: len(prices)], change(prices))
        total += marginals.limit * change(jnp.where(jnp.isfinite(limit), limit, 0.0))
    return total


def _traced_with_ridge(task: TracedTask, tol: float, max_iterations: int) -> Relaxation:
    """The traced relaxation. By the envelope theorem, its value changes as the Lagrangian does."""
    design = task.design
    X, ridge, rows, _ = task.parts
    result = _first_attempt(design, task.region, tol, max_iterations)
    result = relax_again(design, task.region, tol, max_iterations, result)

    # With the shares held, this is an ordinary fit on the columns `sqrt(s_j) x_j`.
    root = jnp.sqrt(result.s)
    columns = X * root[None, :]
    values = result.coef / jnp.where(root > 0, root, 1.0)
    intercept, objective = best_intercept(
        stop_gradient(columns), stop_gradient(ridge), stop_gradient(rows), values
    )
    blank_fit = unfitted(design.rows, len(values)).fit
    fit = blank_fit._replace(coef=prepend(result.intercept, values), dual=result.dual)
    A, centred_rows = centred_parts(columns, rows)
    value = lagrangian(A, ridge, centred_rows, fit)
    if result.marginals is not None:
        value += _change_by_sides(task, result.marginals)

    possible = is_possible(rows)
    return Relaxation(
        s=nan_unless(possible, result.s),
        coef=nan_unless(possible, result.coef),
        intercept=nan_unless(possible, intercept),
        objective=nan_unless(possible, with_derivative(objective, value)),
        lower_bound=nan_unless(possible, with_derivative(result.lower_bound, value)),
        converged=result.within(tol, design),
        iterations=result.iterations,
    )


def _traced_relaxation(task: TracedTask, gamma: Any, tol: float, max_iterations: int) -> Relaxation:
    """`gamma` is the task's. If it is not traced, only one of the two methods is compiled."""
    if not task.has_choice:
        return _traced_on_all_features(task, tol)
    # A task keeps what it has computed, which must not pass from one branch to the other.
    return cond(
        gamma < np.inf,
        lambda: _traced_with_ridge(replace(task), tol, max_iterations),
        lambda: _traced_on_all_features(replace(task), tol),
    )


@in_standard_promotion
def relax(
    problem: Problem,
    max_features: int | None = None,
    *,
    sources: Sources | None = None,
    always_include: Any = (),
    tol: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
) -> Relaxation:
    """Solve the continuous relaxation of the Big-M-free perspective formulation.

        minimise  mean(pinball_loss(y - X w - c)) + sum(w_j^2 / s_j) / (2 gamma)
        over      w, c, and s in [0, 1] with sum(s) <= max_features

    With `sources`, each has a share `z` in `[0, 1]`, and those cost at most the limit. A feature's
    `s` is at most the `z` of each source that it needs, and is 0 if it alone would pass the limit.
    Under a ridge, a feature's `coef_bounds` are multiplied by its `s`.

    Its `lower_bound` bounds the objective of every policy within the budget, however early it
    stops. With `gamma=inf` the budget has no effect, and the relaxation is the fit on all features;
    `s` then follows the sizes of its coefficients.

    Called eagerly it works in float64, and warns if it stops short of `tol`. Under `jit` or `vmap`
    it follows the traced dtype and reports through `converged`. Under `grad`, `objective` and
    `lower_bound` both have the derivative of the relaxation's optimum, as accurately as `tol`
    allows. `s`, `coef` and `intercept` are not meant to be differentiated.

    Args:
        problem: The data and costs.
        max_features: The budget. With `sources` it may be left out.
        sources: What each feature needs, and a limit on the price.
        always_include: Column numbers whose `s` is 1. They count toward the budget.
        tol: The relative gap between `objective` and `lower_bound` at which to stop.
        max_iterations: The most interior point iterations; for each working set of a sparse or
            sharded `X`.

    Examples:
        >>> problem = nvjax.Problem([[1, 0], [-1, 0], [0, 1], [0, -1]], [1, -1, 1, -1], 1, 1, 1)
        >>> round(nvjax.relax(problem, max_features=1).lower_bound, 3)
        0.875
    """
    tol = positive_number("tol", tol)
    max_iterations = whole_number("max_iterations", max_iterations)
    if is_traced((problem, sources)):
        budget = Budget.checked(problem.n_features, max_features, always_include, sources)

        def traced_relax(converted: Problem, sources: Sources | None) -> Relaxation:
            task = TracedTask(converted, budget.max_features, budget.forced, sources=sources)
            gamma = converted.gamma if is_traced(problem.gamma) else problem.gamma
            return _traced_relaxation(task, gamma, tol, max_iterations)

        return partitioned(traced_relax, in_traced_dtype(problem, sources), budget.sources)
    task = make_task(problem, max_features, always_include, sources=sources)
    return in_float64(relax_task)(task, tol, max_iterations)
