"""Choose the Lasso's penalty by cross-validation."""

from typing import NamedTuple

import numpy as np

from nvjax.core.fixed_support import fit_support
from nvjax.core.precision import in_float64
from nvjax.core.problem import Problem
from nvjax.core.progress import Progress, Report
from nvjax.core.solution import Solution
from nvjax.core.validation import Floats, Indices
from nvjax.learning.folds import Fold, Scaler, Split
from nvjax.learning.sweep import Grid
from nvjax.learning.sweep_result import TIE
from nvjax.solvers.base import make_task
from nvjax.solvers.l1 import L1Fit, emptiest, fit_penalty
from nvjax.solvers.lasso import Lasso

# The penalties to try, as shares of the smallest one that admits no feature.
SHARES = np.geomspace(1, 1e-3, 25)[1:]


class PenaltySearch(NamedTuple):
    """Held-out costs as `cost[gamma, penalty, fold]`, the penalties falling."""

    gammas: Floats
    penalties: Floats
    cost: Floats

    def choice(self, one_standard_error: bool) -> tuple[float, float]:
        """The best gamma and penalty, or the largest penalty within a standard error of them."""
        mean = self.cost.mean(axis=-1)
        limit = mean.min()
        if one_standard_error:
            folds = self.cost[np.unravel_index(mean.argmin(), mean.shape)]
            limit += folds.std() / np.sqrt(max(len(folds) - 1, 1))
        column = np.argmax(mean.min(axis=0) <= limit * (1 + TIE))
        return float(self.gammas[mean[:, column].argmin()]), float(self.penalties[column])


class PenaltyPlan(NamedTuple):
    """Follow the Lasso's path on each fold and gamma, until its support outgrows the budget."""

    grid: Grid
    budget: int
    forced: Indices
    refit: bool
    scaler: Scaler
    clip: bool

    def _costs(self, fold: Fold, gamma: float) -> Floats:
        """The held-out cost at each share of the fold's own largest penalty."""
        problem = Problem(**vars(fold.problems[0]) | {"gamma": gamma})
        task = make_task(problem, self.budget, self.forced)
        first = fit = emptiest(task)

        def score(found: L1Fit | Solution) -> float:
            policy = fold.policies(0, found.support, found.coef[None, found.support])
            return float(fold.held_out_cost(0, found.support, *policy, clip=self.clip)[0])

        cost = np.empty(len(SHARES))
        for number, share in enumerate(SHARES):
            fit = fit_penalty(task, share * first.penalty, fit)
            if len(fit.support) > self.budget:
                # The solver raises any lower penalty to the one that fills the budget.
                cost[number:] = score(Lasso(refit=self.refit).run(task))
                break
            cost[number] = score(fit_support(problem, fit.support) if self.refit else fit)
        return cost

    @in_float64
    def run(
        self, problem: Problem, scaled: Problem, folds: list[Split], report: Report
    ) -> PenaltySearch:
        """The search on `problem`, with the penalties that suit its `scaled` form."""
        cost = []
        for split in folds:
            fold = Fold([problem], split, self.scaler)
            cost.append([self._costs(fold, gamma) for gamma in self.grid(fold.problems[0])])
            report(Progress("following paths", len(cost), len(folds)))
        largest = emptiest(make_task(scaled, self.budget, self.forced)).penalty
        return PenaltySearch(self.grid(problem), largest * SHARES, np.stack(cost, axis=-1))
