"""The scikit-learn estimator."""

from typing import Any, Self

from nvjax.core.problem import Problem, shares
from nvjax.core.progress import Report
from nvjax.core.validation import positive_number
from nvjax.learning.linear_model import LinearPolicyModel
from nvjax.learning.scaling import AUTO_GAMMA, gamma_unit
from nvjax.solvers.base import Solver
from nvjax.solvers.driver import solve_each


def _gamma(gamma: float | str, problem: Problem) -> float:
    if not isinstance(gamma, str):
        return float(positive_number("gamma", gamma, allow_infinite=True))
    if gamma != "auto":
        raise ValueError(f"gamma must be a positive number, inf or 'auto', but is {gamma!r}.")
    weight = shares(problem.sample_weight, problem.n_rows)
    return AUTO_GAMMA * gamma_unit(problem.y, weight, problem.shortage_cost, problem.holding_cost)


class SparseNewsvendor(LinearPolicyModel):
    """A linear ordering policy on a few features, as a scikit-learn regressor and selector.

    Features are standardised for the fit, and the coefficients are returned in their own units.
    With several demand columns, each gets its own support, and the fitted attributes gain a first
    axis (`support_` and `solution_` become lists). `transform` keeps the features that any uses.

    Args:
        max_features: The most features that the policy may use.
        shortage_cost: The cost of each unit ordered too few, or one for each demand column.
        holding_cost: The cost of each unit ordered too many, or one for each demand column.
        gamma: The inverse strength of the ridge on standardised features; `inf` for none.
            `"auto"` is a light ridge that gives the same policy in any units.
        solver: A solver, or its name.
        always_include: Column numbers or names that must be in the support.
        shrink_rare: Whether features that vary in only a few rows are shrunk more than others.
        clip: Whether negative orders are raised to zero.
        bound: Whether to solve the relaxation too, for a tighter `solution_.lower_bound`.
        progress: `True` for a progress bar, or a function that is called with each `Progress`.

    Attributes:
        coef_: One coefficient for every feature, zero outside the support.
        intercept_: The order when every feature is zero.
        support_: The features used, as sorted column numbers.
        solution_: The `Solution`, in the features' own units. Its objective and bound are those of
            the standardised problem.
        gamma_: The gamma that was used.
    """

    def __init__(
        self,
        max_features: int = 10,
        shortage_cost: Any = 2.0,
        holding_cost: Any = 1.0,
        gamma: float | str = "auto",
        solver: Solver | str = "local_search",
        *,
        always_include: Any = (),
        shrink_rare: bool = False,
        clip: bool = True,
        bound: bool = False,
        progress: bool | Report = False,
    ) -> None:
        self.max_features = max_features
        self.shortage_cost = shortage_cost
        self.holding_cost = holding_cost
        self.gamma = gamma
        self.solver = solver
        self.always_include = always_include
        self.shrink_rare = shrink_rare
        self.clip = clip
        self.bound = bound
        self.progress = progress

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn the policy.

        Args:
            X: Features, `(rows, features)`: an array, a DataFrame or a sparse matrix.
            y: Demand, `(rows,)` or `(rows, columns)`.
            sample_weight: Weights of the rows.
        """
        training = self._training(X, y, sample_weight)
        gammas = [_gamma(self.gamma, problem) for problem in training.problems]
        problems, scaling = training.standardised(gammas)
        budgets = [self.max_features] * len(problems)
        solutions = solve_each(
            problems, budgets, self.solver, training.forced, self.bound, self.progress
        )
        self._keep([scaling.undo(solution) for solution in solutions], gammas, training.several)
        return self
