"""The scikit-learn estimator."""

from typing import Any, Self

from nvjax.core.budget.sources import Sources
from nvjax.core.runtime.progress import Reporter
from nvjax.learning.estimators.base import HOLDING_COST, SHORTAGE_COST, LinearPolicyModel
from nvjax.learning.pipeline import gamma_for
from nvjax.solvers.base import Solver


class SparseNewsvendor(LinearPolicyModel):
    """A linear ordering policy on a few features, as a scikit-learn regressor and selector.

    Features are standardised for the fit, and the coefficients are returned in their own units.
    With several demand columns, each gets its own support, and the fitted attributes gain a first
    axis (`support_` and `solution_` become lists). `transform` keeps the features that any uses.

    A list of service levels gets one support, chosen on the sum of their objectives. `coef_`,
    `intercept_` and `gamma_` then gain a first axis, and `predict` gives a column for each level.
    Each row's orders are sorted, so that they never cross.

    Args:
        max_features: The most features that the policy may use. With `sources`, `None` is any
            number.
        shortage_cost: The cost of each unit ordered too few, or one for each demand column.
        holding_cost: The cost of each unit ordered too many, or one for each demand column.
        gamma: The inverse strength of the ridge on standardised features; `inf` for none.
            `"auto"` is a light ridge that gives the same policy in any units.
        solver: A solver, or its name.
        service_level: In place of the costs, the share of periods in which demand should be met.
            A level `q` stands for a shortage cost of `q / (1 - q)` and a holding cost of 1. A list
            needs `LocalSearch` or `Greedy`, and one column of demand.
        always_include: Column numbers or names that must be in the support.
        sources: What each feature needs, and a limit on the price for each demand column.
        coef_bounds: Limits `(lower, upper)` on the coefficients, in the features' own units.
        shrink_rare: Whether features that vary in only a few rows are shrunk more than others.
        clip: Whether negative orders are raised to zero. They never are if that would raise the
            cost on the training rows, as it does for a target that was centred.
        bound: Whether to solve the relaxation too, for a tighter `solution_.lower_bound`.
        progress: `True` for a progress bar, or a function that is called with each `Progress`.

    Attributes:
        coef_: One coefficient for every feature, zero outside the support.
        intercept_: The order when every feature is zero.
        support_: The features used, as sorted column numbers.
        sources_: The names of the sources that those need; `None` without `sources`.
        solution_: The `Solution`, in the features' own units. Its objective and bound are those of
            the standardised problem. For a list of service levels they are sums, and are those
            of the linear rules before their orders are sorted.
        gamma_: The gamma that was used.

    Examples:
        >>> data = nvjax.datasets.make_synthetic(rows=60, features=20, informative=3, snr=10)
        >>> nvjax.SparseNewsvendor(max_features=3).fit(data.X, data.y).support_
        array([0, 1, 2])
    """

    def __init__(
        self,
        max_features: int | None = 10,
        shortage_cost: Any = SHORTAGE_COST,
        holding_cost: Any = HOLDING_COST,
        gamma: float | str = "auto",
        solver: Solver | str = "local_search",
        *,
        service_level: Any = None,
        always_include: Any = (),
        sources: Sources | None = None,
        coef_bounds: Any = None,
        shrink_rare: bool = False,
        clip: bool = True,
        bound: bool = False,
        progress: bool | Reporter = False,
    ) -> None:
        self.max_features = max_features
        self.shortage_cost = shortage_cost
        self.holding_cost = holding_cost
        self.service_level = service_level
        self.gamma = gamma
        self.solver = solver
        self.always_include = always_include
        self.sources = sources
        self.coef_bounds = coef_bounds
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
        training, multi_output = self._training(X, y, sample_weight)
        gammas = [gamma_for(problem, self.gamma) for problem in training.problems]
        budgets = [self.max_features] * len(gammas)
        solutions = training.fit(
            budgets, gammas, self.solver, bound=self.bound, progress=self.progress
        )
        self._keep(training, solutions, gammas, multi_output)
        return self
