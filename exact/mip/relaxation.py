"""The continuous relaxation of a program: solved by Clarabel, and bounded from its multipliers.

The symbols are those of `program`. For multipliers `a` in `[0, row_cost]` that sum to
`intercept_cost`, slopes `z = X' a` and any `price >= 0` on the budget, the relaxation is at least

    a . y - price budget - sum over j of max over (v, s) of [z_j v - penalty_j(v, s) - price s],

however far from optimal `a` and `price` are. With the perspective penalty the bracket is linear in
`s`, and the best price gives the bound of `core.bounds`: the largest gains that fit the budget.
With sources, a feature's `price` also has the multipliers of its needs, and the fractional knapsack
over those is taken off too.
"""

import warnings
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from nvjax.core.arrays import Floats
from nvjax.core.box import Box, some_of
from nvjax.core.budget.knapsack import knapsack
from nvjax.core.budget.region import GainSplit, Region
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


def _gains(slope: Floats, ridge: Floats, box: Box, price: Any = 0.0) -> Floats:
    """The most that `slope v - ridge v^2 - price s` reaches, with `v` within `s box`."""
    reach = np.abs(box.facing(slope))
    with np.errstate(divide="ignore", invalid="ignore"):
        net_slope = np.where(reach > 0, np.abs(slope) - price / reach, 0.0)
    gains: Floats = Box(lower=0 * ridge, upper=reach).gain(net_slope, 2 * ridge)
    return gains


def _need_prices(program: Program, solved: Conic) -> Floats:
    """The multiplier of each feature's need for each source."""
    if program.price_list is None:
        return np.zeros((len(program.columns), 0))
    prices: Floats = np.zeros_like(program.price_list.needs)
    prices[program.price_list.needs > 0] = np.maximum(solved.need_constraint.dual_value, 0.0)
    return prices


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
    slope = a @ program.X
    box = program.within(limit)
    is_unrestrained = np.isinf(box.facing(slope)) & (program.ridge == 0)
    slope[is_unrestrained & (np.abs(slope) < flat)] = 0.0
    full_gains = _gains(slope, program.ridge, box)
    forced = program.forced
    free_slots = program.budget - forced.sum()
    price_list = program.price_list
    need_prices = _need_prices(program, solved)
    of_each_feature = need_prices.sum(axis=1)
    if program.perspective:
        shares = need_prices / np.where(of_each_feature > 0, of_each_feature, 1.0)[:, None]
        if price_list is not None:
            shares = price_list.as_listed(shares)
        region = Region.of(forced, ~forced, np.int32(free_slots), price_list)
        with np.errstate(all="ignore"):
            gain = region.largest_gain(full_gains, GainSplit(np.float64(price), shares))
    else:
        priced_gains = _gains(slope, program.ridge, box, price + of_each_feature)
        gain = np.where(forced, full_gains, priced_gains).sum() + price * free_slots
        if price_list is not None:
            gain += knapsack(need_prices.sum(axis=0), price_list.prices, price_list.most).total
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
    if program.price_list is not None:
        source_shares = (program.price_list.needs * share[:, None]).max(axis=0)
        share /= max(program.price_list.prices @ source_shares, 1.0)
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
    coef = program.within(program.limit).times(share).clip(v) * program.coef_unit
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
        box = some_of(problem.coef_bounds, program.columns)
        bound = float(fit_on_host(problem, problem.X[:, program.columns], box).lower_bound)
    return Relaxation(
        s=selectors,
        coef=policy.coef,
        intercept=policy.intercept,
        objective=objective,
        lower_bound=min(bound, objective),
        converged=converged,
        iterations=solved.problem.solver_stats.num_iters,
    )
