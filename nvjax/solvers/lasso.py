"""The Lasso baseline: an l1 penalty in place of the budget."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np

from nvjax.core.arrays import Floats, Indices
from nvjax.core.checks import positive_number, positive_values, whole_number
from nvjax.core.problem import Problem, densified, refuse_coef_bounds
from nvjax.core.runtime.precision import in_float64
from nvjax.core.runtime.progress import Progress, Reporter, reporter
from nvjax.core.solution import Solution, evaluate
from nvjax.solvers.base import Solver
from nvjax.solvers.steps.l1_fit import L1Fit, fit_penalty, forced_only
from nvjax.solvers.task import Task, make_task, with_bound

# A default path ends at this share of the smallest penalty that admits no feature.
PATH_END = 1e-2
# To fill a budget, the penalty is multiplied by this until too many features enter. While no
# feature enters, the steps grow.
DESCENT = 0.7
# The last step is then bisected up to this many times.
BISECTIONS = 12
# The search gives up at this share of the first penalty, or lower if the features' spreads differ.
SMALLEST_PENALTY = 1e-7
# Columns are copies if two random combinations of their rows agree to this share.
SAME = 1e-10


class LassoPath(eqx.Module):
    """The l1-penalised policy at each of several penalties.

    Attributes:
        penalties: The penalties, `(count,)`.
        coefs: The coefficients, `(count, features)`, exactly zero outside each support.
        intercepts: The intercepts, `(count,)`.
        objectives: The problem's objective plus the l1 penalty, `(count,)`.
    """

    penalties: Floats
    coefs: Floats
    intercepts: Floats
    objectives: Floats


def _policy(task: Task, fit: L1Fit) -> Solution:
    """`fit` as it stands. Its objective leaves the l1 penalty out, and `stats` has the sum."""
    solution = evaluate(task.problem, fit.support, fit.coef[fit.support])
    l1_norm = np.abs(np.delete(fit.coef, task.forced)).sum()
    total = float(solution.objective + fit.penalty * l1_norm)
    return replace(solution, stats={"penalty": fit.penalty, "penalised_objective": total})


def _copies(task: Task) -> Indices:
    """The free features that repeat an earlier or a forced one, up to sign and a shift."""
    features = np.append(task.forced, task.free)
    weight = np.asarray(task.design.rows.weight)
    probes = np.random.default_rng(0).standard_normal((2, len(weight))) * weight
    fingerprints = np.abs(probes @ np.asarray(task.design.columns).T)[:, features]
    # Sorting by the first of the two brings copies together.
    order = np.argsort(fingerprints[0])
    ranked = fingerprints[:, order]
    repeats_previous = np.isclose(ranked[:, 1:], ranked[:, :-1], rtol=SAME, atol=0).all(axis=0)
    groups = np.split(order, np.flatnonzero(~repeats_previous) + 1)
    originals = features[[group.min() for group in groups]]
    return np.setdiff1d(task.free, originals)


def _descent(task: Task, start: L1Fit) -> Iterator[L1Fit]:
    """Fits at ever smaller penalties."""
    spread = task.spread[task.free]
    smallest = SMALLEST_PENALTY * start.penalty * spread.min() / spread.max()
    fit = start
    factor = DESCENT
    while fit.penalty > smallest:
        size_before = len(fit.support)
        fit = fit_penalty(task, fit.penalty * factor, fit)
        factor = DESCENT if len(fit.support) > size_before else factor * DESCENT
        yield fit


class _AroundBudget(NamedTuple):
    """A fit `within` the budget, and one `beyond` it at a lower penalty if one was found."""

    within: L1Fit
    beyond: L1Fit | None = None


def _bracket(task: Task, within: L1Fit) -> _AroundBudget:
    """The fits on either side of the budget, narrowed until one of them fills it."""
    beyond = None
    for fit in _descent(task, within):
        filled = min(len(fit.support), task.budget)
        task.report(Progress("lowering the penalty", done=filled, total=task.budget))
        if len(fit.support) > task.budget:
            beyond = fit
            break
        within = fit
        if len(fit.support) == task.budget:
            break
    for _ in range(BISECTIONS):
        if beyond is None or len(within.support) == task.budget:
            break
        between = float(np.sqrt(within.penalty * beyond.penalty))
        fit = fit_penalty(task, between, within)
        if len(fit.support) > task.budget:
            beyond = fit
        else:
            within = fit
    return _AroundBudget(within, beyond)


def _filled_support(fits: _AroundBudget, budget: int) -> Indices:
    """The support within the budget, filled up with the largest of the features that enter next.

    Features that enter together can jump the budget.
    """
    support = fits.within.support
    if fits.beyond is None:
        return support
    late = np.setdiff1d(fits.beyond.support, support)
    size = np.abs(fits.beyond.coef[late]) / np.abs(fits.beyond.coef).max()
    # In float32, sizes that differ by rounding alone are tied.
    largest_first = late[np.argsort(-size.astype(np.float32), kind="stable")]
    return np.append(support, largest_first[: budget - len(support)])


class Lasso(Solver):
    """Minimise the objective plus `penalty * sum(|w|)`, and keep the features that remain.

    The problem's ridge stays in the objective, so `gamma=inf` is the pure Lasso. Forced features
    are not penalised. The solution's `objective` leaves the l1 term out; `stats` has the `penalty`
    and the `penalised_objective`.

    Attributes:
        penalty: The weight of the l1 norm. By default it is lowered until the support fills the
            budget. Copies of a column are then left out. The budget always holds: a given
            penalty that is too low for it is raised, with a warning.
        refit: Whether to fit the chosen features again without the l1 penalty.
    """

    name: ClassVar[str] = "lasso"
    penalty: float | None = None
    refit: bool = True

    def __check_init__(self) -> None:
        if self.penalty is not None:
            positive_number("penalty", self.penalty)

    def run(self, task: Task) -> Solution:
        """Solve `task`. A given penalty applies even when the budget admits every feature."""
        penalised = self.penalty is not None and task.free_slots > 0
        return self.select(task) if penalised else super().run(task)

    def _choose(self, task: Task) -> _AroundBudget:
        start = forced_only(task)
        if self.penalty is None:
            # Copies enter together, and would spend the budget twice on one feature.
            distinct = replace(task, features_of=task, barred=_copies(task))
            return _bracket(distinct, start) if distinct.free_slots else _AroundBudget(start)
        fit = fit_penalty(task, self.penalty, start)
        if len(fit.support) <= task.budget:
            return _AroundBudget(fit)
        fits = _bracket(task, start)
        warnings.warn(
            f"The penalty {self.penalty:g} leaves {len(fit.support)} features, more than "
            f"max_features={task.max_features}, so it was raised to {fits.within.penalty:g}. Raise "
            "max_features to keep it.",
            stacklevel=2,
        )
        return fits

    def select(self, task: Task) -> Solution:
        """Find the penalty, and refit if asked."""
        fits = self._choose(task)
        solution = _policy(task, fits.within)
        if self.refit:
            support = np.sort(_filled_support(fits, task.budget))
            refitted = task.refit(support, drop_idle=True).solution
            solution = replace(refitted, stats=solution.stats)
        return with_bound(solution, 0.0)


@in_float64
def lasso_path(
    problem: Problem,
    penalties: Any = 20,
    *,
    always_include: Any = (),
    progress: bool | Reporter = False,
) -> LassoPath:
    """Minimise the objective plus `penalty * sum(|w|)` at each penalty, each from the one before.

    With `gamma=inf`, scikit-learn's `QuantileRegressor` solves the same problem at
    `alpha = penalty / (shortage_cost + holding_cost)`.

    Args:
        problem: The data and costs.
        penalties: The penalties, in any order; or their number, for a geometric grid from the one
            that admits no feature down to a hundredth of it.
        always_include: Column numbers that are not penalised.
        progress: As for `solve`.
    """
    task = make_task(densified(problem, who="lasso_path"), problem.n_features, always_include)
    refuse_coef_bounds(problem, who="lasso_path")
    fit = forced_only(task)
    if np.ndim(penalties) == 0:
        count = whole_number("penalties", penalties, minimum=1)
        grid = fit.penalty * np.geomspace(1, PATH_END, count)
    else:
        grid = positive_values("penalties", penalties).ravel()
    policies = {}
    with reporter(progress) as on_progress:
        for position in np.argsort(-grid):
            fit = fit_penalty(task, float(grid[position]), fit)
            policies[position] = _policy(task, fit)
            on_progress(Progress("following the path", done=len(policies), total=len(grid)))
    ordered = [policies[position] for position in range(len(grid))]
    return LassoPath(
        penalties=grid,
        coefs=np.array([policy.coef for policy in ordered]),
        intercepts=np.array([policy.intercept for policy in ordered]),
        objectives=np.array([policy.stats["penalised_objective"] for policy in ordered]),
    )
