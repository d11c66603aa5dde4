"""Choose gamma and the Lasso's penalty, from the Lasso's path on each fold."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nvjax.core.arrays import Floats
from nvjax.core.fit.fixed_support import fit_support
from nvjax.core.runtime.precision import in_float64
from nvjax.core.runtime.progress import Progress, Reporter
from nvjax.core.solution import Solution
from nvjax.learning.pipeline import TrainingSet
from nvjax.learning.validation.choice import choose, weighted_over_folds
from nvjax.learning.validation.folds import Fold, Split, fold_weights
from nvjax.learning.validation.sweep import GammaGrid
from nvjax.solvers.lasso import Lasso
from nvjax.solvers.steps.l1_fit import L1Fit, fit_penalty, forced_only
from nvjax.solvers.task import make_task

# The penalties to try, as shares of the smallest one that admits no feature.
SHARES = np.geomspace(1, 1e-3, 25)[1:]


class PenaltyPlan(NamedTuple):
    """The paths to follow for one demand column, each until its support outgrows the budget."""

    training: TrainingSet
    grid: GammaGrid
    budget: int
    refit: bool
    clip: bool

    def _costs(self, fold: Fold, gamma: float) -> Floats:
        """The held-out cost at each share of the fold's own largest penalty."""
        problem = replace(fold.problems[0], gamma=gamma)
        task = make_task(problem, self.budget, self.training.forced)
        first = fit = forced_only(task)

        def score(found: L1Fit | Solution) -> float:
            *_, cost = fold.score(0, found.support, found.coef[None, found.support], self.clip)
            return float(cost[0])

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
    def run(self, folds: list[Split], one_standard_error: bool, report: Reporter) -> list[float]:
        """The chosen gamma and penalty, for a fit on all rows."""
        training, costs = self.training, []
        for split in folds:
            fold = Fold(training, split)
            costs.append([self._costs(fold, gamma) for gamma in self.grid(fold.problems[0])])
            report(Progress("following paths", len(costs), len(folds)))
        (scaled,), _ = training.standardised()
        cost = weighted_over_folds(np.stack(costs, axis=-1), fold_weights(scaled, folds))
        index, column = choose(cost, one_standard_error)
        largest = forced_only(make_task(scaled, self.budget, training.forced)).penalty
        return [float(self.grid(scaled)[index]), float(largest * SHARES[column])]
