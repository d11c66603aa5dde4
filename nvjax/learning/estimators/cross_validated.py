"""The scikit-learn estimator that chooses its own gamma and size."""

import warnings
from dataclasses import replace
from typing import Any, Literal, NamedTuple, Self

from nvjax.core.budget.sources import Sources
from nvjax.core.runtime.progress import Reporter, reporter
from nvjax.core.solution import Solution
from nvjax.learning.estimators.base import (
    HOLDING_COST,
    SHORTAGE_COST,
    LinearPolicyModel,
    per_column,
)
from nvjax.learning.pipeline import TrainingSet
from nvjax.learning.validation.folds import Split, fold_weights, splits
from nvjax.learning.validation.penalty_search import PenaltyPlan
from nvjax.learning.validation.size_search import allowed_sizes, choose_size, gamma_grid
from nvjax.learning.validation.sweep import SweepPlan
from nvjax.learning.validation.sweep_result import Sweep, summed
from nvjax.solvers.base import Solver
from nvjax.solvers.greedy import Greedy
from nvjax.solvers.lasso import Lasso


class _ValidatedFits(NamedTuple):
    """Each demand column's solution and size, and each problem's gamma and sweep."""

    solutions: list[Solution]
    sizes: list[int]
    gammas: list[float]
    sweeps: list[Sweep]


class SparseNewsvendorCV(LinearPolicyModel):
    """`SparseNewsvendor` with gamma and the number of features chosen by cross-validation.

    One greedy path for each gamma and fold scores every size. Each fold is scaled by its own
    training rows, and so are the default gammas. In the choice, a fold counts in proportion to its
    training rows, since short ones favour too few features. The setting is then fitted on all rows.
    With several demand columns, each gets its own setting. A list of service levels gets one, by
    their summed cost. The arguments and attributes that are not listed here are those of
    `SparseNewsvendor`.

    Args:
        max_features: The largest size to try. With `sources`, `None` is any number.
        cv: A number of consecutive folds, any scikit-learn splitter, or `(train, test)` pairs.
        gammas: The gammas to try, or `"auto"` for a grid that follows the scale of the data.
        sizes: The sizes that may be chosen; by default all up to `max_features`.
        choice: `"best"` for the middle of the sizes whose held-out cost is about the lowest, or
            `"one_standard_error"` for the simplest policy within a standard error of the lowest.
        solver: The solver of the last fit, or its name; by default the greedy that made the
            paths. With a `Lasso` that has no penalty, the penalty is chosen in place of the size.
        shrink_rare: Whether features that vary in only a few rows are shrunk more than others.
            It is on here, where the aim is held-out cost, and off in `SparseNewsvendor`.
        clip: Whether negative orders are raised to zero; in folds too, if no demand is negative.

    Attributes:
        gamma_: The chosen gamma.
        size_: The chosen budget.
        penalty_: The Lasso's penalty; `None` with other solvers.
        sweep_: The `Sweep` that the choice rests on; `None` if a penalty was chosen. A list of
            service levels has one for each, and all follow the same paths.
    """

    def __init__(
        self,
        max_features: int | None = 20,
        shortage_cost: Any = SHORTAGE_COST,
        holding_cost: Any = HOLDING_COST,
        cv: Any = 5,
        *,
        service_level: Any = None,
        gammas: Any = "auto",
        sizes: Any = None,
        choice: Literal["best", "one_standard_error"] = "best",
        solver: Solver | str | None = None,
        always_include: Any = (),
        sources: Sources | None = None,
        coef_bounds: Any = None,
        shrink_rare: bool = True,
        clip: bool = True,
        bound: bool = False,
        progress: bool | Reporter = False,
    ) -> None:
        self.max_features = max_features
        self.shortage_cost = shortage_cost
        self.holding_cost = holding_cost
        self.service_level = service_level
        self.cv = cv
        self.gammas = gammas
        self.sizes = sizes
        self.choice = choice
        self.solver = solver
        self.always_include = always_include
        self.sources = sources
        self.coef_bounds = coef_bounds
        self.shrink_rare = shrink_rare
        self.clip = clip
        self.bound = bound
        self.progress = progress

    def _solver(self) -> Solver:
        return Greedy(certify=False) if self.solver is None else super()._solver()

    def _clips_folds(self, training: TrainingSet) -> bool:
        return self.clip and all(problem.y.min() >= 0 for problem in training.problems)

    def _fit_by_size(
        self, training: TrainingSet, solver: Solver, folds: list[Split], on_progress: Reporter
    ) -> _ValidatedFits:
        """Choose each demand column's gamma and size on greedy paths, and fit on all rows."""
        sizes = allowed_sizes(training, self.max_features, self.sizes)
        plan = SweepPlan(
            training=training,
            grid=gamma_grid(self.gammas),
            size=max(*sizes, 1),
            solver=solver if isinstance(solver, Greedy) else Greedy(certify=False),
            clip=self._clips_folds(training),
        )
        sweeps = plan.run(folds, on_progress)
        weight = fold_weights(training.problems[0], folds)
        one_standard_error = self.choice == "one_standard_error"
        gammas = []
        budgets = []
        for sweep in sweeps:
            judged = summed(sweeps) if training.share_support else sweep
            chosen = choose_size(judged, sizes, weight, one_standard_error)
            gammas.append(float(sweep.gammas[chosen.gamma_index]))
            budgets.append(chosen.size)
        solutions = training.fit(budgets, gammas, solver, bound=self.bound, progress=on_progress)
        return _ValidatedFits(solutions, sizes=budgets, gammas=gammas, sweeps=sweeps)

    def _fit_by_penalty(
        self, training: TrainingSet, solver: Lasso, folds: list[Split], on_progress: Reporter
    ) -> _ValidatedFits:
        """Choose each demand column's gamma and penalty on Lasso paths, and fit on all rows."""
        if self.sizes is not None:
            raise ValueError("sizes does not apply to the Lasso, whose penalty is chosen instead.")
        budget = max(allowed_sizes(training, self.max_features, sizes=None))
        grid = gamma_grid(self.gammas)
        one_standard_error = self.choice == "one_standard_error"
        solutions = []
        gammas = []
        for problem in training.problems:
            column = training._replace(problems=[problem])
            plan = PenaltyPlan(
                training=column,
                grid=grid,
                budget=budget,
                refit=solver.refit,
                clip=self._clips_folds(column),
            )
            gamma, penalty = plan.run(folds, one_standard_error, on_progress)
            with warnings.catch_warnings():
                # The solver raises a penalty that is too low for the budget, as in the folds.
                warnings.filterwarnings("ignore", "The penalty .* was raised")
                lasso = replace(solver, penalty=penalty or None)
                (solution,) = column.fit(
                    [budget], [gamma], lasso, bound=self.bound, progress=on_progress
                )
            solutions.append(solution)
            gammas.append(gamma)
        sizes = [len(solution.support) for solution in solutions]
        return _ValidatedFits(solutions, sizes=sizes, gammas=gammas, sweeps=[])

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose the setting, and learn the policy on all rows.

        Args:
            X: Features, `(rows, features)`: an array, a DataFrame or a sparse matrix.
            y: Demand, `(rows,)` or `(rows, columns)`.
            sample_weight: Weights of the rows, in fitting and in scoring.
            groups: A label for each row, for a splitter that takes groups.
        """
        if self.choice not in ("best", "one_standard_error"):
            raise ValueError(
                f"choice must be 'best' or 'one_standard_error', but is {self.choice!r}."
            )
        solver = self._solver()
        training, multi_output = self._training(X, y, sample_weight)
        folds = splits(training.problems[0], self.cv, groups)
        self.penalty_: Any = solver.penalty if isinstance(solver, Lasso) else None
        with reporter(self.progress) as on_progress:
            if isinstance(solver, Lasso) and solver.penalty is None:
                fits = self._fit_by_penalty(training, solver, folds, on_progress)
                penalties = [each.stats.get("penalty", 0.0) for each in fits.solutions]
                self.penalty_ = per_column(penalties, multi_output)
                self.sweep_: Any = None
            else:
                fits = self._fit_by_size(training, solver, folds, on_progress)
                has_several = multi_output or training.share_support
                self.sweep_ = per_column(fits.sweeps, has_several, stack=list)
        self._keep(training, fits.solutions, fits.gammas, multi_output)
        self.size_ = per_column(fits.sizes, multi_output)
        return self
