"""Standardise the features, solve, and give the policy back in the features' own units.

The estimators and the fit of a table all learn through `TrainingSet.fit`.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nvjax.core.arrays import Floats
from nvjax.core.box import Box, some_of
from nvjax.core.budget.sources import Sources
from nvjax.core.checks import positive_number
from nvjax.core.losses import critical_quantile, pinball_loss
from nvjax.core.problem import Problem, costs_of, weights_of
from nvjax.core.runtime.progress import Reporter
from nvjax.core.scaling import Scaling, centred_demand
from nvjax.core.solution import Solution
from nvjax.selection import solve_each, solve_shared
from nvjax.solvers.base import Solver

# `gamma="auto"` in units of `gamma_unit`. It shrinks the slope of a lone feature by about 4% when
# demand is mostly noise, and by less the more of it the features explain.
AUTO_GAMMA = 25.0

# Learns the scaling of features from training rows and their weights.
Scaler = Callable[[Floats, Floats], Scaling]


def gamma_unit(problem: Problem) -> float:
    """The variance of demand divided by the cost of the featureless order.

    At this gamma the ridge on a standardised feature has about the curvature of the loss. A gamma
    that is a fixed multiple of it gives the same policy in any units of demand and of cost.
    """
    weight = weights_of(problem)
    shortage, holding = costs_of(problem)
    y = centred_demand(problem.y, weight)
    featureless_order = critical_quantile(y, weight, shortage, holding)
    featureless_cost = weight @ pinball_loss(y - featureless_order, shortage, holding)
    variance = weight @ y**2
    return float(variance / featureless_cost) if featureless_cost > 0 else 1.0


def gamma_for(problem: Problem, gamma: float | str) -> float:
    """`gamma` as a number, which for `"auto"` follows the scale of `problem`."""
    if not isinstance(gamma, str):
        return float(positive_number("gamma", gamma, allow_infinite=True))
    if gamma != "auto":
        raise ValueError(f"gamma must be a positive number, inf or 'auto', but is {gamma!r}.")
    return AUTO_GAMMA * gamma_unit(problem)


def _scaled_box(box: Box | None, scaling: Scaling) -> Box | None:
    """The limits on the coefficients of the scaled features."""
    return None if box is None else box.times(1 / np.where(scaling.factor > 0, scaling.factor, 1.0))


def unscaled(
    coefs: Any, intercepts: Any, features: Any, scaling: Scaling, box: Box | None
) -> tuple[Floats, Any]:
    """`Scaling.undo`, whose rounding must not take a coefficient past its limit in `box`."""
    coefs, intercepts = scaling.undo(coefs, intercepts, features)
    limits = some_of(box, features)
    return (coefs if limits is None else limits.clip(coefs)), intercepts


def in_own_units(solution: Solution, scaling: Scaling, box: Box | None) -> Solution:
    """A `solution` on scaled features, for the features as they were."""
    path = solution.path
    if path is not None:
        coefs, intercepts = unscaled(path.coefs, path.intercepts, path.order, scaling, box)
        path = replace(path, coefs=coefs, intercepts=intercepts)
    coef, intercept = unscaled(solution.coef, solution.intercept, slice(None), scaling, box)
    intercept = intercept if np.ndim(intercept) else float(intercept)
    return replace(solution, coef=coef, intercept=intercept, path=path)


class TrainingSet(NamedTuple):
    """One problem for each demand column. They share unscaled features, weights and limits.

    If they must `share_support`, they are one demand column at several service levels.
    """

    problems: list[Problem]
    forced: Any
    scaler: Scaler
    sources: Sources | None = None
    share_support: bool = False

    def standardised(self, centre: bool = True) -> tuple[list[Problem], Scaling]:
        """The problems on scaled features, and that scaling."""
        first = self.problems[0]
        scaling = self.scaler(first.X, weights_of(first))
        if not centre:
            scaling = scaling._replace(mean=0 * scaling.mean)
        X = scaling.apply(first.X)
        box = _scaled_box(first.coef_bounds, scaling)
        return [replace(problem, X=X, coef_bounds=box) for problem in self.problems], scaling

    def fit(
        self,
        budgets: Sequence[int | None],
        gammas: Sequence[float],
        solver: Solver | str,
        bound: bool = False,
        progress: bool | Reporter = False,
    ) -> list[Solution]:
        """Solve each problem at its own budget and gamma. The objectives are the scaled ones'.

        Problems that share their support have one budget, and give one solution.
        """
        has_ridge = not np.isinf(gammas).all()
        # Without a ridge, the columns' means must still tell the solvers what is rounding error.
        scaled, scaling = self.standardised(centre=has_ridge)
        problems = [replace(each, gamma=gamma) for each, gamma in zip(scaled, gammas, strict=True)]
        if self.share_support:
            (budget,) = set(budgets)
            solutions = [
                solve_shared(
                    problems, budget, solver, self.forced, bound, progress, sources=self.sources
                )
            ]
        else:
            solutions = solve_each(
                problems, budgets, solver, self.forced, bound, progress, sources=self.sources
            )
        box = self.problems[0].coef_bounds
        return [in_own_units(solution, scaling, box) for solution in solutions]
