"""The scikit-learn estimator that chooses its own gamma and size."""

import warnings
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np

from nvjax.core.problem import Problem, shares
from nvjax.core.progress import Report, reporter
from nvjax.core.validation import Floats, whole_number
from nvjax.learning.folds import Split, splits
from nvjax.learning.linear_model import LinearPolicyModel, Training
from nvjax.learning.penalty_search import PenaltyPlan
from nvjax.learning.scaling import gamma_unit
from nvjax.learning.sweep import Grid, Plan, gamma_list
from nvjax.learning.sweep_result import Sweep
from nvjax.solvers.base import Solver, checked_budget
from nvjax.solvers.driver import solve_each, solver_from
from nvjax.solvers.greedy import Greedy
from nvjax.solvers.lasso import Lasso

# The default gammas, in units of `gamma_unit`. A wider grid mostly adds lucky wins to choose from.
AUTO_GAMMAS = np.array([1.0, 3.0, 10.0, 30.0])


def _auto_gammas(problem: Problem) -> Floats:
    weight = shares(problem.sample_weight, problem.n_rows)
    return AUTO_GAMMAS * gamma_unit(problem.y, weight, problem.shortage_cost, problem.holding_cost)


def _importance(problem: Problem, folds: list[Split]) -> Floats:
    """Each fold's share of all the training weight."""
    weight = shares(problem.sample_weight, problem.n_rows)
    return shares([weight[split.train].sum() for split in folds], len(folds))


def _recentred(cost: Floats, importance: Floats) -> Floats:
    """Costs with the same spread over folds, whose plain mean is the weighted mean of `cost`."""
    return np.asarray(cost + (cost @ importance - cost.mean(axis=-1))[..., None])


class SparseNewsvendorCV(LinearPolicyModel):
    """`SparseNewsvendor` with gamma and the number of features chosen by cross-validation.

    One greedy path for each gamma and fold scores every size. Each fold is scaled by its own
    training rows, and so are the default gammas. In the choice, a fold counts in proportion to its
    training rows, since short ones favour too few features. The setting is then fitted on all rows.
    With several demand columns each gets its own setting, and fitted attributes gain a first axis.

    Args:
        max_features: The largest size to try.
        shortage_cost: The cost of each unit ordered too few, or one for each demand column.
        holding_cost: The cost of each unit ordered too many, or one for each demand column.
        cv: A number of consecutive folds, any scikit-learn splitter, or `(train, test)` pairs.
        gammas: The gammas to try, or `"auto"` for a grid that follows the scale of the data.
        sizes: The sizes that may be chosen; by default all up to `max_features`.
        choice: `"best"` for the lowest held-out cost, or `"one_standard_error"` for the simplest
            policy within a standard error of it.
        solver: The solver of the last fit, or its name; by default the greedy that made the
            paths. With a `Lasso` that has no penalty, the penalty is chosen in place of the size.
        always_include: Column numbers or names that must be in the support.
        shrink_rare: Whether features that vary in only a few rows are shrunk more than others.
            It is on here, where the aim is held-out cost, and off in `SparseNewsvendor`.
        clip: Whether negative orders are raised to zero, in scoring folds too.
        bound: Whether to solve the relaxation too, for a tighter `solution_.lower_bound`.
        progress: `True` for a progress bar, or a function that is called with each `Progress`.

    Attributes:
        coef_: One coefficient for every feature, zero outside the support.
        intercept_: The order when every feature is zero.
        support_: The features used, as sorted column numbers.
        solution_: The `Solution`, as for `SparseNewsvendor`.
        gamma_: The chosen gamma.
        size_: The chosen budget.
        penalty_: The Lasso's penalty; `None` with other solvers.
        sweep_: The `Sweep` that the choice rests on; `None` if a penalty was chosen.
    """

    def __init__(
        self,
        max_features: int = 20,
        shortage_cost: Any = 2.0,
        holding_cost: Any = 1.0,
        cv: Any = 5,
        *,
        gammas: Any = "auto",
        sizes: Any = None,
        choice: Literal["best", "one_standard_error"] = "best",
        solver: Solver | str | None = None,
        always_include: Any = (),
        shrink_rare: bool = True,
        clip: bool = True,
        bound: bool = False,
        progress: bool | Report = False,
    ) -> None:
        self.max_features = max_features
        self.shortage_cost = shortage_cost
        self.holding_cost = holding_cost
        self.cv = cv
        self.gammas = gammas
        self.sizes = sizes
        self.choice = choice
        self.solver = solver
        self.always_include = always_include
        self.shrink_rare = shrink_rare
        self.clip = clip
        self.bound = bound
        self.progress = progress

    def _grid(self) -> Grid:
        if not isinstance(self.gammas, str):
            values = gamma_list(self.gammas)
            return lambda _: values
        if self.gammas != "auto":
            raise ValueError(f"gammas must be positive numbers or 'auto', but is {self.gammas!r}.")
        return _auto_gammas

    def _sizes(self, training: Training) -> list[int]:
        """The sizes that may be chosen, none above the number of features."""
        first, smallest = training.problems[0], len(training.forced)
        budget, _ = checked_budget(first, self.max_features, training.forced)
        largest = min(budget, first.n_features)
        if self.sizes is None:
            return list(range(min(max(smallest, 1), largest), largest + 1))
        given = np.ravel(self.sizes).tolist()
        if not given:
            raise ValueError("sizes is empty. Leave it out to try every size.")
        return [min(whole_number("each of sizes", k, smallest, budget), largest) for k in given]

    def _choose(self, result: Sweep, sizes: list[int], importance: Floats) -> tuple[float, int]:
        if max(sizes) == 0:
            return float(result.gammas[0]), 0
        allowed = np.isin(result.sizes, sizes)[None, :, None]
        cost = _recentred(result.cost, importance)
        eligible = replace(result, cost=np.where(allowed, cost, 9 * result.cost.max() + 1))
        setting = getattr(eligible, self.choice)
        return setting.gamma, setting.size

    def _fit_size(
        self, training: Training, solver: Solver, folds: list[Split], report: Report
    ) -> None:
        sizes = self._sizes(training)
        greedy = solver if isinstance(solver, Greedy) else Greedy(certify=False)
        problems, forced = training.problems, training.forced
        size, importance = max(*sizes, 1), _importance(problems[0], folds)
        plan = Plan(problems, self._grid(), size, forced, greedy, training.scaling, self.clip)
        sweeps = plan.run(folds, report)
        gammas, budgets = zip(*(self._choose(s, sizes, importance) for s in sweeps), strict=True)
        problems, scaling = training.standardised(gammas)
        solutions = solve_each(problems, budgets, solver, forced, self.bound, report)
        self._keep([scaling.undo(solution) for solution in solutions], gammas, training.several)
        self.size_: Any = np.array(budgets) if training.several else budgets[0]
        self.sweep_: Any = sweeps if training.several else sweeps[0]
        self.penalty_: Any = solver.penalty if isinstance(solver, Lasso) else None

    def _fit_penalty(
        self, training: Training, solver: Lasso, folds: list[Split], report: Report
    ) -> None:
        if self.sizes is not None:
            raise ValueError("sizes does not apply to the Lasso, whose penalty is chosen instead.")
        budget, forced, grid = max(self._sizes(training)), training.forced, self._grid()
        scaled, scaling = training.standardised([np.inf] * len(training.problems))
        solutions, gammas = [], []
        for problem, standardised in zip(training.problems, scaled, strict=True):
            plan = PenaltyPlan(grid, budget, forced, solver.refit, training.scaling, self.clip)
            search = plan.run(problem, standardised, folds, report)
            search = search._replace(cost=_recentred(search.cost, _importance(problem, folds)))
            gamma, penalty = search.choice(self.choice != "best")
            final = Problem(**vars(standardised) | {"gamma": gamma})
            with warnings.catch_warnings():
                # A penalty too low for the budget was scored as what it is raised to.
                warnings.filterwarnings("ignore", "The penalty .* was raised")
                lasso = replace(solver, penalty=penalty or None)
                solutions += solve_each([final], [budget], lasso, forced, self.bound, report)
            gammas.append(gamma)
        self._keep([scaling.undo(solution) for solution in solutions], gammas, training.several)
        sizes = [len(solution.support) for solution in solutions]
        penalties = [solution.stats.get("penalty", 0.0) for solution in solutions]
        self.size_ = np.array(sizes) if training.several else sizes[0]
        self.penalty_ = np.array(penalties) if training.several else penalties[0]
        self.sweep_ = None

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
        solver = Greedy(certify=False) if self.solver is None else solver_from(self.solver)
        training = self._training(X, y, sample_weight)
        folds = splits(training.problems[0], self.cv, groups)
        with reporter(self.progress) as report:
            if isinstance(solver, Lasso) and solver.penalty is None:
                self._fit_penalty(training, solver, folds, report)
            else:
                self._fit_size(training, solver, folds, report)
        return self
