"""The continuous relaxation of the perspective formulation, which bounds every sparse policy."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from nvjax.core.checks import checked_budget, positive_number, whole_number
from nvjax.core.fit.candidates import unfitted
from nvjax.core.fit.checked import EXACT
from nvjax.core.fit.derivatives import lagrangian, with_derivative
from nvjax.core.fit.fixed_support import (
    best_intercept,
    centred_parts,
    eager_fit,
    fit_on_host,
)
from nvjax.core.fit.interior_point import ACCEPTED_GAP
from nvjax.core.fit.traced import in_traced_dtype, is_possible
from nvjax.core.problem import Problem
from nvjax.core.runtime.memory import require_memory
from nvjax.core.runtime.portable import cond, prepend
from nvjax.core.runtime.precision import (
    array_module,
    in_float64,
    in_standard_promotion,
    is_traced,
    nan_unless,
)
from nvjax.core.solution import Relaxation, evaluate, rounding_cost, warn_unless
from nvjax.solvers.relaxation.conic_solver import relax_again, relax_region
from nvjax.solvers.task import Task, make_task
from nvjax.solvers.traced_task import TracedTask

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
    tails = xp.cumsum(xp.sort(size))[::-1][:free_slots]
    # If the k largest are full, the others share free_slots - k in proportion to their sizes.
    level = xp.min(tails / xp.arange(free_slots, 0, -1, dtype=size.dtype))
    level = xp.maximum(xp.maximum(level, size), xp.finfo(size.dtype).tiny)
    return xp.where(size > 0, size / level, 0.0)


def relax_task(
    task: Task, tol: float = TOLERANCE, max_iterations: int = MAX_ITERATIONS
) -> Relaxation:
    """The relaxation of `task`. Unless that is traced, call it with 64-bit arrays enabled."""
    if isinstance(task, TracedTask):
        # A solver only draws features and a bound from it, so derivatives would be wasted.
        still = replace(task, problem=jax.lax.stop_gradient(task.problem))
        return _traced_relaxation(still, task.problem.gamma, tol, max_iterations)
    problem = task.problem
    s = np.isin(np.arange(problem.n_features), task.forced).astype(np.float64)
    if not task.has_choice or np.isinf(problem.gamma):
        free = task.free if task.free_slots else task.free[:0]
        fit, bound = eager_fit(problem, np.union1d(task.forced, free))
        s[free] = best_shares(np.abs(fit.coef[free]), task.free_slots) if task.has_choice else 1.0
        allowed = max(tol, ACCEPTED_GAP[8]) * fit.objective + rounding_cost(problem)
        converged = fit.stats["converged"] and fit.objective - bound <= allowed
        if fit.stats["converged"]:
            warn_unless(converged, "The relaxation")
        steps = fit.stats["iterations"]
        return Relaxation(s, fit.coef, fit.intercept, fit.objective, bound, converged, steps)

    rows, features = problem.X.shape
    numbers = COPIES * rows * features + 3 * min(rows, features) ** 2
    require_memory(numbers, f"The relaxation of {features:,} features on {rows:,} rows")
    result = relax_region(task.design, task.region, tol, min(max_iterations, FIRST_ATTEMPT))
    if not result.within(tol, task.design) and result.iterations < max_iterations:
        result = relax_again(task.design, task.region, tol, max_iterations, result)
        if not result.within(tol, task.design):
            # A very weak ridge magnifies rounding in the gains. The fit on all features has none.
            full = fit_on_host(problem, problem.X).lower_bound
            result = result._replace(lower_bound=np.maximum(result.lower_bound, full))
    used = np.append(task.forced, task.free)
    converged = bool(result.within(tol, task.design))
    warn_unless(converged, "The relaxation")
    result = jax.device_get(result)
    policy = evaluate(problem, used, result.coef[used])
    s[used] = result.s[used]
    objective = policy.objective + policy.coef[used] ** 2 @ (1 / s[used] - 1) / (2 * problem.gamma)
    bound, steps = min(float(result.lower_bound), objective), int(result.iterations)
    return Relaxation(s, policy.coef, policy.intercept, float(objective), bound, converged, steps)


def _on_all_features(task: TracedTask, tol: float) -> Relaxation:
    """The traced relaxation where the budget has no effect."""
    free, free_slots = task.free, task.free_slots
    fit, bound = task.refit(np.arange(task.problem.n_features) if free_slots else task.forced)
    share = best_shares(jnp.abs(fit.coef[free]), free_slots) if task.has_choice else free_slots > 0
    s = nan_unless(is_possible(task.design.rows), jnp.ones_like(fit.coef).at[free].set(share))
    objective = jax.lax.stop_gradient(fit.objective)
    bound = jnp.fmin(bound, objective) + fit.lower_bound
    allowed = max(tol, ACCEPTED_GAP[s.dtype.itemsize]) * objective
    allowed += EXACT * task.design.rows.roundoff()
    converged = fit.stats["converged"] & (objective - bound <= allowed)
    bound = with_derivative(bound, fit.objective)
    return Relaxation(
        s, fit.coef, fit.intercept, fit.objective, bound, converged, fit.stats["iterations"]
    )


def _with_ridge(task: TracedTask, tol: float, max_iterations: int) -> Relaxation:
    """The traced relaxation. By the envelope theorem, its value changes as the Lagrangian does."""
    design, region, (X, ridge, rows) = task.design, task.region, task.parts
    result = relax_region(design, region, tol, min(max_iterations, FIRST_ATTEMPT))
    result = relax_again(design, region, tol, max_iterations, result)
    # With the shares held, this is an ordinary fit on the columns `sqrt(s_j) x_j`.
    root = jnp.sqrt(result.s)
    columns, values = X * root[None, :], result.coef / root
    intercept, objective = best_intercept(*jax.lax.stop_gradient((columns, ridge, rows)), values)
    fit = unfitted(design.rows, len(values)).fit._replace(
        coef=prepend(result.intercept, values), dual=result.dual
    )
    A, centred = centred_parts(columns, rows)
    value = lagrangian(A, ridge, centred, fit)
    objective, bound = (with_derivative(each, value) for each in (objective, result.lower_bound))
    numbers = result.s, result.coef, intercept, objective, bound
    s, coef, intercept, objective, bound = (nan_unless(is_possible(rows), x) for x in numbers)
    converged = result.within(tol, design)
    return Relaxation(s, coef, intercept, objective, bound, converged, result.iterations)


def _traced_relaxation(task: TracedTask, gamma: Any, tol: float, max_iterations: int) -> Relaxation:
    """`gamma` is the task's. If it is not traced, only one of the two methods is compiled."""
    if not task.has_choice:
        return _on_all_features(task, tol)
    # A task keeps what it has computed, which must not pass from one branch to the other.
    return cond(
        gamma < np.inf,
        lambda: _with_ridge(replace(task), tol, max_iterations),
        lambda: _on_all_features(replace(task), tol),
    )


@in_standard_promotion
def relax(
    problem: Problem,
    max_features: int,
    *,
    always_include: Any = (),
    tol: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
) -> Relaxation:
    """Solve the continuous relaxation of the Big-M-free perspective formulation.

        minimise  mean(pinball_loss(y - X w - c)) + sum(w_j^2 / s_j) / (2 gamma)
        over      w, c, and s in [0, 1] with sum(s) <= max_features

    Its `lower_bound` bounds the objective of every policy within the budget, however early it
    stops. With `gamma=inf` the budget has no effect, and the relaxation is the fit on all features;
    `s` is then its limit as gamma grows.

    Called eagerly it works in float64, and warns if it stops short of `tol`. Under `jit` or `vmap`
    it follows the traced dtype and reports through `converged`. Under `grad`, `objective` and
    `lower_bound` both have the derivative of the relaxation's optimum, as accurately as `tol`
    allows. `s`, `coef` and `intercept` are not meant to be differentiated.

    Args:
        problem: The data and costs.
        max_features: The budget.
        always_include: Column numbers whose `s` is 1. They count toward the budget.
        tol: The relative gap between `objective` and `lower_bound` at which to stop.
        max_iterations: The most interior point iterations.

    Examples:
        >>> problem = nvjax.Problem([[1, 0], [-1, 0], [0, 1], [0, -1]], [1, -1, 1, -1], 1, 1, 1)
        >>> round(nvjax.relax(problem, max_features=1).lower_bound, 3)
        0.875
    """
    tol, limit = positive_number("tol", tol), whole_number("max_iterations", max_iterations)
    if is_traced(problem):
        budget, forced = checked_budget(problem.n_features, max_features, always_include)
        task = TracedTask(in_traced_dtype(problem), budget, forced)
        return _traced_relaxation(task, problem.gamma, tol, limit)
    return in_float64(relax_task)(make_task(problem, max_features, always_include), tol, limit)
