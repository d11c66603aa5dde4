"""The continuous relaxation of a program: solved by Clarabel, and bounded from its multipliers.

For `a` in `[0, tail]` that sums to `level`, slopes `z = X' a` and any `price >= 0` on the budget,
the relaxation is at least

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

from .conic import conic_form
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


def _bound(program: Program, a: Floats, price: float, limit: Floats, flat: float) -> float:
    """The bound above, in the problem's units, for the program whose M is `limit`."""
    a, price = np.clip(a, 0.0, program.tail), max(price, 0.0)
    if (missing := program.level - a.sum()) > 0:
        a += (program.tail - a) * missing / (program.tail - a).sum()
    else:
        a *= program.level / a.sum()
    slope, forced = np.abs(a @ program.X), program.forced
    slope[np.isinf(limit) & (program.ridge == 0) & (slope < flat)] = 0.0
    whole = _gains(slope, program.ridge, limit)
    free_slots = program.budget - forced.sum()
    if program.perspective:
        gain, _ = Region(forced, ~forced, free_slots).largest_gain(whole)
    else:
        priced = _gains(slope - price / limit, program.ridge, limit)
        gain = np.where(forced, whole, priced).sum() + price * free_slots
    bound = a @ program.y - gain - ROUNDING * (a @ np.abs(program.y) + gain)
    return max(float(bound) * program.cost_unit, 0.0)


def at_policy(policy: Solution, *, converged: bool) -> Relaxation:
    """`policy` as a point of the relaxation."""
    s = np.isin(np.arange(len(policy.coef)), policy.support).astype(np.float64)
    return Relaxation(s, policy.coef, policy.intercept, policy.objective, 0.0, converged, 0)


def relax_program(task: Task, program: Program, start: Solution) -> Relaxation:
    """Solve `program` with its selectors anywhere from 0 to 1; `start` serves if that fails."""
    problem, conic, forced = task.problem, conic_form(program, integer=False), program.forced
    with warnings.catch_warnings(), suppress(cp.SolverError):
        # Accuracy is judged below, from the bound.
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        conic.problem.solve(
            solver="CLARABEL", tol_gap_abs=TOLERANCE, tol_gap_rel=TOLERANCE, tol_feas=TOLERANCE
        )
    v, share = conic.variables["v"].value, conic.variables["s"].value
    if v is None:
        warn_unless(False, "The relaxation")
        return at_policy(start, converged=False)

    # The objective is reported at a point that meets every constraint exactly.
    if program.perspective:
        # This holds at the optimum, but Clarabel cannot see it where the ridge is negligible.
        share = np.maximum(
            share, np.abs(v) * program.coef_unit / ridge_limit(start.objective, problem.gamma)
        )
    share = np.clip(share, TOLERANCE, 1.0)
    share *= task.free_slots / max(share[~forced].sum(), task.free_slots, 1)
    share[forced] = 1.0
    reach = program.limit * share
    values = np.clip(v, -reach, reach) * program.coef_unit
    policy = evaluate(problem, program.columns, values)
    objective = policy.objective
    if program.perspective:
        objective += float(values**2 @ (1 / share - 1)) / (2 * problem.gamma)
    s = np.zeros(problem.n_features)
    s[task.forced], s[program.columns] = 1.0, share

    multipliers = conic.rows.dual_value, float(conic.budget.dual_value)
    gap = objective - _bound(program, *multipliers, program.limit, FLAT * program.resolvable)
    converged = bool(gap <= CONVERGED_GAP * objective)
    warn_unless(converged, "The relaxation")
    # An M that may cut off the optimum must not lift the bound above it.
    bound = _bound(program, *multipliers, np.maximum(program.limit, program.valid_limit), 0.0)
    if bound == 0:
        bound = float(fit_on_host(problem, problem.X[:, program.columns]).lower_bound)
    iterations = conic.problem.solver_stats.num_iters
    return Relaxation(
        s, policy.coef, policy.intercept, objective, min(bound, objective), converged, iterations
    )
