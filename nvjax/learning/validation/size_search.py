"""Choose gamma and the number of features, from the greedy paths of a sweep."""

from typing import Any, NamedTuple

import numpy as np

from nvjax.core.arrays import Floats
from nvjax.core.budget.checking import Budget
from nvjax.core.checks import whole_number
from nvjax.learning.pipeline import TrainingSet, gamma_unit
from nvjax.learning.validation.choice import choose, steady_choice, weighted_over_folds
from nvjax.learning.validation.sweep import GammaGrid, fixed_gammas
from nvjax.learning.validation.sweep_result import Sweep

# The default gammas, in units of `gamma_unit`. On a wider grid, poor ones win more often by chance.
AUTO_GAMMAS = np.array([1.0, 3.0, 10.0, 30.0])


def gamma_grid(gammas: Any) -> GammaGrid:
    """The given gammas, or for `"auto"` a grid that follows the scale of each problem."""
    if not isinstance(gammas, str):
        return fixed_gammas(gammas)
    if gammas != "auto":
        raise ValueError(f"gammas must be positive numbers or 'auto', but is {gammas!r}.")
    return lambda problem: AUTO_GAMMAS * gamma_unit(problem)


def allowed_sizes(training: TrainingSet, max_features: int | None, sizes: Any) -> list[int]:
    """`sizes` checked, or by default all up to `max_features`. None is above the feature count."""
    features = training.problems[0].n_features
    budget = Budget.checked(features, max_features, training.forced, training.sources).max_features
    largest = min(budget, features)
    forced = len(training.forced)
    if sizes is None:
        smallest = min(max(forced, 1), largest)
        return list(range(smallest, largest + 1))
    given = np.ravel(sizes).tolist()
    if not given:
        raise ValueError("sizes is empty. Leave it out to try every size.")
    checked = [whole_number("each of sizes", size, forced, budget) for size in given]
    return [min(size, largest) for size in checked]


class GammaAndSize(NamedTuple):
    """The position of a gamma in a sweep's `gammas`, and a number of features."""

    gamma_index: int
    size: int


def choose_size(
    result: Sweep, sizes: list[int], weight: Floats, one_standard_error: bool
) -> GammaAndSize:
    """Choose a gamma, and one of `sizes`. Folds count by `weight`."""
    gammas, _, folds = result.cost.shape
    featureless = np.broadcast_to(result.featureless_cost, (gammas, 1, folds))
    cost_from_size_zero = np.hstack([featureless, result.cost])
    tried = np.unique(sizes)
    cost = weighted_over_folds(cost_from_size_zero[:, tried], weight)
    chosen = choose(cost, one_standard_error=True) if one_standard_error else steady_choice(cost)
    return GammaAndSize(chosen.gamma_index, size=int(tried[chosen.complexity]))
