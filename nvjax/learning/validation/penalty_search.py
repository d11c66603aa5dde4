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


class PenaltyChoice(NamedTuple):
    """The setting for a fit on all rows."""

    gamma: float
    penalty: float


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
        fit = forced_only(task)
        largest_penalty = fit.penalty

        def held_out_cost(policy: L1Fit | Solution) -> float:
            coefs = policy.coef[None, policy.support]
            scores = fold.score(0, policy.support, coefs, self.clip)
            return float(scores.cost[0])

        cost = np.empty(len(SHARES))
        for number, share in enumerate(SHARES):
            fit = fit_penalty(task, share * largest_penalty, fit)
            if len(fit.support) > self.budget:
                # The solver raises any lower penalty to the one that fills the budget.
                cost[number:] = held_out_cost(Lasso(refit=self.refit).run(task))
                break
            policy = fit_support(problem, fit.support) if self.refit else fit
            cost[number] = held_out_cost(policy)
        return cost

    @in_float64
    def run(
        self, folds: list[Split], one_standard_error: bool, on_progress: Reporter
    ) -> PenaltyChoice:
        """Follow the paths on every fold, and choose."""
        fold_costs = []
        for done, split in enumerate(folds, start=1):
            fold = Fold(self.training, split)
            gammas = self.grid(fold.problems[0])
            fold_costs.append([self._costs(fold, gamma) for gamma in gammas])
            on_progress(Progress("following paths", done, total=len(folds)))

        problems, _ = self.training.standardised()
        scaled = problems[0]
        cost = weighted_over_folds(np.stack(fold_costs, axis=-1), fold_weights(scaled, folds))
        chosen = choose(cost, one_standard_error)
        task = make_task(scaled, self.budget, self.training.forced)
        largest_penalty = forced_only(task).penalty
        return PenaltyChoice(
            gamma=float(self.grid(scaled)[chosen.gamma_index]),
            penalty=float(largest_penalty * SHARES[chosen.complexity]),
        )
