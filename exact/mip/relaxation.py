"""The continuous relaxation of a program: solved by Clarabel, and bounded from its multipliers.

The symbols are those of `program`. For multipliers `a` in `[0, row_cost]` that sum to
`intercept_cost`, slopes `z = X' a` and any `price >= 0` on the budget, the relaxation is at least

    a . y - price budget - sum over j of max over (v, s) of [z_j v - penalty_j(v, s) - price s],

however far from optimal `a` and `price` are. With the perspective penalty the bracket is linear in
`s`, and the best price gives the bound of `core.bounds`: the largest gains that fit the budget.
"""

import warnings
from contextlib import suppress

import cvxpy as cp
import numpy as np

from nvjax.core.arrays import Floats
from nvjax.core.bounds import Region
from nvjax.core.fit.fixed_support import fit_on_host
from nvjax.core.solution import Relaxation, Solution, evaluate, warn_unless
from nvjax.solvers.task import Task

from .conic import Conic, conic_form
from .limits import ridge_limit
from .program import Program

# Clarabel's tolerances. Its default of 1e-8 leaves too much in the slopes of unlimited columns.
TOLERANCE = 1e-10
# The relative gap at which a relaxation counts as converged.
CONVERGED_GAP = 1e-5
# With neither a ridge nor an M, only a slope of zero gives a bound. Below this it counts as zero,
# but only in judging whether the relaxation has converged.
FLAT = 1e-7
# Taken off a bound, as a share of the terms summed, for rounding.
ROUNDING = 1e-12


def _gains(slope: Floats, ridge: Floats, limit: Floats) -> Floats:
    """The most that `slope v - ridge v^2` reaches for `v` in `[0, limit]`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        v = np.where(slope > 0, np.minimum(slope / (2 * ridge), limit), 0.0)
        return np.where(np.isinf(v), np.inf, v * (slope - ridge * v))


def _feasible(program: Program, multipliers: Floats) -> Floats:
    """Multipliers near these that lie in `[0, row_cost]` and sum to `intercept_cost`."""
    a = np.clip(multipliers, 0.0, program.row_cost)
    missing = program.intercept_cost - a.sum()
    if missing > 0:
        headroom = program.row_cost - a
        a += headroom * missing / headroom.sum()
    else:
        a *= program.intercept_cost / a.sum()
    return a


def _bound(program: Program, solved: Conic, limit: Floats, flat: float) -> float:
    """The bound above, in the problem's units, for the program whose M is `limit`.

    On a column with neither an M nor a ridge, a slope below `flat` counts as zero.
    """
    a = _feasible(program, solved.row_constraint.dual_value)
    price = max(float(solved.budget_constraint.dual_value), 0.0)
    slope = np.abs(a @ program.X)
    is_unrestrained = np.isinf(limit) & (program.ridge == 0)
    slope[is_unrestrained & (slope < flat)] = 0.0
    full_gains = _gains(slope, program.ridge, limit)
    forced = program.forced
    free_slots = program.budget - forced.sum()
    if program.perspective:
        region = Region(inside=forced, free=~forced, free_slots=free_slots)
        gain, _ = region.largest_gain(full_gains)
    else:
        priced_gains = _gains(slope - price / limit, program.ridge, limit)
        gain = np.where(forced, full_gains, priced_gains).sum() + price * free_slots
    rounding = ROUNDING * (a @ np.abs(program.y) + gain)
    bound = a @ program.y - gain - rounding
    return max(float(bound) * program.cost_unit, 0.0)


def at_policy(policy: Solution, *, converged: bool) -> Relaxation:
    """`policy` as a point of the relaxation."""
    is_selected = np.isin(np.arange(len(policy.coef)), policy.support)
    return Relaxation(
        s=is_selected.astype(np.float64),
        coef=policy.coef,
        intercept=policy.intercept,
        objective=policy.objective,
        lower_bound=0.0,
        converged=converged,
        iterations=0,
    )


def _solve(program: Program) -> Conic:
    """The relaxation after Clarabel has run. If it failed, the variables have no values."""
    conic = conic_form(program, integer=False)
    with warnings.catch_warnings(), suppress(cp.SolverError):
        # Accuracy is judged afterwards, from the bound.
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        conic.problem.solve(
            solver="CLARABEL", tol_gap_abs=TOLERANCE, tol_gap_rel=TOLERANCE, tol_feas=TOLERANCE
        )
    return conic


def _feasible_shares(task: Task, program: Program, start: Solution, solved: Conic) -> Floats:
    """Clarabel's selectors, made positive and brought exactly within the budget."""
    share: Floats = solved.variables["s"].value
    if program.perspective:
        # This holds at the optimum, but Clarabel cannot see it where the ridge is negligible.
        coef_size = np.abs(solved.variables["v"].value) * program.coef_unit
        share = np.maximum(share, coef_size / ridge_limit(start.objective, task.problem.gamma))
    share = np.clip(share, TOLERANCE, 1.0)
    free_total = share[~program.forced].sum()
    share *= task.free_slots / max(free_total, task.free_slots, 1)
    share[program.forced] = 1.0
    return share


def relax_program(task: Task, program: Program, start: Solution) -> Relaxation:
    """Solve `program` with its selectors anywhere from 0 to 1; `start` serves if that fails."""
    problem = task.problem
    solved = _solve(program)
    v = solved.variables["v"].value
    if v is None:
        warn_unless(False, "The relaxation")
        return at_policy(start, converged=False)

    # The objective is reported at a point that meets every constraint exactly.
    share = _feasible_shares(task, program, start, solved)
    reach = program.limit * share
    coef = np.clip(v, -reach, reach) * program.coef_unit
    policy = evaluate(problem, program.columns, coef)
    objective = policy.objective
    if program.perspective:
        objective += float(coef**2 @ (1 / share - 1)) / (2 * problem.gamma)
    selectors = np.zeros(problem.n_features)
    selectors[task.forced] = 1.0
    selectors[program.columns] = share

    flat = FLAT if program.resolvable else 0.0
    gap = objective - _bound(program, solved, program.limit, flat)
    converged = bool(gap <= CONVERGED_GAP * objective)
    warn_unless(converged, "The relaxation")

    # An M that may cut off the optimum must not lift the bound above it.
    safe_limit = np.maximum(program.limit, program.valid_limit)
    bound = _bound(program, solved, safe_limit, flat=0.0)
    if bound == 0:
        bound = float(fit_on_host(problem, problem.X[:, program.columns]).lower_bound)
    return Relaxation(
        s=selectors,
        coef=policy.coef,
        intercept=policy.intercept,
        objective=objective,
        lower_bound=min(bound, objective),
        converged=converged,
        iterations=solved.problem.solver_stats.num_iters,
    )
